"""A whole process that does one job: the first time, when it compiles, and again."""

from __future__ import annotations

import compileall
import functools
import sys
import tempfile
import time
from typing import Any

from benchmarks import processes
from benchmarks.options import Options

_PREAMBLE = "import sys; sys.path.insert(0, sys.argv.pop()); import glampen as gp\n"
_WAVES = """
import numpy as np
rng = np.random.default_rng(0)
wave = np.sin(np.indices({shape}).sum(axis=0) / 9)
y = wave + rng.normal(0, 0.1, wave.shape)
"""
_PATH = """
bases = [gp.bspline_basis(n, n // 4 + 1) for n in y.shape]
gp.fit_path(bases, rng.poisson(np.exp(wave)), family="{family}")
"""
_JOBS = {
    "help": "import runpy; sys.argv[1:] = ['--help']; runpy.run_module('glampen', {}, '__main__')",
    "fill 500": _WAVES.format(shape=(500,)) + "y[100:110] = y[::13] = np.nan; gp.fill(y)",
    "smooth 60 x 50": _WAVES.format(shape=(60, 50)) + "gp.smooth(y).predict()",
    "small Poisson path": _WAVES.format(shape=(20, 20, 20)) + _PATH.format(family="poisson"),
    "large Poisson path": _WAVES.format(shape=(33, 81, 168)) + _PATH.format(family="poisson"),
    "large Gaussian path": _WAVES.format(shape=(33, 81, 168)) + _PATH.format(family="gaussian"),
}


def _twice(program: str, folder: object, options: Options) -> dict[str, Any]:
    result = {}
    with tempfile.TemporaryDirectory() as cache:
        for name in ("seconds", "seconds_once_cached"):
            began = time.perf_counter()
            command = [sys.executable, "-c", program, folder]
            run = processes.run(command, 1, options, {"NUMBA_CACHE_DIR": cache})
            if run["status"] != "ok":
                return {"status": run["status"]}
            result[name] = time.perf_counter() - began
    return result


def compare(options: Options) -> dict[str, Any]:
    folders = {"glampen": processes.HERE.parent, "release": options.release}
    for folder in filter(None, folders.values()):  # as pip does when it installs
        compileall.compile_dir(folder / "glampen", quiet=1)
    starts = {
        f"{job}, {who}": functools.partial(_twice, _PREAMBLE + program, folder, options)
        for job, program in _JOBS.items()
        for who, folder in folders.items()
        if folder
    }
    return processes.medians(starts, options.runs)
