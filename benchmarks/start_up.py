"""A whole process that makes one fit: the first time, when it compiles, and again."""

from __future__ import annotations

import compileall
import functools
import sys
import tempfile
import time
from typing import Any

from benchmarks import processes
from benchmarks.options import Options

_PROGRAM = """
import sys
sys.path[:0] = sys.argv[1:]
import numpy as np, glampen as gp
y = np.random.default_rng(0).poisson(2, {shape})
gp.fit([gp.bspline_basis(n, n // 4 + 1) for n in y.shape], y, family="{family}", lam=1e-6)
"""
# Each needs other kernels.
_FITS = {
    f"{size} {family}": _PROGRAM.format(shape=shape, family=family)
    for size, shape in {"small": (20, 20, 20), "large": (33, 81, 168)}.items()
    for family in ("gaussian", "poisson")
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
        f"{fit}, {who}": functools.partial(_twice, program, folder, options)
        for fit, program in _FITS.items()
        for who, folder in folders.items()
        if folder
    }
    return processes.medians(starts, options.runs)
