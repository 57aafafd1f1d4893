"""What the solvers need from a loss, and what they hand back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from glampen._base import EPS, Array
from glampen._designs.operator import Operator
from glampen._tensor.gram import Gram


class Point(NamedTuple):
    """The loss and its gradient at some coefficients."""

    coef: Array
    intercept: float
    value: float
    gradient: Array
    slope: float  # in the intercept; zero if there is none
    noise: float  # the rounding error of `value`
    weights: Any  # what the loss needs to give the curvature here


class Curvature(Protocol):
    """X' W X, and its border for the intercept. Each part is computed when first used."""

    operator: Operator

    @property
    def gram(self) -> Gram: ...

    @property
    def reads_cells(self) -> bool:
        """Whether each product with `gram` passes over the cells."""

    @property
    def matrix(self) -> Any:
        """X' W X as a sparse matrix."""

    @property
    def cross(self) -> Array:
        """X' w, or zeros without an intercept."""

    @property
    def total(self) -> float:
        """The sum of w."""

    @property
    def bound(self) -> float:
        """Lund's bound (25) on the largest eigenvalue."""


class Loss(Protocol):
    """The data, as reductions whose results are the size of the coefficients."""

    operator: Operator
    has_intercept: bool
    quadratic: bool

    @property
    def start(self) -> Point:
        """A first guess at the constant fit."""

    def evaluate(self, coef: Array, intercept: float, near: Point | None = None) -> Point: ...

    def curvature(self, point: Point, weights: str = "exact") -> Curvature: ...


@dataclass
class Solution:
    point: Point
    objective: float
    status: str  # "converged", "iteration limit" or "stalled"
    residual: float
    outer: int = 0
    inner: int = 0
    memory: Any = None  # what the solver wants back for the next lambda
    solver: str = "gdpg"

    @property
    def converged(self) -> bool:
        return self.status == "converged"


class Null(NamedTuple):
    """The fit under a huge lambda."""

    solution: Solution
    lam: float  # where a path should start
    exact: bool  # whether that fit is the solution from `lam` upward


class Engine(Protocol):
    """A solver, tied to a penalty and a tolerance."""

    upward: bool  # a path runs from small to large lambda
    stepwise: bool  # a solution depends on the start, so lambda must move in small steps
    reversible: bool  # a path may be walked from either end

    def loose(self) -> Engine:
        """The same with a tolerance that will do for a stepping stone."""

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        """Unless its lambda is `wanted`, a solver may give any start that serves it as well."""

    def solve(self, loss: Loss, lam: float, start: Solution, guess: Any = None) -> Solution:
        """`guess` is a pair of coefficients and intercept that may be a better start."""


def yardstick(loss: Loss, point: Point, objective: float, diagonal: Array, total: float) -> Any:
    """Twice the objective, against which a squared residual is measured, and the squared
    residual that rounding alone would leave."""
    size = 8 * (diagonal @ point.coef**2) + total * (point.intercept**2 + (not loss.quadratic))
    return 2 * max(objective, 1e-12 * loss.start.value, np.finfo(float).tiny), (
        16 * EPS
    ) ** 2 * size


def relative(squared: float, scale: float, rounding: float) -> float:
    """The optimality residual that `tol` bounds."""
    return float(np.sqrt(max(squared - rounding, 0.0)) / np.sqrt(scale))


def ridge_start(curvature: Curvature, gradient: Array, charge: float) -> float:
    """A lambda at which a penalty that never gives zeros shrinks the gradient's direction to a
    hundredth. `charge` is twice the penalty of that direction, at lambda one."""
    bend = float(gradient @ curvature.gram.matvec(gradient))
    return 100 * bend / charge if bend > 0 and charge > 0 else 0.0
