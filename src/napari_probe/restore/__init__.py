"""Restorers: each removes a known blur from one block."""

from .base import Restorer
from .constrained import Constrained
from .inverse import Inverse, Wiener
from .tv import TotalVariation

RESTORERS: dict[str, type[Restorer]] = {each.name: each for each in (Inverse, Wiener, Constrained, TotalVariation)}
