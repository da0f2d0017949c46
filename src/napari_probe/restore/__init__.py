"""Restorers: each removes a known blur from one block."""

from . import constrained, inverse, richardson_lucy, tv  # noqa: F401  (a restorer can be chosen once it is imported)
from .base import RESTORERS

__all__ = ["RESTORERS"]
