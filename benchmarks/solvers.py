"""The papers' algorithms beside the defaults, and each engine beside what would run without it."""

from __future__ import annotations

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

import glampen as gp
from benchmarks.problems import PROBLEMS
from benchmarks.timing import seconds
from glampen._data.observations import Observations
from glampen._fitting.problem import Problem
from glampen._models.fitting import TOL, solve_path
from glampen._penalties.polyhedral import Polyhedral
from glampen._penalties.quadratic import Approximation
from glampen._solvers.pirls import QuadraticEngine
from glampen._solvers.polyhedral_engine import PolyhedralEngine


def _blocks(shape: tuple[int, ...]) -> np.ndarray:
    """Two nested boxes in noise."""
    places = np.abs(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")).max(axis=0)
    return 1.0 * (places < 0.7) + (places < 0.35) + np.random.default_rng(0).normal(0, 0.5, shape)


def _fusion(axes: int) -> gp.Penalty:
    first, *others = (gp.Lasso(on=gp.Differences(axis)) for axis in range(axes))
    return sum(others, first)


def _dense_lqa(bases: list[Any], y: np.ndarray, lam: float, steps: int) -> np.ndarray:
    """The same iteration on the design written out. X'X is formed once, and A is kept sparse."""
    x = functools.reduce(np.kron, map(np.asarray, bases))
    eyes = [np.eye(basis.shape[1]) for basis in bases]
    along = ([*eyes[:j], np.diff(eyes[j], axis=0), *eyes[j + 1 :]] for j in range(len(eyes)))
    rows = sparse.vstack([functools.reduce(sparse.kron, parts) for parts in along], format="csr")
    gram, right, coef = x.T @ x / y.size, x.T @ y.ravel() / y.size, np.zeros(x.shape[1])
    for _ in range(steps):
        a = rows.T @ sparse.diags(lam / np.sqrt((rows @ coef) ** 2 + gp.LQA().c)) @ rows
        coef = linalg.cho_solve(linalg.cho_factor(gram + a.toarray()), right)
    return coef


def published() -> Any:
    """Lund's Algorithm 1 on a lasso path, and Oelker and Tutz's iteration on a fused lasso.

    The latter has 32 x 32 x 32 cells and 14 x 14 x 14 coefficients.
    """
    factors, y, family = PROBLEMS["neuron"].make()
    path = functools.partial(gp.fit_path, factors, y, family=family, intercept=False, threads=1)
    result = {"lasso path": seconds(default=path, lund=lambda: path(solver=gp.GDPG(nu=1)))}

    y, bases, lam = _blocks((32, 32, 32)), [gp.bspline_basis(32, 14, degree=1)] * 3, 3e-5
    fit = functools.partial(gp.fit, bases, y, penalty=_fusion(3), lam=lam, intercept=False)
    default, lqa = fit(), fit(solver="lqa")
    dense = functools.partial(_dense_lqa, bases, y, lam, lqa.iterations[0])
    result["fused lasso"] = seconds(default=fit, lqa=lambda: fit(solver="lqa"), dense_lqa=dense)
    result["lqa"] = {
        "steps": lqa.iterations[0],
        "excess": lqa.objective / default.objective - 1,
        "distance from dense": float(np.abs(lqa.coef.ravel() - dense()).max()),
    }
    return result


def _smoothing(problem: Problem) -> Any:
    return QuadraticEngine(gp.PIRLS(), Approximation(problem.parts, problem.operator.size), TOL)


def _interior(problem: Problem) -> Any:
    return PolyhedralEngine(gp.PIRLS(), Polyhedral(problem.parts, problem.operator.size), TOL)


def _ablation(
    design: Any,
    y: Any,
    penalty: Any,
    lam: float,
    other: Callable[[Problem], Any] | Any,
    **given: Any,
) -> Any:
    """`other` makes the engine that would run otherwise, or is a solver."""

    def run(is_default: bool) -> dict[str, Any]:
        began, is_engine = time.perf_counter(), callable(other) and not is_default
        solver = "auto" if is_default or is_engine else other
        observations = Observations(y, given.get("family", "gaussian"))
        problem = Problem(observations, design, penalty, True, solver, TOL)
        if is_engine:
            problem.engine = other(problem)
        fit = solve_path(problem, np.array([lam]), lambda: None)[0]
        return {"seconds": time.perf_counter() - began, "status": fit.status, "F": fit.objective}

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours, without = [[run(is_on) for _ in range(2)][-1] for is_on in (True, False)]  # compiled
    return {
        "seconds": ours["seconds"],
        "seconds without": without["seconds"],
        "status without": without["status"],
        "excess without": without["F"] / ours["F"] - 1,
    }


def engines() -> Any:
    rng, steps = np.random.default_rng(0), gp.Differences(0)
    field = gp.datasets.space_time_field((30, 30, 40)).y
    splines = [gp.bspline_basis(n, 12) for n in field.shape]
    surface = [gp.bspline_basis(40, 10)] * 2
    by_year = [*[gp.bspline_basis(30, 15)] * 2, np.vander(np.arange(1981.0, 2021), 3)]
    rare = rng.poisson(3 * np.maximum(_blocks((40, 40)) - 0.8, 0))
    cells = [gp.indicator_basis(5000)]
    wave = np.sin(np.linspace(0, 8, 5000)) + rng.normal(0, 0.3, 5000)
    jumps = np.repeat([0.0, 2.5, 0, -3], 1250) + rng.normal(0, 0.3, 5000)
    volume = [gp.indicator_basis(24)] * 3
    return {
        "GD-PG": _ablation(splines, field, gp.Lasso(), 1e-4, "pirls"),
        "prox of total variation": _ablation(volume, _blocks((24,) * 3), _fusion(3), 2e-5, "pirls"),
        "interior points": _ablation(
            cells, wave, gp.Lasso(on=gp.Differences(0, 3)), 1e2, _smoothing
        ),
        "reweighted lassos for L0": _ablation(splines, field, gp.L0(), 1e-4, "pirls"),
        "second start": _ablation(cells, jumps, gp.SCAD(on=steps), 0.2, _smoothing),
        "hand-over": _ablation(by_year, field, gp.Ridge(), 1e-12, gp.GDPG(max_inner=50_000)),
        "barrier": _ablation(
            surface, rare, gp.Lasso(), 1e-4, _interior, family=gp.Poisson("identity")
        ),
    }
