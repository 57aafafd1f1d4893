"""Arrays as users hold them: taking the values out, and putting new ones into the same form."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, CellValues, DataArray, is_lazy, reals, warn, with_masks
from glampen._containers.labels import (
    Labelled,
    Labels,
    is_data_array,
    is_pandas,
    is_row_count,
    labelled,
)
from glampen._containers.lazy import lazy_cells
from glampen._containers.packing import Packing, packing_of

VARIABLE_AXIS = "variable"  # the name of an axis that is made to list the variables


def as_stored(packing: Packing, dtype: np.dtype[Any], estimates: Array) -> Array:
    """Estimates as the numbers that a container stores. It warns of those that do not fit."""
    packing.warn_beyond(packing.count_beyond(estimates))
    return packing.pack(estimates, dtype)


def _replaced(packing: Packing, _: object, values: Array, holes: Array, estimates: Array) -> Array:
    """A copy with estimates in the holes. All other cells keep their bits and their mask."""
    result = values.copy(order="K")
    if isinstance(result, np.ma.MaskedArray):
        result.soften_mask()
    result[holes] = as_stored(packing, values.dtype, estimates[holes])
    if isinstance(result, np.ma.MaskedArray) and getattr(values, "hardmask", False):
        result.harden_mask()
    return result


def _missing(values: Array) -> Array:
    return np.isnan(reals("y", values))


class Description(NamedTuple):
    """What a container says of one variable, besides its values."""

    name: str | None = None
    dtype_kind: str = "f"  # NumPy's letter for it
    attrs: Mapping[str, Any] = MappingProxyType({})  # those of the CF conventions
    categories: list[Any] | None = None  # if the values are codes, what each stands for
    limits: tuple[float, float] = (-np.inf, np.inf)


class Container:
    """The user's data as an array of values, with the way back to their own type.

    This base class holds a NumPy, masked or Dask array.
    """

    listing_axis: int | None = None  # along which it describes each level by itself
    must_list_variables = False  # whether that axis cannot be anything but one of variables
    is_one_quantity = False  # whether levels that count as variables all measure the same thing
    exists: Array | None = None  # the cells that it has a place for; None if all

    def __init__(self, values: ArrayLike, labels: Labels | None = None) -> None:
        self.labels = labels
        self.values: CellValues = values if is_lazy(values) else with_masks(values)
        if self.values.dtype == object:  # as from a list with None in it
            self.values = reals("y", self.values)
        self._stored = self.values
        self._packing = Packing(self.values.dtype.newbyteorder("="))

    def descriptions(self) -> list[Description]:
        """One description for all the cells, or one for each level of the `listing_axis`."""
        extra = (self.labels and self.labels.extra) or {}
        name = extra.get("name") and str(extra["name"])
        limits = float(self._packing.low), float(self._packing.high)
        return [Description(name, self._stored.dtype.kind, extra.get("attrs", {}), None, limits)]

    def missing(self) -> CellValues:
        if is_lazy(self.values):
            return self.values.map_blocks(_missing, meta=np.empty((0,) * self.values.ndim, bool))
        return _missing(self.values)

    def align(self, name: str, other: ArrayLike | Labelled) -> ArrayLike:
        """Another array's values, matched to these by their labels if both have some."""
        if self.labels is not None:
            return self.labels.align(name, other)
        return other if (found := labelled(other)) is None else found.values

    def align_mask(self, name: str, mask: Any) -> ArrayLike:
        """As `align`, but a boolean pandas object stays boolean."""
        aligned = self.align(name, mask)
        is_boolean = is_pandas(mask) and mask.to_numpy().dtype == bool
        return np.asarray(aligned, bool) if is_boolean else aligned

    def like(self, values: CellValues) -> Any:
        """New values with these labels."""
        return values

    def replaced(self, holes: CellValues, estimates: CellValues) -> Any:
        """The original, with estimates in the holes."""
        stored, replace = self._stored, functools.partial(_replaced, self._packing)
        if is_lazy(stored):
            meta = stored[(slice(0),) * stored.ndim].compute()  # tells masked chunks from plain
            return self.like(lazy_cells(replace, stored.chunks, meta, [stored, holes, estimates]))
        return self.like(replace(None, stored, np.asarray(holes), np.asarray(estimates)))


