"""`fill`: an array with its holes filled, and nothing else changed."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from glampen._axes.coordinates import Period
from glampen._base import Array, CellValues, PerAxis, is_lazy, optional, reals
from glampen._containers.containers import Container, container_on_a_grid
from glampen._containers.filling import fill_holes
from glampen._containers.gaps import holes_to_fill
from glampen._containers.labels import Labelled
from glampen._data.cells import RawCells
from glampen._data.observations import Observations
from glampen._families.family import Family
from glampen._families.unit_loss import unit_loss
from glampen._runtime import thread_limit
from glampen._smooth.settings import Options, Settings, read_settings
from glampen._smooth.smoothing import smooth, smooth_observations
from glampen._smooth.spectral import make_tiling
from glampen._smooth.tiled import lazy_means

Grid = TypeVar("Grid", bound=ArrayLike)

_LEAST_CELLS_TO_SCALE = 10  # of a level, for its own mean and deviation to be worth having


def fill(
    y: Grid,
    *,
    where: ArrayLike | None = None,
    max_gap: PerAxis[int | Period] | None = None,
    penalty: str = "auto",
    **options: Any,
) -> Grid:
    """Fill the holes of an array, and leave everything else as it is.

    It fits `smooth` with ``penalty="auto"``, which finds smooth fields, cycles and fixed patterns
    by itself, and puts the fitted means into the holes. For intervals or several imputations,
    call `smooth` yourself and use the `Fit`.

    Parameters
    ----------
    y : array, masked array, DataArray, Series or DataFrame, shape (n1, ..., nd)
        NaN and masked cells are holes, and so are cells of weight zero. A pandas index, and a
        DataFrame's columns, are coordinates. A Dask array gives a lazy result.
    where : array_like of bool, optional
        The cells that may be filled, such as the sea in a map. It broadcasts against `y`.
    max_gap : int or time span, per axis, optional
        Leave a hole alone if it is longer than this many cells along the axis: ``{"time": 5}``.
    penalty : {"auto", "spectral", "pspline", "lasso", "scad"}
    **options
        Those of `smooth`, such as `coords`, `family`, `exposure`, `period` and `seed`.

    Returns
    -------
    Like `y`, in type, dtype and labels
        Observed cells are unchanged to the bit. In an array of integers the means are rounded.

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
    filling = estimate_holes(container, where, max_gap, options | {"penalty": penalty})
    return cast(Grid, fill_holes(container, filling.holes, filling.means))


class Filling(NamedTuple):
    holes: CellValues  # those that are to be filled
    means: CellValues
    limits: tuple[CellValues, ...] = ()  # of the prediction intervals, if they were asked for


def estimate_holes(
    container: Container,
    where: ArrayLike | None,
    max_gap: PerAxis[int | Period] | None,
    options: Mapping[str, Any],
    level: float | None = None,
) -> Filling:
    """`options` are those of `smooth`, and `level` asks for intervals."""
    arguments = _smooth_arguments(container, options)
    raw = RawCells(container.values, *map(arguments.pop, RawCells._fields[1:]))
    family, threads = arguments.pop("family"), arguments.pop("threads")
    with thread_limit(threads):
        labels = container.labels
        response = raw.y if labels is None else Labelled(container.values, labels.plain())
        observations = Observations(response, family, *raw[1:])
        settings = read_settings(observations, Options(**arguments))
        missing = container.missing()
        if raw.weights is not None:
            missing = missing | _is_zero(raw.weights)
        holes = holes_to_fill(container, missing, where, max_gap)
        if any(axis.separate for axis in settings.options):  # an empty series has nothing to go by
            along = tuple(j for j, axis in enumerate(settings.options) if not axis.separate)
            holes = holes & ~missing.all(axis=along, keepdims=True)
        if observations.lazy and settings.is_spectral:
            if level is not None:
                raise ValueError("by chunk, intervals need the penalty 'pspline'")
            return Filling(holes, _lazy_means(observations, settings, holes))
        if observations.lazy or holes.any():
            return _filling(observations, settings, holes, level)
        _ = observations.data  # bad cells are an error even where there is nothing to fill
        nothing = np.zeros(observations.shape)
        return Filling(holes, nothing, () if level is None else (nothing, nothing))


