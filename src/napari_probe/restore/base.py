"""What every restorer is given, and what it offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from ..arrays import Array, Shape
from ..borders import Domain
from ..psf.kernels import reach
from ..scene import Scene


@dataclass(frozen=True)
class Restorer(ABC):
    """Removes `kernel` from a block. What lies outside the block, and any NaN in it, is treated as unknown.

    Attributes
    ----------
    regularization
        The paper's C, or None for what the noise calls for.
    linear
        A linear restorer filters the previous output, as in the paper. The others rest on the noise model of the
        original image, so they go back to it with the residual kernel folded into the PSF.
    """

    scene: Scene
    kernel: Array
    regularization: float | None = None

    name: ClassVar[str]
    linear: ClassVar[bool] = False
    bytes_per_voxel: ClassVar[int]  # of the padded block, for one sample
    useful_bytes: ClassVar[int] = 2**62  # more memory than this makes it no faster

    @abstractmethod
    def __call__(self, block: Array) -> Array: ...

    @cached_property
    def natural_regularization(self) -> float:
        """The C that the noise calls for."""
        return self.scene.best_regularization(self.kernel)

    @property
    def strength(self) -> float:
        """The C in force. Passing it as `regularization` repeats the result."""
        return self.regularization or self.natural_regularization

    @property
    @abstractmethod
    def steps(self) -> int:
        """The checkpoints that one block takes."""

    @property
    def floor(self) -> float | None:
        """The level below which no output falls, if there is one."""
        return None

    @cached_property
    def margins(self) -> Shape:
        """The padding that holds the surroundings of both ends of a block, as far as the kernel sees them."""
        return Domain.margins_for(self.kernel)

    @cached_property
    def halo(self) -> Shape:
        """How far a tile must see beyond its edge. An inverse filter reaches several times as far as its kernel."""
        return tuple(max(radius, min(4 * radius, 48)) + 12 for radius in reach(self.kernel, 0.02))
