"""Parts of an output, restored when they are asked for, without the rest of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, product
from math import prod

import numpy as np

from ..numerics.arrays import Array, Region, Shape
from ..numerics.regions import extent, inside, whole
from ..restore.haze import BIN, Haze
from ..restore.sectioning import Sectioning
from .channel import Channel, Frame, Place, key_of
from .filtering import restored
from .grid import RestorerGrid
from .hazing import bins_of, haze_of
from .light import correction
from .plan import Tile
from .workers import Task, Workers

SAMPLES, SAMPLE_SIDE = 3, 48  # columns along Y and X, and their pixels. More cost time, and tell the gain more closely
SAMPLE_HALO = 24  # with less, cones that are cut off pass for light
MOST_OF_IT = 0.7  # of a frame: a view that holds more speaks for all of it


@dataclass(frozen=True)
class Excerpts:
    """`passes` lead from the `original` to the output: all filters so far, or else the last restorer alone."""

    original: Channel
    workers: Workers
    memory: int
    passes: tuple[RestorerGrid, ...] = ()
    _hazes: dict[tuple[int, ...], tuple[Haze, Array]] = field(default_factory=dict)

    def after(self, restorers: RestorerGrid) -> "Excerpts":
        return replace(self, passes=(*self.passes * restorers.active[0].linear, restorers), _hazes={})

    def of(self, frame: Frame, region: Region) -> Array:
        return self.at(frame, region, [0])[0]

    def at(self, frame: Frame, region: Region, sharpnesses: Sequence[float]) -> list[Array]:
        """The block of a region at each sharpness, with its light put right as a run would."""
        shape, (haze, means) = self.original.shape, self._haze(frame)
        variants, tasks = (
            [[each.sharpened(sharpness) for each in self.passes] for sharpness in sharpnesses],
            list[Task](),
        )
        halo = np.max([np.sum([each.footprint(1).halo for each in passes], 0) for passes in variants], 0)
        tile = Tile.around(region, tuple(halo.tolist()), whole(shape))
        share = prod(extent(tile.view)) / prod(shape)
        tiles = [tile, *(_samples(shape, self.passes[-1].hazy) if share < MOST_OF_IT else ())]
        for passes, each in product(variants, tiles):
            near = haze and haze.around(each.view)
            tasks.append(
                (
                    partial(_restored, passes, each, each.view if each is tile else each.core, near),
                    Place(self.original, frame, each.view),
                )
            )
        found, floor, blocks = self.workers.run(tasks), self.passes[-1].active[0].floor, []
        for _ in variants:
            (block, own), *others = islice(found, len(tiles))
            if others:
                own = share * own + (1 - share) * np.mean([each for _, each in others], 0)
            (gain,), (offset,) = correction(
                np.array([[np.ones(len(block)), *(means + own), np.zeros(len(block))]]), floor
            )
            blocks.append((block.T * gain + offset).T.astype(np.float32))
        return blocks

    def _haze(self, frame: Frame) -> tuple[Haze | None, Array]:
        """With the mean of the whole frame before, and after as far as the haze tells."""
        if not (hazy := self.passes[-1].hazy):
            return None, np.zeros(())
        if key_of(frame) not in self._hazes:
            bins = bins_of(self.original, frame, self.workers, self.memory)
            haze = haze_of(hazy, bins, self.workers, self.memory)
            self._hazes[key_of(frame)] = haze, np.array([_means(bins), haze.mean()])
        return self._hazes[key_of(frame)]


def _samples(shape: Shape, hazy: Sectioning | None) -> Iterator[Tile]:
    """Small columns all over the frame. Haze carries light far, so the gain of one place rests on all the others."""
    for index, place in enumerate(product(range(SAMPLES), repeat=2) if hazy else ()):
        assert hazy
        sizes = np.minimum(shape, (hazy.deepest, SAMPLE_SIDE, SAMPLE_SIDE))
        middles = (np.array([index / SAMPLES, *place]) + 0.5) / SAMPLES * shape
        starts = (middles - sizes / 2).clip(0, shape - sizes).astype(int) // BIN * BIN
        region = tuple(map(slice, starts.tolist(), (starts + sizes).tolist()))
        yield Tile.around(region, (0, SAMPLE_HALO, SAMPLE_HALO), whole(shape))


def _restored(
    passes: list[RestorerGrid], tile: Tile, summed: Region, haze: Haze | None, block: Array
) -> tuple[Array, Array]:
    """The core, and the means of `summed` before and after. With a `haze`, only what those add to the frame's."""
    part = inside(summed, tile.view)
    before, gaps = _means(block[part]), 0 * block[part]
    for restorers in passes:
        block = restored(restorers, Tile(tile.view, tile.view), block, haze)
    means = np.array([before, _means(block[part] + gaps)])
    if haze:
        means -= [before, haze.around(summed, 0).mean()]
    return block[inside(tile.core, tile.view)], means


def _means(block: Array) -> Array:
    """Of the known voxels of each sample."""
    return np.array([np.nansum(each, dtype=float) / max(1, each.size - np.isnan(each).sum()) for each in block])
