"""Scattered points, gathered into the cells of a grid."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glampen._axes.coordinates import (
    Coordinates,
    as_numbers,
    like_axis,
    origin_of,
    point_columns,
)
from glampen._base import Array, dimensions, integer, reals, warn
from glampen._designs.basis import span
from glampen._runtime import require_memory
from glampen._storable import picklable


@picklable("binned")
class Binned(NamedTuple):
    """Scattered points on a grid, as `bin_points` returns them.

    Attributes
    ----------
    y : ndarray, shape (n_1, ..., n_d)
        Counts, or weighted means with NaN in empty cells.
    weights : ndarray, shape (n_1, ..., n_d)
        The total weight behind each mean; ones for counts.
    coords : list of ndarray, shapes (n_j,)
        The centres of the bins along each axis.
    edges : list of ndarray, shapes (n_j + 1,)
    """

    y: Array
    weights: Array
    coords: list[Array]
    edges: list[Array]


def bin_points(
    points: ArrayLike,
    values: ArrayLike | None = None,
    *,
    bins: int | Sequence[Coordinates] | Array = 50,
    weights: ArrayLike | None = None,
) -> Binned:
    """Bin scattered points to a grid.

    Fitting the means with the returned weights is the same as fitting the points themselves,
    each moved to the centre of its bin.

    Parameters
    ----------
    points : array_like, shape (m, d)
        One row for each point: numbers or dates.
    values : array_like, shape (m,), optional
        A response at each point; NaN leaves the point out. Without it the points are counted.
    bins : int or sequence
        The number of equal bins for every axis, or for each axis a number or its edges. Points
        outside given edges are left out, with a warning.
    weights : array_like, shape (m,), optional
        A weight for each point.

    Returns
    -------
    Binned
        The named tuple ``(y, weights, coords, edges)``.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> counts = gp.bin_points(np.random.default_rng(0).random((500, 2)), bins=10)
    >>> counts.y.shape, int(counts.y.sum())
    ((10, 10), 500)
    """
    columns = point_columns(points)
    origins = [origin_of(column) for column in columns]
    columns = [as_numbers(f"column {j} of points", c, origins[j]) for j, c in enumerate(columns)]
    count = len(columns[0])
    bins = list(bins) if isinstance(bins, Iterable) else [bins] * len(columns)
    if len(bins) != len(columns):
        raise ValueError(f"bins has {len(bins)} entries, but the points have {len(columns)} axes")
    edges = [
        as_numbers("bins", given, origin)
        if np.asarray(given).ndim
        else np.histogram_bin_edges(span(column), integer("bins", given, 1))
        for given, column, origin in zip(bins, columns, origins)
    ]
    shape = tuple(len(e) - 1 for e in edges)
    require_memory(32 * math.prod(shape), f"a grid of {dimensions(shape)}", "use fewer bins")

    w = np.ones(count) if weights is None else reals("weights", weights)
    y = np.ones(count) if values is None else reals("values", values)
    if w.shape != (count,) or not (np.isfinite(w) & (w >= 0)).all():
        raise ValueError(
            f"weights must be {count} finite, non-negative numbers, one for each point"
        )
    if y.shape != (count,) or np.isinf(y).any():
        raise ValueError(f"values must be {count} numbers, one for each point, none infinite")
    inside = np.all([(c >= e[0]) & (c <= e[-1]) for c, e in zip(columns, edges)], axis=0)
    if not inside.all():
        warn(f"{(~inside).sum()} of {count} points lie outside the bins and were left out")

    w = np.where(np.isnan(y), 0.0, w)
    totals = np.histogramdd(columns, edges, weights=w)[0]
    centres = [like_axis((e[1:] + e[:-1]) / 2, origin) for e, origin in zip(edges, origins)]
    limits = list(map(like_axis, edges, origins))
    if values is None:
        return Binned(totals, np.ones(shape), centres, limits)
    sums = np.histogramdd(columns, edges, weights=w * np.nan_to_num(y))[0]
    means = np.divide(sums, totals, out=np.full(shape, np.nan), where=totals > 0)
    return Binned(means, totals, centres, limits)
