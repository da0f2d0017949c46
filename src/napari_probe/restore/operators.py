"""The blur as a linear operator, with the paper's filter as its regularized inverse.

Volumes are `(planes, rows, columns)`, and a plane is a volume of one. Each operator has a basis in which it falls
apart into small matrices, its *blocks*: one for each ring of lateral frequencies, or a number for each frequency.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..numerics.arrays import Array, Shape
from ..numerics.fourier import gradient_power, power
from ..numerics.rings import Rings
from ..numerics.slabs import Slabs


@dataclass(frozen=True)
class Damping:
    """The filter's C, as the penalty `light |x|² + gradient |D x|²`. `D` weighs each axis by `scales`."""

    light: float
    gradient: float
    scales: Array


class Operator(ABC):
    """From sources to what is recorded.

    Attributes
    ----------
    blur
        The blocks of `A`.
    is_periodic
        Whether the ends of a volume meet. If not, they are mirrors.
    """

    blur: Array
    is_periodic: bool

    def forward(self, sources: Array) -> Array:
        return self.volume_of(self.times(self.blur, self.coefficients_of(sources)))

    def adjoint(self, data: Array) -> Array:
        return self.volume_of(self.times(self.transposed(self.blur), self.coefficients_of(data)))

    @abstractmethod
    def coefficients_of(self, volume: Array) -> Array: ...

    @abstractmethod
    def volume_of(self, coefficients: Array) -> Array: ...

    @abstractmethod
    def times(self, blocks: Array, coefficients: Array) -> Array: ...

    @abstractmethod
    def transposed(self, blocks: Array) -> Array: ...

    @abstractmethod
    def filter(self, damping: Damping, noise: float) -> tuple[Array, Array, Array]:
        """The blocks of `W`, `AᵀW` and `(AᵀWA + C)⁻¹`. `W` is the inverse of `noise` plus any excess."""

    def pulled(self, coefficients: Array, last: Array, damping: Damping) -> None:
        """Add whatever else the filter's `C` draws the sources to. `last` is the result of the step before."""
        return


@dataclass(eq=False)
class Convolution(Operator):
    """One kernel for all places, on a periodic grid of `shape`."""

    blur: Array
    shape: Shape
    excess: Array | float = 0.0
    is_periodic = True

    def coefficients_of(self, volume: Array) -> Array:
        return fft.rfftn(volume)

    def volume_of(self, coefficients: Array) -> Array:
        return fft.irfftn(coefficients, self.shape)

    def times(self, blocks: Array, coefficients: Array) -> Array:
        return blocks * coefficients

    def transposed(self, blocks: Array) -> Array:
        return blocks.conj()

    def filter(self, damping: Damping, noise: float) -> tuple[Array, Array, Array]:
        roughness = gradient_power(self.shape, damping.scales)
        weight = np.asarray(1 / (noise + self.excess), np.float32)
        inverse = 1 / (power(self.blur) * weight + damping.light + damping.gradient * roughness)
        return weight, self.blur.conj() * weight, inverse.astype(np.float32)


@dataclass(eq=False)
class RingMatrices(Operator):
    """A round blur that may change with depth, with mirrors at the sides.

    Attributes
    ----------
    excess
        For each ring, the covariance between planes of the errors beyond white noise, in units of that noise.
    anchor, firmness
        Sources that are known beforehand, as coefficients; and for each ring the weight of their squared distance.
    """

    blur: Array
    rings: Rings
    slabs: Slabs
    excess: Array | float = 0.0
    anchor: Array | None = None
    firmness: Array | None = None
    is_periodic = False

    def coefficients_of(self, volume: Array) -> Array:
        return self.rings.forward(volume, self.slabs)

    def volume_of(self, coefficients: Array) -> Array:
        return self.rings.backward(coefficients, self.slabs)

    def times(self, blocks: Array, coefficients: Array) -> Array:
        return self.rings.mixed(blocks, coefficients, self.slabs)

    def transposed(self, blocks: Array) -> Array:
        return blocks.mT

    def filter(self, damping: Damping, noise: float) -> tuple[Array, Array, Array]:
        """A ring's coefficients differ in roughness. It is damped by the most, and `pulled` gives back the rest."""
        count, planes, sources = self.blur.shape
        steps = np.diff(np.eye(sources), axis=0) * damping.scales[0]
        lateral = damping.light + damping.gradient * damping.scales[-1] ** 2 * self.rings.roughness
        lateral = lateral + (0 if self.firmness is None else self.firmness)
        inverse = (lateral[:, None, None] * np.eye(sources) + damping.gradient * steps.T @ steps).astype(np.float32)
        weight = np.broadcast_to(self.excess + noise * np.eye(planes), (count, planes, planes)).astype(np.float32)
        back = np.empty((count, sources, planes), np.float32)

        def invert(rings: slice) -> None:
            weight[rings] = np.linalg.inv(weight[rings])
            back[rings] = self.blur[rings].mT @ weight[rings]
            inverse[rings] = np.linalg.inv(back[rings] @ self.blur[rings] + inverse[rings])

        self.slabs.each(invert, inverse.shape)
        return weight, back, inverse

    def pulled(self, coefficients: Array, last: Array, damping: Damping) -> None:
        spare = self.rings.spare * np.float32(damping.gradient * damping.scales[-1] ** 2)
        self.slabs.each(lambda at: np.add(coefficients[at], spare * last[at], out=coefficients[at]), last.shape)
        if self.anchor is not None and self.firmness is not None:
            known = self.anchor.shape[1]
            coefficients[:, :known] += self.anchor * self.firmness.repeat(self.rings.counts)[:known]
