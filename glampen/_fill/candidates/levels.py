"""Another candidate, with the levels of one axis taken as variables.

Each level gets its own centre and scale, and the axis loses its order, so that the spectrum learns
a basis for it. That suits bands, stations or hours whose neighbours are not the most alike.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction, Predictor
from glampen._fill.scales import Scales, estimate_scales
from glampen._storable import storable


def _as_variables(data: Panel, axis: int) -> tuple[Scales, Panel]:
    def standardized() -> tuple[Scales, Panel]:
        scales = estimate_scales(data, axis)
        unordered = dataclasses.replace(data.lattice[axis], kind="categorical")
        return scales, scales.standardize(data).with_axis(axis, data.axes[axis], unordered)

    return data.once((_as_variables, axis), standardized)


def _at(nodes: Array, data: Panel, axis: int, by_row: Array) -> Array:
    """A value for each row, at any nodes. Rows without one take that of their neighbours."""
    known = np.flatnonzero(~np.isnan(by_row))
    places = data.lattice[axis].node[known]
    order = np.argsort(places)
    return np.interp(nodes, places[order], by_row[known[order]])


@storable("levels_predictor")
@dataclass(eq=False)
class LevelsPredictor(Predictor):
    """The centres and scales come from the data at hand, so any number of levels will do."""

    axis: int
    axis_name: str
    inner: Predictor

    @property
    def label(self) -> str:
        return f"{self.inner.label} with the levels of {self.axis_name} as variables"

    def parts(self) -> list[Predictor]:
        return [self, *self.inner.parts()]

    def predict(self, data: Panel) -> Prediction:
        scales, standardized = _as_variables(data, self.axis)
        prediction = self.inner.predict(standardized)
        if np.isnan(scales.centres).all():
            return prediction.transformed(np.nan, 1.0)
        along = data.lattice[self.axis]
        nodes = np.arange(along.length) if data.wants_nodes else along.node
        centre, scale = (
            data.along(self.axis, _at(nodes, data, self.axis, by_row))
            for by_row in (scales.centres, scales.deviations)
        )
        return prediction.transformed(centre, scale)


@dataclass(frozen=True)
class LevelsAsVariables(Candidate):
    inner: Candidate
    axis: int

    def learn(self, data: Panel, start: LevelsPredictor | None = None) -> Predictor | None:
        _, standardized = _as_variables(data, self.axis)
        inner = self.inner.learn(standardized, None if start is None else start.inner)
        name = f'"{data.names[self.axis]}"' if data.names else f"axis {self.axis}"
        return None if inner is None else LevelsPredictor(self.axis, name, inner)
