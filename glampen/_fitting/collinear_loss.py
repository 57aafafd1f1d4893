"""The loss of a design with nearly collinear columns, whose systems never square them."""

from __future__ import annotations

import numpy as np

from glampen._base import EPS, Array, cached_property
from glampen._designs.conditioning import orthonormal_columns
from glampen._fitting.loss import DataLoss
from glampen._linear.curvature import Curvature, Direction
from glampen._linear.grouped import CellCurvature
from glampen._solvers.interface import Point
from glampen._tensor.gram import Gram
from glampen._tensor.orthonormal import Orthonormal


class _RootedCurvature(CellCurvature):
    """A curvature whose products go through the cells, and which has orthonormal `columns`."""

    @cached_property
    def columns(self) -> Orthonormal:
        return orthonormal_columns(self.operator, self.intercept, self.weights, self.matrix)

    def through_cells(self, step: Direction) -> Direction:
        """`bordered_product` by way of eta, since the intercept may cancel most of X theta."""
        cells = self.weights * (self.operator.forward(step.coef) + step.intercept)
        return Direction(self.operator.adjoint(cells), self.intercept * float(cells.sum()))

    @cached_property
    def gram(self) -> Gram:
        operator, weights = self.operator, self.weights
        return Gram(
            lambda coef: operator.adjoint(weights * operator.forward(coef)), self.matrix.diagonal()
        )


class CollinearLoss(DataLoss):
    """A loss that always reads the cells, and allows for the rounding of eta."""

    @cached_property
    def _column_sizes(self) -> Array:
        """The root mean square of each column."""
        return np.sqrt(self._fixed.matrix.diagonal())

    def evaluate(self, coef: Array, intercept: float, near: Point | None = None) -> Point:
        point = super().evaluate(coef, intercept)
        # The terms of eta cancel, and what they lose to rounding shows in the loss.
        eta_rounding = EPS * (float(np.abs(coef) @ self._column_sizes) + abs(intercept))
        return point._replace(rounding=point.rounding + eta_rounding * np.sqrt(point.value))

    def cell_curvature(self, weights: Array, may_separate: bool = True) -> Curvature:
        return _RootedCurvature(self.operator, self.has_intercept, weights)

    @cached_property
    def _fixed(self) -> Curvature:
        return self._curvature(None, "expected")
