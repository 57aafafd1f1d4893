"""One of glampen's ways to fill the holes of an array: fillers.py FOLDER WHO.

It reads task.npz in the folder, writes filled.npy, and prints the seconds of the fill. It imports
nothing else of the benchmarks, so that it runs with a released glampen too.
"""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

LEVEL = 0.9  # of the intervals
_WARM_UP_LENGTH = 20


class Task(NamedTuple):
    y: np.ndarray  # NaN in the holes
    coords: list[np.ndarray]
    family: str
    exposure: np.ndarray | None
    season: int  # the period along the first axis, which only the rivals are told
    columns: list[str]  # the names of the variables, if it is a table

    def save(self, file: Path) -> None:
        arrays = {name: value for name, value in self._asdict().items() if value is not None}
        np.savez(file, *arrays.pop("coords"), **arrays)

    @classmethod
    def load(cls, file: Path) -> Task:
        with np.load(file) as arrays:
            coords = [arrays[f"arr_{axis}"] for axis in range(arrays["y"].ndim)]
            family, season = str(arrays["family"]), int(arrays["season"])
            columns = arrays["columns"].tolist()
            return cls(arrays["y"], coords, family, arrays.get("exposure"), season, columns)

    @property
    def data(self) -> dict[str, Any]:
        """The arguments that glampen gets beside the family."""
        if not self.columns:
            return {"y": self.y, "coords": self.coords, "exposure": self.exposure}
        import pandas as pd

        return {"y": pd.DataFrame(self.y, self.coords[0], self.columns)}


def fill(who: str, task: Task) -> np.ndarray:
    """For "intervals", the lower and the upper limits on a new first axis."""
    import glampen as gp

    if who == "intervals":
        filler = gp.Filler.learn(**task.data, family=task.family)
        return np.array(filler.interval(**task.data, level=LEVEL))
    if who == "smooth":
        return np.asarray(gp.smooth(**task.data, family=task.family).predict())
    return np.asarray(gp.fill(**task.data, family=task.family))


def _small(task: Task) -> Task:
    corner = (slice(_WARM_UP_LENGTH),) * task.y.ndim
    y = 1 + np.random.default_rng(0).poisson(5, task.y[corner].shape).astype(float)
    y.flat[y.size // 2] = np.nan
    coords = [x[:_WARM_UP_LENGTH] for x in task.coords]
    return Task(y, coords, task.family, None, 1, task.columns)


def run(method: Callable[[str, Task], np.ndarray], folder: Path, who: str) -> None:
    task = Task.load(folder / "task.npz")
    with contextlib.suppress(ValueError):  # imports and kernels are not to be timed
        method(who, _small(task))
    began = time.perf_counter()
    filled = method(who, task)
    seconds = time.perf_counter() - began
    np.save(folder / "filled.npy", filled)
    print(seconds)


if __name__ == "__main__":
    run(fill, Path(sys.argv[1]), sys.argv[2])
