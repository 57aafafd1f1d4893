"""Regression of each variable on the others and on time, by penalized tensor-product splines.

    y = sum_k f_k(x_k) + sum_kl f_kl(x_k, x_l) + a residual that is kriged along one axis

A spectrum relates variables only linearly, but a flux saturates with light and a sensor drifts with
heat. The x_k are the other variables, their best linear combination, the time and the phase of a
cycle. Local means of the others enter linearly, for effects that lag. A variable that mostly fails
together with the target is left out, since its values there would be guesses.

The ridge is chosen by cross-validation in blocks. The coefficients come from the data at hand.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from glampen._base import Array
from glampen._designs.basis import basis_matrix
from glampen._designs.bspline import bspline_basis
from glampen._fill.candidates.refinement import Refinement, completed_by
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Predictor, learned
from glampen._fill.surroundings import depths
from glampen._linear.markov import krige_series
from glampen._phrases import in_words
from glampen._runtime import parallel
from glampen._storable import storable

_MOST_VARIABLES, _LEAST_ROWS, _MOST_ROWS = 64, 40, 20_000
_FINE, _COARSE = 8, 4  # B-splines for a curve, and for one side of a surface
_MOST_CURVES, _MOST_IN_PAIRS = 10, 3  # of the predictors, by importance
_HARMONICS = 3
_WINDOWS = (3, 9, 27)  # of the local means
# One ridge serves all terms, so these factors set the prior deviation of their coefficients.
# The best linear combination is hardly shrunk, since only it carries on beyond the observed range.
_INDEX, _LINEAR, _LAGGED = 30.0, 3.0, 0.5
_RIDGES = (300.0, 30.0, 3.0, 0.3)  # tried in turn, for as long as they improve
_FOLDS, _MOST_BLOCKS = 4, 60
# Twice the log-likelihood ratio that a relation needs, with one observation for each block. Slow
# series are related by chance, and a short record would follow that.
_LEAST_EVIDENCE = 6.0
_RANKING_RIDGE = 0.05  # on the correlations
_FAILS_TOGETHER = 0.5  # of the target's holes
_MOST_GUESSED = 0.8  # of the predictors' importance in a row; a curve of guesses would be biased
_MOST_NAMED, _NAMED_SHARE = 3, 0.3  # of the first predictor's importance


def _splines(x: Array, count: int) -> Array:
    """Quadratic B-splines, with knots halfway between even ones and quantiles."""
    shares = np.linspace(0, 1, 21)
    ranks = np.interp(x, np.quantile(x, shares), shares)
    places = ranks + (x - x.min()) / (np.ptp(x) or 1.0)
    basis = basis_matrix(bspline_basis(places, count, degree=2, domain=(0, 2), clamped=False))
    return sparse.csr_array(basis).toarray().astype(np.float32)


def _waves(length: int, period: float) -> Array:
    """A constant and the first harmonics of a cycle, at each step."""
    harmonics = np.arange(1, _HARMONICS + 1)
    angles = np.outer(2 * np.pi * np.arange(length) / period, harmonics)
    waves = np.hstack([np.cos(angles), np.sin(angles)]) / np.sqrt(np.tile(harmonics, 2))
    return np.column_stack([np.ones(length), waves]).astype(np.float32) / 2


def _products(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


class _Table:
    """The completed data with a column for each variable, and the terms that targets share."""

    def __init__(self, nodes: Panel, completed: Array, period: float | None) -> None:
        assert nodes.variable_axis is not None
        self._nodes, self._axis = nodes, nodes.variable_axis
        self._completed = completed
        self.values, self.observed = self._columns(completed), self._columns(nodes.observed)
        self._centres, self._deviations = self.values.mean(axis=0), self.values.std(axis=0)
        self._deviations[self._deviations == 0] = 1
        self._z = ((self.values - self._centres) / self._deviations).astype(np.float32)
        self._correlations = (self._z.T @ self._z).astype(float) / len(self._z)
        self._bases: dict[tuple[int, int], Array] = {}
        self._lagged = self._local_differences()
        self._clocks = self._time_terms(period)

    def _columns(self, array: Array) -> Array:
        return np.moveaxis(array, self._axis, -1).reshape(-1, array.shape[self._axis])

    def _local_differences(self) -> Array:
        """Each variable's local means less its values, and its slopes.

        They are stacked, and shaped (windows + axes, rows, variables).
        """
        from scipy import ndimage  # slow to import

        axes, values = tuple(self._nodes.smooth_axes), self._completed
        arrays = [ndimage.uniform_filter(values, width, axes=axes) - values for width in _WINDOWS]
        arrays += [np.gradient(values, axis=axis) for axis in axes]
        return np.array([self._columns(each) / self._deviations for each in arrays], np.float32)

    def _time_terms(self, period: float | None) -> list[Array]:
        """The bases for the trend and for the phase, if the data are series."""
        if len(self._nodes.smooth_axes) != 1:
            return []
        (axis,) = self._nodes.smooth_axes
        length = self._nodes.shape[axis]
        steps = self._nodes.along(axis, np.arange(length))
        step = self._columns(np.broadcast_to(steps, self._nodes.shape))[:, 0]
        trend = _splines(np.arange(length, dtype=float), _FINE)[step]
        return [trend] if period is None else [trend, _waves(length, period)[step]]

    def _basis(self, variable: int, count: int) -> Array:
        if (variable, count) not in self._bases:
            self._bases[variable, count] = _splines(self._z[:, variable].astype(float), count)
        return self._bases[variable, count]

    def slopes(self, target: int, predictors: Array) -> Array:
        """The standardized slopes of the linear regression."""
        gram = self._correlations[np.ix_(predictors, predictors)]
        ridged = gram + _RANKING_RIDGE * np.eye(len(gram))
        return np.linalg.solve(ridged, self._correlations[predictors, target])

    def design(self, target: int, predictors: Array) -> Callable[[Array], Array]:
        """A function from the numbers of some rows to the design's rows there.

        `predictors` come in order of importance.
        """
        linear = self._z[:, predictors]
        index = linear @ self.slopes(target, predictors)
        leading, paired = predictors[:_MOST_CURVES], predictors[:_MOST_IN_PAIRS]
        curves = [_splines(index, _FINE), *(self._basis(k, _FINE) for k in leading), *self._clocks]
        sides = [
            _splines(index, _COARSE),
            *(self._basis(k, _COARSE) for k in paired),
            *self._clocks,
        ]
        lagged = [_LAGGED * differences[:, leading] for differences in self._lagged]
        main_effects = np.hstack(
            [_INDEX * index[:, None].astype(np.float32), _LINEAR * linear, *lagged, *curves]
        )

        def design_of(rows: Array) -> Array:
            pairs = itertools.combinations((basis[rows] for basis in sides), 2)
            return np.hstack([main_effects[rows], *itertools.starmap(_products, pairs)])

        return design_of

    def kriged(self, residuals: Array, target: int) -> Array:
        """A column of residuals without noise and holes, along the axis that bridges those best."""
        nodes = self._nodes
        shape = [1 if j == self._axis else length for j, length in enumerate(nodes.shape)]
        observed, axes = self.observed[:, target].reshape(shape), nodes.smooth_axes
        axis = min(axes, key=lambda j: depths(observed, [j]).mean()) if len(axes) > 1 else axes[0]
        along = np.moveaxis(residuals.reshape(shape), axis, -1)
        signal = krige_series(along.reshape(-1, shape[axis])).reshape(along.shape)
        return np.moveaxis(signal, -1, axis).ravel()

    def in_place(self, columns: Array) -> Array:
        """The inverse of taking columns."""
        shape = np.moveaxis(self._completed, self._axis, -1).shape
        return np.moveaxis(columns.reshape(shape), -1, self._axis)


def _ridge_solution(products: Array, ridge: float) -> Array:
    """A ridge's coefficients, from the cross products of the design and, last, the response."""
    gram = products[:-1, :-1] + ridge * np.eye(len(products) - 1)
    factor = linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    return linalg.cho_solve(factor, products[:-1, -1], check_finite=False)


