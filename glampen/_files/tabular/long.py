"""Long tables, with a row for each cell."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from glampen._containers.grid import Grid
from glampen._files.options import ReadOptions
from glampen._files.source import FLAG, Filled, Source, free_name
from glampen._files.tabular import rows
from glampen._files.tabular.absent import absent_rows
from glampen._files.tabular.axes import read_axes
from glampen._files.tabular.columns import Column, decimal_mark, read_values
from glampen._files.tabular.sheets import (
    Body,
    Edit,
    NewRow,
    Row,
    Sheet,
    find_header,
    key,
    read_body,
)


class Table(NamedTuple):
    sheet: Sheet
    header: Row
    body: Body
    fields: dict[str, int]  # of every column, under the name asked for where there is one

    def column(self, name: str) -> Column:
        return self.body.column(f"column {name!r}", self.fields[name])


def _with_row_names(sheet: Sheet, header: Row) -> Row:
    """R leaves out the header's field over the names of the rows."""
    below = [row for row in sheet.head if row.line > header.line]
    is_short = all(len(row.cells) == len(header.cells) + 1 for row in below)
    is_named = len({row.cells[0] for row in below}) == len(below) > 1
    if sheet.separator and is_short and is_named and any(row.cells[-1] for row in below):
        return Row(header.line, ["", *header.cells])
    return header


def read_table(sheet: Sheet, names: Sequence[str]) -> Table:
    """Some row of the sheet holds all the names."""
    header = find_header(sheet, names)
    assert header is not None
    header = _with_row_names(sheet, header)
    fields = {title: k for k, title in enumerate(header.cells) if title}
    for name in names:
        places = [k for k, title in enumerate(header.cells) if title == name]
        places = places or [k for k, title in enumerate(header.cells) if key(title) == key(name)]
        if len(places) > 1:
            raise ValueError(f"{len(places)} columns are called {name!r}; rename all but one")
        fields.pop(header.cells[places[0]], None)
        fields[name] = places[0]
    return Table(sheet, header, read_body(sheet, header.line + 1, header.width, header), fields)


def find_mark(used: list[Column], others: Iterable[Column], sheet: Sheet, given: str | None) -> str:
    """The decimal mark of the columns in use; if they leave it open, the others may settle it."""
    try:
        return decimal_mark(used, sheet.separator, given)
    except ValueError:
        return decimal_mark([*used, *others], sheet.separator, given)


class LongTable(Source):
    has_room = True

    def __init__(self, sheet: Sheet, axes: Sequence[str], options: ReadOptions) -> None:
        self.options, roles = options, options.roles
        names = [*axes, *roles.values()]
        if len(set(map(key, axes))) < len(axes) or {*axes} & {*roles.values()}:
            raise ValueError("a column may be an axis only once, and not also hold values")
        self.table = table = read_table(sheet, names)
        others = [name for name in table.fields if name not in names]
        if "value" not in roles:
            if len(others) != 1:
                raise ValueError(f"say which column to use with --value; the others are {others}")
            roles["value"] = others.pop()
        used = {name: table.column(name) for name in (*axes, *roles.values())}
        self._point = find_mark(
            list(used.values()), map(table.column, others), sheet, options.decimal
        )
        found = read_axes(
            [used[name] for name in axes], self._point, sheet.guessed_encoding, options
        )
        positions = {name: own.positions for name, own in zip(axes, found)}
        self._grid = Grid(positions, "--repeats", options.repeats, table.body.lines)
        read = {
            role: read_values(used[name], self._point, options.na) for role, name in roles.items()
        }
        self._field, self._is_missing = table.fields[roles["value"]], np.isnan(read["value"])
        labels = self._grid.labels(axes, [own.texts for own in found])
        super().__init__(sheet.path, rows.to_arrays(self._grid, read, options), labels)

    def write_with_absent_rows(self, path: Path, axis: int, step: object) -> None:
        table, grid, names = self.table, self._grid, self.labels.names
        codes = np.unravel_index(grid.places, grid.shape)
        positions = {table.fields[name]: x[k] for name, x, k in zip(names, grid.coords, codes)}
        column, field = table.column(names[axis]), table.fields[names[axis]]
        edit = absent_rows(column, positions, field, step, self.options.date_format)
        table.sheet.write(path, table.body, edit, self._point)

    def write_copy(self, path: Path, filled: Filled) -> None:
        table, grid, y = self.table, self._grid, np.asarray(self.arrays["value"])
        values, extras, new_places = rows.row_changes(grid, self._is_missing, y, filled)
        values = rows.rounded(values, y)
        name, count = table.header.cells[self._field], len(grid.places)
        columns = {
            free_name(name, extra, table.header.cells): own
            if extra == FLAG
            else rows.rounded(own, y)
            for extra, own in extras.items()
        }
        axis_fields = [table.fields[axis] for axis in self.labels.names]
        new_rows = []
        for k, after in rows.new_row_order(grid, new_places):
            index = np.unravel_index(new_places[k], grid.shape)
            copied = {f: int(first[i]) for f, first, i in zip(axis_fields, grid.first_rows, index)}
            own_extras = [own[count + k] for own in columns.values()]
            new_rows.append(NewRow(after, copied, {self._field: values[count + k]}, own_extras))
        changed = np.flatnonzero(~np.isnan(values[:count]))
        old_rows = {name: own[:count] for name, own in columns.items()}
        fields = np.full(len(changed), self._field)
        edit = Edit(changed, fields, values[changed], old_rows, new_rows)
        table.sheet.write(path, table.body, edit, self._point)
