"""Puts the layers of a run into a viewer, and shows one iteration at a time."""

from dataclasses import dataclass
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image

from ..results import Iteration
from .drawing import Drawn, draw_run
from .source import Source


def deblur_layer(viewer: ViewerModel, layer: Image, **options: Any) -> list[Image]:
    """Deblur a layer, and add each iteration's output and residual kernel to the viewer. Blocks until that is done.

    Axes, voxel size and optics come from the layer unless they are given. The last output is shown in its place.

    Parameters
    ----------
    viewer
        A `napari.Viewer`, or a `napari.components.ViewerModel`, which needs no window.
    layer
        An image layer. Of a multiscale one, the finest level is used.
    **options
        Those of `deblur`.

    Returns
    -------
    list of napari.layers.Image
        An output and a kernel for each iteration, and so none if there was no blur to remove. Each has a dict
        `metadata["probe"]` with its `role` ("output" or "kernel"), its `iteration`, and that iteration's `reports`
        and `psf`.
    """
    source, progress = Source.of(layer), options.pop("progress", None)
    run = RunLayers(viewer, layer)
    for drawn in draw_run(source, voxel_in_view(viewer, layer), source.options(**options), progress, run.column):
        run.add(drawn)
    return [layer for step in run.steps for layer in (step.output, step.kernel)]


def voxel_in_view(viewer: ViewerModel, layer: Image) -> list[float]:
    """The voxel of the layer that the viewer's sliders are at."""
    shape = layer.level_shapes[0][: layer.ndim]
    if layer not in viewer.layers:
        return [n // 2 for n in shape]
    return [min(max(at, 0), n - 1) for at, n in zip(layer.world_to_data(viewer.dims.point), shape, strict=True)]


@dataclass(frozen=True, eq=False)
class Step:
    iteration: Iteration
    axes: str
    output: Image
    kernel: Image
    stretch: tuple[float, float]


class RunLayers:
    """The layers of one run on one layer. Those that are *folded* are out of the layer list, but not forgotten."""

    def __init__(self, viewer: ViewerModel, original: Image, column: int | None = None) -> None:
        self.viewer, self.original = viewer, original
        self.steps: list[Step] = []
        self.shown: Step | None = None
        self.reason = self.call = ""  # why the run stopped, and the line of Python that repeats it
        self._folded: list[Image] = []
        ours = [layer for layer in viewer.layers if "run" in layer.metadata.get("probe", ())]
        self._rivals = [layer for layer in ours if layer.metadata["probe"]["source"] == original.name]
        self.number = 1 + max((layer.metadata["probe"]["run"] for layer in self._rivals), default=0)
        kernels = {each.metadata["probe"]["source"] for each in ours if each.visible and each not in self._rivals}
        self.column = len(kernels) if column is None else column

    @property
    def name(self) -> str:
        return self.original.name + f" (run {self.number})" * (self.number > 1)

    def add(self, drawn: Drawn) -> None:
        number, point, layers = drawn.iteration.number, self.viewer.dims.point, []
        for layer in (self.original, *self._rivals):
            layer.visible = False
        self._rivals = []
        for keywords, word in ((drawn.output, "PROBE"), (drawn.kernel, "kernel")):
            keywords["metadata"]["probe"] |= {"source": self.original.name, "run": self.number}
            layers.append(Image(**keywords, name=f"{self.name} {word} {number}"))
        self.steps.append(Step(drawn.iteration, drawn.axes, layers[0], layers[1], drawn.stretch))
        self.viewer.layers.extend(layers)
        self.show(self.steps[-1], all_kernels=drawn.iteration.kernel.ndim <= len(drawn.axes))
        self.viewer.layers.selection.active = layers[0]
        if len(point) == self.viewer.dims.ndim and point != self.viewer.dims.point:
            self.viewer.dims.point = point

    def show(self, shown: Step, all_kernels: bool = False) -> None:
        """Layers that lie on each other would add up or mix, so one output shows, in place of the input."""
        self.shown, self.original.visible = shown, False
        for step in self.steps:
            step.output.visible, step.kernel.visible = step is shown, step is shown or all_kernels

    def flip(self) -> None:
        """From output to input or back. The contrast of the one that was showing is carried over."""
        if not self.shown:
            return
        output, (factor, offset) = self.shown.output, self.shown.stretch
        if output.visible:
            self.original.contrast_limits = [(limit - offset) / factor for limit in output.contrast_limits]
        else:
            output.contrast_limits = [factor * limit + offset for limit in self.original.contrast_limits]
        self.original.visible, output.visible = output.visible, not output.visible

    def keep(self, kept: Step) -> None:
        dropped, self.steps = [step for step in self.steps if step is not kept], [kept]
        self._remove([layer for step in dropped for layer in (step.output, step.kernel)])
        self.show(kept)

    def fold(self) -> None:
        """Leave only the output that was shown, hidden."""
        layers = [layer for step in self.steps for layer in (step.output, step.kernel) if layer in self.viewer.layers]
        self._folded += [layer for layer in layers if not (self.shown and layer is self.shown.output)]
        self._remove(self._folded)
        if self.shown:
            self.shown.output.visible = False

    def unfold(self) -> None:
        folded, self._folded = self._folded, []
        self.viewer.layers.extend(folded)

    def forget(self, layer: Image) -> None:
        """Let go of an output that the user has deleted."""
        if layer not in self._folded:
            self.steps = [step for step in self.steps if step.output is not layer]
            if self.shown and self.shown.output is layer:
                self.shown = self.steps[-1] if self.steps else None

    def _remove(self, layers: list[Image]) -> None:
        for layer in layers:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
