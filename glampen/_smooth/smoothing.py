"""A smooth on B-splines: P-splines, or Lund's with a lasso or SCAD on the coefficients."""

from __future__ import annotations

import math

import numpy as np

from glampen._base import number
from glampen._data.observations import Observations
from glampen._designs.design import as_design
from glampen._fitting.continuation import find_start
from glampen._fitting.path import default_lambdas
from glampen._fitting.problem import Problem
from glampen._models.fitting import TOL, check_path, solve_path
from glampen._models.validation import validate
from glampen._psplines.axes import spline_axes
from glampen._results.fit import Fit, remember, with_grid
from glampen._results.grid import PredictionGrid
from glampen._runtime import progress_bar
from glampen._smooth.choice import Sorting, choose_splines, fold_masks
from glampen._smooth.finishing import finish_splines
from glampen._smooth.settings import Settings, basis_settings

_SPARSE_LAMBDAS, _SPARSE_RANGE = 40, 1e-4


def spline_smooth(given: Observations, settings: Settings) -> Fit:
    """The smooth under the penalty "pspline", "lasso" or "scad"."""
    if settings.penalty != "pspline":
        return _sparse_smooth(given, settings)
    with progress_bar(None, "smoothing", settings.progress) as tick:
        choice = choose_splines(given, settings.splines, tick)
    return finish_splines(given, choice, settings.splines, settings.tol)


def _sparse_smooth(given: Observations, settings: Settings) -> Fit:
    """Lund's smoother, with a function for every four coordinates."""
    standard = spline_axes(settings.options, standard=True)
    axes = [axis.resized(max(math.ceil(axis.most / 2), 5)) for axis in standard]
    sorting = Sorting(axes)
    data = sorting.data(given.data)
    design = [sorting.axis(axis).make_basis(clamped=True) for axis in axes]
    problem = Problem(
        given.with_data(data), design, settings.penalty, True, "auto", settings.tol or TOL
    )
    if settings.splines.lam is None:
        lambda_max = find_start(problem.engine, problem.loss).null.lambda_max
        lambdas = default_lambdas(lambda_max, _SPARSE_LAMBDAS, _SPARSE_RANGE)
        masks = fold_masks(data, settings.blocks, settings.seed, given.names, sorting)
        fit = validate(problem, masks, lambdas, "deviance", settings.progress).best
    else:
        path = solve_path(problem, np.array([number("lam", settings.splines.lam)]), lambda: None)
        check_path(path)
        fit = path[0]
    bases = [axis.make_basis(clamped=True) for axis in axes]
    fit = with_grid(fit, PredictionGrid.of(given, as_design(bases)))
    fit.details = {"n_basis": tuple(axis.size for axis in axes), **fit.details}
    remember(fit, "settings", basis_settings(axes, settings.options) | {"lam": fit.lam})
    return fit
