"""Any family and weights as Gaussian working data on the nodes, as in IRLS.

The field is the linear predictor, less a level and over a scale. The nugget is the dispersion;
for counts, whose dispersion is known, it is extra variance on the scale of the link.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array, cached_property
from glampen._data.cells import FILL, Cells, summarize
from glampen._families.family import Family, NegativeBinomial, Poisson
from glampen._families.links import Log, ProbabilityLink
from glampen._families.unit_loss import UnitLoss, unit_loss
from glampen._fitting.loss import constant_level
from glampen._storable import storable
from glampen._tensor.selection import Selection

_START_SHRINKAGE = 0.1  # of y toward its mean, which keeps zeros inside the link's domain
_LEAST_COUNT_VARIANCE = 0.1  # to start from; sparse counts hide the field's variance
# Of one Newton step in eta. An exponential mean overshoots upward, and is safe downward.
_STEP_LIMITS = {Log: (-3.0, 1.5), ProbabilityLink: (-2.0, 2.0)}
_LEAST_INFORMATION = 1e-30
_MOST_HALVINGS = 30  # of a step that leaves the domain of any other link


class Working(NamedTuple):
    """The Gaussian working data of each node, behind a leading axis of length one."""

    response: Array  # z; anything where there are no data
    precision: Array  # of its noise; zero where there are no data
    nugget_unit: Array  # the derivative of the noise's variance in the nugget
    within_count: float  # the evidence on the nugget from cells that share a node
    within_power: float


@storable("field_scaling")
@dataclass(eq=False)
class Scaling:
    """How a family's data become a field of about unit variance."""

    family: Family
    level: float
    scale: float
    variance: float  # of the field at the start
    dispersion_per_nugget: float | None  # None for counts
    has_nugget: bool  # binary data cannot show overdispersion

    @property
    def unit(self) -> UnitLoss:
        return unit_loss(self.family)

    @classmethod
    def of(cls, cells: Cells, family: Family) -> Scaling:
        """The scaling for these cells, from a first guess at their predictor."""
        if isinstance(family, NegativeBinomial) and family.dispersion is None:
            family = Poisson(family.link)  # the nugget then is its dispersion
        unit, summary = unit_loss(family), summarize(cells, family)
        level = constant_level(summary, family.link)
        eta = _first_predictor(cells, unit, level)
        squares = float(np.sum((eta - _shift(cells, level)) ** 2, where=cells.observed))
        variance = squares / summary.observed
        if family.fixed_dispersion:
            is_binary = not (summary.not_binary or summary.not_unit or isinstance(family.link, Log))
            variance = max(variance, _LEAST_COUNT_VARIANCE)
            return cls(family, level, 1.0, variance, None, not is_binary)
        # Constant data get the scale of their rounding error.
        variance = max(variance, (1e-15 * level) ** 2, 1e-200)
        information = float(cells.total(unit.information(cells.y, eta)))
        per_nugget = variance * information / summary.observed
        return cls(family, level, math.sqrt(variance), 1.0, per_nugget, True)


def _shift(cells: Cells, level: float) -> Array | float:
    return level if cells.offset is None else level + cells.offset


def _weights(cells: Cells) -> Array | float:
    return 1.0 if cells.weights is None else cells.weights


def _harmless(eta: Array, cells: Cells, unit: UnitLoss) -> Array:
    """eta, with a value in the missing cells at which the family cannot fail."""
    return np.where(cells.observed, eta, unit.link.eta(np.array(FILL)))


def _first_predictor(cells: Cells, unit: UnitLoss, level: float) -> Array:
    """The link of y, drawn toward the constant fit the more, the less a cell says."""
    if unit.is_quadratic:
        return cells.y
    constant = _harmless(np.broadcast_to(_shift(cells, level), cells.y.shape), cells, unit)
    shrinkage: Array | float = _START_SHRINKAGE
    if unit.family.fixed_dispersion:
        shrinkage = 1 / (1 + 2 * _weights(cells) * unit.information(cells.y, constant))
    with np.errstate(all="ignore"):
        eta = unit.link.eta(cells.y + shrinkage * (unit.link.mu(constant) - cells.y))
    return np.where(np.isfinite(eta), eta, constant)  # as for a negative y under the log link