class _DataArrayContainer(Container):
    """A DataArray, whose attributes may mark some values as missing."""

    def __init__(self, array: DataArray) -> None:
        super().__init__(array.data, Labels.of(array))
        self._array = array
        if (packing := packing_of(array)) is not None:
            self._packing, self.values = packing, packing.unpack(self._stored)

    def like(self, values: CellValues) -> DataArray:
        return self._array.copy(data=values)

    def replaced(self, holes: CellValues, estimates: CellValues) -> DataArray:
        """The original with estimates in the holes.

        An encoding that cannot hold them is dropped, since saving would wrap them around.
        """
        filled, encoding = super().replaced(holes, estimates), self._array.encoding
        dtype = np.dtype(encoding.get("dtype", filled.dtype))
        if dtype.kind in "iu" and filled.dtype.kind == "f" and not is_lazy(filled):
            new = np.asarray(estimates)[np.asarray(holes)]
            if count := Packing.from_attributes(dtype, encoding).count_beyond(new):
                warn(f"{count} filled value(s) do not fit y's packing, so its encoding is dropped")
                filled.encoding = {}
        return filled


def _reindexed(name: str, other: Any, axes: Sequence[Any]) -> Array:
    """The values of another pandas object, in the order of these `axes`.

    Rows that are only counted go by their order, unless the count gives the labels wanted.
    """
    for axis, (ours, theirs) in enumerate(zip(axes, other.axes)):
        if ours.equals(theirs):
            continue
        if theirs.is_unique and ours.isin(theirs).all():
            other = other.reindex(ours, axis=axis)
        elif len(ours) != len(theirs) or not (is_row_count(ours) or is_row_count(theirs)):
            raise ValueError(f"{name} lacks some of the labels that y has, or repeats them")
    return reals(name, other)


class _PandasContainer(Container):
    """A Series or a DataFrame of numbers, on the way in. Its index and columns are coordinates."""

    def __init__(self, table: Any) -> None:
        super().__init__(*cast(Labelled, labelled(table)))
        self._table = table

    def align(self, name: str, other: Any) -> ArrayLike:
        if not is_pandas(other) or other.ndim > self._table.ndim:
            return super().align(name, other)
        if not self._is_along_columns(other.index):
            values = _reindexed(name, other, self._table.axes)
            return values.reshape(values.shape + (1,) * (self._table.ndim - values.ndim))
        return _reindexed(name, other, self._table.axes[::-1]).T.reshape(-1, self._table.shape[1])

    def _is_along_columns(self, index: Any) -> bool:
        """Whether an index belongs to this table's columns, and not to its rows."""
        if self._table.ndim == 1:
            return False
        rows, columns = self._table.axes
        if index.name is not None and index.name in (rows.name, columns.name):
            return index.name != rows.name
        return columns.isin(index).all() and not rows.isin(index).all() and not is_row_count(index)


class Stacked(Container):
    """Variables on one grid. If there are several, they lie along a new last axis."""

    def __init__(
        self, arrays: Sequence[CellValues], labels: Labels, descriptions: Sequence[Description]
    ) -> None:
        self._descriptions = list(descriptions)
        if len(arrays) == 1:
            super().__init__(arrays[0], labels)
            return
        axis = f"{VARIABLE_AXIS}_" if VARIABLE_AXIS in labels.names else VARIABLE_AXIS
        names = np.array([str(each.name) for each in descriptions])
        longer = dataclasses.replace(
            labels, names=(*labels.names, axis), coords=[*labels.coords, names], extra=None
        )
        super().__init__(np.stack([array.astype(float) for array in arrays], axis=-1), longer)
        self.listing_axis, self.must_list_variables = len(labels.names), True

    def descriptions(self) -> list[Description]:
        return self._descriptions

    def align(self, name: str, other: Any) -> ArrayLike:
        """As for any container, but an array that is shaped like one variable holds for all."""
        is_plain = other is not None and not hasattr(other, "dims")
        if is_plain and np.ndim(other) == self.listing_axis:
            return (other if is_lazy(other) else np.asanyarray(other))[..., None]
        return super().align(name, other)


def container_of(y: ArrayLike | Labelled | Container) -> Container:
    """The container for an array of any type."""
    if isinstance(y, Container):
        return y
    if isinstance(y, Labelled):
        return Container(*y)
    if is_data_array(y):
        return _DataArrayContainer(y)
    return _PandasContainer(y) if is_pandas(y) else Container(y)
