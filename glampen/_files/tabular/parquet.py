"""Which way to read Parquet: as records, or as a pandas index beside a column for each series."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from glampen._containers.labels import Labels, is_row_count
from glampen._files.options import ReadOptions
from glampen._files.source import Source, axis_names
from glampen._files.tabular.parquet_table import ParquetTable
from glampen._files.tabular.records import Records
from glampen._files.tabular.sheets import key
from glampen._files.tabular.table import EMPTY, NUMBER
from glampen._files.tabular.wide import Matrix


def _matrix(table: ParquetTable, options: ReadOptions) -> Source:
    options.refuse_all_but({"layout", "step"}, "a wide table")
    frame, indexes = table.frame, table.index_fields
    fields = [field for field in range(len(frame.columns) + len(indexes)) if field not in indexes]
    if options.layout == "wide" and is_row_count(frame.index):
        frame, indexes, fields = frame.set_index(frame.columns[0]), fields[:1], fields[1:]
    numeric = [k for k, field in enumerate(fields) if table.content(field) in (NUMBER, EMPTY)]
    if not numeric:
        raise ValueError(f"{table.path} has no column of numbers")
    labels = Labels.of_table(frame.iloc[:, numeric])
    if options.layout == "matrix":
        labels = Labels(labels.names, [None, None], is_table=True)
    labels.names = axis_names(options.axes, labels.names)
    has_row_labels = len(indexes) == 1 and labels.coords[0] is not None and frame.index.is_unique
    label_field = indexes[0] if options.is_filling and has_row_labels else None
    return Matrix(table, options, [fields[k] for k in numeric], labels, label_field)


def _as_far_as_it_has(
    table: ParquetTable, axes: Sequence[str], options: ReadOptions
) -> ReadOptions:
    """The options for a side file, which may lack some axes and call its values something else."""
    known = set(map(key, table.names))
    values = [name for name in options.values if key(name) in known or not options.may_lack_value]
    return dataclasses.replace(
        options, axes=[name for name in axes if key(name) in known], values=values
    )


def read_parquet(path: Path, options: ReadOptions) -> Source:
    table = ParquetTable(path, options)
    if options.layout in ("wide", "matrix"):
        return _matrix(table, options)
    index = table.frame.index
    names = [str(name) for name in index.names if name is not None]
    if options.is_side_file:
        is_long = bool(options.axes or options.values)
        options = _as_far_as_it_has(table, options.axes or names, options)
    else:
        is_long = bool(options.axes or options.values or options.roles or options.layout)
    has_labels = index.nlevels == 1 and (names or index.dtype.kind not in "iu")
    has_ids = not index.is_unique and index.dtype.kind == "M" and index.size > 1.5 * index.nunique()
    if has_labels and not (is_long or has_ids or path.is_dir()):
        return _matrix(table, options)
    is_indexed = len(names) > 1 or (names and index.is_unique)
    if is_indexed and not options.axes:
        options = dataclasses.replace(options, axes=names)
    return Records(table, options)


def parquet_columns(path: Path, names: Sequence[str]) -> list[Any]:
    table = ParquetTable(path, ReadOptions())
    return [table.series(table.field(name)) for name in names]
