"""Dates of a model calendar, such as noleap or 360_day, which cftime holds as objects."""

from __future__ import annotations

import datetime
import re

import numpy as np

from glampen._base import Array, optional

_TICK = datetime.timedelta(microseconds=1)
_TICKS_PER_DAY = 86_400_000_000
_DATE = re.compile(
    r"(-?\d{1,6})(?:-(\d\d?)(?:-(\d\d?)(?:[ T](\d\d?)(?::(\d\d)(?::(\d\d)(\.\d+)?)?)?)?)?)?"
)


def calendar_of(values: object) -> str | None:
    """The name of the calendar, if this is an array of its dates."""
    if not isinstance(values, np.ndarray) or values.dtype != object or not values.size:
        return None
    return getattr(values.flat[0], "calendar", None)


def _epoch(calendar: str, has_year_zero: bool | None = None) -> datetime.datetime:
    """The first moment of the year 1 in a calendar."""
    cftime = optional("cftime", "xarray")
    # This gives the class for the calendar, which xarray tells from the general one.
    units = "days since 0001-01-01"
    return cftime.num2date(0, units, calendar, has_year_zero=has_year_zero)


def to_ticks(dates: Array) -> Array:
    """Microseconds since the year 1, which lose nothing."""
    first = dates.flat[0]
    epoch = _epoch(first.calendar, first.has_year_zero)
    return np.reshape([(date - epoch) // _TICK for date in dates.flat], dates.shape)


def from_ticks(ticks: Array, calendar: str, has_year_zero: bool | None = None) -> Array:
    """The inverse of `to_ticks`."""
    epoch = _epoch(calendar, has_year_zero)
    return np.reshape(np.array([epoch + _TICK * int(n) for n in ticks.flat], object), ticks.shape)


def _first_day(calendar: str) -> float:
    return float(_epoch(calendar).toordinal(fractional=True))  # type: ignore[call-arg]


def from_days(days: Array, calendar: str) -> Array:
    """The inverse of `to_days`, to the millisecond."""
    ticks = np.round((np.asarray(days, float) - _first_day(calendar)) * _TICKS_PER_DAY, -3)
    return from_ticks(ticks, calendar)


def _in_calendar(name: str, text: str, calendar: str) -> datetime.datetime:
    """The date that a text means in a calendar."""
    try:
        if (match := _DATE.fullmatch(text)) is None:
            raise ValueError(text)
        fields = [int(field or least) for field, least in zip(match.groups(), (0, 1, 1, 0, 0, 0))]
        microseconds = round(1e6 * float(match[7] or 0))
        return optional("cftime", "xarray").datetime(*fields, microseconds, calendar=calendar)
    except ValueError:
        raise ValueError(f"{name} has {text!r}, which is no date in {calendar}") from None


def to_days(name: str, values: Array, calendar: str) -> Array:
    """cftime's fractional day numbers. Text and ordinary dates are read in the calendar."""
    theirs = calendar_of(values)
    if theirs is None:
        dates = [_in_calendar(name, str(label), calendar) for label in values.flat]
        values = np.reshape(np.array(dates, object), values.shape)
    elif theirs != calendar:
        raise ValueError(f"{name} has dates in the calendar {theirs}, and the axis in {calendar}")
    return _first_day(calendar) + to_ticks(values) / _TICKS_PER_DAY


def months_later(dates: Array, months: Array) -> Array:
    """Each date so many months later: on the same day, or on the last one of a shorter month."""
    later = np.empty(len(dates), object)
    for k, (date, count) in enumerate(zip(dates, months.tolist())):
        year, month = divmod(12 * date.year + date.month - 1 + count, 12)
        first = date.replace(year=year, month=month + 1, day=1)
        later[k] = first.replace(day=min(date.day, first.daysinmonth))
    return later


def as_years(dates: Array) -> Array:
    """Years with a fraction, for a plot."""
    calendar = dates.flat[0].calendar
    years = np.array([date.year for date in dates])
    starts, ends = (to_days("a year", year.astype(str), calendar) for year in (years, years + 1))
    return years + (to_days("a date", dates, calendar) - starts) / (ends - starts)
