"""Real arrays with held-out cells, and the error of a fill in those."""

from __future__ import annotations

import csv
import zlib
from typing import NamedTuple

import numpy as np

import glampen as gp
from benchmarks.fillers import Task
from benchmarks.packaged import ARRAYS
from benchmarks.problems import data_file


def _cases(patterns: dict[str, list[str]]) -> list[str]:
    return [f"{array}-{pattern}" for array, some in patterns.items() for pattern in some]


# The first two groups steered the development. The third did not.
GROUPS = {
    "smooth": _cases(
        {
            "heaton": ["official"],
            "air": ["clouds", "slices", "places", "random"],
            "ndvi": ["clouds", "random"],
            "era_z500": ["clouds", "random"],
            "era_u850": ["clouds", "random"],
            "u850_spikes": ["random"],
            "elec": ["days", "runs", "random"],
            "elec1d": ["runs", "random"],
            "pedestrians": ["days", "runs", "random"],
            "denmark": ["years", "random", "last10"],
            "bei": ["clouds", "random"],
            "chicago_deaths": ["runs"],
        }
    ),
    "hard": _cases(
        {
            "airgap": ["official", "runs"],
            "nh4": ["official"],
            "heating": ["official", "short_runs"],
            "radar": ["frames", "blocks"],
            "flux": ["nee_short", "nee_long", "all_runs"],
            "rain_gauges": ["runs", "random"],
            "pines": ["stripes", "clouds", "random"],
            "aqi36": ["official"],
            "etth1": ["random", "sensor_runs", "all_runs"],
            "metro": ["random30", "days70"],
            "air_quality": ["sensor_runs", "analyser", "all_runs"],
        }
    ),
    "unseen": list(ARRAYS),
}
_COUNTS = ("pedestrians", "denmark", "bei", "chicago_deaths")
_BY_ABSOLUTE_ERROR = ("aqi36",)  # as in the papers that use it
_SEASONS = {
    "ndvi": 4, "elec": 7, "elec1d": 7 * 48, "pedestrians": 7, "chicago_deaths": 365, "airgap": 12,
    "nh4": 144, "heating": 1440, "flux": 48, "aqi36": 24, "etth1": 24, "air_quality": 24,
}  # fmt: skip
_LEAST_MEAN = 0.01  # of the mean count; a peer's zero would have an infinite deviance
_HIGHEST = 0.9  # the quantile above which a fill counts as high


class Gaps(NamedTuple):
    task: Task
    truth: np.ndarray
    held: np.ndarray
    power: int = 2  # of the errors that are averaged

    def _standardized(self, values: np.ndarray) -> np.ndarray:
        """Those of the held-out cells. Each variable of a table is in its own deviations."""
        if self.task.columns:
            values = (values - np.nanmean(self.truth, axis=0)) / np.nanstd(self.truth, axis=0)
        return values[self.held]

    def error(self, filled: np.ndarray) -> float:
        """The root mean square, or for counts the mean Poisson deviance."""
        y, mean = self._standardized(self.truth), self._standardized(filled)
        if self.task.family == "gaussian":
            return float(np.mean(np.abs(y - mean) ** self.power) ** (1 / self.power))
        mean = np.where(mean > 0, mean, _LEAST_MEAN * y.mean())
        return float(gp.Poisson().deviance(y, mean).mean())

    def coverage(
        self, filled: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[float, float]:
        """Of all held-out cells, and of the tenth with the highest fills."""
        covered = ((lower <= self.truth) & (self.truth <= upper))[self.held]
        fills = self._standardized(filled)
        return float(covered.mean()), float(covered[fills >= np.quantile(fills, _HIGHEST)].mean())


def _packaged(name: str) -> Gaps:
    source = ARRAYS[name]
    values = source.read()
    truth = np.asarray(values, float).squeeze()
    columns = list(getattr(values, "columns", [])) if truth.ndim > 1 else []
    held = source.holes(np.random.default_rng(zlib.crc32(name.encode())), truth.shape)
    coords = [np.arange(length) for length in truth.shape]
    task = Task(np.where(held, np.nan, truth), coords, "gaussian", None, source.season, columns)
    return Gaps(task, truth, held & ~np.isnan(truth))


def load(case: str) -> Gaps:
    if case in ARRAYS:
        return _packaged(case)
    name, pattern = case.split("-")
    with np.load(data_file(f"gaps/{name}.npz")) as file:
        truth, held = file["y"].astype(float), file[f"held_out_{pattern}"]
        y = np.where(held, np.nan, truth + file.get("spikes", 0.0))
        coords = [file[f"coord_{axis}"] for axis in range(y.ndim)]
        family = "poisson" if name in _COUNTS else "gaussian"
        columns = list(map(str, file.get("variables", [])))
        task = Task(y, coords, family, file.get("exposure"), _SEASONS.get(name, 1), columns)
    return Gaps(task, truth, held & ~np.isnan(truth), 1 if name in _BY_ABSOLUTE_ERROR else 2)


def recorded_error(case: str) -> float | None:
    """That of the best rival that comes with the data. Some are published figures."""
    if case not in GROUPS["hard"]:
        return None
    with data_file("gaps/rivals.csv").open() as file:
        rows = {f"{row['array']}-{row['pattern']}": row for row in csv.DictReader(file)}
    return float(rows[case]["best_rival"])
