"""The local quadratic approximation of Oelker and Tutz (2014), as published. Their iteration (4) is

    theta <- theta + nu (X'WX + A)^-1 (score - A theta),      A = sum_l w_l a_l a_l',

with Fisher's weights W. A penalty p on the size t of a_l' theta has w_l = p'(t) / sqrt(t^2 + c).
For L0 it is the adaptive ridge of Frommlet and Nuel (2016), whose weights start at one and are then
(t^gamma + delta^gamma)^(-2 / gamma).
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from glampen._base import Array, integer, number
from glampen._linear.system import make_system
from glampen._penalties.quadratic import RIGID, STIFF, Approximation
from glampen._penalties.shapes import L0, Root, Shape
from glampen._penalties.stack import Form, join
from glampen._solvers.interface import (
    CONVERGED,
    ITERATION_LIMIT,
    STALLED,
    Guess,
    Loss,
    Null,
    Point,
    Solution,
    residual_scale,
)
from glampen._solvers.pirls import QuadraticEngine, with_exact_zeros
from glampen._solvers.search import armijo
from glampen._storable import picklable

_RTOL = 1e-10  # of a system that is too large to factor
_GAIN_PER_TOL = 0.01  # the share of the objective that may be left when the steps have become small


@picklable("lqa")
@dataclass(frozen=True, kw_only=True)
class LQA:
    """Settings of the local quadratic approximation, as Oelker and Tutz (2014) published it.

    It minimizes the objective with ``sqrt(t**2 + c)`` in the place of each size ``|t|``. So what
    the other solvers set to zero is only small here, about ``sqrt(c)``. The fit's `df` is the trace
    of the hat matrix. It stops once the coefficients change by no more than `tol` times their size,
    unless a Newton step shows that they are only crawling.

    Parameters
    ----------
    c : float
        In the squared units of the coefficients.
    step : float
        The step length, at most 1. A step that would raise the objective is shortened.
    max_iter : int
        The most steps for one lambda.
    delta, gamma : float
        For `L0`, which runs as the adaptive ridge of Frommlet and Nuel (2016) with the weights
        ``(|t|**gamma + delta**gamma)**(-2 / gamma)``. Entries that end below `delta` become zero.
    refit : bool
        For `L0`: whether the selected entries are fitted again without the count. Otherwise they
        keep the shrunken values of the adaptive ridge.
    """

    c: float = 1e-5
    step: float = 1.0
    max_iter: int = 10_000
    delta: float = 1e-5
    gamma: float = 2.0
    refit: bool = True

    def __post_init__(self) -> None:
        for name in ("c", "step", "delta", "gamma"):
            number(name, getattr(self, name), strict=True)
        number("step", self.step, 0, 1)
        integer("max_iter", self.max_iter, 1)


def _weights(shape: Shape, t: Array, lam: Array, settings: LQA) -> Array:
    """w_l, for the sizes t."""
    if isinstance(shape, L0):  # through logarithms, since the powers may overflow
        logs = (
            settings.gamma * np.log(np.maximum(t, 1e-300)),
            settings.gamma * np.log(settings.delta),
        )
        return lam / 2 * np.exp(-2 / settings.gamma * np.logaddexp(*logs))
    smoothed = np.sqrt(t * t + settings.c)
    if shape.convex or isinstance(shape, Root):  # (t^2 + c)^(q / 2), as in their table 1
        return shape.weight(smoothed, lam)
    return shape.derivative(t, lam) / smoothed


class LQAEngine:
    """`exact` has the same penalty. It lends its plan for the systems, and its largest lambda."""

    stepwise = reversible = False

    def __init__(self, settings: LQA, exact: QuadraticEngine) -> None:
        self._settings = settings
        self._exact = exact
        self.upward = exact.upward

    def loose(self) -> LQAEngine:
        return LQAEngine(self._settings, self._exact.loose())

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        lambda_max = self._exact.null(loss).lambda_max if wanted else np.inf
        return Null(Solution.starting_at(loss.start), lambda_max, False)

    def _group_weights(self, penalty: Approximation, lam: float, t: Array, data: Array) -> Array:
        """`data` is the diagonal of X'WX."""
        is_held, curvatures = np.isinf(penalty.factors), penalty.curvatures(data)
        strength = lam * np.where(is_held, 0.0, penalty.factors)
        pairs = zip(penalty.pieces, penalty.stack.groups)
        weights = join([_weights(own.shape, t[g], strength[g], self._settings) for own, g in pairs])
        return np.where(is_held, STIFF * curvatures, np.minimum(weights, RIGID * curvatures))

    def _iterate(
        self, loss: Loss, penalty: Approximation, lam: float, point: Point, is_first: bool
    ) -> Solution:
        settings, tol, plan, stack = (
            self._settings,
            self._exact.tol,
            self._exact.plan(loss),
            penalty.stack,
        )
        starts_at_one = is_first * penalty.mark(
            [_cannot_leave_zero(own.shape) for own in penalty.pieces]
        )
        status, steps, products, change = ITERATION_LIMIT, 0, 0, np.inf
        while status == ITERATION_LIMIT and steps < settings.max_iter:
            # W and A.
            fisher = loss.curvature(point, "expected")
            sizes = penalty.sizes(point.coef) + (steps == 0) * starts_at_one
            weights = self._group_weights(penalty, lam, sizes, plan.diagonal(fisher))
            a = Form(stack, stack.by_row(weights))

            # (4).
            system = make_system(plan, fisher, a, loss.has_intercept)
            gradient = point.gradient + a.apply(point.coef)
            direction = system.solve(-gradient, -point.intercept_gradient, _RTOL)
            target = point.coef + settings.step * direction.coef
            taken = armijo(loss, point, target, settings.step * direction.intercept, a.value)
            steps, products = steps + 1, products + system.iterations

            # The stopping rule.
            last, point = point, point if taken is None else taken.point
            change = _relative_change(last, point)
            if change <= tol and self._gain(loss, penalty, lam, point) <= _GAIN_PER_TOL * tol:
                status = CONVERGED
            elif change == 0:
                status = STALLED
        point = with_exact_zeros(loss, plan, stack, point, np.isinf(penalty.factors))
        name = "the adaptive ridge of Frommlet and Nuel" if penalty.counts.any() else _NAME
        objective = point.value + penalty.value(point.coef, lam)
        return Solution(point, objective, status, change, steps, products, "lqa", (name,))

    def _gain(self, loss: Loss, penalty: Approximation, lam: float, point: Point) -> float:
        """The share of the smoothed objective that a step with its true curvature would gain."""
        plan, stack, fisher = (
            self._exact.plan(loss),
            penalty.stack,
            loss.curvature(point, "expected"),
        )
        sizes, data = penalty.sizes(point.coef), plan.diagonal(fisher)
        weights = self._group_weights(penalty, lam, sizes, data)
        gradient = point.gradient + Form(stack, stack.by_row(weights)).apply(point.coef)
        straight = penalty.bend * sizes**2 / (sizes**2 + self._settings.c)
        hessian = Form(stack, stack.by_row(weights * (1 - straight * np.isfinite(penalty.factors))))
        system = make_system(plan, fisher, hessian, loss.has_intercept)
        step = system.solve(gradient, point.intercept_gradient)
        decrement = float(gradient @ step.coef + point.intercept_gradient * step.intercept)
        objective = point.value + penalty.value(point.coef, lam)
        scale = residual_scale(loss, point, objective, system.diagonal, fisher.total)
        return scale.relative(decrement) ** 2

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        penalty, last = self._exact.penalty, start.last_iterate
        point = start.point if last is None else loss.evaluate(last.coef, last.intercept)
        solution = self._iterate(loss, penalty, lam, point, is_first=last is None)
        iterate = solution.point.without_curvature()
        if lam > 0 and penalty.counts.any():
            solution = self._selected(loss, lam, solution)
        return dataclasses.replace(solution, last_iterate=iterate)

    def _selected(self, loss: Loss, lam: float, solution: Solution) -> Solution:
        penalty, plan = self._exact.penalty, self._exact.plan(loss)
        is_small = penalty.sizes(solution.point.coef) < self._settings.delta
        zero = np.isinf(penalty.factors) | (penalty.counts & penalty.selecting & is_small)
        solution.point = with_exact_zeros(loss, plan, penalty.stack, solution.point, zero)
        if self._settings.refit and solution.converged:
            rest = penalty.restricted(zero, keep=True)
            final = self._iterate(loss, rest, lam, solution.point, is_first=False)
            solution = dataclasses.replace(final, algorithm=("a refit",)).after(solution)
        solution.objective = solution.point.value + penalty.value(solution.point.coef, lam)
        return solution

    def degrees_of_freedom(self, loss: Loss, lam: float, point: Point) -> float:
        """The trace of (X'WX + A)^-1 X'WX."""
        penalty, plan, fisher = (
            self._exact.penalty,
            self._exact.plan(loss),
            loss.curvature(point, "expected"),
        )
        if self._settings.refit and lam > 0:
            penalty = penalty.restricted(penalty.zeros(point.coef), keep=True)
        weights = self._group_weights(
            penalty, lam, penalty.sizes(point.coef), plan.diagonal(fisher)
        )
        a = Form(penalty.stack, penalty.stack.by_row(weights))
        return make_system(plan, fisher, a, loss.has_intercept).degrees_of_freedom()


_NAME = "the local quadratic approximation of Oelker and Tutz"


def _cannot_leave_zero(shape: Shape) -> bool:
    return isinstance(shape, L0 | Root) and not shape.convex


def _relative_change(old: Point, new: Point) -> float:
    moved = np.abs(new.coef - old.coef).sum() + abs(new.intercept - old.intercept)
    return float(moved / (np.abs(old.coef).sum() + abs(old.intercept) or moved or 1.0))
