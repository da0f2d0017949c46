"""The prior of fluorescence: light is not negative, and a step between neighbours is Gaussian with a local variance.

That variance grows with the light, as in Good's roughness, and with the steps around it. So smooth shading stays
smooth, texture stays texture, and nothing is drawn to a plateau as under total variation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..numerics.arrays import Array
from ..numerics.fused import HALF, ONE, ZERO, fused
from ..numerics.slabs import Slabs
from .operators import Damping

TWO, QUARTER = np.float32(2), np.float32(0.25)
AXIAL_SHARE = np.float32(0.2)  # of each neighbouring plane in a local mean; more quiets it, and smears thin layers


@dataclass(frozen=True)
class Roughness:
    """The variance of a step is `dark + slope light + contrast energy`.

    `light` and `energy`, the squared gradient, are local means, the second over a `window` of pixels. The
    variance is in units of the noise's.
    """

    dark: float
    slope: float
    contrast: float
    window: int = 1


class Prior:
    """The proximal steps of both constraints. Each keeps the sum of its variable and its multiplier.

    Attributes
    ----------
    variance
        Of a step at each voxel, over that of the noise there, times `Damping.gradient`.
    """

    def __init__(
        self, start: Array, noise: Array, roughness: Roughness, damping: Damping, is_periodic: bool, slabs: Slabs
    ) -> None:
        self._noise, self._roughness, self._damping, self._slabs = noise, roughness, damping, slabs
        self._scales, self._wraps = damping.scales.astype(np.float32), np.float32(is_periodic)
        self.light, self.variance = np.zeros_like(start), np.zeros_like(start)
        self._steps = np.zeros((3, *start.shape), np.float32)
        self.follow(start, 1)
        self.adapt(start)

    def follow(self, image: Array, relaxation: float) -> None:
        """Take in the result of the linear step."""
        values = (image, self.light, self._steps, self.variance, self._scales, self._wraps, np.float32(relaxation))
        self._slabs.each(lambda at: _follow(*values, at.start, at.stop), image.shape)

    def pull(self, out: Array) -> None:
        """Where the next linear step is drawn to, times its damping."""
        damping = self._damping
        values = (self.light, self._steps, self.variance, self._scales * np.float32(damping.gradient))
        self._slabs.each(lambda at: _pull(*values, np.float32(damping.light), out, at.start, at.stop), out.shape)

    def adapt(self, image: Array) -> None:
        """Estimate the variances anew."""
        own, variance, gradient = self._roughness, self.variance, np.float32(self._damping.gradient)
        self._slabs.each(lambda at: _energy(image, self._scales, variance, at.start, at.stop), image.shape)
        energy = neighbour_mean(variance, self._slabs)
        if own.window > 1:
            ndimage.uniform_filter(energy, own.window, energy, axes=(1, 2)).clip(0, out=energy)
        neighbour_mean(image, self._slabs, variance, lowest=0)

        def combine(at: slice) -> None:
            local = np.float32(own.dark) + np.float32(own.slope) * variance[at] + np.float32(own.contrast) * energy[at]
            variance[at] = gradient * local / self._noise[at]

        self._slabs.each(combine, image.shape)


def neighbour_mean(stack: Array, slabs: Slabs, out: Array | None = None, lowest: float = -np.inf) -> Array:
    """Over each voxel and its nearest neighbours, none of which counts as less than `lowest`."""
    mean = np.empty_like(stack) if out is None else out
    slabs.each(lambda at: _neighbour_mean(stack, np.float32(lowest), mean, at.start, at.stop), stack.shape)
    return mean


@fused
def _advance(steps: Array, here: Array, there: Array, own: Array, other: Array, scale: float, rate: float) -> None:
    """A step lies between two voxels, and has the mean of their variances."""
    for x in range(len(steps)):
        both = own[x] + other[x]
        steps[x] += rate * (scale * (there[x] - here[x]) - both / (both + TWO) * steps[x])


@fused
def _follow(
    image: Array,
    light: Array,
    steps: Array,
    variance: Array,
    scales: Array,
    wraps: np.float32,
    rate: np.float32,
    first: int,
    last: int,
) -> None:
    planes, rows, _ = image.shape
    for z in range(first, last):
        behind, along_z = (z + 1) % planes, scales[0] * (ONE if z + 1 < planes else wraps)
        for y in range(rows):
            below, along_y = (y + 1) % rows, scales[1] * (ONE if y + 1 < rows else wraps)
            here, level, own, dx = image[z, y], light[z, y], variance[z, y], steps[2, z, y]
            for x in range(len(here)):
                level[x] += rate * (here[x] - max(level[x], ZERO))
            _advance(steps[0, z, y], here, image[behind, y], own, variance[behind, y], along_z, rate)
            _advance(steps[1, z, y], here, image[z, below], own, variance[z, below], along_y, rate)
            _advance(dx[:-1], here[:-1], here[1:], own[:-1], own[1:], scales[2], rate)
            _advance(dx[-1:], here[-1:], here[:1], own[-1:], own[:1], scales[2] * wraps, rate)


@fused
def _reflect(out: Array, steps: Array, own: Array, other: Array, scale: float) -> None:
    for x in range(len(out)):
        both = own[x] + other[x]
        out[x] += scale * (both - TWO) / (both + TWO) * steps[x]


@fused
def _pull(
    light: Array, steps: Array, variance: Array, scales: Array, on_light: np.float32, pull: Array, first: int, last: int
) -> None:
    planes, rows, columns = light.shape
    flow = np.empty(columns + 1, np.float32)
    for z in range(first, last):
        for y in range(rows):
            level, own, out, dx = light[z, y], variance[z, y], pull[z, y], steps[2, z, y]
            flow[:] = 0
            _reflect(flow[1:-1], dx[:-1], own[:-1], own[1:], scales[2])
            _reflect(flow[-1:], dx[-1:], own[-1:], own[:1], scales[2])
            flow[0] = flow[-1]
            for x in range(columns):
                out[x] = on_light * abs(level[x]) + flow[x] - flow[x + 1]
            _reflect(out, steps[0, z, y], own, variance[(z + 1) % planes, y], -scales[0])
            _reflect(out, steps[0, z - 1, y], own, variance[z - 1, y], scales[0])
            _reflect(out, steps[1, z, y], own, variance[z, (y + 1) % rows], -scales[1])
            _reflect(out, steps[1, z, y - 1], own, variance[z, y - 1], scales[1])


@fused
def _add_square(out: Array, here: Array, there: Array, scale: float) -> None:
    for x in range(len(out)):
        step = scale * (max(there[x], ZERO) - max(here[x], ZERO))
        out[x] += HALF * step * step


@fused
def _energy(image: Array, scales: Array, energy: Array, first: int, last: int) -> None:
    planes, rows, _ = image.shape
    for z in range(first, last):
        for y in range(rows):
            here, out = image[z, y], energy[z, y]
            out[:] = 0
            for side in (-1, 1):
                _add_square(out, here, image[min(max(z + side, 0), planes - 1), y], scales[0])
                _add_square(out, here, image[z, min(max(y + side, 0), rows - 1)], scales[1])
            _add_square(out[1:], here[1:], here[:-1], scales[2])
            _add_square(out[:-1], here[:-1], here[1:], scales[2])


@fused
def _neighbour_mean(stack: Array, lowest: np.float32, mean: Array, first: int, last: int) -> None:
    planes, rows, columns = stack.shape
    plane = np.empty((rows, columns), np.float32)
    for z in range(first, last):
        for y in range(rows):
            front, here, behind, out = stack[max(z - 1, 0), y], stack[z, y], stack[min(z + 1, planes - 1), y], plane[y]
            for x in range(columns):
                own = max(here[x], lowest)
                out[x] = own + AXIAL_SHARE * (max(front[x], lowest) + max(behind[x], lowest) - TWO * own)
        _soften(plane, mean[z])


@fused
def _soften(plane: Array, soft: Array) -> None:
    rows, columns = plane.shape
    row = np.empty(columns + 2, np.float32)
    for y in range(rows):
        above, here, below, out = plane[max(y - 1, 0)], plane[y], plane[min(y + 1, rows - 1)], soft[y]
        for x in range(columns):
            row[x + 1] = QUARTER * (above[x] + TWO * here[x] + below[x])
        row[0], row[-1] = row[1], row[-2]
        for x in range(columns):
            out[x] = QUARTER * (row[x] + TWO * row[x + 1] + row[x + 2])
