"""Default `fill` on large generated fields: its time by size and by threads, and its memory."""

from __future__ import annotations

import dataclasses
import functools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import gaps, processes
from benchmarks.fields import smooth_field
from benchmarks.fillers import Task
from benchmarks.options import Options

# Of each kind, 100,000 cells, a million and ten million.
SHAPES = {
    "series": [(100_000,), (1_000_000,), (10_000_000,)],
    "image": [(316, 316), (1000, 1000), (3162, 3162)],
    "film": [(28, 60, 60), (60, 128, 128), (130, 276, 276)],
}
_COMPARED = 1  # the place of the size that also runs on one thread, and with an earlier glampen


def _compare_at(shape: tuple[int, ...], entrants: dict[str, Options]) -> dict[str, Any]:
    y, whole = smooth_field(shape)
    holes, runs = np.isnan(y), entrants["fill"].runs if len(entrants) > 1 else 1

    def run(who: str, folder: str) -> dict[str, Any]:
        result, filled = gaps.run_filler(who.partition("/")[0], folder, entrants[who])
        if filled is not None:
            result["error"] = float(np.sqrt(np.mean((filled - whole)[holes] ** 2)))
        return result

    with tempfile.TemporaryDirectory() as folder:
        task = Task(y, [np.arange(length) for length in shape], "gaussian", None, 1, [])
        task.save(Path(folder, "task.npz"))
        starts = {who: functools.partial(run, who, folder) for who in entrants}
        return processes.medians(starts, runs)


def compare(kind: str, options: Options) -> dict[str, Any]:
    others = {"fill/1": dataclasses.replace(options, cores=1)}
    if options.release is not None:
        others["release"] = options
    return {
        " x ".join(f"{length:,}" for length in shape): _compare_at(
            shape, {"fill": options} | (others if place == _COMPARED else {})
        )
        for place, shape in enumerate(SHAPES[kind])
    }


def report(name: str, result: dict[str, Any]) -> str:
    return "\n".join(gaps.report(f"{name}: {size}", runs) for size, runs in result.items())
