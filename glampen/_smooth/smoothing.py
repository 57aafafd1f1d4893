"""`smooth`: from an array with holes to a smooth one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, CellValues, PerAxis, choice, integer, number, per_axis
from glampen._data.folds import Folds, held_out_masks
from glampen._data.observations import Observations
from glampen._designs.coordinates import Coordinates, Period
from glampen._families.family import FamilyLike
from glampen._fitting.continuation import find_start
from glampen._fitting.path import default_lambdas
from glampen._fitting.problem import Problem
from glampen._models.fitting import TOL, check_path, solve_path
from glampen._models.validation import validate
from glampen._results.fit import Fit
from glampen._runtime import progress_bar, thread_limit
from glampen._smooth.axes import Axis, AxisOptions, spline_axes
from glampen._smooth.psplines import choose_splines, finish_splines
from glampen._smooth.spectral import Request, spectral_smooth

PENALTIES = ("pspline", "spectral", "auto", "lasso", "scad")
_CUBIC = 3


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
    n_basis: PerAxis[int] | None = None,
    degree: PerAxis[int] = 3,
    order: PerAxis[int] | None = None,
    lam: PerAxis[float] | None = None,
    penalty: str = "pspline",
    select: str | None = None,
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
        NaN and masked cells are missing. It may be a DataArray or a Dask array.
    coords : list or dict of array_like, shapes (n_j,), optional
        Numbers or dates, in any order and spacing; by default those of a DataArray, or else
        0, 1, ... Text makes an axis categorical: its levels are drawn toward each other.
    family, weights, offset, exposure, threads, progress
        As for `fit_path`.
    period : float or time span, per axis, optional
        Makes an axis cyclic.
    domain : (low, high), per axis, optional
        A range wider than the coordinates, to forecast into with ``fit.predict(at=...)``.
    n_basis : int, per axis, optional
        The number of B-splines. By default it is doubled while the fit can use more, up to half
        the number of coordinates.
    degree : int, per axis
    order : int, per axis, optional
        The order of the differences. By default 2, or 1 if that fills trial holes better.
    lam : float, per axis, optional
        The penalty is ``sum(lam[j] * Ridge(on=Differences(j, order[j])))``. For "lasso" and "scad"
        it is one number.
    penalty : {"pspline", "spectral", "auto", "lasso", "scad"}
        "spectral" has a coefficient for each cell, and learns the variance of each frequency. It
        follows fine detail, cycles and fixed patterns, and is usually better in holes. "auto" takes
        whichever of the two predicts trial holes better, and considers leaving out outliers. The
        options of P-splines (`n_basis` to `lam`, and `select`) make "auto" take those. "lasso" and
        "scad" penalize the coefficients of B-splines themselves, as Lund does.
    select : {"reml", "cv"}, optional
        How lambda is chosen. By default REML for P-splines; "cv" then rescales its lambdas by
        block cross-validation, which suits correlated noise. The others always use "cv".
    folds, block, seed
        As for `cross_validate`. For P-splines a block is by default a tenth of each axis.
    tol : float, optional
        By default 1e-6 for P-splines, 3e-3 posterior deviations for the spectral penalty, and
        otherwise as for `fit_path`.

    Returns
    -------
    Fit
    """
    with thread_limit(threads):
        observations = Observations(y, family, weights, offset, exposure)
        settings = read_settings(
            observations,
            coords=coords,
            period=period,
            domain=domain,
            n_basis=n_basis,
            degree=degree,
            order=order,
            lam=lam,
            penalty=penalty,
            select=select,
            folds=folds,
            block=block,
            seed=seed,
            tol=tol,
            progress=progress,
        )
        return smooth_observations(observations, settings)


class Settings(NamedTuple):
    """The options of `smooth` that are not data, checked against each other."""

    penalty: str
    options: list[AxisOptions]
    order: PerAxis[int] | None
    lam: PerAxis[float] | None
    select: str
    folds: Folds
    block: PerAxis[int] | None
    seed: int
    tol: float | None
    progress: bool | None

    @property
    def is_spectral(self) -> bool:
        return self.penalty in ("spectral", "auto")

    @property
    def request(self) -> Request:
        return Request(self.options, self.penalty == "auto", self.tol, self.seed, self.progress)


