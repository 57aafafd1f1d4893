"""GD-PG, Algorithm 1 of Lund, Vincent and Hansen (2017).

Each outer step replaces the loss by its quadratic model under working weights, minimizes that plus
the penalty by FISTA, and searches along the line to the minimizer by Armijo's rule.
docs/published-algorithms.md lists where the default departs from the paper.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from glampen._base import Array, choice, integer, number
from glampen._penalties.proximal import ConvexPenalty
from glampen._solvers.active_set import exact_lasso
from glampen._solvers.fista import InnerGoal, InnerSolution, fista, fista_on_working_set
from glampen._solvers.geometry import Geometries, Geometry, fastest_weights
from glampen._solvers.interface import (
    CONVERGED,
    ITERATION_LIMIT,
    STALLED,
    Loss,
    Point,
    ResidualScale,
    Solution,
    StepSizes,
)
from glampen._solvers.search import LineStep, armijo
from glampen._solvers.stopping import SLOW_INNER_LOOP, TOL_MARGIN, fits_single, tightened
from glampen._storable import picklable
from glampen._tensor.gram import precision_of
from glampen._tensor.separable import SEPARABLE_WEIGHTS

# Newton's steps converge quadratically, and those with approximate weights only linearly.
_MOST_EXACT_STEPS = 500
_MOST_APPROXIMATE_STEPS = 20_000
# Thinned weights give way to exact ones once a step leaves over this share of the residual.
_NEWTON_WEIGHTS, _SLOW_CONTRACTION = ("exact", "thinned"), 0.5
_FREEING_STEPS = 3
_CONFIRMED = 3  # times `tol`; the residual in exact weights that confirms one in approximate ones
_NEAR = 150  # times `tol`; a residual after which new weights are rarely wanted
_LAST_CORRECTION = 10  # times `tol`; a residual that the last step's weights can remove

# The inner loop reduces the residual by a forcing factor: no more is worth having while the model
# is far from the loss.
_LOOSEST_FORCING = 0.1
# With this many coefficients for each cell, most of them are zero.
_WORKING_SET_RATIO = 2


class _Precision(NamedTuple):
    """What one inner loop can be asked for."""

    tightest_forcing: float
    most_products: int


# Single precision is good for three digits, and the next outer step corrects what it leaves.
_SINGLE = _Precision(1e-3, 2000)
_DOUBLE = _Precision(1e-6, 20_000)


@picklable("gdpg")
@dataclass(frozen=True, kw_only=True)
class GDPG:
    """Settings of the proximal solver. All of them lead to the same optimum.

    Parameters
    ----------
    weights : {"auto", "exact", "thinned", "tensor", "geometric", "constant"}
        The working weights: the family's own; those gathered on fewer cells, where the bases are
        smooth; a product of one vector for each axis, with the same marginal sums or with the same
        geometric means as in Lund's (43); or the observation weights alone. By default the
        fastest, and with `nu` the exact ones.
    nu : float, optional
        Run Lund's Algorithm 1 as published, with its momentum and one step for all coefficients.
        1 takes the safe step from the Kronecker bound, a value below starts ``1 / nu`` times longer
        and backtracks, and 0 starts at a step of 1 and searches in every iteration. By default each
        coefficient has its own step, found by backtracking.
    steps : int, optional
        For SCAD and MCP: solve this many weighted lassos at each lambda, the first a plain one.
        By default the weights are updated until they settle.
    max_iter : int, optional
        The most outer steps for one lambda: 500 with exact weights, and otherwise 20,000.
    max_inner : int
        The most inner iterations for one lambda.
    """

    weights: str = "auto"
    nu: float | None = None
    steps: int | None = None
    max_iter: int | None = None
    max_inner: int = 200_000

    def __post_init__(self) -> None:
        choice("weights", self.weights, ("auto", *_NEWTON_WEIGHTS, *SEPARABLE_WEIGHTS, "constant"))
        if self.nu is not None:
            number("nu", self.nu, 0, 1)
        for name in ("steps", "max_iter", "max_inner"):
            if getattr(self, name) is not None:
                integer(name, getattr(self, name), 1)


# A convex penalty; or for a concave one, a function that gives its tangent at the coefficients.
OuterPenalty: TypeAlias = ConvexPenalty | Callable[[Array], ConvexPenalty]


class OutOfWork(Exception):
    """An iterative prox has spent the limit."""


class _Optimality(NamedTuple):
    objective: float
    residual: float  # relative, as `tol` is
    scale: ResidualScale


@dataclass
class _State:
    """What the outer loop carries from one step to the next."""

    point: Point
    geometry: Geometry
    lipschitz: float
    weight_scale: float
    weights: str  # the kind of working weights in use
    outer: int = 0
    inner: int = 0
    longest_inner: int = 0
    last_length: float | None = None  # of the last step that was taken
    least_residual: float = math.inf
    algorithm: tuple[str, ...] = ()

    @property
    def is_newton(self) -> bool:
        return self.weights in _NEWTON_WEIGHTS

    def has_converged(self, residual: float, tol: float) -> bool:
        """Whether to stop. The last step must be a full one, which ends on the prox's zeros."""
        if self.last_length is None:
            return residual == 0
        return residual <= tol and self.last_length == 1

    def _was_slow(self, residual: float) -> bool:
        return self.last_length != 1 or residual > _SLOW_CONTRACTION * self.least_residual

    def keeps_weights(self, residual: float, tol: float) -> bool:
        """Whether the last thinned weights will do, since new ones cost passes over the cells."""
        is_near = residual <= _LAST_CORRECTION * tol
        return self.weights == "thinned" and is_near and not self._was_slow(residual)

    def drop_thinning_if_slow(self, residual: float, is_convex: bool) -> None:
        """Go over to exact weights if the last step gained too little.

        Under a concave penalty the first steps free coefficients, and may raise the residual.
        """
        may_judge = is_convex or self.outer > _FREEING_STEPS
        if self.weights == "thinned" and may_judge and self._was_slow(residual):
            self.weights = "exact"

    def accept(self, step: LineStep) -> None:
        if not self.is_newton:
            secant = self.geometry.secant_scale(self.point, step.point)
            self.weight_scale = secant or self.weight_scale
        self.point = step.point
        self.last_length = step.length

    def solution(self, optimality: _Optimality, status: str) -> Solution:
        return Solution(
            self.point,
            optimality.objective,
            status,
            optimality.residual,
            self.outer,
            self.inner,
            algorithm=self.algorithm,
            step_sizes=StepSizes(self.lipschitz, self.weight_scale, optimality.scale.size),
        )


