"""Another candidate, with the levels of one axis taken as variables.

Each level gets its own centre and scale, and the axis loses its order, so that the spectrum learns
a basis for it. That suits bands, stations or hours whose neighbours are not the most alike. If the
data have variables already, each of those is scaled by itself within each level.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction, Predictor, Wrapper, learned
from glampen._fill.scales import estimate_scales, standardized
from glampen._storable import storable


class _Levels(NamedTuple):
    data: Panel  # standardized
    centres: Array  # these broadcast against a prediction
    deviations: Array


def _at_nodes(data: Panel, axis: int, by_row: Array, nodes: Array) -> Array:
    """The values that the rows have, at any nodes.

    A level without one takes that of its neighbours, or if the axis has no order the mean.
    """
    along, known = data.lattice[axis], np.flatnonzero(~np.isnan(by_row))
    if not len(known):
        return np.full(len(nodes), np.nan)
    known = known[np.argsort(along.node[known])]
    values = np.interp(nodes, along.node[known], by_row[known])
    if along.kind == "categorical":
        values[~np.isin(nodes, along.node[known])] = by_row[known].mean()
    return values


def _standardized_levels(data: Panel, axis: int) -> _Levels:
    across, along = data.variable_axis, data.lattice[axis]
    variables = [data]
    if across is not None:
        variables = [data.rows(across, np.array([k])) for k in range(data.shape[across])]
    scales = [estimate_scales(variable, axis) for variable in variables]

    def placed(by_variable: list[Array], nodes: Array) -> Array:
        at_nodes = [data.along(axis, _at_nodes(data, axis, rows, nodes)) for rows in by_variable]
        return np.concatenate(at_nodes, across or 0)

    def at(nodes: Array) -> tuple[Array, Array]:
        centres = placed([each.centres for each in scales], nodes)
        return centres, placed([each.deviations for each in scales], nodes)

    unordered = dataclasses.replace(along, kind="categorical")
    scaled = standardized(data, *at(along.node)).with_axis(axis, data.axes[axis], unordered)
    return _Levels(scaled, *at(np.arange(along.length) if data.wants_nodes else along.node))


def _levels(data: Panel, axis: int) -> _Levels:
    """The data with each level standardized by itself."""
    return data.once((_Levels, axis), lambda: _standardized_levels(data, axis))


@storable("levels_predictor")
@dataclass(eq=False)
class LevelsPredictor(Wrapper):
    """The inner predictor on standardized levels.

    The centres and scales come from the data at hand, so any number of levels will do.
    """

    axis: int
    axis_name: str
    inner: Predictor

    @property
    def label(self) -> str:
        return f"{self.inner.label} with the levels of {self.axis_name} as variables"

    def predict(self, data: Panel) -> Prediction:
        scaled, centres, deviations = _levels(data, self.axis)
        # A variable that has no value at any level keeps the scale that it came with.
        centres, deviations = np.nan_to_num(centres), np.nan_to_num(deviations, nan=1.0)
        return self.inner.predict(scaled).transformed(centres, deviations)


@dataclass(frozen=True)
class LevelsAsVariables(Candidate):
    """The inner candidate, with each level of one axis standardized by itself."""

    inner: Candidate
    axis: int

    @property
    def is_presumed_good(self) -> bool:
        return self.inner.is_presumed_good

    def learn(self, data: Panel, start: LevelsPredictor | None = None) -> Predictor | None:
        scaled = _levels(data, self.axis).data
        inner = learned(self.inner, scaled, start and start.inner)
        return inner and LevelsPredictor(self.axis, data.axis_name(self.axis), inner)
