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
    coef: Array
    intercept: float
