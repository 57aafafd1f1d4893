"""Median and mode regression, as sequences of reweighted least squares."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import number
from glampen._data.data import Data
from glampen._data.observations import Observations
from glampen._families.family import Family
from glampen._families.robust import Median, Mode
from glampen._fitting.loss import Loss
from glampen._fitting.problem import Problem
from glampen._inference.inference import Inference
from glampen._models.fitting import TOL
from glampen._results.fit import Fit, make_fit, report
from glampen._runtime import thread_limit
from glampen._solvers.interface import Solution
from glampen._solvers.pirls import PIRLS, QuadraticEngine


def _spread(loss: Loss, solution: Solution) -> float:
    """The standard deviation of the residuals; something tiny if the fit is exact."""
    moments = loss.total(lambda y, eta: np.stack([y - eta, (y - eta) ** 2, y * y]), solution.point)
    mean, square, size = moments * loss.scale
    return math.sqrt(max(square - mean**2, 1e-24 * size, 1e-200))


def _solve(problem: Problem, lam: float, mode: bool) -> tuple[Solution, Loss]:
    engine, plain = problem.engine, problem.loss
    assert isinstance(engine, QuadraticEngine)
    rough = QuadraticEngine(PIRLS(max_iter=25), engine.penalty, max(engine.tol, 1e-3))
    begin = Solution(plain.start, math.inf, "converged", 0.0)
    # The loss below is in units of y, and the squared one in their square.
    solution, steps = rough.solve(plain, lam * _spread(plain, begin), begin), 0

    def stage(family: Family, solver: QuadraticEngine) -> Loss:
        nonlocal solution, steps
        loss, point = plain.with_family(family), solution.point
        start = dataclasses.replace(solution, point=loss.evaluate(point.coef, point.intercept))
        solution = solver.solve(loss, lam, start)
        solution.outer = steps = steps + solution.outer
        return loss

    # The mean absolute residual follows the bulk of the data, where the variance follows outliers.
    loss = plain
    for share in (1e-1, 1e-2, 1e-3, 1e-4):
        size = float(plain.total(lambda y, eta: np.abs(y - eta), solution.point)) * plain.scale
        width = share * max(size, 1e-3 * _spread(plain, solution))
        loss = stage(Median(width=width), engine if share == 1e-4 and not mode else rough)
    if mode:
        n, spread = max(plain.data.summary.observed, 3), _spread(plain, solution)
        first = (n ** (7 / 6) / math.log(n) ** (7 / 12)) ** (1 / 7) / spread
        for g, k in zip(range(10, 0, -1), np.linspace(first, first * n ** (1 / 7), 10)):
            loss = stage(Mode(k=float(k), g=g), engine if g == 1 else rough)
    return solution, loss


@dataclass
class _RobustInference(Inference):
    mode: bool = False
    resampling = "residuals"  # repeated cases would make modes of their own

    def refusal(self) -> str:
        return "median and mode fits have no standard errors in closed form; use fit.bootstrap()"

    def refit(self) -> Any:
        raise ValueError("a median or mode fit selects nothing, so it has no refit; use lam=0")

    def repeat(self, data: Data) -> Solution:
        return _solve(self.problem.on(data), self.lam, self.mode)[0]


def _fit(mode: bool, design: Any, y: Any, penalty: Any, lam: Any, **options: Any) -> Fit:
    if (penalty is None) != (lam is None):
        raise ValueError("give a penalty and its lam together, or neither")
    lam = number("lam", lam or 0)
    with thread_limit(options["threads"]):
        given = Observations(y, "gaussian", options["weights"], options["offset"])
        solver = PIRLS(max_iter=5000)
        problem = Problem(given, design, penalty, options["intercept"], solver, options["tol"])
        if not problem.engine.penalty.is_quadratic:  # type: ignore[attr-defined]
            raise ValueError(
                "median and mode regression take quadratic penalties: sums of gp.Ridge"
            )
        solution, loss = _solve(problem, lam, mode)
        fit = make_fit(solution, _RobustInference(problem, loss, lam, solution.point, mode=mode))
    report([fit])
    return fit


def fit_median(
    design: Any,
    y: Any,
    *,
    penalty: Any = None,
    lam: float | None = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    tol: float = TOL,
    threads: int | None = None,
) -> Fit:
    """Median regression: minimize the weighted mean of ``|y - eta|``, plus ``lam * J``.

    The absolute value is rounded off within 1e-4 of the mean absolute residual.

    Parameters
    ----------
    design, y, lam, weights, offset, intercept, tol, threads
        As for `fit`.
    penalty : Penalty or dict, optional
        A quadratic one: a sum of `Ridge` on any maps.

    Returns
    -------
    Fit
    """
    options = {"weights": weights, "offset": offset, "intercept": intercept}
    return _fit(False, design, y, penalty, lam, tol=tol, threads=threads, **options)


def fit_mode(
    design: Any,
    y: Any,
    *,
    penalty: Any = None,
    lam: float | None = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    tol: float = TOL,
    threads: int | None = None,
) -> Fit:
    """Mode regression by nested intervals (Oelker 2014, chapter 6).

    From the median fit, it minimizes the weighted mean of a loss that is near 0 inside an interval
    and near 1 outside, plus ``lam * J``. The interval narrows in ten stages, to a width set by the
    number of cells and the spread of the residuals. The optimum found is a local one.

    Parameters
    ----------
    design, y, penalty, lam, weights, offset, intercept, tol, threads
        As for `fit_median`.

    Returns
    -------
    Fit
    """
    options = {"weights": weights, "offset": offset, "intercept": intercept}
    return _fit(True, design, y, penalty, lam, tol=tol, threads=threads, **options)
