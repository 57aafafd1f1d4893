"""Filling the held-out cells of real arrays: `fill` and `smooth` beside simple peers."""

from __future__ import annotations

import importlib.util
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import glampen as gp
from benchmarks import processes
from benchmarks.fillers import PEERS, Task
from benchmarks.options import Options
from benchmarks.problems import data_file

PATTERNS = {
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
CASES = [f"{array}-{pattern}" for array, patterns in PATTERNS.items() for pattern in patterns]
_COUNTS = ("pedestrians", "denmark", "bei", "chicago_deaths")
_SEASONS = {"ndvi": 4, "elec": 7, "elec1d": 7 * 48, "pedestrians": 7, "chicago_deaths": 365}
_PACKAGES = {"skimage": "scikit-image", "xarray": "xarray", "pydineof": "pydineof"}
_LEAST_MEAN = 0.01  # of the mean count; a peer's zero would have an infinite deviance


class Gaps(NamedTuple):
    task: Task
    truth: np.ndarray
    held: np.ndarray

    def error(self, filled: np.ndarray) -> float:
        """The root mean square, or for counts the mean Poisson deviance."""
        y, mean = self.truth[self.held], filled[self.held]
        if self.task.family == "gaussian":
            return float(np.sqrt(np.mean((y - mean) ** 2)))
        mean = np.where(mean > 0, mean, _LEAST_MEAN * y.mean())
        return float(gp.Poisson().deviance(y, mean).mean())

    def coverage(self, lower: np.ndarray, upper: np.ndarray) -> float:
        return float(((lower <= self.truth) & (self.truth <= upper))[self.held].mean())


def load(case: str) -> Gaps:
    name, pattern = case.split("-")
    with np.load(data_file(f"gaps/{name}.npz")) as file:
        truth, held = file["y"].astype(float), file[f"held_out_{pattern}"]
        y = np.where(held, np.nan, truth + file.get("spikes", 0.0))
        coords = [file[f"coord_{axis}"] for axis in range(y.ndim)]
        family = "poisson" if name in _COUNTS else "gaussian"
        task = Task(y, coords, family, file.get("exposure"), _SEASONS.get(name, 1))
    return Gaps(task, truth, held & ~np.isnan(truth))


def missing_peers() -> list[str]:
    return [peer for peer in _PACKAGES if importlib.util.find_spec(peer) is None]


def install_advice() -> str:
    return f"pip install {' '.join(_PACKAGES[peer] for peer in missing_peers())}"


def compare(case: str, options: Options) -> dict[str, Any]:
    gaps, runs = load(case), {}
    contestants = ["fill", "smooth", *(peer for peer in PEERS if peer not in missing_peers())]
    if options.release is not None:
        contestants.append("release")
    with tempfile.TemporaryDirectory() as folder:
        gaps.task.save(Path(folder, "task.npz"))

        def run(who: str) -> tuple[dict[str, Any], list[np.ndarray]]:
            command = [sys.executable, processes.HERE / "fillers.py", folder, who]
            settings = {"PYTHONPATH": str(options.release)} if who == "release" else None
            result = processes.run(command, options.cores, options, settings)
            if result["status"] != "ok":
                return result, []
            with np.load(Path(folder, "filled.npz")) as file:
                return result, list(file.values())

        for who in contestants:
            runs[who], arrays = run(who)
            printed = runs[who].pop("printed")
            if arrays:
                runs[who] |= {"seconds": float(printed), "error": gaps.error(*arrays)}
        if limits := run("intervals")[1]:
            runs["fill"]["coverage"] = gaps.coverage(*limits)
    return runs


def report(case: str, runs: dict[str, Any]) -> str:
    lines = [case]
    for who, run in runs.items():
        if "error" not in run:
            lines.append(f"  {who:<12}{run['status']}")
            continue
        line = (
            f"  {who:<12}error {run['error']:<9.4g}{run['seconds']:7.2f} s{run['peak_mb']:6.0f} MB"
        )
        lines.append(line + (f"   covers {run['coverage']:.1%}" if "coverage" in run else ""))
    return "\n".join(lines)


def _best_peer(runs: dict[str, Any]) -> float:
    return min(run["error"] for who, run in runs.items() if who in PEERS and "error" in run)


def summary(results: dict[str, Any]) -> str:
    lines = ["gaps: the error over that of each case's best peer"]
    for who in next(iter(results.values())):
        done = [runs for runs in results.values() if "error" in runs[who]]
        if not done:
            continue
        ratios = [runs[who]["error"] / _best_peer(runs) for runs in done]
        seconds = sum(runs[who]["seconds"] for runs in done)
        lines.append(
            f"  {who:<12}geometric mean {statistics.geometric_mean(ratios):.3f}, worst "
            f"{max(ratios):.2f}, {seconds:.1f} s for {len(done)} cases"
        )
    return "\n".join(lines)