def gdpg(
    loss: Loss,
    penalty: OuterPenalty,
    start: Point,
    tol: float,
    settings: GDPG,
    geometries: Geometries,
    step_sizes: StepSizes | None = None,
) -> Solution:
    """Minimize the loss plus the penalty."""
    weights = settings.weights
    if weights == "auto":
        weights = "exact" if settings.nu is not None else fastest_weights(loss, start)
    geometry = geometries.at(loss, start, weights)
    lipschitz, weight_scale = step_sizes[:2] if step_sizes else (geometry.first_lipschitz, 1.0)
    if weights in _NEWTON_WEIGHTS:  # they have the loss's own scale
        weight_scale = 1.0
    state = _State(start, geometry, lipschitz, weight_scale, weights)
    state.algorithm = (_name(settings, weights),)
    try:
        return _outer_loop(loss, penalty, state, tol, settings, geometries)
    except OutOfWork:
        assert not callable(penalty)
        objective = state.point.value + penalty.value(state.point.coef)
        unknown = _Optimality(objective, state.least_residual, ResidualScale(objective, 0.0))
        return state.solution(unknown, ITERATION_LIMIT)


def _outer_loop(
    loss: Loss,
    penalty: OuterPenalty,
    state: _State,
    tol: float,
    settings: GDPG,
    geometries: Geometries,
) -> Solution:
    """Take outer steps until `tol` is met. The comments number them as the paper does."""
    usual_limit = _MOST_EXACT_STEPS if state.is_newton else _MOST_APPROXIMATE_STEPS
    most_steps = settings.max_iter or usual_limit
    is_published, is_convex = settings.nu is not None, not callable(penalty)
    while True:
        convex = penalty(state.point.coef) if callable(penalty) else penalty

        # Step 6, taken first: the last step's geometry will do for the test.
        optimality = _optimality(loss, state, convex, is_convex)
        if state.has_converged(optimality.residual, tol):
            exact = _in_exact_weights(loss, state, geometries)
            if exact is state or _is_confirmed(loss, exact, convex, tol):
                return state.solution(optimality, CONVERGED)
            state = exact
            continue
        if state.outer >= most_steps or state.inner >= settings.max_inner:
            return state.solution(optimality, ITERATION_LIMIT)

        # Steps 2 and 3: the working weights, and the step sizes.
        if state.outer > 0 and not state.keeps_weights(optimality.residual, tol):
            state.drop_thinning_if_slow(optimality.residual, is_convex)
            state.geometry = geometries.at(loss, state.point, state.weights)

        # Step 4: the penalized weighted least squares estimate (10).
        precision = _DOUBLE if is_published else _choose_precision(state, optimality, tol)
        forcing = _forcing(loss, optimality.residual, state.is_newton and is_convex)
        goal = _inner_goal(optimality, tol, forcing, precision, settings.max_inner - state.inner)
        target = _inner_loop(loss, state, convex, precision, goal)
        state.outer += 1
        state.inner += target.products
        state.longest_inner = max(state.longest_inner, target.products)
        state.lipschitz = target.lipschitz
        state.least_residual = min(state.least_residual, optimality.residual)

        # Step 5: the line search (11). If it fails in single precision, the next turn is in double.
        is_near = state.weights == "thinned" and optimality.residual <= _NEAR * tol
        step = _line_search(loss.without_weights() if is_near else loss, state, target.coef, convex)
        if step is not None:
            state.accept(step)
        elif precision is _DOUBLE and state.weights != "thinned":
            return state.solution(optimality, CONVERGED if optimality.residual <= tol else STALLED)


