"""Timing calls against each other."""

from __future__ import annotations

import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any

from benchmarks.options import RUNS


def seconds(**calls: Callable[[], Any]) -> dict[str, float]:
    """Medians of runs that are taken in turns, so that a busy moment harms all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _, (name, call) in itertools.product(range(RUNS), calls.items()):
        began = time.perf_counter()
        call()
        times[name].append(time.perf_counter() - began)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def two_digits(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"
