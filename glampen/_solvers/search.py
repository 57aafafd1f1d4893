"""The Armijo rule."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from glampen._base import EPS, Array
from glampen._runtime import checkpoint
from glampen._solvers.interface import Loss, Point


def armijo(
    loss: Loss,
    point: Point,
    target: Array,
    shift: float,
    penalty: Callable[[Array], float],
    slope: float | None = None,
) -> tuple[Point, float] | None:
    """Move toward the coefficients `target`, and the intercept by `shift`, as far as the objective
    falls enough. Return the new point and the share of the step taken, or None if none will do.

    `slope` is that of the objective along the step; by default Lund's bound on it (31).
    """
    step, charged = target - point.coef, penalty(point.coef)
    charged_there = penalty(target)
    if slope is None:
        slope = float(point.gradient @ step) + point.slope * shift + charged_there - charged
    if not math.isfinite(slope):
        return None
    # Near the optimum the decrease is below rounding, and the step is still good.
    before = point.value + charged + 2 * point.noise + 64 * EPS * abs(charged)
    share = 1.0
    for _ in range(80):
        checkpoint()
        coef = target if share == 1 else point.coef + share * step
        trial = loss.evaluate(coef, point.intercept + share * shift, point)
        after = trial.value + (charged_there if share == 1 else penalty(coef))
        if after <= before + 1e-4 * share * min(slope, 0):
            unmoved = trial.intercept == point.intercept and np.array_equal(coef, point.coef)
            return None if unmoved and share < 1 else (trial, share)
        share *= 0.5 if after - before < 100 * abs(slope) * share else 0.1
    return None
