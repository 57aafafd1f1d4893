"""Labels that have an order: months, weekdays, ISO weeks and dates, clock times, and age bands.

A label's position never depends on the other labels, so a part of an axis reads like the whole.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from glampen._base import Array

MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_LEAST_ORDERED = 3  # distinct labels; two make the same model in either order

_CLOCK = re.compile(r"(\d\d?)(?::([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)? ?(?:([ap])\.?m\.?)?")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)(?:-?([1-7]))?")
_PART_OF_YEAR = re.compile(r"(\d{4})[- ]?(?:m(\d\d?)|q([1-4]))|q([1-4])[- /](\d{4})")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ t]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
_AMOUNT = r"(\d+(?:\.\d+)?)"
_AGE_WORDS = re.compile(r"^(aged?|y)[ _]?| ?\b(years?|yrs?)( old)?\b|(?<=\d) ?y$")
_BAND = re.compile(rf"[\[(]?{_AMOUNT} ?(?:[-\u2013\u2014]|to|, ) ?{_AMOUNT}[\])]?")
_INTERVAL = re.compile(rf"[\[(]{_AMOUNT},{_AMOUNT}[\])]")
_UNDER = re.compile(rf"(?:<=?|\u2264|under|below|less than|lt) ?{_AMOUNT}")
_OVER = re.compile(
    rf"(?:>=?|\u2265|over|ge)? ?{_AMOUNT} ?(?:\+|(?:and|or|&) (?:over|older|above|more))?"
)


def _named(names: Sequence[str], label: str) -> float | None:
    """The number of the month or weekday that a label names or abbreviates."""
    stem = label.removesuffix(".")
    found = [k for k, name in enumerate(names, 1) if len(stem) >= 3 and name.startswith(stem)]
    return found[0] if found else None


def _hours(label: str) -> float | None:
    """The hours since midnight of a time such as 7:30 or 4 pm."""
    match = _CLOCK.fullmatch(label)
    if match is None or not (match[2] or match[4]):
        return None
    hour = int(match[1]) if match[4] is None else int(match[1]) % 12 + 12 * (match[4] == "p")
    return hour + int(match[2] or 0) / 60 + float(match[3] or 0) / 3600


def _date(label: str) -> np.datetime64 | None:
    """The start of a week, month or quarter."""
    try:
        if week := _WEEK.fullmatch(label):
            fields = (int(field or 1) for field in week.groups())
            return np.datetime64(datetime.date.fromisocalendar(*fields))
        if part := _PART_OF_YEAR.fullmatch(label):
            month = int(part[2]) if part[2] else 3 * int(part[3] or part[4]) - 2
            return np.datetime64(datetime.date(int(part[1] or part[5]), month, 1))
        return np.datetime64(label.upper()) if _ISO_DATE.fullmatch(label) else None
    except ValueError:
        return None


def _band(label: str) -> tuple[float, float] | None:
    """The two ends of an age band. An open class, such as 85+, lies at its one end."""
    label = _AGE_WORDS.sub("", label).strip()
    if match := _BAND.fullmatch(label) or _INTERVAL.fullmatch(label):
        low, high = map(float, match.groups())
        return (low, high) if low <= high else None
    if match := _UNDER.fullmatch(label):
        return 0.0, max(float(match[1]) - 1, 0.0)
    if match := _OVER.fullmatch(label):
        return float(match[1]), float(match[1])
    return None


def _middle(label: str) -> float | None:
    return None if (ends := _band(label)) is None else sum(ends) / 2


def _plain(label: str) -> str:
    return " ".join(label.casefold().split())


_READERS: list[Callable[[str], object]] = [
    _date,
    lambda label: _named(MONTHS, label),
    lambda label: _named(_WEEKDAYS, label),
    _hours,
    _middle,
]


def is_clock_time(label: str) -> bool:
    return _hours(_plain(label)) is not None


def read_positions(labels: Array) -> Array | None:
    """The numbers or dates that labels stand for, if one of the readers takes them all."""
    distinct, which = np.unique(labels, return_inverse=True)
    for reader in _READERS:
        found = []
        for label in distinct.tolist():
            if (position := reader(_plain(label))) is None:
                break
            found.append(position)
        else:
            return np.array(found)[which].reshape(labels.shape)
    return None


def ordered_positions(labels: Array) -> Array | None:
    """The positions of a whole axis's labels, if they make sense as an ordered axis.

    Numbers that are written as text are codes, and bands that overlap are something else.
    """
    distinct = np.unique(labels)
    if len(distinct) < _LEAST_ORDERED or (positions := read_positions(distinct)) is None:
        return None
    if len(np.unique(positions)) < len(distinct):
        return None
    plain = list(map(_plain, distinct.tolist()))
    if positions.dtype.kind != "M" and all(map(_band, plain)):
        lows, highs = np.array(sorted(filter(None, map(_band, plain)))).T
        if all(re.fullmatch(_AMOUNT, label) for label in plain) or (lows[1:] < highs[:-1]).any():
            return None
    return positions[np.searchsorted(distinct, labels)]
