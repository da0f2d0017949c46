"""How much wider or narrower the blur of an image is than a given PSF."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..numerics.arrays import Array
from ..numerics.fourier import around_origin, backward, fast_shape, gaussian_transfer, power, transfer
from ..psf.family import Sampling
from ..psf.kernels import FWHM_PER_SIGMA, fwhm, trimmed
from .fit import Fixed, fit
from .spectrum import Cells, Spectrum

# Voxels²: the finest structures of a specimen are about this wide themselves. More leaves a narrow PSF uncorrected, and
# less sharpens the specimen itself.
OWN_VARIANCE = 0.7
# Of the variance of the PSF's core, or of 1.5 voxels² if that is more; less spends iterations on slight errors.
LEAST_CHANGE = 0.3
FEWEST_WIDTHS = 6  # of the PSF, across the image. Along a shorter side the window sets the spectrum, and not the blur
BETTER = 0.7  # times the misfit of the given PSF; nearer to 1, a good PSF is overruled more often


class _Widened(Fixed):
    """Parameters: the variance, of either sign, that is added along each axis."""

    def __init__(self, sampling: Sampling, cells: Cells, kernel: Array) -> None:
        super().__init__(sampling, cells, kernel)
        self.core = (fwhm(kernel) / FWHM_PER_SIGMA) ** 2
        self.bounds = [(-min(0.7 * variance, 8.0), 100.0) for variance in self.core.tolist()]

    def starts(self) -> Iterator[Sequence[float]]:
        return (share * self.core for share in (-0.4, 0, 0.5, 1.5, 4, 10))

    def power(self, parameters: Array) -> Array:
        exponent = sum(v * f**2 for v, f in zip(parameters, self.frequencies.axes[-self.ndim :], strict=True))
        return self._power * np.exp(np.minimum(-4 * np.pi**2 * exponent, 8))


def resized_psf(psf: Array, spectrum: Spectrum, sampling: Sampling) -> Array | None:
    """The PSF with the width that the spectrum calls for, or None if its own is about right."""
    family = _Widened(sampling, spectrum.cells, psf)
    best = fit(spectrum, family)
    change = best.parameters - best.parameters.clip(0, OWN_VARIANCE)
    change[-2:] *= np.array(sampling.shape[-2:]) > FEWEST_WIDTHS * fwhm(psf)[-2:]
    if np.all(np.abs(change) < LEAST_CHANGE * family.core.clip(1.5)):
        return None
    if best.misfit > BETTER * fit(spectrum, Fixed(sampling, spectrum.cells, psf)).misfit:
        return None
    size = tuple((psf.shape + 2 * np.ceil(4 * np.sqrt(change.clip(0))).astype(int)).tolist())
    shape = fast_shape(size)
    blur = transfer(psf, shape) * gaussian_transfer(change.clip(0), shape)
    narrowing = gaussian_transfer((-change).clip(0), shape)
    kernel = backward(blur * narrowing / (power(narrowing) + 1e-6), shape)[around_origin(size, shape)]
    return trimmed(kernel.clip(0).astype(float), 1e-3)
