"""The columns of a pandas, polars or Arrow table: reading each, and changing some of its cells.

Each library has its own few lines here, since what must survive (an index, a schema's metadata,
the dictionary of a column) is just what a common interface would hide.
"""

from __future__ import annotations

import sys
from typing import Any, Literal, TypeAlias

import numpy as np

from glampen._axes.coordinates import as_positions, pandas_index
from glampen._base import Array, optional, reals
from glampen._containers.containers import as_stored
from glampen._containers.labels import is_pandas
from glampen._containers.packing import Packing

# A flag is boolean. Of a category or of text, the values are labels.
Content: TypeAlias = Literal["number", "flag", "category", "text", "date", "other"]


def _in_dtype(values: Array, dtype: np.dtype[Any]) -> Array:
    return as_stored(Packing(dtype), dtype, values)


def _objects(values: list[Any]) -> Array:
    result = np.empty(len(values), object)
    result[:] = values
    return result


def _zone_of(pandas_dtype: Any) -> object:
    return getattr(getattr(pandas_dtype, "pyarrow_dtype", pandas_dtype), "tz", None)


def _rows_replaced(length: int, rows: Array) -> Array:
    """The positions that pick a changed column out of the old one followed by the new values."""
    source = np.arange(length)
    source[rows] = length + np.arange(len(rows))
    return source


class Frame:
    """A table, with its columns by number. Changes give a new frame, and leave this one alone."""

    index_columns: range = range(0)  # pandas' levels of the index, which come after the columns

    def __init__(self, table: Any) -> None:
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    @property
    def names(self) -> list[Any]:
        raise NotImplementedError

    def content(self, column: int) -> Content:
        """What kind of values the column holds."""
        raise NotImplementedError

    def dtype(self, column: int) -> np.dtype[Any]:
        """The NumPy type of a column of numbers or flags."""
        raise NotImplementedError

    def numbers(self, column: int) -> Array:
        """The column as float64, with NaN where it is empty."""
        raise NotImplementedError

    def labels(self, column: int) -> Array:
        """The column as objects, with None where it is empty."""
        raise NotImplementedError

    def categories(self, column: int) -> list[Any]:
        """The labels that occur, in the column's own order if it has one."""
        return sorted({label for label in self.labels(column) if label is not None}, key=str)

    def dates(self, column: int) -> Array:
        """The column as datetime64, in UTC."""
        raise NotImplementedError

    def zone(self, column: int) -> object:
        """The time zone of a column of dates, or None."""
        raise NotImplementedError

    def take(self, rows: Array) -> Frame:
        """A frame of these rows, which may repeat."""
        raise NotImplementedError

    def changed(self, changes: dict[int, tuple[Array, Array | None]]) -> Frame:
        """A frame with some cells changed.

        `changes` gives for each column the rows and their new values: numbers, labels or dates, as
        they are read. None empties the rows.
        """
        raise NotImplementedError

    def result(self) -> Any:
        """The table in the user's own type."""
        return self.table


