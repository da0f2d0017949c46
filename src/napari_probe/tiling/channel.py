"""One channel of an image, read and written in blocks whatever its axis order and array type."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from ..arrays import Array, Region, Shape
from ..axes import Layout

Frame = dict[str, int]


@dataclass(frozen=True, eq=False)
class Channel:
    """A *frame* is what is deblurred as one: a time point, or a plane of one where planes are taken singly."""

    data: Any
    layout: Layout
    index: int

    @property
    def shape(self) -> Shape:
        return tuple(map(self.layout.size, self.layout.blurred))

    @property
    def samples(self) -> int:
        """3 for colour, whose alpha is no light and takes no part, and otherwise 1."""
        return min(3, self.layout.size("S"))

    @property
    def frames(self) -> list[Frame]:
        axes = [axis for axis in self.layout.axes if axis not in self.layout.blurred + "CS"]
        return [dict(zip(axes, at, strict=True)) for at in product(*(range(self.layout.size(a)) for a in axes))]

    def block(self, frame: Frame, region: Region) -> Delayed:
        """The task that reads a block. A dask input joins the graph, so that only the chunks it needs are computed."""
        key, order = self._key(frame, region), self._order
        if dask.is_dask_collection(self.data):
            return dask.delayed(_as_block)(self.data[key], order)
        return dask.delayed(lambda: _as_block(self.data[key], order), pure=False)()

    def write(self, frame: Frame, region: Region, block: Array) -> None:
        order = [axis for axis in self._order if axis is not None]
        self.data[self._key(frame, region)] = block.reshape(block.shape[-len(order) :]).transpose(np.argsort(order))

    def _key(self, frame: Frame, region: Region) -> tuple[int | slice, ...]:
        where = {"C": self.index, "S": slice(3), **frame, **dict(zip(self.layout.blurred, region, strict=True))}
        return tuple(where[axis] for axis in self.layout.axes)  # type: ignore[misc]

    @property
    def _order(self) -> tuple[int | None, ...]:
        """Where each axis of a block is in what `_key` selects; None for the samples of a grey image."""
        kept = [axis for axis in self.layout.axes if axis in self.layout.blurred + "S"]
        return tuple(kept.index(axis) if axis in kept else None for axis in "S" + self.layout.blurred)


def _as_block(array: Any, order: tuple[int | None, ...]) -> Array:
    block = np.ma.filled(np.asanyarray(array).astype(np.float32), np.nan)
    block[np.isinf(block)] = np.nan
    block = np.ascontiguousarray(block.transpose([axis for axis in order if axis is not None]))
    return block[None] if order[0] is None else block