def _smooth_arguments(container: Container, options: Mapping[str, Any]) -> dict[str, Any]:
    """All the options of `smooth`, with its defaults, and arrays aligned with y."""
    try:
        bound = inspect.signature(smooth).bind(None, **options)
    except TypeError as error:
        raise TypeError(f"fill() {error}") from None
    bound.apply_defaults()
    arguments = dict(bound.kwargs)
    for name in RawCells._fields[1:]:
        if arguments[name] is not None:
            arguments[name] = container.align(name, arguments[name])
    if isinstance(arguments["folds"], list | tuple):
        arguments["folds"] = [
            container.align_mask("a mask in folds", m) for m in arguments["folds"]
        ]
    return arguments


def _is_zero(weights: ArrayLike) -> CellValues:
    return weights == 0 if is_lazy(weights) else ~(reals("weights", weights) > 0)


class _LevelScales(NamedTuple):
    centre: Array
    deviation: Array


def _level_scales(observations: Observations, settings: Settings) -> _LevelScales | None:
    """Categories may be different variables, such as a table's columns, each in its own units."""
    categorical = [j for j, axis in enumerate(settings.options) if axis.is_categorical]
    is_plain = unit_loss(observations.family).is_quadratic and observations.raw.offset is None
    if not (categorical and is_plain and settings.is_spectral):
        return None
    cells = observations.data.in_memory("scaling")
    others = tuple(j for j in range(cells.y.ndim) if j not in categorical)
    counts = cells.observed.sum(axis=others, keepdims=True)
    enough = counts >= _LEAST_CELLS_TO_SCALE
    if not enough.any():
        return None
    y = np.ma.masked_array(cells.y, ~cells.observed)
    centre = y.mean(axis=others, keepdims=True).filled(y.mean())
    deviation = y.std(axis=others, keepdims=True).filled(0)
    varies = enough & (deviation > 0)
    typical = np.median(deviation[varies]) if varies.any() else 1.0
    return _LevelScales(centre, np.where(varies, deviation, typical))


def _filling(
    observations: Observations, settings: Settings, holes: CellValues, level: float | None = None
) -> Filling:
    scales = _level_scales(observations, settings)
    if scales is not None:
        standardized = (reals("y", observations.raw.y) - scales.centre) / scales.deviation
        observations = Observations(standardized, observations.family, observations.raw.weights)
    fit = smooth_observations(observations, settings, None if is_lazy(holes) else holes)
    results = [fit.predict()]
    if level is not None:
        results += fit.interval(level=level, kind="prediction", weights=_new_weights(observations))
    if scales is not None:
        results = [scales.centre + scales.deviation * own for own in results]
    return Filling(holes, results[0], tuple(results[1:]))


def _new_weights(observations: Observations) -> CellValues | None:
    """A hole's own weight, or if it has none the mean of the others."""
    weights = observations.raw.weights
    if weights is None:
        return None
    weights = weights if is_lazy(weights) else reals("weights", weights)
    has_one = weights > 0
    return np.where(has_one, weights, np.where(has_one, weights, 0).sum() / has_one.sum())


def _whole_means(family: Family, settings: Settings, holes: Array, *arrays: Array) -> CellValues:
    with thread_limit(None):
        if not holes.any():
            return np.zeros(holes.shape)
        return _filling(Observations(arrays[0], family, *arrays[1:]), settings, holes).means


def _lazy_means(observations: Observations, settings: Settings, holes: CellValues) -> CellValues:
    tiling = make_tiling(settings.options)
    if len(tiling.tiles) > 1:
        return lazy_means(observations, tiling, settings)
    # An array of one tile is filled as in memory, when the result is computed.
    whole = functools.partial(_whole_means, observations.family, settings)
    task = optional("dask", "dask").delayed(whole)(holes, *observations.raw)
    means = optional("dask.array", "dask").from_delayed(task, observations.shape, float)
    return means.rechunk(observations.chunks)
