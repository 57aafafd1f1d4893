"""Strong rivals of `fill`, each made for one kind of data. They are told the period.

Each raises a ValueError for data that it is not made for.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.fillers import Task

_FITTED_STEPS, _SHORT_SERIES = 2000, 1000
_MOST_HARMONICS, _LONGEST_AIRLINE_SEASON = 6, 24
_MOST_COLUMNS = 64
_TRAINING_CELLS, _MOST_ROUNDS, _MOST_HIDDEN = 40_000, 30, 0.2
_BLURS = (1.0, 3.0, 12.0)


def nearest(y: np.ndarray) -> np.ndarray:
    """For what a rival leaves empty."""
    index = ndimage.distance_transform_edt(np.isnan(y), return_distances=False, return_indices=True)
    return y[tuple(index)]


def _smoothed(model: Callable[[np.ndarray], Any], series: np.ndarray) -> np.ndarray:
    """By the Kalman smoother, on the log scale if the likelihood prefers that."""
    start = np.flatnonzero(~np.isnan(series))[0]
    fitted = slice(start, start + _FITTED_STEPS)
    best: tuple[float, np.ndarray] = (-np.inf, series)
    for is_logged in (False, True) if np.nanmin(series) > 0 else (False,):
        values = np.log(series) if is_logged else series
        centre, scale = np.nanmean(values), np.nanstd(values)
        z = (values - centre) / scale
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = model(z[fitted]).fit(disp=False)
        counted = ~np.isnan(z[fitted]) & (np.arange(len(z[fitted])) >= fit.loglikelihood_burn)
        likelihood = fit.llf - np.sum(np.log(scale) + is_logged * values[fitted][counted])
        if likelihood > best[0]:
            whole = model(z).smooth(fit.params, return_ssm=True)
            signal = centre + scale * (whole.design[0, :, 0] @ whole.smoothed_state)
            best = likelihood, np.exp(signal) if is_logged else signal
    return best[1]


def _by_series(model: Callable[[np.ndarray], Any], y: np.ndarray, task: Task) -> np.ndarray:
    if y.ndim > 1 and not task.columns:
        raise ValueError("it is for series")
    columns = y.reshape(len(y), -1).T
    filled = [_smoothed(model, each) if np.isnan(each).any() else each for each in columns]
    return np.transpose(filled).reshape(y.shape)


def by_kalman(y: np.ndarray, task: Task) -> np.ndarray:
    """statsmodels' structural model: a trend, a season and an autoregression."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    harmonics = min(task.season // 2, _MOST_HARMONICS)
    season = [{"period": task.season, "harmonics": harmonics}] if harmonics else None
    level = "local linear trend" if len(y) <= _SHORT_SERIES else "local level"
    options = {"level": level, "freq_seasonal": season, "autoregressive": 2}
    return _by_series(lambda z: UnobservedComponents(z, **options), y, task)