def _block_count(seen: Array) -> int:
    """The number of blocks for cross-validation.

    Each is about as long as a hole, since neighbouring rows err together.
    """
    gaps = np.diff(np.flatnonzero(np.r_[True, seen, True])) - 1
    usual_gap = gaps @ gaps / gaps.sum()  # that in which a missing cell lies
    return int(np.clip(np.count_nonzero(seen) / usual_gap, _FOLDS, _MOST_BLOCKS))


def _ridge_regression(design: Array, response: Array, blocks: int) -> Array | None:
    """The coefficients for centred data; None if they explain too little of the rows held out."""
    folds = np.arange(len(design)) * blocks // len(design) % _FOLDS
    columns = np.column_stack([design, response])
    held_out = [
        (part.T @ part).astype(float) for part in (columns[folds == k] for k in range(_FOLDS))
    ]
    total = np.sum(held_out, axis=0)

    def loss(ridge: float) -> float:
        coefs = (np.append(_ridge_solution(total - part, ridge), -1) for part in held_out)
        return sum(coef @ part @ coef for coef, part in zip(coefs, held_out))

    best, least = _RIDGES[0], math.inf
    for ridge in _RIDGES:
        if (found := loss(ridge)) >= least:
            break
        best, least = ridge, found
    is_related = least < math.exp(-_LEAST_EVIDENCE / blocks) * total[-1, -1]
    return _ridge_solution(total, best) if is_related else None


