"""A periodic domain around a block, whose margin stands for the unknown world outside."""

import numpy as np

from .arrays import Array, Shape, backward, fast_shape, filled, forward
from .cancel import checkpoint


class Domain:
    """A block of `size` in the corner of a periodic grid. One margin lies beyond both ends of each axis."""

    def __init__(self, size: Shape, margins: Shape) -> None:
        self.shape = fast_shape(n + margin for n, margin in zip(size, margins, strict=True))
        self.field = (..., *map(slice, size))

    @classmethod
    def around(cls, block: Array, kernel: Array) -> "Domain":
        """With a margin that holds the surroundings of both ends, as far as the kernel sees them."""
        return cls(block.shape[-kernel.ndim :], tuple(min(n, n // 2 + 24) + 7 for n in kernel.shape))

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

    def bridged(self, block: Array) -> Array:
        """The block on the grid, with a ramp across the margin from each end to the other."""
        grid = filled(block)
        for axis, period in enumerate(self.shape, -len(self.shape)):
            ramp = np.linspace(0, 1, period - grid.shape[axis] + 2, dtype=np.float32)[1:-1]
            ramp = ramp.reshape(-1, *[1] * (-axis - 1))
            bridge = grid.take([-1], axis) * (1 - ramp) + grid.take([0], axis) * ramp
            grid = np.concatenate([grid, bridge], axis)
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
