"""A whole process that makes one small fit: the first time, when it compiles, and again."""

from __future__ import annotations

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
y = np.random.default_rng(0).poisson(2, (20, 20, 20))
gp.fit([gp.bspline_basis(20, 6)] * 3, y, family="poisson", lam=1e-3)
"""


def _twice(folder: object, options: Options) -> dict[str, Any]:
    result = {}
    with tempfile.TemporaryDirectory() as cache:
        for name in ("seconds", "seconds_once_cached"):
            began = time.perf_counter()
            command = [sys.executable, "-c", _PROGRAM, folder]
            run = processes.run(command, 1, options, {"NUMBA_CACHE_DIR": cache})
            if run["status"] != "ok":
                return {"status": run["status"]}
            result[name] = time.perf_counter() - began
    return result


def compare(options: Options) -> dict[str, Any]:
    folders = {"glampen": processes.HERE.parent, "release": options.release}
    starts = {who: functools.partial(_twice, own, options) for who, own in folders.items() if own}
    return processes.medians(starts, options.runs)
