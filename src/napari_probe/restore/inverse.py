"""The paper's modified inverse filter, `conj(H) / (|H|² + C)`, with C constant or set for each frequency."""

import numpy as np

from ..arrays import Array, Shape, gradient_power, power, transfer
from ..borders import Domain
from .base import Restorer


BORDER_STEPS = 12  # each costs two transforms, and takes some more ringing from the border
BORDER_SMOOTHNESS = 0.3  # times C: how far the guess beyond the border prefers a smooth scene to a close fit


class Inverse(Restorer):
    """The filter is divided by its gain at zero frequency, `1 / (1 + C)`, or every iteration would lose light."""

    name = "inverse"
    linear = True
    steps = BORDER_STEPS

    def damping(self, shape: Shape) -> Array:
        """C, at each frequency."""
        return np.asarray(self.regularization or self.natural_regularization, np.float32)

    def response(self, shape: Shape) -> Array:
        blur = transfer(self.kernel, shape)
        response = blur.conj() / (power(blur) + self.damping(shape))
        return response / response.flat[0].real

    def __call__(self, block: Array) -> Array:
        domain = Domain.around(block, self.kernel)
        roughness = gradient_power(domain.shape)
        smoothness = BORDER_SMOOTHNESS * (self.regularization or self.natural_regularization) * roughness
        precision = smoothness / (power(transfer(self.kernel, domain.shape)) + smoothness)
        grid = domain.completed(block, precision, BORDER_STEPS)
        return domain.filtered(grid, self.response(domain.shape))[domain.field]


class Wiener(Inverse):
    """C is the ratio of noise to signal at each frequency."""

    name = "wiener"

    def damping(self, shape: Shape) -> Array:
        return self.caution * self.scene.noise_to_signal(shape)
