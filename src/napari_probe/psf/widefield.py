"""The widefield microscope: a spot in a plane, and in a stack a double cone of haze."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import special

from ..arrays import Array, Frequencies
from .family import Family, Sampling
from .kernels import softened, trimmed
from .pupil import Pupil, rings

RADIUS_RANGE = (0.03, 1.3)
USUAL_SINE = 0.85  # without a voxel size, aperture and z step cannot be told apart, so the aperture is assumed
SHARPEST_PUPIL = 1.45 / 0.48  # NA over wavelength in µm: few microscopes have more
OPTICS_TRUST = 0.05  # the relative error that is expected of stated optics


def _fade(distance: Array, start: float, end: float) -> Array:
    return np.sin(np.pi / 2 * ((end - distance) / (end - start)).clip(0, 1)) ** 2


class Widefield(Family):
    """Parameters: log pupil radius; the pupil's sine, or the log z step in pixels where that is unknown; spherical
    aberration; apodization; log depth of the cone in planes; lateral and axial variance of any further blur.

    A power spectrum shows neither the sign of spherical aberration nor coma: `estimate.aberrations` finds those.
    """

    name = "widefield"
    handicap = 1.04
    reach = 48  # pixels; haze from further away is smooth, and following it would cost padding and halo
    planes = 32

    def __init__(self, sampling: Sampling, frequencies: Frequencies) -> None:
        super().__init__(sampling, frequencies)
        last = min(self.planes, sampling.shape[0] - 1) if self.ndim == 3 else 0
        self.offsets = np.arange(-last, last + 1)
        self.radii, self.areas = rings(self.reach)
        self.hankel = special.j0(2 * np.pi * np.outer(self.radii, frequencies.radial)) * self.areas[:, None]
        self.fourier = np.exp(-2j * np.pi * np.outer(frequencies.axial, self.offsets))
        self.deepest = float(np.log(max(last, 4)))
        cone = (0.15, 0.97) if sampling.aspect else (np.log(0.3), np.log(12))
        self.bounds = [tuple(np.log(RADIUS_RANGE)), cone, (0, 2.5), (0, 2), (1, self.deepest), (0, 2), (0, 2)]
        self._rings = lru_cache(maxsize=8)(self._ring_intensity)

    @property
    def stated_radius(self) -> float | None:
        optics, spacing = self.sampling.optics, self.sampling.spacing
        if optics.na and optics.wavelength_nm and spacing:
            return optics.na / optics.wavelength_nm * 1000 * spacing[-1]
        return None

    @property
    def stated_sine(self) -> float | None:
        optics = self.sampling.optics
        return min(optics.na / optics.immersion_index, 0.97) if optics.na and optics.immersion_index else None

    def starts(self) -> Iterator[Sequence[float]]:
        radii = [*np.geomspace(0.05, 1, 9), *filter(None, [self.stated_radius])]
        cones = [0.4, 0.65, 0.85, *filter(None, [self.stated_sine])] if self.sampling.aspect else np.log([0.7, 1.5, 3])
        for radius, cone in product(radii, cones if self.ndim == 3 else [0]):
            yield [np.log(radius), cone, 0.3, 0.2, self.deepest - 0.3, 0.2, 0.1]

    def doubts(self, parameters: Array) -> Sequence[float]:
        doubts = [parameters[2], parameters[3]]  # where the data is silent, an objective is taken to be good
        if radius := self.stated_radius:
            doubts.append((parameters[0] - np.log(radius)) / OPTICS_TRUST)
        elif spacing := self.sampling.spacing:  # a smooth specimen hides the cut-off, and the fit would run away
            doubts.append(max(0, parameters[0] - np.log(SHARPEST_PUPIL * spacing[-1])) / OPTICS_TRUST)
        if (sine := self.stated_sine) and self.sampling.aspect:
            doubts.append(np.log(parameters[1] / sine) / OPTICS_TRUST)
        return doubts

    def pupil(self, parameters: Sequence[float] | Array) -> Pupil:
        """Parameters past the seven that are fitted to the spectrum are two of astigmatism and two of coma."""
        sine = parameters[1] if self.sampling.aspect else self.stated_sine or USUAL_SINE
        pupil = Pupil(float(np.exp(parameters[0])), sine, parameters[2], parameters[3])
        if len(parameters) > 7:
            return replace(pupil, astigmatism=(parameters[7], parameters[8]), coma=(parameters[9], parameters[10]))
        return pupil

    def depths(self, parameters: Sequence[float] | Array) -> Array:
        return self.offsets * (self.sampling.aspect or np.exp(parameters[1]))

    def _ring_intensity(self, *parameters: float) -> Array:
        return self.pupil(parameters).ring_intensity(self.depths(parameters), self.reach)

    def _envelope(self, parameters: Array) -> Array:
        """Ends the cone smoothly, by plane and ring."""
        depth = np.exp(parameters[4]) + 1
        axial = _fade(np.abs(self.offsets), 0.7 * depth, depth)
        return np.outer(axial, _fade(self.radii, 0.75 * self.reach, self.reach))

    def _kernel_envelope(self, parameters: Array) -> Array:
        """The whole cone, since the spectrum says little of its depth: `estimate.cone` finds that."""
        return self._envelope(np.full(5, self.deepest + 1))

    def power(self, parameters: Array) -> Array:
        intensity = self._rings(*parameters[:4]) * self._envelope(parameters)
        transfer = self.fourier @ (intensity @ self.hankel) / (intensity @ self.areas).sum()
        lateral = np.exp(-4 * np.pi**2 * parameters[5] * self.frequencies.radial**2)
        axial = np.exp(-4 * np.pi**2 * parameters[6] * self.frequencies.axial**2)
        return np.abs(transfer)[:, :, None] ** 2 * axial * lateral

    def kernel(self, parameters: Array, spared: Array) -> Array:
        offsets = np.arange(-self.reach, self.reach + 1)
        distance = np.hypot(offsets[:, None], offsets)
        envelope = np.stack([np.interp(distance, self.radii, plane) for plane in self._kernel_envelope(parameters)])
        kernel = self.pupil(parameters).intensity(self.depths(parameters), self.reach) * envelope
        further = parameters[[6, 5, 5]][-self.ndim :] - spared - 1 / 12
        return trimmed(softened(kernel if self.ndim == 3 else kernel[0], further.clip(0)), 1e-3)

    def describe(self, parameters: Array) -> dict[str, float]:
        pupil, optics, spacing = self.pupil(parameters), self.sampling.optics, self.sampling.spacing
        facts = {
            "cutoff_per_px": 2 * pupil.radius,
            "spherical_rad": pupil.spherical,
            "astigmatism_rad": np.hypot(*pupil.astigmatism),
            "coma_rad": np.hypot(*pupil.coma),
        }
        if self.sampling.aspect:
            facts["na_over_index"] = pupil.sine
        if spacing:
            facts["cutoff_per_um"] = 2 * pupil.radius / spacing[-1]
        if spacing and optics.wavelength_nm:
            facts["effective_na"] = pupil.radius / spacing[-1] * optics.wavelength_nm / 1000
        elif self.sampling.aspect and optics.immersion_index:
            facts["effective_na"] = pupil.sine * optics.immersion_index
        return {name: float(value) for name, value in facts.items()}
