"""Analogues: each gap of a series is filled with what came between like stretches elsewhere.

That follows what no stationary model can: a boiler's cycles, a heartbeat, a change of regime. A
place is like the gap if the values before and after it are, with weights that fade over about half
the gap's length. The start of a gap leans on what came before, and its end on what came after. The
mean of the best analogues is then tilted to meet the values at both ends.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._fill.candidates.refinement import Refinement
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Predictor, learned
from glampen._storable import storable

_LAGS = np.unique(np.round(1.35 ** np.arange(18)).astype(int) - 1)  # from an edge of the gap
_LAG_WEIGHTS = np.gradient(_LAGS) / np.sqrt(1 + _LAGS)
_FADING = 0.5  # of the gap's length
_LEVEL_DISCOUNT = 0.7  # of a squared difference in level, which the tilt mostly removes
_LEANINGS = (0.1, 0.5, 0.9)  # toward what came after: at the start, the middle and the end of a gap
_MOST_FILLED = 0.3  # of an analogue's own values
_LEAST_GAP, _LEAST_LENGTH = 3, 500
_LEAST_LENGTH_IN_GAPS = 20
_LEAST_STRETCHES = 100  # from which the analogues of one gap are picked
_MOST_SEARCHED = 50_000  # steps around a gap
_MOST_COMPARISONS = 3e8  # gaps times the steps searched, which take a few seconds


def _gaps(observed: Array) -> list[tuple[int, int]]:
    """The observed steps on both sides of each gap that analogues can serve."""
    seen = np.flatnonzero(observed)
    lengths = np.diff(seen) - 1
    serves = (lengths >= _LEAST_GAP) & (_LEAST_LENGTH_IN_GAPS * lengths <= len(observed))
    return list(zip(seen[:-1][serves].tolist(), seen[1:][serves].tolist()))


class _Side:
    """The values at each lag before every step, or after it."""

    def __init__(self, series: Array, observed: Array, direction: int) -> None:
        def at_each_lag(values: Array) -> Array:
            steps = np.arange(len(values))
            return np.array([values.take(steps + direction * lag, mode="clip") for lag in _LAGS])

        self._values = at_each_lag((series - series.mean()).astype(np.float32))
        self._squares = self._values**2
        self._observed = at_each_lag(observed)

    def distances(self, edge: int, width: int, steps: slice) -> Array:
        """The squared distances from the stretch beside a gap's `edge` to those beside `steps`.

        `width` is that of the gap. A difference in level counts for less than one in shape.
        """
        weights = _LAG_WEIGHTS * np.exp(-_LAGS / (_FADING * width + 1)) * self._observed[:, edge]
        weights = (weights / weights.sum()).astype(np.float32)
        beside_gap = self._values[:, edge]
        means, products = np.array([weights, weights * beside_gap]) @ self._values[:, steps]
        squares = weights @ self._squares[:, steps] - 2 * products + weights @ beside_gap**2
        return squares - _LEVEL_DISCOUNT * (means - weights @ beside_gap) ** 2


class _Series:
    """One completed series, in which analogues are sought."""

    def __init__(self, completed: Array, observed: Array) -> None:
        self._values, self._observed = completed, observed
        self._before, self._after = (_Side(completed, observed, way) for way in (-1, 1))
        self._filled = np.append(0, np.cumsum(~observed))

    def _mean_of_best(self, starts: Array, distances: Array, width: int) -> Array:
        """The weighted mean of the stretches that begin at the nearest `starts`."""
        count = round(math.sqrt(len(starts)) / 4)
        best = np.argpartition(distances, count)[: count + 1]
        relative = np.maximum(distances[best], 0) / max(float(distances[best].max()), 1e-30)
        # The weights fall to nearly zero at the furthest of the best.
        weights = np.exp(-2 * relative.astype(float)) - math.exp(-2) + 1e-6
        return weights @ self._values[starts[best, None] + np.arange(width + 1)] / weights.sum()

    def fill(self, left: int, right: int) -> Array | float:
        """The values between these two steps, or NaN if there are too few analogues."""
        width, length = right - left, len(self._values)
        first = max(min(left - _MOST_SEARCHED // 2, length - _MOST_SEARCHED), 0)
        last = min(first + _MOST_SEARCHED, length) - width
        lefts, rights = slice(first, last), slice(first + width, last + width)
        is_usable = self._observed[lefts] & self._observed[rights]
        is_usable &= self._filled[rights] - self._filled[lefts] <= _MOST_FILLED * width
        usable = np.flatnonzero(is_usable)
        if len(usable) < _LEAST_STRETCHES:
            return math.nan
        before = self._before.distances(left, width, lefts)[usable]
        after = self._after.distances(right, width, rights)[usable]
        share = np.linspace(0, 1, width + 1)
        path = np.zeros(width + 1)
        for leaning, hat in zip(_LEANINGS, np.eye(len(_LEANINGS))):
            distances = (1 - leaning) * before + leaning * after
            weight = np.interp(share, np.linspace(0, 1, len(_LEANINGS)), hat)
            path += weight * self._mean_of_best(first + usable, distances, width)
        fading = (1 - share) * np.exp(-share)
        misses = self._values[[left, right]] - path[[0, -1]]
        return (path + misses[0] * fading + misses[1] * fading[::-1])[1:-1]


def _rows(array: Array, axis: int) -> Array:
    return np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis])


@storable("analogues_predictor")
@dataclass(eq=False)
class AnaloguesPredictor(Refinement):
    """A fill by analogues. It has no parameters: they are found in the data at hand."""

    axis: int
    inner: Predictor

    @property
    def label(self) -> str:
        return "analogues"

    def refined(self, nodes: Panel, completed: Array) -> Array:
        values, observed = _rows(completed, self.axis), _rows(nodes.observed, self.axis)
        better = np.full(values.shape, np.nan)
        for row, (series_values, seen) in enumerate(zip(values, observed)):
            if gaps := _gaps(seen):
                series = _Series(series_values, seen)
                for left, right in gaps:
                    better[row, left + 1 : right] = series.fill(left, right)
        with_axis_last = better.reshape(np.moveaxis(completed, self.axis, -1).shape)
        return np.moveaxis(with_axis_last, -1, self.axis)


@dataclass(frozen=True)
class Analogues(Candidate):
    """The candidate for a long series with gaps of a few steps or more."""

    inner: Candidate
    axis: int

    @property
    def is_presumed_good(self) -> bool:
        return False

    def learn(self, data: Panel, start: AnaloguesPredictor | None = None) -> Predictor | None:
        observed = _rows(data.on_nodes.observed, self.axis)
        gaps, length = sum(len(_gaps(row)) for row in observed), observed.shape[1]
        is_affordable = gaps * min(length, _MOST_SEARCHED) <= _MOST_COMPARISONS
        if start is None and not (gaps and length >= _LEAST_LENGTH and is_affordable):
            return None
        inner = learned(self.inner, data, start and start.inner)
        return inner and AnaloguesPredictor(self.axis, inner)