def _name(settings: GDPG, weights: str) -> str:
    name = "GD-PG" if settings.nu is None else "GD-PG with Lund's step rule"
    return name if weights in _NEWTON_WEIGHTS else f"{name} in {weights} weights"


def _in_exact_weights(loss: Loss, state: _State, geometries: Geometries) -> _State:
    """The state with exact weights, in which a result is confirmed.

    Approximate weights may overstate the curvature of some coefficients, and so hide their
    residuals.
    """
    if state.is_newton:
        return state
    try:
        geometry = geometries.at(loss, state.point, "exact")
    except MemoryError:  # by chunk; that is why they were approximate
        return state
    algorithm = (*state.algorithm, "GD-PG in exact weights")
    return dataclasses.replace(
        state, geometry=geometry, weight_scale=1.0, weights="exact", algorithm=algorithm
    )


def _is_confirmed(loss: Loss, exact: _State, penalty: ConvexPenalty, tol: float) -> bool:
    """Whether a result in approximate weights is about as good in the `exact` ones."""
    return _optimality(loss, exact, penalty, is_convex=False).residual <= _CONFIRMED * tol


def _line_search(
    loss: Loss, state: _State, target: Array, penalty: ConvexPenalty
) -> LineStep | None:
    if not math.isfinite(target.sum()):  # single precision has overflowed
        return None
    intercept_step = state.geometry.intercept_step(state.point, target, state.weight_scale)
    return armijo(loss, state.point, target, intercept_step, penalty.value)


def _optimality(loss: Loss, state: _State, penalty: ConvexPenalty, is_convex: bool) -> _Optimality:
    """The objective at the current point, and how far that is from optimal."""
    penalty_value = penalty.value(state.point.coef)
    objective = state.point.value + penalty_value
    size, rounding = state.geometry.residual_scale(loss, state.point, objective)
    scale = ResidualScale(state.weight_scale * size, state.weight_scale**2 * rounding)
    residuals = state.geometry.residuals(state.point, penalty.prox)
    is_slow = is_convex and state.longest_inner > SLOW_INNER_LOOP
    scale = tightened(scale, objective, penalty_value, residuals, is_slow)
    return _Optimality(objective, scale.relative(residuals.squared), scale)


def _choose_precision(state: _State, optimality: _Optimality, tol: float) -> _Precision:
    """The inner loop's precision: single for as long as each step improves on all before it."""
    is_improving = optimality.residual < state.least_residual
    fits = fits_single(tol, optimality.scale.size, state.geometry.largest_curvature)
    return _SINGLE if is_improving and fits else _DOUBLE


def _forcing(loss: Loss, residual: float, is_newton: bool) -> float:
    """The factor by which the inner loop is to reduce the residual.

    Newton's steps keep their quadratic convergence if it falls with the residual.
    """
    if not is_newton:
        return _LOOSEST_FORCING
    return 0.0 if loss.quadratic else min(_LOOSEST_FORCING, residual / 4)


def _inner_goal(
    optimality: _Optimality, tol: float, forcing: float, precision: _Precision, budget: int
) -> InnerGoal:
    reduction = max(forcing, precision.tightest_forcing)
    inner_tol = max(TOL_MARGIN * tol, optimality.residual * reduction)
    squared = inner_tol**2 * optimality.scale.size + optimality.scale.rounding / 4
    return InnerGoal(float(squared), min(budget, precision.most_products))


def _inner_loop(
    loss: Loss, state: _State, penalty: ConvexPenalty, precision: _Precision, goal: InnerGoal
) -> InnerSolution:
    """Minimize the quadratic model plus the penalty: exactly for a wide lasso, else by FISTA."""
    geometry = state.geometry
    is_wide = loss.operator.size > _WORKING_SET_RATIO * loss.operator.cells
    is_wide &= not geometry.rule.is_published
    if is_wide and state.is_newton:
        model = geometry.model(state.point, state.weight_scale, np.float64)
        exact = exact_lasso(geometry.curvature, penalty.prox, model, goal, loss.quadratic)
        if exact is not None:
            state.algorithm = ("GD-PG with an exact inner step",)
            return InnerSolution(*exact, state.lipschitz)
    operator = geometry.curvature.gram.operator(rough=precision is _SINGLE)
    model = geometry.model(state.point, state.weight_scale, precision_of(operator))
    minimize = fista_on_working_set if is_wide else fista
    return minimize(operator, penalty.prox, model, geometry.rule, state.lipschitz, goal)
