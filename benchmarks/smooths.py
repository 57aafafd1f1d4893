"""`smooth` beside mgcv's bam, on held-out cells. As a program: smooths.py FOLDER NAME WHO."""

from __future__ import annotations

import functools
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import glampen as gp
from benchmarks import processes
from benchmarks.options import Options
from benchmarks.problems import Holdout, holdout

_BAM_BASES = {"sweden": (23, 25), "pickups-holes": (7, 11, 24)}  # as in bam.R


def _write_cells(data: Holdout, path: Path) -> None:
    exposure = np.ones(data.y.shape) if data.exposure is None else data.exposure
    columns = [*np.indices(data.y.shape), data.training, np.log(np.maximum(exposure, 1e-9))]
    header = ",".join([*(f"x{j}" for j in range(data.y.ndim)), "y", "o"])
    table = np.column_stack([column.ravel() for column in columns])
    np.savetxt(path, table, "%.10g", ",", header=header, comments="")


def compare(name: str, options: Options) -> dict[str, Any]:
    data = holdout(name)
    with tempfile.TemporaryDirectory() as folder:
        _write_cells(data, Path(folder, "cells.csv"))

        def score(command: list[Any]) -> dict[str, Any]:
            run = processes.run(command, 1, options)
            printed = run.pop("printed")
            if run["status"] == "ok":
                mean = np.fromfile(Path(folder, "mean")).reshape(data.y.shape)
                run |= {"seconds": float(printed), "held_out_deviance": data.deviance(mean)}
            return run

        ours = ("glampen", "glampen-same-basis")
        commands = {who: processes.python("smooths", folder, name, who) for who in ours}
        if "mgcv" in options.peers and processes.has_r("mgcv"):
            commands["bam"] = ["Rscript", processes.HERE / "bam.R", folder, name, 1]
        starts = {who: functools.partial(score, command) for who, command in commands.items()}
        return processes.medians(starts, options.runs)


def main(folder: str, name: str, who: str) -> None:
    data = holdout(name)
    basis = {} if who == "glampen" else {"n_basis": _BAM_BASES[name]}
    options = {"family": "poisson", "exposure": data.exposure, "threads": 1, **basis}
    gp.smooth(np.eye(40), family="poisson")  # loads the kernels
    began = time.perf_counter()
    fit = gp.smooth(data.training, **options)
    seconds = time.perf_counter() - began
    fit.predict().tofile(Path(folder, "mean"))
    print(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
