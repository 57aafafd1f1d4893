"""The check loss of quantile regression, as the interior-point method sees it."""

from __future__ import annotations

import numpy as np

from glampen._base import Array
from glampen._families.robust import Quantile
from glampen._fitting.collinear_loss import CollinearLoss
from glampen._fitting.loss import DataLoss, predictor
from glampen._linear.curvature import Curvature
from glampen._solvers.interface import Point


class _Checks:
    """The `CellKinks` of a quantile. A residual is eta - y."""

    def __init__(self, loss: QuantileLoss, point: Point) -> None:
        cells = loss.data.in_memory("a quantile fit")
        self._loss = loss
        self._observed = cells.observed
        weights = loss.scale * (self._observed if cells.weights is None else cells.weights)
        eta = predictor(cells, loss.operator, loss.family, point.coef, point.intercept)
        self.residuals = (eta - cells.y)[self._observed]
        self.low = -loss.family.quantile * weights[self._observed]
        self.high = (1 - loss.family.quantile) * weights[self._observed]
        self.curvatures = weights[self._observed] / loss.typical_residual(point)

    def _on_cells(self, values: Array) -> Array:
        cells = np.zeros(self._observed.shape)
        cells[self._observed] = values
        return cells

    def rows(self, step: Array) -> Array:
        return self._loss.operator.forward(step[:-1])[self._observed] + step[-1]

    def adjoint(self, duals: Array) -> Array:
        by_intercept = duals.sum() if self._loss.has_intercept else 0.0
        return np.append(self._loss.operator.adjoint(self._on_cells(duals)), by_intercept)

    def value(self, step: Array) -> float:
        residuals = self.residuals + self.rows(step)
        return float(np.maximum(self.low * residuals, self.high * residuals).sum())

    def curvature(self, weights: Array) -> Curvature:
        return self._loss.cell_curvature(self._on_cells(weights))


class QuantileLoss(DataLoss):
    """The check loss, which is all kinks and so needs only one subproblem."""

    family: Quantile

    @property
    def is_own_model(self) -> bool:
        return True

    def kinks(self, point: Point) -> _Checks:
        return _Checks(self, point)

    def typical_residual(self, point: Point) -> float:
        return max(2 * point.value, 1e-9 * self.start_value) or 1.0

    def curvature(self, point: Point, weights: str = "exact") -> Curvature:
        """A stand-in that only sets the scale, since the loss has no curvature."""
        cells = self.data.reduce(self.weigher(None), self.operator) / self.typical_residual(point)
        return self.cell_curvature(cells)


class CollinearQuantileLoss(QuantileLoss, CollinearLoss):
    """The check loss on nearly collinear columns."""
