"""The aberrations that a power spectrum cannot show, found from the phases of the image.

Fluorescence is bright spots on a dark ground. Undoing the right phases gathers the light into the tallest spots, so
the aberrations sought are those whose correction makes the image most skewed, as in adaptive optics without a sensor.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.signal import windows

from ..arrays import Array, backward, fast_shape, filled, forward, power, transfer
from ..cancel import checkpoint
from ..psf.widefield import Widefield
from .fit import Fit
from .patches import busiest_region

REGION = (48, 96, 96)
REACH, PLANES = 20, 12  # the part of the PSF that holds the phases
DOUBT = 0.05  # the share by which a radian of aberration must raise the skew
WHITENING = 1.0  # the share of the specimen's slope that is taken out, to turn solid bodies into outlines


def with_aberrations(patch: Array, family: Widefield, fit: Fit) -> Array:
    """The fitted parameters, with spherical aberration signed, and astigmatism and coma added."""
    image = filled(patch[busiest_region(patch, REGION)])
    image = image - image.mean()
    for axis, n in enumerate(image.shape):
        image *= windows.tukey(n + 2, 0.3)[1:-1].reshape(-1, *[1] * (2 - axis))
    shape, pupil = fast_shape(image.shape), family.pupil(fit.parameters)
    depths = family.depths(fit.parameters)[np.abs(family.offsets) <= PLANES]
    lateral = windows.tukey(2 * REACH + 3, 0.6)[1:-1]
    taper = windows.tukey(len(depths) + 2, 0.6)[1:-1, None, None] * lateral[:, None] * lateral

    def blur(terms: Array) -> Array:
        aberrated = replace(pupil, spherical=terms[0], astigmatism=(terms[1], terms[2]), coma=(terms[3], terms[4]))
        return transfer(aberrated.intensity(depths, REACH) * taper, shape)

    specimen = fit.specimen.on_grid(shape)
    strength = np.abs(transfer(family.kernel(fit.parameters, np.zeros(3)), shape))
    response = strength * specimen ** (1 - WHITENING / 2) / (strength**2 * specimen + fit.noise + 1e-3 * image.var())
    spectrum = forward(np.pad(image, [(0, a - b) for a, b in zip(shape, image.shape, strict=True)]), 3) * response
    spectrum /= backward(spectrum, shape).std()

    def skew(terms: Array) -> float:
        checkpoint()
        phases = blur(terms)
        corrected = backward(spectrum * phases.conj() / np.sqrt(power(phases) + 1e-30), shape)
        return float(np.mean(corrected * corrected * corrected, dtype=float))

    size = max(pupil.spherical, 0.2)
    start = max((np.array([sign * size, 0, 0, 0, 0]) for sign in (1, -1)), key=skew)
    unit = abs(skew(start))

    def cost(terms: Array) -> float:
        return -skew(terms) / unit + DOUBT * ((abs(terms[0]) - pupil.spherical) ** 2 * 4 + terms[1:] @ terms[1:])

    options = {"eps": 0.02, "maxfun": 40, "ftol": 2e-3}
    terms = optimize.minimize(cost, start, method="L-BFGS-B", bounds=[(-2.5, 2.5)] * 5, options=options).x
    return np.concatenate([fit.parameters[:2], terms[:1], fit.parameters[3:], terms[1:]])
