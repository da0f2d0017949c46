"""What every restorer is given, and what it offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..arrays import Array, Shape, power, transfer
from ..estimate.camera import Camera
from ..estimate.fit import Specimen
from ..psf.kernels import reach


@dataclass(frozen=True)
class Scene:
    """What is known of an image, the same for all of its tiles.

    Attributes
    ----------
    noise
        The variance of a voxel, averaged over the image.
    contrast
        The standard deviation of the image.
    psf_error
        What an imperfect PSF leaves unexplained, as a share of `contrast`. It acts as further noise.
    """

    camera: Camera
    specimen: Specimen
    noise: float
    contrast: float
    psf_error: float

    @property
    def uncertainty(self) -> float:
        return self.noise + (self.psf_error * self.contrast) ** 2

    def noise_to_signal(self, shape: Shape) -> Array:
        """Uncertainty over the specimen's power, for each frequency of a real transform."""
        return self.uncertainty / self.specimen.on_grid(shape)

    def expected_error(self, blur: Array, response: Array, shape: Shape) -> float:
        """The mean squared error, in units of the uncertainty, of a filter `response` after the transfer `blur`."""
        return float(np.mean(power(1 - response * blur) / self.noise_to_signal(shape) + power(response)))

    def best_regularization(self, psf: Array) -> float:
        """The constant C for which the paper's analysis predicts the least error."""
        shape = model_shape(psf)
        blur, signal = power(transfer(psf, shape)), 1 / self.noise_to_signal(shape)

        def error(c: float) -> float:
            return float(np.mean((signal * (c * (1 - blur)) ** 2 + blur * (1 + c) ** 2) / (blur + c) ** 2))

        return min(np.geomspace(1e-7, 0.2, 33).tolist(), key=error)


def model_shape(kernel: Array) -> Shape:
    """A grid on which sums over frequency stand for integrals."""
    return (128, 128) if kernel.ndim == 2 else (48, 64, 64)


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

    @abstractmethod
    def __call__(self, block: Array) -> Array: ...

    @cached_property
    def natural_regularization(self) -> float:
        return self.scene.best_regularization(self.kernel)

    @property
    def caution(self) -> float:
        """How many times more a user's C regularizes than the noise calls for."""
        return self.regularization / self.natural_regularization if self.regularization else 1.0

    @property
    @abstractmethod
    def steps(self) -> int:
        """The checkpoints that one block takes."""

    @property
    def floor(self) -> float | None:
        """The level below which no output falls, if there is one."""
        return None

    @property
    def halo(self) -> Shape:
        """How far a tile must see beyond its edge. An inverse filter reaches several times as far as its kernel."""
        return tuple(max(radius, min(4 * radius, 48)) + 12 for radius in reach(self.kernel, 0.02))
