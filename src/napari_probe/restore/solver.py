"""The one solver of fluorescence: the alternating direction method of multipliers (ADMM).

It finds the sources `x ≥ 0` that minimize

    ½ (A x - y)ᵀ W (A x - y) + ½ Σ noise (D x)² / variance + Σ costs x

where `y` is free wherever it was not recorded. Its linear step is the paper's filter, `(AᵀWA + C)⁻¹ AᵀW`. During the
first steps the prior's variances are estimated anew from `x`. Step lengths never depend on the data, so that all tiles
get equally far.
"""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array
from ..numerics.cancel import checkpoint
from ..numerics.slabs import Slabs
from .operators import Damping, Operator
from .prior import Prior, Roughness

RELAXATION = 1.8  # 1 is plain ADMM, and at 2 it no longer converges


@dataclass(frozen=True, eq=False)
class Solver:
    """For one operator and one prior.

    Attributes
    ----------
    noise
        The variance of the data at each source, over the one that the operator's errors are counted in. It scales the
        prior there, which acts as weights on the data would, and keeps the linear step a filter.
    gap_penalty
        With more, what is filled into a gap moves slowly; with less, the data is met slowly.
    costs
        Of the light in each plane, if it has any.
    """

    operator: Operator
    damping: Damping
    roughness: Roughness
    noise: Array
    slabs: Slabs
    gap_penalty: float = 1.0
    costs: Array | None = None

    def solve(self, data: Array, known: Array | None, start: Array, steps: int, adapting: int | None = None) -> Array:
        """Voxels of `data` that are not `known` are a first guess. The prior stays fixed after `adapting` steps."""
        operator, damping = self.operator, self.damping
        weight, back, inverse = operator.filter(damping, 1 if known is None else 1 / self.gap_penalty)
        prior = Prior(start, self.noise, self.roughness, damping, operator.is_periodic, self.slabs)
        gaps = None if known is None else _Gaps(data, known, self.gap_penalty)
        target, last, image = operator.coefficients_of(data), operator.coefficients_of(start), np.empty_like(start)
        wanted = operator.times(back, target)
        for step in range(1, steps + 1):
            checkpoint()
            prior.pull(image)
            if self.costs is not None:
                image -= self.costs[:, None, None]
            pulled = operator.coefficients_of(image)
            pulled += wanted
            operator.pulled(pulled, last, damping)
            del image, last
            image = operator.volume_of(last := operator.times(inverse, pulled))
            if step == steps:
                break
            if gaps:
                errors = operator.times(weight, operator.times(operator.blur, last) - target)
                target = operator.coefficients_of(gaps.refilled(operator.volume_of(target + errors / self.gap_penalty)))
                wanted = operator.times(back, target)
            prior.follow(image, RELAXATION if step > 1 else 1)
            if step % 2 and step < (steps - 1 if adapting is None else adapting):
                prior.adapt(image)
        return image.clip(0, out=image)


class _Gaps:
    """A further split, between the blurred sources and the data, in which each voxel has its own weight."""

    def __init__(self, data: Array, known: Array, penalty: float) -> None:
        self._data, self._shares, self._sum = data, known / (known + np.float32(penalty)), data.copy()

    def refilled(self, expected: Array) -> Array:
        """What the next linear step is to explain."""
        expected -= self._sum + self._shares * (self._data - self._sum)
        self._sum += np.float32(RELAXATION) * expected
        return self._sum + 2 * self._shares * (self._data - self._sum)
