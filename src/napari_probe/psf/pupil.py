"""The scalar diffraction model of an objective: from its pupil to the light around its focus."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from ..arrays import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)
_RHO = (_NODES + 1) / 2
_RING_COUNT = 96


@dataclass(frozen=True)
class Pupil:
    """A pupil, with lengths in pixels of the image and phases in radians.

    Attributes
    ----------
    radius
        NA / wavelength, in cycles per pixel: half the highest frequency that the objective passes.
    sine
        NA / immersion index.
    spherical, astigmatism, coma
        Factors of the Zernike polynomials `6ρ⁴ - 6ρ²`, `ρ² (cos 2φ, sin 2φ)` and `(3ρ³ - 2ρ) (cos φ, sin φ)`.
    apodization
        The amplitude falls as `exp(-apodization ρ²)`.
    """

    radius: float
    sine: float
    spherical: float = 0.0
    apodization: float = 0.0
    astigmatism: tuple[float, float] = (0.0, 0.0)
    coma: tuple[float, float] = (0.0, 0.0)

    def _wave(self, rho: Array, depths: Array, reach: int) -> tuple[Array, Array]:
        """Amplitude and round part of the phase at each depth, without the rays that land well beyond `reach`."""
        cosine = np.sqrt(1 - (self.sine * rho) ** 2)
        depths = depths[:, None]
        phase = 2 * np.pi * depths * (self.radius / self.sine * (cosine - 1)) + 6 * self.spherical * (rho**4 - rho**2)
        landing = np.abs(depths) * (self.sine * rho / cosine / reach)
        return np.exp(-self.apodization * rho**2) * (4 - 2.5 * landing).clip(0, 1), phase

    def ring_intensity(self, depths: Array, reach: int) -> Array:
        """The intensity at each depth and each of `rings(reach)`. Fast, but blind to astigmatism and coma."""
        amplitude, phase = self._wave(_RHO, depths, reach)
        amplitude *= _WEIGHTS * _RHO
        bessel = _bessel(self.radius, reach)
        return ((amplitude * np.cos(phase)) @ bessel) ** 2 + ((amplitude * np.sin(phase)) @ bessel) ** 2

    def intensity(self, depths: Array, reach: int) -> Array:
        """The light in each pixel up to `reach` from the axis, at each depth."""
        fine = 1 if self.radius <= 0.25 else 3  # an undersampled PSF is summed over each pixel, as a camera does
        size = fft.next_fast_len(int(max(2.7 * reach, 6 / self.radius) * fine))
        axis = fft.fftfreq(size, 1 / fine) / self.radius
        y, x = np.meshgrid(axis, axis, indexing="ij")
        opening = ((1 - np.hypot(y, x)) / axis[1] + 0.5).clip(0, 1)
        inside = opening > 0
        y, x = y[inside], x[inside]
        rho = np.hypot(y, x).clip(max=1)
        amplitude, phase = self._wave(rho, depths, reach)
        phase += self.astigmatism[0] * (x**2 - y**2) + self.astigmatism[1] * 2 * x * y
        phase += (3 * rho**2 - 2) * (self.coma[0] * x + self.coma[1] * y)
        waves = np.zeros((len(depths), size, size), np.complex64)
        waves[:, inside] = opening[inside] * amplitude * np.exp(1j * phase)
        side = 2 * reach + 1
        window = np.arange(side * fine) - side * fine // 2
        field = fft.ifft(fft.ifft(waves, axis=2)[:, :, window], axis=1)[:, window]
        return (np.abs(field) ** 2).reshape(-1, side, fine, side, fine).sum((2, 4), dtype=float)


def rings(reach: int) -> tuple[Array, Array]:
    """Radii up to `reach`, dense near the axis, and the area that each stands for."""
    steps = np.linspace(0, 1, _RING_COUNT + 1)
    edges = reach * steps * (0.3 + 0.7 * steps)
    return (edges[1:] + edges[:-1]) / 2, np.pi * np.diff(edges**2)


@lru_cache(maxsize=8)
def _bessel(radius: float, reach: int) -> Array:
    return special.j0(2 * np.pi * radius * _RHO[:, None] * rings(reach)[0])
