"""The microscope that a given PSF came from. A bead's stack is cut off and noisy, and the microscope is neither."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy import optimize, special

from ..numerics.arrays import Array, Mapper
from ..numerics.cancel import checkpoint
from .family import PUPIL_RADII
from .kernels import PIXEL, fwhm, is_hazy, within
from .microscope import KINDS, Microscope

SIZE = (21, 33, 33)  # half of what is compared, in voxels; more sees more of the cone, and takes longer
# The largest root mean square error, over that of the PSF. A cone gains so much from being whole that more is allowed.
MATCH, HAZY_MATCH = 0.07, 0.2  # more continues more PSFs, and replaces some by a model that differs
UNROUND = 2.0  # how many times over the part of a PSF that is not round counts as error; more keeps more PSFs as arrays
FREQUENCIES = np.linspace(0, 0.6, 160)  # cycles per pixel; more of them draw the model more exactly, and take longer
# Of each value that is fitted: its least and most, and the size of a telling change.
RANGES = {
    "radius": (*PUPIL_RADII, 0.02),
    "sine": (0.15, 0.97, 0.05),
    "step": (0.2, 15, 0.2),
    "spherical": (-3, 3, 0.2),
    "apodization": (0, 2, 0.3),
    "lateral": (0, 6, 0.3),
    "leak": (0, 0.5, 0.03),
    "sheet": (0.7, 60, 1),
    "tails": (0, 0.5, 0.03),
}
FURTHER = {"widefield": (), "light-sheet": ("sheet", "tails"), "spinning-disk": ("leak",), "two-photon": ()}
LEAST_LEAK = 0.005  # a spinning disk with less is a confocal microscope; a higher limit drops real haze


def microscopes_behind(psf: Array, aspect: float | None, mapper: Mapper) -> list[Microscope]:
    """Those whose PSF comes close, the closest first. A short stack of a bead suits several kinds.

    `aspect` is the step between planes in pixels, if known.
    """
    psf = within(psf, SIZE)
    if min(psf.shape) < 5:
        return []
    fits = mapper(partial(_matched, psf / psf.max(), aspect), ["widefield"] if is_hazy(psf) else list(FURTHER))
    return [
        replace(each, kind="confocal", leak=0.0) if each.kind == "spinning-disk" and each.leak < LEAST_LEAK else each
        for error, each in sorted(fits, key=lambda pair: pair[0])
        if error < (HAZY_MATCH if each.kind == "widefield" else MATCH)
    ]


def _matched(psf: Array, aspect: float | None, kind: str) -> tuple[float, Microscope]:
    """Least squares on the mean of each ring of each plane. Its focus may lie between planes, and its ground be off."""
    y, x = np.ix_(*(np.arange(n) - n // 2 for n in psf.shape[1:]))
    squares, ring, counts = np.unique((y * y + x * x).ravel(), return_inverse=True, return_counts=True)
    means = np.array([np.bincount(ring, plane.ravel()) for plane in psf]) / counts
    unround = np.square(psf.reshape(len(psf), -1) - means[:, ring]).sum()
    hankel = FREQUENCIES[:, None] * special.j0(2 * np.pi * np.outer(FREQUENCIES, np.sqrt(squares))) * np.sqrt(counts)
    wanted, flat = (means * np.sqrt(counts)).ravel(), np.tile(np.sqrt(counts), len(psf))
    names = ["radius", "sine" if aspect else "step", "spherical", "apodization", "lateral", *FURTHER[kind]]
    low, high, scale = np.transpose([RANGES[name] for name in names])

    def microscope(values: Array) -> Microscope:
        found = dict(zip(names, values.tolist(), strict=True))
        return Microscope.of_kind(kind, **{"step": aspect or 1, "sine": 0.85} | found)

    def errors(values: Array) -> Array:
        checkpoint()
        model = microscope(values * scale).profiles(np.zeros(1), len(psf) // 2, FREQUENCIES)[0] @ hankel
        design = np.column_stack([model.ravel(), np.gradient(model, axis=0).ravel(), flat])
        return design @ np.linalg.lstsq(design, wanted)[0] - wanted

    depth, *widths = fwhm(psf)
    radius, further = (0.4 if kind == "two-photon" else 0.55) / np.mean(widths), KINDS[kind] | {"sheet": depth}
    cones = (0.5, 0.75, 0.92) if aspect else (0.7, 1.5, 3)
    starts = (
        np.clip([radius, cone, spherical, 0.1, PIXEL, *(further[name] for name in FURTHER[kind])], low, high) / scale
        for cone, spherical in product(cones, (-0.8, -0.3, 0.3, 0.8))
    )
    start = min(starts, key=lambda values: np.square(errors(values)).sum())
    slopes = partial(optimize.approx_fprime, f=errors, epsilon=0.02)
    best = optimize.least_squares(errors, start, slopes, (low / scale, high / scale), ftol=1e-2, max_nfev=15)
    return float(np.sqrt((2 * best.cost + UNROUND**2 * unround) / np.square(psf).sum())), microscope(best.x * scale)
