"""One lambda of a Gaussian lasso path in one kernel, which runs without Python's lock.

The loss is its own quadratic model, so a single inner loop from the extrapolated start nearly
always meets `tol`, and needs no line search. What GD-PG does around that loop in Python takes as
long as the loop itself. A result must pass GD-PG's own test; if it does not, GD-PG goes on from it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from glampen._base import EPS, Array
from glampen._compile import has_vectors, kernel
from glampen._penalties.steps import ElementwiseStep, displaced
from glampen._solvers.fista import InnerGoal, Progress, Scaling, StepRule, compiled_loop, new_ring
from glampen._solvers.geometry import CoordinateResiduals, Geometry
from glampen._solvers.interface import (
    CONVERGED,
    ITERATION_LIMIT,
    MANY_CELLS,
    MOST_CANCELLATION,
    Loss,
    Point,
    ResidualScale,
    Solution,
    StepSizes,
)
from glampen._solvers.stopping import SLOW_INNER_LOOP, TOL_MARGIN, fits_single, tightened
from glampen._tensor.gram import Packed, multiply

_MOST_COEFFICIENTS = 50_000  # with more, Python's share of the time is negligible


class _Lasso(NamedTuple):
    """What stays along the path. The intercept is profiled out."""

    exact: Packed  # X'WX in double precision
    rough: Packed  # and in single
    l1: Array  # the penalty's weights at lambda one
    cross: Array
    total: float
    steps: Array
    residual_weights: Array
    scaling: Scaling
    rule: StepRule


@kernel
def _move(
    lasso: _Lasso, coef: Array, gradient: Array, target: Array, work: Array
) -> tuple[float, float]:
    """Take `coef` and its `gradient` to `target`. Returns the changes of loss and intercept."""
    step, product = work[0], work[1]
    weighted_sum = change = 0.0
    for j in range(len(coef)):
        step[j] = target[j] - coef[j]
        weighted_sum += lasso.cross[j] * step[j]
    intercept_step = -weighted_sum / lasso.total
    multiply(lasso.exact, step, product)
    for j in range(len(coef)):
        product[j] += intercept_step * lasso.cross[j]
        change += (gradient[j] + product[j] / 2) * step[j]
    for j in range(len(coef)):
        coef[j] = target[j]
        gradient[j] += product[j]
    return change, intercept_step


@kernel
def _sums(lasso: _Lasso, lam: float, coef: Array, gradient: Array) -> tuple[float, float, float]:
    """The penalty, and the fields of `CoordinateResiduals`."""
    penalty = squared = first_order = 0.0
    for j in range(len(coef)):
        l1, pull = lam * lasso.l1[j], coef[j] / lasso.steps[j]
        subgradient = gradient[j] + min(max(pull - gradient[j], -l1), l1)
        penalty += l1 * abs(coef[j])
        squared += subgradient * lasso.residual_weights[j] * subgradient
        first_order += abs(subgradient * coef[j])
    return penalty, squared, first_order


@kernel
def _solve(
    lasso: _Lasso,
    lam: float,
    state: Array,
    guess: Array,
    lipschitz: float,
    goal: InnerGoal,
    ring: Array,
    slopes: Array,
    work: Array,
) -> tuple[tuple[float, float, float, float], tuple[float, float, float], int, float]:
    """Go to the guess, run FISTA from there, and measure the result.

    `state` holds the coefficients and the gradient, and gets the new ones. It returns the results
    of both moves and of `_sums`, the products, and the Lipschitz estimate.
    """
    coef, gradient = state[0], state[1]
    to_guess = _move(lasso, coef, gradient, guess, work)
    above, below, zero, none = slopes[0], slopes[1], slopes[2], slopes[0][:0]
    for j in range(len(coef)):
        above[j] = gradient[j] + lam * lasso.l1[j]
        below[j] = gradient[j] - lam * lasso.l1[j]
        zero[j] = -coef[j]
    step = ElementwiseStep(lasso.scaling.steps, above, below, zero, none, none, none)
    start = Progress(0, 0, 1.0, lipschitz, math.inf)
    iteration, products, _, lipschitz, _ = compiled_loop(
        lasso.rough, step, lasso.scaling, lasso.total, 1.0, lasso.rule, ring, start, goal
    )
    displaced(coef, ring[iteration % 3], zero, work[2])
    to_end = _move(lasso, coef, gradient, work[2], work)
    return to_guess + to_end, _sums(lasso, lam, coef, gradient), products, lipschitz


def is_worth_a_kernel(loss: Loss) -> bool:
    """Whether the loss is quadratic, on many cells that a product with X'WX does not read."""
    operator = loss.operator
    has_size = operator.cells >= max(MANY_CELLS, operator.size)
    if not (loss.quadratic and has_size and operator.size <= _MOST_COEFFICIENTS):
        return False
    curvature = loss.curvature(loss.start)
    return has_vectors() and not (curvature.reads_cells or callable(curvature.gram.operator()))


