"""The textbook method (Richardson 1972; Lucy 1974), with the momentum of Biggs and Andrews 1997.

The momentum follows Nesterov's schedule and not the data, so that all tiles get equally far. The method has no prior:
it is regularized by stopping.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..numerics.arrays import Array, Region, Shape, filled
from ..numerics.borders import Domain
from ..numerics.cancel import checkpoint
from ..numerics.fourier import fast_shape, transfer
from ..numerics.regions import whole
from ..numerics.rings import rings_of
from ..numerics.slabs import Slabs
from ..psf.kernels import is_hazy, reach
from .base import Restorer
from .haze import OUTSIDE, Haze, block_matrices
from .operators import Convolution, Operator, RingMatrices
from .prior import neighbour_mean
from .weighting import Weighting

PACE = 1.0  # so many steps, over the root of C, restore what the paper's filter does
FEWEST, MOST = 2, 300  # steps
UNSEEN = 0.01  # of the most that a source shows in the field. One that shows less is hardly changed
CONE = 96  # pixels of halo under a hazy PSF; more follows its cone further, and costs work


def richardson_lucy(operator: Operator, counts: Array, known: Array, ground: float, start: Array, steps: int) -> Array:
    """The sources `x ≥ 0` for `counts` that are Poisson about `A x + ground`, where they are `known`."""
    shown = operator.adjoint(known.astype(np.float32)).clip(0)
    shown += UNSEEN * shown.max() * np.exp(-shown / (UNSEEN * shown.max() + 1e-30)) + 1e-30
    light = last = start
    for step in range(steps):
        checkpoint()
        ahead = light * (light / last).clip(0.25, 4) ** np.float32(max(0, step - 1) / (step + 2))
        misfit = counts / (operator.forward(ahead).clip(0) + np.float32(ground)) - 1
        light, last = ahead * (1 + operator.adjoint(misfit * known) / shown).clip(0.05), light
        light.clip(1e-6 * ground, out=light)
    return light


@dataclass(frozen=True, kw_only=True, eq=False)
class RichardsonLucy(Restorer):
    """Under a `microscope`, a block holds `view` of a frame that is `depth` planes deep."""

    depth: int = 0
    view: Region | None = None

    name = "richardson-lucy"
    is_judged = True
    bytes_per_voxel = 56
    deepest = 192

    @property
    def steps(self) -> int:
        return int(np.clip(round(PACE / np.sqrt(self.strength)), FEWEST, MOST))

    @cached_property
    def natural_regularization(self) -> float:
        """With the noise at the level where most of the light sits, since each step acts in proportion to the light."""
        camera = self.statistics.camera
        excess = camera.variance(np.array(camera.offset + camera.signal)) / camera.mean_variance
        return float(self.statistics.best_regularization(self.kernel) * excess)

    def model_error(self, frequencies: Array) -> Array:
        return Weighting(self.statistics, self.kernel, self.kernel.sum((-2, -1))).model_error(frequencies)

    @property
    def floor(self) -> float:
        return max(self.statistics.camera.floor, self.statistics.camera.least)

    @cached_property
    def halo(self) -> Shape:
        near = [3 * radius + 8 for radius in reach(self.kernel, 0.02)]
        return (min(near[0], 32), CONE, CONE) if self.microscope and is_hazy(self.kernel) else tuple(near)

    @cached_property
    def margins(self) -> Shape:
        if self.microscope:
            return (2 * len(OUTSIDE), 0, 0)
        return tuple(2 * radius + 2 for radius in reach(self.kernel, 0.005))

    def at(self, view: Region, haze: Haze | None) -> "RichardsonLucy":
        return replace(self, view=view, regularization=self.strength)

    def __call__(self, block: Array) -> Array:
        return np.stack([self._solve(sample, is_blurred=False) for sample in block]).clip(self.floor)

    def predicted(self, image: Array) -> Array:
        return self._solve(image, is_blurred=True)

    def _solve(self, image: Array, is_blurred: bool) -> Array:
        """The camera's own noise counts as that of a ground of light, as in Snyder, Hammoud and White 1993."""
        camera, microscope = self.statistics.camera, self.microscope
        ground = min(camera.read_noise**2 / (camera.gain + 1e-30), 4 * camera.read_noise) + 1e-4 * camera.signal
        image = (microscope.rounded(image) if microscope else image) - np.float32(camera.floor)
        with Slabs() as slabs:
            operator, data, known = self._under_microscope(image, slabs) if microscope else self._under_kernel(image)
            start = neighbour_mean(neighbour_mean(data, slabs), slabs).clip(0) + np.float32(0.1 * ground)
            ends = len(OUTSIDE) if microscope else 0
            start = np.pad(start, [(ends, ends), (0, 0), (0, 0)], "edge")
            light = richardson_lucy(operator, (data + np.float32(ground)).clip(0), known, ground, start, self.steps)
            light = operator.forward(light) if is_blurred else light[ends:]
        light = light[tuple(map(slice, (1, *image.shape)[-3:]))].reshape(image.shape)
        return (microscope.aberrated(light) if microscope and is_blurred else light) + np.float32(camera.floor)

    def _under_kernel(self, image: Array) -> tuple[Operator, Array, Array]:
        domain = Domain(image.shape, self.margins)
        operator = Convolution(transfer(self.kernel, domain.shape), (1, *domain.shape)[-3:])
        data, known = domain.bridged(image), domain.embedded(~np.isnan(image))
        return operator, data.reshape(operator.shape), known.reshape(operator.shape)

    def _under_microscope(self, image: Array, slabs: Slabs) -> tuple[Operator, Array, Array]:
        assert self.microscope
        padding = [
            (0, 0),
            *((0, wide - n) for wide, n in zip(fast_shape(image.shape[1:]), image.shape[1:], strict=True)),
        ]
        image = np.pad(image, padding, "symmetric")
        rings, first = rings_of(image.shape[1:], 1, self.microscope.pitch), (self.view or whole(image.shape))[0].start
        blur = block_matrices(self.microscope, rings.frequencies, first, len(image), self.depth)
        return RingMatrices(blur, rings, slabs), filled(image), ~np.isnan(image)
