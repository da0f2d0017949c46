"""Feedback under a whole microscope: the pupil, the lens and the halo are fitted again, given the last output.

Each proposal rests on evidence of its own. The judge then turns down what the input does not bear out.
"""

from collections.abc import Iterator
from dataclasses import replace

from ..numerics.arrays import Array, Mapper
from ..numerics.borders import convolved
from ..psf.facts import facts_of
from ..psf.kernels import fwhm
from ..psf.matching import Bead, microscopes_behind
from ..psf.microscope import CLOSER_FIT
from ..restore.base import Restorer
from .aberration import with_fitted_pupil
from .first import restorer_of
from .halo import scattered_share
from .microscope.covariance import Covariance
from .microscope.fitting import MicroscopeFit, refit
from .points import point_spread
from .residual import Residual
from .signed import quotient, removed_between

# How far the judge's error may rise under another lens, a halo, and the PSF that points show. PSFs that differ in what
# is coarse or barely passed predict the input alike, so the judge can refute one, and seldom prefer it. And it leans to
# a PSF that is too narrow, whose errors the specimen can take up.
LENS, HALO, POINTS = 1.015, 1.005, 1.3
NOTICEABLE = 0.03  # of the output's contrast; a PSF that changes it less is worth no iteration


def refined(last: Residual, restorer: Restorer, patch: Array, output: Array, mapper: Mapper) -> Residual | None:
    """`output` is the last one at this patch, and `restorer` the last one at the strength that is now asked for."""
    rivals = [(_under(each, last, restorer, patch), room) for each, room in _proposals(last, patch, output, mapper)]
    rivals = [(each, room) for each, room in rivals if _change(last, each, output) > NOTICEABLE]
    if not rivals:
        return None
    trials = [replace(each, is_trial=True) for each in (restorer, *(each.restorer for each, _ in rivals)) if each]
    error, *errors = mapper(last.judge(restorer, patch).error, trials)
    import os
    if "D" in os.environ: print("judge", error, errors)
    best = None
    for (rival, room), own in zip(rivals, errors, strict=True):
        if own < room * error:
            best, error = rival, own
    return best and _adopted(best, last, patch, mapper)


def _proposals(last: Residual, patch: Array, output: Array, mapper: Mapper) -> Iterator[tuple[MicroscopeFit, float]]:
    """Each builds on the one before, and comes with the room that the judge gives it."""
    fitted, sampling = last.estimate.microscope_fit or last.estimate.overruled, last.sampling
    assert fitted
    before, widths = fitted.microscope, fwhm(last.psf)
    if last.is_first and (lens := _closer_lens(last, fitted, patch, mapper)):
        yield (fitted := lens), LENS
    # The halo of a given PSF stands, and what an aberration has spread would pass for one until an output is rid of it.
    if last.estimate.family == "measured" or not (last.microscope and before.span):
        return
    if before.zernikes and (spot := point_spread(patch, output, widths)) is not None:
        for microscope in microscopes_behind(spot, sampling.aspect, mapper, Bead(), sampling.pitch)[:1]:
            yield replace(fitted, microscope=microscope), POINTS
    elif fitted.microscope.zernikes == before.zernikes and (share := scattered_share(before, output, widths)):
        yield replace(fitted, microscope=replace(fitted.microscope, scatter=share)), HALO


def _closer_lens(last: Residual, fitted: MicroscopeFit, patch: Array, mapper: Mapper) -> MicroscopeFit | None:
    """A given PSF keeps all but its pupil's phase, unless the stack contradicts it. A model keeps that too."""
    before, estimate = fitted.microscope, last.estimate
    is_open = estimate.family != "measured" or bool(estimate.doubt)
    if not is_open and estimate.is_modelled:
        return None
    pupil = with_fitted_pupil(before, patch, last.statistics.camera.mean_variance, mapper)
    lens = replace(fitted, microscope=pupil.round_if_nearly() if pupil else before)
    if not (last.microscope or lens.microscope.zernikes):  # the Gaussian that won was not standing in for a bent PSF
        return None
    if is_open and lens.microscope.zernikes:
        straight = lens.microscope.unturned(patch)
        lens = replace(lens, covariance=Covariance.of(straight, fitted.covariance.middle, last.sampling.pitch))
    return refit(lens, last.sampling) if is_open else lens if pupil else None


def _under(fitted: MicroscopeFit, last: Residual, restorer: Restorer, patch: Array) -> Residual:
    """At the last one's uncertainty, so that the judge compares the PSFs alone."""
    microscope = replace(fitted.microscope, uncertainty=restorer.microscope.uncertainty if restorer.microscope else 1)
    psf = microscope.kernel(last.sampling.shape)
    estimate = replace(
        last.estimate,
        family="measured" if last.estimate.family == "measured" else microscope.kind,
        kernel=psf,
        parameters=facts_of(microscope, last.sampling),
        microscope_fit=replace(fitted, microscope=microscope),
    )
    residual = replace(last, is_first=False, estimate=estimate, psf=psf)
    return replace(residual, restorer=restorer_of(residual, restorer.name, restorer.regularization, patch))


def _change(last: Residual, rival: Residual, output: Array) -> float:
    return float((output - convolved(output, quotient(rival.psf, last.psf))).std() / (output.std() or 1))


def _adopted(best: Residual, last: Residual, patch: Array, mapper: Mapper) -> Residual:
    """A closer fit has less error. And what a bent PSF left unexplained no longer calls for more smoothing."""
    fitted, earlier, restorer = best.estimate.microscope_fit, last.restorer, best.restorer
    if not (fitted and earlier and restorer):
        return best
    microscope = replace(fitted.microscope, uncertainty=CLOSER_FIT)
    best = replace(best, estimate=replace(best.estimate, microscope_fit=replace(fitted, microscope=microscope)))
    restorer = replace(restorer, microscope=microscope)
    if best.is_judged and microscope.zernikes:
        restorer = best.judge(restorer := replace(restorer, regularization=None), patch).strongest(restorer, mapper)
    return replace(best, restorer=restorer, kernel=removed_between(earlier, restorer))
