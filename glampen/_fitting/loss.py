"""The loss: a design and a family on some data, reduced to the size of the coefficients."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from glampen._base import EPS, Array
from glampen._data.cells import FILL, Cells
from glampen._data.data import Data
from glampen._designs.operator import Operator
from glampen._families.family import Family
from glampen._families.links import Log
from glampen._runtime import require_memory
from glampen._solvers.interface import Point
from glampen._tensor import separable
from glampen._tensor.gram import Gram
from glampen._tensor.separable import Groups


def predictor(
    cells: Cells, rows: Operator, family: Family, coef: Array, intercept: float, mask: bool = True
) -> Array:
    """eta. With `mask` it is harmless in the missing cells, where the model may run wild."""
    eta = rows.forward(coef) if coef.any() else np.zeros(rows.shape)
    if intercept:
        eta += intercept
    if cells.offset is not None:
        eta += cells.offset
    if mask and cells.weights is not None:
        eta[cells.weights == 0] = family.link.eta(np.array(FILL))
    return eta


def evaluate_cells(
    cells: Cells, rows: Operator, family: Family, coef: Array, intercept: float, scale: float
) -> tuple[float, Array, float, Array | None]:
    """The loss, its gradient, its slope in the intercept, and the working weights."""
    y, weights = cells.y.ravel(), None if cells.weights is None else cells.weights.ravel()
    curvature = None if family._quadratic else np.empty(rows.shape)
    for mask in (False, True):  # masking costs a pass, and is rarely needed
        slopes = predictor(cells, rows, family, coef, intercept, mask)
        flat = None if curvature is None else curvature.ravel()
        value = family._sweep(y, slopes.ravel(), weights, flat, scale) * scale
        gradient = rows.adjoint(slopes) * scale
        if (finite := math.isfinite(value + gradient.sum())) or weights is None:
            break
    return value if finite else math.inf, gradient, slopes.sum() * scale, curvature


def working_weights(
    cells: Cells, rows: Operator, family: Family, point: Point | None, scale: float
) -> Array:
    """The expected curvature of each cell at a point; without one, the observation weights."""
    weights = np.full(rows.shape, scale) if cells.weights is None else scale * cells.weights
    if point is None:
        return weights
    eta = predictor(cells, rows, family, point.coef, point.intercept)
    return weights * family._information(cells.y, eta)


class Curvature:
    """X' W X for weights that are at hand, in groups of axes."""

    def __init__(self, operator: Operator, intercept: bool, groups: Callable[[], Groups]) -> None:
        self.operator, self.intercept, self._groups = operator, intercept, groups

    @functools.cached_property
    def groups(self) -> Groups:
        return self._groups()

    @functools.cached_property
    def gram(self) -> Gram:
        return self.operator.gram(self.groups)

    @property
    def reads_cells(self) -> bool:
        return len(self.groups) == 1 < len(self.operator.shape)

    @functools.cached_property
    def matrix(self) -> Any:
        return self.operator.gram_matrix(self.operator.grouped_values(self.groups))

    @functools.cached_property
    def cross(self) -> Array:
        if not self.intercept:
            return np.zeros(self.operator.size)
        return self.operator.weighted_sums(self.groups)

    @functools.cached_property
    def total(self) -> float:
        return math.prod(float(weights.sum()) for _, weights in self.groups)

    @functools.cached_property
    def bound(self) -> float:
        return self.operator.norm_bound * math.prod(float(w.max()) for _, w in self.groups)