class WorkingData:
    """The cells, linearized at a field. `selection` maps the nodes to the cells."""

    def __init__(self, cells: Cells, selection: Selection, scaling: Scaling, dtype: type) -> None:
        self._cells = cells
        self._selection = selection
        self.scaling = scaling
        self.dtype = dtype

    def _as_field(self, at_nodes: Array) -> Array:
        return np.array(at_nodes[None], self.dtype)

    def _predictor(self, field: Array) -> Array:
        """eta in the cells."""
        cells, scaling = self._cells, self.scaling
        eta = scaling.scale * self._selection.forward(field[0]) + _shift(cells, scaling.level)
        return _harmless(eta, cells, scaling.unit)

    def first_field(self) -> Array:
        """The data themselves, and zero in the holes."""
        cells, scaling = self._cells, self.scaling
        eta = _first_predictor(cells, scaling.unit, scaling.level)
        values = (eta - _shift(cells, scaling.level)) / scaling.scale
        counts = self._selection.adjoint(cells.observed)
        sums = self._selection.adjoint(np.where(cells.observed, values, 0.0))
        return self._as_field(sums / np.maximum(counts, 1))

    def at(self, field: Array, nugget: float) -> Working:
        """The working data at this field. Those of Gaussian cells do not depend on it."""
        if not self.scaling.unit.is_quadratic:
            return self._linearized(field, nugget)
        fixed = self._at_unit_nugget
        return fixed._replace(precision=fixed.precision / nugget)

    @cached_property
    def _at_unit_nugget(self) -> Working:
        return self._linearized(np.zeros((1, *self._selection.columns), self.dtype), 1.0)

    def _linearized(self, field: Array, nugget: float) -> Working:
        cells, selection = self._cells, self._selection
        scaling, unit = self.scaling, self.scaling.unit
        eta = self._predictor(field)
        information = np.maximum(unit.information(cells.y, eta), _LEAST_INFORMATION)
        step = -unit.derivatives(cells.y, eta).gradient / information / scaling.scale
        information = information * _weights(cells) * scaling.scale**2

        # Each cell's precision, and the share of its variance that is the nugget's.
        if scaling.dispersion_per_nugget is not None:
            precision = information / (scaling.dispersion_per_nugget * nugget)
            share: Array | float = 1.0
        else:
            extra = nugget if scaling.has_nugget else 0.0
            precision = information / (1 + extra * information)
            share = extra * precision

        # Cells that share a node give it their weighted mean.
        total = selection.adjoint(precision)
        variance = np.divide(1, total, out=np.zeros(total.shape), where=total > 0)
        mean_step = selection.adjoint(precision * step) * variance
        mean_share = selection.adjoint(precision * share) * variance
        within_count = within_power = 0.0
        if np.count_nonzero(precision) > np.count_nonzero(total):
            within_count = float(np.sum(share * cells.observed) - mean_share.sum())
            spread = step - selection.forward(mean_step)
            within_power = nugget * float(np.sum(share * precision * spread**2))
        by_node = (field[0] + mean_step, total, mean_share * variance / nugget)
        response, node_precision, nugget_unit = map(self._as_field, by_node)
        return Working(response, node_precision, nugget_unit, within_count, within_power)

    def safe_step(self, field: Array, target: Array) -> Array:
        """The field moved toward the target, as far as the link can be trusted."""
        unit, scale = self.scaling.unit, self.scaling.scale
        if unit.is_quadratic:
            return target
        for kind, (down, up) in _STEP_LIMITS.items():
            if isinstance(unit.link, kind):
                return field + np.clip(target - field, down / scale, up / scale)
        for _ in range(_MOST_HALVINGS):
            with np.errstate(all="ignore"):
                loss = unit.derivatives(self._cells.y, self._predictor(target)).loss
            if not (is_outside := ~np.isfinite(loss)).any():
                break
            target = np.where(self._selection.adjoint(is_outside) > 0, (field + target) / 2, target)
        return target
