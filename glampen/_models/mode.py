"""Median and mode regression, as sequences of reweighted least squares (Oelker 2014, chapter 6).

The median's loss is the absolute residual, rounded off within a width that narrows. From the median
fit, the mode's loss then sharpens in ten stages.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, cached_property, choice, number
from glampen._data.cells import Cells
from glampen._data.data import Data, MemoryData
from glampen._data.folds import held_out_masks
from glampen._data.observations import Observations
from glampen._data.scoring import Scorer
from glampen._designs.design import DesignLike
from glampen._designs.operator import Operator
from glampen._families.family import Family
from glampen._families.robust import Median, Mode, Quantile
from glampen._fitting.collinear_loss import CollinearLoss
from glampen._fitting.continuation import Fitted
from glampen._fitting.loss import DataLoss, predictor
from glampen._fitting.problem import Problem, make_loss
from glampen._inference.covariance import Covariance
from glampen._inference.design import DesignInference
from glampen._inference.interface import Draws
from glampen._inference.sandwich import Sandwich, mean_curvature, sandwich
from glampen._models.fitting import TOL
from glampen._penalties.penalty import Penalties
from glampen._penalties.polyhedral import Polyhedral
from glampen._results.fit import Fit, make_fit, warn_of_failures
from glampen._runtime import parallel, thread_limit
from glampen._solvers.interface import Point, Solution
from glampen._solvers.pirls import PIRLS, QuadraticEngine
from glampen._solvers.polyhedral_engine import PolyhedralEngine

_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4)  # of the rounded median loss, in typical residuals
_STAGES = 10  # of the mode's loss, whose exponent g falls from this to one
_MOST_SCALE_STEPS, _MOST_RESTARTS = 200, 8
_BULK = 3  # typical residuals, beyond which a cell counts for no more in the scale
_FAR = 30  # the same, beyond which it is left out of the spread
# The loss is straight beyond this many, so the fit is the same if such cells are moved in.
_MOVED_IN = 1e3
# Of the residuals, for the loss's mean curvature: in the kernel's widths, and in typical residuals
# times n^(-1/5). A smaller shift would see only the cells that the fit passes through.
_MODE_SHIFT, _MEDIAN_SHIFT = 2.5, 2.0
_FOLDS = 5
_LAMBDA_FACTORS = np.geomspace(1e3, 1e-9, 25)  # of the lambda that shrinks the first step to little
_PATIENCE, _CLEAR_FALL = 3, 0.98  # the search ends so many lambdas past a clear minimum


def _capped_residuals(y: Array, eta: Array, cap: float) -> Array:
    return np.minimum(np.abs(y - eta), cap)


def _typical_residual(loss: DataLoss, point: Point) -> float:
    """An M-estimate of the size of the residuals, which a few outliers cannot raise."""
    sums = loss.total(lambda y, eta: np.stack([np.abs(y - eta), np.abs(y)]), point) * loss.scale
    size, least = float(sums[0]), max(1e-12 * float(sums[0]), 1e-15 * float(sums[1]), 1e-100)
    for _ in range(_MOST_SCALE_STEPS):
        before, cap = size, _BULK * size
        size = float(loss.total(functools.partial(_capped_residuals, cap=cap), point))
        size = max(size * loss.scale, least)
        if size > 0.95 * before:
            break
    return size


def _spread(loss: DataLoss, point: Point) -> float:
    """The standard deviation of the residuals, without those that are far out."""
    typical = _typical_residual(loss, point)

    def moments(y: Array, eta: Array) -> Array:
        near = np.abs(y - eta) <= _FAR * typical
        return np.stack([near, near * (y - eta), near * (y - eta) ** 2])

    weight, first, second = loss.total(moments, point)
    return math.sqrt(max(second / weight - (first / weight) ** 2, 1e-6 * typical**2))


def _moved_in(loss: DataLoss, point: Point, limit: float) -> DataLoss:
    """The loss with y moved to within `limit` of the fit.

    Gross outliers would swamp the objective, against which convergence is measured.
    """
    if loss.data.chunks is not None:
        return loss
    cells = loss.data.in_memory("a median fit")
    eta = predictor(cells, loss.operator, loss.family, point.coef, point.intercept)
    moved = cells._replace(y=np.clip(cells.y, eta - limit, eta + limit))
    data = MemoryData(moved, loss.data.family)
    return type(loss)(data, loss.operator, loss.family, loss.has_intercept, 0.0)


class _Stages:
    """One loss after another, each started from the last."""

    def __init__(self, problem: Problem, lam: float) -> None:
        assert isinstance(problem.engine, QuadraticEngine)
        self.exact = problem.engine
        self.rough = QuadraticEngine(PIRLS(max_iter=25), self.exact.penalty, max(problem.tol, 1e-3))
        self._lam = lam
        plain = problem.loss
        # The median loss is in units of y, and the squared one in their square.
        squared_lam = lam * _spread(plain, plain.start)
        self.solution = self.rough.solve(plain, squared_lam, Solution.starting_at(plain.start))

    def run(self, plain: DataLoss, family: Family, engine: QuadraticEngine) -> None:
        loss, point = plain.with_family(family), self.solution.point
        start = dataclasses.replace(self.solution, point=loss.evaluate(point.coef, point.intercept))
        self.solution = engine.solve(loss, self._lam, start).after(self.solution)

    def finish_exactly(self, plain: DataLoss) -> None:
        """Solve the median's loss by interior points, since reweighting crawls and stops short."""
        is_collinear = isinstance(plain, CollinearLoss)
        half = make_loss(
            plain.data, plain.operator, Quantile(), plain.has_intercept, 0.0, is_collinear
        )
        penalty = Polyhedral(self.exact.penalty.pieces, plain.operator.size)
        engine = PolyhedralEngine(self.exact.settings, penalty, self.exact.tol)
        exact = engine.solve(half, self._lam / 2, self.solution).after(self.solution)
        if exact.converged:
            point = exact.point._replace(value=2 * exact.point.value)
            self.solution = dataclasses.replace(exact, point=point, objective=2 * exact.objective)


