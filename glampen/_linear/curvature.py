"""What a linear system needs from a loss, and what it gives back."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from glampen._base import Array, Sparse
from glampen._designs.operator import Operator
from glampen._tensor.gram import Gram


class Curvature(Protocol):
    """X' W X, and its border for the intercept. Each part is computed when first used."""

    operator: Operator

    @property
    def gram(self) -> Gram: ...

    @property
    def reads_cells(self) -> bool:
        """Whether each product with `gram` passes over the cells."""

    @property
    def matrix(self) -> Sparse:
        """X' W X written out."""

    @property
    def cross(self) -> Array:
        """X' w, or zeros without an intercept."""

    @property
    def total(self) -> float:
        """The sum of w."""

    @property
    def lipschitz_bound(self) -> float:
        """Lund's bound (25) on the largest eigenvalue."""


class Direction(NamedTuple):
    """A step, or a change of the gradient, in the coefficients and the intercept."""

    coef: Array
    intercept: float


def bordered_product(curvature: Curvature, step: Direction) -> Direction:
    """X' W X with its border, times a step: the change of the gradient."""
    if (through_cells := getattr(curvature, "through_cells", None)) is not None:
        return through_cells(step)
    by_coef = curvature.gram.matvec(step.coef) + step.intercept * curvature.cross
    return Direction(by_coef, curvature.cross @ step.coef + curvature.total * step.intercept)
