"""Looks over a channel and picks the patches that estimation will rest on.

Patches do not depend on the tiles that restoration uses, so that every tile size gives the same kernel.
"""

from dataclasses import dataclass
from functools import partial, reduce
from math import prod
from operator import add

import numpy as np

from ..estimate.microscope.covariance import Covariance
from ..estimate.patches import Glance, glance, patch_of
from ..numerics.arrays import Array, Region
from ..numerics.regions import extent, overlap
from .channel import Channel, Frame, Place, key_of
from .plan import windows
from .workers import Workers

# Several times the widest PSF that is looked for; more sees wider ones, and slows every estimate.
PATCH_SIZE = {2: (512, 512), 3: (64, 192, 192)}
MOST_GLANCES = 128  # more are likelier to find the best patch, and read more of the image
GLANCED_PLANES = 16  # of a patch, where there are many patches to look at; fewer read less, and may miss a thin layer
MOST_PATCHES = {2: 4, 3: 2}  # more steady the spectrum, and take time and memory
MOST_TILES = 8  # of a stack's covariance; more steady the fit of the microscope, and read more
# Of the best patch's: a patch with less is empty, and would add only noise. A higher limit leaves fewer to average.
LEAST_DETAIL = 0.1
ODD = 2.0  # times the detail or the noise of the median frame: one with more does not speak for the others

Spot = tuple[Frame, Region]


@dataclass(frozen=True)
class Survey:
    """Where the informative patches of a region are, the best first, and the darkest level that was seen there.

    `tiles` are more of them, which all hold the same planes. `best` is the glance at the first.
    """

    spots: list[Spot]
    tiles: list[Spot]
    offset: float
    best: Glance

    @classmethod
    def of(cls, channel: Channel, region: Region, workers: Workers) -> "Survey | None":
        """None for a region without a finite voxel."""
        ndim = len(region)
        spots = [(frame, window) for frame in channel.frames for window in windows(region, PATCH_SIZE[ndim])]
        step = max(1, extent(spots[0][1])[0] // GLANCED_PLANES) if ndim == 3 and len(spots) > 4 else 1
        order, seen = np.random.default_rng(0).permutation(len(spots)), list[tuple[Glance, Spot]]()
        for start in range(0, len(spots), MOST_GLANCES):  # on and on while there is only noise, or an event is missed
            batch = [spots[index] for index in np.sort(order[start : start + MOST_GLANCES])]
            places = (Place(channel, frame, (slice(at[0].start, at[0].stop, step), *at[1:])) for frame, at in batch)
            seen += [
                pair for pair in zip(workers.run((glance, place) for place in places), batch, strict=True) if pair[0]
            ]
            if any(each.has_detail for each, _ in seen):
                break
        if not seen:
            return None
        offset, seen = min(each.darkest for each, _ in seen), _typical(sorted(seen, key=lambda pair: -pair[0].detail))
        best = [spot for each, spot in seen if each.detail >= LEAST_DETAIL * seen[0][0].detail]
        tiles = [spot for spot in best if spot[1][0] == best[0][1][0]][:MOST_TILES]
        return cls(best[: MOST_PATCHES[ndim]], tiles, offset, seen[0][0])

    def places(self, channel: Channel) -> list[Place]:
        """The patches, in the surveyed channel or in an output made from it."""
        return [Place(channel, *spot) for spot in self.spots]

    def covariance(self, channel: Channel, pitch: float, workers: Workers) -> Covariance | None:
        """Of a stack: a task for each tile, and their sum."""
        if len(channel.shape) < 3:
            return None
        planes = self.tiles[0][1][0]
        of_tile = partial(_covariance, (planes.start + planes.stop - channel.shape[0]) / 2, pitch)
        views = [
            sum(prod(extent(overlap(own, other))) for when, other in self.tiles if when == frame) / prod(extent(own))
            for frame, own in self.tiles
        ]
        parts = workers.run((of_tile, Place(channel, *tile)) for tile in self.tiles)
        return reduce(add, (part * (1 / count) for part, count in zip(parts, views, strict=True)))


def _typical(seen: list[tuple[Glance, Spot]]) -> list[tuple[Glance, Spot]]:
    """Without the frames that stand out among those that show something. The best glance of a frame comes first."""
    best = {key_of(frame): (each.detail, each.noise) for each, (frame, _) in reversed(seen) if each.has_detail}
    if len(best) < 3:
        return seen
    most = ODD * np.median(list(best.values()), 0)
    return [(each, spot) for each, spot in seen if np.all(best.get(key_of(spot[0]), 0) <= most)] or seen


def _covariance(middle: float, pitch: float, block: Array) -> Covariance:
    return Covariance.of(patch_of(block), middle, pitch)
