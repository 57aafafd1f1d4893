"""The systems of a design whose columns are nearly collinear, as a year and its square are.

X' W X would square their condition number. So the columns are taken in an orthonormal basis, and
factored together with the penalty's rows by QR. The intercept is the first column.
"""

from __future__ import annotations

from typing import Protocol, TypeGuard

import numpy as np
from scipy import linalg

from glampen._base import EPS, TINY, Array
from glampen._linear.curvature import Curvature, Direction
from glampen._penalties.stack import Form
from glampen._tensor.kronecker import as_dense
from glampen._tensor.orthonormal import Orthonormal

# Of a column's norm, along exact dependences only, where rounding would move the coefficients. The
# second is for those that a penalty decides, which may have far to go.
_NULL_DAMPING, _PENALIZED_DAMPING = 1e-6, 1e-10
_LEAST_COSINE = 1e-6  # with a row of the penalty, for that to decide a direction


class Rooted(Curvature, Protocol):
    """A curvature that also knows a root of X' W X, computed without squaring."""

    @property
    def columns(self) -> Orthonormal:
        """The weighted columns, with the intercept's in front if there is one."""


def is_rooted(curvature: Curvature) -> TypeGuard[Rooted]:
    return hasattr(type(curvature), "columns")


def _damping(null: Array, rows: Array) -> Array:
    """Rows for the exact dependences `null`, beside the penalty's `rows`."""
    if not (len(null) and len(rows)):
        return _NULL_DAMPING * null
    null = linalg.qr(null.T, mode="economic")[0].T
    cosines = null @ (rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), TINY)).T
    squares, directions = np.linalg.eigh(cosines @ cosines.T)
    strengths = np.where(squares > _LEAST_COSINE**2, _PENALIZED_DAMPING, _NULL_DAMPING)
    return strengths[:, None] * (directions.T @ null)


class OrthogonalSystem:
    """The system factored by QR, with those methods of a `System` that Newton steps need."""

    iterations = 0
    solved = True

    def __init__(self, curvature: Rooted, form: Form, intercept: bool) -> None:
        self.form = form
        norms, _, root, null = curvature.columns
        self._root = root * norms
        self._first = int(intercept)
        self.diagonal = curvature.gram.diagonal + form.diagonal
        used = np.flatnonzero(form.weights)
        rows = np.sqrt(form.weights[used])[:, None] * as_dense(form.stack.matrix[used])
        rows = np.pad(rows, ((0, 0), (self._first, 0))) / norms
        damping = [_damping(null, rows), EPS * np.eye(len(norms))]
        stacked = np.vstack([rows, root, *damping])
        # Heavy rows first, and pivoting, keep Householder's method accurate for the light ones.
        stacked = stacked[np.argsort(-np.abs(stacked).max(axis=1), kind="stable")]
        upper, order = linalg.qr(stacked, mode="r", pivoting=True, check_finite=False)
        inverse = linalg.solve_triangular(
            upper[: len(norms)], np.eye(len(norms)), check_finite=False
        )
        # Its product with its transpose is the inverse of the system.
        self.inverse_root = inverse[np.argsort(order)] / norms[:, None]

    def solve(self, right: Array, of_intercept: float, rtol: float = 0.0) -> Direction:
        whole = np.append([of_intercept] * self._first, right)
        step = self.inverse_root @ (whole @ self.inverse_root)
        return Direction(step[self._first :], float(step[: self._first].sum()))

    def degrees_of_freedom(self) -> float:
        return float(np.square(self._root @ self.inverse_root).sum())
