"""Keeps the images of a run in an OME-Zarr store, from which a run that was killed can resume.

    iterations/1, iterations/2, ...   an image each, with its pyramid
    0, 1, ...                         the levels of the last iteration, as links to its files

A group gets its OME metadata last, so nothing opens as an image before it is whole.
"""

import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.utils import format_bytes
from numcodecs import Blosc

from .. import ngff
from ..arrays import Region, Shape
from ..axes import Layout
from ..scales import binned
from .channel import Channel
from .outputs import Outputs
from .plan import tiles
from .runner import Runner

FORMAT = 1
COARSEST_SIDE = 256
ROOM = 2.4  # times the image in float32: a draft, the image and its pyramid, none of them compressed


def check_room(path: Path, needed: float) -> None:
    folder = next(each for each in (path, *path.parents) if each.exists())
    if (free := shutil.disk_usage(folder).free) < needed:
        raise ValueError(
            f"The result needs {format_bytes(int(needed))} on disk, but {folder} has only {format_bytes(free)} free. "
            "Point out= at a larger disk."
        )


class OccupiedError(ValueError):
    """The path of a store holds something that the run cannot resume, and may not replace."""


@dataclass(frozen=True)
class _Unfolded:
    """An array with the axes C and S, over a stored one in which they are one. A key names one channel."""

    stored: Any
    axis: int
    samples: int

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self.stored[self._folded(key)]

    def __setitem__(self, key: tuple[Any, ...], values: Any) -> None:
        self.stored[self._folded(key)] = values

    def _folded(self, key: tuple[Any, ...]) -> tuple[Any, ...]:
        first, (start, stop, _) = key[self.axis] * self.samples, key[self.axis + 1].indices(self.samples)
        return (*key[: self.axis], slice(first + start, first + stop), *key[self.axis + 2 :])


