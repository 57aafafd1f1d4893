"""`fill`: an array with its holes filled, and nothing else changed."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from glampen._api.applying import Asked, Filling, estimate_holes
from glampen._api.calls import SIDE_ARRAYS, CallPart, read_call
from glampen._api.learning import Request
from glampen._api.variable_options import Bounds, Kinds
from glampen._base import Array, Axes, AxisKey, CellValues, PerAxis, is_lazy, optional
from glampen._containers.filling import fill_holes
from glampen._containers.gaps import Gap
from glampen._containers.labels import Labelled, Labels
from glampen._fill.tiles import Tiling
from glampen._runtime import thread_limit

Grid = TypeVar("Grid")


def fill(
    y: Grid,
    *,
    where: ArrayLike | None = None,
    max_gap: PerAxis[Gap] | None = None,
    inside: Axes | bool | None = None,
    only: Sequence[Any] | None = None,
    step: PerAxis[Gap | float] | None = None,
    axes: Sequence[Any] | None = None,
    variables: AxisKey | Literal[False] | None = None,
    kinds: Kinds | None = None,
    bounds: Bounds | None = None,
    penalty: str = "auto",
    **options: Any,
) -> Grid:
    """Fill the holes of an array or a table, and leave everything else as it is.

    Several models compete at predicting observed cells that were hidden from them, and a blend of
    the best fills the real holes. This is ``Filler.learn(y).fill(y)``. Use a `Filler` yourself for
    intervals, several imputations, or to fill other data later.

    Parameters
    ----------
    y : array, masked array, DataArray, Dataset or table, shape (n1, ..., nd)
        NaN and masked cells are holes, and so are cells of weight zero. A Dask array gives a lazy
        result. A table is from pandas, polars or Arrow. Its index, or else a column of dates,
        places its rows, and its columns of text and ids pass through.
    where : array_like of bool, optional
        The cells that may be filled, such as the sea in a map. It broadcasts against `y`.
    max_gap : int or time span, per axis, optional
        Leave a hole alone if it is longer than this along the axis: ``{"time": 5}`` cells, or
        ``"3h"`` of missing time between two observed values.
    inside : int, str or True, optional
        Fill only between observed values along this axis. True means the axis of time.
    only : list, optional
        The variables to fill. The others help to predict them, and keep their holes.
    step : time span, float or "auto", per axis, optional
        Add the rows that are absent at this step, such as ``"1h"`` or ``"1mo"``, and fill them.
    axes : list of str, optional
        For a long table, which has a row for each cell: the columns that hold the coordinates.
    variables : int, str or False, optional
        The axis that lists variables, each in its own units; False says that none does. By default
        it is a table's columns, an axis with text for coordinates, or one along which the values
        change their units.
    kinds : str or dict of str, optional
        For all variables or by name: "continuous", "count", "class", "angle" or "cumulative".
        "degrees", "radians" and "hours" are angles in that unit. By default the dtype, the
        attributes or the values decide.
    bounds : (lower, upper) or dict of those, optional
        Limits on the fills; with an exposure or offset, on the rate. Where one is None, fills do
        not cross zero if the data never do, nor pass a value at which they sit. An infinite
        bound lifts that.
    penalty : {"auto", "spectral", "pspline", "lasso", "scad"}
        Any but "auto" names one model, as for `smooth`, in place of the blend.
    **options
        Those of `smooth`, such as `coords`, `family`, `exposure`, `period` and `seed`. For a
        table or a Dataset, `weights`, `offset`, `exposure` and `where` may name one of its columns.

    Returns
    -------
    Like `y`, in type, dtype and labels
        Observed cells are unchanged to the bit. In an array of integers the means are rounded.

    Warns
    -----
    GlampenWarning
        If a variable has no value and stays empty, or its kind is in doubt; if a value looks like a
        code for "missing"; or if fills lie far beyond a record, or in a phase that is never seen.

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
    keywords = dict(locals())
    del keywords["y"], keywords["options"]
    call = read_call(y, keywords | options)
    return call.whole.join(list(map(_filled, call.parts)))


def _filled(part: CallPart) -> Any:
    """One part of the user's data, with its holes filled."""
    request = Request.read("fill", part)
    with thread_limit(request.options.threads):
        holes = request.holes_of(part.container)
        is_one_task = request.given.lazy and request.settings.is_spectral
        if is_one_task and len(Tiling(request.data.lattice).tiles) == 1:
            return fill_holes(part.container, holes, _deferred_means(request, holes))
        filling = learn_and_estimate(request, holes)
        return fill_holes(part.container, filling.holes, filling.estimates[0])


def learn_and_estimate(request: Request, holes: CellValues, level: float | None = None) -> Filling:
    """Learn from the data and estimate their holes, with intervals if there is a `level`.

    Without holes nothing is learned.
    """
    survey = request.survey(holes)  # bad cells and options are an error even then
    holes = holes & survey.data.along(survey.variables.axis, survey.is_included)
    if not (survey.data.is_lazy or is_lazy(holes) or holes.any()):
        return Filling(holes, np.zeros((1 if level is None else 3, *holes.shape)))
    state, data = request.learn(holes, survey)
    return estimate_holes(state, data, holes, Asked(level))


def _means_in_memory(
    labels: Labels | None, fields: dict[str, Any], holes: Array, y: Array, *sides: Array
) -> Array:
    """The means in the holes, and NaN elsewhere.

    `fields` are those of a `Request`, apart from its data.
    """
    options = dataclasses.replace(fields["options"], **dict(zip(SIDE_ARRAYS, sides)))
    given = options.observations(y if labels is None else Labelled(y, labels))
    with thread_limit(options.threads):
        filling = learn_and_estimate(Request(given, **fields | {"options": options}), holes)
    return np.where(filling.holes, filling.estimates[0], np.nan)


def _deferred_means(request: Request, holes: CellValues) -> CellValues:
    """The lazy means of a small Dask array.

    One task learns from the array and fills it, when the result is computed.
    """
    given = request.given
    request.stated_variable_axis()
    fields = {name: getattr(request, name) for name in ("settings", "facts", "variable_options")}
    fields["options"] = dataclasses.replace(
        request.options, weights=None, offset=None, exposure=None
    )
    whole = functools.partial(_means_in_memory, given.labels, fields)
    task = optional("dask", "dask").delayed(whole)(holes, *given.raw)
    means = optional("dask.array", "dask").from_delayed(task, given.shape, float)
    return means.rechunk(given.chunks)


fill.__module__ = "glampen"  # so that pickles name no module that could move