class PandasFrame(Frame):
    """A DataFrame, or a Series as a frame of one column."""

    def __init__(self, table: Any, series: Any = None) -> None:
        self.series = table if table.ndim == 1 else series
        super().__init__(table.to_frame() if table.ndim == 1 else table)
        width = self.table.shape[1]
        self.index_columns = range(width, width + self.table.index.nlevels)
        self._pandas = sys.modules["pandas"]

    @property
    def names(self) -> list[Any]:
        return [*self.table.columns, *self.table.index.names]

    def column(self, column: int) -> Any:
        if column in self.index_columns:
            return self.table.index.get_level_values(column - self.index_columns.start)
        return self.table.iloc[:, column]

    def content(self, column: int) -> Content:
        values = self.column(column)
        if isinstance(values.dtype, self._pandas.CategoricalDtype):
            return "category"
        if values.dtype.kind in "Mm" or isinstance(values.dtype, self._pandas.PeriodDtype):
            return "date"
        if values.dtype.kind in "biuf":
            return "flag" if values.dtype.kind == "b" else "number"
        found = self._pandas.api.types.infer_dtype(values, skipna=True)
        if found in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
            return "text" if isinstance(values.dtype, self._pandas.StringDtype) else "number"
        named: dict[str, Content] = {"boolean": "flag", "string": "text", "date": "date"}
        return "date" if found == "datetime" else named.get(found, "other")

    def dtype(self, column: int) -> np.dtype[Any]:
        dtype = self.column(column).dtype
        if dtype.kind not in "biuf":
            return np.dtype(bool if self.content(column) == "flag" else float)
        return np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))

    def numbers(self, column: int) -> Array:
        return reals(f"column {self.names[column]!r}", self.column(column))

    def labels(self, column: int) -> Array:
        values = self.column(column)
        labels = _objects(values.tolist())
        labels[np.asarray(values.isna())] = None
        return labels

    def categories(self, column: int) -> list[Any]:
        values = self.column(column)
        if not isinstance(values.dtype, self._pandas.CategoricalDtype):
            return super().categories(column)
        return values.dtype.categories.tolist()

    def dates(self, column: int) -> Array:
        values = self.column(column)
        if values.dtype == object or isinstance(values.dtype, self._pandas.ArrowDtype):
            return self._pandas.to_datetime(values, utc=True).to_numpy("datetime64[us]")
        return as_positions(values)

    def zone(self, column: int) -> object:
        return _zone_of(self.column(column).dtype)

    def take(self, rows: Array) -> Frame:
        table = self.table.iloc[rows]
        is_counted = type(self.table.index).__name__ == "RangeIndex" and table.index.name is None
        return PandasFrame(table.reset_index(drop=True) if is_counted else table, self.series)

    def _new_values(self, column: int, old: Any, values: Array) -> Any:
        content = self.content(column)
        if content == "date":
            return dates_like(values, old)
        if content in ("number", "flag") and values.dtype.kind == "f":
            is_exact = self.dtype(column).kind == "f" or column not in self.index_columns
            return _in_dtype(values, self.dtype(column)) if is_exact else values
        return values

    def _changed_column(self, column: int, rows: Array, values: Array | None) -> Any:
        given = self.column(column)
        old = self._pandas.Series(given.array, dtype=given.dtype, copy=True)  # objects stay objects
        if values is None:
            return old.mask(np.isin(np.arange(len(old)), rows)).array
        new = self._new_values(column, old, values)
        if self.content(column) == "category":
            old = old.cat.add_categories([*dict.fromkeys(new).keys() - {*old.cat.categories}])
        elif old.dtype.kind in "iu" and (np.asarray(new) % 1).any():  # a step between whole numbers
            old = old.astype(float)
        if old.dtype.kind in "iu" and column in self.index_columns:
            new = new.astype(old.dtype)
        old.iloc[rows] = new
        return old.array

    def changed(self, changes: dict[int, tuple[Array, Array | None]]) -> Frame:
        table = self.table.copy()
        levels = [self.column(level) for level in self.index_columns]
        for column, change in changes.items():
            values = self._changed_column(column, *change)
            if column in self.index_columns:
                levels[column - self.index_columns.start] = values
            else:  # a Series keeps objects from being read as text
                is_numpy = type(values).__name__ == "NumpyExtensionArray"
                dtype = values.dtype.numpy_dtype if is_numpy else values.dtype
                table.isetitem(column, self._pandas.Series(values, table.index, dtype))
        if changes.keys() & set(self.index_columns):
            index = self._pandas.MultiIndex.from_arrays(levels, names=table.index.names)
            table.index = index if len(levels) > 1 else index.get_level_values(0)
        return PandasFrame(table, self.series)

    def result(self) -> Any:
        return self.table if self.series is None else self.table.iloc[:, 0].rename(self.series.name)


def dates_like(dates: Array, example: Any) -> Any:
    """Dates in UTC, as a pandas Index with the example's zone, periods or objects."""
    pandas, index = optional("pandas", "tables"), pandas_index(example)
    if dates.dtype.kind != "M":
        return pandas.Index(dates)
    new = pandas.DatetimeIndex(dates)
    if hasattr(index, "to_timestamp"):
        return new.to_period(index.freq)
    if (zone := _zone_of(example.dtype)) is not None:
        new = new.tz_localize("UTC").tz_convert(zone)
    if example.dtype == object:
        has_hours = hasattr(next(iter(example)), "hour")
        return pandas.Index(new.to_pydatetime() if has_hours else new.date, object)
    return new.astype(example.dtype)


class PolarsFrame(Frame):
    """A DataFrame, or a Series as a frame of one column."""

    def __init__(self, table: Any, is_series: bool = False) -> None:
        self._polars = sys.modules["polars"]
        self.is_series = is_series or isinstance(table, self._polars.Series)
        super().__init__(table.to_frame() if isinstance(table, self._polars.Series) else table)

    @property
    def names(self) -> list[Any]:
        return self.table.columns

    def content(self, column: int) -> Content:
        dtype, polars = self.table.dtypes[column], self._polars
        if dtype.is_numeric():
            return "number"
        named: dict[Any, Content] = {polars.Boolean: "flag", polars.String: "text"}
        named |= dict.fromkeys([polars.Categorical, polars.Enum], "category")
        named |= dict.fromkeys([polars.Date, polars.Datetime, polars.Duration], "date")
        return named.get(dtype.base_type(), "other")

    def dtype(self, column: int) -> np.dtype[Any]:
        dtype = self.table.to_series(column).head(0).to_numpy().dtype
        return dtype if dtype.kind in "biuf" else np.dtype(float)

    def numbers(self, column: int) -> Array:
        return self.table.to_series(column).cast(self._polars.Float64).to_numpy()

    def labels(self, column: int) -> Array:
        return _objects(self.table.to_series(column).to_list())

    def categories(self, column: int) -> list[Any]:
        listed = getattr(self.table.dtypes[column], "categories", None)
        if isinstance(listed, self._polars.Series):
            return listed.to_list()
        return super().categories(column)

    def dates(self, column: int) -> Array:
        return self.table.to_series(column).to_numpy()

    def zone(self, column: int) -> object:
        return getattr(self.table.dtypes[column], "time_zone", None)

    def take(self, rows: Array) -> Frame:
        return PolarsFrame(self.table[rows], self.is_series)

    def changed(self, changes: dict[int, tuple[Array, Array | None]]) -> Frame:
        polars, columns = self._polars, []
        for column, (rows, values) in changes.items():
            old = self.table.to_series(column)
            if values is None:
                new = polars.Series([None] * len(rows), dtype=old.dtype)
            elif values.dtype.kind == "f":
                new = polars.Series(_in_dtype(values, self.dtype(column)))
            elif values.dtype.kind in "Mm":
                unit = getattr(old.dtype, "time_unit", "us")
                new = polars.Series(values.astype(f"{values.dtype.kind}8[{unit}]"))
            else:
                new = polars.Series(values.tolist())
            both = polars.concat([old, new.cast(old.dtype).alias(old.name)])
            columns.append(both.gather(_rows_replaced(len(old), rows)))
        return PolarsFrame(self.table.with_columns(columns), self.is_series)

    def result(self) -> Any:
        return self.table.to_series() if self.is_series else self.table


