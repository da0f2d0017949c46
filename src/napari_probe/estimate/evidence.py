"""What the informative patches of a channel show before any blur is assumed."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mapper, filled
from ..psf.family import Sampling
from .camera import Camera, estimate_camera
from .spectrum import Spectrum

SIGNIFICANT = 8.0  # standard deviations by which some cell must exceed white noise
DARK_BACKGROUND = {2: 0.2, 3: 0.5}  # the median's place between darkest and brightest, below which a scene is dark


@dataclass(frozen=True)
class Evidence:
    patches: list[Array]
    sampling: Sampling
    spectrum: Spectrum
    camera: Camera
    contrast: float

    @classmethod
    def of(cls, patches: list[Array], offset: float, sampling: Sampling, mapper: Mapper) -> "Evidence":
        contrast = float(np.sqrt(np.mean([filled(patch).var(dtype=float) for patch in patches])))
        return cls(patches, sampling, Spectrum.of(patches, mapper), estimate_camera(patches, offset), contrast)

    @property
    def is_flat(self) -> bool:
        return self.contrast <= 1e-6 * abs(self.camera.offset)

    @property
    def is_noise(self) -> bool:
        spectrum = self.spectrum
        counts = spectrum.cells.counts * spectrum.patches / 2  # the window ties neighbouring frequencies
        ratio = spectrum.power / np.average(spectrum.power, weights=counts)
        # The cube root makes a mean of squares nearly normal (Wilson and Hilferty).
        return bool(np.max(3 * (np.cbrt(ratio) - 1) * np.sqrt(counts)) < SIGNIFICANT)

    @property
    def is_fluorescence(self) -> bool:
        """Whether this is light on a dark background, or has the noise of counted photons."""
        camera, patch = self.camera, self.patches[0]
        median, brightest = np.nanpercentile(patch[..., ::3, ::3], [50, 99.8]) - camera.offset
        counted = camera.gain * camera.signal > camera.read_noise**2
        return bool(median < DARK_BACKGROUND[3 if counted else patch.ndim] * brightest)
