"""Median and mode regression, as sequences of reweighted least squares."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import number
from glampen._data.data import Data
from glampen._data.observations import Observations
from glampen._designs.design import DesignLike
from glampen._families.family import Family
from glampen._families.robust import Median, Mode
from glampen._fitting.continuation import Fitted
from glampen._fitting.loss import DataLoss
from glampen._fitting.problem import Problem
from glampen._inference.design import DesignInference
from glampen._models.fitting import TOL
from glampen._penalties.penalty import Penalties
from glampen._results.fit import Fit, make_fit, report
from glampen._runtime import thread_limit
from glampen._solvers.interface import Solution
from glampen._solvers.pirls import PIRLS, QuadraticEngine


def _spread(loss: DataLoss, solution: Solution) -> float:
    """The standard deviation of the residuals; something tiny if the fit is exact."""
    moments = loss.total(lambda y, eta: np.stack([y - eta, (y - eta) ** 2, y * y]), solution.point)
    mean, square, size = moments * loss.scale
    return math.sqrt(max(square - mean**2, 1e-24 * size, 1e-200))


def _solve(problem: Problem, lam: float, mode: bool) -> Fitted:
    engine, plain = problem.engine, problem.loss
    assert isinstance(engine, QuadraticEngine)
    rough = QuadraticEngine(PIRLS(max_iter=25), engine.penalty, max(engine.tol, 1e-3))
    begin = Solution.starting_at(plain.start)
    # The loss below is in units of y, and the squared one in their square.
    solution, steps = rough.solve(plain, lam * _spread(plain, begin), begin), 0

    def stage(family: Family, solver: QuadraticEngine) -> DataLoss:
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
    return Fitted(solution, loss)


@dataclass
class _RobustInference(DesignInference):
    mode: bool = False
    resampling = "residuals"  # repeated cases would make modes of their own

    def refusal(self) -> str:
        return "median and mode fits have no standard errors in closed form; use fit.bootstrap()"

    def refit(self) -> NoReturn:
        raise ValueError("a median or mode fit selects nothing, so it has no refit; use lam=0")

    def repeat(self, data: Data) -> Solution:
        return _solve(self.problem.on(data), self.lam, self.mode).solution


def _fit(
    mode: bool,
    design: DesignLike,
    observations: Observations,
    penalty: Penalties,
    lam: float | None,
    intercept: bool,
    tol: float,
    threads: int | None,
) -> Fit:
    if (penalty is None) != (lam is None):
        raise ValueError("give a penalty and its lam together, or neither")
    lam = number("lam", lam or 0)
    with thread_limit(threads):
        problem = Problem(observations, design, penalty, intercept, PIRLS(max_iter=5000), tol)
        assert isinstance(problem.engine, QuadraticEngine)
        if not problem.engine.penalty.is_quadratic:
            raise ValueError(
                "median and mode regression take quadratic penalties: sums of gp.Ridge"
            )
        solution, loss = _solve(problem, lam, mode)
        fit = make_fit(solution, _RobustInference(problem, loss, lam, solution.point, mode=mode))
    report([fit])
    return fit


def fit_median(
    design: DesignLike,
    y: ArrayLike,
    *,
    penalty: Penalties = None,
    lam: float | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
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
    observations = Observations(y, "gaussian", weights, offset)
    return _fit(False, design, observations, penalty, lam, intercept, tol, threads)


def fit_mode(
    design: DesignLike,
    y: ArrayLike,
    *,
    penalty: Penalties = None,
    lam: float | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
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
    observations = Observations(y, "gaussian", weights, offset)
    return _fit(True, design, observations, penalty, lam, intercept, tol, threads)
