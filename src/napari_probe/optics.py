"""What is known of a microscope."""

from dataclasses import dataclass
from numbers import Real

OPTICS_RANGES = {"na": (0.01, 1.8), "wavelength_nm": (200, 2000), "immersion_index": (1, 2)}


@dataclass(frozen=True, kw_only=True)
class Optics:
    """What is known of the microscope: a starting point that the data may correct. Each value is optional.

    Attributes
    ----------
    na
        Numerical aperture of the objective.
    wavelength_nm
        Emission wavelength.
    immersion_index
        Refractive index of the immersion medium: 1 for air, 1.33 for water, 1.515 for oil.
    """

    na: float | None = None
    wavelength_nm: float | None = None
    immersion_index: float | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in OPTICS_RANGES.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and low <= float(value) <= high):
                raise ValueError(f"{name} must be a number from {low} to {high}, got {value!r}.")
        if self.na and self.immersion_index and self.na >= self.immersion_index:
            raise ValueError(f"na ({self.na}) must be below immersion_index ({self.immersion_index}).")


def overridden(stated: Optics, given: Optics) -> Optics:
    """What was given, and for the rest what was stated, as far as that can then be true."""
    na, index = given.na or stated.na, given.immersion_index or stated.immersion_index
    if na and index and na >= index:
        na, index = given.na, given.immersion_index
    return Optics(na=na, wavelength_nm=given.wavelength_nm or stated.wavelength_nm, immersion_index=index)
