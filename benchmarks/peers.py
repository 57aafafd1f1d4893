"""The rivals of `fill`, and the simple ones among them. As a program: peers FOLDER WHO.

They know no family: of counts they fill the rates. Data that are never negative stay so.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import specialists
from benchmarks.fillers import Task, run
from benchmarks.specialists import nearest

_DINEOF_MODES, _FEW_BANDS = 10, 4


def _by_map(fill: Callable[[np.ndarray], np.ndarray], y: np.ndarray, task: Task) -> np.ndarray:
    """Each variable, band or time by itself."""
    if y.ndim <= 2 and not task.columns:
        return fill(y)
    axis = -1 if task.columns or y.shape[-1] <= _FEW_BANDS else 0
    maps = np.moveaxis(y, axis, 0)
    return np.moveaxis(
        np.array([each if np.isnan(each).all() else fill(each) for each in maps]), 0, axis
    )


def by_scipy(y: np.ndarray, task: Task) -> np.ndarray:
    from scipy import interpolate

    def linear(values: np.ndarray) -> np.ndarray:
        holes, result = np.isnan(values), values.copy()
        known, wanted = np.argwhere(~holes), np.argwhere(holes)
        result[holes] = interpolate.griddata(known, values[~holes], wanted).ravel()
        return result

    return _by_map(linear, y, task)


def by_skimage(y: np.ndarray, task: Task) -> np.ndarray:
    from skimage.restoration import inpaint_biharmonic

    def biharmonic(values: np.ndarray) -> np.ndarray:
        image = np.atleast_2d(values)
        return inpaint_biharmonic(np.nan_to_num(image), np.isnan(image)).reshape(values.shape)

    return _by_map(biharmonic, y, task)


def by_xarray(y: np.ndarray, task: Task) -> np.ndarray:
    import xarray as xr

    return xr.DataArray(y).interpolate_na("dim_0", use_coordinate=False).values


def by_dineof(y: np.ndarray, task: Task) -> np.ndarray:
    import pydineof
    import xarray as xr

    if y.ndim == 1:
        raise ValueError("it needs two axes or more")
    maps = y.reshape(*y.shape[:2], -1)
    days = np.datetime64("2000-01-01", "ns") + np.arange(len(y)) * np.timedelta64(1, "D")
    coords = {"time": days, "lat": np.arange(maps.shape[1]), "lon": np.arange(maps.shape[2])}
    modes = min(_DINEOF_MODES, len(y) - 7)
    filled = pydineof.run_2D(xr.DataArray(maps, coords), nev=modes, ncv=modes + 6, seed=0)
    return filled.reindex(coords).transpose(*coords).values.reshape(y.shape)


def by_climatology(y: np.ndarray, task: Task) -> np.ndarray:
    """The mean for the place and season, plus the interpolated anomaly."""
    means = np.empty(y.shape)
    for phase in range(task.season):
        of_phase = np.ma.masked_invalid(y[phase :: task.season])
        means[phase :: task.season] = of_phase.mean(axis=0, keepdims=True).filled(np.nan)
    means = nearest(means)
    return means + np.nan_to_num(by_scipy(y - means, task))


PEERS = {
    "scipy": by_scipy,
    "skimage": by_skimage,
    "xarray": by_xarray,
    "pydineof": by_dineof,
    "climatology": by_climatology,
    "kalman": specialists.by_kalman,
    "arima": specialists.by_arima,
    "iterative": specialists.by_iterative,
    "trees": specialists.by_trees,
    "flow": specialists.by_flow,
}


def fill(who: str, task: Task) -> np.ndarray:
    exposure = 1.0 if task.exposure is None else task.exposure
    rates = task.y / exposure
    filled = PEERS[who](rates, task)
    if task.columns:  # the nearest cell must be of the same variable
        filled = np.transpose([nearest(column) for column in filled.T])
    is_never_negative = np.nanmin(rates, axis=0 if task.columns else None) >= 0
    return np.maximum(nearest(filled), np.where(is_never_negative, 0, -np.inf)) * exposure


if __name__ == "__main__":
    run(fill, Path(sys.argv[1]), sys.argv[2])
