"""Cross-validation. A cell is held out by giving it weight zero, so every fold keeps the grid."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, Axes, CellValues, ConvergenceWarning, PerAxis, choice, warn
from glampen._data.cells import Cells
from glampen._data.data import Data
from glampen._data.folds import Folds, held_out_masks
from glampen._data.observations import Observations
from glampen._data.scoring import Scorer
from glampen._designs.design import DesignLike
from glampen._designs.operator import Operator
from glampen._families.family import FamilyLike
from glampen._families.unit_loss import UnitLoss, unit_loss
from glampen._fitting.continuation import find_start
from glampen._fitting.engines import SolverLike
from glampen._fitting.loss import predictor
from glampen._fitting.path import default_lambdas, read_lambdas
from glampen._fitting.problem import Problem
from glampen._models.fitting import TOL, check_path, solve_path
from glampen._penalties.penalty import Penalties
from glampen._phrases import first_few
from glampen._results.cross_validation import CrossValidation
from glampen._results.fit import MOST_NAMED_LAMBDAS
from glampen._results.path import Path
from glampen._runtime import Tick, checkpoint, parallel, progress_bar, thread_limit


class _Predictor(NamedTuple):
    """As much of a fit as scoring needs, which is what travels to Dask's workers."""

    unit: UnitLoss
    coef: Array
    intercept: float


class _Fold(NamedTuple):
    scores: Array  # for each lambda
    weight: float
    converged: Array


def _score_fits(cells: Cells, rows: Operator, fits: Sequence[_Predictor], score: str) -> Array:
    """The weighted sum of each fit's scores. Only the cells that are held out are judged."""
    scorer = Scorer(cells, fits[0].unit)
    link = fits[0].unit.link

    def squared_error(y: Array, eta: Array) -> Array:
        return (y - link.mu(eta)) ** 2

    totals = []
    for unit, coef, intercept in fits:
        checkpoint()
        eta = scorer.pick(predictor(cells, rows, unit.family, coef, intercept, mask=False))
        if score == "squared_error":
            totals.append(scorer.losses(squared_error, eta).sum())
        else:
            totals.append(scorer.deviances(eta, unit).sum())
    return np.array(totals)


def _fold(
    problem: Problem, mask: CellValues, number: int, lambdas: Array, score: str, tick: Tick
) -> _Fold | None:
    """The scores of one fold along the path; None if it holds out no observed cell."""
    data: Data = problem.loss.data
    held = data.scaled(mask)
    if not held.summary.observed:
        return None
    try:
        path = solve_path(problem.on(data.scaled(~mask)), lambdas, tick)
    except ValueError as error:
        raise ValueError(f"without the cells of fold {number}, {error}") from error
    fits = [_Predictor(unit_loss(fit.family), fit.coef.ravel(), fit.intercept) for fit in path]
    totals = held.reduce(functools.partial(_score_fits, fits=fits, score=score), problem.operator)
    return _Fold(totals / held.summary.weight, held.summary.weight, path.converged)


def validate(
    problem: Problem, masks: Sequence[CellValues], lambdas: Array, score: str, progress: bool | None
) -> CrossValidation:
    """Fit every fold, and all the data, each on one thread."""
    with progress_bar((len(masks) + 1) * len(lambdas), "cross-validation", progress) as tick:
        tasks: list[Callable[[], Path | _Fold | None]] = [
            functools.partial(solve_path, problem, lambdas, tick)
        ]
        for number, mask in enumerate(masks):
            tasks.append(functools.partial(_fold, problem, mask, number, lambdas, score, tick))
        # Dask has its own threads.
        lazy = problem.loss.data.chunks is not None
        results = [task() for task in tasks] if lazy else parallel(tasks)
    path = cast(Path, results[0])
    folds = [fold for fold in results if isinstance(fold, _Fold)]
    if not folds:
        raise ValueError("no fold holds out an observed cell")
    scores, weights, converged = map(np.array, zip(*folds))
    if path.converged.all() and not converged.all():
        failed_lambdas = [f"{lam:.4g}" for lam in lambdas[~converged.all(axis=0)]]
        failed = first_few(failed_lambdas, MOST_NAMED_LAMBDAS)
        warn(
            f"{(~converged).sum()} fit(s) inside the folds did not converge, at lambda {failed}",
            ConvergenceWarning,
        )
    check_path(path)
    return CrossValidation(path, scores, weights, score)


