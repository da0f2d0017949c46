"""The glow that is left around the bright structures of an output: the tails that a PSF missed.

The cartoon of an output keeps what is bright for its neighbourhood. If the faint rest is the cartoon under some wide
blur, the same everywhere, then it is blur. If it is specimen, no such blur explains it.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from ..numerics.arrays import Array, Shape, filled
from ..numerics.borders import Domain
from ..numerics.cancel import checkpoint
from ..numerics.fourier import transfer
from ..numerics.scales import binned, binned_kernel
from ..psf.kernels import FWHM_PER_SIGMA, composed, fwhm, impulse, normalized, reach, resized, stacked, trimmed
from ..restore.constrained import Constrained
from ..restore.statistics import Statistics
from .patches import busiest_region

REGION = {2: (384, 384), 3: (64, 128, 128)}  # what a glow is measured in; more holds more of it, and takes longer
# Lengths are in standard deviations of the PSF's core.
NEIGHBOURHOOD = 3  # what a voxel is compared with; more finds wider glows, and drops dim structures near bright ones
WIDTHS = (1.5, 3.5, 7)  # of the disks that a glow is mixed from; more fit it more closely, and fit specimen too
DEPTHS = (0, 1.5, 3, 4.5, 6.5, 9)  # of their layers, with the same trade
# Of the brightest light nearby: what the cartoon drops. More takes dim structures for glow, and less leaves glow in the
# cartoon.
FAINT = 0.2
ROUNDS = 4  # more find more of the glow, and take longer
# Of the light in a bin: no PSF predicts it more closely, however many photons there are. More gives dark bins more say.
MODEL_ERROR = 0.02
# The share of the misfit of the cartoon that a glow must take away, to be believed; less takes diffuse specimen for
# one.
EXPLAINED = 0.65
SIGNIFICANT = 0.5  # and the least that it must take away, in variances of the noise; less finds glows in noise
LEAST_CORE = 0.2  # of the light; with less, the cartoon has missed the specimen. A higher limit refuses strong glows
LEAST_HALO = 0.2  # of the light; a fainter one is not worth another iteration. A higher limit leaves more of them in


def tail_kernel(patch: Array, output: Array, psf: Array, statistics: Statistics) -> Array | None:
    """The residual kernel, an impulse in a glow, or None where the output shows none. It is found in bins of two."""
    region, sigma = busiest_region(patch, REGION[psf.ndim]), np.maximum(fwhm(psf) / FWHM_PER_SIGMA, 0.8)
    bins, camera, shapes = (2,) * psf.ndim, statistics.camera, _shapes(sigma, patch[region].shape)
    camera = replace(camera, gain=camera.gain / 2**psf.ndim, read_noise=camera.read_noise / 2 ** (psf.ndim / 2))
    seen, light = (binned(filled(each[region]), bins) for each in (patch, output))
    kernels = [binned_kernel(composed(psf, shape), bins) for shape in shapes]
    domain = Domain(seen.shape, tuple(radius + 2 for radius in reach(kernels[-1], 0.02)))
    responses, target = [transfer(each, domain.shape) for each in kernels], (seen - camera.floor).ravel()
    weights = 1 / np.sqrt(camera.variance(seen).ravel() + (MODEL_ERROR * target) ** 2)

    def blurred(light: Array, responses: list[Array]) -> Array:
        spectrum = domain.forward(light)
        return np.stack([domain.backward(spectrum * each)[domain.field].ravel() * weights for each in responses])

    for turn in range(ROUNDS):
        light = domain.bridged((light - camera.floor).clip(0))
        design = blurred(_cartoon(light, sigma), responses)
        shares, after = _best_mix(design, target * weights)
        if turn == 0:
            before, least = (
                _best_mix(each, target * weights)[1] for each in (design[:1], blurred(light, responses[:1]))
            )
            is_believed = before - after > max(EXPLAINED * (before - least), SIGNIFICANT)
            if not is_believed or shares[0] > (1 - LEAST_HALO / 2) * shares.sum():
                return None
        shares = normalized(shares)
        # The cartoon still holds the near part of the glow, and gives up more of it each round.
        blur = np.tensordot(shares, stacked(kernels), 1)
        light = Constrained(replace(statistics, camera=camera), blur)(seen[None])[0]
    return trimmed(np.tensordot(shares, shapes, 1), 1e-3) if LEAST_CORE < shares[0] <= 1 - LEAST_HALO else None


def _shapes(sigma: Array, size: Shape) -> list[Array]:
    """An impulse, and what a glow is mixed from: disks of light, in a stack on both sides of the focus."""
    radius = min(int(2.5 * WIDTHS[-1] * sigma[-1]), min(size[-2:]) // 2)
    offsets = np.arange(-radius, radius + 1)
    shapes = [np.exp(-(offsets[:, None] ** 2 + offsets**2) / (2 * (width * sigma[-1]) ** 2)) for width in WIDTHS]
    if len(sigma) == 3:
        planes = min(int(DEPTHS[-1] * sigma[0]), size[0] - 1)
        depths = np.abs(np.arange(-planes, planes + 1)) / sigma[0]
        layers = [np.interp(depths, DEPTHS, peak) for peak in np.eye(len(DEPTHS))[:-1]]
        shapes = [layer[:, None, None] * disk for layer in layers if layer.any() for disk in shapes]
    return [resized(impulse(len(sigma)), shapes[0].shape), *map(normalized, shapes)]


def _cartoon(light: Array, sigma: Array) -> Array:
    """The bright structures, each with the bin beside it, which holds its own soft edge."""
    brightest = ndimage.maximum_filter(light, 2 * (NEIGHBOURHOOD * sigma).astype(int) + 1, mode="wrap")
    beside = np.maximum.reduce([np.roll(light, shift, axis) for axis in range(light.ndim) for shift in (-1, 1)])
    return light * (2 * np.maximum(light, beside) / (FAINT * brightest + 1e-30) - 1).clip(0, 1)


def _best_mix(design: Array, target: Array) -> tuple[Array, float]:
    """The non-negative weights of the rows that come closest to the target, and the mean square that is left."""
    checkpoint()
    design = design.astype(float)
    gram = design @ design.T
    root = np.linalg.cholesky(gram + 1e-9 * (gram.trace() or 1) * np.eye(len(gram)))
    shares = optimize.nnls(root.T, np.linalg.solve(root, design @ target))[0]
    return shares, float(np.mean(np.square(target - shares @ design)))
