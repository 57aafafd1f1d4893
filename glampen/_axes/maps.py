"""Which axes of an array make a map, and which is time."""

from __future__ import annotations

import re
from collections.abc import Sequence

from glampen._base import Array

_NORTHWARD = re.compile(
    r"(?i)(nav_|grid_|r|x)?lat(itude)?s?(_\w+|\d)?|y[ct]?|north(ing)?|south_north"
)
_EASTWARD = re.compile(
    r"(?i)(nav_|grid_|r|x)?long?(itude)?s?(_\w+|\d)?|x[ct]?|east(ing)?|west_east"
)
_TIME = re.compile(r"(?i)(valid_)?times?|t|date|day|month|year")
_TIME_OR_LAYER = re.compile(_TIME.pattern + "|band|page")


def _first(pattern: re.Pattern[str], names: Sequence[str]) -> int | None:
    return next((axis for axis, name in enumerate(names) if pattern.fullmatch(str(name))), None)


def map_axes(names: Sequence[str]) -> tuple[int, int] | None:
    """The axes that run north and east, going by their names."""
    north, east = _first(_NORTHWARD, names), _first(_EASTWARD, names)
    return None if north is None or east is None else (north, east)


def are_times(coords: Array | None) -> bool:
    """Whether these are dates, NumPy's or those of another calendar."""
    return coords is not None and coords.dtype.kind in "MO"


def is_time(name: str, coords: Array) -> bool:
    """Whether an axis is time, going by its coordinates or by its name."""
    return coords.dtype.kind in "MmO" or _TIME.fullmatch(name) is not None


def time_axis(names: Sequence[str], coords: Sequence[Array | None]) -> int | None:
    """The first axis of dates, or else the first that is named like time or like a layer."""
    dated = (axis for axis, x in enumerate(coords) if are_times(x))
    return next(dated, _first(_TIME_OR_LAYER, names))
