"""Least squares for a few named values, where each evaluation is costly and the model is not exact."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import optimize

from .arrays import Array

STEPS = 12
SETTLED = 0.99  # a step that leaves more of the cost is the last
DOUBT = 0.05  # of the noise's sum of squares, which is only an estimate
INDEPENDENT = 300  # the errors of a model err together, and count against a prior as so many independent ones would

Values = dict[str, float]
Range = tuple[float, float, float]  # the least, the most, and a telling change


def fitted(
    errors: Callable[[Values], Array], start: Values, ranges: Mapping[str, Range], usual: Values, noise: float
) -> tuple[Values, float]:
    """By damped Gauss-Newton steps, with the sum of squares that is left beyond what `noise` gives it.

    A value that has a `usual` one is held to that, within its telling change.
    """
    low, high, scale = np.transpose([ranges[name] for name in start])
    means, is_held = np.array([usual.get(name, 0) for name in start]), np.array([name in usual for name in start])

    def at(point: Array) -> Array:
        return errors(dict(zip(start, point.tolist(), strict=True)))

    def excess(left: Array) -> float:
        return float(np.logaddexp(0, (left @ left - noise) / (doubt := DOUBT * noise + 1e-30)) * doubt)

    def cost_of(point: Array, left: Array) -> float:
        return float(excess(left) * (1 + np.square((point - means) / scale) @ is_held / INDEPENDENT))

    point = np.clip(list(start.values()), low, high)
    left, damping = at(point), 3.0
    for _ in range(STEPS):
        nudges = np.where(point + scale / 10 < high, 0.1, -0.1)
        slopes = np.array([at(point + each) - left for each in np.diag(scale * nudges)]) / nudges[:, None]
        cost, variance = cost_of(point, left), excess(left) / INDEPENDENT + 1e-30
        curvature = slopes @ slopes.T / variance + np.diag(is_held + 1e-6)
        gradient = slopes @ left / variance + is_held * (point - means) / scale
        for _ in range(4):
            root = np.linalg.cholesky(curvature + (damping + 1e-9 * curvature.trace()) * np.eye(len(point)))
            limits = (low - point) / scale - 1e-9, (high - point) / scale + 1e-9
            step = optimize.lsq_linear(root.T, -np.linalg.solve(root, gradient), limits, "bvls").x
            moved = (point + scale * step).clip(low, high)
            if cost_of(moved, trial := at(moved)) < cost:
                point, left, damping = moved, trial, damping / 10
                break
            damping = 10 * damping + 0.3
        if cost_of(point, left) > SETTLED * cost:
            break
    return dict(zip(start, point.tolist(), strict=True)), excess(left)


def left_by_mix(wanted: Array, parts: list[Array], weights: Array) -> Array:
    """The weighted errors of the best mix of these parts."""
    design, wanted = np.reshape([each * weights for each in parts], (len(parts), -1)), (wanted * weights).ravel()
    design = design / np.linalg.norm(design, axis=1, keepdims=True).clip(1e-30).astype(float)
    return np.linalg.lstsq(design @ design.T, design @ wanted)[0] @ design - wanted
