"""`fit` and `fit_path`: a given design and penalty, at one lambda or at many."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, number, reals, warn
from glampen._data.observations import Observations
from glampen._designs.design import DesignLike
from glampen._families.family import FamilyLike
from glampen._fitting.continuation import Fitted, find_start, settle_family
from glampen._fitting.engines import SolverLike
from glampen._fitting.loss import DataLoss
from glampen._fitting.path import default_lambdas, follow_path, read_lambdas
from glampen._fitting.pilot import is_separated
from glampen._fitting.problem import Problem
from glampen._inference.design import DesignInference
from glampen._penalties.penalty import Penalties
from glampen._penalties.pieces import Box
from glampen._results.fit import Fit, inference_of, make_fit, strength, warn_of_failures
from glampen._results.grid import PredictionGrid
from glampen._results.path import Path
from glampen._runtime import Tick, progress_bar, thread_limit
from glampen._solvers.interface import STALLED, Solution
from glampen._tensor.orthonormal import UTMOST_CONDITION

TOL = 1e-4


def solve_path(problem: Problem, lambdas: Array | Callable[[float], Array], tick: Tick) -> Path:
    """Fit at the lambdas, or at those that a function makes from lambda_max."""
    start = find_start(problem.engine, problem.loss, lambda_max_wanted=callable(lambdas))
    values = lambdas(start.null.lambda_max) if callable(lambdas) else lambdas
    fitted = follow_path(problem.engine, start, values, tick)
    grid = PredictionGrid.of(problem.observations, problem.design)
    return Path(
        [
            make_fit(solution, DesignInference(problem, loss, lam, solution.point), grid)
            for (solution, loss), lam in zip(fitted, values)
        ]
    )


def check_path(path: Path) -> None:
    """Give the warnings that a finished path calls for."""
    weakest = path[int(path.lambdas.argmin())]
    inference = inference_of(weakest, "the check")
    is_free = inference.lam == 0 or all(isinstance(part, Box) for part in inference.problem.parts)
    if is_free and inference.problem.condition > UTMOST_CONDITION:
        weakest.status = STALLED
        warn(
            "the design's columns are so nearly collinear that double precision cannot tell them "
            "apart; centre them, use an orthogonal basis, or add a penalty"
        )
    warn_of_failures(list(path))
    if is_separated(inference.loss, inference.point, inference.lam > 0):
        warn(
            f"the binomial data show separation at {strength(weakest)}: some fitted "
            "probabilities tend to 0 or 1, and only the penalty or the tolerance keeps the "
            "coefficients finite"
        )


def fit_path(
    design: DesignLike,
    y: ArrayLike,
    *,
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
) -> Path:
    """Fit a penalized generalized linear array model at each of many lambdas.

    Each fit minimizes ``sum(w * d(y, mu)) / (2 * sum(w)) + lam * J(theta)``, where ``d`` is the
    unit deviance and ``link(mu) = intercept + offset + X theta``.

    Parameters
    ----------
    design : list, Design or Table
        One factor for each axis of `y`: a `Basis`, or a dense or sparse matrix shaped
        ``(n_j, p_j)``. X is their Kronecker product, and is never formed.
    y : array_like, shape (n1, ..., nd)
        The response. NaN and masked cells are missing. It may be a DataArray or a Dask array.
    family : str or Family
        "gaussian", "poisson", "binomial" (`y` is the proportion), "gamma", "negative_binomial",
        "tweedie" or "inverse_gaussian".
    penalty : str, Penalty, dict or None
        "lasso", "ridge", "elastic_net", "scad", "mcp", "l0", a sum of `Penalty` objects, or a dict
        with one for each term.
    weights : array_like, shape (n1, ..., nd), optional
        Zero marks a missing cell. For the binomial family, the numbers of trials. This and the
        next two may have length one along any axis.
    offset : array_like, shape (n1, ..., nd), optional
        A known part of the linear predictor.
    exposure : array_like, shape (n1, ..., nd), optional
        Multiplies the mean under the log link. Zero marks a missing cell.
    intercept : bool
        Whether to fit an intercept, which is never penalized.
    lambdas : array_like, shape (k,), optional
        In any order; the results keep it. By default `n_lambdas` values, evenly spaced in the
        logarithm, from the least lambda that sets every penalized coefficient to zero.
    n_lambdas : int
    lambda_min_ratio : float
        The last of the default lambdas as a share of the first.
    tol : float
        The bound on the optimality residual, which is free of units. Its square is about the
        share of the objective that one more step would gain.
    solver : {"auto", "gdpg", "pirls", "lqa"}, GDPG, PIRLS or LQA
        By default "gdpg" where the penalty has an exact prox, and otherwise "pirls". "lqa" is the
        slower iteration of Oelker and Tutz as published. `Fit.algorithm` says what ran.
    threads : int, optional
        The most threads to use, those of BLAS included. By default as many as BLAS may use.
    progress : bool, optional
        Whether to show a progress bar. By default on long work, at a terminal or in a notebook.

    Returns
    -------
    Path

    Warns
    -----
    ConvergenceWarning
        Once, naming the lambdas that did not converge. They are still returned.

    References
    ----------
    Lund, Vincent and Hansen (2017). Penalized estimation in large-scale generalized linear array
    models.

    Oelker and Tutz (2014). A general family of penalties for combining differing types of penalties
    in generalized structured models.

    Frommlet and Nuel (2016). An adaptive ridge procedure for L0 regularization.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> y = gp.datasets.space_time_field((20, 24, 30)).y
    >>> bases = [gp.bspline_basis(n, 8) for n in y.shape]
    >>> path = gp.fit_path(bases, y, penalty="lasso", n_lambdas=20)
    >>> path.coef.shape, bool(path[0].coef.any())
    ((20, 8, 8, 8), False)
    >>> fit = path.select("bic")
    """
    given = read_lambdas(lambdas, n_lambdas, lambda_min_ratio)
    count = n_lambdas if given is None else len(given)
    with thread_limit(threads), progress_bar(count, "glampen", progress) as tick:
        observations = Observations(y, family, weights, offset, exposure)
        problem = Problem(observations, design, penalty, intercept, solver, tol, count)
        if given is None:
            path = solve_path(
                problem, lambda top: default_lambdas(top, count, lambda_min_ratio), tick
            )
        else:
            path = solve_path(problem, given, tick)
        check_path(path)
    return path


def fit(
    design: DesignLike,
    y: ArrayLike,
    *,
    lam: float | None = None,
    family: FamilyLike = "gaussian",
    penalty: Penalties = "lasso",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    intercept: bool = True,
    start: ArrayLike | Fit | None = None,
    tol: float = TOL,
    solver: SolverLike = "auto",
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a penalized generalized linear array model at one lambda.

    Parameters
    ----------
    design, y, family, penalty, weights, offset, exposure, intercept, tol, solver, threads, progress
        As for `fit_path`.
    lam : float
        The strength of the penalty; 0 gives the maximum likelihood fit. It may be left out if
        the penalty is None or only bounds.
    start : array_like shaped like the coefficients, or Fit, optional
        Where the solver begins. Under SCAD, MCP, Lq or L0 that decides which local optimum it
        finds; by default they come from the null fit or from the full model.

    Returns
    -------
    Fit

    References
    ----------
    Lund, Vincent and Hansen (2017). Penalized estimation in large-scale generalized linear array
    models.

    Oelker and Tutz (2014). A general family of penalties for combining differing types of penalties
    in generalized structured models.

    Frommlet and Nuel (2016). An adaptive ridge procedure for L0 regularization.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> y = gp.datasets.space_time_field((20, 24, 30)).y
    >>> bases = [gp.bspline_basis(n, 8) for n in y.shape]
    >>> fit = gp.fit(bases, y, penalty="lasso", lam=1e-3)
    >>> fit.converged, fit.coef.shape, fit.predict().shape
    (True, (8, 8, 8), (20, 24, 30))
    """
    lambdas = np.array([0.0 if lam is None else number("lam", lam)])
    with thread_limit(threads), progress_bar(1, "glampen", progress) as tick:
        observations = Observations(y, family, weights, offset, exposure)
        problem = Problem(observations, design, penalty, intercept, solver, tol)
        if lam is None and not all(isinstance(part, Box) for part in problem.parts):
            raise TypeError(
                "fit needs lam, the strength of the penalty; cross_validate can choose it"
            )
        if start is None:
            path = solve_path(problem, lambdas, tick)
        else:
            path = Path([_fit_from(problem, float(lambdas[0]), start)])
        check_path(path)
    return path[0]


def _fit_from(problem: Problem, lam: float, start: ArrayLike | Fit) -> Fit:
    """The fit from the user's own start."""
    loss = problem.loss
    coef = np.array(reals("start", start.coef if isinstance(start, Fit) else start)).ravel()
    if len(coef) != loss.operator.size or not np.isfinite(coef).all():
        raise ValueError(
            f"start must hold {loss.operator.size} finite coefficients; got {len(coef)} values"
        )
    intercept = 0.0
    if isinstance(start, Fit) and loss.has_intercept:
        intercept = start.intercept
    elif loss.has_intercept:  # the mean of eta stays that of the constant fit
        curvature = loss.curvature(loss.start)
        intercept = loss.start.intercept - float(curvature.cross @ coef) / curvature.total
    begin = Solution.starting_at(loss.first(coef, intercept))
    begin.last_iterate, begin.is_binding = begin.point, True

    def solve(loss: DataLoss, start: Solution) -> Solution:
        return problem.engine.solve(loss, lam, start)

    solution, loss = settle_family(Fitted(solve(loss, begin), loss), solve)
    return make_fit(solution, DesignInference(problem, loss, lam, solution.point))
