"""A table as an array: rows by variables if it is wide, and on a grid if it is long."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, CellValues, reals
from glampen._containers.containers import VARIABLE_AXIS, Container, Description, container_of
from glampen._containers.frames import Frame, PandasFrame, frame_of
from glampen._containers.grid import Grid
from glampen._containers.labels import Labels, is_pandas
from glampen._containers.names import is_id
from glampen._containers.table_roles import (
    Roles,
    coordinates,
    find_column,
    group_codes,
)

_LEAST_CROSSED = 0.5  # of the combinations of several ids; with fewer, one is nested in another


def are_nested(ids: Sequence[Array]) -> bool:
    """Whether few of the combinations of these ids occur. Each has an entry for each row."""
    combinations = math.prod(len(np.unique(values)) for values in ids)
    return len(ids) > 1 and group_codes(ids, len(ids[0])).max() + 1 <= _LEAST_CROSSED * combinations


def _with_ids_joined(axes: dict[str, Array]) -> dict[str, Array]:
    """The axes, with nested ids joined into one.

    A city within a country is one place, and makes no grid of cities by countries.
    """
    ids = {name: values for name, values in axes.items() if values.dtype.kind == "U"}
    if not are_nested(list(ids.values())):
        return axes
    joined = np.array(list(map(", ".join, zip(*ids.values()))))
    return {name: axes[name] for name in axes if name not in ids} | {", ".join(ids): joined}


class TableContainer(Container):
    """The variables of a table. Its other columns pass through.

    `is_new` marks rows that were added, whose cells are still copies. `known_classes` gives, by
    name, labels whose codes are fixed already.
    """

    def __init__(
        self, frame: Frame, roles: Roles, is_new: Array, known_classes: Mapping[str, list[Any]]
    ) -> None:
        self._frame, self._roles, self._is_new = frame, roles, is_new
        self._classes: dict[int, list[Any]] = {}
        for k in roles.variables:
            if frame.content(k) in ("category", "text"):
                known = known_classes.get(str(frame.names[k]), [])
                self._classes[k] = list(dict.fromkeys([*known, *frame.categories(k)]))
        columns = np.column_stack(list(map(self._numbers, roles.variables)))
        columns[is_new] = np.nan
        self._places = np.arange(len(frame))
        values, labels = self._on_a_grid(columns) if roles.is_long else self._as_it_is(columns)
        super().__init__(values, labels)
        if values.ndim > self._grid_axes:
            self.listing_axis = values.ndim - 1
            contents = set(map(frame.content, roles.variables))
            is_plain = isinstance(frame, PandasFrame) and contents == {"number"}
            self.must_list_variables = roles.is_long or not is_plain
        self.is_one_quantity = self.listing_axis is None

    def _numbers(self, column: int) -> Array:
        """A variable's values. Those of classes are their codes."""
        if column not in self._classes:
            return self._frame.numbers(column)
        codes = {label: code for code, label in enumerate(self._classes[column])}
        return np.array([codes.get(label, np.nan) for label in self._frame.labels(column)], float)

    def _variable_names(self) -> Array:
        return np.array([str(self._frame.names[k]) for k in self._roles.variables])

    def _axis_name(self, column: int, default: str) -> str:
        return default if self._frame.names[column] is None else str(self._frame.names[column])

    def _as_it_is(self, columns: Array) -> tuple[Array, Labels]:
        """The values and labels of a wide table: rows by variables."""
        frame, axes = self._frame, self._roles.axes
        self._grid_axes = 1
        if isinstance(frame, PandasFrame):
            is_series = frame.series is not None
            labels = Labels.of_table(self._pandas_variables())
        else:
            is_series = getattr(frame, "is_series", False)
            names, coords = ("index", "columns"), [None, self._variable_names()]
            ndim = 1 if is_series else 2
            labels = Labels(names[:ndim], coords[:ndim], is_table=True)
        if axes and axes[0] not in frame.index_columns:
            labels.coords[0] = coordinates(frame, axes[0])
            labels.originals.pop(0, None)
            labels.names = (self._axis_name(axes[0], "index"), *labels.names[1:])
        return (columns[:, 0] if is_series else columns), labels

    def _pandas_variables(self) -> Any:
        frame = self._frame
        assert isinstance(frame, PandasFrame)
        if frame.series is not None:
            return frame.result()
        return frame.table.iloc[:, self._roles.variables]

    def _on_a_grid(self, columns: Array) -> tuple[Array, Labels]:
        """The values and labels of a long table: its axes, then its variables if several."""
        named = enumerate(self._roles.axes)
        axes = {self._axis_name(k, f"level_{j}"): coordinates(self._frame, k) for j, k in named}
        axes = _with_ids_joined(axes)
        grid = Grid(axes)
        self._places, self._grid_axes = grid.places, len(axes)
        values = np.stack([grid.spread(column) for column in columns.T], axis=-1)
        self.exists = ~np.isnan(grid.spread(np.zeros(len(columns))))
        if columns.shape[1] == 1:
            return values[..., 0], Labels(tuple(axes), list(grid.coords))
        self.exists = self.exists[..., None]
        return values, Labels((*axes, VARIABLE_AXIS), [*grid.coords, self._variable_names()])

    def descriptions(self) -> list[Description]:
        frame = self._frame
        unnamed = isinstance(frame, PandasFrame) and getattr(frame.series, "name", 0) is None
        return [
            Description(
                None if unnamed else str(frame.names[k]) or None,
                "O" if k in self._classes else frame.dtype(k).kind,
                categories=self._classes.get(k),
            )
            for k in self._roles.variables
        ]

    def _by_row(self, name: str, other: Any) -> Array | None:
        """The other array with a row for each of the table's, if it is given in that way."""
        frame = self._frame
        if isinstance(other, str):
            values = frame.numbers(find_column(frame, other, name))
            return np.where(self._is_new, float(name == "where"), values)[:, None]
        if is_pandas(other) and isinstance(frame, PandasFrame):
            variables = self._pandas_variables()
            numbers = type(variables)(np.zeros(variables.shape), *variables.axes)
            return np.asarray(container_of(numbers).align(name, other))
        if (table := frame_of(other)) is not None and not is_pandas(other):
            other = np.column_stack([table.numbers(k) for k in range(len(table.names))])
        width = len(frame.names) - len(frame.index_columns)
        if width > 1 and np.shape(other) == (len(frame), width):
            return np.asanyarray(other)[:, self._roles.variables]
        if self._roles.is_long and np.shape(other) == (len(frame),):
            return reals(name, other)[:, None]
        return None if table is None else other

    def align(self, name: str, other: Any) -> ArrayLike:
        """As for any container, but `other` may also name a column or have a value per row."""
        if other is None or (by_row := self._by_row(name, other)) is None:
            return super().align(name, other)
        if not self._roles.is_long:
            return by_row if self.values.ndim == 2 else by_row.reshape(-1)
        by_row = by_row.reshape(len(by_row), -1)
        shape = self.values.shape[: self._grid_axes]
        on_grid = np.full((math.prod(shape), by_row.shape[1]), 0.0 if name == "where" else np.nan)
        on_grid[self._places] = by_row
        return on_grid.reshape(*shape, *by_row.shape[1:][: self.values.ndim - len(shape)])

    def _stays_in_new_rows(self, column: int) -> bool:
        """Whether a column is a label that never changes within a series, such as its site.

        It then holds in the gaps of that series too.
        """
        is_label = self._frame.content(column) in ("text", "category")
        if not (is_label or is_id(self._frame.names[column])):
            return False
        groups = [coordinates(self._frame, k) for k in self._roles.axes]
        series = group_codes([x for x in groups if x.dtype.kind == "U"], len(self._frame))
        both = group_codes([series, self._frame.labels(column).astype(str)], len(self._frame))
        return bool(both.max() == series.max())

    def replaced(self, holes: CellValues, estimates: CellValues) -> Any:
        frame, roles = self._frame, self._roles
        count = len(roles.variables)
        holes, estimates = (
            np.asarray(a).reshape(-1, count)[self._places] for a in (holes, estimates)
        )
        changes: dict[int, tuple[Array, Array | None]] = {}
        for column, is_filled, values in zip(roles.variables, holes.T, estimates.T):
            if is_filled.any():
                new = values[is_filled]
                if column in self._classes:
                    new = np.array(self._classes[column], object)[new.round().astype(int)]
                changes[column] = np.flatnonzero(is_filled), new
        filled = frame.changed(changes)
        if not self._is_new.any():
            return filled.result()
        unfilled = dict(zip(roles.variables, (self._is_new[:, None] & ~holes).T))
        for column in range(len(frame.names) - len(frame.index_columns)):
            if column not in (*roles.axes, *unfilled) and not self._stays_in_new_rows(column):
                unfilled[column] = self._is_new
        emptied = {k: (np.flatnonzero(rows), None) for k, rows in unfilled.items() if rows.any()}
        return filled.changed(emptied).result()  # type: ignore[arg-type]
