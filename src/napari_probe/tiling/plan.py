"""Cuts a frame into tiles."""

from dataclasses import dataclass
from itertools import pairwise, product
from math import prod

import numpy as np
from dask.utils import format_bytes

from ..arrays import Region, Shape

BYTES_PER_VOXEL = 80  # of a tile with its halo and margin, for one sample: the working arrays of any restorer
SMALLEST_EDGE = 16


@dataclass(frozen=True)
class Tile:
    """`core` is the part of the frame that the tile restores, and `view` the part that it reads to do so."""

    core: Region
    view: Region

    @property
    def core_in_view(self) -> Region:
        pairs = zip(self.core, self.view, strict=True)
        return (slice(None), *(slice(core.start - view.start, core.stop - view.start) for core, view in pairs))


def tiles(shape: Shape, size: Shape, halo: Shape) -> list[Tile]:
    """Tiles of at most `size`, as equal as they can be."""
    axes = []
    for n, edge, reach in zip(shape, size, halo, strict=True):
        cuts = np.linspace(0, n, -(-n // edge) + 1).round().astype(int).tolist()
        axes.append([(slice(a, b), slice(max(0, a - reach), min(n, b + reach))) for a, b in pairwise(cuts)])
    return [Tile(*zip(*parts, strict=True)) for parts in product(*axes)]


def working_bytes(shape: Shape, size: Shape, halo: Shape, samples: int) -> int:
    voxels = prod(min(n, edge + 2 * reach) + reach for n, edge, reach in zip(shape, size, halo, strict=True))
    return voxels * samples * BYTES_PER_VOXEL


def fitting_size(shape: Shape, halo: Shape, samples: int, budget: int) -> Shape:
    """The largest tile that can be restored within `budget` bytes.

    The axis that is longest in halos is cut first. That keeps the depth of a widefield stack whole where it fits.
    """
    parts = np.ones(len(shape), int)
    while True:
        size = tuple((-(-np.array(shape) // parts)).tolist())
        needed = working_bytes(shape, size, halo, samples)
        if needed <= budget:
            return size
        if max(size) <= SMALLEST_EDGE:
            raise ValueError(
                f"The smallest tile for this PSF needs {format_bytes(needed)}, but only {format_bytes(budget)} "
                "may be used. Raise memory_limit."
            )
        axis = np.argmax([edge / (reach + 1) * (edge > SMALLEST_EDGE) for edge, reach in zip(size, halo, strict=True)])
        parts[axis] += 1 + parts[axis] // 8


def windows(shape: Shape, size: Shape) -> list[Region]:
    """Regions of one size, at most `size`, that cover a frame and overlap where they must."""
    axes = []
    for n, edge in zip(shape, size, strict=True):
        edge = min(n, edge)
        count = max(1, round(n / edge + 0.35))
        starts = np.linspace(0, n - edge, count).round() if count > 1 else [(n - edge) // 2]
        axes.append([slice(int(start), int(start) + edge) for start in starts])
    return list(product(*axes))
