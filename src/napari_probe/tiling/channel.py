"""One channel of an image, read and written in blocks whatever its axis order and array type."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import dask
import numpy as np

from ..arrays import Array, Region, Shape
from ..axes import Layout

Frame = dict[str, int]


@dataclass(frozen=True, eq=False)
class Channel:
    """A *frame* is what is deblurred as one: a time point, or a plane of one where planes are taken singly.

    Alpha is no light and takes no part in colour. With `alpha`, the channel stands for that sample alone. In a channel
    that `is_padded`, zeros stand for no data.
    """

    data: Any
    layout: Layout
    index: int
    alpha: bool = False
    is_padded: bool = False

    @property
    def shape(self) -> Shape:
        return tuple(map(self.layout.size, self.layout.blurred))

    @property
    def samples(self) -> int:
        return 1 if self.alpha else min(3, self.layout.size("S"))

    @property
    def frames(self) -> list[Frame]:
        axes = sorted(axis for axis in self.layout.axes if axis not in self.layout.blurred + "CS")
        return [dict(zip(axes, at, strict=True)) for at in product(*(range(self.layout.size(a)) for a in axes))]

    def key(self, frame: Frame, region: Region) -> tuple[Any, ...]:
        samples = slice(3, 4) if self.alpha else slice(3)
        where = {"C": self.index, "S": samples, **frame, **dict(zip(self.layout.blurred, region, strict=True))}
        return tuple(where[axis] for axis in self.layout.axes)

    @property
    def order(self) -> tuple[int | None, ...]:
        """Where each axis of a block is in what `key` selects; None for the samples of a grey image."""
        kept = [axis for axis in self.layout.axes if axis in self.layout.blurred + "S"]
        return tuple(kept.index(axis) if axis in kept else None for axis in "S" + self.layout.blurred)


@dataclass(frozen=True)
class Place:
    """A block of a channel. As an argument of a task, it is read by the worker that runs the task."""

    channel: Channel
    frame: Frame
    region: Region

    def select(self) -> Any:
        return self.channel.data[self.channel.key(self.frame, self.region)]

    def read(self) -> Array:
        part = self.select()
        # A graph of its own for each block keeps the chunks of one tile in memory, and never those of the next.
        part = part.compute(scheduler="sync") if dask.is_dask_collection(part) else part
        return as_block(part, self.channel.order, self.channel.is_padded)

    def write(self, block: Array) -> None:
        channel, order = self.channel, [axis for axis in self.channel.order if axis is not None]
        values = block.reshape(block.shape[-len(order) :]).transpose(np.argsort(order))
        channel.data[channel.key(self.frame, self.region)] = values


def as_block(array: Any, order: tuple[int | None, ...], is_padded: bool) -> Array:
    array = np.asanyarray(array).transpose([axis for axis in order if axis is not None])
    with np.errstate(over="ignore"):
        block = np.asarray(np.ma.filled(array.astype(np.float32, order="C"), np.nan))
        if array.dtype.kind == "f" and not np.isfinite([block.min(), block.max()]).all():
            block[np.isinf(block)] = np.nan
    if is_padded:
        block[block == 0] = np.nan
    return block[None] if order[0] is None else block
