"""Describes the layers of each iteration. It reads the data, so the widget calls it in its worker thread."""

import re
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..api import iterate
from ..arrays import Array
from ..axes import Layout
from ..psf.kernels import resized
from ..results import Iteration
from ..view import SIGNED_COLOURS, kernel_top, stretch
from .source import Source

Keywords = dict[str, Any]  # of `add_image`

KERNEL_SHARE = 0.2  # of the image's height: smaller kernels are magnified up to this
GAP = 0.02  # of the image's height, around each kernel
SIGNED = {"name": "probe signed", "colors": SIGNED_COLOURS / 255}


@dataclass(frozen=True, eq=False)
class Drawn:
    """An iteration, with its layers. `stretch` turns the input's contrast limits into the output's."""

    iteration: Iteration
    axes: str
    output: Keywords
    kernel: Keywords
    stretch: tuple[float, float]


def draw_run(
    source: Source,
    point: Sequence[float],
    options: dict[str, Any],
    progress: Callable[[int, int], None] | None = None,
    column: int = 0,
    after: int = 0,
) -> Generator[Drawn, None, str]:
    """Deblur a layer, yield each iteration, and return the reason for the stop.

    Kernels stand in that `column` beside the image, near the plane of `point`. Numbers go on `after` that iteration.
    """
    iterations = iterate(source.data, progress=progress, **options)
    layout = Layout.of(tuple(source.data.shape), options["axes"])
    kernels = _Kernels(source, layout, point, column)
    while True:
        try:
            iteration = next(iterations)
        except StopIteration as stop:
            return re.sub(r"(?<=teration )\d+", lambda number: str(int(number[0]) + after), stop.value)
        iteration, is_lazy = replace(iteration, number=after + iteration.number), len(iteration.pyramid) > 1
        factor, offset = (1.0, 0.0) if source.appearance["rgb"] else stretch(source.overview, iteration.image)
        output = {
            **source.placement,
            **source.appearance,
            "data": list(iteration.pyramid) if is_lazy else iteration.image,
            "multiscale": is_lazy,
            "contrast_limits": tuple(factor * limit + offset for limit in source.contrast_limits),
            "metadata": metadata("output", iteration),
        }
        yield Drawn(iteration, layout.axes, output, kernels.draw(iteration), (factor, offset))


def metadata(role: str, iteration: Iteration, **more: Any) -> dict[str, Any]:
    facts = {"role": role, "iteration": iteration.number, "reports": iteration.reports, "psf": iteration.psf}
    return {"probe": facts | more}


class _Kernels:
    """Kernels stand in a column to the right of the image, all at one magnification, so that they are seen to shrink.

    Those of a grid lie on the image instead, each on its region.
    """

    def __init__(self, source: Source, layout: Layout, point: Sequence[float], column: int) -> None:
        self._source, self._layout, self._point, self._column = source, layout, point, column
        self._axes = layout.axes.removesuffix("S") if source.appearance["rgb"] else layout.axes
        self._sizes = np.array(layout.shape[: len(self._axes)])
        self._space = np.array([axis in "ZYX" for axis in self._axes])
        self._down, self._right = np.flatnonzero(self._space)[-2:]
        self._zoom, self._top = 0, 0.0

    def draw(self, iteration: Iteration) -> Keywords:
        kernel = iteration.kernel if "C" in self._axes else iteration.kernel[None]
        data, placement = (self._in_column if kernel.ndim == 1 + self._space.sum() else self._on_regions)(kernel)
        top = kernel_top(kernel)
        look = {"colormap": "inferno", "gamma": 0.5, "contrast_limits": (0, top)}
        look = look if kernel.min() >= 0 else {"colormap": SIGNED, "contrast_limits": (-top, top)}
        common = {"interpolation3d": "nearest", "rgb": False}
        return {"data": data, "metadata": metadata("kernel", iteration), **placement, **look, **common}

    def _in_column(self, kernels: Array) -> tuple[Array, Keywords]:
        # A kernel that is deeper than the stack is shown without its ends, or the slider would grow empty planes.
        room = self._sizes[self._space] - 1 | 1
        self._zoom = self._zoom or self._fitting_zoom(np.array(kernels.shape[1:]))
        size = np.minimum(kernels.shape[1:], [*(room[:-2] // self._zoom - 1).clip(0) | 1, *kernels.shape[-2:]])
        data = self._like_layer(np.stack([(part := resized(each, size)) / part.sum() for each in kernels]))
        zoom, height = np.where(self._space, self._zoom, 1), self._sizes[self._down]
        last = zoom * (np.array(data.shape) - 1)
        corner = (np.round(self._point) - last // 2).clip(0, self._sizes - 1 - last) * self._space
        width = max(KERNEL_SHARE * height, self._zoom * data.shape[self._right]) + GAP * height
        corner[self._down] = self._top + (self._zoom - 1) / 2
        corner[self._right] = self._sizes[self._right] + GAP * height + self._column * width + (self._zoom - 1) / 2
        self._top += self._zoom * data.shape[self._down] + GAP * height
        return data, self._source.moved(corner, zoom)

    def _on_regions(self, kernels: Array) -> tuple[Array, Keywords]:
        grid, size = np.split(np.array(kernels.shape[1:]), 2)
        region = self._sizes[self._space] / grid
        cell = (region / max(1, (region / size)[-2:].min() / 2)).astype(int) - 1 | 1
        cell[:-2] = region[:-2].astype(int) - 1 | 1
        mosaic = np.zeros((len(kernels), *(grid * cell)), np.float32)
        for channel, *at in np.ndindex(len(kernels), *grid):
            place = (slice(i * n, (i + 1) * n) for i, n in zip(at, cell, strict=True))
            mosaic[(channel, *place)] = resized(kernels[(channel, *at)], cell)
        zoom = np.ones(len(self._axes))
        zoom[self._space] = region / cell
        return self._like_layer(mosaic), self._source.moved((zoom - 1) / 2, zoom) | {"blending": "additive"}

    def _like_layer(self, kernels: Array) -> Array:
        """From a kernel for each channel to the layer's axes, the same at every time."""
        own = "C" * ("C" in self._axes) + self._layout.space
        kernel = kernels if "C" in own else kernels[0]
        kernel = kernel.transpose([own.index(axis) for axis in self._axes if axis in own])
        kernel = np.expand_dims(kernel, [at for at, axis in enumerate(self._axes) if axis not in own])
        return np.broadcast_to(kernel, np.where(self._space, kernel.shape, self._sizes))

    def _fitting_zoom(self, size: Array) -> int:
        room = np.array([*self._sizes[self._space][:-2], *[KERNEL_SHARE * self._sizes[self._down]] * 2])
        return max(1, int(np.min((room / size)[size > 1], initial=room[-1]))) if 1 not in size[:-2] else 1
