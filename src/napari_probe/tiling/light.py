"""Gives each restored frame its light back."""

import numpy as np

from ..numerics.arrays import Array

# A frame that seems to need more has next to no light, and the ratio is noise; a lower limit leaves more to the offset.
LARGEST_GAIN = 2.0


def correction(totals: Array, floor: float | None) -> tuple[Array, Array]:
    """A gain and an offset for each frame and sample, that give every frame its light back.

    A restorer returns light that left the field and removes light that strayed in. The two seldom balance, least of
    all under widefield haze. Light above a floor is scaled, in all frames alike, so that what is steady stays so.
    Only a frame whose floor would then sink below zero gets a gain of its own.
    """
    count, before, after, _ = totals.swapaxes(0, 1)
    gain = np.ones(count.shape)
    if floor is not None:
        wanted, light = (each - floor * count for each in (before, after))
        np.divide(wanted.sum(0), light.sum(0), out=gain, where=light.sum(0) > 0).clip(0, LARGEST_GAIN, gain)
        np.divide(before.clip(0), light, out=gain, where=(floor >= 0) & (gain * light > before.clip(0)))
    return gain, (before - gain * after) / count.clip(1)
