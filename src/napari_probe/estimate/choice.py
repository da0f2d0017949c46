"""The first estimate of the blur: the families compete on the power spectrum, with "no blur" among them."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Array, Mapper, Shape
from ..psf import FAMILIES
from ..psf.kernels import centred, finest_variance, fwhm, impulse, normalized, resized
from ..psf.widefield import Widefield
from .aberrations import with_aberrations
from .cartoon import freeform_kernel
from .evidence import Evidence
from .fit import Fit, Fixed, fit

NEGLIGIBLE_FWHM = 1.85  # voxels; sharp images fit up to about 1.7, and removing that does them harm
HAZE_PEAK = 0.1  # a PSF whose peak holds less of the light is mostly haze, however narrow its core
NONE_HANDICAP = 0.97
WELL_EXPLAINED = 1.0  # a misfit below which no free-form kernel could do much better, so none is looked for
FREEFORM_HANDICAP = 1.28  # a free-form kernel takes up some of any scene's own spectrum
FREEFORM_ERROR = 0.02  # of the contrast: what such a kernel leaves unexplained, and where its spectrum stops being true
FREEFORM_SIZE = {2: 35, 3: 15}
FREEFORM_PATCHES = 2


@dataclass(frozen=True)
class Blur:
    """`fit` holds the spectra of specimen and noise that go with the kernel."""

    family: str
    kernel: Array
    fit: Fit
    parameters: dict[str, float] = field(default_factory=dict)


def known_blur(evidence: Evidence, family: str, kernel: Array) -> Blur:
    spectrum = evidence.spectrum
    return Blur(family, kernel, fit(spectrum, Fixed(evidence.sampling, spectrum.cells, kernel)))


def estimate_blur(evidence: Evidence, family: str, kernel_size: int | None, mapper: Mapper) -> Blur:
    """The best blur of the named family, or of any for "auto"."""
    spectrum, sampling = evidence.spectrum, evidence.sampling
    ndim = len(sampling.shape)
    if family == "freeform":
        return _freeform(evidence, kernel_size, mapper)
    rivals = [each for each in FAMILIES.values() if family in (each.name, "auto") and ndim in each.dimensions]
    fits = mapper(partial(fit, spectrum), [each(sampling, spectrum.cells.frequencies) for each in rivals])
    best = min(fits, key=lambda each: each.misfit * each.family.handicap)
    kernel = best.family.kernel(best.parameters, np.zeros(ndim))
    if family == "auto" and ndim == 2 and best.misfit > WELL_EXPLAINED:
        freeform = _freeform(evidence, kernel_size, mapper)
        if _coarse_misfit(evidence, freeform.kernel) * FREEFORM_HANDICAP < _coarse_misfit(evidence, kernel):
            return freeform
    if family == "auto":
        none = known_blur(evidence, "none", impulse(ndim))
        is_negligible = fwhm(kernel).max() < NEGLIGIBLE_FWHM and kernel.max() > HAZE_PEAK
        if is_negligible or none.fit.misfit * NONE_HANDICAP < best.misfit:
            return none
    # The spectrum cannot tell the optics from the size of the finest structures; in fluorescence those stay.
    spared = finest_variance(kernel) * evidence.is_fluorescence
    if isinstance(best.family, Widefield) and ndim == 3:
        best = replace(best, parameters=with_aberrations(evidence.patches[0], best.family, best))
    kernel = best.family.kernel(best.parameters, spared)
    return Blur(best.family.name, within(centred(kernel), sampling.shape), best, best.family.describe(best.parameters))


def within(kernel: Array, shape: Shape) -> Array:
    """The kernel without what lies further out than any two voxels of an image are apart."""
    return normalized(resized(kernel, np.minimum(kernel.shape, 2 * np.array(shape) - 1)))


def _freeform(evidence: Evidence, kernel_size: int | None, mapper: Mapper) -> Blur:
    patches = evidence.patches[:FREEFORM_PATCHES]
    size = tuple(min(kernel_size or FREEFORM_SIZE[patches[0].ndim], n // 2) - 1 | 1 for n in patches[0].shape)
    return known_blur(evidence, "freeform", freeform_kernel(patches, size, evidence.spectrum.floor, mapper))


def _coarse_misfit(evidence: Evidence, kernel: Array) -> float:
    """The misfit on the strong part of the spectrum alone."""
    spectrum = replace(evidence.spectrum, power=evidence.spectrum.power + (FREEFORM_ERROR * evidence.contrast) ** 2)
    return fit(spectrum, Fixed(evidence.sampling, spectrum.cells, kernel)).misfit