class ArrowFrame(Frame):
    """A Table or a RecordBatch."""

    def __init__(self, table: Any) -> None:
        super().__init__(table)
        self._arrow, self._compute = sys.modules["pyarrow"], optional("pyarrow.compute", "tables")

    @property
    def names(self) -> list[Any]:
        return self.table.schema.names

    def _column(self, column: int) -> Any:
        values = self.table.column(column)
        return values.combine_chunks() if hasattr(values, "combine_chunks") else values

    def content(self, column: int) -> Content:
        types, kind = self._arrow.types, self.table.schema.field(column).type
        tests: dict[Content, list[Any]] = {
            "number": [types.is_integer, types.is_floating, types.is_decimal],
            "flag": [types.is_boolean],
            "category": [types.is_dictionary],
            "text": [types.is_string, types.is_large_string],
            "date": [types.is_timestamp, types.is_date, types.is_duration],
        }
        return next((name for name in tests if any(test(kind) for test in tests[name])), "other")

    def dtype(self, column: int) -> np.dtype[Any]:
        dtype = self._column(column)[:0].to_numpy(zero_copy_only=False).dtype
        return dtype if dtype.kind in "biuf" else np.dtype(float)

    def numbers(self, column: int) -> Array:
        return self._column(column).cast("float64", safe=False).to_numpy(zero_copy_only=False)

    def labels(self, column: int) -> Array:
        return _objects(self._column(column).to_pylist())

    def categories(self, column: int) -> list[Any]:
        values = self._column(column)
        if hasattr(values, "dictionary"):
            return values.dictionary.to_pylist()
        return super().categories(column)

    def dates(self, column: int) -> Array:
        return self._column(column).to_numpy(zero_copy_only=False)

    def zone(self, column: int) -> object:
        return getattr(self.table.schema.field(column).type, "tz", None)

    def take(self, rows: Array) -> Frame:
        return ArrowFrame(self.table.take(rows))

    def _changed_column(self, column: int, rows: Array, values: Array | None) -> Any:
        arrow, old = self._arrow, self._column(column)
        if values is None:
            every_row = np.arange(len(old))
            return old.take(arrow.array(every_row, mask=np.isin(every_row, rows)))
        if self.content(column) == "category":
            known = list(dict.fromkeys([*self.categories(column), *values]))
            dictionary = arrow.array(known, old.type.value_type)
            old = arrow.DictionaryArray.from_arrays(
                old.indices, dictionary, ordered=old.type.ordered
            )
            codes = arrow.array(list(map(known.index, values)), old.type.index_type)
            new = arrow.DictionaryArray.from_arrays(codes, dictionary, ordered=old.type.ordered)
        else:
            plain = _in_dtype(values, self.dtype(column)) if values.dtype.kind == "f" else values
            new = arrow.array(plain).cast(old.type, safe=False)
        return arrow.concat_arrays([old, new]).take(_rows_replaced(len(old), rows))

    def changed(self, changes: dict[int, tuple[Array, Array | None]]) -> Frame:
        columns, schema = list(self.table.columns), self.table.schema
        for column, (rows, values) in changes.items():
            columns[column] = self._changed_column(column, rows, values)
            if values is None:
                schema = schema.set(column, schema.field(column).with_nullable(True))
        return ArrowFrame(type(self.table).from_arrays(columns, schema=schema))


def _is_instance(value: object, module: str, *classes: str) -> bool:
    # Whoever holds such a table has imported its library already.
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def frame_of(table: object) -> Frame | None:
    """The frame for a table of any library, or None for what is no table."""
    if is_pandas(table):
        return PandasFrame(table)
    if _is_instance(table, "polars", "LazyFrame"):
        raise TypeError("y is a lazy polars frame; call .collect() on it first")
    if _is_instance(table, "polars", "DataFrame", "Series"):
        return PolarsFrame(table)
    return ArrowFrame(table) if _is_instance(table, "pyarrow", "Table", "RecordBatch") else None
