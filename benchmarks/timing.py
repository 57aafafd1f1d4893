"""Timing calls against each other."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def seconds(**calls: Callable[[], Any]) -> dict[str, float]:
    """The best of three, taken in turns, so that a busy moment harms all alike."""
    best = dict.fromkeys(calls, np.inf)
    for _, (name, call) in itertools.product(range(3), calls.items()):
        began = time.perf_counter()
        call()
        best[name] = min(best[name], time.perf_counter() - began)
    return best
