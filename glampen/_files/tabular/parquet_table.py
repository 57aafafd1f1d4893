"""The table in a Parquet file or folder, whose columns have types of their own."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glampen._axes.coordinates import as_positions, pandas_index
from glampen._axes.date_text import written_like
from glampen._base import Array, cached_property, optional, reals, warn
from glampen._containers.packing import Packing
from glampen._files.comparing import Difference, compare_facts, differs
from glampen._files.options import ReadOptions
from glampen._files.tabular.arrow import arrow
from glampen._files.tabular.axes import ReadAxis
from glampen._files.tabular.columns import Values
from glampen._files.tabular.parquet_files import (
    ParquetFile,
    copy_markers,
    partition_keys,
    parts_of,
)
from glampen._files.tabular.roles import is_constant_within
from glampen._files.tabular.table import CLOCK, DATE, EMPTY, NUMBER, TEXT, Edit, Table
from glampen._files.targets import mark_as_own
from glampen._tables import columns

_NUMERIC_TYPES = ("integer", "floating", "boolean", "decimal", "null")
_MICROSECONDS_PER_HOUR = 3.6e9


def _compute() -> Any:
    return optional("pyarrow.compute", "tables")


def _as_coordinates(numbers: Array, kind: Any) -> Any:
    """New coordinates in a column's type, with nulls for NaN. A time of day comes in hours."""
    if not arrow().types.is_time(kind):
        return arrow().array(numbers, from_pandas=True).cast(kind)
    ticks = arrow().array(np.round(numbers * _MICROSECONDS_PER_HOUR), from_pandas=True)
    return ticks.cast("int64").cast(arrow().time64("us")).cast(kind)


def _first_difference(old: Any, new: Any) -> int | None:
    """The first row in which two columns of one type and length differ. NaN equals NaN here."""
    if old.equals(new):
        return None
    if arrow().types.is_floating(old.type):
        a, b = old.to_numpy(), new.to_numpy()
        is_other_number = (a != b) & ~(np.isnan(a) & np.isnan(b))
        is_other_null = old.is_null().to_numpy() != new.is_null().to_numpy()
        rows = np.flatnonzero(is_other_number | is_other_null)
        return int(rows[0]) if len(rows) else None
    pairs = enumerate(zip(old.to_pylist(), new.to_pylist()))
    return next((row for row, (a, b) in pairs if repr(a) != repr(b)), None)


