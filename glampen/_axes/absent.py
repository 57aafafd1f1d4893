"""The coordinates that are absent from an axis with a given step.

Each gap is divided from its own first end, so a clock that drifts or jitters does no harm.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._axes import calendars
from glampen._axes.coordinates import as_numbers, origin_of
from glampen._axes.spans import DAYS_PER_MONTH, Span, read_span
from glampen._axes.steps import in_steps_of, shortest_step, whole_steps
from glampen._base import Array, number, optional
from glampen._runtime import require_memory

AUTO = "auto"
_DAY = np.timedelta64(1, "D")
_SECONDS_PER_DAY = 86_400
_MONTH_SLACK = 0.09  # of a step of months: February is 8% short
_LEAST_SINGLE_STEPS = 0.1  # of the gaps; any gaps are near multiples of a tiny one
_BYTES_PER_ROW = 200.0


class Absent(NamedTuple):
    """The coordinates that an axis lacks."""

    coords: Array
    after: Array  # for each, the index of the given coordinate before it


def _is_timed(coords: Array) -> bool:
    return coords.dtype.kind in "MmO"


def _as_days(coords: Array) -> Array:
    return as_numbers("the coordinates", coords, origin_of(coords))


def _in_months(gaps: Array, step: float) -> int:
    """The step in months, if the gaps are as uneven as months are; otherwise zero."""
    months = round(step / DAYS_PER_MONTH)
    is_near = months > 0 and abs(step / months / DAYS_PER_MONTH - 1) < _MONTH_SLACK / months**0.5
    is_fixed = step % 7 == 0 or (step == 30 and len(gaps) > 1)
    return months if is_near and not (is_fixed and (gaps % step == 0).all()) else 0


def read_step(name: str, given: object, series: Sequence[Array]) -> Span | None:
    """The step along the axis `name`, or None if there is no gap to find it from.

    `series` hold distinct, ascending coordinates, from which "auto" finds it. For numbers, `days`
    is the step in their own unit.
    """
    if series[0].dtype.kind in "US":
        raise ValueError(f"{name} has text for coordinates, so it takes no step")
    if not (isinstance(given, str) and given == AUTO):
        span = None if isinstance(given, numbers.Real) else read_span("step", given)
        if _is_timed(series[0]) != (span is not None):
            wanted = 'a time span, such as "1h"' if span is None else "a number"
            raise ValueError(f"the step along {name} must be {wanted}, like its coordinates")
        return span or Span(number("step", given, strict=True))
    gaps = np.concatenate([np.diff(_as_days(coords)) for coords in series])
    if not len(gaps):
        return None
    step = shortest_step(gaps)
    months = _in_months(gaps, step) if series[0].dtype.kind in "MO" else 0
    step = months * DAYS_PER_MONTH or step
    if (counts := in_steps_of(gaps, step)) is None or np.mean(counts == 1) < _LEAST_SINGLE_STEPS:
        raise ValueError(f"the coordinates along {name} have no even step; give one as `step`")
    return Span(step, months)


def absent_count(coords: Array) -> int:
    """How many steps an axis lacks, if it is even apart from those."""
    if coords.dtype.kind in "US" or len(distinct := np.unique(coords)) < 2:
        return 0
    counts = whole_steps(np.diff(_as_days(distinct)))
    return 0 if counts is None else int(np.sum(counts - 1))


def _steps_within(gaps: Array, step: float) -> tuple[Array, Array]:
    """For each absent coordinate: the gap that it lies in, and how many steps into it."""
    counts = np.maximum(np.round(gaps / step) - 1, 0)
    require_memory(_BYTES_PER_ROW * counts.sum(), "so many new rows", "give a longer step")
    after = np.repeat(np.arange(len(gaps)), counts.astype(int))
    return after, np.arange(len(after)) - np.searchsorted(after, after) + 1


def _months_later(dates: Array, after: Array, months: Array) -> Array:
    """The dates at `after`, so many months later.

    Each keeps its day and its time, or stays at the month's end if all the dates are there.
    """
    if calendars.calendar_of(dates):
        return calendars.months_later(dates[after], months)
    month, day = dates.astype("M8[M]"), dates.astype("M8[D]")
    are_ends = ((day + 1).astype("M8[M]") > month).all()
    target = month[after] + months
    last = (target + 1).astype("M8[D]") - 1
    same = target.astype("M8[D]") + (day - month.astype("M8[D]"))[after]
    return (last if are_ends else np.minimum(same, last)) + (dates - day)[after]


def _absent(coords: Array, step: Span) -> Absent:
    """The absent coordinates, by the clock that the given ones are in."""
    x = _as_days(coords)
    after, counts = _steps_within(np.diff(x), step.days)
    if step.months:
        return Absent(_months_later(coords, after, step.months * counts), after)
    if calendar := calendars.calendar_of(coords):
        return Absent(calendars.from_days(x[after] + step.days * counts, calendar), after)
    if not _is_timed(coords):
        # Rounding keeps 0.1 * 3 from becoming 0.30000000000000004.
        digits = 12 - int(np.log10(max(np.abs(x).max(), step.days)))
        return Absent(np.round(x[after] + step.days * counts, digits), after)
    # A step that was found in days has lost its last digits.
    unit = "ms" if step.days * _SECONDS_PER_DAY >= 1 else "ns"
    ticks = round(step.days * (_DAY / np.timedelta64(1, unit)))  # type: ignore[call-overload]
    return Absent(coords[after] + (counts * ticks).astype(f"m8[{unit}]"), after)


def _misfit(coords: Array, step: Span) -> float:
    """How far the gaps between dates are from whole steps, in sum."""
    steps = np.diff(coords) / _DAY / step.days
    return float(np.abs(steps - np.round(steps)).sum())


def absent_coordinates(coords: Array, step: Span, zone: object = None) -> Absent:
    """The coordinates that are absent between distinct, ascending ones.

    Dates that have a time `zone` are given in UTC. Days and months then follow the local clock
    across a change of daylight saving. Shorter steps follow whichever of the two clocks the given
    dates keep to.
    """
    if zone is None or len(coords) < 2:
        return _absent(coords, step)
    pandas = optional("pandas", "tables")
    local = pandas.DatetimeIndex(coords, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
    excess = _misfit(local, step) - _misfit(coords, step)
    if not step.months and (excess > 1e-6 or (step.days < 1 and excess > -1e-6)):
        return _absent(coords, step)
    absent, after = _absent(local, step)
    in_summer = np.ones(len(absent), bool)
    zoned = pandas.DatetimeIndex(absent).tz_localize(zone, in_summer, nonexistent="shift_forward")
    return Absent(zoned.tz_convert(None).to_numpy(), after)
