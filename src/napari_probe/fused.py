"""Compiles voxel loops that numpy would run in several passes over memory."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .arrays import Array

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)  # Python's floats would turn a loop to float64

fused: Callable[..., Callable[..., Any]] = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "arcp", "afn", "nsz"}
)


def as_volume(array: Array) -> Array:
    """A view with three axes, so that one loop serves planes and stacks. A plane gets one row for each of its own."""
    return array.reshape(len(array), -1, array.shape[-1])
