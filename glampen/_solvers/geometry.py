"""Steps 2 and 3 of GD-PG: the working weights, and the step sizes that follow from them."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from glampen._base import Array
from glampen._linear.curvature import Curvature
from glampen._penalties.proximal import Prox, prox
from glampen._solvers.fista import QuadraticModel, StepRule
from glampen._solvers.interface import Loss, Point, ResidualScale, residual_scale

# Of a column's curvature. Less, left over by the intercept, would be mostly rounding error.
_LEAST_CENTRED = 1e-10
_NO_DATA = 1e-280  # a curvature below this has no inverse to speak of
# Of the largest curvature. Without data any step is allowed, and a long one reaches zero at once.
_NO_DATA_METRIC = 1e-16
_STEP_RECOVERY = 0.98  # slow enough that few steps are rejected
_LINE_SEARCH_RECOVERY = 0.9  # for Lund's nu = 0, which searches in every iteration
_LINE_SEARCH_START = 1e-3  # of the Lipschitz bound, for the same

# Tensor weights pay where a pass over the cells costs far more than one over the coefficients,
# and where they are close to the true weights under nearly every basis function.
_TENSOR_CELLS = 50_000
_TENSOR_CELLS_PER_COEFFICIENT = 30
_TENSOR_MISMATCH = 0.3
_TENSOR_MISMATCHED_SHARE = 0.01


class HasMetric(Protocol):
    def metric(self, diagonal: Array) -> Array:
        """The diagonal, evened out where the prox needs one step for several coefficients."""


class CoordinateResiduals(NamedTuple):
    """From moving each coefficient alone to its best."""

    squared: float  # twice what the moves would gain, summed
    first_order: float  # the sum of |coefficient| times |subgradient|


class Geometry:
    """A curvature, with FISTA's metric and step rule for it."""

    def __init__(self, loss: Loss, curvature: Curvature, penalty: HasMetric, nu: float | None):
        self.curvature = curvature
        # An infinite total weight keeps the intercept where it is.
        self.total = (curvature.total or math.inf) if loss.has_intercept else math.inf
        diagonal = curvature.gram.diagonal
        size = len(diagonal)
        centred = np.maximum(diagonal - curvature.cross**2 / self.total, _LEAST_CENTRED * diagonal)
        without_data = _NO_DATA_METRIC * (diagonal.max() or 1.0)
        self.metric = penalty.metric(np.where(centred > _NO_DATA, centred, without_data))
        self.residual_weights = 1 / self.metric
        if nu is None:
            self.steps = self.residual_weights
            # Scaled to a unit diagonal, no eigenvalue exceeds the size; the rest is for rounding.
            self.rule = StepRule(decay=_STEP_RECOVERY, safe=1e6 * size)
            self.first_lipschitz = 1.0
        else:  # Lund's rule: one step for all, from the bound (25)
            self.metric = np.full(size, curvature.lipschitz_bound or 1.0)
            self.steps = 1 / self.metric
            self.rule = StepRule(decay=1.0 if nu else _LINE_SEARCH_RECOVERY, safe=1.0)
            self.first_lipschitz = nu or _LINE_SEARCH_START

    def _profiled_gradient(self, point: Point) -> Array:
        if point.intercept_gradient == 0:
            return point.gradient
        return point.gradient - self.curvature.cross * (point.intercept_gradient / self.total)

    def model(self, point: Point, weight_scale: float) -> QuadraticModel:
        """Lund's h (15), around the point."""
        return QuadraticModel(
            anchor=point.coef,
            gradient=self._profiled_gradient(point),
            cross=self.curvature.cross,
            total=self.total,
            weight_scale=weight_scale,
            metric=self.metric if weight_scale == 1 else self.metric * weight_scale,
            steps=self.steps if weight_scale == 1 else self.steps / weight_scale,
            residual_weights=self.residual_weights,
        )

    def intercept_step(self, point: Point, target: Array, weight_scale: float) -> float:
        """The intercept's part of the model's step to the coefficients `target`."""
        from_coef = float(self.curvature.cross @ (target - point.coef))
        return -(point.intercept_gradient / weight_scale + from_coef) / self.total

    def residuals(self, point: Point, penalty: Prox) -> CoordinateResiduals:
        steps = self.residual_weights
        moves = np.empty(len(steps))
        prox(penalty, point.coef - self._profiled_gradient(point) * steps, steps, 1.0, moves)
        moves -= point.coef
        subgradient = moves / steps
        squared = float(moves @ subgradient) + point.intercept_gradient**2 / self.total
        return CoordinateResiduals(squared, float(np.abs(subgradient) @ np.abs(point.coef)))

    def residual_scale(self, loss: Loss, point: Point, objective: float) -> ResidualScale:
        curvature = self.curvature
        return residual_scale(loss, point, objective, curvature.gram.diagonal, curvature.total)

    def secant_scale(self, old: Point, new: Point) -> float | None:
        """How much more the loss curved between two points than these weights say, if it shows."""
        curvature = self.curvature
        step = new.coef - old.coef
        intercept_step = new.intercept - old.intercept
        assumed = step @ curvature.gram.matvec(step)
        assumed += intercept_step * (2 * curvature.cross @ step + intercept_step * curvature.total)
        seen = (new.gradient - old.gradient) @ step
        seen += (new.intercept_gradient - old.intercept_gradient) * intercept_step
        return float(seen / assumed) if seen > 0 and assumed > 0 else None


class Geometries:
    """Makes the geometry at each point, and keeps one that does not depend on the point."""

    def __init__(self, penalty: HasMetric, nu: float | None) -> None:
        self._penalty = penalty
        self._nu = nu
        self._fixed: Geometry | None = None

    def at(self, loss: Loss, point: Point, weights: str) -> Geometry:
        curvature = loss.curvature(point, weights)
        fixed = self._fixed  # another thread may replace it meanwhile
        if fixed is not None and fixed.curvature is curvature:
            return fixed
        geometry = Geometry(loss, curvature, self._penalty, self._nu)
        if loss.quadratic or weights == "constant":
            self._fixed = geometry
        return geometry


def fastest_weights(loss: Loss, point: Point) -> str:
    """Tensor weights (43) spare the inner loop the cells, but need more outer steps."""
    enough_cells = max(_TENSOR_CELLS_PER_COEFFICIENT * loss.operator.size, _TENSOR_CELLS)
    if not loss.quadratic or loss.operator.cells < enough_cells:
        return "exact"
    exact = loss.curvature(point)
    if not exact.reads_cells:
        return "exact"
    approximate = loss.curvature(point, "tensor").gram.diagonal
    mismatched = np.abs(exact.gram.diagonal - approximate) > _TENSOR_MISMATCH * approximate
    return "tensor" if np.mean(mismatched) < _TENSOR_MISMATCHED_SHARE else "exact"
