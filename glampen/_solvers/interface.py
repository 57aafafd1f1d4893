"""What the solvers need from a loss, and what they hand back."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from glampen._base import EPS, Array
from glampen._designs.operator import Operator
from glampen._linear.curvature import Curvature

CONVERGED = "converged"
ITERATION_LIMIT = "iteration limit"
STALLED = "stalled"

LOOSE_TOL = 1e-2  # will do for a fit that only serves as a warm start
# From this many cells on, the short cuts repay their overhead: approximate working weights, a
# kernel for a whole lambda, rough fits on the way to a lambda, and a second thread.
MANY_CELLS = 50_000
# Of a constant fit's loss. A fit that is closer to exact is not measured against its own objective.
LEAST_OBJECTIVE = 1e-12
# Of the loss. Where updates along a parabola have lost more to rounding, the cells are read again.
MOST_CANCELLATION = 1e-9
_RIDGE_SHRINKAGE = 100  # the factor by which the first lambda of a ridge's path shrinks


class Point(NamedTuple):
    """The loss and its derivatives at some coefficients."""

    coef: Array
    intercept: float
    value: float
    gradient: Array
    intercept_gradient: float  # zero if there is no intercept
    rounding: float  # the error of `value`
    curvature: Curvature | None = None  # if the pass that gave the gradient also gave the weights

    def without_curvature(self) -> Point:
        """A copy to keep, without the working weights, which are as large as the data."""
        return self._replace(curvature=None)


class CellKinks(Protocol):
    """A loss that is max(low * r, high * r) in each observed cell's residual r, near a point.

    A step holds the changes of the coefficients, and last that of the intercept.
    """

    low: Array
    high: Array
    curvatures: Array  # of a parabola that would fit each cell's loss about as well
    residuals: Array

    def rows(self, step: Array) -> Array: ...

    def adjoint(self, duals: Array) -> Array: ...

    def value(self, step: Array) -> float: ...

    def curvature(self, weights: Array) -> Curvature: ...


class Loss(Protocol):
    """The data, as reductions whose results are the size of the coefficients."""

    operator: Operator
    has_intercept: bool
    quadratic: bool

    @property
    def start(self) -> Point:
        """A first guess at the constant fit."""

    @property
    def start_value(self) -> float:
        """The loss there, which gives the scale of the problem."""

    def floored(self, objective: float) -> float:
        """What errors are relative to: the objective, unless the fit is as good as exact."""

    def evaluate(self, coef: Array, intercept: float, near: Point | None = None) -> Point:
        """The loss and its gradient. A point `near` may spare it the cells."""

    def curvature(self, point: Point, weights: str = "exact") -> Curvature:
        """X' W X at a point, under this kind of working weights."""

    def without_weights(self) -> Loss:
        """The same loss, whose `evaluate` may save the time of keeping the working weights."""

    def kinks(self, point: Point) -> CellKinks | None:
        """The kinks of the loss near a point; None for a smooth loss."""

    @property
    def is_own_model(self) -> bool:
        """Whether it is quadratic or all kinks, so that one subproblem is the whole problem."""


class StepSizes(NamedTuple):
    """What GD-PG has learned of the curvature, which also serves at the next lambda."""

    lipschitz: float  # FISTA's estimate, in units of its metric
    weight_scale: float  # the loss's curvature over that of approximate working weights
    scale: float  # of the squared residual at the end


@dataclass
class Solution:
    """Where a solver stopped, and how it got there."""

    point: Point
    objective: float
    status: str
    residual: float
    outer: int = 0
    inner: int = 0
    solver: str = "gdpg"
    algorithm: tuple[str, ...] = ()  # what ran, in words and in order
    step_sizes: StepSizes | None = None  # from GD-PG
    last_iterate: Point | None = None  # from PIRLS, before small entries were set to zero
    is_binding: bool = False  # as a start: whether the solver is to try no other

    @classmethod
    def starting_at(cls, point: Point) -> Solution:
        return cls(point, point.value, CONVERGED, 0.0)

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    def without_solver_state(self) -> Solution:
        return dataclasses.replace(self, step_sizes=None, last_iterate=None)

    def at(self, point: Point) -> Solution:
        """The same coefficients, evaluated under another loss."""
        objective = self.objective - self.point.value + point.value
        return dataclasses.replace(self, point=point, objective=objective)

    def after(self, earlier: Solution) -> Solution:
        """The solution, with the iterations of an `earlier` one that led to it counted in."""
        outer = self.outer + earlier.outer
        inner = self.inner + earlier.inner
        algorithm = tuple(dict.fromkeys(earlier.algorithm + self.algorithm))
        return dataclasses.replace(self, outer=outer, inner=inner, algorithm=algorithm)


class Null(NamedTuple):
    """The fit under a huge lambda."""

    solution: Solution
    lambda_max: float  # where a path should start
    exact: bool  # whether that fit is the solution from `lambda_max` upward


class Guess(NamedTuple):
    """Coefficients that may be a better start than the last solution."""

    coef: Array
    intercept: float


class Engine(Protocol):
    """A solver, tied to a penalty and a tolerance."""

    upward: bool = False  # a path runs from small to large lambda
    stepwise: bool = False  # a solution depends on the start, so lambda must move in small steps
    reversible: bool = False  # a path may be followed from either end
    has_whole_steps: bool = False  # under a quadratic loss, one kernel solves a whole lambda

    def loose(self) -> Engine:
        """The same engine at `LOOSE_TOL`."""

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        """The fit under a huge lambda.

        Unless that lambda is `wanted`, a solver may give any start that serves it as well.
        """

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        """The solution at `lam`, from that at a nearby lambda."""


class ResidualScale(NamedTuple):
    """What a squared optimality residual is measured against."""

    size: float  # twice the objective
    rounding: float  # the squared residual that rounding alone would leave

    def relative(self, squared: float) -> float:
        """The residual that `tol` bounds."""
        return math.sqrt(max(squared - self.rounding, 0.0)) / math.sqrt(self.size)


def residual_scale(
    loss: Loss, point: Point, objective: float, diagonal: Array, total: float
) -> ResidualScale:
    """The scale against which the residual at a point is measured.

    `diagonal` is that of X' W X, and `total` is the sum of the weights.
    """
    link_rounding = 0.0 if loss.quadratic else 1.0  # the link rounds even where eta is zero
    eta_squared = 8 * (diagonal @ point.coef**2) + total * (point.intercept**2 + link_rounding)
    return ResidualScale(2 * loss.floored(objective), (16 * EPS) ** 2 * eta_squared)


def ridge_lambda_max(curvature: Curvature, gradient: Array, penalty_curvature: float) -> float:
    """The first lambda of a path, for a penalty that never gives zeros.

    It shrinks the gradient's direction by `_RIDGE_SHRINKAGE`. `penalty_curvature` is twice the
    penalty of that direction, at lambda one.
    """
    loss_curvature = float(gradient @ curvature.gram.matvec(gradient))
    if loss_curvature > 0 and penalty_curvature > 0:
        return _RIDGE_SHRINKAGE * loss_curvature / penalty_curvature
    return 0.0