class ParquetTable(Table):
    """The rows of a Parquet file, or of all the parts in a folder.

    The columns of the files come first. After them stand the columns that only the names of folders
    hold, or only pandas's description of an index.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        optional("pandas", "tables")
        self.path, self._codes = path, options.numeric_codes()
        self._parts = parts_of(path) if path.is_dir() else [path]
        self._files = list(map(ParquetFile.read, self._parts))
        if any(not file.table.schema.equals(self._files[0].table.schema) for file in self._files):
            raise ValueError(f"the parts of the dataset {path} differ in their columns")
        self._stored = whole = arrow().concat_tables([file.table for file in self._files])
        if not len(whole):
            raise ValueError(f"{path} has no rows")
        self._part = np.repeat(
            np.arange(len(self._files)), [len(file.table) for file in self._files]
        )
        keys = list(partition_keys(path, self._parts)) if path.is_dir() else []
        self._keys = [name for name in (keys[0] if keys else ()) if name not in whole.column_names]
        for name in self._keys:
            by_part = arrow().array([of_part.get(name) for of_part in keys])
            whole = whole.append_column(name, by_part.take(self._part))
        described = (self._stored.schema.pandas_metadata or {}).get("index_columns", [])
        for index in (entry for entry in described if isinstance(entry, dict) and entry["name"]):
            numbers = np.arange(index["start"], index["stop"], index["step"])
            if len(numbers) == len(whole):  # a range, which a new row would break
                whole = whole.append_column(str(index["name"]), arrow().array(numbers))
                self.takes_rows = False
        self._whole, self.names = whole, whole.column_names
        self.index_fields = [
            self.names.index(entry) for entry in described if isinstance(entry, str)
        ]
        self.can_join = not path.is_dir()

    def __len__(self) -> int:
        return len(self._whole)

    @cached_property
    def frame(self) -> Any:
        """The table as pandas reads it, with its index and the labels of its columns."""
        return self._stored.to_pandas()

    def series(self, field: int) -> Any:
        return self._whole.column(field).to_pandas()

    def content(self, field: int) -> str:
        column, types = self._whole.column(field), arrow().types
        if any(getattr(types, f"is_{kind}")(column.type) for kind in _NUMERIC_TYPES):
            return EMPTY if column.null_count == len(column) else NUMBER
        if types.is_timestamp(column.type) or types.is_date(column.type):
            return DATE if not column.null_count else TEXT
        if types.is_time(column.type):
            return CLOCK
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            kind = as_positions(np.unique(self.labels(field)[:100])).dtype.kind
            return DATE if kind == "M" else TEXT
        return TEXT

    def codes(self, field: int) -> Array:
        if arrow().types.is_nested(self._whole.column(field).type):
            return np.arange(len(self))
        return optional("pandas", "tables").factorize(self.series(field), use_na_sentinel=False)[0]

    def axis(self, field: int) -> ReadAxis:
        name, series = self.names[field], self.series(field)
        labels = columns.labels({name: series}, name)
        if self.content(field) == CLOCK:
            ticks = self._whole.column(field).cast(arrow().time64("us"), safe=False).cast("int64")
            return ReadAxis(ticks.to_numpy() / _MICROSECONDS_PER_HOUR, labels)
        positions, index = as_positions(series), pandas_index(series)
        is_converted = index is None and labels.dtype != positions.dtype
        return ReadAxis(positions, labels if is_converted else index)

    def labels(self, field: int) -> Array:
        return np.asarray(self.series(field).astype(str), str)

    def zone(self, field: int) -> Any:
        return getattr(self._whole.column(field).type, "tz", None)

    def _packing(self, field: int) -> Packing:
        kind, types = self._whole.column(field).type, arrow().types
        if self.content(field) not in (NUMBER, EMPTY):
            raise ValueError(f"column {self.names[field]!r} must hold numbers; it holds {kind}")
        is_plain = not (types.is_decimal(kind) or types.is_null(kind))
        dtype = np.dtype(kind.to_pandas_dtype() if is_plain else float)
        return Packing(dtype).with_codes(self._codes)

    def values(self, field: int) -> Values:
        packing, nulls = self._packing(field), self._whole.column(field).null_count
        numbers = reals(f"column {self.names[field]!r}", self.series(field))
        missing = np.isnan(numbers)
        stored = np.where(missing, 0, numbers).astype(packing.dtype)
        rules = Counter({"null": nulls, "NaN": int(missing.sum()) - nulls})
        rules += packing.count_holes(stored[~missing])
        numbers = np.where(missing, np.nan, packing.unpack(stored))
        return Values(numbers, np.isnan(numbers), rules)

    def keeps_series_together(self, series: Array) -> bool:
        keys = (self.codes(self.names.index(name)) for name in self._keys)
        return self.takes_rows and all(is_constant_within(series, codes) for codes in keys)

    def _new_dates(self, field: int, dates: Array, like: Array) -> Any:
        kind, is_given = self._whole.column(field).type, ~np.isnat(dates)
        if arrow().types.is_temporal(kind):
            unit = "M8[D]" if arrow().types.is_date(kind) else dates.dtype
            return arrow().array(dates.astype(unit)).cast(kind)
        texts, cells = np.full(len(dates), None), self.labels(field).tolist()
        known = self.axis(field).positions
        texts[is_given] = written_like(dates[is_given], like[is_given], cells, known)
        return arrow().array(texts, "string").cast(kind)

    def check_new_dates(self, field: int, dates: Array, like: Array) -> None:
        try:
            self._new_dates(field, dates.astype(np.result_type(dates, "M8[us]")), like)
        except arrow().ArrowException as error:
            raise ValueError(
                f"column {self.names[field]!r} cannot hold the new dates: {error}"
            ) from None

    def _new_cells(self, field: int, edit: Edit) -> Any:
        """The cells of the new rows in one column, before any is filled."""
        new, column = edit.new, self._stored.column(field)
        sources = new.copied.get(field, np.full(len(new.after), -1))
        cells = column.take(arrow().array(sources, mask=sources < 0))
        if field in new.dates:
            dates = new.dates[field].astype(np.result_type(new.dates[field], "M8[us]"))
            return _compute().if_else(sources < 0, self._new_dates(field, dates, new.like), cells)
        if field in new.numbers:
            numbers = _as_coordinates(new.numbers[field], column.type)
            return _compute().if_else(sources < 0, numbers, cells)
        is_unused_index = field in self.index_fields and field not in new.copied
        if is_unused_index and arrow().types.is_integer(column.type):  # it counts on
            numbers = _compute().max(column).as_py() + 1 + np.arange(len(sources))
            return arrow().chunked_array([numbers]).cast(column.type)
        return cells

    def _patched(self, field: int, column: Any, values: Array) -> Any:
        packing, holes = self._packing(field), ~np.isnan(values)
        if not holes.any():
            return column
        packing.warn_beyond(packing.count_beyond(values[holes]))
        new = arrow().array(packing.pack(np.where(holes, values, 0), packing.dtype))
        kind = new.type if arrow().types.is_null(column.type) else column.type
        return _compute().if_else(holes, new.cast(kind, safe=False), column.cast(kind))

    def _edited(self, edit: Edit) -> Any:
        """The edited table: the old rows, and then the new."""
        fields, arrays = [], []
        for number, (field, column) in enumerate(zip(self._stored.schema, self._stored.columns)):
            if len(edit.new.after):
                chunks = [*column.chunks, *self._new_cells(number, edit).chunks]
                column = arrow().chunked_array(chunks, field.type)
            if edit.replaces_all and number in edit.values:
                column = arrow().array(edit.values[number], from_pandas=True)
            elif number in edit.values:
                column = self._patched(number, column, edit.values[number])
            if column.null_count and not field.nullable:
                if not edit.replaces_all:
                    warn(f"the new rows lack {field.name!r}, so that column is now optional")
                field = field.with_nullable(True)
            fields.append(field.with_type(column.type))
            arrays.append(column)
        for name, values in edit.columns.items():
            arrays.append(arrow().array(values, from_pandas=True))
            fields.append(arrow().field(name, arrays[-1].type))
        return arrow().table(arrays, schema=arrow().schema(fields, self._stored.schema.metadata))

    def _layout(self, edit: Edit) -> list[tuple[Array, Array]]:
        """For each file: its rows among the old and the new ones, and the row group of each."""
        new, old = edit.new, np.arange(len(self))
        beside = np.maximum(new.after, 0)
        if self._keys:  # only the part of its own series has the right name
            beside = np.where(self._part[beside] == self._part[new.like], beside, new.like)
        anchors = np.append(old, beside)
        is_first = np.append(np.zeros(len(old), bool), new.after < 0)
        order = np.lexsort([~is_first, anchors])
        groups = np.concatenate([file.group_of_row for file in self._files])
        chosen = [order[self._part[anchors[order]] == number] for number in range(len(self._files))]
        return [(rows, groups[anchors[rows]]) for rows in chosen]

    def _copies(self, path: Path) -> list[Path]:
        return [path / part.relative_to(self.path) for part in self._parts]

    def write(self, path: Path, edit: Edit) -> None:
        table = self._edited(edit)
        for file, copy, (rows, groups) in zip(self._files, self._copies(path), self._layout(edit)):
            part = table.take(rows)
            copy.parent.mkdir(parents=True, exist_ok=True)
            file.write(copy, part, groups, self._stays_sorted(file, part, groups, edit))
        if self.path.is_dir():
            copy_markers(self.path, path)
            mark_as_own(path, path)

    def _stays_sorted(self, file: ParquetFile, part: Any, groups: Array, edit: Edit) -> bool:
        """Whether the edited part is still in the order that its footer states. It warns if not."""
        names = file.sorted_by
        is_key_filled = any(self.names[field] in names for field in edit.values)
        if not names or not (len(edit.new.after) or is_key_filled):
            return True
        keys, key_columns = [("group", "ascending")], {"group": groups}
        for k, order in enumerate(file.metadata.row_group(0).sorting_columns):
            keys.append((str(k), "descending" if order.descending else "ascending"))
            key_columns[str(k)] = part[names[k]]
        table = arrow().table(key_columns)
        with contextlib.suppress(arrow().ArrowException):
            if (np.diff(_compute().sort_indices(table, keys).to_numpy().astype(int)) == 1).all():
                return True
        warn(f"the copy is no longer sorted by {names}, and does not say that it is")
        return False

    def check(self, path: Path, edit: Edit) -> None:
        for file, part, (rows, _) in zip(self._files, self._copies(path), self._layout(edit)):
            copy = ParquetFile.read(part)
            if len(copy.table) != len(rows):
                raise differs("the number of rows", len(rows), len(copy.table))
            names = [*file.table.column_names, *edit.columns]
            if copy.table.column_names != names:
                raise differs("the list of columns", names, copy.table.column_names)
            self._check_cells(copy.table, rows, edit)
            untyped = [
                field.name for field in file.table.schema if arrow().types.is_null(field.type)
            ]
            old, new = [
                {k: v for k, v in each.facts().items() if k[0] not in untyped}
                for each in (file, copy)
            ]
            compare_facts(old, new, added=edit.columns)

    def _check_cells(self, copy: Any, rows: Array, edit: Edit) -> None:
        for number, (field, column) in enumerate(zip(self._stored.schema, self._stored.columns)):
            found, is_kept = copy.column(number), rows < len(self)
            if number in edit.values:
                is_filled = ~np.isnan(edit.values[number][rows])
                if np.isnan(reals("a column", found.filter(is_filled).to_pandas())).any():
                    raise Difference(f"a hole in the column {field.name!r} is still empty")
                is_kept &= ~is_filled
            if arrow().types.is_null(field.type):
                continue
            if found.type != field.type:
                what = f"the type of the column {field.name!r}"
                raise differs(what, str(field.type), str(found.type))
            old, new = column.take(rows[is_kept]), found.filter(is_kept)
            if (k := _first_difference(old, new)) is not None:
                what = f"row {rows[is_kept][k]} of the column {field.name!r}"
                raise differs(what, old[k].as_py(), new[k].as_py())

    def join(self, parts: Sequence[Path], path: Path) -> None:
        files = list(map(ParquetFile.read, parts))
        if any(not file.table.schema.equals(files[0].table.schema) for file in files):
            raise ValueError("the files differ in their columns; give --out a folder")
        counts = np.cumsum([0, *(file.metadata.num_row_groups for file in files)])
        groups = np.concatenate([file.group_of_row + start for file, start in zip(files, counts)])
        files[0].write(path, arrow().concat_tables([file.table for file in files]), groups)
