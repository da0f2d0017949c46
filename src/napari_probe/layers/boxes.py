"""Boxes of voxels in an image layer, from what the user sees, draws or paints."""

from itertools import product

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes
from scipy import ndimage

from ..arrays import Array, Region
from .adding import voxel_in_view

SMALLEST_SIDE = 48  # voxels; a smaller box is grown, or it would not show its blur
SLACK = 1.6  # a dock that opens narrows the canvas, and that is no zooming in
LARGEST_LABELS = 2**24  # voxels that are searched for paint; a larger layer is searched in steps


def marked(viewer: ViewerModel, layer: Image, marker: Layer | None) -> Region:
    """The last shape of `marker`, its largest painted patch, or without one the visible region.

    A mark limits only the two axes on screen, since nobody draws through a stack.
    """
    shape, shown = np.array(layer.level_shapes[0][: layer.ndim]), _on_screen(viewer, layer)
    if marker is None:
        zoom = layer.downsample_factors[layer.data_level][: layer.ndim] if layer.multiscale else 1
        corners = np.array([0 * shape, shape - 1] if viewer.dims.ndisplay == 3 else layer.corner_pixels * zoom)
        corners = corners if np.ptp(corners[:, shown], axis=0).all() else np.array([0 * shape, shape - 1])
    else:
        world = [marker.data_to_world(point) for point in _outline(marker)]
        corners = np.array([layer.world_to_data((*viewer.dims.point[: -len(at)], *at)) for at in world])
    low, high = np.floor(corners.min(0) + 0.5).clip(0, shape), np.floor(corners.max(0) + 1.5).clip(0, shape)
    if (high <= low)[shown].any():
        raise ValueError(f"The mark lies outside {layer.name}.")
    spans = [(low[at], high[at]) if at in shown else (0, n) for at, n in enumerate(shape)]
    return tuple(_around((a + b) / 2, max(b - a, SMALLEST_SIDE), n) for (a, b), n in zip(spans, shape, strict=True))


def limited(viewer: ViewerModel, layer: Image, box: Region, axes: str, sides: dict[str, int]) -> Region:
    """The box with at most `sides` voxels along each axis: its middle on screen, and near the sliders elsewhere."""
    shown, point = _on_screen(viewer, layer), voxel_in_view(viewer, layer)
    spans = []
    for at, (axis, span) in enumerate(zip(axes.upper(), box, strict=False)):
        middle = (span.start + span.stop) / 2 if at in shown else point[at] + 0.5
        spans.append(_around(middle, sides.get(axis, np.inf), span.stop, span.start))
    return tuple(spans)


def sees_all(viewer: ViewerModel, layer: Image) -> bool:
    """Whether the user has not zoomed in."""
    extent = np.ptp(layer.extent.world, axis=0)[_on_screen(viewer, layer)]
    return bool(np.all(extent * viewer.scene.camera.zoom <= np.array(viewer.canvas.size) * SLACK))


def _on_screen(viewer: ViewerModel, layer: Image) -> list[int]:
    hidden = viewer.dims.ndim - layer.ndim
    return [axis - hidden for axis in viewer.dims.order if axis >= hidden][-2:]


def _around(middle: float, side: float, stop: int, start: int = 0) -> slice:
    side = int(min(side, stop - start))
    first = int(np.clip(round(middle - side / 2), start, stop - side))
    return slice(first, first + side)


def _outline(marker: Layer) -> Array:
    if isinstance(marker, Shapes) and marker.nshapes:
        return marker.data[-1]
    if isinstance(marker, Labels):
        data = marker.data[0] if marker.multiscale else marker.data
        step = int(np.ceil(np.sqrt(np.prod(data.shape) / LARGEST_LABELS)))
        patches, count = ndimage.label(np.asarray(data[..., ::step, ::step]))
        if count:
            box = ndimage.find_objects(patches)[np.bincount(patches.ravel())[1:].argmax()]
            steps = [1] * (len(box) - 2) + [step] * 2
            return np.array(list(product(*((span.start, span.stop - 1) for span in box)))) * steps
    raise ValueError(f"Nothing is drawn in {marker.name}. Draw a rectangle, or paint, where you want to look.")
