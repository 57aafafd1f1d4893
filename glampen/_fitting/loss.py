"""The loss: a design and a family on some data, reduced to the size of the coefficients.

loss(theta) = sum_i w_i d(y_i, mu_i) / (2 sum_i w_i),    link(mu) = intercept + offset + X theta
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glampen._base import EPS, Array, cached_property
from glampen._data.cells import FILL, NOTHING_OBSERVED, Cells, Summary
from glampen._data.data import Data, Reducer
from glampen._designs.operator import Operator
from glampen._families.cell_pass import CellPass, PassSums
from glampen._families.family import Family, describe
from glampen._families.links import Link, Log
from glampen._families.unit_loss import CellFunction, UnitLoss, unit_loss
from glampen._families.vector_losses import VectorLoss
from glampen._fitting.compiled_pass import CompiledPass
from glampen._linear.curvature import Curvature
from glampen._linear.grouped import CellCurvature, GroupedCurvature
from glampen._runtime import require_memory
from glampen._solvers.interface import LEAST_OBJECTIVE, MOST_CANCELLATION, CellKinks, Point
from glampen._tensor import separable
from glampen._tensor.separable import SEPARABLE_WEIGHTS, Groups


def predictor(
    cells: Cells, rows: Operator, family: Family, coef: Array, intercept: float, mask: bool = True
) -> Array:
    """The linear predictor eta.

    In missing cells it may run wild, so `mask` gives those a harmless value.
    """
    eta = rows.forward(coef) if coef.any() else np.full(rows.shape, 0.0)
    if intercept:
        eta += intercept
    if cells.offset is not None:
        eta += cells.offset
    if mask and cells.weights is not None:
        eta[cells.weights == 0] = family.link.eta(np.array(FILL))
    return eta


class CellSums(NamedTuple):
    """What one pass over a block of cells gives."""

    value: float
    gradient: Array
    intercept_gradient: float
    working_weights: Array | None  # None where they do not depend on the point


class Evaluation(NamedTuple):
    """The loss at one point, with its derivatives."""

    value: float
    gradient: Array
    intercept_gradient: float
    curvature: Curvature | None
    cancelled: float = 0.0  # a term of `value` that may be far larger than it


def evaluate_cells(
    cells: Cells, rows: Operator, unit: UnitLoss, coef: Array, intercept: float, scale: float
) -> CellSums:
    """The loss, its gradient and the working weights on one block, in NumPy."""
    y = cells.y.ravel()
    weights = None if cells.weights is None else cells.weights.ravel()
    curvature = None if unit.is_quadratic else np.empty(rows.shape)
    flat_curvature = None if curvature is None else curvature.ravel()
    for mask in (False, True):  # masking costs a pass, and is rarely needed
        scores = predictor(cells, rows, unit.family, coef, intercept, mask)  # eta, until the sweep
        value = unit.sweep(y, scores.ravel(), weights, flat_curvature, scale) * scale
        gradient = rows.adjoint(scores) * scale
        finite = math.isfinite(value + gradient.sum())
        if finite or weights is None:
            break
    return CellSums(value if finite else math.inf, gradient, scores.sum() * scale, curvature)


def working_weights(
    cells: Cells, rows: Operator, unit: UnitLoss, point: Point | None, scale: float
) -> Array:
    """The expected curvature of each cell at a point; without one, the observation weights."""
    weights = np.full(rows.shape, scale) if cells.weights is None else scale * cells.weights
    if point is None:
        return weights
    eta = predictor(cells, rows, unit.family, point.coef, point.intercept)
    return weights * unit.information(cells.y, eta)


def constant_level(summary: Summary, link: Link) -> float:
    """A first guess at the constant that fits best."""
    scale = 1 / summary.weight
    mean = summary.response * scale
    with np.errstate(all="ignore"):
        level = float(link.eta(np.array(mean)))
    if not math.isfinite(level):
        raise ValueError(
            f"the observed y have the mean {mean:g}, which no finite predictor gives "
            f"under the {link.name} link; are they all the same?"
        )
    if isinstance(link, Log) and 0 < summary.exposure < math.inf:
        return level - math.log(summary.exposure * scale)
    return level - summary.offset * scale


def _compiled_pass(data: Data, operator: Operator) -> CompiledPass | None:
    envelope = operator.envelope if data.chunks is None else None
    if envelope is None or not CellPass.suits(envelope.x):
        return None
    return CompiledPass(data.in_memory("the compiled pass"), envelope)


class _SumsAt:
    """The `Summation` of a loss at given coefficients."""

    def __init__(self, loss: DataLoss, coef: Array, intercept: float) -> None:
        self._loss, self._coef, self._intercept = loss, coef, intercept

    def of_y(self, function: Callable[[Array], Array]) -> Array:
        return self._loss.data.sum_of_y(function, self._loss.operator)

    def of_cells(self, function: CellFunction) -> Array:
        family, coef, intercept = self._loss.family, self._coef, self._intercept

        def reducer(cells: Cells, rows: Operator) -> Array:
            return cells.total(function(cells.y, predictor(cells, rows, family, coef, intercept)))

        return self._loss.data.reduce(reducer, self._loss.operator)

    def of_pair(self, function: CellFunction, compiled: VectorLoss | None) -> Array:
        sums = self._loss.compiled_sums(compiled, self._coef, self._intercept, 1.0, None)
        return self.of_cells(function) if sums is None else np.array([sums.value, sums.score])


class DataLoss:
    """The weighted mean of half the unit deviances."""

    def __init__(
        self, data: Data, operator: Operator, family: Family, intercept: bool, base: float
    ) -> None:
        self.data = data
        self.operator = operator
        self.family = family
        self.unit = unit_loss(family)
        self.has_intercept = intercept
        self.quadratic = self.unit.is_quadratic
        self._base = base  # the value of every coefficient at the start
        if data.summary.observed == 0:
            raise ValueError(NOTHING_OBSERVED)
        self.scale = 1 / data.summary.weight
        self._constant = data.summary.constant * self.scale
        self._keeps_weights = True
        self._fixed_separable: dict[str, Curvature] = {}
        self._compiled_pass = functools.cache(functools.partial(_compiled_pass, data, operator))

    def with_unit(self, unit: UnitLoss) -> DataLoss:
        """The same data and design under another loss of each cell."""
        twin = self.starting_from(self._base)
        twin.unit = unit
        return twin

    def without_weights(self) -> DataLoss:
        """The same loss, whose `evaluate` may save the time of keeping the working weights."""
        twin = copy.copy(self)
        twin._keeps_weights = False
        return twin

    def starting_from(self, base: float) -> DataLoss:
        """The same loss with another start. They share what has been worked out."""
        twin = copy.copy(self)
        twin._base = base
        for name in ("start", "start_value", "_least_objective"):
            vars(twin).pop(name, None)
        return twin

    def with_family(self, family: Family) -> DataLoss:
        twin = self.with_unit(unit_loss(family))
        twin.family = family
        twin.quadratic = twin.unit.is_quadratic
        return twin

    @property
    def has_free_parameter(self) -> bool:
        """Whether the family that the user gave has one; `family` holds its current value."""
        return unit_loss(self.data.family).has_free_parameter

    @property
    def is_own_model(self) -> bool:
        return self.quadratic

    def kinks(self, point: Point) -> CellKinks | None:
        return None

    def reestimated_family(self, point: Point) -> Family:
        return self.unit.reestimated(_SumsAt(self, point.coef, point.intercept))

    def level(self) -> float:
        return constant_level(self.data.summary, self.family.link)

    @cached_property
    def start(self) -> Point:
        """The point from which every fit begins: a constant, if there is an intercept."""
        return self.first(
            np.full(self.operator.size, self._base), self.level() if self.has_intercept else 0.0
        )

    @cached_property
    def start_value(self) -> float:
        """The loss at the start.

        A path keeps a loss for each lambda, so this must not leave `start` and its weights behind.
        """
        return (self if "start" in vars(self) else self.without_weights()).start.value

    @cached_property
    def _least_objective(self) -> float:
        """The objective below which a fit is as good as exact.

        Without an intercept the loss at the start grows with the level of y, so it is no measure of
        what there is to fit. Rounding does grow with it.
        """
        spread = self.start_value
        if not self.has_intercept:
            with contextlib.suppress(ValueError):  # no finite constant fits
                constant = self.without_weights().evaluate(
                    np.zeros(self.operator.size), self.level()
                )
                spread = max(min(spread, constant.value), LEAST_OBJECTIVE * spread)
        return LEAST_OBJECTIVE * spread

    def floored(self, objective: float) -> float:
        if objective > LEAST_OBJECTIVE * self.start_value:  # as it nearly always is; saves a pass
            return objective
        return max(objective, self._least_objective, sys.float_info.min)

    def first(self, coef: Array, intercept: float) -> Point:
        """`evaluate` for a start, at which the loss must be finite."""
        point = self.evaluate(coef, intercept)
        if not math.isfinite(point.value):
            raise ValueError(
                f"the {describe(self.family)} loss is not finite at the start; check the offset "
                "and the scale of y, and keep the intercept if the link cannot take zero"
            )
        return point

    def evaluate(self, coef: Array, intercept: float, near: Point | None = None) -> Point:
        """The loss and its gradient. A quadratic loss is updated from a point `near`, if given."""
        if self.quadratic and near is not None:
            point = self._along_parabola(coef, intercept, near)
            if point.rounding <= MOST_CANCELLATION * point.value:
                return point
        sums = self._pass(coef, intercept)
        value = max(float(sums.value) + self._constant, 0.0)
        rounding = 32 * EPS * (abs(float(sums.value)) + abs(self._constant) + abs(sums.cancelled))
        if self.quadratic:
            level = max(abs(intercept), abs(self.data.summary.response) * self.scale)
            rounding += 8 * EPS * math.sqrt(value) * level
        intercept_gradient = float(sums.intercept_gradient) if self.has_intercept else 0.0
        return Point(
            coef, intercept, value, sums.gradient, intercept_gradient, rounding, sums.curvature
        )

    def _along_parabola(self, coef: Array, intercept: float, near: Point) -> Point:
        """A quadratic loss at new coefficients, from its value and gradient at another point."""
        curvature = self._fixed
        step = coef - near.coef
        intercept_step = intercept - near.intercept
        gradient = near.gradient + curvature.gram.matvec(step)
        intercept_gradient = near.intercept_gradient
        if self.has_intercept:
            gradient += intercept_step * curvature.cross
            intercept_gradient += float(curvature.cross @ step) + intercept_step * curvature.total
        from_intercept = (near.intercept_gradient + intercept_gradient) * intercept_step
        change = float((near.gradient + gradient) @ step + from_intercept) / 2
        # A step of the intercept may cancel one of the coefficients, and leave only its rounding.
        rounding = near.rounding + 8 * EPS * (abs(change) + curvature.total * intercept_step**2)
        return Point(coef, intercept, near.value + change, gradient, intercept_gradient, rounding)

    def _evaluator(self, coef: Array, intercept: float) -> Reducer[CellSums]:
        return functools.partial(
            evaluate_cells, unit=self.unit, coef=coef, intercept=intercept, scale=self.scale
        )

    @property
    def _is_compiled(self) -> bool:
        return self.unit.compiled is not None and self._compiled_pass() is not None

    def compiled_sums(
        self,
        loss: VectorLoss | None,
        coef: Array,
        intercept: float,
        scale: float,
        curvature: Array | None,
    ) -> PassSums | None:
        """The sums of the compiled pass; None if it does not apply, or its result is not finite."""
        if loss is None or (compiled := self._compiled_pass()) is None:
            return None
        return compiled.sums(loss, coef, intercept, scale, curvature)

    def _pass(self, coef: Array, intercept: float) -> Evaluation:
        """One pass over the cells, compiled if it can be."""
        compiled = self.unit.compiled
        wants_weights = self._is_compiled and self._keeps_weights
        weights = np.empty(self.operator.shape) if wants_weights else None
        if compiled_sums := self.compiled_sums(compiled, coef, intercept, self.scale, weights):
            shortfall = self.scale * self.unit.compiled_shortfall(_SumsAt(self, coef, intercept))
            kept = None if weights is None else self._working_curvature(weights)
            cancelled = abs(shortfall) + abs(compiled_sums.cancelled)
            return Evaluation(
                compiled_sums.value + shortfall,
                compiled_sums.gradient,
                compiled_sums.score,
                kept,
                cancelled,
            )
        sums = self.data.reduce(self._evaluator(coef, intercept), self.operator)
        curvature = None
        if sums.working_weights is not None:
            curvature = self._working_curvature(sums.working_weights)
        return Evaluation(sums.value, sums.gradient, sums.intercept_gradient, curvature)

    def curvature(self, point: Point, weights: str = "exact") -> Curvature:
        """X' W X at a point. `weights` is one of `GDPG`'s, or "expected" for Fisher's."""
        if weights in ("exact", "thinned") and point.curvature is None and self._is_compiled:
            point = self.evaluate(point.coef, point.intercept)
        if weights == "thinned":
            exact = self.curvature(point)
            return (exact.thinned or exact) if isinstance(exact, CellCurvature) else exact
        if weights == "constant" or (self.quadratic and weights not in SEPARABLE_WEIGHTS):
            return self._fixed
        if self.quadratic:
            if weights not in self._fixed_separable:
                self._fixed_separable[weights] = self._curvature(None, weights)
            return self._fixed_separable[weights]
        if weights == "exact" and point.curvature is not None:
            return point.curvature
        return self._curvature(point, weights)

    @cached_property
    def _fixed(self) -> Curvature:
        """X' W X under the observation weights alone."""
        summary = self.data.summary
        if summary.observed == self.operator.cells and not summary.not_unit:
            return self._grouped(lambda: separable.uniform(self.data.shape, self.scale))
        return self._curvature(None, "expected")

    def _grouped(self, groups: Callable[[], Groups]) -> Curvature:
        return GroupedCurvature(self.operator, self.has_intercept, groups)

    def weigher(self, point: Point | None) -> Reducer[Array]:
        """`working_weights` at the point, for any block of cells."""
        bare = None if point is None else point.without_curvature()
        return functools.partial(working_weights, unit=self.unit, point=bare, scale=self.scale)

    def _curvature(self, point: Point | None, weights: str) -> Curvature:
        known = None if point is None or weights == "expected" else point.curvature
        if isinstance(known, CellCurvature):
            cells = known.weights
        else:
            cells = self.data.reduce(self.weigher(point), self.operator)
        if weights in SEPARABLE_WEIGHTS:
            sums = separable.approximating_sums(cells, weights)
            return self._grouped(lambda: separable.approximation(sums, weights))
        return self.cell_curvature(cells)

    def cell_curvature(self, weights: Array, may_separate: bool = True) -> Curvature:
        return CellCurvature(self.operator, self.has_intercept, weights, may_separate)

    def _working_curvature(self, weights: Array) -> Curvature:
        """X' W X under working weights.

        Under one term that varies along all axes they are separable only at the start, and one step
        does not pay for compiling another product.
        """
        first, *others = self.operator.blocks
        return self.cell_curvature(weights, bool(others) or min(first.x.columns) == 1)

    def total(self, function: CellFunction, point: Point) -> Array:
        """The weighted sum of a function of y and eta."""
        return _SumsAt(self, point.coef, point.intercept).of_cells(function)


def require_room(operator: Operator, fits: int, in_memory: bool) -> None:
    """Refuse a fit that cannot be held."""
    size = 8.0 * (operator.size * (40 + fits) + in_memory * operator.cells * 6)
    what = f"{fits} fit(s) of {operator.size:,} coefficients to {operator.cells:,} cells"
    require_memory(size, what, "use fewer basis functions or lambdas, or pass y as a Dask array")
