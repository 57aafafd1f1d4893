"""Another candidate, on the calm part of the data: without a flood, a star or a jump.

A stationary model spreads the roughness of one such event over the whole array. So the cells around
it are left out, and where it leaves a step behind, each side gets its own level. Near an event this
candidate abstains.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction, Predictor, Wrapper, learned
from glampen._fill.surroundings import depths
from glampen._storable import storable

_USUAL = 0.8  # the quantile of the differences between neighbours by which they are measured
_EVENT, _SKIRT = 20.0, 3.0  # an event's steepest slope, and the slope at which it ends
_MARGIN = 2  # cells
_LEAST_PAIRS = 50
_LEAST_SHARE = 0.8  # of the squared slopes; smaller events hardly change a spectrum
_MOST_CELLS = 0.2  # with more, events are the rule
_STEP = 4.0  # in standard deviations of the largest calm part
_REACH = 3  # a hole is near an event that lies within so many times its depth


def _slopes(values: Array, axes: list[int]) -> Array:
    """The steepest slope at each node, in units of the usual one. Across a hole it is the mean."""
    from scipy import ndimage  # slow to import

    holes = np.isnan(values)
    sizes = [np.abs(np.diff(values, axis=axis)).ravel() for axis in axes]
    known = [each[~np.isnan(each)] for each in sizes]
    usual = [np.quantile(each, _USUAL) if len(each) >= _LEAST_PAIRS else 0.0 for each in known]
    slopes = np.zeros(values.shape)
    if not any(usual) or np.nanmax(values) - np.nanmin(values) < _EVENT * min(filter(None, usual)):
        return slopes
    apart = [1 if j in axes else values.size for j in range(values.ndim)]
    distance, nearest = ndimage.distance_transform_edt(holes, apart, return_indices=True)
    bridged = values[tuple(nearest)]
    for axis, unit in zip(axes, usual):
        if unit > 0:
            first = bridged.take([0], axis)
            slopes = np.maximum(slopes, np.abs(np.diff(bridged, axis=axis, prepend=first)) / unit)
    return slopes / (1 + 2 * distance)


def _events(values: Array, axes: list[int]) -> Array:
    """The nodes of one variable that belong to an event."""
    from scipy import ndimage  # slow to import

    slopes, none = _slopes(values, axes), np.zeros(values.shape, bool)
    if slopes.max() < _EVENT:
        return none
    # A margin joins the two flanks of a peak, and bridges small holes in it.
    rough = depths(slopes > _SKIRT, axes) <= _MARGIN
    patches = ndimage.label(rough)[0]
    events = np.isin(patches, patches[slopes >= _EVENT])
    matter = np.sum(slopes[events] ** 2) >= _LEAST_SHARE * np.sum(slopes**2)
    return events if matter and events.mean() <= _MOST_CELLS else none


def _steps(calm: Array, events: Array) -> Array:
    """How far each part between the events lies above the largest, where that is a clear step."""
    from scipy import ndimage  # slow to import

    parts, count = ndimage.label(~events)
    seen = np.where(np.isnan(calm), 0, parts)
    sizes = np.bincount(seen.ravel(), minlength=count + 1)
    sizes[0] = 0
    if np.count_nonzero(sizes) < 2:
        return np.zeros(calm.shape)
    largest = calm[seen == sizes.argmax()]
    steps = np.zeros(count + 1)
    steps[sizes > 0] = ndimage.median(calm, seen, np.flatnonzero(sizes)) - np.median(largest)
    return np.where(np.abs(steps) > _STEP * largest.std(), steps, 0)[parts]


class _Calm(NamedTuple):
    """The data without their events, and what it takes to put the steps back."""

    data: Panel | None  # on the nodes; None without any event
    steps: Array
    is_near: Array  # an event
    has_events: list[bool]  # for each variable


def _calm(data: Panel) -> _Calm:
    def compute() -> _Calm:
        nodes, axes = data.on_nodes, data.smooth_axes
        by_variable = [_events(values, axes) for values in nodes.by_variable(nodes.node_means)]
        events = nodes.joined(by_variable)
        if not events.any():
            return _Calm(None, np.zeros(()), events, [False] * len(by_variable))
        calm = np.where(events, np.nan, nodes.node_means)
        steps = nodes.joined(map(_steps, nodes.by_variable(calm), by_variable))
        is_near = depths(events, axes) <= _REACH * depths(nodes.observed, axes)
        has_events = [bool(each.any()) for each in by_variable]
        return _Calm(nodes.replace(y=calm - steps, offset=None), steps, is_near, has_events)

    return data.once(_Calm, compute)


@storable("calm_predictor")
@dataclass(eq=False)
class CalmPredictor(Wrapper):
    """The inner predictor, applied to data whose events are taken out."""

    has_events: list[bool]  # for each variable
    inner: Predictor

    @property
    def label(self) -> str:
        return f"{self.inner.label} of the calm parts"

    def remarks(self, variable: int, names: Sequence[str]) -> list[str]:
        return ["apart from its sudden peaks and jumps"] if self.has_events[variable] else []

    def predict(self, data: Panel) -> Prediction:
        calm = _calm(data)
        prediction = self.inner.predict(calm.data or data.on_nodes)
        mean = np.where(calm.is_near, np.nan, prediction.mean + calm.steps)
        return prediction._replace(mean=mean).from_nodes(data)


@dataclass(frozen=True)
class CalmParts(Candidate):
    """The inner candidate on the calm part of the data. It applies only where there are events."""

    inner: Candidate

    def learn(self, data: Panel, start: CalmPredictor | None = None) -> Predictor | None:
        calm = _calm(data)
        if calm.data is None:
            return None
        inner = learned(self.inner, calm.data, start and start.inner)
        return inner and CalmPredictor(calm.has_events, inner)
