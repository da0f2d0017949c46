"""The spot of an objective in a single plane: what a `Microscope` shows of a thin specimen."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from ..numerics.arrays import Array
from ..numerics.fourier import Frequencies
from .expected import expected_radius
from .facts import facts_of
from .family import PUPIL_RADII, Family, Sampling
from .kernels import PIXEL, trimmed
from .microscope import Microscope

FIRMNESS = 10.0  # the cells of a spectrum err together, so what a voxel size implies counts for more
SINE = 0.6  # one plane does not show the cone
# The specimen's dye in focus, and in layers to each side that lie `LAYER` wavelengths over NA apart. More out of focus
# clears more haze, and darkens what lies beside bright structures.
LAYERS, LAYER = np.array([0.04, 0.04, 0.04, 0.76, 0.04, 0.04, 0.04]), 3.0
# The spread of the further blur, in variances of the diffraction spot, and what that variance is at a radius of 1.
FURTHER, SPOT_VARIANCE = 0.3, 0.047


class Widefield(Family):
    """Parameters: log pupil radius, the variance of any further blur over the spot's, and spherical aberration.

    `leak` is that of the `Microscope`. One plane's spectrum does not show it.
    """

    name = "widefield"
    dimensions = (2,)
    handicap = 1.04
    bounds = (tuple(np.log(PUPIL_RADII)), (0, 8), (0, 2.5))

    def __init__(self, sampling: Sampling, frequencies: Frequencies, leak: float = 1.0) -> None:
        super().__init__(sampling, frequencies)
        self.leak = leak
        self._belief = expected_radius(sampling)
        _, y, x = frequencies.axes
        self._radial = np.hypot(y / sampling.pitch, x)
        self._samples = np.linspace(0, self._radial.max(), 256)

    def starts(self) -> Iterator[Sequence[float]]:
        for radius, spherical in product([self._belief.usual, *np.geomspace(*PUPIL_RADII, 10)], (0.1, 1)):
            yield np.log(radius), FURTHER, spherical

    def deviations(self, parameters: Array) -> Sequence[float]:
        deviations = [self._belief.deviation(np.exp(parameters[0])), parameters[1] / FURTHER, parameters[2] / FURTHER]
        return [(FIRMNESS if self.sampling.spacing else FURTHER) * each for each in deviations]

    def power(self, parameters: Array) -> Array:
        transfer = LAYERS @ self._microscope(parameters).profiles(np.zeros(1), len(LAYERS) // 2, self._samples)[0]
        return np.interp(self._radial, self._samples, transfer / transfer[0]) ** 2

    def kernel(self, parameters: Array, spared: Array) -> Array:
        layers = self._microscope(parameters, spared.mean()).planes(len(LAYERS) // 2, max(self.sampling.shape) - 1)
        return trimmed(np.tensordot(LAYERS, layers, 1), 1e-3)

    def describe(self, parameters: Array) -> dict[str, float]:
        facts = facts_of(self._microscope(parameters), self.sampling)
        kept = ("cutoff_per_px", "cutoff_per_um", "spherical_rad", "astigmatism_rad", "coma_rad")
        aperture = self.sampling.aperture(facts["cutoff_per_px"] / 2)
        return {name: facts[name] for name in kept if name in facts} | ({"effective_na": aperture} if aperture else {})

    def _microscope(self, parameters: Array, spared: float = 0) -> Microscope:
        radius = float(np.exp(parameters[0]))
        lateral = PIXEL + max(0, parameters[1] * SPOT_VARIANCE / radius**2 - spared)
        optics = {"radius": radius, "step": LAYER / radius, "pitch": self.sampling.pitch, "sine": SINE}
        return Microscope.of_kind(self.name, leak=self.leak, lateral=lateral, spherical=float(parameters[2]), **optics)
