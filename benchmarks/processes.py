"""Running one contestant in a process of its own, under caps on time and memory."""

from __future__ import annotations

import contextlib
import functools
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.options import Options

HERE = Path(__file__).parent
SLOW_SECONDS = 15
R_HELP = (
    "install R with glmnet and mgcv: on Debian or Ubuntu, apt-get install r-cran-glmnet "
    "r-cran-mgcv libopenblas0-pthread; elsewhere, in R, install.packages(c('glmnet', 'mgcv'))"
)
ADELIE_HELP = (
    "adelie needs an environment of its own: python -m venv ENV, ENV/bin/pip install adelie "
    "'numpy<2', then pass --adelie ENV/bin/python"
)


def processor() -> str:
    with contextlib.suppress(OSError, KeyError):
        lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
        facts = {key.strip(): value.strip() for key, _, value in lines}
        return f"{facts['model name']} (family {facts['cpu family']}, model {facts['model']})"
    return platform.processor()


@functools.cache
def has_r(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def _peak(pid: int) -> float:
    """The most resident bytes so far. (getrusage would count the parent's, from before exec.)"""
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return 1024.0 * int(line.split()[1])
    return 0.0


def unpack_release(commit: str, folder: Path) -> None:
    """Put the package as it was at a commit of this repository into the folder."""
    archive = folder / "release.zip"
    command = ["git", "archive", "-o", str(archive), commit, "glampen"]
    subprocess.run(command, cwd=HERE.parent, check=True)
    shutil.unpack_archive(archive, folder)


def run(
    command: list[Any], threads: int, options: Options, settings: dict[str, str] | None = None
) -> dict[str, Any]:
    """The process's status and peak memory, and the last line that it printed.

    `settings` are added to its environment.
    """
    limits = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads)
    )
    began, peak, status = time.perf_counter(), 0.0, "ok"
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        child = subprocess.Popen(
            list(map(str, command)),
            stdout=out,
            stderr=errors,
            env=os.environ | limits | (settings or {}),
            cwd=HERE.parent,
        )
        try:
            while child.poll() is None and status == "ok":
                peak = max(peak, _peak(child.pid))
                if peak > options.memory * 1e9:
                    status = f"over {options.memory:g} GB"
                elif time.perf_counter() - began > options.seconds:
                    status = f"over {options.seconds:g} s"
                time.sleep(0.02)
        finally:
            child.kill()
            child.wait()
        out.seek(0)
        errors.seek(0)
        printed, complaint = (stream.read().strip().rpartition("\n")[2] for stream in (out, errors))
    if status == "ok" and child.returncode:
        status = f"failed: {complaint[:100] or child.returncode}"
    return {"status": status, "peak_mb": peak / 1e6, "printed": printed}


def medians(starts: dict[str, Callable[[], dict[str, Any]]], count: int) -> dict[str, Any]:
    """Each contestant's last run, with its median time.

    They take turns. One that fails is out, and so is one that is slow enough for a single run to
    tell.
    """
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in starts}
    for _ in range(count):
        for name, start in starts.items():
            if not runs[name] or runs[name][-1].get("seconds", SLOW_SECONDS) < SLOW_SECONDS:
                runs[name].append(start())
    for results in runs.values():
        if "seconds" in results[-1]:
            results[-1]["seconds"] = statistics.median(run["seconds"] for run in results)
    return {name: results[-1] for name, results in runs.items()}


def python(module: str, *arguments: Any) -> list[Any]:
    return [sys.executable, "-m", f"benchmarks.{module}", *arguments]
