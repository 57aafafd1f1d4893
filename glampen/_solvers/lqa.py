"""The local quadratic approximation of Oelker and Tutz (2014), as published.

Their iteration (4) is

    theta <- theta + nu (X'WX + A)^-1 (score - A theta),      A = sum_l w_l a_l a_l',

with Fisher's weights W. A penalty p on the size t of a_l' theta has w_l = p'(t) / sqrt(t^2 + c).
For L0 it is the adaptive ridge of Frommlet and Nuel (2016), whose weights start at one and are then
(t^gamma + delta^gamma)^(-2 / gamma).
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from glampen._base import TINY, Array, integer, number
from glampen._linear.system import make_system
from glampen._penalties.quadratic import RIGID, STIFF, Approximation
from glampen._penalties.shapes import L0, Root, Shape
from glampen._penalties.stack import Form, join
from glampen._solvers.interface import (
    CONVERGED,
    ITERATION_LIMIT,
    STALLED,
    Engine,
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

_APPROXIMATION = "the local quadratic approximation of Oelker and Tutz"
_ADAPTIVE_RIDGE = "the adaptive ridge of Frommlet and Nuel"
_CHECK_SPACING = 1.1  # after a check that failed, the steps grow by this factor until the next
_RTOL = 1e-10  # of a system that is too large to factor
_TRUSTED_CHANGE = 0.5  # of a smoothed size; within it, the penalty is nearly its parabola
_GAIN_PER_TOL = 1e-3  # the share of the objective that may be left once the steps are small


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
    max_iter: int = 5000
    delta: float = 1e-5
    gamma: float = 2.0
    refit: bool = True

    def __post_init__(self) -> None:
        for name in ("c", "step", "delta", "gamma"):
            number(name, getattr(self, name), strict=True)
        number("step", self.step, 0, 1)
        integer("max_iter", self.max_iter, 1)


class _Parabolas:
    """A penalty's weights w_l at one lambda."""

    def __init__(self, penalty: Approximation, lam: float, settings: LQA, data: Array) -> None:
        """`data` is the diagonal of X'WX, which says what weight holds a row at zero."""
        self.penalty, self.lam, self._settings = penalty, lam, settings
        self._is_held, self._curvatures = np.isinf(penalty.factors), penalty.curvatures(data)
        self._strength = lam * np.where(self._is_held, 0.0, penalty.factors)

    def _of_shape(self, shape: Shape, t: Array, lam: Array) -> Array:
        """The weights w_l of one piece, at the sizes t."""
        c, delta, gamma = self._settings.c, self._settings.delta, self._settings.gamma
        if isinstance(shape, L0):  # through logarithms, since the powers may overflow
            logs = np.logaddexp(gamma * np.log(np.maximum(t, TINY)), gamma * np.log(delta))
            return lam / 2 * np.exp(-2 / gamma * logs)
        if shape.convex or isinstance(shape, Root):  # (t^2 + c)^(q / 2), as in their table 1
            return shape.weight(np.sqrt(t * t + c), lam)
        return shape.derivative(t, lam) / np.sqrt(t * t + c)

    def form(self, sizes: Array, share: Array | float = 1.0) -> Form:
        """A, with this share of each weight."""
        stack = self.penalty.stack
        pairs = zip(self.penalty.pieces, stack.groups)
        weights = join(
            [self._of_shape(piece.shape, sizes[g], self._strength[g]) for piece, g in pairs]
        )
        weights = np.minimum(share * weights, RIGID * self._curvatures)
        return Form(stack, stack.by_row(np.where(self._is_held, STIFF * self._curvatures, weights)))


def _relative_change(old: Point, new: Point) -> float:
    """What the paper's stopping rule tests: the change of the coefficients over their size."""
    moved = np.abs(new.coef - old.coef).sum() + abs(new.intercept - old.intercept)
    return float(moved / (np.abs(old.coef).sum() + abs(old.intercept) or moved or 1.0))


