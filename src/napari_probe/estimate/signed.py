"""Signed residual kernels. What a filter leaves has negative lobes, and an estimate without them ruins an image."""

import numpy as np
from scipy import fft

from ..numerics.arrays import Array, filled
from ..numerics.fourier import fast_shape, gradient_power, kernel_of, power, transfer, window
from ..psf.kernels import centred, normalized, trimmed, with_unit_sum
from ..restore.base import Restorer
from ..restore.statistics import Statistics

# Of the reference's mean gradient energy: the pull toward the impulse, where the reference is silent. More steadies the
# kernel, and corrects less.
RIDGE = 0.02
# Times the noise: below this, a frequency counts as drowned. More leaves more blur in, and less lifts noise.
DOUBT = 0.3
# A kernel spans at most a third of the patch that shows it; a larger kernel holds longer lobes, and is noisier.
LARGEST_SHARE = 3
QUOTIENT_DAMPING = 1e-3  # more keeps the kernel compact where the old blur passes little, and less is more exact
UNRESTORED = 0.01  # the same for two outputs: the square of the share of a frequency below which it is not in them


def regressed(output: Array, reference: Array, psf: Array, statistics: Statistics) -> Array:
    """The kernel that best turns the gradients of a sharp reference into those of the output.

    At frequencies that `psf` drowned in noise the reference is guesswork, and the kernel is left an impulse. It is
    symmetric: output and reference rest on one PSF, so any shift between them is noise.
    """
    size = tuple(2 * n + 9 for n in psf.shape)
    shape, fading = fast_shape(output.shape), window(output.shape, 0.2)
    size = tuple(min(edge, n // LARGEST_SHARE) | 1 for edge, n in zip(size, output.shape, strict=True))
    level, roughness = reference.mean(), gradient_power(shape)
    seen, sharp = (fft.rfftn((filled(each) - level) * fading, shape, range(len(shape))) for each in (output, reference))
    own = power(sharp) * roughness
    ridge = RIDGE * own.mean() + 1e-30
    passed = power(transfer(psf, shape))
    known = passed / (passed + DOUBT * statistics.noise_to_signal(shape))
    response = 1 + known * ((seen - sharp) * sharp.conj()).real * roughness / (own + ridge)
    return normalized(kernel_of(response, shape, size))


def removed_between(earlier: Restorer, later: Restorer) -> Array:
    """The blur that the output of one restorer has beyond that of another. It leads from the later to the earlier."""
    size = tuple(np.maximum(earlier.kernel.shape, later.kernel.shape).tolist())
    shape = fast_shape(3 * n // 2 for n in size)
    blur = transfer(later.kernel, shape)
    before, after = ((shown := each.filter(shape) * blur) / shown.flat[0] for each in (earlier, later))
    response = (before * after.conj() + UNRESTORED) / (power(after) + UNRESTORED)
    return trimmed(centred(with_unit_sum(kernel_of(response, shape, size))), 1e-3)


def quotient(new: Array, old: Array) -> Array:
    """The kernel that comes closest to turning the blur `old` into `new`."""
    size = tuple(np.maximum(new.shape, old.shape).tolist())
    shape = fast_shape(2 * n for n in size)
    wanted, present = transfer(new, shape), transfer(old, shape)
    response = (wanted * present.conj() + QUOTIENT_DAMPING) / (power(present) + QUOTIENT_DAMPING)
    return trimmed(centred(normalized(kernel_of(response, shape, size))), 1e-3)
