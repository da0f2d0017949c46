"""Voxels at the top of a detector's range."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Region
from .base import Repair

FEWEST = 20  # voxels
PILE = 10  # times as many as have any of the values just below
MOST = 0.3  # of all voxels: with more, too little is left to restore them from


@dataclass(frozen=True)
class Saturated(Repair):
    """Their flat tops would ring. As unknowns they are restored from the light that they spread around."""

    top: float
    share: float

    def apply(self, block: Array, region: Region) -> None:
        block[block >= np.float32(self.top)] = np.nan

    @property
    def sentence(self) -> str:
        return (
            f"The image looks saturated: {100 * self.share:.2g}% of its busiest part is at the top value. "
            "Those voxels were treated as missing, and intensities there may be too low."
        )


def find_saturation(column: Array) -> Saturated | None:
    top, bottom = np.fmax.reduce(column, None), np.fmin.reduce(column, None)
    values, counts = np.unique(column[column > top - 0.05 * (top - bottom)], return_counts=True)
    if len(values) < 3 or counts[-1] < max(FEWEST, PILE * counts[:-1].max()) or counts[-1] > MOST * column.size:
        return None
    return Saturated(float(top), float(counts[-1] / column.size))
