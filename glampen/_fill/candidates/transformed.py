"""Another candidate, on a scale on which peaks no longer set the roughness of calm stretches.

Going back gives the mean and not the median, so that totals stay unbiased:

    E y = E f^-1(z + e),    e ~ N(0, v),    v = (by depth in the hole) * (by level)

The first factor is the inner model's own variance. The second is there since rain that is dry all
around is nearly certain, whatever the scale.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction, Predictor, Wrapper, learned
from glampen._fill.scales import Scales, estimate_scales
from glampen._fill.surroundings import Surroundings
from glampen._fill.warps import Warp, choose_warps, possible_warps, triples
from glampen._storable import storable

_NODES, _NODE_WEIGHTS = hermite_e.hermegauss(5)
_LEVEL_QUANTILES = (0.0, 0.25, 0.5, 0.75, 0.95)
_DEPTHS = (0, 1, 2, 4, 8, 16, 32)
_DRAWN_CELLS, _MOST_DRAWS = 20_000, 4  # a small array needs several draws to average over
_PRIOR_CELLS = 5  # draw the mean at one level toward that of all


def _means_at(knots: Array, x: Array, values: Array, prior_cells: int = 0) -> Array:
    """For each knot, the mean of the values whose x is nearest to it."""
    nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, x)
    sums, counts = (np.bincount(nearest, each, len(knots)) for each in (values, None))
    means = (sums + prior_cells * values.mean()) / np.maximum(counts + prior_cells, 1)
    return np.interp(knots, knots[counts > 0], means[counts > 0])


@storable("smearing")
@dataclass(eq=False)
class Smearing:
    """The variance of one variable around its prediction on the other scale: two broken lines."""

    by_depth: Array
    levels: Array
    by_level: Array

    @classmethod
    def of(cls, rows: Array, depth: Array, squared_errors: Array) -> Smearing:
        """The two lines, from triples of neighbours in `rows` and the errors at each depth."""
        by_depth = _means_at(np.array(_DEPTHS), depth.ravel(), squared_errors.ravel())
        by_depth = np.maximum.accumulate(by_depth)
        level, squares = (rows[0] + rows[2]) / 2, np.diff(rows, 2, 0)[0] ** 2
        if not squares.any():
            return cls(by_depth, np.zeros(1), np.ones(1))
        levels = np.unique(np.quantile(level, _LEVEL_QUANTILES))
        by_level = _means_at(levels, level, squares / squares.mean(), _PRIOR_CELLS)
        return cls(by_depth, levels, by_level)

    def mean(self, warp: Warp, z: Array, depth: Array) -> Array:
        """The mean on the original scale, by Gauss-Hermite quadrature around z."""
        variance = np.interp(depth, _DEPTHS, self.by_depth)
        variance = variance * np.interp(z, self.levels, self.by_level)
        values = (warp.inverse(z + node * np.sqrt(variance)) for node in _NODES)
        return np.average(list(values), axis=0, weights=_NODE_WEIGHTS)


def best_warps(data: Panel) -> list[Warp | None]:
    """The best scale for each variable of Gaussian data; None where that is its own."""
    by_variable = data.by_variable(data.node_means)
    return data.once(best_warps, lambda: choose_warps(by_variable, data.smooth_axes))


def _anchored(warps: Sequence[Warp | None], data: Panel) -> list[Warp | None]:
    """The same kinds of scale, for data whose floor and mean differ a little."""
    pairs = zip(warps, data.by_variable(data.node_means))
    return [
        warp and possible_warps(values[~np.isnan(values)])[warp.number] for warp, values in pairs
    ]


class _Warped(NamedTuple):
    data: Panel
    standardized: Panel  # as the inner candidate sees them
    scales: Scales | None


def _warped(data: Panel, warps: Sequence[Warp | None], scales: Scales | None = None) -> _Warped:
    """The data on the other scale, with the variables standardized by these `scales` or anew."""

    def compute() -> _Warped:
        y = data.by_variable(data.y if data.offset is None else data.y - data.offset)
        z = data.joined(v if warp is None else warp.forward(v) for warp, v in zip(warps, y))
        warped = data.replace(y=z, offset=None)
        if data.variable_axis is None:
            return _Warped(warped, warped, None)
        known = scales or estimate_scales(warped, data.variable_axis)
        return _Warped(warped, known.standardize(warped), known)

    return data.once(tuple(warp and (warp.origin, warp.width) for warp in warps), compute)


def _on_other_scale(inner: Predictor, warped: _Warped) -> Prediction:
    prediction, scales = inner.predict(warped.standardized), warped.scales
    if scales is None:
        return prediction
    centres = warped.data.along(scales.axis, scales.centres)
    return prediction.transformed(centres, warped.data.along(scales.axis, scales.deviations))


def _smearings(
    inner: Predictor, warped: _Warped, warps: Sequence[Warp | None]
) -> list[Smearing | None]:
    data, prediction = warped.data, _on_other_scale(inner, warped)
    count = min(math.ceil(_DRAWN_CELLS / data.y.size), _MOST_DRAWS)
    squares = sum(errors**2 for errors in prediction.errors(count, 0)) / count
    squares = np.nan_to_num(squares + prediction.noise.dispersion / data.mean_weight)
    arrays = map(data.by_variable, (data.node_means, Surroundings(data).depth, squares))
    return [
        warp and Smearing.of(triples(z, data.smooth_axes), depth, squared_errors)
        for warp, z, depth, squared_errors in zip(warps, *arrays)
    ]


@storable("transformed_predictor")
@dataclass(eq=False)
class TransformedPredictor(Wrapper):
    """The inner predictor on each variable's own scale, with the way back to the mean."""

    warps: list[Warp | None]  # for each variable
    scales: Scales | None
    smearings: list[Smearing | None]
    inner: Predictor

    @property
    def label(self) -> str:
        names = {warp.name for warp in self.warps if warp}
        scale = f"the {names.pop()} scale" if len(names) == 1 else "other scales"
        return f"{self.inner.label} on {scale}"

    def remarks(self, variable: int, names: Sequence[str]) -> list[str]:
        warp = self.warps[variable]
        return [] if warp is None else [f"on the {warp.name} scale"]

    def predict(self, data: Panel) -> Prediction:
        """The prediction on the original scale. Its uncertainty goes back by the delta method."""
        prediction = _on_other_scale(self.inner, _warped(data, self.warps, self.scales))
        arrays = map(data.by_variable, (prediction.mean, Surroundings(data).depth))
        means, stretches = [], []
        for warp, smearing, z, depth in zip(self.warps, self.smearings, *arrays):
            means.append(smearing.mean(warp, z, depth) if warp and smearing else z)
            stretches.append(1 / warp.slope(means[-1]) if warp else np.ones(z.shape))
        return prediction.transformed(0.0, data.joined(stretches))._replace(mean=data.joined(means))


@dataclass(frozen=True)
class Transformed(Candidate):
    """The candidate, for Gaussian data of which some variable has one of the `best_warps`."""

    inner: Candidate

    @property
    def is_presumed_good(self) -> bool:
        return self.inner.is_presumed_good

    def learn(self, data: Panel, start: TransformedPredictor | None = None) -> Predictor | None:
        warps = best_warps(data) if start is None else _anchored(start.warps, data)
        warped = _warped(data, warps)
        if (inner := learned(self.inner, warped.standardized, start and start.inner)) is None:
            return None
        smearings = _smearings(inner, warped, warps) if start is None else start.smearings
        return TransformedPredictor(warps, warped.scales, smearings, inner)
