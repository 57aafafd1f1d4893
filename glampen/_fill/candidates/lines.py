"""Straight lines across each gap along one axis: the best guess for a random walk.

Between observations a steps behind and b steps ahead, the line's error has the variance

    rate * a b / (a + b) + nugget * (a^2 + b^2) / (a + b)^2.

It abstains beyond the first and last observation, in gaps far longer than it has seen, and in the
observed cells, from which it would remove no noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from glampen._axes.neighbours import observed_neighbours
from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Noise, Prediction, Predictor, Report
from glampen._storable import storable

_REACH = 2  # times the longest gap in the data that it learns from
_LEAST_PAIRS = 5  # at each lag of the variogram
_LEAST_NUGGET_SHARE = 0.01  # of the variogram at lag one


class _Gaps:
    """For each node, the nearest observed ones on either side along the last axis."""

    def __init__(self, observed: Array) -> None:
        length = observed.shape[-1]
        index = np.arange(length, dtype=np.int32)
        before, after = observed_neighbours(observed)
        self.is_between = (before >= 0) & (after < length)
        self.width = after - before
        self.ahead = (index - before) / np.maximum(self.width, 1)  # the later end's share
        self._ends = np.maximum(before, 0), np.minimum(after, length - 1)

    def interpolate(self, values: Array) -> Array:
        first, last = (np.take_along_axis(values, end, -1) for end in self._ends)
        return first + self.ahead * (last - first)


@storable("lines_predictor")
@dataclass(eq=False)
class LinesPredictor(Predictor):
    """Straight lines along one axis, with the variances of a random walk plus noise."""

    axis: int
    axis_name: str
    rate: float  # the variance of the walk's step from one node to the next
    nugget: float
    mean_weight: float
    reach: int  # the widest gap that it bridges

    @property
    def label(self) -> str:
        return f"straight lines{self.axis_name and ' along '}{self.axis_name}"

    def predict(self, data: Panel) -> Prediction:
        values = np.moveaxis(data.node_means, self.axis, -1)
        gaps = _Gaps(~np.isnan(values))

        def placed(at_nodes: Array) -> Array:
            return data.from_nodes(np.moveaxis(at_nodes, -1, self.axis))

        def variance() -> Array:
            ahead, behind = gaps.ahead, 1 - gaps.ahead
            of_walk = self.rate * gaps.width * ahead * behind
            return placed(np.sqrt(of_walk + self.nugget * (ahead**2 + behind**2))) ** 2

        def errors(count: int, seed: int) -> Iterator[Array]:
            rng = np.random.default_rng(seed)
            for _ in range(count):
                walk = np.cumsum(rng.normal(0, np.sqrt(self.rate), values.shape), axis=-1)
                seen = walk + rng.normal(0, np.sqrt(self.nugget), values.shape)
                yield placed(gaps.interpolate(seen) - walk)

        is_bridged = gaps.is_between & (gaps.width > 0) & (gaps.width <= self.reach)
        mean = placed(np.where(is_bridged, gaps.interpolate(values), np.nan))
        noise = Noise(data.family, self.nugget * self.mean_weight)
        return Prediction(mean, noise, variance, errors, Report())


@dataclass(frozen=True)
class Lines(Candidate):
    """The candidate. It reads the walk's rate and the nugget from the variogram at lags 1 and 2."""

    axis: int

    @property
    def is_presumed_good(self) -> bool:
        return False

    def learn(self, data: Panel, start: LinesPredictor | None = None) -> Predictor | None:
        if not data.is_gaussian:
            return None
        values = np.moveaxis(data.node_means, self.axis, -1)
        semivariances = []
        for lag in (1, 2):
            squares = np.square(values[..., lag:] - values[..., :-lag])
            if np.count_nonzero(~np.isnan(squares)) < _LEAST_PAIRS:
                return None
            semivariances.append(float(np.nanmean(squares)) / 2)
        first, second = semivariances
        if first == 0:
            return None
        nugget = float(np.clip(2 * first - second, _LEAST_NUGGET_SHARE * first, first))
        gaps = _Gaps(~np.isnan(values))
        widest = int(gaps.width.max(where=gaps.is_between, initial=0))
        return LinesPredictor(
            self.axis,
            data.axis_name(self.axis) if len(data.ordered_axes) > 1 else "",
            rate=2 * (first - nugget),
            nugget=nugget,
            mean_weight=data.mean_weight,
            reach=max(_REACH * widest, 0 if start is None else start.reach),
        )
