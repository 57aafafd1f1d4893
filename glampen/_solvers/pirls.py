"""Penalized iteratively reweighted least squares, on a local quadratic approximation.

Each step solves (X'WX + A) d = -gradient, where A is the curvature of the penalty, and searches
along d. A penalty with kinks is smoothed over a width, which narrows tenfold each time that the
steps have settled. At the end, what only the smoothing keeps away from zero is set to zero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glampen._base import TINY, Array, choice, integer
from glampen._linear.curvature import Curvature
from glampen._linear.orthogonal import OrthogonalSystem
from glampen._linear.system import Plan, System, make_plan, make_system
from glampen._penalties.quadratic import Approximation, Local, Smoothed
from glampen._penalties.stack import Form, Stack
from glampen._solvers.dual_bound import dual_bound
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
    residual_scale,
    ridge_lambda_max,
)
from glampen._solvers.newton import newton_step
from glampen._solvers.search import LineStep
from glampen._storable import picklable

_NULL_TOL = 1e-8  # lambda_max is read off the null fit's gradient
_RTOL = 1e-3  # of a linear system; the next step corrects the rest
_NEAR = 1e-3  # a residual at which the working weights have all but settled

# Widths of the smoothing: from a cold start, from the last lambda's solution, and at the end.
WIDE, WARM_WIDTH = 1.0, 0.01
_WIDTH_PER_TOL, _LAST_WIDTH_LIMITS = 1e-3, (1e-9, 1e-6)
_ADAPTIVE_RIDGE_DELTA = 1e-5  # Frommlet and Nuel's
# A width is divided by the first once the squared residual is below the second times the width.
_NARROWING, _NARROWING_GAIN = 10, 0.01

# A group is still if it moved by less than this share of its size. The adaptive ridge all but stops
# where a coefficient is only just on its way out, and needs the stricter test.
_STILL, _STILL_RIDGE = 0.3, 1e-4
_WIDEST_GAP = 1e-4  # of the objective
_NEGLIGIBLE_EXCESS = 1e-7  # of the objective, from a ridge that had to be weakened


@picklable("pirls")
@dataclass(frozen=True, kw_only=True)
class PIRLS:
    """Settings of the solver by Newton's steps, which takes any mix of penalties on linear maps.

    Ridges need no more than that. Lassos and bounds go to an interior-point method. Any other
    penalty is smoothed, and the smoothing narrows until the zeros are exact. For the published
    local quadratic approximation, see `LQA`.

    Parameters
    ----------
    linear : {"auto", "banded", "cg"}
        Solve the linear systems by a banded Cholesky factorization or by preconditioned conjugate
        gradients. By default it factors while that is cheaper.
    max_iter : int
        The most steps for one lambda.
    """

    linear: str = "auto"
    max_iter: int = 1000

    def __post_init__(self) -> None:
        choice("linear", self.linear, ("auto", "banded", "cg"))
        integer("max_iter", self.max_iter, 1)


def with_exact_zeros(loss: Loss, plan: Plan, stack: Stack, point: Point, zero: Array) -> Point:
    """The nearest point at which the groups marked `zero` vanish."""
    if not zero.any():
        return point
    diagonal = plan.diagonal(loss.curvature(point))
    return loss.evaluate(stack.snap(point.coef, zero, diagonal), point.intercept, point)


def _name(penalty: Approximation) -> str:
    if penalty.is_quadratic:
        return "PIRLS"
    method = "the adaptive ridge" if penalty.upward else "PIRLS"
    return f"{method} with a smoothing that narrows"


class QuadraticEngine(Engine):
    """PIRLS tied to a penalty: its null fit, its warm starts, and the adaptive ridge for L0."""

    def __init__(
        self, settings: PIRLS, penalty: Approximation, tol: float, has_kinks: bool = False
    ) -> None:
        holds_rows = bool(np.isinf(penalty.factors).any())
        self._is_stiff = has_kinks or holds_rows or not penalty.is_quadratic
        self.settings, self.penalty, self.tol = settings, penalty, tol
        self.upward = penalty.upward
        self.stepwise = not penalty.is_convex and not penalty.upward
        self._plan: Plan | None = None

    def loose(self) -> QuadraticEngine:
        return QuadraticEngine(self.settings, self.penalty, max(self.tol, LOOSE_TOL))

    def plan(self, loss: Loss) -> Plan:
        """How its linear systems are solved. That is decided once."""
        if self._plan is None:
            self._plan = make_plan(
                loss.operator, self.penalty.stack, self._is_stiff, self.settings.linear
            )
        return self._plan

    def _smoothed(self, loss: Loss, penalty: Approximation, lam: float, point: Point) -> Smoothed:
        diagonal = self.plan(loss).diagonal(loss.curvature(point))
        size = max(loss.start_value, point.value, TINY)
        rotates = self.plan(loss).rotates(len(diagonal))
        return Smoothed(penalty, lam, diagonal, size, point.coef, rotates)

    def system(
        self, loss: Loss, lam: float, point: Point, weights: str, plan: Plan | None = None
    ) -> System | OrthogonalSystem:
        """The system at a solution, whose inverse gives its degrees of freedom and covariance."""
        plan, curvature = plan or self.plan(loss), loss.curvature(point, weights)
        diagonal, size = plan.diagonal(curvature), max(loss.start_value, TINY)
        smoothed = Smoothed(
            self.penalty, lam, diagonal, size, point.coef, plan.rotates(len(diagonal))
        )
        return make_system(plan, curvature, smoothed.settled(point.coef), loss.has_intercept)

    def refit(self, loss: Loss, point: Point, zero: Array) -> Solution:
        """The unpenalized fit with the groups marked `zero` held there."""
        return self._descend(loss, self.penalty.restricted(zero, keep=False), 0.0, point, WIDE)

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        penalty = self.penalty
        solution = Solution(loss.start, loss.start.value, CONVERGED, 0.0, solver="pirls")
        if not (wanted or self.stepwise):
            return Null(solution, math.inf, False)
        if penalty.selecting.any():
            held = penalty.restricted(penalty.factors > 0, keep=False)
            solution = self._descend(loss, held, 0.0, loss.start, WIDE, min(self.tol, _NULL_TOL))
        return self.null_at(loss, solution.without_solver_state())

    def null_at(self, loss: Loss, solution: Solution) -> Null:
        """Where a path starts, given the fit with all that is penalized held at zero."""
        penalty = self.penalty
        if solution.residual <= self.tol:
            solution.status = CONVERGED
        point, curvature = solution.point, loss.curvature(solution.point)
        diagonal = self.plan(loss).diagonal(curvature)
        rounding = residual_scale(loss, point, 0.0, diagonal, curvature.total).rounding
        if point.gradient**2 @ (1 / np.where(diagonal > 0, diagonal, np.inf)) <= rounding:
            return Null(solution, 0.0, bool(penalty.selecting.any()))
        finite = np.where(np.isinf(penalty.factors), 0.0, penalty.factors)
        if self.upward:
            return Null(solution, self._lambda_max_of_counts(loss, point, finite), False)
        if (penalty.selecting & (finite > 0)).any():
            bound = dual_bound(loss, point, penalty, self.plan(loss))
            # A part that does not select lets its rows go at any lambda.
            all_select = bool((penalty.selecting | (finite == 0)).all())
            return Null(solution, bound.lam, all_select and bound.is_balanced)
        rows = penalty.stack.apply(point.gradient)
        penalty_curvature = float(finite @ penalty.stack.by_group(rows * rows))
        return Null(solution, ridge_lambda_max(curvature, point.gradient, penalty_curvature), False)

    def _full_model(self, loss: Loss, start: Point) -> Solution:
        """The fit without the penalty, apart from its infinite factors."""
        return self.refit(loss, start, np.isinf(self.penalty.factors))

    def _lambda_max_of_counts(self, loss: Loss, null: Point, factors: Array) -> float:
        """A lambda at which no group is worth what all of them gain together."""
        penalty, full = self.penalty, self._full_model(loss, null).point
        values = penalty.each("value", penalty.magnitudes(full.coef), factors)
        values = values[penalty.selecting & (values > 0)]
        return 2 * max(null.value - full.value, 0.0) / values.max() if len(values) else 0.0

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        if lam == 0:
            return self._full_model(loss, start.point)
        if self.upward:
            return self._adaptive_ridge(loss, lam, start)
        width = WIDE if start.last_iterate is None else WARM_WIDTH
        return self._descend(loss, self.penalty, lam, start.point, width)

    def _adaptive_ridge(self, loss: Loss, lam: float, start: Solution) -> Solution:
        """Frommlet and Nuel's adaptive ridge, from the full model or from its own last iterate.

        What it selects is then fitted without the count.
        """
        penalty = self.penalty
        if start.last_iterate is None:
            full = self._full_model(loss, start.point).point
            solution = self._descend(loss, penalty, lam, full, WIDE)
        else:
            solution = self._descend(loss, penalty, lam, start.last_iterate, 0.0)
        if penalty.counts.any():
            rest = penalty.restricted(penalty.zeros(solution.point.coef), keep=True)
            final = self._descend(loss, rest, lam, solution.point, WIDE)
            smoothed = self._smoothed(loss, penalty, lam, final.point)
            solution.point = final.point
            solution.objective = final.point.value + smoothed.exact(final.point.coef)
            solution.outer += final.outer
            solution.algorithm += ("a refit",)
            solution.status = final.status if solution.converged else solution.status
        return solution

    def _descend(
        self,
        loss: Loss,
        penalty: Approximation,
        lam: float,
        start: Point,
        width: float,
        tol: float | None = None,
    ) -> Solution:
        smoothed = self._smoothed(loss, penalty, lam, start)
        descent = _Descent(loss, smoothed, self.plan(loss), start, width, tol or self.tol)
        return descent.solution(descent.run(self.settings.max_iter))


class _Descent:
    """The iteration of Oelker and Tutz, while the width of the smoothing falls.

    A width is a share of the scale of the coefficients.
    """

    def __init__(
        self, loss: Loss, smoothed: Smoothed, plan: Plan, start: Point, width: float, tol: float
    ) -> None:
        self._loss = loss
        self._smoothed = smoothed
        self._penalty = smoothed.penalty
        self._plan = plan
        self._tol = tol
        self._last_width = float(np.clip(_WIDTH_PER_TOL * tol, *_LAST_WIDTH_LIMITS))
        if self._penalty.upward:
            self._last_width = _ADAPTIVE_RIDGE_DELTA
        self._point = self._best = start
        self._best_objective = self._objective(start)
        self._system: System | OrthogonalSystem | None = None
        self._took_full_step = False
        self._residual = math.inf
        self._outer = self._inner = 0
        self._narrow(0.0 if self._penalty.is_quadratic else width, self._best_objective)

    def _objective(self, point: Point) -> float:
        return point.value + self._smoothed.exact(point.coef)

    def _narrow(self, width: float, objective: float) -> None:
        self._width = max(width, self._last_width)
        self._smoothed.narrow(self._width, self._loss.floored(objective))

    def run(self, max_iter: int) -> str:
        """Iterate until the narrowest smoothing is solved, and return the status."""
        loss, smoothed = self._loss, self._smoothed
        while self._outer < max_iter:
            # The working weights, and A_lambda: the penalty's local quadratic approximation.
            point, curvature = self._point, loss.curvature(self._point)
            local = smoothed.local(point.coef)
            system = self._updated_system(curvature, local.form)

            # The penalized weighted least squares step.
            before, system.solved = system.iterations, True
            step = newton_step(loss, point, system, local.gradient, smoothed.value, _RTOL)
            self._outer += 1
            self._inner += system.iterations - before
            objective = self._objective(point)
            scale = residual_scale(loss, point, objective, system.diagonal, curvature.total)
            self._residual = scale.relative(step.decrement)
            if step.taken is not None:
                self._accept(step.taken)
                smoothed.update_signs(local, step.direction)

            # Stop, or narrow the smoothing.
            is_narrowest = self._width == self._last_width
            is_optimal = self._residual <= self._tol and is_narrowest and system.solved
            if is_optimal and (step.taken is None or self._has_structure(local, step.direction)):
                return CONVERGED
            if is_narrowest and step.taken is None:
                return STALLED
            has_settled = step.taken is None or self._residual**2 <= _NARROWING_GAIN * self._width
            if has_settled and not is_narrowest:
                self._narrow(self._width / _NARROWING, objective)
        return ITERATION_LIMIT

    def _updated_system(self, curvature: Curvature, form: Form) -> System | OrthogonalSystem:
        """The system for the next step.

        After a full step from near the optimum of a ridge, the old factor measures the residual as
        well as a new one would.
        """
        is_near = self._loss.quadratic or self._residual < min(self._tol**0.5, _NEAR)
        may_keep = self._penalty.is_quadratic and self._took_full_step and is_near
        if self._system is None or not may_keep:
            intercept = self._loss.has_intercept
            self._system = make_system(self._plan, curvature, form, intercept, self._system)
        return self._system

    def _accept(self, step: LineStep) -> None:
        self._point = step.point
        self._took_full_step = step.length == 1
        if (objective := self._objective(step.point)) < self._best_objective:
            self._best, self._best_objective = step.point, objective

    def _has_structure(self, local: Local, step: Array) -> bool:
        """Whether the last step left every group still, and none on its way to or from zero.

        A group that is on its way hardly changes the objective, but it decides the structure.
        """
        penalty = self._penalty
        if penalty.is_quadratic:
            return True
        rounding = penalty.stack.by_group(penalty.stack.rounding(self._point.coef))
        moved = penalty.sizes(step) - rounding
        is_still = moved <= np.where(penalty.bend == 0, _STILL_RIDGE, _STILL) * local.norms
        return bool(is_still[penalty.selecting & (self._smoothed.strength > 0)].all())

    def _with_exact_zeros(self, point: Point, zero: Array) -> Point:
        return with_exact_zeros(self._loss, self._plan, self._smoothed.stack, point, zero)

    def _excess(self, point: Point) -> float:
        """The share of the objective by which the point is known to fall short of the optimum.

        It is zero if that is within what the tolerance allows.
        """
        objective, iterate = self._objective(point), self._point
        size = self._loss.floored(objective)
        if self._penalty.is_convex and not self._penalty.is_quadratic:
            # The smoothed optimum bounds the true one from below. The gap stays open if rounding
            # kept the widths from shrinking.
            gap = (objective - iterate.value - self._smoothed.floor(iterate.coef)) / size
            if gap > max(self._tol, _WIDEST_GAP):
                return gap
        weakened = self._smoothed.held_back(point.coef) / size
        return weakened if weakened > max(self._tol**2, _NEGLIGIBLE_EXCESS) else 0.0

    def solution(self, status: str) -> Solution:
        """The result, with exact zeros. After an early stop it is the best point that was seen."""
        smoothed, residual = self._smoothed, self._residual
        if status != CONVERGED:
            point = self._with_exact_zeros(self._best, smoothed.held)
        else:
            point = self._with_exact_zeros(self._point, smoothed.vanished(self._point.coef))
            if excess := self._excess(point):
                status, residual = STALLED, math.sqrt(excess)
                point = min(point, self._best, key=self._objective)
        objective = self._objective(point)
        return Solution(
            point,
            objective,
            status,
            residual,
            self._outer,
            self._inner,
            "pirls",
            (_name(self._penalty),),
            last_iterate=self._point,
        )
