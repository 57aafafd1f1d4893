"""Parquet, through pyarrow: a long table, or a pandas index beside a column for each series."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import Array, CellValues, optional, reals
from glampen._containers.labels import Labels, is_row_count
from glampen._containers.packing import Packing
from glampen._containers.parts import Reading, take_apart
from glampen._files.grid import grid_of_columns
from glampen._files.options import ReadOptions
from glampen._files.source import Filled, Source, axis_names, cut_short, free_name, pick_value
from glampen._files.tabular import rows
from glampen._files.tabular.sheets import key


class _File:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.arrow, self._parquet = (
            optional(own, "tables") for own in ("pyarrow", "pyarrow.parquet")
        )
        optional("pandas", "tables")
        try:
            with self._parquet.ParquetFile(path) as file:
                self.table, metadata = file.read(), file.metadata
        except (self.arrow.ArrowInvalid, OSError) as error:
            raise cut_short(path, error) from None
        codec = metadata.row_group(0).column(0).compression if metadata.num_row_groups else "SNAPPY"
        self._compression = {"UNCOMPRESSED": "NONE"}.get(codec, codec)
        self.frame = self.table.to_pandas()
        self._codes = options.numeric_codes()

    def packing(self, name: str) -> Packing:
        kind, types = self.table[name].type, self.arrow.types
        is_plain = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
        if not (is_plain or types.is_decimal(kind) or types.is_null(kind)):
            raise ValueError(f"column {name!r} must hold numbers; it holds {kind}")
        return Packing(np.dtype(kind.to_pandas_dtype() if is_plain else float)).with_codes(
            self._codes
        )

    def values(self, name: str) -> Array:
        packing, column = self.packing(name), self.table[name]
        numbers = reals(f"column {name!r}", column.to_pandas())
        missing = np.isnan(numbers)
        stored = np.where(missing, 0, numbers).astype(packing.dtype)
        return np.where(missing, np.nan, packing.unpack(stored))

    def with_values(self, table: Any, name: str, values: Array) -> Any:
        """NaN leaves a row as it is."""
        packing, holes, field = self.packing(name), ~np.isnan(values), table.schema.field(name)
        packing.warn_beyond(packing.count_beyond(values[holes]))
        new = self.arrow.array(packing.pack(np.where(holes, values, 0), packing.dtype))
        if self.arrow.types.is_null(field.type):
            field = field.with_type(new.type)
        compute, old = optional("pyarrow.compute", "tables"), table[name].cast(field.type)
        column = compute.if_else(holes, new.cast(field.type, safe=False), old)
        return table.set_column(table.schema.get_field_index(name), field, column)

    def write(self, table: Any, path: Path) -> None:
        self._parquet.write_table(table, path, compression=self._compression)

    def write_with_absent_rows(
        self, path: Path, axes: Sequence[str], axis: int, step: object
    ) -> None:
        table = take_apart(self.table, Reading(axes, {axis: step})).single()
        nowhere = np.zeros(table.values.shape, bool)
        self.write(table.replaced(nowhere, table.values), path)

    def join(self, parts: Sequence[Path], path: Path) -> None:
        tables = [self._parquet.read_table(own) for own in parts]
        if any(not own.schema.equals(tables[0].schema) for own in tables):
            raise ValueError("the files differ in their columns; give --out a folder")
        self.write(self.arrow.concat_tables(tables), path)


def _column_called(path: Path, name: str, known: Sequence[str]) -> str:
    found = [own for own in known if own == name] or [k for k in known if key(k) == key(name)]
    if len(found) != 1:
        raise ValueError(f"{path} has no column {name!r}; its columns are {list(known)[:12]}")
    return found[0]


class _Long(Source):
    has_room = True

    def __init__(self, path: Path, file: _File, axes: Sequence[str], options: ReadOptions) -> None:
        has_named_index = any(name is not None for name in file.frame.index.names)
        frame = file.frame.reset_index(drop=not has_named_index)
        known = list(map(str, frame.columns))
        frame.columns = known
        self._axes = [_column_called(path, name, known) for name in axes]
        roles = {role: _column_called(path, name, known) for role, name in options.roles.items()}
        others = [own for own in known if own not in (*self._axes, *roles.values())]
        self._name = roles["value"] = roles.get("value") or pick_value(path, others, known)
        columns = {given: frame[own] for given, own in zip(axes, self._axes)}
        self._grid, labels = grid_of_columns(columns, axes, "--repeats", options.repeats)
        read = {role: file.values(name) for role, name in roles.items()}
        self._file, self._is_missing = file, np.isnan(read["value"])
        super().__init__(path, rows.to_arrays(self._grid, read, options), labels)

    def _with_new_rows(self, places: Array) -> Any:
        """They have their coordinates, and nothing else."""
        arrow, table = self._file.arrow, self._file.table
        index = np.unravel_index(places, self._grid.shape)
        sources = {k: first[own] for k, first, own in zip(self._axes, self._grid.first_rows, index)}
        schema = arrow.schema(
            [own.with_nullable(True) for own in table.schema], table.schema.metadata
        )
        columns = [
            table[own.name].take(sources[own.name])
            if own.name in sources
            else arrow.nulls(len(places), own.type)
            for own in schema
        ]
        return arrow.concat_tables([table.cast(schema), arrow.table(columns, schema=schema)])

    def write_copy(self, path: Path, filled: Filled) -> None:
        file, y = self._file, np.asarray(self.arrays["value"])
        values, extras, new_places = rows.row_changes(self._grid, self._is_missing, y, filled)
        table = self._with_new_rows(new_places) if len(new_places) else file.table
        table = file.with_values(table, self._name, values)
        for extra, own in extras.items():
            name = free_name(self._name, extra, table.column_names)
            table = table.append_column(name, file.arrow.array(own, from_pandas=True))
        file.write(table, path)

    def write_with_absent_rows(self, path: Path, axis: int, step: object) -> None:
        self._file.write_with_absent_rows(path, self._axes, axis, step)

    def join(self, parts: Sequence[Path], axis: str, path: Path) -> None:
        self._file.join(parts, path)


class _Wide(Source):
    has_names = False

    def __init__(self, path: Path, file: _File, options: ReadOptions) -> None:
        options.refuse_names("a wide table")
        options.refuse_all_but({"layout"}, "a wide table")
        indexes = (file.table.schema.pandas_metadata or {}).get("index_columns", [])
        self._file, self._names = file, [k for k in file.table.column_names if k not in indexes]
        frame = file.frame
        if options.layout == "wide" and is_row_count(frame.index):
            frame, self._names = frame.set_index(frame.columns[0]), self._names[1:]
        labels = Labels.of_table(frame)
        if options.layout == "matrix":
            labels = Labels(labels.names, [None, None], is_table=True)
        labels.names = axis_names(options.axes, labels.names)
        super().__init__(
            path, {"value": np.column_stack(list(map(file.values, self._names)))}, labels
        )

    def write_copy(self, path: Path, filled: Filled) -> None:
        table = self._file.table
        for name, values in zip(self._names, np.asarray(filled.estimates).T):
            table = self._file.with_values(table, name, values)
        self._file.write(table, path)

    def write_with_absent_rows(self, path: Path, axis: int, step: object) -> None:
        labels = [name for name in self._file.table.column_names if name not in self._names]
        if axis != 0 or len(labels) != 1:
            raise ValueError("--step adds rows, so it needs their labels in one column")
        self._file.write_with_absent_rows(path, labels, axis, step)

    def write_like(self, path: Path, values: CellValues) -> None:
        table = self._file.table
        for name, own in zip(self._names, np.asarray(values).T):
            column = self._file.arrow.array(own, from_pandas=True)
            table = table.set_column(table.schema.get_field_index(name), name, column)
        self._file.write(table, path)


def read_parquet(path: Path, options: ReadOptions) -> Source:
    file = _File(path, options)
    if options.layout in ("wide", "matrix"):
        return _Wide(path, file, options)
    index = [name for name in file.frame.index.names if name is not None]
    axes = options.axes or index
    if options.is_side_file:
        known = set(map(key, map(str, [*index, *file.frame.columns])))
        axes = [name for name in axes if key(name) in known]
        if options.may_lack_value and key(options.value or "") not in known:
            options = dataclasses.replace(options, value=None)
    is_long = options.axes or options.value or options.layout or file.frame.index.nlevels > 1
    if axes and is_long:
        return _Long(path, file, axes, options)
    if not is_long and (index or file.frame.index.dtype.kind not in "iu"):
        return _Wide(path, file, options)
    raise ValueError(
        f"{path} has the columns {file.table.column_names[:12]}; for a long table name them with "
        "--axes and --value, or else set --layout wide (labels in the first column) or matrix"
    )


def parquet_columns(path: Path, names: Sequence[str]) -> list[Any]:
    frame = _File(path, ReadOptions()).frame
    frame = frame.reset_index(drop=not any(frame.index.names))
    return [frame[_column_called(path, name, list(frame.columns))] for name in names]
