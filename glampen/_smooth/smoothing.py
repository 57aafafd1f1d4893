"""`smooth`: from an array with holes to a smooth one."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from glampen._axes.coordinates import Coordinates, Period
from glampen._base import Array, Axes, PerAxis, number
from glampen._data.folds import Folds
from glampen._data.observations import Observations
from glampen._designs.design import as_design
from glampen._families.family import FamilyLike
from glampen._fitting.continuation import find_start
from glampen._fitting.path import default_lambdas
from glampen._fitting.problem import Problem
from glampen._models.fitting import TOL, check_path, solve_path
from glampen._models.validation import validate
from glampen._psplines.axes import spline_axes
from glampen._psplines.shape import Limits, Monotone
from glampen._results.fit import Fit, remember, with_grid, worked_out
from glampen._results.grid import PredictionGrid
from glampen._runtime import progress_bar, thread_limit
from glampen._smooth.choice import Sorting, choose_splines, fold_masks
from glampen._smooth.finishing import basis_settings, finish_splines
from glampen._smooth.settings import Options, Settings, read_settings, without_unset
from glampen._smooth.spectral import spectral_smooth

_SPARSE_LAMBDAS, _SPARSE_RANGE = 40, 1e-4


def smooth(
    y: ArrayLike,
    *,
    coords: PerAxis[Coordinates] | None = None,
    family: FamilyLike = "gaussian",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    period: PerAxis[Period] | None = None,
    domain: PerAxis[Coordinates] | None = None,
    along: Axes | None = None,
    n_basis: PerAxis[int | str] | None = None,
    knots: PerAxis[Coordinates] | None = None,
    degree: PerAxis[int] = 3,
    order: PerAxis[int] | None = None,
    lam: PerAxis[float] | None = None,
    penalty: str = "pspline",
    monotone: PerAxis[Monotone] | None = None,
    bounds: Limits | None = None,
    robust: bool = False,
    quantile: float | None = None,
    select: str | None = None,
    stiffen: bool = True,
    folds: Folds = 5,
    block: PerAxis[int] | None = None,
    seed: int = 0,
    tol: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Smooth an array and fill its holes, with tensor-product P-splines or a learned spectrum.

    Whatever is left open is chosen from the data, and shown in ``fit.details``. An option marked
    "per axis" takes one value for all axes, a sequence with one for each (None leaves it open), or
    a dict by the axis's number or name.

    Parameters
    ----------
    y : array_like, shape (n1, ..., nd)
        NaN and masked cells are missing. It may be an xarray, pandas or Dask array.
    coords : list or dict of array_like, shapes (n_j,), optional
        Numbers or dates, in any order and spacing; by default those of a DataArray or a pandas
        index, or else 0, 1, ... Month names, age bands and the like are ordered. Other text makes
        an axis categorical: its levels are drawn toward each other.
    family, weights, offset, exposure, threads, progress
        As for `fit_path`.
    period : float or time span, per axis, optional
        Makes an axis cyclic.
    domain : (low, high), per axis, optional
        A range wider than the coordinates, to forecast into with ``fit.predict(at=...)``.
    along : int or str, or several, optional
        Smooth along these axes only. Each index of the others is a series of its own, and all
        series share one smoothness.
    n_basis : int or "cells", per axis, optional
        The number of B-splines. By default it grows while the fit can use more, up to one for each
        coordinate. With "cells" the coefficients are the values at the coordinates.
    knots : array_like, per axis, optional
        The interior knots, in place of `n_basis`. By default they are equally spaced, or follow
        coordinates that are far from that.
    degree : int, per axis
    order : int, per axis, optional
        The order of the differences. By default 2, or 1 if that fills trial holes better.
    lam : float, per axis, optional
        The penalty is ``sum(lam[j] * Ridge(on=Differences(j, order[j])))``. For "lasso" and "scad"
        it is one number. Without `n_basis` or `knots`, it is read on equally spaced knots with one
        B-spline for every two coordinates; to repeat a fit, use ``fit.settings``.
    penalty : {"pspline", "spectral", "auto", "lasso", "scad"}
        "spectral" has a coefficient for each cell, and learns the variance of each frequency. It
        follows fine detail, cycles and fixed patterns, and is usually better in holes. "auto" takes
        whichever of the two predicts trial holes better, and considers leaving out outliers. The
        options that only P-splines have make "auto" take those. "lasso" and "scad" penalize the
        coefficients of B-splines themselves, as Lund does.
    monotone : {"increasing", "decreasing"}, per axis, optional
        ``("increasing", 30, None)`` holds from the coordinate 30 onward.
    bounds : (lower, upper), optional
        Limits on the mean; with an exposure or offset, on the rate. None sets no limit.
    robust : bool
        Discount outliers. ``fit.details["discounted"]`` marks them.
    quantile : float, optional
        Fit this quantile in place of the mean, by the weighted mean of the check loss.
    select : {"reml", "cv"}, optional
        How lambda is chosen. By default REML for P-splines; "cv" then rescales its lambdas by
        block cross-validation, which suits correlated noise. The others always use "cv".
    stiffen : bool
        Whether REML's lambdas may be raised where that fills trial holes better.
    folds, block, seed
        As for `cross_validate`. For P-splines a block is by default a tenth of each axis.
    tol : float, optional
        By default 1e-6 for P-splines, 3e-3 posterior deviations for the spectral penalty, and
        otherwise as for `fit_path`.

    Returns
    -------
    Fit

    Warns
    -----
    GlampenWarning
        If a limit on size binds, or the residuals keep a plain pattern.

    References
    ----------
    Lund, Vincent and Hansen (2017). Penalized estimation in large-scale generalized linear array
    models.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> x = np.linspace(0, 6, 200)
    >>> y = np.sin(x) + 0.2 * np.random.default_rng(0).standard_normal(200)
    >>> fit = gp.smooth(y, coords=x)
    >>> fit.predict([1.5, 4.5]).round()
    array([ 1., -1.])
    """
    options = Options(
        coords=coords,
        period=period,
        domain=domain,
        along=along,
        n_basis=n_basis,
        knots=knots,
        degree=degree,
        order=order,
        lam=lam,
        penalty=penalty,
        monotone=monotone,
        bounds=bounds,
        robust=robust,
        quantile=quantile,
        select=select,
        stiffen=stiffen,
        folds=folds,
        block=block,
        seed=seed,
        tol=tol,
        progress=progress,
    )
    with thread_limit(threads):
        observations = Observations(y, family, weights, offset, exposure)
        return smooth_observations(observations, read_settings(observations, options))


def smooth_observations(
    given: Observations, settings: Settings, wanted: Array | None = None
) -> Fit:
    """`wanted` marks the holes that "auto" should care about; by default all."""
    if settings.is_spectral:
        fit = spectral_smooth(given, settings, wanted)
    elif settings.penalty == "pspline":
        with progress_bar(None, "smoothing", settings.progress) as tick:
            choice = choose_splines(given, settings.splines, tick)
        fit = finish_splines(given, choice, settings.splines, settings.tol)
    else:
        fit = _sparse_smooth(given, settings)
    chosen = worked_out(fit, "settings")
    keywords = settings.as_keywords(given) | (chosen if isinstance(chosen, dict) else {})
    remember(fit, "settings", without_unset(keywords))
    return fit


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
