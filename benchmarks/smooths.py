"""`smooth` beside mgcv's bam, on held-out cells. As a program: smooths.py FOLDER NAME."""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import glampen as gp
from benchmarks import processes
from benchmarks.problems import holdout


def compare(name: str, options: Any) -> dict[str, Any]:
    data, runs = holdout(name), {}
    offset = (
        np.zeros(data.y.shape) if data.exposure is None else np.log(np.maximum(data.exposure, 1e-9))
    )
    columns = [*np.indices(data.y.shape), data.training, offset]
    header = ",".join([*(f"x{j}" for j in range(data.y.ndim)), "y", "o"])
    with tempfile.TemporaryDirectory() as folder:
        table = np.column_stack([column.ravel() for column in columns])
        np.savetxt(Path(folder, "cells.csv"), table, "%.10g", ",", header=header, comments="")
        for threads in sorted({1, options.cores}):
            commands = {"glampen": processes.python("smooths", folder, name)}
            if "mgcv" in options.peers and processes.has_r("mgcv"):
                commands["bam"] = ["Rscript", processes.HERE / "bam.R", folder, name, threads]
            for who, command in commands.items():
                run = runs[f"{who}/{threads}"] = processes.run(command, threads, options)
                printed = run.pop("printed")
                if run["status"] == "ok":
                    mean = np.fromfile(Path(folder, "mean")).reshape(data.y.shape)
                    run |= {"seconds": float(printed), "held_out_deviance": data.deviance(mean)}
    return runs


def main(folder: str, name: str) -> None:
    data = holdout(name)
    gp.smooth(np.eye(40), family="poisson")  # loads the kernels
    began = time.perf_counter()
    fit = gp.smooth(data.training, family="poisson", exposure=data.exposure)
    seconds = time.perf_counter() - began
    fit.predict().tofile(Path(folder, "mean"))
    print(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