def _sharpness(plain: DataLoss, median: Point) -> list[float]:
    """Oelker's k for each stage, from the number of cells and the spread of the residuals."""
    n = max(plain.data.summary.observed, 3)
    first = (n ** (7 / 6) / math.log(n) ** (7 / 12)) ** (1 / 7) / _spread(plain, median)
    return np.linspace(first, first * n ** (1 / 7), _STAGES).tolist()


def _solve(problem: Problem, lam: float, is_mode: bool) -> Fitted:
    """The median fit at one lambda, or the mode's."""
    plain, stages = problem.loss, _Stages(problem, lam)
    for _ in range(_MOST_RESTARTS):  # outliers inflate the first residuals, and so the first widths
        first = _typical_residual(plain, stages.solution.point)
        near = _moved_in(plain, stages.solution.point, _MOVED_IN * first)
        for share in _WIDTHS:
            size = max(_typical_residual(plain, stages.solution.point), _WIDTHS[2] * first)
            family: Family = Median(width=share * size)
            is_last = share == _WIDTHS[-1] and not is_mode
            stages.run(near, family, stages.exact if is_last else stages.rough)
        if size > first / 10:
            break
    if not is_mode and plain.data.chunks is None and stages.exact.plan(plain).method != "cg":
        stages.finish_exactly(near)
    if is_mode:
        for g, k in zip(range(_STAGES, 0, -1), _sharpness(plain, stages.solution.point)):
            family = Mode(k=k, g=g)
            stages.run(near, family, stages.exact if g == 1 else stages.rough)
    loss, solution = plain.with_family(family), stages.solution
    point = loss.evaluate(solution.point.coef, solution.point.intercept)
    return Fitted(solution.at(point), loss)


