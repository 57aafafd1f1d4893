"""The Armijo rule, as in Lund's (31)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glampen._base import EPS, Array
from glampen._runtime import checkpoint
from glampen._solvers.interface import Loss, Point

_SUFFICIENT_DECREASE = 1e-4  # Lund's v: the customary share of the predicted decrease
_MOST_TRIALS = 80  # by then the step is far below rounding
_OVERSHOOT = 100  # a rise of this many predicted decreases cuts the step to a tenth, not a half


class LineStep(NamedTuple):
    """The point that the search accepted."""

    point: Point
    length: float  # Lund's alpha: 1 for the full step


def armijo(
    loss: Loss,
    point: Point,
    target: Array,
    intercept_step: float,
    penalty: Callable[[Array], float],
    predicted: float | None = None,
) -> LineStep | None:
    """The longest step toward the coefficients `target` in which the objective falls enough.

    It is None if no step will do. `predicted` is the objective's derivative along the step, by
    default Lund's Delta.
    """
    step = target - point.coef
    penalty_here = penalty(point.coef)
    penalty_there = penalty(target)
    if predicted is None:
        loss_change = float(point.gradient @ step) + point.intercept_gradient * intercept_step
        predicted = loss_change + penalty_there - penalty_here
    if not math.isfinite(predicted):
        return None
    # Near the optimum the decrease is below rounding, and the step is still good.
    before = point.value + penalty_here + 2 * point.rounding + 64 * EPS * abs(penalty_here)
    length = 1.0
    for _ in range(_MOST_TRIALS):
        checkpoint()
        coef = target if length == 1 else point.coef + length * step
        trial = loss.evaluate(coef, point.intercept + length * intercept_step, point)
        after = trial.value + (penalty_there if length == 1 else penalty(coef))
        if after <= before + _SUFFICIENT_DECREASE * length * min(predicted, 0):
            is_same = length < 1 and trial.intercept == point.intercept
            return None if is_same and np.array_equal(coef, point.coef) else LineStep(trial, length)
        length *= 0.5 if after - before < _OVERSHOOT * abs(predicted) * length else 0.1
    return None
