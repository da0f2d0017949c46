"""Pictures for people: contrast that compares, and before-and-after views."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .arrays import Array

QUANTILES = (0.5, 99.95)  # percent; the extremes of a sharpened image are too rare to set its contrast
SAMPLED_PLANES, SAMPLED_SIDE = 12, 1024
PANEL_WIDTH = 520


def levels(image: Any) -> tuple[float, float]:
    """A dark and a bright level of an image, of which a bounded part is read."""
    *leading, height, width = image.shape
    per_axis = max(2, round(SAMPLED_PLANES ** (1 / max(1, len(leading)))))
    planes = (slice(-(-n // per_axis) // 2, None, -(-n // per_axis)) for n in leading)
    middle = (slice(max(0, n - SAMPLED_SIDE) // 2, (n + SAMPLED_SIDE) // 2) for n in (height, width))
    sample = np.asarray(image[(*planes, *middle)], float)
    sample = sample[np.isfinite(sample)]
    low, high = np.percentile(sample, QUANTILES).tolist() if sample.size else (0, 0)
    return low, high


def matched_limits(original: Any, limits: tuple[float, float], output: Any) -> tuple[float, float]:
    """Contrast limits that show the output as `limits` show the original. Sharpening raises peaks many times over."""
    (low, high), (new_low, new_high) = levels(original), levels(output)
    if high <= low or new_high <= new_low:
        return limits
    stretch = (new_high - new_low) / (high - low)
    return new_low + (limits[0] - low) * stretch, new_low + (limits[1] - low) * stretch


def sections(image: Array, axes: str, at: Sequence[int]) -> dict[str, Array]:
    """The XY plane, and for a stack the XZ plane, through a voxel of a `YX`, `YXS` or `ZYX` image."""
    return {"XY": image[at[0]], "XZ": image[:, at[1]]} if axes == "ZYX" else {"XY": image}


def before_and_after(before: Array, after: Array, axes: str, aspect: float = 1) -> Image.Image:
    """Both images side by side, through the planes with the most to see. `aspect` is the z step in pixels."""
    at = [int(after.var(axis=others).argmax()) for others in ((1, 2), (0, 2))] if axes == "ZYX" else []
    columns = []
    for title, image in (("Before", before), ("After", after)):
        limits = levels(before if axes == "YXS" else image)
        views = sections(image, axes, at).items()
        columns.append(
            [_panel(plane, limits, aspect if name == "XZ" else 1, f"{title}, {name}") for name, plane in views]
        )
    rows = [np.hstack(row) for row in zip(*columns, strict=True)]
    return Image.fromarray(np.vstack(rows))


def _panel(plane: Array, limits: tuple[float, float], aspect: float, title: str) -> Array:
    scaled = np.nan_to_num((plane.astype(float) - limits[0]) / (limits[1] - limits[0] or 1)).clip(0, 1)
    height = int(np.clip(PANEL_WIDTH * aspect * plane.shape[0] / plane.shape[1], 24, 2 * PANEL_WIDTH))
    picture = Image.fromarray((255 * scaled).astype(np.uint8)).convert("RGB").resize((PANEL_WIDTH, height))
    ImageDraw.Draw(picture).text(
        (8, 4), title, "yellow", ImageFont.load_default(16), stroke_width=1, stroke_fill="black"
    )
    return np.pad(picture, ((1, 1), (1, 1), (0, 0)), constant_values=128)
