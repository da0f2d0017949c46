"""How much a patch has to tell."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Array, Region, Shape, filled
from ..scales import binned

DARK_WINDOW = 12  # pixels of a plane; averaged over this, the darkest place is no longer just the unluckiest
SPIKE = 10  # times its brightest neighbour: no optics draw a point that sharp
NEIGHBOURS = ((0, 1), (0, -1), (1, 0), (-1, 0))
GAP = 6  # in steps of the noise, between padding and the darkest real voxels
DETAIL_WINDOW = 3  # voxels; averaged over this, noise no longer passes for detail


@dataclass(frozen=True)
class Glance:
    detail: float
    darkest: float
    zeros: float  # their share
    is_padded: bool


def grey(block: Array) -> Array:
    return block[0] if len(block) == 1 else block.mean(0)


def glance(block: Array) -> Glance | None:
    """None for a block with no known voxel."""
    known = 1 - np.isnan(block).mean()
    if not known:
        return None
    window = tuple(min(DARK_WINDOW, n) for n in block.shape[-2:])
    darkest = min(np.percentile(binned(filled(sample), window), 1) for sample in block)
    return Glance(
        float(known * _detail(grey(block)).mean()),
        float(darkest),
        float(np.mean(block[..., ::4, :] == 0)),
        _is_padded(block),
    )


def despiked(patch: Array) -> Array:
    """The patch with its hot pixels and cosmic rays marked as missing. They are sharp, and would hide any blur."""
    inner, sample = patch[..., 1:-1, 1:-1], patch[..., ::3, ::3]
    if np.isnan(sample).all():
        return patch
    dark, usual, bright = np.nanpercentile(sample, [2, 50, 99.5])
    *planes, rows, columns = np.nonzero(inner > bright + (usual - dark))
    beside = np.max([patch[(*planes, rows + 1 + dy, columns + 1 + dx)] for dy, dx in NEIGHBOURS], axis=0)
    is_hot = inner[(*planes, rows, columns)] - usual > SPIKE * np.maximum(beside - usual, usual - dark)
    if not is_hot.any() or dark == usual:  # without noise, a lone point may well be the specimen
        return patch
    patch = patch.copy()
    patch[..., 1:-1, 1:-1][tuple(index[is_hot] for index in (*planes, rows, columns))] = np.nan
    return patch


def _is_padded(block: Array) -> bool:
    """Whether there are zeros that no camera recorded, as registration leaves: far below all else, for its noise."""
    rows = block[..., ::4, :]
    is_zero = rows == 0
    if is_zero.mean() < 0.005:
        return False
    steps = np.abs(np.diff(np.where(is_zero, np.nan, rows)))
    if np.isnan(steps).all():
        return False
    noise = np.nanpercentile(steps, 40)
    return bool(0 < GAP * noise < np.nanpercentile(rows[~is_zero], 1))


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
