"""What a run of the benchmarks was asked for."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

PEERS = ("glmnet", "adelie", "sklearn", "mgcv")
RUNS = 3


@dataclass(frozen=True)
class Options:
    peers: tuple[str, ...] = PEERS
    rivals: tuple[str, ...] | None = None  # of `fill`; by default all that are installed
    runs: int = RUNS  # of every contestant; the median counts
    seconds: float = 400  # the cap on one run
    memory: float = 12  # in GB, likewise
    cores: int = os.cpu_count() or 1
    adelie: str | None = None  # a Python that has it
    release: Path | None = None  # a folder with an earlier glampen
