"""The steps of the loop for one channel: joins estimators, judge and restorer to the tiles that they run on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .arrays import Array
from .diagnosis import optics_warnings, report
from .estimate.choice import Blur, estimate_blur, known_blur, within
from .estimate.evidence import Evidence
from .feedback import Feedback, feedback_for
from .psf.family import Sampling
from .psf.kernels import impulse
from .request import Request
from .restore import RESTORERS
from .restore.base import Restorer, Scene
from .results import Report
from .settings import Optics
from .tiling.channel import Channel
from .tiling.filtering import Tiler
from .tiling.survey import Survey

# What an imperfect PSF leaves unexplained, as a share of the image's contrast. Less sharpens more, and rings sooner.
PSF_ERROR = {"freeform": 0.02, "measured": 0.005}
USUAL_PSF_ERROR = 0.005


@dataclass(frozen=True)
class Step:
    """One iteration of one channel."""

    image: Channel
    kernel: Array
    psf: Array
    report: Report


class Job:
    """Making one reads the patches that all its estimates rest on.

    `output(number)` gives the array for the output of an iteration, and `warn` takes a sentence for the user.
    """

    blur: Blur
    feedback: Feedback

    def __init__(
        self, request: Request, index: int, tiler: Tiler, output: Callable[[int], Array], warn: Callable[[str], None]
    ) -> None:
        self.original = original = Channel(request.image, request.layout, index)
        self.ndim = len(original.shape)
        self._psf, self._settings, self._tiler, self._warn = request.psfs[index], request.settings, tiler, warn
        self._output = lambda number: replace(original, data=output(number))
        self._runner = runner = tiler.runner
        self._share = 1 / (original.layout.channels - original.index)
        runner.stage(0.2 * self._share, 600)
        self._survey = Survey.of(original, runner)
        self._patches = self._survey.patches(original, runner)
        sampling = Sampling(self._patches[0].shape, request.spacing, request.settings.optics or Optics())
        self.evidence = Evidence.of(self._patches, self._survey.offset, sampling, runner.map)
        self._restorer: Restorer | None = None
        self._latest: Step | None = None

    def first_kernel(self) -> Array | str:
        """The blur of the original, or why there is none to remove."""
        evidence, settings = self.evidence, self._settings
        if evidence.is_flat or (evidence.is_noise and self._psf is None):
            self.blur = known_blur(evidence, "none", impulse(self.ndim))
            content = "is flat" if evidence.is_flat else "holds nothing but noise"
            return f"The image {content}, so it is returned as it is."
        if self._psf is None:
            self.blur = estimate_blur(evidence, settings.blur, settings.kernel_size, self._runner.map)
        else:
            self.blur = known_blur(evidence, "measured", within(self._psf, self.original.shape))
        for sentence in optics_warnings(self.blur, evidence.sampling):
            self._warn(sentence)
        if self.blur.family == "none":
            return "The image is already sharp, so it is returned as it is."
        return self.blur.kernel

    def remove(self, kernel: Array, image: Channel, number: int) -> Channel:
        if self._restorer is None:
            self._restorer = self._first_restorer()
            self.feedback = feedback_for(self._restorer, self.evidence, self._runner.map)
        else:
            self._restorer = self.feedback.restorer
        output, source = self._output(number), image if self._restorer.linear else self.original
        self._note_missing(self._tiler.restore(self._restorer, source, output, 0.7 * self._share))
        self._patches = self._survey.patches(output, self._runner)
        return output

    def idle(self, number: int) -> Step:
        """An iteration that removes an impulse, and so repeats the latest image."""
        image, psf = (self._latest.image, self._latest.psf) if self._latest else (self.original, impulse(self.ndim))
        output = self._output(number)
        self._note_missing(self._tiler.copy(image, output))
        return self.step(output, impulse(self.ndim), psf)

    def residual_kernel(self, number: int) -> Array | str:
        """The blur that is left in the latest output, or why its removal would not help."""
        self._runner.stage(0.2 * self._share, 100)
        kernel = self.feedback.residual(self._patches, self._settings.regularization_of(number))
        if kernel is None:
            return f"Iteration {number - 1} left no blur whose removal would improve the image."
        return kernel

    def step(self, image: Channel, kernel: Array, psf: Array) -> Step:
        figures = report(self.original.layout, self.evidence, self.blur, self._restorer, self._patches[0], kernel, psf)
        self._latest = Step(image, kernel, psf, figures)
        return self._latest

    def _first_restorer(self) -> Restorer:
        evidence, blur, name = self.evidence, self.blur, self._settings.restorer
        if name == "auto":
            is_photograph = self.original.samples > 1 or (self.ndim == 2 and blur.family == "freeform")
            name = "constrained" if evidence.is_fluorescence and not is_photograph else "tv"
        psf_error = PSF_ERROR.get(blur.family, USUAL_PSF_ERROR)
        scene = Scene(evidence.camera, blur.fit.specimen, blur.fit.noise, evidence.contrast, psf_error)
        return RESTORERS[name](scene, blur.kernel, self._settings.regularization_of(1))

    def _note_missing(self, count: int) -> None:
        if count:
            self._warn(f"{count} voxels are NaN or infinite. They were treated as missing, and filled in.")
