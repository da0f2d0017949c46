"""Iterations after the first: what blur an output has left, and whether removing it would help.

A cartoon estimator finds blur in every image, so feeding it its own output ruins the result. Each proposal here has
to pass a test that needs no truth.
"""

from dataclasses import replace

import numpy as np

from .arrays import Array, Mapper, filled
from .estimate.cartoon import refined_kernel
from .estimate.figures import reblurred
from .estimate.halo import halo_kernel
from .estimate.patches import busiest_region, despiked, grey
from .estimate.residual import quotient, regressed
from .estimate.width import resized_psf
from .estimation import Estimate
from .psf.kernels import composed, is_hazy
from .restore.base import Restorer
from .restore.constrained import Constrained
from .restore.tv import TotalVariation

REGION = {2: (320, 320), 3: (48, 96, 96)}
HELD_OUT = 0.08  # the share of voxels that a judge's restoration may not see
CLOSER = 0.97  # a linear iteration must leave no more than this of the squared distance to the reference
BETTER_PREDICTION = 0.985  # a new PSF must leave no more than this of the held-out error


def next_estimate(
    last: Estimate, regularization: float | None, blocks: list[Array], outputs: list[Array], mapper: Mapper
) -> Estimate | None:
    """The next iteration, or None if none would help. `outputs` are the last one's views of the original `blocks`."""
    if last.restorer is None:
        return None
    patches, output = [despiked(grey(block)) for block in blocks], filled(grey(outputs[0]))
    restorer, region = (
        replace(last.restorer, regularization=regularization),
        busiest_region(patches[0], REGION[last.psf.ndim]),
    )
    if restorer.linear:
        kernel = _filter_residual(last, restorer, patches[0][region], output[region])
        if kernel is None:
            return None
        return replace(
            last,
            is_first=False,
            kernel=kernel,
            psf=composed(last.psf, kernel),
            restorer=replace(restorer, kernel=kernel),
        )
    psf = kernel = None
    if last.blur.family == "freeform" and last.is_first:  # a second refinement is as likely to harm as to help
        psf = refined_kernel(patches, last.psf, last.scene.noise, mapper)
        before, after = mapper(
            lambda each: _held_out_error(replace(restorer, kernel=each, is_trial=True), patches[0][region]),
            (last.psf, psf),
        )
        psf = psf if after < BETTER_PREDICTION * before else None
    elif last.blur.family == "measured" and last.is_first:
        psf = resized_psf(last.psf, last.spectrum, last.sampling)
    if psf is None and last.is_fluorescence and last.blur.family != "freeform" and not is_hazy(last.psf):
        kernel = halo_kernel(patches[0], output, last.psf, last.scene.camera)
        psf = None if kernel is None else composed(last.psf, kernel)
    if psf is None:
        return None
    kernel = quotient(psf, last.psf) if kernel is None else kernel
    return replace(last, is_first=False, kernel=kernel, psf=psf, restorer=replace(restorer, kernel=psf))


def _filter_residual(last: Estimate, restorer: Restorer, patch: Array, output: Array) -> Array | None:
    """A costly restoration of one patch stands in for the truth, both to estimate and to judge."""
    first = last.blur.kernel
    reference = (Constrained if last.is_fluorescence else TotalVariation)(last.scene, first, is_trial=True)(
        patch[None]
    )[0]
    kernel = regressed(output, reference, first, last.scene)
    trial = replace(restorer, kernel=kernel, is_trial=True)(output[None])[0]
    before, after = (np.var((each - reference)[_inner(patch)]) for each in (output, trial))
    return kernel if after < CLOSER * before else None


def _held_out_error(restorer: Restorer, patch: Array) -> float:
    """How badly a restoration, blurred again, predicts voxels that it did not see."""
    hidden = np.random.default_rng(0).random(patch.shape) < HELD_OUT
    output = restorer(np.where(hidden, np.float32(np.nan), patch)[None])[0]
    errors = (reblurred(output, restorer.kernel) - filled(patch))[_inner(patch)][hidden[_inner(patch)]]
    return float(np.mean(np.square(errors, dtype=float)))


def _inner(patch: Array) -> tuple[slice, ...]:
    return tuple(slice(n // 12, n - n // 12) for n in patch.shape)
