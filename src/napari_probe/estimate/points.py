"""The PSF that a specimen of points shows: what the input holds around the points that an output has found."""

import numpy as np
from scipy import fft, ndimage

from ..numerics.arrays import Array, filled
from ..numerics.fourier import around_origin, backward, fast_shape, power
from ..psf.matching import SIZE

BRIGHT = 0.2  # of the peak: what is fainter is left out of the cartoon
ALONE = 4  # FWHM of the PSF across the box within which a point is the brightest
POINTS = 0.8  # the share of the cartoon's light that they must hold. Along a thread they hold about half
FEWEST = 3  # fewer would show their own shapes


def point_spread(patch: Array, output: Array, widths: Array) -> Array | None:
    """None, unless the output is made of points. `widths` is the FWHM of the PSF that it was restored under."""
    light = output - np.median(output)
    light = (light - BRIGHT * light.max()).clip(0)
    radii = np.rint(widths).astype(int)
    peaks = np.argwhere(
        (light > 0) & (light == ndimage.maximum_filter(light, 2 * np.ceil(ALONE * widths / 2).astype(int) + 1))
    )
    spots = [tuple(map(slice, (at - radii).clip(0), at + radii + 1)) for at in peaks]
    if len(spots) < FEWEST or sum(light[each].sum() for each in spots) < POINTS * light.sum():
        return None
    size = tuple((2 * np.minimum(SIZE, np.array(patch.shape) // 2) + 1).tolist())
    shape = fast_shape(np.add(patch.shape, size))
    places = np.array([np.add(ndimage.center_of_mass(light[each]), [part.start for part in each]) for each in spots])
    axes = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    z, y, x = (np.exp(-2j * np.pi * np.outer(at, f)).astype(np.complex64) for at, f in zip(places.T, axes, strict=True))
    sums = np.array([light[each].sum() for each in spots], np.float32) / light.sum()
    cartoon = np.einsum("pz,py,px->zyx", z * sums[:, None], y, x, optimize=True)
    seen = fft.rfftn(filled(patch) - np.nanmedian(patch), shape)
    spread = backward(seen * cartoon.conj() / (power(cartoon) + sums @ sums / 10), shape)
    return spread[around_origin(size, shape)].astype(float)
