"""Coordinates along an axis: numbers, or dates counted in days."""

from __future__ import annotations

import contextlib
import datetime
import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from glampen._axes import calendars
from glampen._axes.ordered_text import ordered_positions, read_positions
from glampen._base import Array, number, reals

# Numbers, dates or labels along an axis.
Coordinates: TypeAlias = npt.ArrayLike | datetime.date | Sequence[datetime.date]
Period: TypeAlias = float | datetime.timedelta | np.timedelta64

_DAY = np.timedelta64(1, "D")
_BRIEF = np.timedelta64(1, "s")  # counted from midnight, so short an axis would lose digits


def pandas_index(given: object) -> Any:
    """The values as a flat pandas Index if they are of a kind that only pandas has, else None."""
    pandas = sys.modules.get("pandas")  # whoever holds such values has imported it already
    if pandas is None:
        return None
    pandas_dtypes = (pandas.DatetimeTZDtype, pandas.PeriodDtype, pandas.IntervalDtype)
    if isinstance(getattr(given, "dtype", None), pandas_dtypes):
        return pandas.Index(given.to_index() if hasattr(given, "to_index") else given)
    values = np.asarray(given)
    pandas_scalars = pandas.Timestamp | pandas.Timedelta | pandas.Period | pandas.Interval
    if values.dtype != object or not values.size or not isinstance(values.flat[0], pandas_scalars):
        return None
    index = pandas.Index(values.ravel().tolist())
    return None if index.dtype == object else index


def _shape(given: Any) -> tuple[int, ...]:
    return given.shape if hasattr(given, "shape") else np.asarray(given).shape


def _points(index: Any) -> Array:
    """The start of a period, the middle of an interval or its finite end, a zoned time in UTC."""
    if hasattr(index, "to_timestamp"):
        return index.to_timestamp().to_numpy()
    if hasattr(index, "mid"):
        left, right = _points(index.left), _points(index.right)
        if left.dtype.kind != "f":
            return _points(index.mid)
        return np.where(np.isinf(left), right, np.where(np.isinf(right), left, (left + right) / 2))
    return (index if getattr(index, "tz", None) is None else index.tz_convert(None)).to_numpy()


def as_times(given: Coordinates | Period) -> Array | None:
    """The values as datetime64 or timedelta64, or None if they are not times."""
    index = pandas_index(given)
    if index is not None and index.dtype.kind in "Mm":
        return _points(index).reshape(_shape(given))
    values = np.asarray(given)
    if values.dtype == object and values.size and not calendars.calendar_of(values):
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


def _as_points(values: Coordinates) -> Array:
    """Coordinates as a plain array, with a point in place of each period or interval."""
    if (index := pandas_index(values)) is not None:
        return _points(index).reshape(_shape(values))
    points = as_labels(values)
    if points.dtype.kind == "U" and np.asarray(values).dtype == object:
        with contextlib.suppress(ValueError):  # such as decimals, or numbers beside None
            if not any(isinstance(value, str) for value in np.asarray(values).flat):
                return reals("coordinates", values)
    return points


def as_positions(values: Coordinates) -> Array:
    """The coordinates of a whole axis as numbers or dates. Only categories stay text."""
    points = _as_points(values)
    positions = ordered_positions(points) if points.dtype.kind == "U" else None
    return points if positions is None else positions


def origin_of(values: Coordinates) -> str | None:
    """The day from which dates are counted, or the name of a model calendar; None for numbers."""
    times = as_positions(values)
    if calendar := calendars.calendar_of(times):
        return calendar
    if times.dtype.kind != "M" or np.isnat(times).all():
        return None
    times = times[~np.isnat(times)]
    is_brief = 0 < np.ptp(times) < _BRIEF
    return str(times.min().astype("datetime64[ns]" if is_brief else "datetime64[D]"))


def _is_calendar(origin: str) -> bool:
    return "-" not in origin


def _from_text(name: str, text: Array, origin: str | None) -> Array:
    """Text as the numbers or dates that it stands for, where the axis has those."""
    positions = read_positions(text)
    if origin is None or (positions is not None and positions.dtype.kind == "M"):
        return text if positions is None else positions
    try:
        return text.astype("datetime64")
    except ValueError as error:
        raise ValueError(f"{name} must be dates, like the axis ({error})") from None


def _counted(name: str, given: Coordinates, origin: str | None) -> Array:
    """Coordinates as numbers, not yet checked, with dates counted in days from the `origin`."""
    if np.ma.is_masked(given):
        return np.ma.asarray(given)
    values = _as_points(given)
    if origin is not None and _is_calendar(origin):
        return values if values.dtype.kind in "iuf" else calendars.to_days(name, values, origin)
    if calendar := calendars.calendar_of(values):
        raise ValueError(f"{name} has dates in the calendar {calendar}, and the axis has not")
    if values.dtype.kind == "U":
        values = _from_text(name, values, origin)
    if (origin is not None) != (values.dtype.kind == "M"):
        raise ValueError(f"{name} must be {'dates' if origin else 'numbers'}, like the axis")
    if origin is not None:
        return (values - np.datetime64(origin)) / _DAY
    return values / _DAY if values.dtype.kind == "m" else values


def as_numbers(name: str, values: Coordinates, origin: str | None) -> Array:
    """Coordinates as a finite vector of float64."""
    values = _counted(name, values, origin)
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
    if origin is None:
        return days
    if _is_calendar(origin):
        return calendars.from_days(days, origin)
    unit = "ns" if "T" in origin else "us"
    ticks = np.round(days * (_DAY / np.timedelta64(1, unit)))  # type: ignore[call-overload]
    return np.datetime64(origin) + ticks.astype(f"m8[{unit}]")


def as_period(period: Period) -> float:
    """A period as a number: in days if it is a time span."""
    span = as_times(period)
    return number("period", period if span is None else float(span / _DAY), strict=True)


def as_labels(values: Coordinates) -> Array:
    """Labels in an array of one plain type, which can be compared and saved."""
    times = as_times(values)
    labels = np.asarray(values) if times is None else times
    if calendars.calendar_of(labels):
        return labels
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
