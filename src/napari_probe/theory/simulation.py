"""The oracle's loop on a real image, through the loop and the filter that `deblur` uses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, backward, forward, modified_inverse, transfer
from ..loop import probe
from .analysis import check


@dataclass
class _Oracle:
    """Knows the transfer function of the blur that is left, because it follows what each filter does to it."""

    residual: Array
    regularization: float
    gain: float

    def estimate(self, image: Array, number: int) -> Array:
        return self.residual

    def remove(self, blur: Array, image: Array, number: int) -> Array:
        response = self.gain * modified_inverse(blur, self.regularization)
        self.residual = blur * response
        return backward(forward(image, image.ndim) * response, image.shape)


def simulate(
    image: ArrayLike,
    kernel: ArrayLike,
    noise: float,
    regularization: float,
    iterations: int,
    *,
    keep_light: bool = False,
    seed: int = 0,
) -> list[Array]:
    """Blur a sharp image, add white noise of standard deviation `noise`, and run the oracle's loop.

    The image is taken as periodic, as the analysis does. Returns the blurred image and the output of each iteration.
    """
    image, kernel = np.asarray(image, float), np.asarray(kernel, float)
    if kernel.ndim != image.ndim:
        raise ValueError(f"The kernel has {kernel.ndim} axes and the image {image.ndim}; they need the same.")
    blur = transfer(kernel, image.shape)
    check(regularization, iterations)
    blurred = np.random.default_rng(seed).normal(backward(forward(image, image.ndim) * blur, image.shape), noise)
    oracle = _Oracle(blur, regularization, 1 + regularization * keep_light)
    return [blurred, *(output for output, _ in probe(oracle, blurred, iterations) if iterations)]
