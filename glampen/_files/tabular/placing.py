"""The rows of a table on their grid, and the rows that it lacks.

A cell without a row gets one only if its ids occur together, its date exists, and it lies within
the record of its own series.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Sequence

import numpy as np

from glampen._axes.absent import AUTO, absent_coordinates, read_step
from glampen._axes.maps import is_time
from glampen._axes.steps import whole_steps
from glampen._base import Array, cached_property, warn
from glampen._containers.grid import Grid
from glampen._containers.names import is_about_quality, is_limit
from glampen._containers.table_roles import group_codes
from glampen._files.options import NO_STEP, ReadOptions
from glampen._files.tabular.clocks import find_clock, parts_of, times_of
from glampen._files.tabular.columns import is_number
from glampen._files.tabular.roles import MOST_REPEATED, RowAxis, is_constant_within
from glampen._files.tabular.rows import new_row_order
from glampen._files.tabular.sheets import key
from glampen._files.tabular.table import DATE, NewRows, Table

_LEAST_TIMES = 8  # from which a step that nobody gave is believed
# A series keeps to the axis's step if this share of its gaps is one step. On an uneven axis, it
# must have this share of the coordinates within its record.
_LEAST_SINGLE_STEPS, _LEAST_DENSITY = 0.1, 0.5
_LEAST_CYCLES = 3  # in which a phase is never seen, for it not to be measured
_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
_SKIPPING_MONTHS, _SKIPPED_HOURS = (3, 4, 9, 10), (1, 2, 3)  # on a Sunday, as summer time begins


def _hour(times: Array) -> Array:
    return (times - times.astype("M8[D]")) // _HOUR


def _weekday(times: Array) -> Array:
    """The day of the week, from 0 for Monday."""
    return (times.astype("M8[D]").astype(int) + 3) % 7


def _month(times: Array) -> Array:
    return times.astype("M8[M]").astype(int) % 12 + 1


def _are_ever_measured(absent: Array, times: Array) -> Array:
    """Which of the absent times fall in a phase that the table has rows for.

    Nights, weekends or winters do not if no row lies in one. Nor does the hour that summer time
    skips.
    """
    phases = {1: _hour, 7: _weekday, 365: _month}  # by the days of their cycle
    is_kept = np.ones(len(absent), bool)
    for days, phase in phases.items():
        is_finer = np.diff(times).min() < days * _DAY
        if is_finer and times[-1] - times[0] >= _LEAST_CYCLES * days * _DAY:
            is_kept &= np.isin(phase(absent), phase(times))
    after, step = np.searchsorted(times, absent), np.median(np.diff(times))
    is_skipped = (times[after] - times[after - 1] == _HOUR + step) & (_weekday(absent) == 6)
    is_skipped &= np.isin(_month(absent), _SKIPPING_MONTHS) & np.isin(_hour(absent), _SKIPPED_HOURS)
    return is_kept & ~is_skipped


def _given_steps(
    texts: Sequence[str], axes: Sequence[RowAxis], time: int | None
) -> dict[int, object]:
    """The steps of --step by axis. A bare step is for time, or else for the first axis."""
    steps: dict[int, object] = {}
    names = [key(axis.name) for axis in axes]
    for text in texts:
        name, named, step = text.rpartition("=")
        if named and key(name) not in names:
            raise ValueError(f"in --step {text}: the rows lie along {[axis.name for axis in axes]}")
        axis = names.index(key(name)) if named else time or 0
        steps[axis] = float(step) if is_number(step) else step
    return steps


class Placement:
    """The rows on their grid. `may_repeat` allows a few repeated times, as summer time ends."""

    def __init__(
        self, table: Table, axes: Sequence[RowAxis], options: ReadOptions, may_repeat: bool
    ) -> None:
        self._table, self._axes = table, axes
        positions = [axis.read.positions for axis in axes]
        dated = [j for j, x in enumerate(positions) if x.dtype.kind == "M"]
        named = [
            j
            for j, axis in enumerate(axes)
            if positions[j].dtype.kind != "U" and is_time(axis.name, positions[j])
        ]
        self._time = next(iter(dated + named), None)
        self._steps = _given_steps(options.step, axes, self._time)
        absent = {j: self._absent(j, step) for j, step in self._steps.items() if step != NO_STEP}
        if options.is_filling and dated and dated[0] not in self._steps:
            with contextlib.suppress(ValueError):  # there is no step, or no way to write a new date
                absent[dated[0]] = self._absent_by_own_step(dated[0])
        self.repeats = options.repeats
        if may_repeat and options.is_filling and self.repeats == "error":
            self.repeats = self._repeats(positions)
        names = [axis.name for axis in axes]
        by_name = dict(zip(names, positions))
        self.grid = Grid(by_name, "--repeats", self.repeats, table.lines, absent)
        shown = [None if options.is_filling else axis.read.texts for axis in axes]
        self.labels = self.grid.labels(names, shown)

    def _repeats(self, positions: Sequence[Array]) -> str:
        """What to do with repeated cells: "mean" with a warning if they are few, else "error"."""
        count = len(self._table) - 1 - group_codes(positions, len(self._table)).max()
        if not 0 < count <= MOST_REPEATED * len(self._table):
            return "error"
        warn(f"{count:,} row(s) repeat the time of another; the fill leans on their mean")
        return "mean"

    def _absent(self, number: int, step: object) -> Array:
        """The coordinates that an axis lacks at this step."""
        axis = self._axes[number]
        coords, first_rows = np.unique(axis.read.positions, return_index=True)
        if (span := read_step(repr(axis.name), step, [coords])) is None:
            return coords[:0]
        zone = self._table.zone(axis.fields[0]) if axis.clock is None else None
        absent, before = absent_coordinates(coords, span, zone)
        field = axis.fields[0] if axis.clock is None else axis.clock.get(DATE)
        if len(absent) and absent.dtype.kind == "M" and field is not None:
            dates = absent if axis.clock is None else absent.astype("M8[D]")
            self._table.check_new_dates(field, dates, first_rows[before])
        elif len(absent) and axis.clock is None and axis.read.texts is not None:
            raise ValueError(f"{axis.name} holds labels, so no new ones can be made for a step")
        return absent

    def _absent_by_own_step(self, number: int) -> Array:
        """The times that an axis lacks at the step that it shows by itself, if it shows one."""
        times = np.unique(self._axes[number].read.positions)
        if len(times) < _LEAST_TIMES or whole_steps(np.diff(times) / _DAY) is None:
            return times[:0]
        absent = self._absent(number, AUTO)
        absent = absent[_are_ever_measured(absent, times)]
        return absent if len(absent) <= len(times) else times[:0]

    @cached_property
    def _codes(self) -> tuple[Array, ...]:
        """The index of each row along each axis."""
        return np.unravel_index(self.grid.places, self.grid.shape)

    @cached_property
    def _clock(self) -> dict[str, int]:
        """By part, the axes that the user named and that make one time together."""
        fields = {axis.fields[0]: j for j, axis in enumerate(self._axes) if len(axis.fields) == 1}
        date = next((k for k, j in fields.items() if self.grid.coords[j].dtype.kind == "M"), None)
        found = find_clock(self._table, fields, date) if len(fields) > 1 else {}
        return {part: fields[field] for part, field in found.items()} if len(found) > 1 else {}

    def _along(self, axis: int, values: Array) -> Array:
        return values.reshape([-1 if j == axis else 1 for j in range(len(self._axes))])

    @cached_property
    def _moments(self) -> Array | None:
        """For each cell, the rank of its time, or -1 for no date. None without a time axis."""
        if self._clock:
            parts = {part: self._along(j, self.grid.coords[j]) for part, j in self._clock.items()}
            times = times_of(parts)
            ranks = np.unique(times, return_inverse=True)[1].reshape(times.shape)
            return np.broadcast_to(np.where(np.isnat(times), -1, ranks), self.grid.shape)
        if self._time is None:
            return None
        return self._combinations([self._time])

    def _combinations(self, axes: Collection[int]) -> Array:
        """For each cell, a number for its coordinates along these axes."""
        shape = [length if j in axes else 1 for j, length in enumerate(self.grid.shape)]
        return np.broadcast_to(np.arange(np.prod(shape)).reshape(shape), self.grid.shape)

    @property
    def _id_axes(self) -> list[int]:
        return [j for j, coords in enumerate(self.grid.coords) if coords.dtype.kind == "U"]

    @property
    def _series_axes(self) -> list[int]:
        if self._moments is None:
            return self._id_axes
        of_time = self._clock.values() or [self._time]
        return [j for j in range(len(self._axes)) if j not in of_time]

    def _of_rows(self, cells: Array) -> Array:
        return cells[self._codes]

    @cached_property
    def series(self) -> Array:
        """For each row, a number for its series."""
        return group_codes([self._of_rows(self._combinations(self._series_axes))], len(self._table))

    @cached_property
    def has_row(self) -> Array:
        cells = np.zeros(self.grid.shape, bool)
        cells[self._codes] = True
        return cells

    def _keep_to_the_axis(self, ids: Array, moments: Array, count: int) -> Array:
        """For each combination of ids, whether its series has the step of the axis.

        A monthly series among daily ones has not, and so it lacks no rows.
        """
        order = np.lexsort([moments, ids])
        gaps, owners = np.diff(moments[order]), ids[order][1:]
        is_gap = (np.diff(ids[order]) == 0) & (gaps > 0)
        total, single, length = (
            np.bincount(owners[is_gap], weights[is_gap], count)
            for weights in (gaps > 0, gaps == 1, gaps)
        )
        takes_single_steps = self._has_even_times & (single >= _LEAST_SINGLE_STEPS * total)
        return takes_single_steps | (total >= _LEAST_DENSITY * length)

    @property
    def _has_even_times(self) -> bool:
        if self._clock or self._time is None:
            return True
        steps = np.diff(self.grid.coords[self._time])
        return not len(steps) or whole_steps(steps / steps.min()) is not None

    @cached_property
    def may_exist(self) -> Array:
        """The cells that have a row, or may get one."""
        if not self._table.keeps_series_together(self.series):
            return self.has_row
        series = self._combinations(self._series_axes)
        allowed = np.isin(series, self._of_rows(series))
        if (moments := self._moments) is not None and (self._id_axes or self._clock):
            ids = self._combinations(self._id_axes)
            row_ids, times, count = self._of_rows(ids), self._of_rows(moments), int(ids.max()) + 1
            first, last = np.full(count, moments.max()), np.zeros(count, int)
            np.minimum.at(first, row_ids[times >= 0], times[times >= 0])
            np.maximum.at(last, row_ids, times)
            allowed &= (first[ids] <= moments) & (moments <= last[ids])
            if self._id_axes and not {*self._steps.values()} - {NO_STEP}:
                allowed &= self._keep_to_the_axis(row_ids, times, count)[ids]
        return allowed | self.has_row

    @property
    def absent_count(self) -> int:
        return int(np.count_nonzero(self.may_exist & ~self.has_row))

    def _nearest_rows(self, places: Array) -> Array:
        """For each cell, the row before it in its series, or else the first after it."""
        index = np.unravel_index(places, self.grid.shape)
        series = self._combinations(self._series_axes)
        moments = self._moments
        if moments is None:
            moments = self._combinations(range(len(self._axes)))
        span = int(moments.max()) + 2
        keys = self._of_rows(series) * span + self._of_rows(moments)
        order = np.argsort(keys, kind="stable")
        later = np.searchsorted(keys[order], series[index] * span + moments[index])
        before, after = order[np.maximum(later - 1, 0)], order[np.minimum(later, len(order) - 1)]
        return np.where(self._of_rows(series)[before] == series[index], before, after)

    def _new_coordinates(self, number: int, codes: Array, new: NewRows) -> NewRows:
        """The new rows with their coordinates along one axis.

        A coordinate is copied from a row that has it, so that it is spelled alike. Only one that no
        row has is written anew.
        """
        axis, rows = self._axes[number], self.grid.first_rows[number][codes]
        copied, numbers, dates = dict(new.copied), dict(new.numbers), dict(new.dates)
        copied |= dict.fromkeys(axis.fields, rows)
        wanted = {axis.fields[0]: self.grid.coords[number][codes]} if (rows < 0).any() else {}
        if axis.clock is not None and wanted:
            known = {part: self._table.axis(field).positions for part, field in axis.clock.items()}
            parts = parts_of(wanted[axis.fields[0]], known)
            for part, field in axis.clock.items():
                copied[field] = np.where(rows < 0, _row_with(parts[part], known[part]), rows)
                wanted[field] = parts[part]
        for field, values in wanted.items():
            is_dated = values.dtype.kind == "M"
            nothing = np.datetime64("NaT") if is_dated else np.nan
            (dates if is_dated else numbers)[field] = np.where(copied[field] < 0, values, nothing)
        return new._replace(copied=copied, numbers=numbers, dates=dates)

    def _describes_series(self, field: int) -> bool:
        """Whether a column describes a whole series, as its site does.

        A flag on the values does not, even if it is always the same.
        """
        name, names = self._table.names[field], self._table.names
        leads = field < min(first for axis in self._axes for first in axis.fields)
        if not leads and (is_about_quality(name) or is_limit(name, names)):
            return False
        return is_constant_within(self.series, self._table.codes(field))

    def new_rows(self, is_filled: Array, unused: Collection[int]) -> tuple[Array, NewRows]:
        """The places of the filled cells that have no row, and the rows for them.

        Of the `unused` fields, a new row takes those that never change within its series.
        """
        places = np.flatnonzero(is_filled & ~self.has_row)
        if not len(places):
            return places, NewRows.none()
        order, after = new_row_order(self.grid, places)
        places = places[order]
        like = self._nearest_rows(places)
        constant = filter(self._describes_series, unused)
        new = NewRows(after, like, dict.fromkeys(constant, like), {}, {})
        for number, codes in enumerate(np.unravel_index(places, self.grid.shape)):
            new = self._new_coordinates(number, codes, new)
        return places, new


def _row_with(values: Array, column: Array) -> Array:
    """For each value a row of the column that has it, or -1."""
    if values.dtype.kind != "M":
        values, column = np.round(values, 9), np.round(column, 9)
    distinct, rows = np.unique(column, return_index=True)
    nearest = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
    return np.where(distinct[nearest] == values, rows[nearest], -1)
