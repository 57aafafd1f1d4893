"""Which way to read a text file or a workbook: its sheet or separator, and long or wide."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from glampen._base import Array
from glampen._containers.labels import Labels
from glampen._files.options import ReadOptions
from glampen._files.source import Source
from glampen._files.tabular.axes import read_axis
from glampen._files.tabular.columns import decimal_mark
from glampen._files.tabular.long import LongTable, Table, read_table
from glampen._files.tabular.sheets import Sheet, find_header, key
from glampen._files.tabular.text import TextSheet, text_sheets
from glampen._files.tabular.wide import Matrix
from glampen._files.tabular.workbooks import workbook_sheets

Sheets = Callable[[Path, ReadOptions], Iterator[Sheet]]


def _first(sheets: Iterable[Sheet]) -> Sheet | None:
    """Of text the likeliest reading; of a workbook the only sheet."""
    found = []
    for sheet in sheets:
        if sheet.separator:
            return sheet
        found.append(sheet)
    if len(found) > 1:
        names = [sheet.name for sheet in found]
        raise ValueError(f"the sheets {names} each hold a table; choose with --sheet")
    return found[0] if found else None


class _Readings:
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
        """The one in which the rows have several cells."""
        sheet = _first(sheet for sheet in self if sheet.usual_width > 1) or _first(self)
        if sheet is None:
            raise ValueError(f"{self._path} is empty")
        return sheet

    def require(self, names: Sequence[str]) -> Sheet:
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


class _LongText(LongTable):
    def join(self, parts: Sequence[Path], axis: str, path: Path) -> None:
        tables = [read_columns(own, self.labels.names, self.options, text_sheets) for own in parts]
        sheets = [own.sheet for own in tables if isinstance(own.sheet, TextSheet)]
        if len({(*own.header.cells, own.sheet.separator) for own in tables}) > 1:
            raise ValueError("the files differ in their columns or separators; give --out a folder")
        pieces = [sheet.around(own.body) for sheet, own in zip(sheets, tables)]
        sheets[0].save(path, [pieces[0][0], *(body for _, body, _ in pieces), pieces[-1][2]])


def read_columns(path: Path, names: Sequence[str], options: ReadOptions, sheets: Sheets) -> Table:
    return read_table(_Readings(sheets, path, options).require(names), names)


def _as_far_as_it_has(readings: _Readings, options: ReadOptions) -> ReadOptions:
    """A second file may lack some axes, and call its values something else, or be a matrix."""
    axes = [name for name in options.axes or () if readings.with_names([name])]
    value = options.value
    if options.may_lack_value and not (value and readings.with_names([*axes, value])):
        value = None
    is_long = value is not None or len(axes) > 1 or readings.likeliest().usual_width == 2
    if axes and is_long:
        return dataclasses.replace(options, axes=axes, value=value, layout="long")
    layout = None if options.layout == "long" else options.layout
    return dataclasses.replace(options, axes=None, value=value, layout=layout)


def _read(sheets: Sheets, path: Path, options: ReadOptions) -> Source:
    readings = _Readings(sheets, path, options)
    if options.is_side_file:
        options = _as_far_as_it_has(readings, options)
    is_named = options.value is not None or (options.axes and readings.with_names(options.axes))
    if options.layout != "long" and (options.layout is not None or not is_named):
        return Matrix(readings.likeliest(), options)
    if not options.axes:
        raise ValueError("name the columns that hold the coordinates with --axes")
    sheet = readings.require([*options.axes, *options.roles.values()])
    return (_LongText if sheet.separator else LongTable)(sheet, options.axes, options)


def read_text(path: Path, options: ReadOptions) -> Source:
    return _read(text_sheets, path, options)


def read_workbook(path: Path, options: ReadOptions) -> Source:
    return _read(workbook_sheets, path, options)


def read_coordinates(
    path: Path, labels: Labels, options: ReadOptions, is_workbook: bool
) -> list[Array]:
    """The columns that are called like the axes. Labels, and the dates of a model calendar, stay
    text, which the axis knows how to read."""
    table = read_columns(
        path, labels.names, options, workbook_sheets if is_workbook else text_sheets
    )
    columns = list(map(table.column, labels.names))
    point = decimal_mark(columns, table.sheet.separator, options.decimal)
    return [
        np.array(own.distinct.cells)[own.distinct.codes]
        if labels.takes_text(axis)
        else read_axis(own, point, options.date_format).positions
        for axis, own in enumerate(columns)
    ]
