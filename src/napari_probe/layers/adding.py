"""Puts the layers of a run into a viewer."""

from typing import Any

from napari.components import ViewerModel
from napari.layers import Image

from .drawing import Keywords, draw_run
from .source import Source


def deblur_layer(viewer: ViewerModel, layer: Image, **options: Any) -> list[Image]:
    """Deblur a layer, and add each iteration's output and residual kernel to the viewer. Blocks until that is done.

    Axes and voxel size come from the layer unless they are given. The last output is shown in place of the input.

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
    source, run = Source.of(layer), RunLayers(viewer, layer)
    for output, kernel in draw_run(source, run.point, **source.options(**options)):
        run.add(output, kernel)
    return run.layers


class RunLayers:
    """The layers that one run has added."""

    def __init__(self, viewer: ViewerModel, original: Image) -> None:
        self.viewer, self.original = viewer, original
        self.layers: list[Image] = []

    @property
    def point(self) -> list[float]:
        """The voxel of the original that the viewer's sliders are at."""
        shape = self.original.level_shapes[0][: self.original.ndim]
        if self.original not in self.viewer.layers:
            return [n // 2 for n in shape]
        point = self.original.world_to_data(self.viewer.dims.point)
        return [min(max(at, 0), n - 1) for at, n in zip(point, shape, strict=True)]

    def add(self, output: Keywords, kernel: Keywords) -> None:
        """Layers that lie on each other would add up or mix, so the new output hides the earlier ones."""
        point = self.viewer.dims.point
        for layer in (self.original, *self.layers[::2]):
            layer.visible = False
        self.layers += [self.viewer.add_layer(Image(**keywords)) for keywords in (output, kernel)]
        self.viewer.layers.selection.active = self.layers[-2]
        if len(point) == self.viewer.dims.ndim:
            self.viewer.dims.point = point
