"""Coordinates along an axis: numbers, or dates counted in days."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from glampen._base import Array, number, reals

# Numbers, dates or labels along an axis.
Coordinates: TypeAlias = npt.ArrayLike | datetime.date | Sequence[datetime.date]
Period: TypeAlias = float | datetime.timedelta | np.timedelta64

_DAY = np.timedelta64(1, "D")


def as_times(given: Coordinates | Period) -> Array | None:
    """The values as datetime64 or timedelta64, or None if they are not times."""
    values = np.asarray(given)
    if values.dtype == object and values.size:
        first = values.flat[0]
        if isinstance(first, datetime.timedelta):
            return values.astype("timedelta64[us]")
        if getattr(first, "tzinfo", None) is not None:
            utc = [v.astimezone(datetime.timezone.utc).replace(tzinfo=None) for v in values.flat]
            values = np.reshape(np.array(utc, object), values.shape)
        if isinstance(first, datetime.date | np.datetime64):
            return values.astype("datetime64[us]")
    if values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in "YM":
        return values.astype("datetime64[D]")
    return values if values.dtype.kind in "Mm" else None


def origin_of(values: Coordinates) -> str | None:
    """The day from which dates are counted; None for numbers."""
    times = as_times(values)
    if times is None or times.dtype.kind == "m" or np.isnat(times).all():
        return None
    return str(times[~np.isnat(times)].min().astype("datetime64[D]"))


def as_numbers(name: str, values: Coordinates, origin: str | None) -> Array:
    """Coordinates as a finite vector of float64."""
    if origin is not None and np.asarray(values).dtype.kind == "U":
        values = np.asarray(values, dtype="datetime64")
    times = as_times(values)
    if (origin is not None) != (times is not None and times.dtype.kind == "M"):
        raise ValueError(f"{name} must be {'dates' if origin else 'numbers'}, like the axis")
    if times is not None:
        values = (times - np.datetime64(origin) if origin else times) / _DAY
    x = np.array(reals(name, values), ndmin=1)
    if x.ndim != 1 or x.size == 0:
        raise ValueError(f"{name} must be a vector with at least one entry; got shape {x.shape}")
    if not (finite := np.isfinite(x)).all():
        raise ValueError(
            f"{name} has {(~finite).sum()} missing or infinite entries, the first at index "
            f"{finite.argmin()}"
        )
    return x


def like_axis(days: Array, origin: str | None) -> Array:
    """The inverse of `as_numbers`."""
    return (
        days if origin is None else np.datetime64(origin) + np.round(days * 864e8).astype("m8[us]")
    )


def as_period(period: Period) -> float:
    """A period as a number: in days if it is a time span."""
    span = as_times(period)
    return number("period", period if span is None else float(span / _DAY), strict=True)


def as_labels(values: Coordinates) -> Array:
    """Labels in an array of one plain type, which can be compared and saved."""
    times = as_times(values)
    labels = np.asarray(values) if times is None else times
    if labels.dtype == object:
        labels = np.array(labels.tolist())
    return labels.astype(str) if labels.dtype == object else labels


def level_codes(name: str, values: Coordinates, levels: Array) -> Array:
    """The position of each value among the levels."""
    position = {level: k for k, level in enumerate(levels.tolist())}
    labels = as_labels(values).ravel()
    if levels.dtype.kind in "Mm":
        labels = labels.astype(levels.dtype)
    distinct, which = np.unique(labels, return_inverse=True)
    if unseen := [value for value in distinct.tolist() if value not in position]:
        raise ValueError(
            f"{name} has {len(unseen)} level(s) that the model has not seen, such as "
            f"{unseen[0]!r}; recode them, or list every level in `levels` when building the model"
        )
    return np.array([position[value] for value in distinct.tolist()], int)[which]


def point_columns(points: Any, d: int | None = None) -> list[Array]:
    """The coordinates of scattered points, one vector for each axis."""
    if hasattr(points, "columns"):
        columns = [np.asarray(points[name]) for name in points.columns]
    else:
        table = points if isinstance(points, np.ndarray) else np.array(points, dtype=object)
        columns = [table] if table.ndim == 1 else list(table.T) if table.ndim == 2 else []
    if not columns or len(columns) != (d or len(columns)) or not len(columns[0]):
        raise ValueError(f"points must be shaped (m, {d or 'd'}), with one row for each point")
    return columns
