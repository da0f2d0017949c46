"""What physics says of a PSF before the image is looked at. A voxel size alone narrows it to a factor of about two."""

from typing import NamedTuple

import numpy as np

from .family import Sampling

# NA over wavelength in 1 / µm, as a real objective of the highest aperture performs; and the pixel in µm from which
# on weaker ones are used.
SHARPEST_PUPIL, COARSE_PIXEL = 2.3, 0.19
USUAL_RADIUS = 0.2  # cycles per pixel, without a voxel size: about Nyquist's sampling
# In the log of the pupil's radius: where the optics are stated, where only the voxel size is, and where neither is.
STATED_SPREAD, SIZED_SPREAD, OPEN_SPREAD = 0.08, 0.15, 0.6
REAL_LENS = 0.92  # of the stated aperture: what aberrations and an underfilled pupil leave of it
EXCITATION = 0.58  # the emission's wavelength over that of a two-photon laser
INFRARED = 750  # nm. A wavelength beyond this is that laser's, and tells nothing of the emission
OUTLYING = 3.0  # standard deviations, from which on a belief yields to the data


class Belief(NamedTuple):
    """A log-normal prior with heavy tails, so that strong evidence can overrule it."""

    usual: float
    spread: float

    def deviation(self, value: float) -> float:
        """In standard deviations. Once it is large, it grows only with the root of a logarithm."""
        plain = np.log(value / self.usual) / self.spread
        return float(np.sign(plain) * OUTLYING * np.sqrt(np.log1p((plain / OUTLYING) ** 2)))


def expected_radius(sampling: Sampling, kind: str = "") -> Belief:
    """Of the pupil, in cycles per pixel."""
    if not sampling.spacing:
        return Belief(USUAL_RADIUS, OPEN_SPREAD)
    colour, pixel = EXCITATION if kind == "two-photon" else 1, sampling.spacing[-1]
    if (stated := sampling.stated_radius) and (colour == 1 or (sampling.optics.wavelength_nm or 0) < INFRARED):
        return Belief(REAL_LENS * colour * stated, STATED_SPREAD)
    return Belief(colour * SHARPEST_PUPIL * pixel / (1 + (pixel / COARSE_PIXEL) ** 2) ** (3 / 8), SIZED_SPREAD)


def is_oversampled(sampling: Sampling) -> bool:
    """Whether the voxel size says that the finest third of the frequencies holds no light."""
    return bool(sampling.spacing) and 2 * expected_radius(sampling).usual < 1 / 3
