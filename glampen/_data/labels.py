"""The names and coordinates of axes: set aside for the fit, and put back on results."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, CellResult, CellValues, DataArray, optional
from glampen._designs.coordinates import as_labels
from glampen._storable import storable


def is_data_array(value: object) -> TypeGuard[DataArray]:
    # Whoever holds a DataArray has imported xarray already.
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def _plain(value: object) -> object:
    """An attribute in a form that a model file can hold."""
    if isinstance(value, dict):
        return {str(key): _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value
    return value if value is None or isinstance(value, str | int | float) else str(value)


@storable("labels")
@dataclass(eq=False)
class Labels:
    """The names and coordinates of an array's axes. `extra` holds what else a DataArray carries;
    without it, results stay plain arrays."""

    names: tuple[str, ...]
    coords: list[Array | None]
    extra: dict[str, Any] | None = field(default=None)

    @classmethod
    def of(cls, array: DataArray, wrap: bool = True) -> Labels:
        own = {
            name: (tuple(coord.dims), np.array(_values(coord)), _plain(coord.attrs))
            for name, coord in array.coords.items()
        }
        coords = [_positions(array[dim]) if dim in own else None for dim in array.dims]
        extra = {"name": _plain(array.name), "attrs": _plain(array.attrs), "coords": own}
        return cls(tuple(array.dims), coords, extra if wrap else None)

    def wrap(self, values: CellValues, at: object = None) -> CellResult:
        if self.extra is None or not (at is None or isinstance(at, list | tuple)):
            return values
        moved = {name: x for name, x in zip(self.names, at or ()) if x is not None}
        coords = {
            k: own for k, own in self.extra["coords"].items() if not moved.keys() & set(own[0])
        }
        for name, x in moved.items():
            if np.ndim(x) <= 1:
                x = np.atleast_1d(x)
                old = self.extra["coords"].get(name, (None, x, {}))
                coords[name] = (
                    name,
                    x.astype("M8[us]") if old[1].dtype.kind == "M" != x.dtype.kind else x,
                    old[2],
                )
        return optional("xarray", "xarray").DataArray(
            values, coords, self.names, self.extra["name"], dict(self.extra["attrs"])
        )

    def plain(self) -> Labels:
        """The same axes, with results as plain arrays."""
        return Labels(self.names, self.coords)

    def align(self, name: str, values: ArrayLike, check: bool = True) -> ArrayLike:
        """A DataArray's values along our axes, matched by name and by coordinate."""
        return self._aligned(name, values, check) if is_data_array(values) else values

    def _aligned(self, name: str, array: DataArray, check: bool) -> CellValues:
        if unknown := [dim for dim in array.dims if dim not in self.names]:
            raise ValueError(f"{name} has the dimension {unknown[0]!r}, but y has {self.names}")
        for dim, own in zip(self.names, self.coords):
            if not check or own is None or dim not in array.dims or dim not in array.coords:
                continue
            theirs = _positions(array[dim])
            if np.array_equal(theirs, own):
                continue
            order = np.argsort(theirs)
            found = (
                np.searchsorted(theirs[order], own).clip(max=len(order) - 1)
                if _alike(theirs, own)
                else None
            )
            if found is None or not np.array_equal(theirs[order[found]], own):
                raise ValueError(f"{name} lacks some of the coordinates that y has along {dim!r}")
            array = array.isel({dim: order[found]})
        absent = [dim for dim in self.names if dim not in array.dims]
        return array.variable.set_dims(absent + list(array.dims)).transpose(*self.names).data


def renamed(values: CellResult, name: str) -> CellResult:
    """A result that is not in the units of y must not carry its name and attributes."""
    if is_data_array(values):
        values.name, values.attrs = name, {}
    return values


def stack(arrays: Sequence[CellResult], name: str, coords: Array) -> CellResult:
    """Results along a new first axis, with this name and these coordinates in a DataArray."""
    if not is_data_array(arrays[0]):
        return np.stack(arrays)
    return optional("xarray", "xarray").concat(arrays, name).assign_coords({name: coords})


def _alike(a: Array, b: Array) -> bool:
    return a.dtype.kind == b.dtype.kind or {a.dtype.kind, b.dtype.kind} <= set("iuf")


def _values(coord: DataArray) -> Array:
    values = coord.values
    return (
        values if _is_calendar(values) else as_labels(values) if values.dtype == object else values
    )


def _is_calendar(values: Array) -> bool:
    return values.dtype == object and values.size > 0 and hasattr(values.flat[0], "calendar")


def _positions(coord: DataArray) -> Array:
    """Coordinates as the bases take them. Dates of a model calendar become days."""
    values = _values(coord)
    if _is_calendar(values):
        return np.array([date.toordinal(fractional=True) for date in values])
    return np.array(values)


class Labelled(NamedTuple):
    """A response with the names and coordinates of its axes."""

    values: CellValues
    labels: Labels

    def __array__(self) -> Array:
        return np.asarray(self.values)