class LQAEngine(Engine):
    """The published iteration.

    The engine `exact` has the same penalty, and lends its plan for the systems and its largest
    lambda.
    """

    def __init__(self, settings: LQA, exact: QuadraticEngine) -> None:
        self._settings, self._exact = settings, exact
        self.upward = exact.upward

    def _iterate(self, loss: Loss, parabolas: _Parabolas, point: Point, sizes: Array) -> Solution:
        """Iterate (4) from a point, with the first weights taken at `sizes`."""
        penalty, plan = parabolas.penalty, self._exact.plan(loss)
        nu, tol = self._settings.step, self._exact.tol
        status, steps, products, next_check = ITERATION_LIMIT, 0, 0, 0.0
        while status == ITERATION_LIMIT and steps < self._settings.max_iter:
            # (4), with a shorter step only if it is necessary.
            a = parabolas.form(sizes)
            system = make_system(plan, loss.curvature(point, "expected"), a, loss.has_intercept)
            gradient = point.gradient + a.apply(point.coef)
            step = system.solve(-gradient, -point.intercept_gradient, _RTOL)
            taken = armijo(loss, point, point.coef + nu * step.coef, nu * step.intercept, a.value)
            last, point = point, point if taken is None else taken.point
            sizes = penalty.sizes(point.coef)
            steps, products = steps + 1, products + system.iterations

            # The stopping rule.
            change = _relative_change(last, point)
            if change == 0 or (change <= tol and steps >= next_check):
                next_check = _CHECK_SPACING * steps
                if self._gain(loss, parabolas, point) <= _GAIN_PER_TOL * tol:
                    status = CONVERGED
                elif change == 0:
                    status = STALLED
        point = with_exact_zeros(loss, plan, penalty.stack, point, np.isinf(penalty.factors))
        objective = point.value + penalty.value(point.coef, parabolas.lam)
        name = _ADAPTIVE_RIDGE if penalty.counts.any() else _APPROXIMATION
        return Solution(point, objective, status, change, steps, products, "lqa", (name,))

    def _gain(self, loss: Loss, parabolas: _Parabolas, point: Point) -> float:
        """The share of the smoothed objective that a step with its true curvature would gain.

        It is infinite while an entry is leaving zero, since the curvature then falls away.
        """
        penalty, curvature = parabolas.penalty, loss.curvature(point)
        sizes = penalty.sizes(point.coef)
        hessian = parabolas.form(sizes, 1 - penalty.bend * sizes**2 / (sizes**2 + self._settings.c))
        system = make_system(self._exact.plan(loss), curvature, hessian, loss.has_intercept)
        gradient = point.gradient + parabolas.form(sizes).apply(point.coef)
        step = system.solve(gradient, point.intercept_gradient)
        reach = _TRUSTED_CHANGE * np.sqrt(sizes**2 + self._settings.c)
        if ((penalty.sizes(step.coef) > reach) & (penalty.bend > 0)).any():
            return np.inf
        decrement = float(gradient @ step.coef + point.intercept_gradient * step.intercept)
        objective = point.value + penalty.value(point.coef, parabolas.lam)
        scale = residual_scale(loss, point, objective, system.diagonal, curvature.total)
        return scale.relative(decrement) ** 2

    def _parabolas(
        self, loss: Loss, point: Point, penalty: Approximation, lam: float
    ) -> _Parabolas:
        data = self._exact.plan(loss).diagonal(loss.curvature(point))
        return _Parabolas(penalty, lam, self._settings, data)

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        penalty, last = self._exact.penalty, start.last_iterate
        point = start.point if last is None else loss.evaluate(last.coef, last.intercept)
        sizes = penalty.sizes(point.coef)
        if last is None:  # counts and roots would never leave zero
            shapes = [piece.shape for piece in penalty.pieces]
            sizes += penalty.mark(
                [shape.upward and isinstance(shape, L0 | Root) for shape in shapes]
            )
        solution = self._iterate(loss, self._parabolas(loss, point, penalty, lam), point, sizes)
        iterate = solution.point.without_curvature()
        if lam > 0 and penalty.counts.any() and solution.converged:
            solution = self._selected(loss, lam, solution)
        return dataclasses.replace(solution, last_iterate=iterate)

    def _selected(self, loss: Loss, lam: float, solution: Solution) -> Solution:
        """The solution with exact zeros for what the adaptive ridge dropped, refitted if asked."""
        penalty, plan = self._exact.penalty, self._exact.plan(loss)
        is_small = penalty.sizes(solution.point.coef) < self._settings.delta
        zero = np.isinf(penalty.factors) | (penalty.counts & penalty.selecting & is_small)
        point = with_exact_zeros(loss, plan, penalty.stack, solution.point, zero)
        if self._settings.refit:
            rest = self._parabolas(loss, point, penalty.restricted(zero, keep=True), lam)
            final = self._iterate(loss, rest, point, penalty.sizes(point.coef))
            solution = dataclasses.replace(final, algorithm=("a refit",)).after(solution)
            point = final.point
        objective = point.value + penalty.value(point.coef, lam)
        return dataclasses.replace(solution, point=point, objective=objective)

    def degrees_of_freedom(self, loss: Loss, lam: float, point: Point) -> float:
        """The trace of (X'WX + A)^-1 X'WX."""
        penalty, fisher = self._exact.penalty, loss.curvature(point, "expected")
        if self._settings.refit and lam > 0:
            penalty = penalty.restricted(penalty.zeros(point.coef), keep=True)
        a = self._parabolas(loss, point, penalty, lam).form(penalty.sizes(point.coef))
        system = make_system(self._exact.plan(loss), fisher, a, loss.has_intercept)
        return system.degrees_of_freedom()

    def loose(self) -> LQAEngine:
        return LQAEngine(self._settings, self._exact.loose())

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        """The start, with every coefficient at zero."""
        lambda_max = self._exact.null(loss).lambda_max if wanted else np.inf
        return Null(Solution.starting_at(loss.start), lambda_max, False)
