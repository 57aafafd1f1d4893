"""Spans of time as people write them, such as "3h" or "1mo"."""

from __future__ import annotations

import re
from typing import NamedTuple

from glampen._axes.coordinates import as_period, as_times

DAYS_PER_MONTH = 365.25 / 12

_TEXT = re.compile(r"(\d+(?:\.\d+)?)? ?([A-Za-z]+)")
_DAYS = {
    "ms|milliseconds?": 1 / 86_400_000,
    "s|secs?|seconds?": 1 / 86_400,
    "mins?|minutes?": 1 / 1440,
    "h|hrs?|hours?": 1 / 24,
    "d|days?": 1,
    "w|weeks?": 7,
}
# pandas writes the start and the end of a month, a quarter and a year in capitals.
_MONTHS = {"MS|ME|(?i:mo|months?)": 1, "QS|QE|(?i:q|quarters?)": 3, "YS|YE|(?i:y|years?)": 12}


class Span(NamedTuple):
    """A length of time."""

    days: float  # for months, on average
    months: int = 0  # if it is counted by the calendar


def read_span(name: str, given: object) -> Span | None:
    """The span that a text or a timedelta gives; None for anything else."""
    if not isinstance(given, str):
        return None if as_times(given) is None else Span(as_period(given))  # type: ignore[arg-type]
    if (match := _TEXT.fullmatch(given.strip())) and (count := float(match[1] or 1)) > 0:
        for pattern, months in _MONTHS.items():
            if re.fullmatch(pattern, match[2]) and count.is_integer():
                return Span(count * months * DAYS_PER_MONTH, int(count) * months)
        for pattern, days in _DAYS.items():
            if re.fullmatch(pattern, match[2], re.IGNORECASE):
                return Span(count * days)
    raise ValueError(f"{name} has {given!r}; write a time such as 90min, 6h, 3d, 2w, 1mo or 1y")
