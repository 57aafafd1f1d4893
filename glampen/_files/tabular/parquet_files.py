"""Parquet files, and folders of them, read whole and written again as they were stored."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array, optional, warn
from glampen._files.source import BYTES_PER_CELL, cut_short
from glampen._files.tabular.arrow import arrow
from glampen._runtime import require_memory

_ARROW_SCHEMA = b"ARROW:schema"
_OTHER_NAMES = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}


def _parquet() -> Any:
    return optional("pyarrow.parquet", "tables")


def _read(path: Path, unit: str) -> Any:
    with _parquet().ParquetFile(path, coerce_int96_timestamp_unit=unit) as file:
        return file.read()


class ParquetFile(NamedTuple):
    """An Arrow table, and the footer that says how it was stored."""

    table: Any
    metadata: Any

    @classmethod
    def read(cls, path: Path) -> ParquetFile:
        try:
            metadata = _parquet().read_metadata(path)
            size = BYTES_PER_CELL * metadata.num_rows * metadata.num_columns
            what = f"{path}, with {metadata.num_rows:,} rows,"
            require_memory(size, what, "take a part of it; a table is read whole")
            file = cls(_read(path, "us"), metadata)
            return file._with_nanoseconds(path) if "INT96" in file._types else file
        except PermissionError:
            raise
        except (arrow().ArrowException, OSError) as error:
            raise cut_short(path, error) from None

    def _with_nanoseconds(self, path: Path) -> ParquetFile:
        """The file with Spark's times in nanoseconds, where they fit.

        Spark's type holds both the year 9999 and nanoseconds, and Arrow's hold one or the other.
        """
        table, finer = self.table, _read(path, "ns")
        for number, (coarse, fine) in enumerate(zip(table.columns, finer.columns)):
            if coarse.type != fine.type and arrow().types.is_timestamp(coarse.type):
                ticks = [times.cast("int64").fill_null(0).to_numpy() for times in (coarse, fine)]
                if np.array_equal(ticks[0], ticks[1] // 1000):
                    table = table.set_column(number, finer.field(number), fine)
        return self._replace(table=table)

    @property
    def _types(self) -> list[str]:
        return [column.physical_type for column in self.metadata.schema]

    @property
    def _groups(self) -> list[Any]:
        return list(map(self.metadata.row_group, range(self.metadata.num_row_groups)))

    @property
    def group_of_row(self) -> Array:
        return np.repeat(np.arange(len(self._groups)), [group.num_rows for group in self._groups])

    @property
    def sorted_by(self) -> list[str]:
        order = self._groups[0].sorting_columns if self._groups else ()
        return [self.metadata.schema.column(key.column_index).path for key in order]

    def facts(self) -> dict[tuple[str, str], object]:
        """How the file is stored, for the comparison with its copy."""
        pairs = (self.metadata.metadata or {}).items()
        facts: dict[tuple[str, str], object] = {
            ("", f"the key {key.decode(errors='replace')}"): value
            for key, value in pairs
            if key != _ARROW_SCHEMA
        }
        facts["", "the number of row groups"] = sum(group.num_rows > 0 for group in self._groups)
        for number, column in enumerate(self.metadata.schema):
            if "." not in column.path:  # the library renames the parts of a list
                facts[column.path, "the storage"] = column.physical_type
                facts[column.path, "the compression"] = [
                    g.column(number).compression for g in self._groups[:1]
                ]
        return facts

    def _writer_options(self, table: Any, is_sorted: bool) -> dict[str, Any]:
        schema, groups = self.metadata.schema, self._groups
        columns = [groups[0].column(k) for k in range(len(schema))] if groups else []
        codecs = {
            column.path_in_schema: _OTHER_NAMES.get(column.compression, column.compression)
            for column in columns
        }
        usual = max(codecs.values(), key=list(codecs.values()).count, default="SNAPPY")
        added = [name for name in table.column_names if name not in self.table.column_names]
        is_first_version = self.metadata.format_version == "1.0" and not self._is_modern
        encoded = [column.path_in_schema for column in columns if column.has_dictionary_page]
        order = groups[0].sorting_columns if groups and is_sorted else None
        options = {
            "version": "1.0" if is_first_version else "2.6",
            "compression": codecs | dict.fromkeys(added, usual) or usual,
            "use_dictionary": encoded + added,
            "use_deprecated_int96_timestamps": "INT96" in self._types,
            "use_compliant_nested_type": not any(".list.item" in path for path in codecs),
            "store_schema": _ARROW_SCHEMA in (self.metadata.metadata or {}),
            "sorting_columns": order or None,
        }
        if any(
            column.logical_type.type == "DECIMAL" and "INT" in column.physical_type
            for column in schema
        ):
            options["store_decimal_as_integer"] = True
        if not hasattr(_parquet().ParquetWriter, "add_key_value_metadata"):
            options["store_schema"] = True  # older versions keep the other keys only with it
        return options

    @property
    def _is_modern(self) -> bool:
        """Whether it has types that version 1 lacks, as other writers' files of that version do."""
        kinds = map(str, self.table.schema.types)
        has_new_types = any("[ns" in kind or kind == "uint32" for kind in kinds)
        return has_new_types and "INT96" not in self._types

    def write(self, path: Path, table: Any, groups: Array, is_sorted: bool = True) -> None:
        """Write another table, stored like this one. `groups` numbers the row group of each row."""
        options = self._writer_options(table, is_sorted)
        with _parquet().ParquetWriter(path, table.schema, **options) as writer:
            starts = np.flatnonzero(np.diff(groups, prepend=-1)).tolist()
            for start, stop in zip(starts, [*starts[1:], len(table)]):
                writer.write_table(table[start:stop], row_group_size=stop - start)
            if not options["store_schema"] and self.metadata.metadata:
                writer.add_key_value_metadata(self.metadata.metadata)


def _is_listed(file: Path, folder: Path) -> bool:
    is_hidden = any(name.startswith((".", "_")) for name in file.relative_to(folder).parts)
    return file.is_file() and not is_hidden


def parts_of(folder: Path) -> list[Path]:
    """The files of a dataset, as Spark, Dask and pandas write one; none for another folder."""
    files = sorted(file for file in folder.rglob("*") if _is_listed(file, folder))

    def is_parquet(file: Path) -> bool:
        with file.open("rb") as stream:
            return stream.read(4) == b"PAR1"

    return files if all(map(is_parquet, files)) else []


def partition_keys(folder: Path, parts: list[Path]) -> Iterator[dict[str, object]]:
    """For each part, the columns that the names of its folders hold, such as site=A."""
    dataset = optional("pyarrow.dataset", "tables")
    found = dataset.dataset(
        list(map(str, parts)), partitioning="hive", partition_base_dir=str(folder)
    )
    for fragment in found.get_fragments():
        yield dataset.get_partition_keys(fragment.partition_expression)


def copy_markers(folder: Path, copy: Path) -> None:
    """Copy the files beside the parts, but for those that describe the old bytes."""
    for file in folder.iterdir():
        if file.name in ("_metadata", "_common_metadata"):
            warn(f"{file.name} describes the old parts, so the copy lacks it")
        elif file.is_file() and file.name.startswith("_"):
            shutil.copyfile(file, copy / file.name)
