"""Filters for a blur that is round: one small matrix between the planes, for each lateral frequency.

Planes are transformed by a DCT, whose border is a mirror, so nothing is padded. Their frequencies are then sorted
into rings that share a matrix, and a filter is a few matrix products.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from .arrays import Array, Shape
from .fused import fused
from .slabs import Slabs

RING_WIDTH = 0.008  # of its frequency; wider rings save matrices, and their steps leave errors that differ by tile
KNEE = 0.012  # cycles per pixel, below which rings get no narrower; less resolves wider haze, with more matrices


class Rings:
    """Of planes whose pixels are `pixel` wide, and `pitch` times as high.

    *Lines* are planes as their coefficients, in the order of the rings.

    Attributes
    ----------
    frequencies
        The middle of each ring, in cycles per unit of width. It is the same for every shape, so that all tiles get the
        same filter. The first ring is the mean alone.
    roughness, spare
        For each ring, the most by which minus the Laplacian multiplies it; and for each coefficient, how much less.
    """

    def __init__(self, shape: Shape, pixel: int, pitch: float) -> None:
        y, x = np.ix_(*(np.arange(n) / (2 * n) for n in shape))
        radius = np.hypot(y / pitch, x).ravel() / pixel
        ring = np.ceil(np.arcsinh(radius / KNEE) / RING_WIDTH).astype(np.int16)
        self.shape, self._order = shape, np.argsort(ring, kind="stable").astype(np.uint32)
        self._back = np.empty_like(self._order)
        self._back[self._order] = np.arange(len(ring))
        numbers = np.flatnonzero(counts := np.bincount(ring))
        self.counts = counts[numbers]
        self._edges = np.append(0, self.counts.cumsum())
        self.frequencies = KNEE * np.sinh((numbers - 0.5).clip(0) * RING_WIDTH)
        roughness = (4 * (np.sin(np.pi * y) / pitch) ** 2 + 4 * np.sin(np.pi * x) ** 2).ravel()[self._order]
        self.roughness = np.maximum.reduceat(roughness, self._edges[:-1]).astype(np.float32)
        self.spare = (self.roughness.repeat(self.counts) - roughness).astype(np.float32)

    def transform(self, planes: Array, lines: Array) -> None:
        """From `planes`, which are spoiled, into `lines`."""
        _reorder(fft.dctn(planes, axes=(1, 2), norm="ortho", overwrite_x=True).reshape(lines.shape), self._order, lines)

    def planes_of(self, lines: Array) -> Array:
        planes = np.empty((len(lines), *self.shape), np.float32)
        _reorder(lines, self._back, planes.reshape(lines.shape))
        return fft.idctn(planes, axes=(1, 2), norm="ortho", overwrite_x=True)

    def forward(self, stack: Array, slabs: Slabs) -> Array:
        lines = np.empty((len(stack), len(self._order)), np.float32)
        slabs.each(lambda slab: self.transform(stack[slab].astype(np.float32, order="C"), lines[slab]), stack.shape)
        return lines

    def backward(self, lines: Array, slabs: Slabs, out: Array | None = None) -> Array:
        stack = np.empty((len(lines), *self.shape), np.float32) if out is None else out
        slabs.each(lambda slab: np.copyto(stack[slab], self.planes_of(lines[slab])), stack.shape)
        return stack

    def mixed(self, matrices: Array, lines: Array, slabs: Slabs, out: Array | None = None) -> Array:
        """The lines of each ring, times its matrix."""
        mixed = np.empty((matrices.shape[1], lines.shape[1]), np.float32) if out is None else out

        def multiply(rings: slice) -> None:
            for matrix, start, stop in zip(matrices[rings], self._edges[rings], self._edges[1:][rings], strict=True):
                np.matmul(matrix, lines[:, start:stop], out=mixed[:, start:stop])

        slabs.each(multiply, (len(matrices), lines.size // len(matrices)))
        return mixed


rings_of = lru_cache(4)(Rings)


@fused
def _reorder(source: Array, order: Array, target: Array) -> None:
    for plane in range(len(source)):
        line, ordered = source[plane], target[plane]
        for index in range(len(order)):
            ordered[index] = line[order[index]]
