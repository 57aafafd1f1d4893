"""Which way to read a text file or a workbook: its sheet or separator, and long or wide."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from glampen._base import Array, warn
from glampen._containers.labels import Labels
from glampen._files.options import ReadOptions
from glampen._files.source import Source, axis_names
from glampen._files.tabular.axes import as_axis
from glampen._files.tabular.columns import Column, is_number, tidy
from glampen._files.tabular.header import rows_of_units
from glampen._files.tabular.layout import Layout, UnclearLayout, find_layout
from glampen._files.tabular.records import Records
from glampen._files.tabular.sheet_table import SheetTable
from glampen._files.tabular.sheets import Row, Sheet, find_header, key, read_body
from glampen._files.tabular.text import TextSheet, text_sheets
from glampen._files.tabular.wide import Matrix
from glampen._files.tabular.workbooks import workbook_sheets

Sheets = Callable[[Path, ReadOptions], Iterator[Sheet]]
_LEAST_ROWS = 3  # with a number, for a sheet to hold data


def _has_numbers(sheet: Sheet) -> bool:
    return sum(any(map(is_number, row.cells)) for row in sheet.head) >= _LEAST_ROWS


def _first(sheets: Iterable[Sheet]) -> Sheet | None:
    """The likeliest reading of a text; or a workbook's only sheet, but for those of remarks."""
    found = []
    for sheet in sheets:
        if sheet.separator:
            return sheet
        found.append(sheet)
    found = list(filter(_has_numbers, found)) or found
    if len(found) > 1:
        names = [sheet.name for sheet in found]
        raise ValueError(f"the sheets {names} each hold a table; choose with --sheet")
    return found[0] if found else None


class _Readings:
    """The ways to read a file, the likeliest first. Each is made once, when it is needed."""

    def __init__(self, sheets: Sheets, path: Path, options: ReadOptions) -> None:
        self._path, self._unseen = path, sheets(path, options)
        self._seen: list[Sheet] = []

    def __iter__(self) -> Iterator[Sheet]:
        yield from list(self._seen)
        for sheet in self._unseen:
            if sheet.head:
                self._seen.append(sheet)
                yield sheet

    def with_names(self, names: Sequence[str]) -> Sheet | None:
        return _first(sheet for sheet in self if find_header(sheet, names) is not None)

    def likeliest(self) -> Sheet:
        """The first reading in which the rows have several cells."""
        sheet = _first(sheet for sheet in self if sheet.usual_width > 1) or _first(self)
        if sheet is None:
            raise ValueError(f"{self._path} is empty")
        return sheet

    def require(self, names: Sequence[str]) -> Sheet:
        """The reading whose header has these names, or an error that shows the file's columns."""
        if (sheet := self.with_names(names)) is not None:
            return sheet
        wanted, sheet = set(map(key, names)), self.likeliest()
        header = max(
            sheet.head,
            key=lambda row: (len(wanted & {*map(key, row.cells)}), row.width >= sheet.usual_width),
        )
        absent = [name for name in names if key(name) not in map(key, header.cells)]
        columns = header.cells[:12]
        raise ValueError(
            f"{self._path} has no column {absent[0]!r}; its columns seem to be {columns}"
        )


def _with_row_names(sheet: Sheet, header: Row) -> Row:
    """The header with a field over the names of the rows, which R leaves out."""
    below = [row for row in sheet.head if row.line > header.line]
    is_short = all(len(row.cells) == len(header.cells) + 1 for row in below)
    is_named = len({row.cells[0] for row in below}) == len(below) > 1
    if sheet.separator and is_short and is_named and any(row.cells[-1] for row in below):
        return Row(header.line, ["", *header.cells])
    return header


class _HeadedTable(SheetTable):
    """The table under a header row."""

    def __init__(self, sheet: Sheet, header: Row, options: ReadOptions) -> None:
        units = rows_of_units(sheet, header, options.na)
        header = _with_row_names(sheet, header)
        body = read_body(sheet, header.line + 1, header.width, header, units)
        super().__init__(sheet, header, body, options)

    def join(self, parts: Sequence[Path], path: Path) -> None:
        names = list(filter(None, self.names))
        readings = (_Readings(text_sheets, part, self._options) for part in parts)
        tables = [_named_table(reading, names, self._options) for reading in readings]
        if len({(*table.names, table.sheet.separator) for table in tables}) > 1:
            raise ValueError("the files differ in their columns or separators; give --out a folder")
        pieces = [
            (table.sheet, table.body) for table in tables if isinstance(table.sheet, TextSheet)
        ]
        pieces[0][0].write_joined(path, pieces)