class WholeSteps:
    """The kernel with its work space, for one thread."""

    def __init__(self, loss: Loss, geometry: Geometry, l1: Array) -> None:
        self._loss = loss
        self._geometry = geometry
        gram = geometry.curvature.gram
        exact, rough = gram.operator(), gram.operator(rough=True)
        assert not (callable(exact) or callable(rough))
        self._lasso = _Lasso(
            exact=exact,
            rough=rough,
            l1=l1,
            cross=geometry.curvature.cross,
            total=geometry.total,
            steps=geometry.steps,
            residual_weights=geometry.residual_weights,
            scaling=geometry.scaling(np.float32),
            rule=geometry.rule,
        )
        self._ring = new_ring(len(l1), np.float32)
        self._work = np.empty((3, len(l1)), np.float32), np.empty((3, len(l1)))

    def solve(
        self, lam: float, start: Solution, guess: Array, tol: float, most_products: int
    ) -> Solution | None:
        """The solution at `lam` from that at the last one, or None if single precision fails."""
        last, sizes, total = start.point, start.step_sizes, self._geometry.total
        if sizes is None or not fits_single(tol, sizes.scale, self._geometry.largest_curvature):
            return None
        # The objective changes little between lambdas, so the last scale sets the aim.
        squared_aim = (TOL_MARGIN * tol) ** 2 * sizes.scale
        goal = InnerGoal(squared_aim, min(most_products, SLOW_INNER_LOOP))
        state = np.array([last.coef, self._geometry.profiled_gradient(last)])
        self._ring[:] = 0
        moves, (penalty, *residuals), products, lipschitz = _solve(
            self._lasso, lam, state, guess, sizes.lipschitz, goal, self._ring, *self._work
        )

        # The loss and the intercept moved three times: with the intercept alone, on the way to
        # the guess, and from there to the end.
        first_step = -last.intercept_gradient / total
        changes = (first_step * last.intercept_gradient / 2, moves[0], moves[2])
        intercept_steps = (first_step, moves[1], moves[3])
        cancelled = self._geometry.curvature.total * sum(map(abs, intercept_steps)) ** 2
        rounding = last.rounding + 8 * EPS * (sum(map(abs, changes)) + cancelled)
        value, intercept = last.value + sum(changes), last.intercept + sum(intercept_steps)
        if not rounding <= MOST_CANCELLATION * value:
            return None
        point = Point(state[0].copy(), intercept, value, state[1], 0.0, rounding)

        objective, found = value + penalty, CoordinateResiduals(*residuals)
        scale = ResidualScale(2 * self._loss.floored(objective), 0.0)
        scale = tightened(scale, objective, penalty, found, is_slow=False)
        residual = scale.relative(found.squared)
        status = CONVERGED if residual <= tol and products < goal.products else ITERATION_LIMIT
        sizes = StepSizes(lipschitz, 1.0, scale.size)
        return Solution(
            point, objective, status, residual, 1, products, algorithm=("GD-PG",), step_sizes=sizes
        )
