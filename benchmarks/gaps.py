"""Filling the held-out cells of real arrays: `fill` and `smooth` beside their rivals."""

from __future__ import annotations

import dataclasses
import importlib.util
import math
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import processes
from benchmarks.gap_cases import GROUPS, load, recorded_error
from benchmarks.options import Options
from benchmarks.peers import PEERS

# For each rival that needs one: the module, and the package that provides it.
_NEEDS = {
    **dict.fromkeys(("skimage", "flow"), ("skimage", "scikit-image")),
    **dict.fromkeys(("kalman", "arima"), ("statsmodels", "statsmodels")),
    **dict.fromkeys(("iterative", "trees"), ("sklearn", "scikit-learn")),
    "xarray": ("xarray", "xarray"),
    "pydineof": ("pydineof", "pydineof"),
}
_NOT_FOR_THESE_DATA = "failed: ValueError: it "


def missing_peers() -> list[str]:
    return [
        peer for peer, (module, _) in _NEEDS.items() if importlib.util.find_spec(module) is None
    ]


def install_advice() -> str:
    return f"pip install {' '.join(dict.fromkeys(_NEEDS[peer][1] for peer in missing_peers()))}"


def run_filler(who: str, folder: str, options: Options) -> tuple[dict[str, Any], np.ndarray | None]:
    command = [sys.executable, processes.HERE / "fillers.py", folder, who]
    if who in PEERS:
        command = processes.python("peers", folder, who)
    settings = {"PYTHONPATH": str(options.release)} if who == "release" else None
    if who == "intervals":  # it is no contestant
        options = dataclasses.replace(options, seconds=math.inf)
    result = processes.run(command, options.cores, options, settings)
    printed = result.pop("printed")
    if result["status"] != "ok":
        return result, None
    return result | {"seconds": float(printed)}, np.load(Path(folder, "filled.npy"))


def compare(case: str, options: Options) -> dict[str, Any]:
    gaps, runs = load(case), {}
    contestants = ["fill", *["smooth"] * (case in GROUPS["smooth"])]
    contestants += [peer for peer in options.rivals or PEERS if peer not in missing_peers()]
    contestants += ["release"] * (options.release is not None)
    with tempfile.TemporaryDirectory() as folder:
        gaps.task.save(Path(folder, "task.npz"))
        for who in contestants:
            run, filled = run_filler(who, folder, options)
            if filled is not None:
                run["error"] = gaps.error(filled)
                if (
                    who == "fill"
                    and (limits := run_filler("intervals", folder, options)[1]) is not None
                ):
                    run["coverage"] = gaps.coverage(filled, *limits)
            if not run["status"].startswith(_NOT_FOR_THESE_DATA):
                runs[who] = run
    if (error := recorded_error(case)) is not None:
        runs["recorded"] = {"error": error}
    return runs


def _line(who: str, run: dict[str, Any]) -> str:
    if "error" not in run:
        return f"  {who:<12}{run['status']}"
    line = f"  {who:<12}error {run['error']:<9.4g}"
    if "seconds" in run:
        line += f"{run['seconds']:7.2f} s{run['peak_mb']:6.0f} MB"
    if "coverage" in run:
        line += "   covers {:.0%}, and {:.0%} of the highest".format(*run["coverage"])
    return line.rstrip()


def report(case: str, runs: dict[str, Any]) -> str:
    return "\n".join([case, *(_line(who, run) for who, run in runs.items())])


def _best_rival(runs: dict[str, Any]) -> float:
    rivals = (run for who, run in runs.items() if who in PEERS or who == "recorded")
    return min(run["error"] for run in rivals if "error" in run)


def _group_summary(group: str, cases: list[dict[str, Any]]) -> list[str]:
    lines = [f"gaps, {group}: the error over that of each case's best rival"]
    for who in dict.fromkeys(who for runs in cases for who in runs):
        if done := [runs for runs in cases if "error" in runs.get(who, {})]:
            ratios = [runs[who]["error"] / _best_rival(runs) for runs in done]
            seconds = sum(runs[who].get("seconds", 0) for runs in done)
            lines.append(
                f"  {who:<12}geometric mean {statistics.geometric_mean(ratios):.3f}, worst "
                f"{max(ratios):.2f}, {seconds:.1f} s for {len(done)} cases"
            )
    return lines


def summary(results: dict[str, Any]) -> str:
    """`results` are by the name of the job."""
    lines = []
    for group in GROUPS:
        if cases := [runs for name, runs in results.items() if name.startswith(f"gaps-{group}-")]:
            lines += _group_summary(group, cases)
    return "\n".join(lines)