class Store(Outputs):
    """`identity` tells runs apart: an unfinished store with the same one is resumed. Up to a dash, it is the method."""

    def __init__(
        self,
        path: Path,
        layout: Layout,
        spacing: Mapping[str, float],
        chunks: Shape,
        runner: Runner,
        identity: str,
        overwrite: bool,
    ) -> None:
        super().__init__(layout)
        self.path, self._spacing, self._chunks, self._runner, self._identity = path, spacing, chunks, runner, identity
        axes = ngff.ordered(layout.axes)
        self._ordered = Layout(axes, tuple(map(layout.size, axes)), layout.blurred)
        self._stored = Layout(*ngff.folded(axes, self._ordered.shape), layout.blurred)
        self._bytes = 4 * prod(layout.shape)
        state = _state_of(path)
        self._resumes = bool(
            state and state.get("identity") == identity and not state.get("complete") and not overwrite
        )
        if path.exists() and not self._resumes and not (path.is_dir() and not any(path.iterdir())):
            if state is None:
                raise OccupiedError(
                    f"{path} exists and is no result of PROBE, so even overwrite=True will not replace it. "
                    "Remove it, or choose another out=."
                )
            if not overwrite:
                kind = _kind_of(state, identity)
                raise OccupiedError(f"{path} exists, and holds {kind}. Pass overwrite=True to replace it.")
        self._made: dict[str, str] = state["made"] if state and self._resumes else {}
        self._opened = False
        check_room(path, 0 if self._resumes else ROOM * self._bytes)

    def target(self, number: int, like: Channel) -> Channel:
        return self._channel(f"iterations/{number}/0", like)

    def draft(self, number: int, like: Channel) -> Channel:
        return self._channel("draft", like)

    def holds(self, number: int, index: int, recipe: str) -> bool:
        if self._made.get(f"{number}/{index}") == recipe:
            return True
        # What is about to change is no longer finished, and neither is anything that was made from it.
        self._root().require_group(f"iterations/{number}").attrs.put({})
        self._made = {key: made for key, made in self._made.items() if not _follows(key, number, index)}
        self._save()
        check_room(self.path, (ROOM if number <= 1 else ROOM - 1) * self._bytes / self.layout.channels)
        return False

    def mark(self, number: int, index: int, recipe: str) -> None:
        self._made[f"{number}/{index}"] = recipe
        self._save()

    def finish(self, number: int) -> tuple[Any, ...]:
        group, factors = self._root().require_group(f"iterations/{number}"), self._factors()
        levels = [
            self._array(f"iterations/{number}/{level}", tuple((np.array(self._stored.shape) // bins).tolist()))
            for level, bins in enumerate(factors)
        ]
        if "multiscales" not in group.attrs:
            for level in range(1, len(levels)):
                self._shrink(levels[level - 1], levels[level], tuple((factors[level] // factors[level - 1]).tolist()))
            group.attrs.put(ngff.multiscales(self._stored.axes, self._spacing, [each.tolist() for each in factors]))
        return tuple(map(self._as_given, levels))

    def close(self, number: int) -> None:
        shutil.rmtree(self.path / "draft", ignore_errors=True)
        last = self.path / "iterations" / str(number)
        for level in map(str, range(len(self._factors()))):
            shutil.rmtree(self.path / level, ignore_errors=True)
            shutil.copytree(last / level, self.path / level, copy_function=_link)
        self._save(self._root()[f"iterations/{number}"].attrs.asdict())

    def _channel(self, name: str, like: Channel) -> Channel:
        array, axes = self._array(name, self._stored.shape), self._ordered.axes
        if axes != self._stored.axes:
            array = _Unfolded(array, axes.index("C"), self.layout.size("S"))
        return like.with_data(array, self._ordered)

    def _as_given(self, level: Any) -> Any:
        """Lazily, with the caller's axes."""
        axes, sizes = self._ordered.axes, dict(zip(self._stored.axes, level.shape, strict=True))
        shape = [self.layout.size(axis) if axis in "CS" else sizes[axis] for axis in axes]
        data = da.from_array(level, level.chunks, name=False).reshape(shape)
        return data.transpose([axes.index(axis) for axis in self.layout.axes])

    def _root(self) -> Any:
        if not (self._opened or self._resumes):
            shutil.rmtree(self.path, ignore_errors=True)
            zarr.open_group(self.path, mode="w", zarr_format=2, attributes=self._state(False))
        self._opened = True
        return zarr.open_group(self.path, mode="r+", zarr_format=2)

    def _state(self, complete: bool) -> dict[str, Any]:
        return {"probe": {"format": FORMAT, "identity": self._identity, "made": self._made, "complete": complete}}

    def _save(self, image: dict[str, Any] | None = None) -> None:
        self._root().attrs.put(self._state(image is not None) | (image or {}))

    def _array(self, name: str, shape: Shape) -> Any:
        root, edges = self._root(), dict(zip(self.layout.blurred, self._chunks, strict=True))
        if name not in root:
            root.create_array(
                name,
                shape=shape,
                dtype="<f4",
                chunks=tuple(min(n, edges.get(axis, 1)) for axis, n in zip(self._stored.axes, shape, strict=True)),
                chunk_key_encoding=ngff.KEYS,
                compressors=None if name == "draft" else Blosc("lz4", shuffle=Blosc.SHUFFLE),
            )
        return root[name]

    def _factors(self) -> list[Any]:
        """The bins of each level. The last two axes of space are halved, and the first once it is the longest."""
        shape, axes = np.array(self._stored.shape), self._stored.axes
        space = np.array([axis in "ZYX" for axis in axes])
        factors = [np.ones(len(axes), int)]
        while len(factors) == 1 or (shape // factors[-1])[space].max() > COARSEST_SIDE:
            sides = shape // factors[-1]
            halved = space & (sides > 1) & ((np.arange(len(axes)) >= len(axes) - 2) | (sides >= sides[-2:].max()))
            factors.append(factors[-1] * (1 + halved))
        return factors

    def _shrink(self, fine: Any, coarse: Any, bins: Shape) -> None:
        size = (*coarse.chunks[:-2], *(2 * n for n in coarse.chunks[-2:]))
        plan = tiles(coarse.shape, size, (0,) * len(size), coarse.chunks)
        list(self._runner.run((partial(_shrink_block, fine, coarse, bins, tile.core),) for tile in plan))


def _shrink_block(fine: Any, coarse: Any, bins: Shape, region: Region) -> None:
    source = tuple(slice(part.start * n, part.stop * n) for part, n in zip(region, bins, strict=True))
    coarse[region] = binned(fine[source], bins)


def _follows(key: str, number: int, index: int) -> bool:
    iteration, channel = map(int, key.split("/"))
    return iteration >= number and channel == index


def _state_of(path: Path) -> dict[str, Any] | None:
    if not (path / ".zattrs").is_file():
        return None
    state: Any = zarr.open_group(path, mode="r", zarr_format=2).attrs.get("probe")
    return state if isinstance(state, dict) else None


def _kind_of(state: dict[str, Any], identity: str) -> str:
    if state.get("complete"):
        return "a finished result"
    if str(state.get("identity")).rpartition("-")[0] != identity.rpartition("-")[0]:
        return "an unfinished run of another version of napari-probe, whose method differs, so it cannot be resumed"
    return "an unfinished run with other settings"


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, target)