def _cross_validated(problem: Problem, is_mode: bool) -> float:
    """The lambda with the least held-out absolute residuals, searched from a stiff fit downward.

    The mode's loss is too noisy to judge by, so it takes the lambda that smooths as much as the
    median's does.
    """
    plain = problem.loss
    masks = held_out_masks(plain.data, _FOLDS, None, None, 0, (), problem.structure.strata())
    folds = [(problem.on(plain.data.scaled(~mask)), plain.data.scaled(mask)) for mask in masks]
    # The largest lambda is that of the absolute loss, whose gradient outliers do not inflate.
    signs = plain.with_family(Median(width=_WIDTHS[0] * _typical_residual(plain, plain.start)))
    top = problem.engine.null(signs).lambda_max or 1.0

    def held_out_loss(fold: Problem, held: Data, lam: float) -> float:
        point = _solve(fold, lam, is_mode=False).solution.point

        def total(cells: Cells, rows: Operator) -> Array:
            scorer = Scorer(cells, plain.unit)
            eta = predictor(cells, rows, plain.family, point.coef, point.intercept, mask=False)
            capped = functools.partial(_capped_residuals, cap=cap)
            return scorer.losses(capped, scorer.pick(eta)).sum()

        return float(held.reduce(total, problem.operator))

    cap = _FAR * _typical_residual(plain, plain.start)
    lambdas, scores = top * _LAMBDA_FACTORS, []
    for lam in lambdas:
        tasks = [
            functools.partial(held_out_loss, *fold, lam)
            for fold in folds
            if fold[1].summary.observed
        ]
        scores.append(sum(parallel(tasks)))
        if len(scores) - np.argmin(scores) > _PATIENCE and min(scores) < _CLEAR_FALL * scores[0]:
            break
    lam = float(lambdas[np.argmin(scores)])
    return lam * _mode_over_median(problem, lam) if is_mode else lam


def _mode_over_median(problem: Problem, lam: float) -> float:
    """The ratio of the two losses' mean curvatures in the residuals of the median fit."""
    plain, (solution, median) = problem.loss, _solve(problem, lam, is_mode=False)
    point = solution.point
    shift = _typical_residual(plain, point)

    mode = plain.with_family(Mode(k=_sharpness(plain, point)[-1], g=1))
    ratio = mean_curvature(mode, point, shift) / mean_curvature(median, point, shift)
    return max(ratio, 0.0) or 1 / shift


@dataclass
class _RobustInference(DesignInference):
    """The inference of a median or mode fit, through its equivalent least squares fit."""

    is_mode: bool = False
    resampling = "residuals"  # repeated cases would make modes of their own

    @cached_property
    def _sandwich(self) -> Sandwich:
        plain, family = self.problem.loss, self.loss.family
        typical = _typical_residual(plain, self.point)
        if isinstance(family, Mode):
            shift = _MODE_SHIFT / family.k
        else:
            shift = _MEDIAN_SHIFT * typical * plain.data.summary.observed**-0.2
        near = _moved_in(plain, self.point, _MOVED_IN * typical).with_family(family)
        return sandwich(near, self.point, shift)

    @property
    def _least_squares(self) -> DesignInference:
        lam = self.lam / self._sandwich.curvature
        return DesignInference(self.problem, self.problem.loss, lam, self.point)

    def refusal(self) -> str:
        if self._sandwich.curvature > 0:
            return ""
        return "the loss is flat at this fit, so it has no standard errors; use fit.bootstrap()"

    def covariance(self) -> Covariance:
        """The sandwich over the residuals' dispersion, by which the fit will multiply it."""
        of_residuals = self.dispersion(self.degrees_of_freedom())
        return self._least_squares.covariance().times(
            self._sandwich.dispersion / (of_residuals or 1.0)
        )

    def posterior_draws(self, count: int, seed: int, dispersion: float) -> Draws:
        return self._least_squares.posterior_draws(count, seed, self._sandwich.dispersion)

    def refit(self) -> NoReturn:
        raise ValueError("a median or mode fit selects nothing, so it has no refit; use lam=0")

    def repeat(self, data: Data) -> Solution:
        return _solve(self.problem.on(data), self.lam, self.is_mode).solution


