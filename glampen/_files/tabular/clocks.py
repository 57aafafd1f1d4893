"""A time that is spread over several columns: a date and an hour, or year, month and day."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np

from glampen._base import Array
from glampen._files.tabular.sheets import key
from glampen._files.tabular.table import CLOCK, DATE, NUMBER, TEXT, Table

DAY_OF_YEAR, HOURS_AND_MINUTES = "day of the year", "hhmm"
_NAMES = {
    "year": "year|yr|yy|yyyy|jahr|annee|année|año|anno",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dd|dy|da|dom|dayofmonth|tag|jour|dia|día",
    DAY_OF_YEAR: "doy|yday|jday|jd|dayofyear|julianday",
    "hour": "hour|hr|hh|hhmm|hrmn|time|stunde|heure|hora",
    "minute": "minute|min|mn|mi|mm",
    "second": "second|sec|ss",
}
_TIME_NAME = re.compile(
    r"(?i)date|time|stamp|datum|zeit|fecha|^(t|ts|dt|utc|day|week|period|step)$"
)
_UNIT = re.compile(r"\s*[(\[].*")
_NEEDS = {"quarter": "year", "month": "year", "day": "month", "minute": "hour", "second": "minute"}
_SECONDS = {CLOCK: 3600, "hour": 3600, "minute": 60, "second": 1}
_LIMITS = {
    "year": 9999,
    "quarter": 4,
    "month": 12,
    "day": 31,
    DAY_OF_YEAR: 366,
    "hour": 2400,
    "minute": 59,
    "second": 60,
}
_DAY = np.timedelta64(1, "D")


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.search(_UNIT.sub("", name)))


def part_names(name: str) -> list[str]:
    """The parts of a time that a column of this name may hold."""
    plain = key(_UNIT.sub("", name))
    return [part for part, names in _NAMES.items() if re.fullmatch(names, plain)]


def _positions(table: Table, field: int) -> Array | None:
    try:
        return table.axis(field).positions
    except ValueError:
        return None


def _numbered_parts(table: Table, fields: Iterable[int], has_date: bool) -> dict[str, int]:
    """By part of a time, the field whose name and numbers suit it.

    "mm" is the month the first time, and the minute after an hour.
    """
    parts: dict[str, int] = {}
    for field in fields:
        wanted = [part for part in part_names(table.names[field]) if part not in parts]
        if not wanted or table.content(field) not in (NUMBER, TEXT):
            continue
        if (values := _positions(table, field)) is None or values.dtype.kind not in "iuf":
            continue
        part = "minute" if "minute" in wanted and ("hour" in parts or has_date) else wanted[0]
        if part == "day" and values.max() > _LIMITS["day"]:
            part = DAY_OF_YEAR
        is_whole = part == "hour" or np.array_equal(values, np.round(values))
        if is_whole and values.min() >= 0 and values.max() <= _LIMITS[part]:
            parts[part] = field
    return parts


def find_clock(table: Table, fields: Iterable[int], date: int | None) -> dict[str, int]:
    """By part, the fields that make one time together. `date` is the field of dates, if any."""
    fields = [field for field in fields if field != date]
    parts = _numbered_parts(table, fields, date is not None)
    if date is not None:
        dates = table.axis(date).positions
        if (dates != dates.astype("M8[D]")).any():
            return {DATE: date}
        parts = {DATE: date} | {part: field for part, field in parts.items() if part in _SECONDS}
    if "day" in parts and "month" not in parts:
        parts.setdefault(DAY_OF_YEAR, parts["day"])
    for part, needed in _NEEDS.items():
        if needed not in parts:
            parts.pop(part, None)
    if "day" in parts:
        parts.pop(DAY_OF_YEAR, None)
    elif DAY_OF_YEAR in parts:
        parts.pop("month", None)
    if {"month", DAY_OF_YEAR} & {*parts}:
        parts.pop("quarter", None)
    if not {DATE, "year"} & {*parts}:
        return {}
    if not {DATE, "day", DAY_OF_YEAR} & {*parts}:
        return {part: field for part, field in parts.items() if part not in _SECONDS}
    clock = next((field for field in fields if table.content(field) == CLOCK), None)
    if clock is not None:
        if table.axis(clock).positions.dtype.kind != "f":
            raise ValueError(f"column {table.names[clock]!r} holds other text among its times")
        days = {part: field for part, field in parts.items() if part not in _SECONDS}
        return days | {CLOCK: clock}
    if "hour" in parts and table.axis(parts["hour"]).positions.max() > 24:
        parts[HOURS_AND_MINUTES] = parts.pop("hour")
    return parts


def times_of(parts: Mapping[str, Array]) -> Array:
    """The times that these parts make, which broadcast. A day that the calendar lacks is NaT."""
    if DATE in parts:
        days = parts[DATE].astype("M8[D]")
    else:
        years = (parts["year"].astype(int) - 1970).astype("M8[Y]")
        start = years
        if "month" in parts:
            start = years + (parts["month"].astype(int) - 1).astype("m8[M]")
        elif "quarter" in parts:
            start = years + (3 * parts["quarter"].astype(int) - 3).astype("m8[M]")
        day = parts.get("day", parts.get(DAY_OF_YEAR, np.ones((), int))).astype(int)
        days = start.astype("M8[D]") + (day - 1)
        days = np.where(days.astype(start.dtype) == start, days, np.datetime64("NaT"))
    seconds = sum(parts[part] * length for part, length in _SECONDS.items() if part in parts)
    if HOURS_AND_MINUTES in parts:
        hours, minutes = np.divmod(parts[HOURS_AND_MINUTES], 100)
        seconds = 3600 * hours + 60 * minutes
    return days + np.round(1000 * np.asarray(seconds)).astype(np.int64).astype("m8[ms]")


def parts_of(times: Array, known: Mapping[str, Array]) -> dict[str, Array]:
    """The parts of these times, which is the inverse of `times_of`.

    `known` are the parts in the table, which may end its days at the hour 24.
    """
    hours = known.get("hour", known.get(CLOCK, known.get(HOURS_AND_MINUTES, np.zeros(1)) / 100))
    days = (times - np.timedelta64(int(hours.max() == 24), "ms")).astype("M8[D]")
    seconds = (times - days) / np.timedelta64(1, "s")
    years, months = days.astype("M8[Y]"), days.astype("M8[M]")
    parts = {
        DATE: days,
        "year": years.astype(int) + 1970,
        "quarter": (months - years).astype(int) // 3 + 1,
        "month": (months - years).astype(int) + 1,
        "day": (days - months) / _DAY + 1,
        DAY_OF_YEAR: (days - years) / _DAY + 1,
        CLOCK: seconds / 3600,
        HOURS_AND_MINUTES: seconds // 3600 * 100 + seconds % 3600 // 60,
        "hour": seconds // 3600 if "minute" in known else seconds / 3600,
        "minute": seconds % 3600 // 60,
        "second": seconds % 60,
    }
    return {part: parts[part] for part in known}
