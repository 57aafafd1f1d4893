"""Arrays as users hold them: taking the values out, and putting new ones into the same form."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, CellValues, DataArray, is_lazy, reals, warn
from glampen._data.chunks import lazy_cells
from glampen._data.labels import Labels, is_data_array
from glampen._designs.coordinates import as_labels


def _storable_in(dtype: np.dtype[Any], estimates: Array) -> Array:
    """Whole numbers for an integer type, within its range."""
    if dtype.kind not in "biu":
        return estimates
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    rounded = np.round(estimates)
    if outside := np.count_nonzero((rounded < low) | (rounded > high)):
        warn(f"{outside} filled value(s) lay beyond the range of {dtype}, and were set to its ends")
    return np.clip(rounded, low, high).astype(dtype)


def _replaced(values: Array, holes: Array, estimates: Array) -> Array:
    """A copy, in which all other cells keep their bits and their mask."""
    result = values.copy(order="K")
    if isinstance(result, np.ma.MaskedArray):
        result.soften_mask()
    result[holes] = _storable_in(values.dtype, estimates[holes])
    if isinstance(result, np.ma.MaskedArray) and getattr(values, "hardmask", False):
        result.harden_mask()
    return result


def _missing(values: Array) -> Array:
    return np.isnan(reals("y", values))


class Container:
    """A NumPy, masked or Dask array."""

    labels: Labels | None = None

    def __init__(self, values: ArrayLike) -> None:
        self.values: CellValues = values if is_lazy(values) else np.asanyarray(values)
        if self.values.dtype == object:  # as from a list with None in it
            self.values = reals("y", self.values)

    def missing(self) -> CellValues:
        if is_lazy(self.values):
            return self.values.map_blocks(_missing, meta=np.empty((0,) * self.values.ndim, bool))
        return _missing(self.values)

    def align(self, name: str, other: ArrayLike) -> ArrayLike:
        """Another array's values, matched to these by their labels if both have some."""
        if is_data_array(other):
            return other.data if self.labels is None else self.labels.align(name, other)
        return other

    def like(self, values: CellValues) -> Any:
        """New values with these labels."""
        return values

    def replaced(self, holes: CellValues, estimates: CellValues) -> Any:
        """The original, with estimates in the holes."""
        values = self.values
        if is_lazy(values):
            arrays = [values, holes, estimates]
            meta = values[(slice(0),) * values.ndim].compute()  # tells masked chunks from plain
            filled = lazy_cells(lambda _, *own: _replaced(*own), values.chunks, meta, arrays)
            return self.like(filled)
        return self.like(_replaced(values, np.asarray(holes), np.asarray(estimates)))


class _DataArrayContainer(Container):
    def __init__(self, array: DataArray) -> None:
        super().__init__(array.data)
        self._array = array
        self.labels = Labels.of(array)

    def like(self, values: CellValues) -> DataArray:
        return self._array.copy(data=values)


class _PandasContainer(Container):
    """A Series or a DataFrame. Its index and its columns are the coordinates."""

    def __init__(self, table: Any) -> None:
        self._table = table
        self._frame = table if table.ndim == 2 else table.to_frame()
        columns = [reals(f"column {name!r}", column) for name, column in self._frame.items()]
        super().__init__(np.array(columns).T.reshape(table.shape))
        defaults = ("index", "columns")
        names = [str(axis.name or default) for axis, default in zip(table.axes, defaults)]
        self.labels = Labels(tuple(names), list(map(_coordinates, table.axes)))

    def align(self, name: str, other: Any) -> ArrayLike:
        if not _is_pandas(other):
            return super().align(name, other)
        for axis, (ours, theirs) in enumerate(zip(self._table.axes, other.axes)):
            if not ours.equals(theirs):
                if not (theirs.is_unique and ours.isin(theirs).all()):
                    raise ValueError(f"{name} lacks some of the labels that y has, or repeats them")
                other = other.reindex(ours, axis=axis)
        values = reals(name, other)
        return values.reshape(values.shape + (1,) * (self._table.ndim - values.ndim))

    def replaced(self, holes: CellValues, estimates: CellValues) -> Any:
        result = self._frame.copy()
        holes, estimates = (np.asarray(own).reshape(result.shape) for own in (holes, estimates))
        for number in np.flatnonzero(holes.any(axis=0)):
            column, own = result.iloc[:, number].copy(), holes[:, number]
            dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
            values = _storable_in(dtype, estimates[own, number])
            column.iloc[own] = values.astype(dtype)
            result.isetitem(int(number), column)
        return result if self._table.ndim == 2 else result.iloc[:, 0].rename(self._table.name)


def _coordinates(index: Any) -> Array:
    if index.nlevels > 1:
        raise ValueError("y has a MultiIndex; unstack it, or convert it with .to_xarray()")
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    elif hasattr(index, "mid"):  # intervals
        index = index.mid
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    return as_labels(index.to_numpy())


def _is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")  # whoever holds one has imported it already
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def container_of(y: ArrayLike) -> Container:
    if is_data_array(y):
        return _DataArrayContainer(y)
    return _PandasContainer(y) if _is_pandas(y) else Container(y)
