"""The convergence analysis of PROBE (Zon, Hanocka and Kiryati 2017), for an oracle that knows each residual exactly.

A *transfer* is the Fourier transform of a blur, on any grid of frequencies. A *spectrum* is a power spectrum on the
same grid, scaled so that its mean is the mean square: `abs(fft2(image))**2 / image.size`, and for white noise simply
its variance. `regularization` is the paper's C.
"""

from .analysis import (
    Boost,
    best_regularization,
    boost,
    fixed_points,
    noise_gain,
    oracle_residual,
    predicted_mse,
    predicted_psnr,
    signal_factor,
)
from .simulation import simulate

__all__ = [
    "Boost",
    "best_regularization",
    "boost",
    "fixed_points",
    "noise_gain",
    "oracle_residual",
    "predicted_mse",
    "predicted_psnr",
    "signal_factor",
    "simulate",
]
