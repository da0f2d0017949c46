"""A folder of numbered planes, taken as one image."""

import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from ..arrays import Array, Region, Shape
from ..axes import MIN_DEPTH
from .planes import lazy
from .recording import UNKNOWN, Recording

# What the letters before a number say that it counts. P is a position or specimen, and so another image.
COUNTS = {
    "Z": "z|plane|slice",
    "T": "t|time|frame",
    "C": "c|ch|channel|w",
    "P": "p|s|xy|pos|position|well|field|fov|cell|sample",
}

Reader = Callable[[Path], list[Recording]]


def natural(path: Path) -> list[tuple[int, str]]:
    """A key that sorts z2 before z10."""
    return [(int(part), "") if part.isdecimal() else (-1, part.casefold()) for part in re.split(r"(\d+)", str(path))]


def stacked(files: list[Path], read: Reader) -> Recording | None:
    """None unless the files differ only in their numbers, and the first and last are planes of one shape."""
    files = sorted(files, key=natural)
    pieces = [re.split(r"(\d+)", file.name.casefold()) for file in files]
    if len(files) < 2 or len({tuple(each[::2]) for each in pieces}) > 1:
        return None
    numbers = np.array([[int(part) for part in each[1::2]] for each in pieces], object)
    counts = {at: len(set(column)) for at, column in enumerate(numbers.T) if len(set(column)) > 1}
    axes = "".join(_axis(pieces[0][2 * at]) for at in counts)
    is_stack = "Z" in axes or (len(files) >= MIN_DEPTH and axes.strip("P"))
    if not is_stack or prod(counts.values()) != len(files) or len(set(axes)) < len(axes):
        return None
    first, last = read(files[0]), read(files[-1])
    plane = first[0]
    if len(first) > 1 or set(plane.axes) & set("TZ" + axes) or plane.data.shape != last[0].data.shape:
        return None
    shape = tuple(counts.values())
    fetch = partial(_fetch, np.reshape(np.array(files, object), shape), read, plane.data.shape)
    data = lazy(files[0].parent, nullcontext, fetch, shape + plane.data.shape, plane.data.dtype, plane.data.ndim)
    notice = f'The {len(files)} numbered files are taken as one image. To take them singly, name them as "folder/*".'
    return replace(plane, levels=(data,), axes=axes + plane.axes, assumed=(notice,))


def _axis(before: str) -> str:
    return next((axis for axis, words in COUNTS.items() if re.search(f"(^|[^a-z])({words})[ _-]?$", before)), UNKNOWN)


def _fetch(files: Array, read: Reader, shape: Shape, folder: Path, index: Shape, window: Region) -> Array:
    data = read(files[index])[0].data
    if data.shape != shape:
        raise ValueError(f"{files[index].name} has shape {data.shape}, and the first plane {shape}.")
    return data[window] if isinstance(data, np.ndarray) else data[window].compute(scheduler="sync")
