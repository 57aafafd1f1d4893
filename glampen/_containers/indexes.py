"""Coordinates that NumPy has no type for, in plain arrays that a model file can hold."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from glampen._axes.coordinates import as_labels, pandas_index
from glampen._base import Array, optional
from glampen._storable import storable


@storable("index")
@dataclass(eq=False)
class PackedIndex:
    """A pandas index of a special type, taken apart into arrays and one setting."""

    kind: str  # "zoned", "period", "interval" or "date"
    parts: list[Array | PackedIndex]
    setting: str | float | None  # the zone's name or seconds, the frequency, or the closed side


Packed: TypeAlias = Array | PackedIndex


def _zone(tz: datetime.tzinfo) -> str | float:
    """A time zone's name, or its fixed offset in seconds."""
    name = getattr(tz, "key", None) or getattr(tz, "zone", None)
    offset = tz.utcoffset(None)
    if name or offset is None:  # dateutil's zones know only their file
        return name or "dateutil/" + str(tz).partition("zoneinfo/")[2].removesuffix("')")
    return offset.total_seconds()


def pack(values: Any) -> Packed:
    """A copy of a vector of coordinates, from which `unpack` gives back their type."""
    index: Any = pandas_index(values) if np.ndim(values) == 1 else None
    if hasattr(index, "to_timestamp"):
        return PackedIndex("period", [index.asi8.copy()], index.freqstr)
    if hasattr(index, "mid"):
        return PackedIndex("interval", [pack(index.left), pack(index.right)], index.closed)
    if getattr(index, "tz", None) is not None:
        return PackedIndex("zoned", [np.array(as_labels(index))], _zone(index.tz))
    array = np.asarray(values)
    if array.dtype == object and array.size and type(array.flat[0]) is datetime.date:
        return PackedIndex("date", [array.astype("datetime64[D]")], None)
    return np.array(as_labels(array) if array.dtype == object else array)


def _zoned(utc: Any, zone: Any) -> Any:
    if not isinstance(zone, str):
        zone = datetime.timezone(datetime.timedelta(seconds=zone))
    return optional("pandas", "tables").DatetimeIndex(utc, tz="UTC").tz_convert(zone)


def unpack(packed: Packed) -> Any:
    """The coordinates that `pack` was given."""
    if not isinstance(packed, PackedIndex):
        return packed
    parts = list(map(unpack, packed.parts))
    if packed.kind == "date":
        return parts[0].astype(object)
    if packed.kind == "zoned":
        return _zoned(parts[0], packed.setting)
    pandas = optional("pandas", "tables")
    if packed.kind == "period":
        return pandas.PeriodIndex.from_ordinals(parts[0], freq=packed.setting)
    return pandas.IntervalIndex.from_arrays(*parts, closed=packed.setting)


def in_zone_of(axis: Packed | None, dates: Array) -> Packed:
    """Dates in UTC, as an axis with a time zone shows them."""
    if isinstance(axis, PackedIndex) and axis.kind == "zoned":
        return PackedIndex("zoned", [dates], axis.setting)
    return dates
