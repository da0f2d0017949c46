"""How much a patch has to tell."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Array, Region, Shape, filled
from ..scales import binned

DARK_WINDOW = {2: 12, 3: 6}  # voxels; averaged over this, the darkest place is no longer just the unluckiest
DETAIL_WINDOW = 3  # voxels; averaged over this, noise no longer passes for detail


@dataclass(frozen=True)
class Glance:
    detail: float
    darkest: float


def grey(block: Array) -> Array:
    return block[0] if len(block) == 1 else block.mean(0)


def glance(block: Array) -> Glance | None:
    """None for a block with no known voxel."""
    known = 1 - np.isnan(block).mean()
    if not known:
        return None
    darkest = min(np.percentile(_binned(filled(sample), DARK_WINDOW[sample.ndim]), 1) for sample in block)
    return Glance(float(known * _detail(grey(block)).mean()), float(darkest))


def busiest_region(patch: Array, size: Shape) -> Region:
    """The region of at most `size` with the most detail, and best with that detail clear of its border."""
    size = tuple(np.minimum(size, patch.shape).tolist())
    detail = ndimage.gaussian_filter(_detail(patch), np.divide(size, 4 * DETAIL_WINDOW), mode="constant")
    middle = (np.array(np.unravel_index(detail.argmax(), detail.shape)) + 0.5) * DETAIL_WINDOW
    starts = (middle - np.divide(size, 2)).clip(0, np.subtract(patch.shape, size)).astype(int).tolist()
    return tuple(slice(start, start + n) for start, n in zip(starts, size, strict=True))


def _detail(patch: Array) -> Array:
    return np.hypot(*np.gradient(_binned(filled(patch), DETAIL_WINDOW), axis=(-2, -1)))


def _binned(array: Array, edge: int) -> Array:
    return binned(array, tuple(min(edge, n) for n in array.shape))
