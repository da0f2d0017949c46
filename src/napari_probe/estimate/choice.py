"""The first estimate of the blur: the families compete on the power spectrum, with "no blur" among them."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Array, Mapper, Shape, serial
from ..psf import FAMILIES
from ..psf.kernels import centred, finest_variance, fwhm, impulse, normalized, resized
from ..psf.widefield import Widefield
from ..scene import Specimen
from .aberrations import with_aberrations
from .cartoon import freeform_kernel
from .cone import deepest_cone
from .evidence import Evidence
from .fit import Fixed, fit
from .patches import busiest_region

NEGLIGIBLE_FWHM = 1.85  # voxels; sharp images fit up to about 1.7, and removing that does them harm
HAZE_PEAK = 0.1  # a PSF whose peak holds less of the light is mostly haze, however narrow its core
NONE_HANDICAP = 0.97
WELL_EXPLAINED = 1.0  # a misfit below which no free-form kernel could do much better, so none is looked for
CLEAR_WIN = 0.3  # nor where one family has less than this share of another's misfit
UNEXPLAINED = 2.0  # a misfit above which "no blur" only wins because no model fits
UNCOMPRESSED_BAND = 0.2  # cycles per pixel
FREEFORM_HANDICAP = 1.28  # a free-form kernel takes up some of any scene's own spectrum
FREEFORM_PEAK = 0.2  # a kernel with more of its weight in one pixel is the softness that any scene has
FREEFORM_ERROR = 0.02  # of the contrast: what such a kernel leaves unexplained, and where its spectrum stops being true
FREEFORM_SIZES = {2: (35, 63, 115), 3: (15, 27)}  # the next is tried for as long as the kernel fills its frame
FILLED = 0.85  # of the frame
LARGER_HANDICAP = 1.15
SMALLEST_REGION = {2: 280, 3: 96}


@dataclass(frozen=True, eq=False)
class Blur:
    """A kernel, with the spectrum of the specimen and the variance of the noise that go with it."""

    family: str
    kernel: Array
    specimen: Specimen
    noise: float
    misfit: float
    parameters: dict[str, float] = field(default_factory=dict)


def known_blur(evidence: Evidence, family: str, kernel: Array) -> Blur:
    best = fit(evidence.spectrum, Fixed(evidence.sampling, evidence.spectrum.cells, kernel))
    return Blur(family, kernel, best.specimen, best.noise, best.misfit)


def estimate_blur(evidence: Evidence, family: str, kernel_size: int | None, mapper: Mapper) -> Blur:
    """The best blur of the named family, or of any for "auto"."""
    spectrum, sampling = evidence.spectrum, evidence.sampling
    ndim = len(sampling.shape)
    if family == "auto" and evidence.has_even_planes:
        family = "widefield"
    if family == "freeform":
        return known_blur(evidence, "freeform", _freeform(evidence, kernel_size, np.inf, mapper)[0])
    rivals = [each for each in FAMILIES.values() if family in (each.name, "auto") and ndim in each.dimensions]
    fits = mapper(partial(fit, spectrum), [each(sampling, spectrum.cells.frequencies) for each in rivals])
    best = min(fits, key=lambda each: each.misfit * each.family.handicap)
    kernel = best.family.kernel(best.parameters, np.zeros(ndim))
    is_clear = best.misfit < min(2 * WELL_EXPLAINED, CLEAR_WIN * max(each.misfit for each in fits))
    if family == "auto" and ndim == 2 and best.misfit > WELL_EXPLAINED and not is_clear:
        to_beat = _coarse_misfit(evidence, kernel) / FREEFORM_HANDICAP
        freeform, misfit = _freeform(evidence, kernel_size, to_beat, mapper)
        if misfit < to_beat and freeform.max() < FREEFORM_PEAK:
            return known_blur(evidence, "freeform", freeform)
    if family == "auto":
        none = known_blur(evidence, "none", impulse(ndim))
        is_negligible = fwhm(kernel).max() < NEGLIGIBLE_FWHM and kernel.max() > HAZE_PEAK
        if is_negligible or none.misfit * NONE_HANDICAP < best.misfit:
            return (_under_compression(evidence, mapper) if ndim == 2 and none.misfit > UNEXPLAINED else None) or none
    # The spectrum cannot tell the optics from the size of the finest structures; in fluorescence those stay.
    spared = finest_variance(kernel) * evidence.is_fluorescence
    if isinstance(best.family, Widefield) and ndim == 3:
        best = replace(best, parameters=with_aberrations(evidence.patches[0], best.family, best))
    kernel = best.family.kernel(best.parameters, spared)
    if best.family.name == "widefield" and ndim == 3:
        kernel = deepest_cone(kernel, evidence.patches[0], evidence.camera, mapper)
    kernel, facts = within(centred(kernel), sampling.shape), best.family.describe(best.parameters)
    return Blur(best.family.name, kernel, best.specimen, best.noise, best.misfit, facts)


def _under_compression(evidence: Evidence, mapper: Mapper) -> Blur | None:
    """A wide blur that shows in the low frequencies alone.

    JPEG and demosaicing take the noise out of the high ones, and a noise floor that falls looks like a sharp scene.
    """
    evidence = replace(evidence, spectrum=replace(evidence.spectrum, band=UNCOMPRESSED_BAND))
    blurs = mapper(lambda family: estimate_blur(evidence, family, None, serial), ["gaussian", "defocus"])
    best, none = min(blurs, key=lambda each: each.misfit), known_blur(evidence, "none", impulse(2))
    return (
        best
        if best.misfit * FREEFORM_HANDICAP < none.misfit and fwhm(best.kernel).min() > 1 / UNCOMPRESSED_BAND
        else None
    )


def within(kernel: Array, shape: Shape) -> Array:
    """The kernel without what lies further out than any two voxels of an image are apart."""
    return normalized(resized(kernel, np.minimum(kernel.shape, 2 * np.array(shape) - 1)))


def _freeform(evidence: Evidence, kernel_size: int | None, to_beat: float, mapper: Mapper) -> tuple[Array, float]:
    """The kernel and its coarse misfit. One that is far from the misfit `to_beat` is not worth a larger frame."""
    shape = evidence.sampling.shape
    best, least = impulse(len(shape)), np.inf
    for size in _sizes(shape, kernel_size):
        region = tuple(max(SMALLEST_REGION[len(shape)], 8 * edge) for edge in size)
        patches = [patch[busiest_region(patch, region)] for patch in evidence.patches]
        kernel = freeform_kernel(patches, size, evidence.spectrum.floor, mapper)
        if (misfit := _coarse_misfit(evidence, kernel)) * LARGER_HANDICAP > least:
            break
        best, least = kernel, misfit
        if misfit > LARGER_HANDICAP * to_beat or np.all(
            np.ptp(np.nonzero(kernel > 0.05 * kernel.max()), axis=1) + 1 < FILLED * np.array(size)
        ):
            break
    if kernel_size:
        best = within(best, ((kernel_size + 1) // 2,) * len(shape))
    return best, least


def _sizes(shape: Shape, kernel_size: int | None) -> list[Shape]:
    """The frames to try, the smallest first. A frame spans at most half the patch."""
    edges = [kernel_size] if kernel_size else FREEFORM_SIZES[len(shape)]
    return list(dict.fromkeys(tuple(min(edge, n // 2) - 1 | 1 for n in shape) for edge in edges))


def _coarse_misfit(evidence: Evidence, kernel: Array) -> float:
    """The misfit on the strong part of the spectrum alone."""
    spectrum = replace(evidence.spectrum, power=evidence.spectrum.power + (FREEFORM_ERROR * evidence.contrast) ** 2)
    return fit(spectrum, Fixed(evidence.sampling, spectrum.cells, kernel)).misfit
