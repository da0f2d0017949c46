"""What a run tells its user: the figures of an iteration, and warnings about the optics."""

from collections.abc import Iterator

import numpy as np

from .arrays import Array, filled
from .axes import Layout
from .estimate import figures
from .estimate.choice import Blur
from .estimate.evidence import Evidence
from .estimate.patches import busiest_region
from .psf.family import Sampling
from .psf.kernels import fwhm, spread
from .restore.base import Restorer
from .results import Report

REGION = {2: (384, 384), 3: (48, 96, 96)}
DISAGREEMENT = 1.25  # the ratio beyond which stated and fitted optics are said to differ
UNDERSAMPLED = 1.2  # times the Nyquist step; up to this, what folds back is too faint to matter


def report(
    layout: Layout, evidence: Evidence, blur: Blur, restorer: Restorer | None, output: Array, kernel: Array, psf: Array
) -> Report:
    """`output` is the iteration's view of the best patch."""
    region, camera, spacing = busiest_region(evidence.patches[0], REGION[psf.ndim]), evidence.camera, evidence.sampling.spacing
    output = filled(output[region])
    widths, resolution = fwhm(psf), figures.resolution(output)

    def by_axis(values: Array) -> tuple[float, ...]:
        known = dict(zip(layout.blurred, values.tolist(), strict=True))
        return tuple(known.get(axis, 0.0) for axis in layout.space)

    return Report(
        blur=blur.family,
        parameters=dict(blur.parameters),
        fwhm_px=by_axis(widths),
        fwhm_um=by_axis(widths * spacing) if spacing else None,
        restorer=restorer.name if restorer else "none",
        regularization=(restorer.regularization or restorer.natural_regularization) if restorer else 0.0,
        offset=camera.offset,
        gain=camera.gain,
        read_noise=camera.read_noise,
        residual_width_px=float(np.linalg.norm(spread(kernel))),
        resolution_px=resolution,
        resolution_um=resolution * spacing[-1] if spacing else None,
        noise=figures.grain(output),
        misfit=figures.misfit(evidence.patches[0][region], output, psf, camera),
    )


def optics_warnings(blur: Blur, sampling: Sampling) -> Iterator[str]:
    optics, spacing = sampling.optics, sampling.spacing
    if not (optics.na and optics.wavelength_nm and spacing):
        return
    wavelength = optics.wavelength_nm / 1000
    steps = {"pixel": (spacing[-1], wavelength / (4 * optics.na))}
    if len(spacing) == 3 and (index := optics.immersion_index):
        steps["z step"] = (spacing[0], wavelength / (2 * (index - np.sqrt(index**2 - optics.na**2))))
    for name, (step, nyquist) in steps.items():
        if step > UNDERSAMPLED * nyquist:
            yield (
                f"The image is undersampled: its {name} is {step:.3g} µm, and these optics need {nyquist:.3g} µm. "
                "Haze can be removed, but the finest detail was not recorded."
            )
    if (effective := blur.parameters.get("effective_na")) and abs(np.log(effective / optics.na)) > np.log(DISAGREEMENT):
        yield (
            f"The optics say NA {optics.na:.2f}, but the image looks like NA {effective:.2f}, which was used. "
            "Check the voxel size and the wavelength."
        )
