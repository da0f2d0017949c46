"""Looks at a part of a layer: a preview of its deblurring, and what a result fails to explain."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, Region
from ..axes import Layout
from ..estimate.figures import explained
from ..psf.carried import models_of
from ..psf.microscope import Microscope
from ..results import Iteration
from ..tiling.channel import Channel, Place
from ..tiling.plan import whole
from ..view import levels
from .drawing import SIGNED, Drawn, Keywords, draw_run, metadata
from .source import Source

PREVIEW_SIDES = {2: {"T": 1, "Z": 640, "Y": 640, "X": 640}, 3: {"T": 1, "Z": 16, "Y": 128, "X": 128}}
UNEXPLAINED_SIDES = {"T": 1, "Z": 128, "Y": 768, "X": 768}
WHOLE_IMAGE_OPTIONS = ("psf_grid", "estimate_in", "tile_size", "out")


def preview(source: Source, box: Region, options: dict[str, Any], progress: Callable[[int, int], None]) -> Drawn:
    """The first iteration of a box, as a layer that covers that part of the input."""
    part = source.cropped(box)
    data = np.asarray(part.data)
    options = {name: value for name, value in options.items() if name not in WHOLE_IMAGE_OPTIONS}
    if np.size(options.get("regularization", 0)) > 1:
        options["regularization"] = options["regularization"][0]
    run = draw_run(replace(part, data=data, overview=data), [0] * len(box), options | {"iterations": 1}, progress)
    drawn = next(run)
    look = {"name": f"{source.name} preview", "metadata": metadata("output", drawn.iteration, preview=True)}
    return replace(drawn, output=drawn.output | look | {"blending": "translucent_no_depth"})


def unexplained(source: Source, box: Region, iteration: Iteration, axes: str) -> Keywords:
    """The layer of input minus re-blurred output. Where the PSF is right, it holds only noise."""
    part = source.cropped(box)
    layout = Layout.of(tuple(part.data.shape), axes)
    images = (np.asarray(part.data), np.asarray(iteration.image[box]), np.zeros(layout.shape, np.float32))
    for index in range(layout.channels):
        psf = iteration.psf[index] if "C" in axes else iteration.psf
        if psf.ndim > len(layout.space):
            raise ValueError("With a PSF for each region, there is no single blur to put back.")
        whole_blur: dict[str, Any] = {}
        if len(layout.blurred) == 3 and (model := (models_of(iteration.psf) or [None] * layout.channels)[index]):
            planes = range(iteration.image.shape[axes.index("Z")])
            whole_blur = {"microscope": Microscope.of(model), "first": planes[box[axes.index("Z")]][0] - planes[-1] / 2}
        before, after, difference = (Channel(image, layout, index) for image in images)
        for frame in before.frames:
            pairs = zip(*(Place(each, frame, whole(each.shape)).read() for each in (before, after)), strict=True)
            Place(difference, frame, whole(before.shape)).write(
                _differences(pairs, layout.inner_kernel(psf), whole_blur)
            )
    data = images[2][..., :3].mean(-1) if source.appearance["rgb"] else images[2]
    top = max(map(abs, levels(data))) or 1.0
    look = {"colormap": SIGNED, "contrast_limits": (-top, top), "rgb": False, "blending": "translucent_no_depth"}
    name = f"{source.name} unexplained {iteration.number}"
    return (
        part.placement
        | look
        | {"data": data, "name": name, "metadata": metadata("output", iteration, unexplained=True)}
    )


def reusing(iteration: Iteration, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with an iteration's PSF, and with its restorer and strength where they are left to choose."""
    if iteration.psf.ndim > len(iteration.reports[0].fwhm_px) + ("C" in options["axes"].upper()):
        raise ValueError("This run has a PSF for each region, and only a single PSF can be reused.")
    options, report = options | {"psf": iteration.psf, "psf_spacing": None}, iteration.reports[0]
    if len(iteration.reports) == 1 and report.restorer != "none" and options.get("restorer", "auto") == "auto":
        return options | {
            "restorer": report.restorer,
            "regularization": options.get("regularization") or report.regularization,
        }
    return options


def _differences(pairs: Any, psf: Array, whole_blur: dict[str, Any]) -> Array:
    return np.nan_to_num([before - explained(before, after, psf, **whole_blur) for before, after in pairs])
