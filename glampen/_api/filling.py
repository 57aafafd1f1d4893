"""`fill`: an array with its holes filled, and nothing else changed."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Literal, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from glampen._api.applying import Filling, estimate_holes, wanted_holes
from glampen._api.learning import SIDE_ARRAYS, Request
from glampen._api.options import Options
from glampen._axes.coordinates import Period
from glampen._base import Array, AxisKey, CellValues, PerAxis, is_lazy, optional
from glampen._containers.containers import container_on_a_grid
from glampen._containers.filling import fill_holes
from glampen._containers.labels import Labelled, Labels
from glampen._fill.estimates import Estimates
from glampen._fill.tiles import Tiling
from glampen._runtime import thread_limit
from glampen._smooth.settings import Settings

Grid = TypeVar("Grid", bound=ArrayLike)


def fill(
    y: Grid,
    *,
    where: ArrayLike | None = None,
    max_gap: PerAxis[int | Period] | None = None,
    variables: AxisKey | Literal[False] | None = None,
    penalty: str = "auto",
    **options: Any,
) -> Grid:
    """Fill the holes of an array, and leave everything else as it is.

    Several models compete at predicting observed cells that were hidden from them, and a blend of
    the best fills the real holes. This is ``Filler.learn(y).fill(y)``. Use a `Filler` yourself for
    intervals, several imputations, or to fill other data later.

    Parameters
    ----------
    y : array, masked array, DataArray, Series or DataFrame, shape (n1, ..., nd)
        NaN and masked cells are holes, and so are cells of weight zero. A pandas index, and a
        DataFrame's columns, are coordinates. A Dask array gives a lazy result.
    where : array_like of bool, optional
        The cells that may be filled, such as the sea in a map. It broadcasts against `y`.
    max_gap : int or time span, per axis, optional
        Leave a hole alone if it is longer than this many cells along the axis: ``{"time": 5}``.
    variables : int, str or False, optional
        The axis that lists variables, each in its own units; False says that none does. By default
        it is a table's columns, an axis with text for coordinates, or one along which the values
        change their units.
    penalty : {"auto", "spectral", "pspline", "lasso", "scad"}
        Any but "auto" names one model, as for `smooth`, in place of the blend.
    **options
        Those of `smooth`, such as `coords`, `family`, `exposure`, `period` and `seed`.

    Returns
    -------
    Like `y`, in type, dtype and labels
        Observed cells are unchanged to the bit. In an array of integers the means are rounded.

    Warns
    -----
    GlampenWarning
        If a variable has no observed value. It stays empty.

    References
    ----------
    Lund, Vincent and Hansen (2017). Penalized estimation in large-scale generalized linear array
    models, for fitting an array with missing cells.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> y = np.tile([1.0, 5, 2, 8], 30)
    >>> y[41:47] = np.nan
    >>> gp.fill(y)[40:48].round()
    array([1., 5., 2., 8., 1., 5., 2., 8.])
    """
    container = container_on_a_grid(y)
    request = Request.read(
        "fill", container, y, options | {"variables": variables, "penalty": penalty}
    )
    with thread_limit(request.options.threads):
        holes = wanted_holes(container, request.given, where, max_gap)
        is_one_task = request.given.lazy and request.settings.is_spectral
        if is_one_task and len(Tiling(request.data.lattice).tiles) == 1:
            return cast(Grid, fill_holes(container, holes, _deferred_means(request, holes)))
        holes, (means,) = learn_and_estimate(request, holes)
        return cast(Grid, fill_holes(container, holes, means))


def learn_and_estimate(request: Request, holes: CellValues, level: float | None = None) -> Filling:
    """With the limits of intervals if there is a `level`. Without holes nothing is learned."""
    data = request.data  # bad cells and options are an error even where there is nothing to fill
    request.stated_variable_axis()
    if not (data.is_lazy or is_lazy(holes) or holes.any()):
        return Filling(holes, np.zeros((1 if level is None else 3, *data.shape)))
    state, data = request.learn(holes)
    return estimate_holes(state, data, holes, Estimates(state.model, level))


def _means_in_memory(
    labels: Labels | None,
    options: Options,
    settings: Settings,
    holes: Array,
    y: Array,
    *sides: Array,
) -> Array:
    options = dataclasses.replace(options, **dict(zip(SIDE_ARRAYS, sides)))  # type: ignore[arg-type]
    request = Request(
        options.observations(y if labels is None else Labelled(y, labels)), options, settings
    )
    with thread_limit(options.threads):
        holes, (means,) = learn_and_estimate(request, holes)
    return np.where(holes, means, np.nan)


def _deferred_means(request: Request, holes: CellValues) -> CellValues:
    """A small Dask array is learned from and filled in one task, when the result is computed."""
    given = request.given
    request.stated_variable_axis()
    options = dataclasses.replace(request.options, weights=None, offset=None, exposure=None)
    whole = functools.partial(_means_in_memory, given.labels, options, request.settings)
    task = optional("dask", "dask").delayed(whole)(holes, *given.raw)
    return (
        optional("dask.array", "dask").from_delayed(task, given.shape, float).rechunk(given.chunks)
    )
