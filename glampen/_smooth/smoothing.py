"""`smooth`: from an array with holes to a smooth one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import CellValues, PerAxis, choice, integer, number, per_axis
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
from glampen._runtime import require_memory, thread_limit
from glampen._smooth.axes import Axis, make_axis
from glampen._smooth.psplines import p_splines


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
    """Smooth an array and fill its holes, with tensor-product P-splines.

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
    penalty : {"pspline", "lasso", "scad"}
        The last two penalize the coefficients themselves, as Lund does.
    select : {"reml", "cv"}, optional
        How lambda is chosen. By default REML for P-splines; "cv" then rescales its lambdas by
        block cross-validation, which suits correlated noise. The others always use "cv".
    folds, block, seed
        As for `cross_validate`. For P-splines a block is by default a tenth of each axis.
    tol : float, optional
        By default 1e-6 for P-splines, and otherwise as for `fit_path`.

    Returns
    -------
    Fit
    """
    splines = choice("penalty", penalty, ("pspline", "lasso", "scad")) == "pspline"
    select = choice("select", select or ("reml" if splines else "cv"), ("reml", "cv"))
    if not splines and (select == "reml" or order is not None):
        raise ValueError(f"`order` and select='reml' need penalty='pspline'; {penalty} uses 'cv'")
    if select == "reml" and (block is not None or not (isinstance(folds, int) and folds == 5)):
        raise ValueError("`folds` and `block` need select='cv'")
    tol = number("tol", (1e-6 if splines else TOL) if tol is None else tol, 0, 1, strict=True)
    with thread_limit(threads):
        given = Observations(y, family, weights, offset, exposure)
        axes = _read_axes(given, coords, n_basis, degree, period, domain)
        if splines and block is None and isinstance(folds, int):
            block = [math.ceil(n / 10) for n in given.shape]

        def masks() -> list[CellValues]:
            return held_out_masks(given.data, folds, block, None, seed, given.names, [])

        if not splines:
            return _sparse_smooth(given, axes, penalty, lam, tol, masks, progress)
        return p_splines(
            given, axes, order, lam, tol, masks if select == "cv" else None, seed, progress
        )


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
) -> list[Axis]:
    d, names = len(given.shape), given.names
    positions = _vector_per_axis("coords", coords, d, names)
    if given.labels is not None:
        positions = [own if x is None else x for x, own in zip(positions, given.labels.coords)]
    degrees = [integer("degree", k, 0) for k in per_axis("degree", degree, d, names, 3)]
    periods = per_axis("period", period, d, names)
    domains = _vector_per_axis("domain", domain, d, names)
    sizes = per_axis("n_basis", n_basis, d, names)
    axes = list(map(make_axis, range(d), given.shape, positions, sizes, degrees, periods, domains))
    total = math.prod(axis.least for axis in axes)
    size = 400.0 * total + 24.0 * max(axis.least for axis in axes) ** 2
    require_memory(size, f"a smooth with {total:,} coefficients", "lower n_basis")
    return axes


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
