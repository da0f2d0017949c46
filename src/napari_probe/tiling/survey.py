"""Looks over a channel and picks the patches that estimation will rest on.

Patches do not depend on the tiles that restoration uses, so that every tile size gives the same kernel.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Region
from ..estimate.patches import Glance, glance, grey
from .channel import Channel, Frame
from .plan import windows
from .runner import Runner

PATCH_SIZE = {2: (512, 512), 3: (64, 192, 192)}  # several times the widest PSF that is looked for
MOST_GLANCES = 256
MOST_PATCHES = 4
LEAST_DETAIL = 0.1  # of the best patch's: a patch with less is empty, and would add only noise


@dataclass(frozen=True)
class Survey:
    """Where the informative patches are, the best first, and the darkest level that was seen anywhere."""

    places: list[tuple[Frame, Region]]
    offset: float

    @classmethod
    def of(cls, channel: Channel, runner: Runner) -> "Survey":
        regions = windows(channel.shape, PATCH_SIZE[len(channel.shape)])
        places = [(frame, region) for frame in channel.frames for region in regions]
        if len(places) > MOST_GLANCES:
            places = [places[i] for i in np.sort(np.random.default_rng(0).choice(len(places), MOST_GLANCES, False))]
        glances: list[Glance | None] = runner.compute([runner.task(glance, channel.block(*at)) for at in places])
        seen = [(each, place) for each, place in zip(glances, places, strict=True) if each]
        if not seen:
            raise ValueError("The image holds only NaN or infinite values; it needs finite ones.")
        seen.sort(key=lambda pair: -pair[0].detail)
        best = [place for each, place in seen[:MOST_PATCHES] if each.detail >= LEAST_DETAIL * seen[0][0].detail]
        return cls(best, min(each.darkest for each, _ in seen))

    def patches(self, channel: Channel, runner: Runner) -> list[Array]:
        """The brightness of the patches, in the surveyed channel or in an output made from it."""
        return runner.compute([runner.task(grey, channel.block(*place)) for place in self.places])
