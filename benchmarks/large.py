"""Arrays larger than memory, generated chunk by chunk."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

import glampen as gp
from benchmarks.timing import seconds


def _field(shape: tuple[int, ...], family: str) -> Any:
    import dask.array as da

    def block(block_info: Any) -> np.ndarray:
        where = block_info[None]["array-location"]
        rng = np.random.default_rng([start for start, _ in where])
        u, v, t = np.ix_(*(np.arange(*ends) / n for ends, n in zip(where, shape)))
        eta = np.sin(6 * u) * np.cos(9 * v) + np.sin(12 * t) * (u - v)
        return (
            rng.poisson(np.exp(eta)) * 1.0
            if family == "poisson"
            else eta + rng.standard_normal(eta.shape)
        )

    chunks = da.core.normalize_chunks((125, 125, 200), shape)
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0)))


def _timed(shape: tuple[int, ...], family: str, **options: Any) -> dict[str, float]:
    from dask.callbacks import Callback

    passes: list[None] = []
    y, bases = _field(shape, family), [gp.bspline_basis(n, 20) for n in shape]
    began = time.perf_counter()
    with Callback(start=lambda _: passes.append(None)):
        gp.fit_path(bases, y, family=family, **options)
    return {"seconds": time.perf_counter() - began, "passes": len(passes)}


def dask_gaussian() -> Any:
    """100 lambdas, 8,000 coefficients. The time includes generating the cells in each pass."""
    _timed((125, 125, 200), "gaussian")
    return {f"{n}e6 cells": _timed((n, 1000, 1000), "gaussian") for n in (250, 500, 1000)}


def dask_poisson() -> Any:
    """5 lambdas down to 1e-2 of the largest."""
    short = {"n_lambdas": 5, "lambda_min_ratio": 1e-2}
    _timed((125, 125, 200), "poisson", **short)
    return {f"{n // 5}e6 cells": _timed((n, 500, 400), "poisson", **short) for n in (250, 1000)}


def dask_overhead() -> Any:
    """A Gaussian path on 25 million cells that are in memory, as an array and as chunks."""
    import dask.array as da

    y = _field((250, 250, 400), "gaussian").compute()
    chunked, bases = da.from_array(y, (125, 125, 200)), [gp.bspline_basis(n, 20) for n in y.shape]
    return seconds(memory=lambda: gp.fit_path(bases, y), dask=lambda: gp.fit_path(bases, chunked))
