"""The table in a text file or a worksheet, all of whose cells are read as text."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from glampen._axes.date_text import written_like
from glampen._axes.ordered_text import is_clock_time
from glampen._base import Array, warn
from glampen._files.digits import rounded_like
from glampen._files.options import ReadOptions
from glampen._files.tabular.axes import ReadAxis, as_axis
from glampen._files.tabular.changes import Changes, NewRow, check_rows
from glampen._files.tabular.columns import (
    Column,
    Values,
    decimal_mark,
    is_kept,
    is_missing,
    is_number,
    missing_codes,
    read_values,
)
from glampen._files.tabular.dates import NO_DATES, by_format, looks_like_a_date
from glampen._files.tabular.sheets import Body, Row, Sheet
from glampen._files.tabular.table import CLOCK, DATE, EMPTY, NUMBER, TEXT, Edit, Table

_SAMPLE = 300  # of a column's shapes, the commonest, which tell its content
_FLUXNET = "TIMESTAMP_START"  # that format's first column; it marks holes by -9999


class SheetTable(Table):
    """The `body` of a sheet, with its columns named by the `header` if there is one."""

    def __init__(self, sheet: Sheet, header: Row | None, body: Body, options: ReadOptions) -> None:
        self.path, self.sheet, self.body, self.lines = sheet.path, sheet, body, body.lines
        self.names = ([] if header is None else header.cells)[: len(body.columns)]
        self.names = self.names + [""] * (len(body.columns) - len(self.names))
        self.can_join = bool(sheet.separator)
        self._options, self.point = options, options.decimal or "."
        self._na = [*options.na, "-9999"] if _FLUXNET in self.names else list(options.na)
        self._columns = [
            body.column(f"column {name!r}" if name else f"column {field + 1}", field)
            for field, name in enumerate(self.names)
        ]
        self._axes: dict[int, ReadAxis] = {}
        self._contents: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.body.lines)

    def column(self, field: int) -> Column:
        return self._columns[field]

    def _content_of(self, cell: str) -> str:
        if is_missing(cell, self._na) or is_kept(cell):
            return EMPTY
        if is_number(cell):
            return NUMBER
        return DATE if looks_like_a_date(cell) else CLOCK if is_clock_time(cell) else TEXT

    def content(self, field: int) -> str:
        if field not in self._contents:
            column = self._columns[field]
            totals = dict.fromkeys((NUMBER, DATE, CLOCK, TEXT, EMPTY), 0)
            counts = np.bincount(column.shapes.codes)
            for shape in np.argsort(-counts)[:_SAMPLE].tolist():
                totals[self._content_of(column.specimens[shape])] += counts[shape]
            totals[EMPTY] = 0
            found = max(totals, key=totals.__getitem__) if any(totals.values()) else EMPTY
            form = self._options.date_format
            if found == TEXT and form and by_format(column, form) is not None:
                found = DATE
            self._contents[field] = found
        return self._contents[field]

    def codes(self, field: int) -> Array:
        return self._columns[field].distinct.codes

    def use(self, fields: Collection[int], more: Sequence[Column] = ()) -> None:
        """Let these columns settle the decimal mark, or the others if these leave it open."""
        used, separator = [*(self._columns[field] for field in fields), *more], self.sheet.separator
        try:
            self.point = decimal_mark(used, separator, self._options.decimal)
        except ValueError:
            self.point = decimal_mark([*used, *self._columns], separator, self._options.decimal)

    def axis(self, field: int) -> ReadAxis:
        if field not in self._axes:
            self._axes[field] = as_axis(self._columns[field], self.point, self._options.date_format)
        return self._axes[field]

    def labels(self, field: int) -> Array:
        column = self._columns[field]
        if self.content(field) == TEXT:
            self.axis(field)  # it refuses two spellings of one label
        return np.array(column.distinct.cells)[column.distinct.codes]

    def values(self, field: int) -> Values:
        fixed = np.isin(self.body.lines, self.sheet.fixed_lines(field, self._na))
        return read_values(self._columns[field], self.point, self._na, fixed)

    def check_axes(self, axes: Sequence[ReadAxis]) -> None:
        form, kinds = self._options.date_format, [axis.positions.dtype.kind for axis in axes]
        if form not in (None, NO_DATES) and "M" not in kinds and not self._options.is_side_file:
            raise ValueError(f"no axis has dates in the form of --date-format {form}")
        labels = (np.unique(axis.positions) for axis, kind in zip(axes, kinds) if kind == "U")
        is_ascii = all("".join(texts).isascii() for texts in labels)
        if (encoding := self.sheet.guessed_encoding) and not is_ascii:
            warn(f"the labels were read as {encoding}; set --encoding if they look wrong")

    def _date_texts(self, field: int, dates: Array, like: Array) -> list[str]:
        distinct, known = self._columns[field].distinct, self.axis(field).positions
        cells = np.array(distinct.cells, object)[distinct.codes].tolist()
        return written_like(dates, like, cells, known, self._options.date_format)

    def check_new_dates(self, field: int, dates: Array, like: Array) -> None:
        self._date_texts(field, dates, like)

    def as_written(self, field: int, estimates: Array, observed: Array) -> Array:
        if np.isnan(estimates).all():
            return estimates
        if np.isnan(observed).all():  # the column takes the digits of its neighbours
            by_distance = np.argsort(np.abs(np.arange(len(self.names)) - field))
            others = (k for k in by_distance if self.content(k) == NUMBER)
            with contextlib.suppress(StopIteration, ValueError):
                observed = self.values(next(others)).numbers
        return rounded_like(estimates, observed, missing_codes(self._na, self.point))

    def _new_rows(self, edit: Edit) -> list[NewRow]:
        new, count, lines = edit.new, len(self), self.body.lines
        above = [line for line in (*self.body.headers, *self.body.padded) if line < lines[0]]
        top = max(above, default=0)
        after = np.where(new.after >= 0, lines[new.after], top).tolist()
        rows = [
            NewRow(line, like, {}, {}, {}, [])
            for line, like in zip(after, lines[new.like].tolist())
        ]
        for field, sources in new.copied.items():
            for k in np.flatnonzero(sources >= 0).tolist():
                rows[k].copied[field] = int(lines[sources[k]])
        numbers = {field: values[count:] for field, values in edit.values.items()} | {**new.numbers}
        for field, values in numbers.items():
            for k in np.flatnonzero(~np.isnan(values)).tolist():
                rows[k].values[field] = float(values[k])
        for field, dates in new.dates.items():
            dated = np.flatnonzero(~np.isnat(dates))
            texts = self._date_texts(field, dates[dated], new.like[dated]) if len(dated) else []
            for k, text in zip(dated.tolist(), texts):
                rows[k].dates[field] = text
        for values in edit.columns.values():
            for row, value in zip(rows, values[count:].tolist()):
                row.extras.append(value)
        return rows

    def _changes(self, edit: Edit) -> Changes:
        count, lines = len(self), self.body.lines
        cells: dict[int, dict[int, float]] = {}
        for field, values in edit.values.items():
            rows = np.flatnonzero(edit.replaces_all | ~np.isnan(values[:count]))
            for line, value in zip(lines[rows].tolist(), values[rows].tolist()):
                cells.setdefault(line, {})[field] = value
        columns = {name: values[:count] for name, values in edit.columns.items()}
        return Changes(self.body, self.point, cells, columns, self._new_rows(edit))

    def write(self, path: Path, edit: Edit) -> None:
        self.sheet.write(path, self._changes(edit))

    def check(self, path: Path, edit: Edit) -> None:
        changes = self._changes(edit)
        check_rows(self.sheet, self.sheet.reopened(path), changes)
        self.sheet.check_rest(path, changes)