class Loss:
    """The weighted mean of half the unit deviances."""

    def __init__(
        self, data: Data, operator: Operator, family: Family, intercept: bool, base: float
    ) -> None:
        self.data, self.operator, self.family, self._base = data, operator, family, base
        self.has_intercept, self.quadratic = intercept, family._quadratic
        if data.summary.observed == 0:
            raise ValueError("no cell is observed: each is NaN or has zero weight or exposure")
        self.scale = 1 / data.summary.weight
        self._constant = data.summary.constant * self.scale

    def with_family(self, family: Family) -> Loss:
        return type(self)(self.data, self.operator, family, self.has_intercept, self._base)

    def level(self) -> float:
        """A first guess at the constant that fits best."""
        summary, link = self.data.summary, self.family.link
        mean = summary.response * self.scale
        with np.errstate(all="ignore"):
            level = float(link.eta(np.array(mean)))
        if not math.isfinite(level):
            raise ValueError(
                f"the observed y have the mean {mean:g}, which no finite predictor gives "
                f"under the {link.name} link; are they all the same?"
            )
        if isinstance(link, Log) and 0 < summary.exposure < math.inf:
            return level - math.log(summary.exposure * self.scale)
        return level - summary.offset * self.scale

    @functools.cached_property
    def start(self) -> Point:
        return self.first(
            np.full(self.operator.size, self._base), self.level() if self.has_intercept else 0.0
        )

    def first(self, coef: Array, intercept: float) -> Point:
        point = self.evaluate(coef, intercept)
        if not math.isfinite(point.value):
            raise ValueError(
                f"the {self.family._name} loss is not finite at the start; check the offset and "
                "the scale of y, and keep the intercept if the link cannot take zero"
            )
        return point

    def evaluate(self, coef: Array, intercept: float, near: Point | None = None) -> Point:
        if self.quadratic and near is not None:
            point = self._along_parabola(coef, intercept, near)
            if point.noise <= 1e-9 * point.value:  # otherwise too much has cancelled
                return point
        value, gradient, slope, weights = self._pass(coef, intercept)
        value, slope = float(value), float(slope)
        noise = 32 * EPS * (abs(value) + abs(self._constant))
        value = max(value + self._constant, 0.0)
        noise += 8 * EPS * math.sqrt(value) * abs(intercept) * self.quadratic
        return Point(coef, intercept, value, gradient, slope * self.has_intercept, noise, weights)

    def _along_parabola(self, coef: Array, intercept: float, near: Point) -> Point:
        """A quadratic loss is known everywhere from one point, without the cells."""
        curvature, step, shift = self._fixed, coef - near.coef, intercept - near.intercept
        gradient, slope = near.gradient + curvature.gram.matvec(step), near.slope
        if self.has_intercept:
            gradient += shift * curvature.cross
            slope += float(curvature.cross @ step) + shift * curvature.total
        change = float((near.gradient + gradient) @ step + (near.slope + slope) * shift) / 2
        noise = near.noise + 8 * EPS * abs(change)
        return Point(coef, intercept, near.value + change, gradient, slope, noise, None)

    def _pass(self, coef: Array, intercept: float) -> Any:
        reducer = functools.partial(
            evaluate_cells, family=self.family, coef=coef, intercept=intercept, scale=self.scale
        )
        return self.data.reduce(reducer, self.operator)

    def curvature(self, point: Point, weights: str = "exact") -> Any:
        """`weights` is "exact", "tensor", "constant", or "expected" for the Fisher information."""
        if weights == "constant" or (self.quadratic and weights != "tensor"):
            return self._fixed
        if self.quadratic:
            return self._fixed_tensor
        return self._curvature(point, weights)

    @functools.cached_property
    def _fixed(self) -> Any:
        summary = self.data.summary
        if summary.observed == self.operator.cells and not summary.not_unit:
            return self._grouped(lambda: separable.uniform(self.data.shape, self.scale))
        return self._curvature(None, "expected")

    @functools.cached_property
    def _fixed_tensor(self) -> Any:
        return self._curvature(None, "tensor")

    def _grouped(self, groups: Callable[[], Groups]) -> Curvature:
        return Curvature(self.operator, self.has_intercept, groups)

    def _weigher(self, point: Point | None) -> Any:
        bare = None if point is None else point._replace(weights=None)
        return functools.partial(working_weights, family=self.family, point=bare, scale=self.scale)

    def _curvature(self, point: Point | None, weights: str) -> Any:
        cells = None if point is None or weights == "expected" else point.weights
        if cells is None:
            cells = self.data.reduce(self._weigher(point), self.operator)
        if weights == "tensor":
            return self._grouped(lambda: separable.from_marginals(separable.marginals(cells)))
        return self._grouped(lambda: separable.separate(cells))

    def total(self, function: Callable[[Array, Array], Any], point: Point) -> Any:
        """The weighted sum of a function of y and eta."""
        family, coef, intercept = self.family, point.coef, point.intercept

        def reducer(cells: Cells, rows: Operator) -> Any:
            return cells.total(function(cells.y, predictor(cells, rows, family, coef, intercept)))

        return self.data.reduce(reducer, self.operator)


def require_room(operator: Operator, fits: int, in_memory: bool) -> None:
    """Refuse a fit that cannot be held."""
    size = 8.0 * (operator.size * (40 + fits) + in_memory * operator.cells * 6)
    what = f"{fits} fit(s) of {operator.size:,} coefficients to {operator.cells:,} cells"
    require_memory(size, what, "use fewer basis functions or lambdas, or pass y as a Dask array")
