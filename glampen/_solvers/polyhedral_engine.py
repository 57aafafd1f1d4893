"""Bounds, lassos and ridges on any maps: Newton steps, each solved by the interior-point method."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._linear.curvature import Direction, bordered_product
from glampen._linear.system import Plan, make_system
from glampen._penalties.polyhedral import Polyhedral
from glampen._penalties.quadratic import RIGID, STIFF, Approximation
from glampen._penalties.stack import Form
from glampen._solvers.interface import (
    CONVERGED,
    ITERATION_LIMIT,
    LOOSE_TOL,
    STALLED,
    Engine,
    Guess,
    Loss,
    Null,
    Point,
    Solution,
)
from glampen._solvers.interior import Interior, interior_point
from glampen._solvers.pirls import PIRLS, QuadraticEngine
from glampen._solvers.search import LineStep, armijo

_NAME = "an interior-point method"
_GAP_LIMITS = (1e-10, 1e-8)  # whatever `tol` is; a wider gap would leave the active rows in doubt
# Beside a knot of a long trend filter, many rows are all but free, and must be told from it.
_TREND_GAP = 1e-12
_FAR_START = 1e6  # times the objective that was reached
_ACCEPTED_GAP = 1e-6  # if rounding stops the method short of its aim
_PRICE_OF_ZEROS = 2e-7  # of the objective; rounding may make exact zeros look this much worse
_STIFFER = 100  # than its own columns say, which a row may be taken to be
_CG_RTOL = 1e-9
_FINISHING_ROUNDS = 3
_MOST_HALVINGS = 50


class _Target(NamedTuple):
    """The minimizer of one step's model."""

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
        self.origin = np.zeros(len(point.coef) + 1)
        self.iterations = 0  # of conjugate gradients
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
            self.heaviest[: len(self.kinks.row)] *= penalty.all_rows.holding_weight / STIFF
        # Rows that seemed far stiffer than they are would start on their kinks, and never leave.
        of_penalty = self.curvatures[: len(self.kinks.row)]
        np.minimum(
            of_penalty,
            _STIFFER * penalty.stack.curvatures(self.diagonal)[self.kinks.row],
            out=of_penalty,
        )

    def residuals(self, x: Array) -> Array:
        at_point = [self._at_point[self.kinks.row] - self.kinks.level]
        if self._cells is not None:
            at_point.append(self._cells.residuals)
        return np.concatenate(at_point) + self.rows(x)

    def beyond_rounding(self, residuals: Array, x: Array) -> Array:
        sizes = np.abs(self.point.coef) + np.abs(x[:-1])
        rounding = np.zeros(len(residuals))
        rounding[: len(self.kinks.row)] = self.penalty.stack.rounding(sizes)[self.kinks.row]
        return residuals - np.clip(residuals, -rounding, rounding)

    def rows(self, step: Array) -> Array:
        of_penalty = self.penalty.stack.apply(step[:-1])[self.kinks.row]
        return of_penalty if self._cells is None else np.append(of_penalty, self._cells.rows(step))

    def _by_row(self, values: Array) -> Array:
        """Values of the penalty's kinks, summed for each row of its stack."""
        count = len(self.kinks.row)
        return np.bincount(self.kinks.row, values[:count], len(self._ridge))

    def adjoint(self, duals: Array) -> Array:
        result = np.append(self.penalty.stack.adjoint(self._by_row(duals)), 0.0)
        if self._cells is not None:
            result += self._cells.adjoint(duals[len(self.kinks.row) :])
        return result

    def _loss_gradient(self, x: Array) -> Array:
        """The gradient of the smooth part of the loss's model."""
        if self._cells is not None:
            return np.zeros(len(x))
        change = bordered_product(self.curvature, Direction(x[:-1], x[-1]))
        return np.append(
            self.point.gradient + change.coef, self.point.intercept_gradient + change.intercept
        )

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
        least = 0 if self.loss.quadratic else self.point.value
        return self.loss.floored(max(abs(self.value(x)), least))

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        curvature = self.curvature
        if self._cells is not None:
            curvature = self._cells.curvature(weights[len(self.kinks.row) :])
        form = Form(self.penalty.stack, self._ridge + self._by_row(weights))
        system = make_system(self.plan, curvature, form, self.loss.has_intercept)

        def solve(right: Array) -> Array:
            before = system.iterations
            direction = system.solve(right[:-1], right[-1], _CG_RTOL)
            self.iterations += system.iterations - before
            return np.append(*direction)

        return solve

    def is_outside(self, gap_tol: float) -> bool:
        """Whether the point breaks the limits by enough to matter."""
        violations = self.penalty.violations(self.point.coef)[self.kinks.row]
        cost = self.curvatures[: len(violations)] @ violations**2
        return bool(cost > gap_tol * self.objective(self.origin))

    def finished(self, found: Interior) -> _Target:
        """The minimizer, with the active rows exactly on their kinks unless that is worse."""
        coef = self.point.coef
        active = found.at_kink[: len(self.kinks.row)]
        slack = max(10 * found.error, _PRICE_OF_ZEROS) * self.objective(found.x)
        allowed = self.value(found.x) + slack + 10 * self.point.rounding
        candidates = [found.x]
        if self._cells is None:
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
            residuals = self.beyond_rounding(self.residuals(x), x)
            step = solve(-self.gradient(x) - self.adjoint(duals + weights * residuals))
            duals = duals + weights * (residuals + self.rows(step))
            x = x + step
        return x

    def _snapped(self, coef: Array, active: Array) -> Array:
        """The nearest coefficients at which the `active` rows are exactly on their kinks."""
        stack, rows, levels = self.penalty.stack, self.kinks.row[active], self.kinks.level[active]
        zero = np.zeros(len(self._ridge), bool)
        zero[rows[levels == 0]] = True
        coef = stack.snap(coef, zero, self.diagonal).copy()
        matrix = stack.matrix[rows]
        single = np.diff(matrix.indptr) == 1
        first = matrix.indptr[:-1][single]
        coef[matrix.indices[first]] = levels[single] / matrix.data[first]
        return self.penalty.clipped(coef)


