"""The confocal microscope: a widefield PSF, times the share of a point's light that passes the pinhole."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array, Frequencies
from .family import Sampling
from .widefield import Widefield

AIRY_RADIUS = 0.61  # in wavelengths over NA


class Confocal(Widefield):
    """Parameters as for `Widefield`, but that the pinhole, in log Airy units, sets the depth of the PSF."""

    name = "confocal"
    dimensions = (3,)
    handicap = 1.08
    reach = 24
    planes = 20

    def __init__(self, sampling: Sampling, frequencies: Frequencies) -> None:
        super().__init__(sampling, frequencies)
        self.bounds = [*self.bounds[:4], (np.log(0.3), np.log(3)), *self.bounds[5:]]

    def starts(self) -> Iterator[Sequence[float]]:
        return ([*start[:4], 0, *start[5:]] for start in super().starts())

    def _envelope(self, parameters: Array) -> Array:
        pinhole = np.exp(parameters[4]) * AIRY_RADIUS / self.pupil(parameters).radius
        ring, point = self.radii[:, None], self.radii
        arc_inside = np.arccos(((ring**2 + point**2 - pinhole**2) / (2 * ring * point)).clip(-1, 1))
        passed = (self._rings(*parameters[:4]) * self.areas) @ arc_inside
        return passed * super()._envelope(np.full(5, self.deepest))

    def _kernel_envelope(self, parameters: Array) -> Array:
        return self._envelope(parameters)

    def describe(self, parameters: Array) -> dict[str, float]:
        return super().describe(parameters) | {"pinhole_airy_units": float(np.exp(parameters[4]))}
