"""What a family of PSFs offers, so that it can be fitted to a power spectrum."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from ..numerics.arrays import Array, Shape
from ..numerics.fourier import Frequencies
from ..optics import OPTICS_RANGES, Optics

FAMILIES: dict[str, type["Family"]] = {}

# Of a pupil, in cycles per pixel. A wider range admits more coarsely and finely sampled images, and more false fits.
PUPIL_RADII = (0.03, 1.3)


@dataclass(frozen=True)
class Sampling:
    """How an image was recorded, over its blurred axes. `spacing` is in µm."""

    shape: Shape
    spacing: tuple[float, ...] | None = None
    optics: Optics = field(default_factory=Optics)

    @property
    def aspect(self) -> float | None:
        """The step between planes, in pixels."""
        return self.spacing[0] / self.spacing[-1] if self.spacing and len(self.shape) == 3 else None

    @property
    def pitch(self) -> float:
        """The step between rows, in pixels along X. One that is all but 1 counts as that, so that shapes share work."""
        return round(self.spacing[-2] / self.spacing[-1], 2) if self.spacing else 1.0

    @property
    def stated_radius(self) -> float | None:
        """Of the pupil, in cycles per pixel, as the optics and the voxel size give it."""
        if self.optics.na and self.optics.wavelength_nm and self.spacing:
            return self.optics.na / self.optics.wavelength_nm * 1000 * self.spacing[-1]
        return None

    def aperture(self, radius: float) -> float | None:
        """The NA of a pupil whose radius is so many cycles a pixel, if an objective can have it."""
        return None if self.is_beyond_reach(radius) else self._aperture(radius) or None

    def is_beyond_reach(self, radius: float) -> bool:
        """No NA exceeds the index of the immersion."""
        return self._aperture(radius) > (self.optics.immersion_index or OPTICS_RANGES["na"][1])

    def _aperture(self, radius: float) -> float:
        return radius / self.spacing[-1] * (self.optics.wavelength_nm or 0) / 1000 if self.spacing else 0.0


class Family(ABC):
    """PSFs that differ by a few parameters, which are in voxel units.

    Attributes
    ----------
    dimensions
        The numbers of blurred axes for which the family makes sense.
    handicap
        Its misfit is multiplied by this when families compete, so that a flexible one must earn its freedom.
    bounds
        The range of each parameter.
    """

    name: ClassVar[str]
    dimensions: ClassVar[tuple[int, ...]] = (2, 3)
    handicap: ClassVar[float] = 1.0
    bounds: Sequence[tuple[float, float]] = ()

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def __init__(self, sampling: Sampling, frequencies: Frequencies) -> None:
        self.sampling = sampling
        self.frequencies = frequencies
        self.ndim = len(sampling.shape)

    @abstractmethod
    def starts(self) -> Iterator[Sequence[float]]:
        """Parameters to try before the fit, close enough together that one leads to the best."""

    @abstractmethod
    def power(self, parameters: Array) -> Array:
        """The squared modulus of the transfer function at `frequencies`."""

    @abstractmethod
    def kernel(self, parameters: Array, spared: Array) -> Array:
        """The PSF, narrowed where the family can by `spared`, a variance for each axis that is the specimen's."""

    def deviations(self, parameters: Array) -> Sequence[float]:
        """How far the parameters are from what is known beforehand, in standard deviations."""
        return ()

    def describe(self, parameters: Array) -> dict[str, float]:
        """What a person wants to know beyond the width, with units in the names."""
        return {}
