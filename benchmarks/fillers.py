"""One way to fill the holes of an array: fillers.py FOLDER WHO.

It reads task.npz in the folder, writes filled.npz, and prints the seconds of the fill. The peers
know no family: of counts they fill the rates.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_DINEOF_MODES = 10


class Task(NamedTuple):
    y: np.ndarray  # NaN in the holes
    coords: list[np.ndarray]
    family: str
    exposure: np.ndarray | None
    season: int  # the period along the first axis, which only the climatology is told

    @property
    def options(self) -> dict[str, Any]:
        return {"coords": self.coords, "family": self.family, "exposure": self.exposure}

    def save(self, file: Path) -> None:
        arrays = {name: own for name, own in self._asdict().items() if own is not None}
        np.savez(file, *arrays.pop("coords"), **arrays)

    @classmethod
    def load(cls, file: Path) -> Task:
        with np.load(file) as arrays:
            coords = [arrays[f"arr_{axis}"] for axis in range(arrays["y"].ndim)]
            family, season = str(arrays["family"]), int(arrays["season"])
            return cls(arrays["y"], coords, family, arrays.get("exposure"), season)


def _nearest(y: np.ndarray) -> np.ndarray:
    """For what a peer leaves empty."""
    from scipy import ndimage

    index = ndimage.distance_transform_edt(np.isnan(y), return_distances=False, return_indices=True)
    return y[tuple(index)]


def _by_map(fill: Callable[[np.ndarray], np.ndarray], y: np.ndarray) -> np.ndarray:
    if y.ndim <= 2:
        return fill(y)
    return np.array([own if np.isnan(own).all() else fill(own) for own in y])


def by_scipy(y: np.ndarray, task: Task) -> np.ndarray:
    from scipy import interpolate

    def linear(values: np.ndarray) -> np.ndarray:
        holes, result = np.isnan(values), values.copy()
        known, wanted = np.argwhere(~holes), np.argwhere(holes)
        result[holes] = interpolate.griddata(known, values[~holes], wanted).ravel()
        return result

    return _by_map(linear, y)


def by_skimage(y: np.ndarray, task: Task) -> np.ndarray:
    from skimage.restoration import inpaint_biharmonic

    def biharmonic(values: np.ndarray) -> np.ndarray:
        image = np.atleast_2d(values)
        return inpaint_biharmonic(np.nan_to_num(image), np.isnan(image)).reshape(values.shape)

    return _by_map(biharmonic, y)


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
        own = np.ma.masked_invalid(y[phase :: task.season])
        means[phase :: task.season] = own.mean(axis=0, keepdims=True).filled(np.nan)
    means = _nearest(means)
    return means + np.nan_to_num(by_scipy(y - means, task))


PEERS = {
    "scipy": by_scipy,
    "skimage": by_skimage,
    "xarray": by_xarray,
    "pydineof": by_dineof,
    "climatology": by_climatology,
}


def fill(who: str, task: Task) -> np.ndarray:
    if who in PEERS:
        exposure = 1.0 if task.exposure is None else task.exposure
        return _nearest(PEERS[who](task.y / exposure, task)) * exposure
    import glampen as gp

    if who == "fill":
        return gp.fill(task.y, **task.options)
    return gp.smooth(task.y, **task.options).predict()


def _warm_up(who: str, task: Task) -> None:
    """Imports and kernels are not to be timed."""
    corner = (slice(20),) * task.y.ndim
    y = 1 + np.random.default_rng(0).poisson(5, task.y[corner].shape).astype(float)
    y.flat[y.size // 2] = np.nan
    fill(who, Task(y, [x[:20] for x in task.coords], task.family, None, 1))


def main(folder: Path, who: str) -> None:
    task = Task.load(folder / "task.npz")
    if who == "intervals":
        import glampen as gp

        filler = gp.Filler.learn(task.y, **task.options)
        limits = filler.interval(task.y, coords=task.coords, exposure=task.exposure)
        np.savez(folder / "filled.npz", *limits)
        return
    _warm_up(who, task)
    began = time.perf_counter()
    filled = fill(who, task)
    seconds = time.perf_counter() - began
    np.savez(folder / "filled.npz", filled)
    print(seconds)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