def cross_validate(
    design: DesignLike,
    y: ArrayLike,
    *,
    folds: Folds = 5,
    block: PerAxis[int] | None = None,
    axis: Axes | None = None,
    seed: int = 0,
    score: str = "deviance",
    over: Mapping[float | str, Mapping[str, Any]] | None = None,
    family: FamilyLike = "gaussian",
    penalty: Penalties = "lasso",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    intercept: bool = True,
    lambdas: ArrayLike | None = None,
    n_lambdas: int = 100,
    lambda_min_ratio: float = 1e-4,
    tol: float = TOL,
    solver: SolverLike = "auto",
    threads: int | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Choose lambda by holding cells out, which gives them weight zero.

    By default single cells are dealt to the folds at random. The rows of a `Table` are dealt so
    that every level stays in every training set.

    Parameters
    ----------
    design, y
        As for `fit_path`, and so are the options from `family` on.
    folds : int, or list of bool arrays shaped like `y`
        The number of folds, or for each fold a mask that is True where it holds cells out. A mask
        may have length one along any axis.
    block : int, or one for each axis, optional
        Hold out blocks of this many cells along each axis, for noise that is correlated.
    axis : int or str, or a tuple of them, optional
        Hold out whole fibres along this axis, such as every time at a place.
    seed : int
    score : {"deviance", "squared_error"}
        Averaged over the held-out cells with their weights.
    over : dict, optional
        A second tuning parameter. For each of its values, a dict with the "penalty", the "design"
        or both that go with it. All are tried on the same folds, and the best one's result is
        returned, with every value's least score in `alternatives`.

    Returns
    -------
    CrossValidation

    References
    ----------
    Lund, Vincent and Hansen (2017). Penalized estimation in large-scale generalized linear array
    models.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> y = gp.datasets.space_time_field((20, 24, 30)).y
    >>> bases = [gp.bspline_basis(n, 8) for n in y.shape]
    >>> cv = gp.cross_validate(bases, y, axis=2, n_lambdas=20)  # holds out whole time series
    >>> cv.scores.shape, cv.one_se.lam >= cv.best.lam
    ((5, 20), True)
    """
    choice("score", score, ("deviance", "squared_error"))
    values = read_lambdas(lambdas, n_lambdas, lambda_min_ratio)
    count = n_lambdas if values is None else len(values)
    with thread_limit(threads):
        given = Observations(y, family, weights, offset, exposure)
        problems: dict[float | str, Problem] = {}
        variants: Mapping[Any, Mapping[str, Any]] = {"": {}} if over is None else _checked(over)
        for label, changes in variants.items():
            model = changes.get("design", design), changes.get("penalty", penalty)
            problems[label] = Problem(given, *model, intercept, solver, tol, count)
        strata = next(iter(problems.values())).structure.strata()
        masks = held_out_masks(given.data, folds, block, axis, seed, given.names, strata)

        def validated(problem: Problem) -> CrossValidation:
            if values is not None:
                return validate(problem, masks, values, score, progress)
            lambda_max = find_start(problem.engine, problem.loss).null.lambda_max
            defaults = default_lambdas(lambda_max, count, lambda_min_ratio)
            return validate(problem, masks, defaults, score, progress)

        results = {label: validated(problem) for label, problem in problems.items()}
    least = {label: float(result.mean.min()) for label, result in results.items()}
    best = results[min(least, key=least.__getitem__)]
    if over is not None:
        best.alternatives = dict(sorted(least.items(), key=lambda pair: pair[1]))
    return best


def _checked(
    over: Mapping[float | str, Mapping[str, Any]],
) -> Mapping[float | str, Mapping[str, Any]]:
    is_good = isinstance(over, Mapping) and len(over) > 0
    if not is_good or not all(
        isinstance(changes, Mapping) and set(changes) <= {"penalty", "design"}
        for changes in over.values()
    ):
        raise ValueError(
            'over must be a dict of dicts, such as {0.5: {"penalty": gp.ElasticNet(0.5)}}'
        )
    return over
