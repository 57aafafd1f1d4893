"""From a long table, with a row for each cell, to a grid."""

from __future__ import annotations

from collections.abc import Sequence

from glampen._axes.coordinates import as_positions, pandas_index
from glampen._base import DataArray, Dataset, optional
from glampen._containers.grid import Grid
from glampen._containers.labels import Labels
from glampen._tables import columns


def grid_of_columns(
    table: columns.Columns, axes: Sequence[str], option: str, repeats: str
) -> tuple[Grid, Labels]:
    """The grid and its labels, for columns that have types of their own."""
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
