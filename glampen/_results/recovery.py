"""Models with a model calendar, as the first release saved them.

Their dates went into the file as a pickle, which is never loaded. The calendar's name is read from
its bytes, and the dates are made again from the day numbers that the file also holds.
"""

from __future__ import annotations

import pickletools
import re
from typing import Any, NamedTuple

import numpy as np

from glampen._axes import calendars
from glampen._base import warn
from glampen._results.grid import PredictionGrid

_CALENDARS = {
    "DatetimeNoLeap": "noleap",
    "DatetimeAllLeap": "all_leap",
    "Datetime360Day": "360_day",
    "DatetimeJulian": "julian",
    "DatetimeGregorian": "standard",
    "DatetimeProlepticGregorian": "proleptic_gregorian",
}


class _Pickled(NamedTuple):
    calendar: str | None


class WithoutPickles:
    """The arrays of an .npz file, with a stand-in for each that is a pickle."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def __getitem__(self, name: str) -> Any:
        try:
            return self._file[name]
        except ValueError:
            member = self._file.zip.read(f"{name}.npy")
            header, _, pickle = member.partition(b"\n")
            if b"'descr': '|O'" not in header:
                raise
        texts = (
            argument for _, argument, _ in pickletools.genops(pickle) if isinstance(argument, str)
        )
        words = (word for text in texts for word in re.split(r"\s", text))
        names = (_CALENDARS.get(word, word) for word in words)
        return _Pickled(next((name for name in names if name in _CALENDARS.values()), None))


def recover_calendars(grid: PredictionGrid) -> None:
    """Make the dates of a loaded grid again, where its file held them as a pickle."""
    labels = grid.labels
    if labels is None or labels.extra is None:
        return
    coords = labels.extra["coords"]
    for name, (dims, values, attrs) in list(coords.items()):
        if not isinstance(values, _Pickled):
            continue
        if name not in labels.names or values.calendar is None:
            warn(f"the coordinate {name!r} was saved as a pickle, and is left out")
            del coords[name]
            continue
        axis = labels.names.index(name)
        labels.coords[axis] = calendars.from_days(np.asarray(labels.coords[axis]), values.calendar)
        coords[name] = (dims, labels.coords[axis], attrs)
        for term in grid.design.terms.values():
            basis: Any = term.bases[axis]
            days = calendars.to_days(name, coords[name][1], values.calendar)
            if getattr(basis, "origin", "") is None and np.allclose(basis.x, days, 0, 1e-6):
                basis.origin = values.calendar
