"""Where the rows of a long table, one for each cell, lie on a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glampen._base import Array, choice, dimensions
from glampen._containers.indexes import pack
from glampen._containers.labels import Labels
from glampen._words import REPEATS

# A grid is refused if it is this large and this empty: its axes are then scattered points.
FREE_CELLS, CELLS_PER_ROW = 100_000, 50


def _shown(coordinate: Any) -> str:
    is_date = isinstance(coordinate, np.datetime64)
    return str(np.datetime_as_string(coordinate, "auto") if is_date else coordinate)


class Grid:
    """The grid of a table's distinct coordinates, and the cell in which each row lies.

    `axes` hold a coordinate for each row. `repeats` says what becomes of rows that share a cell,
    and `option` is how the caller spells that argument, if it has one. `lines` number the rows in
    messages. `absent` are further coordinates, by axis; their first row is -1.
    """

    def __init__(
        self,
        axes: dict[str, Array],
        option: str = "",
        repeats: str = "error",
        lines: Array | None = None,
        absent: Mapping[int, Array] | None = None,
    ) -> None:
        found = [np.unique(x, return_index=True, return_inverse=True) for x in axes.values()]
        self.coords, self.first_rows, codes = map(list, zip(*found))
        for axis, more in (absent or {}).items():
            whole = np.union1d(self.coords[axis], more)
            places, first = np.searchsorted(whole, self.coords[axis]), np.full(len(whole), -1)
            first[places] = self.first_rows[axis]
            self.coords[axis], self.first_rows[axis] = whole, first
            codes[axis] = places[codes[axis]]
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
            raise self._repeated(axes, option, lines)

    def _repeated(self, axes: Mapping[str, Array], option: str, lines: Array | None) -> ValueError:
        """The error for cells that have several rows, which names the first two."""
        first = (self._counts > 1)[self.places].argmax()
        twins = np.flatnonzero(self.places == self.places[first])[:2]
        cell = ", ".join(f"{name} = {_shown(x[first])}" for name, x in axes.items())
        where = f"rows {twins.tolist()}" if lines is None else f"lines {lines[twins].tolist()}"
        axes_option = " to --axes" if option.startswith("--") else ""
        otherwise = f", or set {option} to sum or mean" if option else ""
        return ValueError(
            f"{(self._counts > 1).sum()} cell(s) appear more than once, such as {cell} in {where}; "
            f"add the axis that tells them apart{axes_option}{otherwise}"
        )

    def first_of(self, values: Array) -> Array:
        """A column on the grid, taking the first of several rows."""
        out = np.full(len(self._counts), np.nan)
        out[self.places[::-1]] = values[::-1]
        return out.reshape(self.shape)

    def labels(self, names: Sequence[str], originals: Sequence[Any]) -> Labels:
        """The labels of the grid.

        `originals` hold, for each axis, the rows' coordinates as they were given, or None if they
        are used in that form.
        """
        given = zip(originals, self.first_rows)
        shown = {j: pack(x[rows]) for j, (x, rows) in enumerate(given) if x is not None}
        return Labels(tuple(names), list(self.coords), originals=shown)

    def spread(self, values: Array, summed: bool = False, weights: Array | None = None) -> Array:
        """A column on the grid, with NaN where there is no row or no value.

        Repeats are summed or averaged as the grid was told, or always summed with `summed`.
        """
        known = ~np.isnan(values)
        places, size = self.places[known], len(self._counts)
        average = self._repeats == "mean" and not summed
        w = weights[known] if average and weights is not None else np.ones(len(places))
        totals, mass = (np.bincount(places, v, size) for v in (w * values[known], w))
        out = np.divide(totals, mass if average else 1, out=np.full(size, np.nan), where=mass > 0)
        return out.reshape(self.shape)
