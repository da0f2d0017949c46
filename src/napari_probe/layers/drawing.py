"""Describes the layers of each iteration. It reads the data, so the widget calls it in its worker thread."""

from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np
from napari.utils.transforms import CompositeAffine

from ..api import iterate
from ..arrays import Array
from ..axes import Layout
from ..results import Iteration
from ..view import matched_limits
from .source import Source

Keywords = dict[str, Any]  # of `add_image`

KERNEL_SHARE = 0.2  # of the image's height: smaller kernels are magnified up to this
GAP = 0.02  # of the image's height, around each kernel


def draw_run(
    source: Source, point: Sequence[float], progress: Callable[[int, int], None] | None = None, **options: Any
) -> Generator[tuple[Keywords, Keywords], None, str]:
    """Deblur a layer, and yield an output and a kernel for each iteration. Returns the reason for the stop.

    Kernels are centred on the plane of `point`, a voxel of the layer.
    """
    iterations = iterate(source.data, progress=progress, **options)
    column = KernelColumn(source, Layout.of(tuple(source.data.shape), options["axes"]), point)
    while True:
        try:
            iteration = next(iterations)
        except StopIteration as stop:
            return str(stop.value)
        yield _output(source, iteration), column.add(iteration)


def _output(source: Source, iteration: Iteration) -> Keywords:
    limits = source.contrast_limits
    return {
        **source.placement,
        **source.appearance,
        "data": iteration.image,
        "name": f"{source.name} PROBE {iteration.number}",
        "contrast_limits": limits
        if source.appearance["rgb"]
        else matched_limits(source.overview, limits, iteration.image),
        "multiscale": False,
        "metadata": _metadata("output", iteration),
    }


def _metadata(role: str, iteration: Iteration) -> dict[str, Any]:
    return {"probe": {"role": role, "iteration": iteration.number, "reports": iteration.reports, "psf": iteration.psf}}


class KernelColumn:
    """Kernels stand in a column to the right of the image, all at one magnification, so that they are seen to shrink."""

    def __init__(self, source: Source, layout: Layout, point: Sequence[float]) -> None:
        self._source, self._layout, self._point = source, layout, point
        self._axes = layout.axes.removesuffix("S") if source.appearance["rgb"] else layout.axes
        self._sizes = np.array(layout.shape[: len(self._axes)])
        self._space = np.array([axis in "ZYX" for axis in self._axes])
        self._down, self._right = np.flatnonzero(self._space)[-2:]
        self._zoom, self._top = 0, 0.0

    def add(self, iteration: Iteration) -> Keywords:
        kernel, placement = self._like_layer(iteration.kernel), self._source.placement
        self._zoom = self._zoom or self._fitting_zoom(np.array(kernel.shape))
        zoom = np.where(self._space, self._zoom, 1)
        gap = GAP * self._sizes[self._down]
        corner = (np.round(self._point) - zoom * (np.array(kernel.shape) // 2)) * self._space
        corner[self._down] = self._top + (self._zoom - 1) / 2
        corner[self._right] = self._sizes[self._right] + gap + (self._zoom - 1) / 2
        self._top += self._zoom * kernel.shape[self._down] + gap
        to_physical = CompositeAffine(**{name: placement[name] for name in ("scale", "translate", "rotate", "shear")})
        return {
            **placement,
            **_kernel_look(iteration.kernel),
            "data": kernel,
            "name": f"{self._source.name} kernel {iteration.number}" + f" ×{self._zoom}" * (self._zoom > 1),
            "scale": placement["scale"] * zoom,
            "translate": to_physical(corner),
            "interpolation3d": "nearest",
            "rgb": False,
            "metadata": _metadata("kernel", iteration),
        }

    def _like_layer(self, kernel: Array) -> Array:
        """The kernel over the layer's axes, the same at every time."""
        own = "C" * ("C" in self._axes) + self._layout.space
        kernel = kernel.transpose([own.index(axis) for axis in self._axes if axis in own])
        kernel = np.expand_dims(kernel, [at for at, axis in enumerate(self._axes) if axis not in own])
        return np.broadcast_to(kernel, np.where(self._space, kernel.shape, self._sizes)).copy()

    def _fitting_zoom(self, shape: Array) -> int:
        room = np.where(self._space, self._sizes, np.inf)
        room[[self._down, self._right]] = KERNEL_SHARE * self._sizes[self._down]
        return max(1, int(np.min((room / shape)[shape > 1], initial=room[self._down])))


def _kernel_look(kernel: Array) -> Keywords:
    """A signed kernel is an impulse with faint lobes, so the lobes set its contrast. Other kernels have faint tails."""
    if kernel.min() >= 0:
        return {"colormap": "inferno", "gamma": 0.5, "contrast_limits": (0, float(kernel.max()))}
    lobes = float(max(-kernel.min(), np.sort(kernel, axis=None)[-2]))
    return {"colormap": SIGNED, "contrast_limits": (-lobes, lobes)}


SIGNED = {"name": "probe signed", "colors": ["#9fe0ff", "#1f6fd0", "#000000", "#d8431f", "#ffe0a0"]}
