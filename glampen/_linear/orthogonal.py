"""The systems of a design whose columns are nearly collinear, as a year and its square are.

X' W X would square their condition number. So the columns are taken in an orthonormal basis, and
factored together with the penalty's rows by QR. The intercept is the first column.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import linalg

from glampen._base import EPS, Array
from glampen._linear.curvature import Curvature, Direction
from glampen._penalties.stack import Form
from glampen._tensor.kronecker import as_dense
from glampen._tensor.orthonormal import Orthonormal

_NULL_DAMPING = 1e-6  # of a column's norm, along exact dependences only


class Rooted(Curvature, Protocol):
    @property
    def columns(self) -> Orthonormal:
        """The weighted columns, with the intercept's in front if there is one."""


class OrthogonalSystem:
    """It has the methods of a `System` that Newton steps need."""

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
        damping = [_NULL_DAMPING * null, EPS * np.eye(len(norms))]
        stacked = np.vstack([rows, root, *damping])
        # Heavy rows first, and pivoting, keep Householder's method accurate for the light ones.
        stacked = stacked[np.argsort(-np.abs(stacked).max(axis=1), kind="stable")]
        upper, order = linalg.qr(stacked, mode="r", pivoting=True, check_finite=False)
        inverse = linalg.solve_triangular(
            upper[: len(norms)], np.eye(len(norms)), check_finite=False
        )
        # Its product with its transpose is the inverse of the system.
        self.inverse_root = inverse[np.argsort(order)] / norms[:, None]

    def solve(self, right: Array, right0: float, rtol: float = 0.0) -> Direction:
        whole = np.append([right0] * self._first, right)
        step = self.inverse_root @ (whole @ self.inverse_root)
        return Direction(step[self._first :], float(step[: self._first].sum()))

    def degrees_of_freedom(self) -> float:
        return float(np.square(self._root @ self.inverse_root).sum())
