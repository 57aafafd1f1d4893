"""Matrices, with labels in their first row and column or without any."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np

from glampen._base import Array, CellValues, warn
from glampen._containers.grid import Grid
from glampen._containers.labels import Labels
from glampen._files.options import ReadOptions
from glampen._files.source import Filled, Source, axis_names
from glampen._files.tabular.absent import absent_rows
from glampen._files.tabular.axes import read_axes
from glampen._files.tabular.columns import Column, decimal_mark, read_values, tidy
from glampen._files.tabular.layout import find_layout
from glampen._files.tabular.rows import rounded
from glampen._files.tabular.sheets import Edit, Row, Sheet, read_body


class Matrix(Source):
    has_names = False

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        options.refuse_names("a matrix")
        self.sheet = sheet
        first_line, width, header, start, texts = find_layout(sheet, options)
        self.body = body = read_body(sheet, first_line, width, header)
        fields = [k for k in range(width) if header is None or k not in (start, *texts)]
        if header is not None:
            fields = [k for k in fields if header.cells[k] or any(map(tidy, body.columns[k]))]
        if not fields or any(map(tidy, itertools.chain(*body.columns[width:]))):
            raise ValueError(f"{sheet.path} has no values, or some in a column without a label")
        if header is not None and texts:
            warn(f"the columns {[header.cells[k] for k in texts]} hold text, and are not used")
        self._fields, self._label_field = np.array(fields), start
        self._date_format = options.date_format
        shape = len(body.lines), len(self._fields)
        flat = list(itertools.chain(*zip(*(body.columns[k] for k in self._fields))))
        cells = Column("a cell", flat, np.repeat(body.lines, shape[1]))
        edges = [] if header is None else self._edges(header, start)
        self._point = decimal_mark([cells, *edges], sheet.separator, options.decimal)
        y = read_values(cells, self._point, options.na)
        self._is_missing = np.isnan(y)
        corner = "" if header is None else header.cells[start]
        names = axis_names(
            options.axes, (corner if corner not in ("", "column") else "row", "column")
        )
        if header is None:
            options.refuse_all_but(
                {"sep", "decimal", "encoding", "sheet", "layout"}, "a bare matrix"
            )
            self._places, labels = np.arange(y.size), Labels(names, [None, None])
            y = y.reshape(shape)
        else:
            axes = read_axes(edges, self._point, sheet.guessed_encoding, options)
            spread = [own.ravel() for own in np.indices(shape)]
            positions = {name: own.positions[k] for name, own, k in zip(names, axes, spread)}
            grid = Grid(positions, "--repeats", options.repeats, np.asarray(cells.lines))
            shown = [None if own.texts is None else own.texts[k] for own, k in zip(axes, spread)]
            self._places, labels, y = grid.places, grid.labels(names, shown), grid.spread(y)
        labels.is_table = True
        super().__init__(sheet.path, {"value": y}, labels)

    def _edges(self, header: Row, start: int) -> list[Column]:
        across = [header.cells[k] for k in self._fields]
        down = self.body.column("the first column", start)
        return [down, Column("the header", across, [header.line] * len(across))]

    def _write(self, path: Path, cells: Array, values: Array) -> None:
        rows, columns = np.divmod(cells, len(self._fields))
        self.sheet.write(
            path, self.body, Edit(rows, self._fields[columns], values, {}), self._point
        )

    def _by_cell(self, values: CellValues) -> Array:
        on_grid = np.asarray(values)
        if on_grid.dtype.kind == "f":
            on_grid = rounded(on_grid, np.asarray(self.arrays["value"]))
        return on_grid.ravel()[self._places]

    def write_with_absent_rows(self, path: Path, axis: int, step: object) -> None:
        if axis != 0 or (coords := self.labels.coords[0]) is None:
            raise ValueError("--step adds rows, so it needs their labels in the first column")
        rows = self._places[:: len(self._fields)] // self.arrays["value"].shape[1]
        column = self.body.column("the first column", self._label_field)
        positions = {self._label_field: coords[rows]}
        edit = absent_rows(column, positions, self._label_field, step, self._date_format)
        self.sheet.write(path, self.body, edit, self._point)

    def write_copy(self, path: Path, filled: Filled) -> None:
        values = self._by_cell(filled.estimates)
        from_twin = self._is_missing & np.isnan(values)  # under a label that is repeated
        values[from_twin] = self._by_cell(self.arrays["value"])[from_twin]
        cells = np.flatnonzero(~np.isnan(values))
        self._write(path, cells, values[cells])

    def write_like(self, path: Path, values: CellValues) -> None:
        self._write(path, np.arange(len(self._places)), self._by_cell(values))
