"""Filling large tables: many variables side by side, and many groups one below the other."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from scipy import ndimage

import glampen as gp

_FACTORS, _RUN = 8, 20


def _sensors(hours: int, count: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """A frame of related series in different units, with 8% missing; its truth; and the units."""
    import pandas as pd

    rng = np.random.default_rng(0)

    def wander(columns: int, width: float) -> np.ndarray:
        return ndimage.gaussian_filter1d(rng.standard_normal((hours, columns)), width, axis=0)

    shared = wander(_FACTORS, 10) @ rng.normal(0, 2, (_FACTORS, count))
    daily = np.outer(np.sin(2 * np.pi * np.arange(hours) / 24), rng.random(count))
    units = 10 ** rng.uniform(-2, 3, count)
    truth = units * (10 + shared + daily + wander(count, 3) + rng.normal(0, 0.1, (hours, count)))
    holes = np.repeat(rng.random((hours // _RUN, count)) < 0.05, _RUN, axis=0)
    holes |= rng.random(truth.shape) < 0.03
    index = pd.date_range("2020", periods=hours, freq="h", name="time")
    names = [f"sensor {k}" for k in range(count)]
    return pd.DataFrame(np.where(holes, np.nan, truth), index, names), truth, units


def _timed(hours: int, count: int, is_long: bool) -> dict[str, float]:
    wide, truth, units = _sensors(hours, count)
    gp.fill(wide.iloc[:200, :3])  # imports and kernels are not to be timed
    y = wide.melt(ignore_index=False, var_name="sensor").reset_index() if is_long else wide
    began = time.perf_counter()
    filled = gp.fill(y, axes=["time", "sensor"]) if is_long else gp.fill(y)
    seconds = time.perf_counter() - began
    values = filled["value"].to_numpy().reshape(count, hours).T if is_long else filled.to_numpy()

    def error(estimates: np.ndarray) -> float:
        return float(np.sqrt(np.mean(((estimates - truth) / units)[wide.isna()] ** 2)))

    lines = wide.interpolate(limit_direction="both").to_numpy()
    return {"seconds": seconds, "error": error(values), "error of straight lines": error(lines)}


def wide_table() -> dict[str, float]:
    """200 columns by 10,000 rows."""
    return _timed(10_000, 200, is_long=False)


def long_table() -> dict[str, float]:
    """1,000 groups of 1,000 rows."""
    return _timed(1000, 1000, is_long=True)
