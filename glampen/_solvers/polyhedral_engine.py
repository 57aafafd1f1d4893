"""Bounds, lassos and ridges on any maps: Newton steps, each solved by the interior-point method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glampen._base import EPS, Array
from glampen._linear.system import Plan, System, make_plan
from glampen._penalties.polyhedral import Polyhedral
from glampen._penalties.quadratic import RIGID, STIFF
from glampen._penalties.stack import Form
from glampen._solvers.interface import (
    CONVERGED,
    ITERATION_LIMIT,
    LEAST_OBJECTIVE,
    LOOSE_TOL,
    STALLED,
    Guess,
    Loss,
    Null,
    Point,
    Solution,
)
from glampen._solvers.interior import Interior, interior_point
from glampen._solvers.pirls import PIRLS, QuadraticEngine
from glampen._solvers.search import armijo

_GAP_LIMITS = (1e-10, 1e-8)  # whatever `tol` is; a wider gap would leave the active rows in doubt
_ACCEPTED_GAP = 1e-6  # if rounding stops the method short of its aim
_CG_RTOL = 1e-9
_FINISHING_ROUNDS = 3


class _Target(NamedTuple):
    coef: Array
    intercept_step: float
    value: float  # of the model


class _QuadraticModel:
    """The `Program` of one step. x is the coefficients and the intercept, less those of the point.

    The kinks of the penalty come first, and then those of the loss, if it has any.
    """

    def __init__(self, loss: Loss, point: Point, penalty: Polyhedral, lam: float, plan: Plan):
        self.loss = loss
        self.point = point
        self.penalty = penalty
        self.lam = lam
        self.plan = plan
        self.kinks = penalty.kinks(lam)
        self.curvature = loss.curvature(point)
        self.diagonal = plan.diagonal(self.curvature)
        self.floor = max(LEAST_OBJECTIVE * loss.start.value, np.finfo(float).tiny)
        self._cells = loss.kinks(point)
        row_curvatures = penalty.all_rows.curvatures(self.diagonal)
        self._ridge = np.minimum(penalty.ridge_weights(lam), RIGID * row_curvatures)
        self._at_point = penalty.stack.apply(point.coef)

        parts = [(self.kinks.low, self.kinks.high, row_curvatures[self.kinks.row])]
        if self._cells is not None:
            parts.append((self._cells.low, self._cells.high, self._cells.curvatures))
        self.low, self.high, self.curvatures = map(np.concatenate, zip(*parts))
        self.heaviest = STIFF * self.curvatures
        if plan.rotates(len(point.coef)):
            self.heaviest[: len(self.kinks.row)] *= RIGID / STIFF

    def residuals(self, x: Array) -> Array:
        at_point = [self._at_point[self.kinks.row] - self.kinks.level]
        if self._cells is not None:
            at_point.append(self._cells.residuals)
        return np.concatenate(at_point) + self.rows(x)

    def rows(self, step: Array) -> Array:
        own = self.penalty.stack.apply(step[:-1])[self.kinks.row]
        return own if self._cells is None else np.append(own, self._cells.rows(step))

    def _by_row(self, values: Array) -> Array:
        count = len(self.kinks.row)
        return np.bincount(self.kinks.row, values[:count], len(self._ridge))

    def adjoint(self, duals: Array) -> Array:
        result = np.append(self.penalty.stack.adjoint(self._by_row(duals)), 0.0)
        if self._cells is not None:
            result += self._cells.adjoint(duals[len(self.kinks.row) :])
        return result

    def _loss_gradient(self, x: Array) -> Array:
        """That of its smooth part."""
        if self._cells is not None:
            return np.zeros(len(x))
        point, curvature = self.point, self.curvature
        by_coef = point.gradient + curvature.gram.matvec(x[:-1]) + x[-1] * curvature.cross
        by_intercept = point.intercept_gradient + curvature.cross @ x[:-1] + curvature.total * x[-1]
        return np.append(by_coef, by_intercept)

    def gradient(self, x: Array) -> Array:
        stack, result = self.penalty.stack, self._loss_gradient(x)
        result[:-1] += stack.adjoint(self._ridge * (self._at_point + stack.apply(x[:-1])))
        return result

    def value(self, x: Array) -> float:
        """The model of the objective."""
        point = self.point
        if self._cells is not None:
            loss = self._cells.value(x)
        else:
            at_point = np.append(point.gradient, point.intercept_gradient)
            loss = point.value + float((at_point + self._loss_gradient(x)) @ x) / 2
        return loss + self.penalty.value(point.coef + x[:-1], self.lam)

    def objective(self, x: Array) -> float:
        # Far from the point, the model of a loss that is not quadratic may turn negative.
        return max(abs(self.value(x)), self.floor, 0 if self.loss.quadratic else self.point.value)

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        curvature = self.curvature
        if self._cells is not None:
            curvature = self._cells.curvature(weights[len(self.kinks.row) :])
        form = Form(self.penalty.stack, self._ridge + self._by_row(weights))
        system = System(self.plan, curvature, form, self.loss.has_intercept)
        return lambda right: np.append(*system.solve(right[:-1], right[-1], _CG_RTOL))

    def finished(self, found: Interior) -> _Target:
        """With the active rows of the penalty exactly on their kinks, unless that is worse."""
        coef = self.point.coef
        active = found.at_kink[: len(self.kinks.row)]
        allowed = self.value(found.x) + 10 * max(found.error, EPS) * self.objective(found.x)
        candidates = [found.x] if active.any() else []
        if candidates and self._cells is None:
            candidates.insert(0, self._on_active_set(found))
        for x in candidates:
            snapped = self._snapped(coef + x[:-1], active)
            value = self.value(np.append(snapped - coef, x[-1]))
            if value <= allowed and not self.penalty.violations(snapped).any():
                return _Target(snapped, x[-1], value)
        return _Target(self.penalty.clipped(coef + found.x[:-1]), found.x[-1], self.value(found.x))

    def _on_active_set(self, found: Interior) -> Array:
        """The minimum with the active rows held, by the method of multipliers."""
        x, active = found.x, found.at_kink
        slopes = np.where(self.residuals(x) > 0, self.high, self.low)
        duals = np.where(active, found.duals, np.nan_to_num(slopes, posinf=0, neginf=0))
        weights = active * self.heaviest
        solve = self.solver(weights)
        for _ in range(_FINISHING_ROUNDS):
            residuals = self.residuals(x)
            step = solve(-self.gradient(x) - self.adjoint(duals + weights * residuals))
            duals = duals + weights * (residuals + self.rows(step))
            x = x + step
        return x

    def _snapped(self, coef: Array, active: Array) -> Array:
        stack, rows, levels = self.penalty.stack, self.kinks.row[active], self.kinks.level[active]
        zero = np.zeros(len(self._ridge), bool)
        zero[rows[levels == 0]] = True
        importance = self.diagonal + 1e-9 * (self.diagonal.max() or 1.0)
        coef = stack.snap(coef, zero, importance).copy()
        matrix = stack.matrix[rows]
        single = np.diff(matrix.indptr) == 1
        first = matrix.indptr[:-1][single]
        coef[matrix.indices[first]] = levels[single] / matrix.data[first]
        return self.penalty.clipped(coef)


class PolyhedralEngine:
    upward = False
    stepwise = False
    reversible = False

    def __init__(self, settings: PIRLS, penalty: Polyhedral, tol: float) -> None:
        self.settings = settings
        self.penalty = penalty
        self.tol = tol
        self._plan: Plan | None = None

    def loose(self) -> PolyhedralEngine:
        return PolyhedralEngine(self.settings, self.penalty, max(self.tol, LOOSE_TOL))

    def plan(self, loss: Loss) -> Plan:
        if self._plan is None:
            self._plan = make_plan(loss.operator, self.penalty.stack, True, self.settings.linear)
        return self._plan

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        """That of the penalty without its bounds."""
        null = QuadraticEngine(self.settings, self.penalty.unbounded, self.tol).null(loss, wanted)
        return null._replace(exact=False)

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        penalty = self.penalty
        point = loss.evaluate(start.point.coef, start.point.intercept)
        gap_tol = float(np.clip(self.tol**2, *_GAP_LIMITS))
        status, inner = ITERATION_LIMIT, 0

        def penalty_value(coef: Array) -> float:
            return penalty.value(coef, lam)

        for outer in range(1, self.settings.max_iter + 1):
            model = _QuadraticModel(loss, point, penalty, lam, self.plan(loss))
            origin = np.zeros(len(point.coef) + 1)
            found = interior_point(model, origin, gap_tol)
            inner += found.iterations
            is_solved = found.error <= max(self.tol**2, _ACCEPTED_GAP)
            if not is_solved and outer == 1:
                penalty.require_feasible()
            target = model.finished(found)
            gain = (model.value(origin) - target.value) / model.objective(found.x)
            # A first step into the limits need not lower the objective.
            enters = outer == 1 and penalty.violations(point.coef).any()
            is_last = loss.is_own_model or (gain <= gap_tol and not enters)
            error = found.error if loss.is_own_model else max(found.error, gain)
            if enters or is_last:
                point = _whole_step(loss, point, target)
            elif step := armijo(loss, point, target.coef, target.intercept_step, penalty_value):
                point = step.point
            else:
                is_last, is_solved = True, is_solved and gain <= _ACCEPTED_GAP
            if is_last:
                status = CONVERGED if is_solved else STALLED
                break
        objective = point.value + penalty_value(point.coef)
        return Solution(point, objective, status, math.sqrt(error), outer, inner, "interior")


def _whole_step(loss: Loss, point: Point, target: _Target) -> Point:
    moved = loss.evaluate(target.coef, point.intercept + target.intercept_step)
    if not math.isfinite(moved.value):
        raise ValueError("the loss is not finite within the bounds; check them against the link")
    return moved