class PolyhedralEngine(Engine):
    """Newton's method, with the interior-point method for each step's quadratic model."""

    def __init__(self, settings: PIRLS, penalty: Polyhedral, tol: float) -> None:
        self.settings = settings
        self.penalty = penalty
        self.tol = tol
        self._all_rows = QuadraticEngine(settings, penalty.all_rows, tol, has_kinks=True)
        self._without_kinks = QuadraticEngine(settings, penalty.unbounded, tol)

    def loose(self) -> PolyhedralEngine:
        return PolyhedralEngine(self.settings, self.penalty, max(self.tol, LOOSE_TOL))

    def plan(self, loss: Loss) -> Plan:
        return self._all_rows.plan(loss)

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        """The null fit of the penalty without its bounds."""
        engine, penalty = self._without_kinks, self.penalty.unbounded
        if wanted and penalty.is_long_trend and penalty.selecting.any():
            held = holding_engine(
                self.settings, penalty.restricted(penalty.factors > 0, False), self.tol
            )
            null = engine.null_at(loss, held.solve(loss, 0.0, Solution.starting_at(loss.start)))
        else:
            null = engine.null(loss, wanted)
        return null._replace(exact=False) if self.penalty.boxes else null

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        """Newton's steps until the model's minimizer gains nothing.

        A loss that is its own model needs only one.
        """
        penalty = self.penalty
        if not len(penalty.kinks(lam).row) and loss.kinks(start.point) is None:
            return self._without_kinks.solve(loss, lam, start)
        point = loss.evaluate(start.point.coef, start.point.intercept)
        gap_tol = float(np.clip(self.tol**2, *_GAP_LIMITS))
        aim = _TREND_GAP if penalty.unbounded.is_long_trend else gap_tol
        accepted = max(self.tol**2, _ACCEPTED_GAP)
        status: str | None = None
        steps = iterations = 0
        while status is None:
            # Minimize the model. `gain` is the share of the objective that its minimizer saves.
            model = _QuadraticModel(loss, point, penalty, lam, self.plan(loss))
            found = interior_point(model, model.origin, aim, self.settings.max_iter - steps)
            steps += found.iterations
            iterations += model.iterations
            is_outside = model.is_outside(gap_tol)
            if found.error > accepted and is_outside:
                penalty.require_feasible()
            target = model.finished(found)
            gain = (model.value(model.origin) - target.value) / model.objective(found.x)
            error = found.error if loss.is_own_model else max(found.error, gain)
            is_accurate, has_settled = error <= accepted, gain <= gap_tol
            is_out_of_steps = steps >= self.settings.max_iter
            if _was_far(model, target) and loss.is_own_model and not is_out_of_steps:
                point = _finite_step(loss, point, target)
                continue
            # Take the step that suits, or find that there is none.
            if is_accurate and (loss.is_own_model or (has_settled and not is_outside)):
                point, status = _finite_step(loss, point, target), CONVERGED
            elif is_outside:  # a step into the limits need not lower the objective
                point = _finite_step(loss, point, target)
            elif found.error > gap_tol and is_out_of_steps and not loss.is_own_model:
                status = ITERATION_LIMIT
            elif gain > 0 and (step := _line_search(loss, point, target, penalty, lam)):
                point = step.point
            else:
                status = CONVERGED if is_accurate else STALLED

            # Stop if another turn is not allowed, or would change nothing.
            if status != CONVERGED and is_out_of_steps:
                status = ITERATION_LIMIT
            elif status is None and (loss.is_own_model or has_settled) and not is_outside:
                status = STALLED
        objective = point.value + penalty.value(point.coef, lam)
        residual = math.sqrt(error)
        return Solution(point, objective, status, residual, steps, iterations, "pirls", (_NAME,))


def holding_engine(settings: PIRLS, held: Approximation, tol: float) -> Engine:
    """The engine for a fit with some rows held at zero.

    No ridge is heavy enough to hold a long trend, but the interior-point method carries multipliers
    too.
    """
    if held.is_long_trend:
        return PolyhedralEngine(settings, Polyhedral(held.pieces, held.stack.size), tol)
    return QuadraticEngine(settings, held, tol)


def _line_search(
    loss: Loss, point: Point, target: _Target, penalty: Polyhedral, lam: float
) -> LineStep | None:
    value = functools.partial(penalty.value, lam=lam)
    return armijo(loss, point, target.coef, target.intercept_step, value)


def _was_far(model: _QuadraticModel, target: _Target) -> bool:
    """Whether the model carries so much of its start's rounding that it must be made again."""
    reached = model.loss.floored(abs(target.value) + model.point.rounding)
    return model.point.value > _FAR_START * reached


def _finite_step(loss: Loss, point: Point, target: _Target) -> Point:
    """The whole step, unless it leaves the domain of the loss."""
    coef, intercept_step = target.coef, target.intercept_step
    for _ in range(_MOST_HALVINGS):
        moved = loss.evaluate(coef, point.intercept + intercept_step)
        if math.isfinite(moved.value):
            return moved
        coef, intercept_step = (coef + point.coef) / 2, intercept_step / 2
    raise ValueError("the loss is not finite within the bounds; check them against the link")
