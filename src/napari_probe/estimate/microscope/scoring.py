"""Fits a microscope to a stack by Fisher scoring: Newton's method, with the expected curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.cancel import checkpoint
from ...psf.family import PUPIL_RADII
from .likelihood import SPECIMEN, Likelihood

SETTLED = 2.0  # a step that gains less log likelihood is the last; more stops sooner, and further from the best
# The usual change of the log power from one plane to the next; more follows thin layers, and takes blur along Z for
# specimen.
ROUGHNESS = 1.0
POWER_STRIDE = 2.5  # the longest step of a log power; more is quicker, and overshoots

Values = dict[str, float]


class Range(NamedTuple):
    """`stride` is the longest step that the fit takes."""

    low: float
    high: float
    stride: float
    is_log: bool = False


# Wider ranges admit rarer optics, and let blur and specimen stand in for each other. Longer strides overshoot.
RANGES = {
    "radius": Range(*PUPIL_RADII, 0.2, True),
    "step": Range(0.3, 12, 0.3, True),
    "sine": Range(0.15, 0.97, 0.08),
    "index_ratio": Range(0.8, 1.55, 0.08),
    "spherical": Range(-3, 3, 0.4),
    "apodization": Range(0, 2, 0.5),
    "leak": Range(1e-3, 0.5, 1.2, True),
    "sheet": Range(0.7, 40, 0.5, True),
    "tails": Range(1e-3, 0.5, 1.2, True),
    "pinhole": Range(0.4, 2, 0.4, True),  # a wider one would pass for widefield in a specimen that scatters
    "slope": Range(0, 5, 1),
    "grains": Range(-9, 6, 1.5),
    "size": Range(0, 30, 1),
    "stretch": Range(-2, 4, 0.5),
    "noise": Range(-5, 3, 1),
}


@dataclass(frozen=True)
class Hypothesis:
    """`blur` gives the matrices for a set of values, and `deviations` how far those are from what is known, in σ."""

    kind: str
    free: tuple[str, ...]
    blur: Callable[[Values], Array]
    deviations: Callable[[Values], list[float]]


class Trial:
    """A fit under way. `values` holds the optics and the specimen, and `powers` the log power of each source plane."""

    def __init__(self, likelihood: Likelihood, hypothesis: Hypothesis, values: Values, powers: Array | None) -> None:
        self.likelihood, self.hypothesis, self.values, self.gain = likelihood, hypothesis, values, np.inf
        self.names, self._damping = (*hypothesis.free, *SPECIMEN), 1e-3
        blur = hypothesis.blur(values)
        if powers is None:
            slope, powers = likelihood.first_specimen(blur, _specimen(values))
            self.values = values | {"slope": slope}
        self.powers, self._point = powers, likelihood.at(blur, _specimen(self.values), powers)
        self.cost = self._point.cost + self._penalty(self.values, powers)

    @property
    def misfit(self) -> float:
        """The cost without the deviations."""
        return self._point.cost

    def advanced(self, steps: int) -> "Trial":
        for _ in range(steps):
            if self.gain > SETTLED:
                self._step()
        return self

    def _penalty(self, values: Values, powers: Array) -> float:
        return (
            float(np.square(self.hypothesis.deviations(values)).sum() + np.square(np.diff(powers) / ROUGHNESS).sum())
            / 2
        )

    def _step(self) -> None:
        checkpoint()
        gradient, curvature = self._slopes()
        count, self.gain = len(self.names), 0.0
        strides = np.array([RANGES[name].stride for name in self.names] + [POWER_STRIDE] * len(self.powers))
        is_free = np.ones(len(gradient), bool)
        is_free[:count] = [self._can_move(name, -slope) for name, slope in zip(self.names, gradient, strict=False)]
        for _ in range(4):
            step, damping = np.zeros(len(gradient)), self._damping
            while not step.any() or np.abs(step / strides)[:count].max() > 1:
                damped = curvature + np.diag(
                    np.where(np.arange(len(step)) < count, damping, self._damping) / strides**2
                )
                step[is_free] = -np.linalg.solve(damped[is_free][:, is_free], gradient[is_free]) + 1e-12
                damping = 3 * damping + 1
            values = _moved(self.values, dict(zip(self.names, step, strict=False)))
            powers = self.powers + _as_logs(step[count:])
            point = self.likelihood.at(self.hypothesis.blur(values), _specimen(values), powers)
            if (cost := point.cost + self._penalty(values, powers)) < self.cost:
                self.gain, self.cost, self.values, self.powers, self._point = (
                    self.cost - cost,
                    cost,
                    values,
                    powers,
                    point,
                )
                self._damping /= 5
                return
            self._damping = max(8 * self._damping, abs(float(gradient @ step)) / 4)

    def _can_move(self, name: str, direction: float) -> bool:
        return self.values[name] < RANGES[name].high if direction > 0 else self.values[name] > RANGES[name].low

    def _slopes(self) -> tuple[Array, Array]:
        hypothesis, values, count = self.hypothesis, self.values, len(self.names)
        nudges = {name: RANGES[name].stride / 20 * (-1 if name == "sine" else 1) for name in self.names}
        nudged = {name: _moved(values, {name: nudge}, np.inf) for name, nudge in nudges.items()}
        changes = [(hypothesis.blur(nudged[name]) - self._point.blur) / nudges[name] for name in hypothesis.free]
        gradient, curvature = self.likelihood.slopes(self._point, changes)
        deviations = np.array(hypothesis.deviations(values))
        slopes = np.array(
            [(hypothesis.deviations(nudged[name]) - deviations) / nudge for name, nudge in nudges.items()]
        )
        differences = np.diff(np.eye(len(self.powers)), axis=0) / ROUGHNESS
        gradient += np.concatenate([slopes @ deviations, differences.T @ differences @ self.powers])
        curvature[:count, :count] += slopes @ slopes.T
        curvature[count:, count:] += differences.T @ differences
        return gradient, curvature


def _specimen(values: Values) -> Array:
    return np.array([values[name] for name in SPECIMEN])


def _moved(values: Values, steps: Values, slack: float = 0.0) -> Values:
    values = dict(values)
    for name, step in steps.items():
        low, high, _, is_log = RANGES[name]
        values[name] = float(
            min(max(values[name] * np.exp(step) if is_log else values[name] + step, low - slack), high + slack)
        )
    return values


def _as_logs(steps: Array) -> Array:
    """The model is nearly linear in the powers themselves, so a step up is taken in them and not in their logs."""
    return np.where(steps > 0, np.log1p(steps.clip(0)), steps.clip(-POWER_STRIDE))
