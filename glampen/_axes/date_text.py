"""Dates as text, written like some that are there already."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import re
from collections.abc import Sequence

import numpy as np

from glampen._base import Array

_OFFSET = re.compile(r"(?<=:\d\d)(?:\.\d+)? ?(Z|UTC|([+-])(\d\d):?(\d\d)?)$")
_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%Y %m", "%m %Y")
_DATES = [order.replace(" ", mark) for order in _ORDERS for mark in ("-", "/", ".", "", " ")]
_CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
_TIMES = ["", *(mark + clock for mark in " T" for clock in _CLOCKS), "%H", "%H%M", "%H%M%S"]
_EXAMPLES = 40  # enough to tell the day from the month


def _split_offset(text: str) -> tuple[str, str, datetime.timedelta]:
    """The local time, the text of its offset from UTC, and that offset."""
    if (match := _OFFSET.search(text)) is None:
        return text, "", datetime.timedelta(0)
    minutes = 60 * int(match[3] or 0) + int(match[4] or 0)
    offset = datetime.timedelta(minutes=-minutes if match[2] == "-" else minutes)
    local = text[: match.start(1)].rstrip()
    return local, text[len(local) :], offset


def _as_datetimes(dates: Array) -> list[datetime.datetime]:
    return dates.astype("datetime64[us]").tolist()


def _form(texts: Sequence[str], dates: Array, forms: Sequence[str]) -> str:
    """The first of the forms in which the texts mean these dates."""
    some = np.unique(np.linspace(0, len(texts) - 1, _EXAMPLES).astype(int))
    pairs = [
        (_split_offset(texts[k].strip()), date) for k, date in zip(some, _as_datetimes(dates[some]))
    ]
    for form in forms:
        with contextlib.suppress(ValueError):
            read = datetime.datetime.strptime
            if all(read(local, form) - offset == date for (local, _, offset), date in pairs):
                return form
    raise ValueError(
        f"new dates cannot be written in the form of {texts[0]!r}; write it as ISO dates"
    )


def written_like(
    new: Array, after: Array, texts: Sequence[str], dates: Array, form: str | None = None
) -> list[str]:
    """The `new` dates in the form of the `texts`, which stand for `dates`.

    Each takes the offset from UTC of the text that it comes `after`.
    """
    forms = ["".join(pair) for pair in itertools.product(_DATES, _TIMES)]
    form = _form(texts, dates, forms if form is None else [form, *forms])
    written = []
    for date, row in zip(_as_datetimes(new), after.tolist()):
        _, suffix, offset = _split_offset(texts[row].strip())
        written.append((date + offset).strftime(form) + suffix)
    if len(set(written)) < len(np.unique(new)):
        raise ValueError(f"the step is finer than dates such as {texts[0]!r} can show")
    return written
