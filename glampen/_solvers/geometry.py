"""Steps 2 and 3 of GD-PG: the working weights, and the step sizes that follow from them."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from glampen._base import Array
from glampen._compile import kernel
from glampen._linear.curvature import Curvature
from glampen._penalties.proximal import Prox, prox
from glampen._solvers.fista import QuadraticModel, Scaling, StepRule
from glampen._solvers.interface import MANY_CELLS, Loss, Point, ResidualScale, residual_scale

# Of a column's curvature. Less, left over by the intercept, is mostly rounding error: the column
# is constant, and long steps would only make it drift against the intercept.
_LEAST_CENTRED = 1e-10
_NO_DATA = 1e-280  # a curvature below this has no inverse to speak of
# Of the largest curvature. Without data any step is allowed, and a long one reaches zero at once.
_NO_DATA_METRIC = 1e-16
_LEAST_EVEN = 1e-8  # of an even metric; a curvature below this counts as this
_LEAST_SINGLE = 1e-30  # of the metric, so that it and its inverse fit single precision
_STEP_RECOVERY = 0.98  # slow enough that few steps are rejected
_LINE_SEARCH_RECOVERY = 0.9  # for Lund's nu = 0, which searches in every iteration

# Tensor weights pay where a pass over the cells costs far more than one over the coefficients,
# and where they are close to the true weights under nearly every basis function.
_TENSOR_CELLS_PER_COEFFICIENT = 30
_TENSOR_MISMATCH = 0.3
_TENSOR_MISMATCHED_SHARE = 0.01


class HasMetric(Protocol):
    """A penalty that says which steps its prox can take."""

    def metric(self, diagonal: Array) -> Array:
        """The diagonal, evened out where the prox needs one step for several coefficients."""


class CoordinateResiduals(NamedTuple):
    """The residuals of optimality that come from moving each coefficient alone to its best."""

    squared: float  # twice what the moves would gain, summed
    first_order: float  # the sum of |coefficient| times |subgradient|


@kernel
def _residual_sums(coef: Array, moved: Array, steps: Array, weights: Array) -> tuple[float, float]:
    squared = first_order = 0.0
    for j in range(len(coef)):
        subgradient = (moved[j] - coef[j]) / steps[j]
        squared += subgradient * weights[j] * subgradient
        first_order += abs(subgradient * coef[j])
    return squared, first_order


class Geometry:
    """A curvature, with FISTA's metric and step rule for it."""

    def __init__(self, loss: Loss, curvature: Curvature, penalty: HasMetric, nu: float | None):
        self.curvature = curvature
        # An infinite total weight keeps the intercept where it is.
        self.total = (curvature.total or math.inf) if loss.has_intercept else math.inf
        diagonal = curvature.gram.diagonal
        size = len(diagonal)
        centred = diagonal
        if self.total < math.inf:
            centred = diagonal - curvature.cross**2 / self.total
            centred = np.where(centred > _LEAST_CENTRED * diagonal, centred, diagonal)
        without_data = _NO_DATA_METRIC * (diagonal.max() or 1.0)
        self.metric = penalty.metric(np.where(centred > _NO_DATA, centred, without_data))
        self._own_steps = 1 / self.metric
        # A metric that is evened out would hide the residuals of coefficients with little data.
        self.residual_weights = 1 / np.where(
            centred > _NO_DATA, np.maximum(centred, _LEAST_EVEN * self.metric), self.metric
        )
        self.largest_curvature = float(self.metric.max())
        self._scalings: dict[DTypeLike, Scaling] = {}
        if nu is None:
            self.steps = self._own_steps
            # Scaled to a unit diagonal, no eigenvalue exceeds the size; the rest is for rounding.
            self.rule = StepRule(decay=_STEP_RECOVERY, safe=1e6 * size)
            self.first_lipschitz = 1.0
        else:  # Lund's rule: one step for all, from the bound (25)
            self.metric = np.full(size, curvature.lipschitz_bound or 1.0)
            self.steps = 1 / self.metric
            self.rule = StepRule(
                decay=1.0 if nu else _LINE_SEARCH_RECOVERY, safe=1.0, is_published=True
            )
            self.first_lipschitz = nu or min(float(self.steps[0]), 1.0)

    def profiled_gradient(self, point: Point) -> Array:
        """The gradient once the intercept has moved to its best."""
        if point.intercept_gradient == 0:
            return point.gradient
        return point.gradient - self.curvature.cross * (point.intercept_gradient / self.total)

    def scaling(self, dtype: DTypeLike) -> Scaling:
        """The metric and the steps, in the precision of an inner loop."""
        if dtype not in self._scalings:
            parts = (self.curvature.cross, self.metric, self.steps, self.residual_weights)
            if dtype is np.float32:  # shorter steps are always safe
                metric = np.maximum(self.metric, _LEAST_SINGLE).astype(dtype)
                weights = np.minimum(self.residual_weights, 1 / _LEAST_SINGLE).astype(dtype)
                parts = (self.curvature.cross.astype(dtype), metric, 1 / metric, weights)
            self._scalings[dtype] = Scaling(*parts)
        return self._scalings[dtype]

    def model(self, point: Point, weight_scale: float, dtype: DTypeLike) -> QuadraticModel:
        """Lund's h (15), around the point, for an inner loop in this precision."""
        gradient, scaling = self.profiled_gradient(point), self.scaling(dtype)
        return QuadraticModel(point.coef, gradient, self.total, weight_scale, scaling, self.steps)

    def intercept_step(self, point: Point, target: Array, weight_scale: float) -> float:
        """The intercept's part of the model's step to the coefficients `target`."""
        if self.total == math.inf:
            return 0.0
        from_coef = float(self.curvature.cross @ (target - point.coef))
        return -(point.intercept_gradient / weight_scale + from_coef) / self.total

    def residuals(self, point: Point, penalty: Prox) -> CoordinateResiduals:
        """How far each coefficient would move if it alone were optimized, summed up."""
        steps, gradient = self._own_steps, self.profiled_gradient(point)
        descended, moved = np.empty((2, len(steps)))
        np.subtract(point.coef, np.multiply(gradient, steps, out=descended), out=descended)
        prox(penalty, descended, steps, 1.0, moved)
        sums = CoordinateResiduals(*_residual_sums(point.coef, moved, steps, self.residual_weights))
        return sums._replace(squared=sums.squared + point.intercept_gradient**2 / self.total)

    def residual_scale(self, loss: Loss, point: Point, objective: float) -> ResidualScale:
        return residual_scale(
            loss, point, objective, self.curvature.gram.diagonal, self.curvature.total
        )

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
    """A maker of the geometry at each point. It keeps one that does not depend on the point."""

    def __init__(self, penalty: HasMetric, nu: float | None) -> None:
        self._penalty = penalty
        self._nu = nu
        self._fixed: dict[str, Geometry] = {}

    def at(self, loss: Loss, point: Point, weights: str) -> Geometry:
        curvature = loss.curvature(point, weights)
        fixed = self._fixed.get(weights)  # another thread may replace it meanwhile
        if fixed is not None and fixed.curvature is curvature:
            return fixed
        geometry = Geometry(loss, curvature, self._penalty, self._nu)
        if loss.quadratic or weights == "constant":
            self._fixed[weights] = geometry
        return geometry


def fastest_weights(loss: Loss, point: Point) -> str:
    """The kind of working weights that is likely to be fastest.

    Tensor weights (43) spare the inner loop the cells, and thinned ones most of them. Both need
    more outer steps.
    """
    cells = loss.operator.cells
    if cells < MANY_CELLS:
        return "exact"
    if not loss.quadratic:
        return "thinned" if loss.operator.thinned else "exact"
    exact = loss.curvature(point)
    if not exact.reads_cells:
        return "exact"
    if cells >= _TENSOR_CELLS_PER_COEFFICIENT * loss.operator.size:
        approximate = loss.curvature(point, "tensor").gram.diagonal
        mismatched = np.abs(exact.gram.diagonal - approximate) > _TENSOR_MISMATCH * approximate
        if np.mean(mismatched) < _TENSOR_MISMATCHED_SHARE:
            return "tensor"
    return "thinned" if loss.operator.thinned else "exact"
