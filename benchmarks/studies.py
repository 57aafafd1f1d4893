"""Measurements of glampen against itself. As a program, studies.py NAME prints one as JSON."""

from __future__ import annotations

import itertools
import json
import sys
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

import glampen as gp
from benchmarks import corners, files, kernels, large, solvers, tables, variation
from benchmarks.problems import PROBLEMS
from benchmarks.timing import seconds


def path(name: str, function: Any = gp.fit_path, **options: Any) -> Callable[[], Any]:
    case = PROBLEMS[name].make()
    return lambda: function(
        case.factors, case.y, family=case.family, **{"intercept": False, **options}
    )


def intercept() -> Any:
    names = ("neuron", "neuron-masked", "pickups", "pickups-holes")
    return {name: seconds(without=path(name), default=path(name, intercept=True)) for name in names}


def scad() -> Any:
    return seconds(lasso=path("neuron"), scad=path("neuron", penalty="scad"))


def cross_validation() -> Any:
    return seconds(path=path("pickups"), five_folds=path("pickups", gp.cross_validate))


def threads() -> Any:
    return seconds(one=path("pickups", threads=1), two=path("pickups", threads=2))


def solver_options() -> Any:
    """Thirty lambdas down to 1e-2 of the largest."""
    settings: dict[str, Any] = {
        k: {"weights": k} for k in ("auto", "exact", "thinned", "tensor", "geometric", "constant")
    }
    settings |= {f"nu={nu}": {"nu": nu} for nu in (1, 0.5, 0)}
    short = {"n_lambdas": 30, "lambda_min_ratio": 1e-2, "threads": 1}
    return {
        name: seconds(**{k: path(name, solver=gp.GDPG(**v), **short) for k, v in settings.items()})
        for name in ("pickups-0.4", "neuron-random")
    }


def layout() -> Any:
    result = {}
    for name in ("neuron", "pickups"):
        factors, y, family = PROBLEMS[name].make()
        forms = {"fortran": (factors, np.asfortranarray(y))}
        for order in itertools.permutations(range(3)):
            forms["".join(map(str, order))] = (
                [factors[j] for j in order],
                y.transpose(order).copy(),
            )
        options = {"family": family, "intercept": False, "threads": 1}
        result[name] = seconds(
            **{k: lambda f=f, o=options: gp.fit_path(*f, **o) for k, f in forms.items()}
        )
    return result


def scaling() -> Any:
    """A Poisson path on a field, and on one with ten times the cells and coefficients."""
    result = {}
    for name, shape in (("small", (32, 80, 168)), ("large", (64, 160, 420))):
        y = gp.datasets.space_time_field(shape, family="poisson").y
        bases = [gp.bspline_basis(n, n // 4) for n in shape]

        def call(bases: Any = bases, y: Any = y) -> Any:
            return gp.fit_path(
                bases, y, family="poisson", n_lambdas=20, lambda_min_ratio=1e-2, threads=1
            )

        inner = sum(fit.iterations[1] for fit in call())
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        result[name] = {
            "iterations": inner,
            "ms_per_iteration": 1e3 * seconds(t=call)["t"] / inner,
            "allocated_mb": peak / 1e6,
        }
    return result


def segmentation() -> Any:
    rng = np.random.default_rng(0)
    signals = {
        f"n=1e{k}": np.repeat(rng.standard_normal(10**k // 1000), 1000) + rng.standard_normal(10**k)
        for k in (6, 7)
    }
    return seconds(**{name: lambda y=y: gp.segment(y) for name, y in signals.items()})


def large_grid() -> Any:
    """719 x 2880 cells, a third of them missing in large patches."""
    rng = np.random.default_rng(0)
    field, patches = (
        ndimage.gaussian_filter(rng.standard_normal((719, 2880)), s) for s in (25, 60)
    )
    y = field / field.std() + 0.3 * rng.standard_normal(field.shape)
    y[patches > np.quantile(patches, 2 / 3)] = np.nan
    del field, patches
    return seconds(smooth=lambda: gp.smooth(y), pickups_path=path("pickups"))


def best_subset() -> Any:
    """How often the adaptive ridge finds the least BIC among 15 correlated regressors."""
    rng, result = np.random.default_rng(0), {}
    subsets = [np.array(list(itertools.combinations(range(15), k))) for k in range(1, 16)]
    for kind, rho in itertools.product(("equal", "autoregressive"), (0, 0.4, 0.8)):
        lags = np.abs(np.subtract.outer(np.arange(15), np.arange(15)))
        root = np.linalg.cholesky(rho ** (lags if kind == "autoregressive" else lags > 0) * 1.0)
        truth, hits = np.arange(5) if kind == "equal" else np.arange(1, 15, 3), np.zeros(2)
        for _ in range(100):
            x = rng.standard_normal((50, 15)) @ root.T
            y = 0.5 * x[:, truth].sum(axis=1) + rng.standard_normal(50)
            gram, right, best = x.T @ x, x.T @ y, y @ y
            for s in subsets:
                coef = np.linalg.solve(gram[s[:, :, None], s[:, None]], right[s][..., None])[..., 0]
                best = min(
                    best, (y @ y - (coef * right[s]).sum(axis=1)).min() + np.log(50) * s.shape[1]
                )
            options = {"penalty": "l0", "intercept": False}
            single = gp.fit([x], y, lam=np.log(50) / 100, **options)
            chosen = gp.fit_path([x], y, n_lambdas=40, **options).select("bic", dispersion=1)
            scores = [fit.deviance + np.log(50) * fit.df for fit in (single, chosen)]
            hits += np.array(scores) < best + 1e-6
        result[f"{kind} {rho}"] = {"one_lambda": hits[0] / 100, "path": hits[1] / 100}
    return result


QUICK = {f.__name__: f for f in (scad, threads, corners.corners, kernels.kernels)}
STUDIES = QUICK | {
    f.__name__: f
    for f in (
        intercept,
        cross_validation,
        solver_options,
        solvers.published,
        solvers.engines,
        layout,
        scaling,
        segmentation,
        large_grid,
        best_subset,
        variation.variation_image,
        variation.variation_volume,
        large.dask_gaussian,
        large.dask_poisson,
        large.dask_overhead,
        files.netcdf_overhead,
        files.unsorted_rows,
        tables.wide_table,
        tables.long_table,
    )
}

if __name__ == "__main__":
    print(json.dumps(STUDIES[sys.argv[1]]()))
