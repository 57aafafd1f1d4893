"""From a long table, with a row for each cell, to a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from glampen._axes.coordinates import as_positions, pandas_index
from glampen._base import Array, DataArray, Dataset, choice, dimensions, optional
from glampen._containers.indexes import pack
from glampen._containers.labels import Labels
from glampen._tables import columns

# A grid is refused if it is this large and this empty: its axes are then scattered points.
FREE_CELLS, CELLS_PER_ROW = 100_000, 50
REPEATS = ("error", "sum", "mean")


class Grid:
    """Where the rows of a table lie on the grid of their distinct coordinates."""

    def __init__(
        self, axes: dict[str, Array], option: str, repeats: str, lines: Array | None = None
    ) -> None:
        """`option` is how the caller spells the argument that settles repeated cells."""
        found = [np.unique(x, return_index=True, return_inverse=True) for x in axes.values()]
        self.coords, self.first_rows, codes = map(list, zip(*found))
        self.shape = tuple(len(x) for x in self.coords)
        rows, cells = len(codes[0]), math.prod(self.shape)
        if cells > max(FREE_CELLS, CELLS_PER_ROW * rows):
            raise ValueError(
                f"the {rows:,} rows would make a grid of {dimensions(self.shape)} = {cells:,} "
                f"cells, and the limit is {CELLS_PER_ROW} cells a row (or {FREE_CELLS:,}). These "
                "look like scattered points: bin them first, with glampen.bin_points"
            )
        self.places, self._repeats = np.ravel_multi_index(codes, self.shape), repeats
        self._counts = np.bincount(self.places, minlength=cells)
        self.has_repeats = self._counts.max() > 1
        if choice(option, repeats, REPEATS) == "error" and self.has_repeats:
            twins = np.flatnonzero(
                self.places == self.places[(self._counts > 1)[self.places].argmax()]
            )
            cell = ", ".join(f"{name} = {x[twins[0]]}" for name, x in axes.items())
            where = (
                f"rows {twins[:2].tolist()}"
                if lines is None
                else f"lines {lines[twins[:2]].tolist()}"
            )
            raise ValueError(
                f"{(self._counts > 1).sum()} cell(s) appear more than once, such as {cell} in "
                f"{where}; add the axis that tells them apart, or set {option} to sum or mean"
            )

    def first_of(self, values: Array) -> Array:
        """A column on the grid, taking the first of several rows."""
        out = np.full(len(self._counts), np.nan)
        out[self.places[::-1]] = values[::-1]
        return out.reshape(self.shape)

    def labels(self, names: Sequence[str], originals: Sequence[Any]) -> Labels:
        """`originals` hold, for each row, a coordinate as it was given; None if as it is used."""
        given = zip(originals, self.first_rows)
        shown = {j: pack(own[rows]) for j, (own, rows) in enumerate(given) if own is not None}
        return Labels(tuple(names), list(self.coords), originals=shown)

    def spread(self, values: Array, summed: bool = False, weights: Array | None = None) -> Array:
        """A column on the grid, with NaN where there is no row or no value. Repeats are summed or
        averaged as the grid was told, unless `summed`."""
        known = ~np.isnan(values)
        places, size = self.places[known], len(self._counts)
        average = self._repeats == "mean" and not summed
        w = weights[known] if average and weights is not None else np.ones(len(places))
        totals, mass = (np.bincount(places, v, size) for v in (w * values[known], w))
        out = np.divide(totals, mass if average else 1, out=np.full(size, np.nan), where=mass > 0)
        return out.reshape(self.shape)


def grid_of_columns(
    table: columns.Columns, axes: Sequence[str], option: str, repeats: str
) -> tuple[Grid, Labels]:
    """For columns that have types of their own."""
    positions, originals = {}, []
    for name in axes:
        labels = columns.labels(table, name)
        positions[name] = as_positions(table[name])
        if (index := pandas_index(table[name])) is None and labels.dtype != positions[name].dtype:
            index = labels
        originals.append(index)
    grid = Grid(positions, option, repeats)
    return grid, grid.labels(axes, originals)


def to_grid(
    table: columns.Columns,
    axes: Sequence[str],
    values: str | Sequence[str],
    *,
    repeats: str = "error",
) -> DataArray | Dataset:
    """Turn a long table, with one row for each cell, into a labelled array.

    A grid of over 100,000 cells and over 50 cells for each row is refused: its coordinates are
    scattered points, which `bin_points` handles.

    Parameters
    ----------
    table : DataFrame or mapping of arrays, each of shape (m,)
    axes : sequence of str
        The columns of coordinates. Their distinct values, sorted, make the grid.
    values : str or list of str
        The column, or columns, to put in the cells. Cells without a row are NaN.
    repeats : {"error", "sum", "mean"}
        What to do where a cell has several rows.

    Returns
    -------
    DataArray, or a Dataset for a list of columns, shape (n1, ..., nd)

    Examples
    --------
    >>> import glampen as gp
    >>> table = {"age": [60, 60, 61], "year": [2000, 2001, 2000], "deaths": [5, 7, 6]}
    >>> gp.to_grid(table, ["age", "year"], "deaths").values
    array([[ 5.,  7.],
           [ 6., nan]])
    """
    xarray = optional("xarray", "xarray")
    axes = [axes] if isinstance(axes, str) else list(axes)
    grid, labels = grid_of_columns(table, axes, "repeats", repeats)
    names = values if isinstance(values, list | tuple) else [values]
    arrays = {name: (axes, grid.spread(columns.numbers(table, name, True))) for name in names}
    dataset = xarray.Dataset(arrays, {name: labels.original(j) for j, name in enumerate(axes)})
    return dataset if names is values else dataset[values]
