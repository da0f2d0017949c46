"""Feedback under a whole microscope: the pupil, the lens and the halo are fitted again, given the last output.

Each of the three rests on evidence of its own. The judge then turns down what the input does not bear out.
"""

from dataclasses import replace

import numpy as np

from ..numerics.arrays import Array, Mapper
from ..numerics.borders import convolved
from ..psf.facts import facts_of
from ..psf.kernels import fwhm
from ..psf.microscope import CLOSER_FIT
from ..psf.pupil import ROUND
from ..restore.base import Restorer
from .aberration import with_fitted_pupil
from .first import restorer_of
from .halo import scattered_share
from .microscope.covariance import Covariance
from .microscope.fitting import MicroscopeFit, refit
from .residual import Residual
from .signed import quotient, removed_between

# How far the judge's error may rise by chance, under another lens and under a halo. PSFs that differ in what is coarse
# or barely passed predict the input alike, so the judge can refute one, and seldom prefer it.
CHANCE, CHANCE_OF_HALO = 1.015, 1.005
NOTICEABLE = 0.03  # of the output's contrast; a PSF that changes it less is worth no iteration


def refined(last: Residual, restorer: Restorer, patch: Array, output: Array, mapper: Mapper) -> Residual | None:
    """`output` is the last one at this patch."""
    fitted = last.estimate.microscope_fit or last.estimate.overruled
    assert fitted
    if not (proposals := _proposals(last, fitted, patch, output, mapper)):
        return None
    rivals = [_under(each, last, restorer, patch) for each in proposals]
    trials = [replace(each, is_trial=True) for each in (restorer, *(each.restorer for each in rivals)) if each]
    errors = mapper(last.judge(restorer, patch).error, trials)
    best, error = None, errors[0]
    for rival, own in zip(rivals, errors[1:], strict=True):
        is_haloed = rival.estimate.parameters["scattered_share"] > fitted.microscope.scatter
        if own < error * (CHANCE_OF_HALO if is_haloed and len(rivals) > 1 else CHANCE):
            best, error = rival, own
    if best is None or (output - convolved(output, quotient(best.psf, last.psf))).std() < NOTICEABLE * output.std():
        return None
    return _adopted(best, last, patch, mapper)


def _proposals(
    last: Residual, fitted: MicroscopeFit, patch: Array, output: Array, mapper: Mapper
) -> list[MicroscopeFit]:
    """A better lens, and that with a halo. A given PSF keeps its lens, unless the stack contradicts it."""
    before, sampling = fitted.microscope, last.sampling
    is_given = last.estimate.family == "measured"
    is_open = not is_given or bool(last.estimate.doubt)
    pupil = None
    if last.is_first or before.zernikes:
        pupil = with_fitted_pupil(before, patch, last.statistics.camera.mean_variance, mapper)
    if pupil and np.linalg.norm(pupil.zernikes) < ROUND:
        pupil = replace(pupil, zernikes=())
    is_bent = bool(pupil and pupil.zernikes)
    if not (last.microscope or is_bent):
        return []
    lens = replace(fitted, microscope=pupil or before)
    if is_open and is_bent:
        lens = replace(lens, covariance=Covariance.of(lens.microscope.unturned(patch), before.origin, sampling.pitch))
    if is_open and (pupil or last.is_first):
        lens = refit(lens, sampling)
    proposals = [lens] * (lens.microscope != before)
    # What an aberration has spread would pass for a glow, until an output is rid of it.
    if not (is_given or is_bent) and (share := scattered_share(before, output, fwhm(last.psf))) > before.scatter:
        proposals.append(replace(lens, microscope=replace(lens.microscope, scatter=share)))
    return proposals


def _under(fitted: MicroscopeFit, last: Residual, restorer: Restorer, patch: Array) -> Residual:
    microscope, family = fitted.microscope, last.estimate.family
    psf = microscope.kernel(last.sampling.shape)
    estimate = replace(
        last.estimate,
        family=family if family == "measured" else microscope.kind,
        kernel=psf,
        parameters=facts_of(microscope, last.sampling),
        microscope_fit=fitted,
    )
    residual = replace(last, is_first=False, estimate=estimate, psf=psf)
    return replace(residual, restorer=restorer_of(residual, restorer.name, restorer.regularization, patch))


def _adopted(best: Residual, last: Residual, patch: Array, mapper: Mapper) -> Residual:
    assert best.restorer and last.restorer and (fitted := best.estimate.microscope_fit)
    fitted = replace(fitted, microscope=replace(fitted.microscope, uncertainty=CLOSER_FIT))
    best = replace(best, estimate=replace(best.estimate, microscope_fit=fitted))
    restorer = replace(best.restorer, microscope=fitted.microscope)
    if fitted.microscope.zernikes and best.is_judged:
        restorer = best.judge(restorer := replace(restorer, regularization=None), patch).strongest(restorer, mapper)
    return replace(best, restorer=restorer, kernel=removed_between(last.restorer, restorer))
