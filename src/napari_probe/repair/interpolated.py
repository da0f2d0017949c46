"""Planes that deskewing or registration has interpolated. That smooths light and noise alike, so the noise shows it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from ..arrays import Array, Region, filled
from .base import Repair

SQUARE = 32  # pixels. The median over such squares is that of noise, wherever detail is sparse
FEWEST_SQUARES = 48
LEAK = np.pi**2 / (3 * SQUARE**2)  # of Hann's window
PAIRS = 8  # of neighbouring planes
SHARED = 0.2  # the correlation of two planes at a frequency, above which it holds more than noise
DETAIL = 0.22  # cycles per pixel: below this, bright detail that changes from plane to plane would pass for noise
NOTICEABLE = 0.45  # of the noise's power at the finest period
FAINTEST = 3e-4  # of that power: less is never raised in full, since rounding is all that is left there
MISFIT = 0.2  # in the log of the power
STEEPNESS = (1, 2, 3)  # 1 is linear interpolation, and cubic ones are steeper


@dataclass(frozen=True)
class Interpolated(Repair):
    """`losses` is the share of the power that is gone at the finest period along Y and X, down to a `floor`."""

    losses: tuple[float, float]
    floor: float
    steepness: int

    @property
    def reach(self) -> int:
        return SQUARE

    def power(self, y: Array, x: Array, leak: float = 0) -> Array:
        """`leak` is what a window spreads to the finest period."""
        fineness = [(1 - 2 * leak) * np.sin(np.pi * f) ** 2 + leak for f in (y, x)]
        along = [1 - loss * each**self.steepness for loss, each in zip(self.losses, fineness, strict=True)]
        return self.floor + (1 - self.floor) * np.outer(*along)

    def apply(self, block: Array, region: Region) -> None:
        gains = (
            self.power(*(np.arange(n) / (2 * n) for n in block.shape[-2:])).clip(FAINTEST).astype(np.float32) ** -0.5
        )
        for plane in (plane for sample in block for plane in sample):
            white = fft.idctn(fft.dctn(filled(plane)) * gains, overwrite_x=True)
            np.copyto(plane, white, where=~np.isnan(plane))

    @property
    def sentence(self) -> str:
        kept = float(self.power(axis := np.linspace(0, 0.5, 16), axis).mean())
        return f"The planes were interpolated, which took {1 - kept:.0%} of their noise's variance. That was undone."


def find_interpolation(column: Array) -> Interpolated | None:
    rows, columns = (n // SQUARE for n in column.shape[1:])
    firsts = np.unique(np.linspace(0, len(column) - 2, PAIRS).astype(int))
    pairs = np.stack([column[firsts], column[firsts + 1]])[..., : rows * SQUARE, : columns * SQUARE]
    squares = pairs.reshape(2, len(firsts), rows, SQUARE, columns, SQUARE).swapaxes(3, 4).reshape(2, -1, SQUARE, SQUARE)
    # Noise is in every pixel. Clipping and single photons leave equal ones, and a gap NaN.
    squares = squares[:, (np.mean(np.diff(squares) == 0, (2, 3)).max(0) < 0.5) & ~np.isnan(squares).any((0, 2, 3))]
    if squares.shape[1] < FEWEST_SQUARES:
        return None
    window = np.outer(*[np.hanning(SQUARE + 2)[1:-1]] * 2).astype(np.float32)
    first, second = fft.rfft2((squares - squares.mean((2, 3), keepdims=True)) * window)
    # Detail that moves from plane to plane is shared in another phase, so the planes are compared in four.
    powers = np.abs(first - np.multiply.outer(np.array([1, -1, 1j, -1j], np.complex64), second)) ** 2
    powers = np.median(powers / (np.median(powers[0], (1, 2), keepdims=True) + 1e-30), 1)
    apart, (same, opposite, ahead, behind) = powers[0], map(_smooth, powers)
    y, x = np.abs(fft.fftfreq(SQUARE)), fft.rfftfreq(SQUARE)
    is_noise = np.hypot(opposite - same, ahead - behind) < SHARED * (same + opposite)
    is_noise &= np.hypot(y[:, None], x) > DETAIL
    if is_noise.mean() < 0.3 or not apart.all():
        return None

    def fitted(steepness: int) -> tuple[float, Interpolated]:
        def model(values: Array) -> Interpolated:
            return Interpolated((float(values[0]), float(values[1])), float(np.exp(values[2])), steepness)

        def errors(values: Array) -> Array:
            logs = np.log(apart / model(values).power(y, x, LEAK))[is_noise]
            return logs - logs.mean()

        best = optimize.least_squares(errors, [0.5, 0.5, -6], bounds=([0, 0, -9], [1, 1, -4]), ftol=1e-3)
        return float(best.fun.std()), model(best.x)

    if np.ptp(np.log(same)[is_noise]) < NOTICEABLE:
        return None
    misfit, best = min(map(fitted, STEEPNESS), key=lambda each: each[0])
    return best if max(best.losses) > NOTICEABLE and misfit < MISFIT + 1 / np.sqrt(len(first)) else None


def _smooth(power: Array) -> Array:
    return ndimage.uniform_filter(power, 3, mode=("wrap", "mirror"))