def by_arima(y: np.ndarray, task: Task) -> np.ndarray:
    """Box and Jenkins' airline model for a short season, and otherwise an ARMA(4, 1)."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    orders: dict[str, Any] = {"order": (4, 0, 1)}
    if 1 < task.season <= _LONGEST_AIRLINE_SEASON:
        orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, task.season)}
    return _by_series(lambda z: SARIMAX(z, **orders), y, task)


def _has_columns(y: np.ndarray) -> bool:
    return y.ndim > 1 and y.shape[-1] <= _MOST_COLUMNS


def by_iterative(y: np.ndarray, task: Task) -> np.ndarray:
    """scikit-learn's IterativeImputer, with the last axis as its features."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    if not _has_columns(y):
        raise ValueError("it needs a short last axis")
    rows = y.reshape(-1, y.shape[-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        filled = IterativeImputer(keep_empty_features=True, skip_complete=True).fit_transform(rows)
    filled[np.isnan(rows).all(axis=1)] = np.nan
    return filled.reshape(y.shape)


def by_flow(y: np.ndarray, task: Task) -> np.ndarray:
    """scikit-image's optical flow between the frames on either side, which are then mixed."""
    from skimage.registration import optical_flow_tvl1

    if y.ndim != 3 or min(y.shape[1:]) < 16:
        raise ValueError("it needs a sequence of images")
    filled, cells = y.copy(), np.indices(y.shape[1:])
    low, span = np.nanmin(y), np.nanmax(y) - np.nanmin(y)
    for frame, holes in enumerate(np.isnan(y)):
        if not holes.any():
            continue
        usable = np.flatnonzero(np.isnan(y[:, holes]).mean(axis=1) < 0.5)
        if not (len(usable) and usable[0] < frame < usable[-1]):
            continue
        first, last = usable[usable < frame][-1], usable[usable > frame][0]
        before, after, share = nearest(y[first]), nearest(y[last]), (frame - first) / (last - first)
        flow = optical_flow_tvl1(*(np.sqrt((each - low) / span) for each in (before, after)))
        behind = ndimage.map_coordinates(before, cells - share * flow, mode="nearest")
        ahead = ndimage.map_coordinates(after, cells + (1 - share) * flow, mode="nearest")
        filled[frame, holes] = ((1 - share) * behind + share * ahead)[holes]
    return filled


def _along(y: np.ndarray, axis: int) -> list[np.ndarray]:
    """The straight line; the two values before a cell and after it; and how far off they are."""
    y = np.moveaxis(y, axis, -1)
    steps, last = np.arange(y.shape[-1]), y.shape[-1] - 1
    before = np.maximum.accumulate(np.where(np.isnan(y), 0, steps), axis=-1)
    after = np.minimum.accumulate(np.where(np.isnan(y), last, steps)[..., ::-1], axis=-1)[..., ::-1]
    places = (before, after, before - 1, after + 1)
    values = [np.take_along_axis(y, np.clip(place, 0, last), -1) for place in places]
    line = values[0] + (steps - before) / np.maximum(after - before, 1) * (values[1] - values[0])
    line = np.where(np.isnan(line), np.fmax(*values[:2]), line)
    return [np.moveaxis(each, -1, axis) for each in (line, *values, steps - before, after - steps)]


def _across_columns(y: np.ndarray, start: np.ndarray) -> Iterator[np.ndarray]:
    """The linear regression on the other columns, without and with its interpolated residuals."""
    rows, holes = start.reshape(-1, y.shape[-1]).copy(), np.isnan(y).reshape(-1, y.shape[-1])
    for _ in range(20):
        covariance = np.cov(rows.T)
        precision = np.linalg.inv(covariance + 0.01 * np.diag(covariance.diagonal() + 1e-9))
        fitted = rows - (rows - rows.mean(axis=0)) @ precision / precision.diagonal()
        rows[holes] = (rows[holes] + fitted[holes]) / 2
    fitted = fitted.reshape(y.shape)
    yield fitted
    for axis in range(y.ndim - 1):
        yield fitted + np.nan_to_num(_along(y - fitted, axis)[0])


def _features(y: np.ndarray, task: Task, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For these holes of standardized data: simple guesses, and what else a tree may split on."""
    has_variables = bool(task.columns) or (y.ndim > 1 and y.shape[-1] <= 4)
    axes = list(range(y.ndim - has_variables))
    guesses, others = [], list(np.indices(y.shape))
    for axis in axes:
        line, *rest = _along(y, axis)
        guesses.append(line)
        others += [each - line for each in rest[:4]] + rest[4:]
    for blur in _BLURS:
        sums, counts = (
            ndimage.gaussian_filter(each, blur, axes=axes)
            for each in (np.nan_to_num(y), 1.0 - np.isnan(y))
        )
        guesses.append((sums + 1e-6 * np.nan_to_num(guesses[0])) / (counts + 1e-6))
    if task.season > 1:
        others.append(others[0] % task.season)
        season = np.empty(y.shape)
        for phase in range(task.season):
            same = y[phase :: task.season]
            sums, counts = (
                ndimage.gaussian_filter1d(each, 3, 0)
                for each in (np.nan_to_num(same), 1.0 - np.isnan(same))
            )
            season[phase :: task.season] = sums / (counts + 1e-6)
        guesses += [season, season + _along(y - season, 0)[0]]
        others += [np.roll(y, lag * task.season, 0) for lag in (-7, -1, 1, 7)]
    start = np.nan_to_num(guesses[0])
    if _has_columns(y):
        guesses += _across_columns(y, start)
        others.append(np.broadcast_to(np.isnan(y).mean(axis=-1, keepdims=True), y.shape))
    if has_variables:
        others += [np.broadcast_to(y[..., [k]], y.shape) for k in range(y.shape[-1])]
    linear = np.column_stack([np.where(np.isnan(each), start, each)[cells] for each in guesses])
    return linear, np.column_stack([linear, *(each[cells] for each in others)])


def by_trees(y: np.ndarray, task: Task) -> np.ndarray:
    """A ridge regression on simple guesses, and then scikit-learn's boosted trees on its errors.

    Both learn on observed cells that are hidden in the shape of the holes.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import Ridge

    rng, holes = np.random.default_rng(0), np.isnan(y)
    rows = tuple(range(y.ndim - bool(task.columns)))
    centre, scale = np.nanmean(y, rows), np.nanstd(y, rows)
    z, rounds = (y - centre) / scale, []
    while len(rounds) < _MOST_ROUNDS and sum(len(each[0]) for each in rounds) < _TRAINING_CELLS:
        hidden = np.roll(holes, [rng.integers(y.shape[j]) for j in rows], rows) & ~holes
        if (kept := _MOST_HIDDEN / max(hidden.sum() / (~holes).sum(), 1e-9)) < 1:
            pieces, count = ndimage.label(hidden)
            hidden &= (rng.random(count + 1) < kept)[pieces]
        features = _features(np.where(hidden, np.nan, z), task, hidden)
        rounds.append((z[hidden], hidden.nonzero()[-1], *features))
    target, column, linear, everything = map(np.concatenate, zip(*rounds))
    new_linear, new_everything = _features(z, task, holes)
    new_column, fills = holes.nonzero()[-1], np.full(len(new_linear), np.nan)
    for k in range(len(task.columns)) if task.columns else [None]:
        old, new = (np.full(len(each), k is None) | (each == k) for each in (column, new_column))
        if old.sum() < 30 or not new.any():
            continue
        varies = (np.isfinite(everything[old]).sum(axis=0) > 0).nonzero()[0]
        ridge = Ridge().fit(linear[old], target[old])
        trees = HistGradientBoostingRegressor(
            learning_rate=0.05, max_iter=200, min_samples_leaf=40, random_state=0
        )
        trees.fit(everything[np.ix_(old, varies)], target[old] - ridge.predict(linear[old]))
        fills[new] = ridge.predict(new_linear[new]) + trees.predict(
            new_everything[np.ix_(new, varies)]
        )
    z[holes] = fills
    return centre + scale * z
