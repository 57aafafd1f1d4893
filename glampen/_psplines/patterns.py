"""What a smooth has left in its residuals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glampen._base import TINY, Array
from glampen._data.cells import Cells
from glampen._data.outliers import robust_weights
from glampen._designs.operator import Operator
from glampen._fitting.loss import DataLoss, predictor
from glampen._solvers.interface import Point

_STANDARD_ERRORS = 3  # below this many, a correlation counts as none


def autocorrelations(loss: DataLoss, point: Point, lags: int) -> Array:
    """The autocorrelations of the Pearson residuals, by axis and lag; zero unless significant."""
    family, coef = loss.family, point.coef

    def sums(cells: Cells, rows: Operator) -> Array:
        mu = family.link.mu(predictor(cells, rows, family, coef, 0.0))
        weights = 1.0 if cells.weights is None else cells.weights
        residuals = (cells.y - mu) * np.sqrt(weights / np.maximum(family.variance(mu), TINY))
        deviation = np.sqrt(np.vdot(residuals, residuals) / max(cells.observed.sum(), 1))
        # One epidemic must not make a pattern.
        residuals *= robust_weights(np.abs(residuals), deviation or 1.0)
        result = np.zeros((3, residuals.ndim, lags))
        result[2] = np.vdot(residuals, residuals)
        for axis, length in enumerate(residuals.shape):
            fibres = np.moveaxis(residuals, axis, 0)
            for lag in range(1, min(lags + 1, length)):
                products = (fibres[lag:] * fibres[:-lag]).ravel("K")
                result[:2, axis, lag - 1] = products.sum(), products @ products
        return result

    products, squared_products, squares = loss.data.reduce(sums, loss.operator)
    is_plain = np.abs(products) > _STANDARD_ERRORS * np.sqrt(squared_products)
    return is_plain * products / np.maximum(squares, TINY)


def persistence(loss: DataLoss, point: Point, groups: Sequence[tuple[int, ...]]) -> Array:
    """For each group of axes, how far the residuals persist along it.

    That is the variance of their sums along the group, over that of sums of independent residuals.
    """
    unit, shape, coef = loss.unit, loss.data.shape, point.coef

    def sums(cells: Cells, rows: Operator) -> tuple[Array, ...]:
        eta = predictor(cells, rows, unit.family, coef, 0.0)
        gradients = unit.derivatives(cells.y, eta).gradient
        scores = gradients if cells.weights is None else cells.weights * gradients
        pads = [(part.start, n - part.stop) for part, n in zip(cells.slices, shape)]
        results = [np.array(np.vdot(scores, scores))]
        for group in groups:
            others = [pad for axis, pad in enumerate(pads) if axis not in group]
            results.append(np.pad(scores.sum(axis=group), others))
        return tuple(results)

    squares, *summed = loss.data.reduce(sums, loss.operator)
    return np.array([np.vdot(totals, totals) for totals in summed]) / max(float(squares), TINY)
