"""Applies a restorer to a whole channel, tile by tile, and keeps each frame's light."""

from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from ..arrays import Array, Shape, filled
from ..restore.base import Restorer
from .channel import Channel, Frame
from .plan import Tile, fitting_size, tiles
from .runner import Runner

COPY_TILE = 256
LARGEST_GAIN = 2.0  # a frame that seems to need more has next to no light, and the ratio is noise


@dataclass(frozen=True)
class Tiler:
    """`tile_size` is None for the largest tiles that fit `memory` bytes with every core at work."""

    runner: Runner
    tile_size: Shape | None
    memory: int

    def restore(self, restorer: Restorer, source: Channel, target: Channel, share: float) -> int:
        """Write the restored source to the target, and count the voxels that were missing from the source.

        `share` is the part of the remaining run that this is expected to take.
        """
        runner, frames, halo = self.runner, source.frames, restorer.halo
        size = self.tile_size or fitting_size(source.shape, halo, source.samples, self.memory // runner.cores)
        plan = tiles(source.shape, size, halo)
        work = [(frame, tile) for frame in frames for tile in plan]
        runner.stage(share, len(work) * restorer.steps)
        workers = runner.fft_workers(len(work), prod(size))
        tasks = [
            runner.task(partial(_restore, restorer, target, frame, tile), source.block(frame, tile.view), fft_workers=workers)
            for frame, tile in work
        ]
        totals = np.reshape(runner.compute(tasks), (len(frames), len(plan), 3, -1)).sum(1)
        corrections = [_correction(*total, restorer.floor) for total in totals]
        runner.compute(
            [
                runner.task(partial(_correct, target, frame, tile, *correction), target.block(frame, tile.core))
                for frame, correction in zip(frames, corrections, strict=True)
                for tile in plan
            ]
        )
        return len(frames) * prod(source.shape) * source.samples - int(totals[:, 0].sum())

    def copy(self, source: Channel, target: Channel) -> int:
        """Write the source to the target as it is, but for missing voxels, which are filled in and counted."""
        ndim = len(source.shape)
        plan = tiles(source.shape, (COPY_TILE if ndim == 3 else 8 * COPY_TILE,) * ndim, (0,) * ndim)
        tasks = [
            self.runner.task(partial(_fill, target, frame, tile), source.block(frame, tile.core))
            for frame in source.frames
            for tile in plan
        ]
        return sum(self.runner.compute(tasks))


def _fill(target: Channel, frame: Frame, tile: Tile, block: Array) -> int:
    target.write(frame, tile.core, np.stack([filled(sample) for sample in block]))
    return int(np.isnan(block).sum())


def _restore(restorer: Restorer, target: Channel, frame: Frame, tile: Tile, block: Array) -> Array:
    """Restore a tile. Returns, for each sample, the number of known voxels and their sum before and after."""
    before, after = block[tile.core_in_view], restorer(block)[tile.core_in_view]
    target.write(frame, tile.core, after)
    known, space = ~np.isnan(before), tuple(range(1, block.ndim))
    return np.array([known.sum(space), *(each.sum(space, float, where=known) for each in (before, after))])


def _correction(count: Array, before: Array, after: Array, floor: float | None) -> tuple[Array, Array]:
    """The gain and offset, for each sample, that give a frame its light back.

    A restorer returns light that left the field and removes light that strayed in. The two seldom balance, least of
    all under widefield haze. Light above a floor is scaled; without one, only the mean is moved.
    """
    gain = np.ones(len(count))
    if floor is not None:
        light = after - floor * count
        gain = np.divide(before - floor * count, light, out=gain, where=light > 0).clip(0, LARGEST_GAIN)
    return gain, (before - gain * after) / count.clip(1)


def _correct(target: Channel, frame: Frame, tile: Tile, gain: Array, offset: Array, block: Array) -> None:
    for sample, factor, shift in zip(block, gain.tolist(), offset.tolist(), strict=True):
        sample *= factor
        sample += shift
    target.write(frame, tile.core, block)