def read_settings(
    observations: Observations,
    *,
    coords: PerAxis[Coordinates] | None,
    period: PerAxis[Period] | None,
    domain: PerAxis[Coordinates] | None,
    n_basis: PerAxis[int] | None,
    degree: PerAxis[int],
    order: PerAxis[int] | None,
    lam: PerAxis[float] | None,
    penalty: str,
    select: str | None,
    folds: Folds,
    block: PerAxis[int] | None,
    seed: int,
    tol: float | None,
    progress: bool | None,
) -> Settings:
    choice("penalty", penalty, PENALTIES)
    options = _read_axes(observations, coords, n_basis, degree, period, domain)
    of_splines = {"n_basis": n_basis, "order": order, "lam": lam, "select": select}
    asked = [name for name, value in of_splines.items() if value is not None]
    if any(own.degree != _CUBIC for own in options):
        asked.append("degree")
    if asked and penalty == "spectral":
        raise ValueError(f"`{asked[0]}` needs penalty='pspline'; the spectrum learns all it needs")
    if asked and penalty == "auto":
        penalty = "pspline"

    is_sparse = penalty in ("lasso", "scad")
    select = choice("select", select or ("cv" if is_sparse else "reml"), ("reml", "cv"))
    if is_sparse and (select == "reml" or order is not None):
        raise ValueError(f"`order` and select='reml' need penalty='pspline'; {penalty} uses 'cv'")
    if select == "reml" and (block is not None or not (isinstance(folds, int) and folds == 5)):
        raise ValueError("`folds` and `block` need select='cv'")
    if penalty == "pspline" and select == "cv":
        lambdas = per_axis("lam", lam, len(options), observations.names)
        if any(own is not None for own in lambdas):
            raise ValueError("give either lam or select='cv', which chooses it")
        if block is None and isinstance(folds, int):
            block = [math.ceil(n / 10) for n in observations.shape]
    if tol is not None:
        tol = number("tol", tol, 0, 1, strict=True)
    return Settings(penalty, options, order, lam, select, folds, block, seed, tol, progress)


def smooth_observations(
    observations: Observations, settings: Settings, wanted: Array | None = None
) -> Fit:
    """`wanted` marks the holes that "auto" should care about; by default all."""
    if settings.is_spectral:
        return spectral_smooth(observations, settings.request, wanted)
    axes = spline_axes(settings.options)
    seed, progress = settings.seed, settings.progress

    def masks() -> list[CellValues]:
        data, names = observations.data, observations.names
        return held_out_masks(data, settings.folds, settings.block, None, seed, names, [])

    if settings.penalty != "pspline":
        tol = settings.tol or TOL
        return _sparse_smooth(
            observations, axes, settings.penalty, settings.lam, tol, masks, progress
        )
    with progress_bar(None, "smoothing", progress) as tick:
        chosen = choose_splines(observations, axes, settings.order, settings.lam, seed, tick)
    folds = masks if settings.select == "cv" else None
    return finish_splines(observations, chosen, settings.tol, folds, progress)


def _vector_per_axis(
    name: str, value: Any, d: int, names: tuple[str, ...]
) -> list[Coordinates | None]:
    """With one axis, its vector needs no list around it."""
    is_bare = d == 1 and np.ndim(value) == 1 and next(iter(value), None) is not None
    return per_axis(name, [value] if is_bare else value, d, names)


def _read_axes(
    given: Observations,
    coords: PerAxis[Coordinates] | None,
    n_basis: PerAxis[int] | None,
    degree: PerAxis[int],
    period: PerAxis[Period] | None,
    domain: PerAxis[Coordinates] | None,
) -> list[AxisOptions]:
    d, names = len(given.shape), given.names
    positions = _vector_per_axis("coords", coords, d, names)
    if given.labels is not None:
        positions = [own if x is None else x for x, own in zip(positions, given.labels.coords)]
    degrees = [integer("degree", k, 0) for k in per_axis("degree", degree, d, names, _CUBIC)]
    periods = per_axis("period", period, d, names)
    domains = _vector_per_axis("domain", domain, d, names)
    sizes = per_axis("n_basis", n_basis, d, names)
    options = []
    for axis, (n, x) in enumerate(zip(given.shape, positions)):
        x = np.arange(n) if x is None else x
        if (shape := np.asarray(x).shape) != (n,):
            raise ValueError(f"axis {axis} of y has length {n}, but its coords have shape {shape}")
        options.append(AxisOptions(x, periods[axis], domains[axis], sizes[axis], degrees[axis]))
    return options


def _sparse_smooth(
    given: Observations,
    axes: list[Axis],
    penalty: str,
    lam: PerAxis[float] | None,
    tol: float,
    masks: Callable[[], list[CellValues]],
    progress: bool | None,
) -> Fit:
    """Lund's smoother, with a function for every four coordinates."""
    axes = [axis.resized(max(math.ceil(axis.most / 2), 5)) for axis in axes]
    design = [axis.basis(clamped=True) for axis in axes]
    problem = Problem(given, design, penalty, True, "auto", tol)
    if lam is None:
        lambda_max = find_start(problem.engine, problem.loss).null.lambda_max
        lambdas = default_lambdas(lambda_max, 40, 1e-4)
        fit = validate(problem, masks(), lambdas, "deviance", progress).best
    else:
        path = solve_path(problem, np.array([number("lam", lam)]), lambda: None)
        check_path(path)
        fit = path[0]
    fit.details = {"n_basis": tuple(axis.size for axis in axes), **fit.details}
    return fit