def _fit(
    design: DesignLike,
    observations: Observations,
    penalty: Penalties,
    lam: float | str | None,
    intercept: bool,
    tol: float,
    threads: int | None,
    *,
    is_mode: bool,
) -> Fit:
    if (penalty is None) != (lam is None):
        raise ValueError("give a penalty and its lam together, or neither")
    is_chosen = isinstance(lam, str)
    if is_chosen:
        choice("lam, if it is not a number,", lam, ("auto",))
    with thread_limit(threads):
        problem = Problem(observations, design, penalty, intercept, PIRLS(max_iter=5000), tol)
        engine = problem.engine
        if not (isinstance(engine, QuadraticEngine) and engine.penalty.is_quadratic):
            raise ValueError(
                "median and mode regression take quadratic penalties: sums of gp.Ridge"
            )
        strength = _cross_validated(problem, is_mode) if is_chosen else number("lam", lam or 0)
        solution, loss = _solve(problem, strength, is_mode)
        inference = _RobustInference(problem, loss, strength, solution.point, is_mode=is_mode)
        fit = make_fit(solution, inference)
    if is_chosen:
        fit.details = {"chosen_by": "cross-validation"}
    warn_of_failures([fit])
    return fit


def fit_median(
    design: DesignLike,
    y: ArrayLike,
    *,
    penalty: Penalties = None,
    lam: float | str | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    intercept: bool = True,
    tol: float = TOL,
    threads: int | None = None,
) -> Fit:
    """Median regression: minimize the weighted mean of ``|y - eta|``, plus ``lam * J``.

    In `deviance` and `objective` the absolute value is rounded off within 1e-4 of a typical
    residual. On Dask, and where the system is too large to factor, it is in the fit too.

    Parameters
    ----------
    design, y, weights, offset, intercept, tol, threads
        As for `fit`.
    lam : float or "auto", optional
        With "auto" it is chosen by five-fold cross-validation of the absolute residuals.
    penalty : Penalty or dict, optional
        A quadratic one: a sum of `Ridge` on any maps.

    Returns
    -------
    Fit

    References
    ----------
    Oelker (2014). Penalized regression for discrete structures. Dissertation, chapter 6.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 2, (5000, 1))
    >>> y = 2 * x[:, 0] + rng.lognormal(size=5000)  # errors with mode 0.37, median 1 and mean 1.65
    >>> round(gp.fit_median([x], y).intercept, 1)
    1.0
    """
    observations = Observations(y, "gaussian", weights, offset)
    return _fit(design, observations, penalty, lam, intercept, tol, threads, is_mode=False)


def fit_mode(
    design: DesignLike,
    y: ArrayLike,
    *,
    penalty: Penalties = None,
    lam: float | str | None = None,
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
    Standard errors come from the asymptotic sandwich covariance, and are rough.

    Parameters
    ----------
    design, y, penalty, lam, weights, offset, intercept, tol, threads
        As for `fit_median`.

    Returns
    -------
    Fit

    References
    ----------
    Oelker (2014). Penalized regression for discrete structures. Dissertation, chapter 6.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 2, (5000, 1))
    >>> y = 2 * x[:, 0] + rng.lognormal(size=5000)  # errors with mode 0.37, median 1 and mean 1.65
    >>> gp.fit_mode([x], y).intercept < 0.6
    True
    """
    observations = Observations(y, "gaussian", weights, offset)
    return _fit(design, observations, penalty, lam, intercept, tol, threads, is_mode=True)