def _named_table(readings: _Readings, names: Sequence[str], options: ReadOptions) -> SheetTable:
    sheet = readings.require(names)
    header = find_header(sheet, names)
    assert header is not None
    return _HeadedTable(sheet, header, options)


def _matrix(sheet: Sheet, layout: Layout, options: ReadOptions) -> Source:
    width, header = layout.width, layout.header
    start, texts = layout.label_field, layout.text_fields
    body = read_body(sheet, layout.first_line, width, header, layout.units)
    table = SheetTable(sheet, header, body, options)
    fields = [k for k in range(width) if header is None or k not in (start, *texts)]
    if header is not None:
        fields = [k for k in fields if header.cells[k] or any(map(tidy, body.columns[k]))]
    if not fields or any(map(tidy, itertools.chain(*body.columns[width:]))):
        raise ValueError(f"{sheet.path} has no values, or some in a column without a label")
    corner = "" if header is None else header.cells[start]
    names = axis_names(options.axes, (corner if corner not in ("", "column") else "row", "column"))
    labels = Labels(names, [None, None])
    if header is None:
        options.refuse_all_but(
            {"sep", "decimal", "encoding", "sheet", "layout", "step"}, "a bare matrix"
        )
        table.use(fields)
        return Matrix(table, options, fields, labels)
    if texts:
        warn(f"the columns {[header.cells[k] for k in texts]} hold text, and are not used")
    titles = Column("the header", [header.cells[k] for k in fields], [header.line] * len(fields))
    table.use([start, *fields], [titles])
    across = as_axis(titles, table.point, options.date_format)
    table.check_axes([table.axis(start), across])
    return Matrix(table, options, fields, labels, start, across)


def _as_far_as_it_has(readings: _Readings, options: ReadOptions) -> ReadOptions:
    """The options for a side file.

    It may lack some axes, call its values something else, or be a matrix.
    """
    axes = [name for name in options.axes or () if readings.with_names([name])]
    values = list(options.values)
    if options.may_lack_value and not (values and readings.with_names([*axes, *values])):
        values = []
    is_long = values or len(axes) > 1 or readings.likeliest().usual_width == 2
    if axes and is_long:
        return dataclasses.replace(options, axes=axes, values=values, layout="long")
    layout = None if options.layout == "long" else options.layout
    return dataclasses.replace(options, axes=None, values=values, layout=layout)


def _read(sheets: Sheets, path: Path, options: ReadOptions) -> Source:
    readings = _Readings(sheets, path, options)
    if options.is_side_file:
        options = _as_far_as_it_has(readings, options)
    names = [*(options.axes or ()), *options.values, *options.roles.values()]
    is_named = options.values or (names and readings.with_names(options.axes or names))
    if names and (options.layout == "long" or (options.layout is None and is_named)):
        return Records(_named_table(readings, names, options), options)
    sheet = readings.likeliest()
    layout = find_layout(sheet, options)
    if layout.is_clear and options.layout != "long":
        return _matrix(sheet, layout, options)
    header = layout.header
    if header is None or options.axes or all(map(is_number, filter(None, header.cells))):
        raise UnclearLayout(f"line {layout.first_line - 1 or 1}", (header or sheet.head[0]).cells)
    return Records(_HeadedTable(sheet, header, options), options)


def read_text(path: Path, options: ReadOptions) -> Source:
    return _read(text_sheets, path, options)


def read_workbook(path: Path, options: ReadOptions) -> Source:
    return _read(workbook_sheets, path, options)


def read_coordinates(
    path: Path, labels: Labels, options: ReadOptions, is_workbook: bool
) -> list[Array]:
    """The columns that are called like the axes.

    Labels, and the dates of a model calendar, stay text, which the axis knows how to read.
    """
    readings = _Readings(workbook_sheets if is_workbook else text_sheets, path, options)
    table = _named_table(readings, labels.names, options)
    table.use(fields := list(map(table.field, labels.names)))
    distinct = [table.column(field).distinct for field in fields]
    return [
        np.array(found.cells)[found.codes]
        if labels.takes_text(axis)
        else table.axis(field).positions
        for axis, (field, found) in enumerate(zip(fields, distinct))
    ]
