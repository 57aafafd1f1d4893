"""The lambda from which a penalty on maps holds all its selecting groups at zero."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._linear.curvature import Curvature, bordered_product
from glampen._linear.orthogonal import OrthogonalSystem
from glampen._linear.system import Plan, System, make_system
from glampen._penalties.quadratic import STIFF, Approximation
from glampen._penalties.stack import Form
from glampen._solvers.interface import Loss, Point

_MOST_REWEIGHTINGS, _LEAST_PROGRESS = 20, 0.005
_LEAST_WEIGHT, _LEAST_RATIO = 1e-5, 1e-2  # keep the reweighted system within reach
_REFINEMENTS = 2
_SAFETY = 1e-5  # so that rounding does not let a group go at that very lambda
_BALANCE = 1e-4  # of the largest dual


class DualBound(NamedTuple):
    """That lambda, and whether it can be trusted."""

    lam: float
    is_balanced: bool  # whether its duals cancel the gradient; rounding may prevent that


def _penalized_step(system: System | OrthogonalSystem, curvature: Curvature, point: Point) -> Array:
    """The Newton step, less what it moves where the penalty is free.

    That part is only the error of the point, but its rounding would swamp the rest.
    """
    first = system.solve(-point.gradient, -point.intercept_gradient)
    change = bordered_product(curvature, first)
    return system.solve(
        -point.gradient - change.coef, -point.intercept_gradient - change.intercept
    ).coef


def dual_bound(loss: Loss, null: Point, penalty: Approximation, plan: Plan) -> DualBound:
    """A lambda at which the null fit is optimal, and which is near the least such lambda.

    Under heavy ridge weights, weight times row is a dual solution at the null fit, and its largest
    entry is such a lambda. Where rows are redundant, as for all pairs, Lawson's reweighting brings
    it down.
    """
    stack, curvature = penalty.stack, loss.curvature(null)
    selecting = penalty.selecting & np.isfinite(penalty.factors)
    factors = np.where(selecting, penalty.factors, 1.0)
    heaviest = penalty.holding_weight if plan.rotates(stack.size) else STIFF
    full_weights = heaviest / 10 * penalty.curvatures(plan.diagonal(curvature))

    def sizes(duals: Array) -> Array:
        return np.sqrt(stack.by_group(duals * duals)) / factors

    def missing_duals(system: System | OrthogonalSystem, weights: Array, duals: Array) -> Array:
        """The duals that would cancel what is left of the gradient.

        What is left lies in long waves, which need large duals.
        """
        left = system.solve(-null.gradient - stack.adjoint(duals), -null.intercept_gradient).coef
        return weights * stack.apply(left)

    refinements = _REFINEMENTS if penalty.is_long_trend else 0  # its weights magnify rounding
    shares, best = factors**2, math.inf
    for _ in range(_MOST_REWEIGHTINGS):
        shares = np.clip(shares / shares[selecting].max(), _LEAST_WEIGHT, 1)
        weights = stack.by_row(full_weights * np.where(selecting, shares, penalty.factors > 0))
        system = make_system(plan, curvature, Form(stack, weights), loss.has_intercept)
        duals = weights * stack.apply(_penalized_step(system, curvature, null))
        for _ in range(refinements):
            duals += missing_duals(system, weights, duals)
        largest = float(sizes(duals)[selecting].max())
        is_unique = penalty.is_long_trend and len(penalty.pieces) == 1
        if is_unique or largest == 0 or largest > (1 - _LEAST_PROGRESS) * best:
            break
        shares, best = shares / np.maximum(sizes(duals) / largest, _LEAST_RATIO), largest
    missing = sizes(missing_duals(system, weights, duals))[selecting].max()
    return DualBound(min(best, largest) * (1 + _SAFETY), bool(missing <= _BALANCE * largest))
