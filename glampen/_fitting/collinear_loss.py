"""The loss of a small design with nearly collinear columns, which never goes through X' W X."""

from __future__ import annotations

import numpy as np

from glampen._base import EPS, Array, cached_property
from glampen._designs.conditioning import dependence, written_out
from glampen._designs.operator import Operator
from glampen._fitting.loss import DataLoss
from glampen._linear.curvature import Curvature
from glampen._linear.grouped import CellCurvature
from glampen._solvers.interface import Point
from glampen._tensor.gram import Gram

_MOST_COLUMNS, _MOST_WORK, _MOST_ENTRIES = 600, 2e9, 3e7


def can_write_out(operator: Operator) -> bool:
    n, p = operator.cells, operator.size
    return p <= _MOST_COLUMNS and n * p**2 <= _MOST_WORK and n * p <= _MOST_ENTRIES


class _RootedCurvature(CellCurvature):
    def __init__(self, loss: CollinearLoss, weights: Array) -> None:
        super().__init__(loss.operator, loss.has_intercept, weights)
        self._loss = loss

    @cached_property
    def root(self) -> Array:
        weights = self.weights[self._loss.data.observed]
        return np.asarray(np.linalg.qr(np.sqrt(weights)[:, None] * self._loss.columns, mode="r"))

    @cached_property
    def null(self) -> Array:
        norms = np.linalg.norm(self.root, axis=0) / self._loss.column_norms
        rows = self._loss.null * np.where(norms > 0, norms, 1.0)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    @cached_property
    def gram(self) -> Gram:
        operator, weights = self.operator, self.weights
        diagonal = np.square(self.root[:, int(self.intercept) :]).sum(axis=0)
        return Gram(lambda coef: operator.adjoint(weights * operator.forward(coef)), diagonal)


class CollinearLoss(DataLoss):
    @cached_property
    def columns(self) -> Array:
        """Those of the observed cells, with the intercept's in front."""
        x = written_out(self.operator)[self.data.observed.ravel()]
        return np.pad(x, ((0, 0), (int(self.has_intercept), 0)), constant_values=1)

    @cached_property
    def column_norms(self) -> Array:
        norms = np.linalg.norm(self.columns, axis=0)
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def null(self) -> Array:
        return dependence(self.columns).null

    def evaluate(self, coef: Array, intercept: float, near: Point | None = None) -> Point:
        point = super().evaluate(coef, intercept)
        # The terms of eta cancel, and what they lose to rounding shows in the loss.
        sizes = np.abs(np.append([intercept] * self.has_intercept, coef))
        eta_rounding = EPS * float(sizes @ self.column_norms) / np.sqrt(len(self.columns))
        return point._replace(rounding=point.rounding + eta_rounding * np.sqrt(point.value))

    def cell_curvature(self, weights: Array, may_separate: bool = True) -> Curvature:
        return _RootedCurvature(self, weights)

    @cached_property
    def _fixed(self) -> Curvature:
        return self._curvature(None, "expected")