def _regressed(table: _Table, target: int, predictors: Array) -> Array:
    """One variable's column, from its `predictors`; NaN if they say little of it."""
    seen, y = table.observed[:, target], table.values[:, target]
    rows = np.flatnonzero(seen)
    rows = rows[:: math.ceil(len(rows) / _MOST_ROWS)]
    design_of = table.design(target, predictors)
    design = design_of(rows)
    centres, level, scale = design.mean(axis=0), y[rows].mean(), y[rows].std() or 1.0
    response = ((y[rows] - level) / scale).astype(np.float32)
    fitted = np.full(len(y), np.nan)
    if (coef := _ridge_regression(design - centres, response, _block_count(seen))) is None:
        return fitted
    coef = coef.astype(np.float32)
    fitted[rows] = design @ coef
    rest = np.setdiff1d(np.arange(len(y)), rows, assume_unique=True)
    for chunk in np.array_split(rest, math.ceil(len(rest) / _MOST_ROWS)):
        fitted[chunk] = design_of(chunk) @ coef
    fitted = level + scale * (fitted - centres @ coef)
    return fitted + table.kriged(np.where(seen, y - fitted, np.nan), target)


def _predictors(table: _Table, target: int) -> tuple[Array, Array]:
    """The variables that are there in the target's holes, and their importance, highest first."""
    holes = ~table.observed[:, target]
    missing = np.count_nonzero(~table.observed[holes], axis=0)
    usable = np.flatnonzero(missing < _FAILS_TOGETHER * np.count_nonzero(holes))
    if not len(usable) or np.count_nonzero(~holes) < _LEAST_ROWS:
        return np.zeros(0, int), np.zeros(0)
    importance = np.abs(table.slopes(target, usable))
    order = np.argsort(-importance, kind="stable")
    return usable[order], importance[order]


class _Regressions(NamedTuple):
    values: Array  # at the nodes
    leading: list[list[int]]  # for each variable, those that told most about it


def _regressions(nodes: Panel, completed: Array, period: float | None) -> _Regressions:
    """The regression of each variable that has holes and can be regressed."""

    def compute() -> _Regressions:
        leading: list[list[int]] = [[] for _ in range(nodes.variable_count)]
        if not nodes.smooth_axes:
            return _Regressions(np.full(completed.shape, np.nan), leading)
        table = _Table(nodes, completed, period)
        columns = np.full(table.values.shape, np.nan)

        def regress(target: int) -> None:
            predictors, importance = _predictors(table, target)
            if len(predictors):
                columns[:, target] = _regressed(table, target, predictors)
            if not np.isnan(columns[0, target]):
                matters = importance >= _NAMED_SHARE * importance[0]
                leading[target] = predictors[matters][:_MOST_NAMED].tolist()
                guessed = ~table.observed[:, predictors] @ importance
                columns[guessed > _MOST_GUESSED * importance.sum(), target] = np.nan

        parallel([functools.partial(regress, target) for target in range(nodes.variable_count)])
        return _Regressions(table.in_place(columns), leading)

    return nodes.once((_Regressions, period), compute)


@storable("regression_predictor")
@dataclass(eq=False)
class RegressionPredictor(Refinement):
    """The inner predictor's means, refined by regressions on the other variables."""

    period: float | None  # of the main cycle, in steps
    leading: list[list[int]]  # for each variable, those that told most about it
    inner: Predictor

    @property
    def label(self) -> str:
        return "regression on the other variables"

    def remarks(self, variable: int, names: Sequence[str]) -> list[str]:
        leading = list(dict.fromkeys(names[k] for k in self.leading[variable]))
        return [f"predicted from {in_words(leading)}"] if leading else []

    def refined(self, nodes: Panel, completed: Array) -> Array:
        return _regressions(nodes, completed, self.period).values


@dataclass(frozen=True)
class Regression(Candidate):
    """Regressions of the variables on each other, which start from the inner candidate's fills."""

    inner: Candidate
    period: float | None

    def learn(self, data: Panel, start: RegressionPredictor | None = None) -> Predictor | None:
        if not (1 < data.variable_count <= _MOST_VARIABLES and data.smooth_axes):
            return None
        if (inner := learned(self.inner, data, start and start.inner)) is None:
            return None
        if start is not None:
            return RegressionPredictor(self.period, start.leading, inner)
        leading = _regressions(data.on_nodes, completed_by(inner, data), self.period).leading
        return RegressionPredictor(self.period, leading, inner) if any(leading) else None
