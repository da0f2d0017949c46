"""A periodic domain around a block, whose margin stands for the unknown world outside."""

from collections.abc import Sequence

import numpy as np

from .arrays import Array, Shape, backward, fast_shape, filled, forward
from .cancel import checkpoint

CONTEXT = 8  # voxels at the end of a line, from which it is continued


class Domain:
    """A block of `size` in the corner of a periodic grid. One margin lies beyond both ends of each axis."""

    def __init__(self, size: Shape, margins: Shape) -> None:
        self.shape = fast_shape(n + margin for n, margin in zip(size, margins, strict=True))
        self.field = (..., *map(slice, size))

    @classmethod
    def around(cls, block: Array, kernel: Array) -> "Domain":
        return cls(block.shape[-kernel.ndim :], cls.margins_for(kernel))

    @staticmethod
    def margins_for(kernel: Array) -> Shape:
        return tuple(min(n, n // 2 + 24) + 7 for n in kernel.shape)

    def forward(self, array: Array) -> Array:
        return forward(array, len(self.shape))

    def backward(self, spectrum: Array) -> Array:
        return backward(spectrum, self.shape)

    def filtered(self, array: Array, response: Array) -> Array:
        spectrum = self.forward(array)
        spectrum *= response
        return self.backward(spectrum)

    def embedded(self, block: Array) -> Array:
        """The block on the grid, with zeros in the margin."""
        grid = np.zeros(block.shape[: -len(self.shape)] + self.shape, block.dtype)
        grid[self.field] = block
        return grid

    def bridged(self, block: Array, covariances: Sequence[Array] | None = None) -> Array:
        """The block on the grid, with a margin that fades from each end to the other.

        An end is continued as the image's `covariances` along each axis predict, or else held at its last value.
        """
        ndim = len(self.shape)
        grid = np.empty(block.shape[:-ndim] + self.shape, np.float32)
        grid[self.field] = filled(block)
        for axis in range(-1, -ndim - 1, -1):
            lines, n = np.moveaxis(grid[(*self.field[:axis], *[slice(None)] * -axis)], axis, -1), block.shape[axis]
            onward = _predictor(covariances[axis] if covariances else None, min(n, CONTEXT), self.shape[axis] - n)
            onward = (onward * np.linspace(1, 0, len(onward) + 2)[1:-1, None]).astype(np.float32)
            ends = np.concatenate([lines[..., n - onward.shape[1] : n], lines[..., : onward.shape[1]]], -1)
            lines[..., n:] = ends @ np.concatenate([onward, onward[::-1, ::-1]], 1).T
        return grid

    def completed(self, block: Array, precision: Array, steps: int) -> Array:
        """The block on the grid, with the likeliest values where it is unknown.

        Likeliest means the least `Σ precision |spectrum|²`, which conjugate gradients approach from `bridged`.
        """
        grid, unknown = self.bridged(block), ~self.embedded(~np.isnan(block))
        level = grid.mean()
        direction = remainder = -self.filtered(grid - level, precision) * unknown
        norm = np.vdot(remainder, remainder)
        for _ in range(steps):
            checkpoint()
            response = self.filtered(direction, precision) * unknown
            curvature = np.vdot(direction, response)
            if curvature <= 0:
                break
            grid += norm / curvature * direction
            remainder = remainder - norm / curvature * response
            norm, previous = np.vdot(remainder, remainder), norm
            direction = remainder + norm / previous * direction
        return grid


def _predictor(covariance: Array | None, context: int, length: int) -> Array:
    """The weights of the last voxels of a line in each voxel beyond it. They sum to 1, as in ordinary kriging."""
    if covariance is None:
        return np.ones((length, 1))
    lags = np.abs(np.arange(context + length)[:, None] - np.arange(context)).clip(max=len(covariance) // 2)
    table = covariance[lags] / covariance[0]
    system = np.pad(table[:context] + 1e-7 * np.eye(context), (0, 1), constant_values=1)
    system[-1, -1] = 0
    return np.linalg.solve(system, np.pad(table[context:], ((0, 0), (0, 1)), constant_values=1).T)[:-1].T
