"""What the columns of a table are for: its time, the ids of its series, and its measurements."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._containers.names import is_about_quality, is_id, is_limit
from glampen._containers.table_roles import group_codes
from glampen._containers.tables import are_nested
from glampen._files.tabular.axes import ReadAxis
from glampen._files.tabular.clocks import find_clock, is_time_name, part_names, times_of
from glampen._files.tabular.layout import UnclearLayout
from glampen._files.tabular.table import DATE, NUMBER, TEXT, Table

_PLACE = re.compile(
    r"(?i)(.*[_ .-])?(station|stn|site|well|gauge|sensor|plot|location|code)"
    r"([_ .-]?(no|nr|num(ber)?|code))?"
)
_LEVEL = re.compile(
    r"(?i)(depth|height|level|altitude|pressure.level|age|lat(itude)?|lon(gitude)?|x|y|z)\b.*"
)
_COUNTER = re.compile(
    r"(?i)|#|no\.?|nr\.?|n|row|rec(ord)?(.?n[or].*)?|index|unnamed.*|__index_level_\d+__"
)
MOST_REPEATED = 0.1  # of the rows; with more, an id was not found


class RowAxis(NamedTuple):
    """One axis of a table's grid."""

    name: str
    fields: Sequence[int]
    read: ReadAxis
    clock: Mapping[str, int] | None = None  # if it is a time in several fields, these by part


def _joined(axes: Sequence[RowAxis]) -> RowAxis:
    """One axis for nested ids. A city within a country is one place."""
    labels = np.array(list(map(", ".join, zip(*(axis.read.positions for axis in axes)))))
    fields = [field for axis in axes for field in axis.fields]
    return RowAxis(", ".join(axis.name for axis in axes), fields, ReadAxis(labels))


def _with_nested_ids_joined(axes: list[RowAxis]) -> list[RowAxis]:
    ids = [axis for axis in axes if axis.read.positions.dtype.kind == "U"]
    if not are_nested([axis.read.positions for axis in ids]):
        return axes
    others = [axis for axis in axes if axis.read.positions.dtype.kind != "U"]
    return [_joined(ids), *others]


def _names_a_series(name: str) -> bool:
    return is_id(name) or bool(_PLACE.fullmatch(name))


def named_axes(table: Table, names: Sequence[str], is_filling: bool) -> list[RowAxis]:
    """The axes of the columns that --axes names."""
    axes = []
    for name in names:
        read = table.axis(field := table.field(name))
        is_numbered_id = _names_a_series(name) and read.positions.dtype.kind in "iuf"
        if is_filling and len(names) > 1 and is_numbered_id:
            read = ReadAxis(table.labels(field))  # their numbers have no order
        axes.append(RowAxis(name, [field], read))
    return _with_nested_ids_joined(axes) if is_filling else axes


def _holds_dates(table: Table, field: int) -> bool:
    if table.content(field) == DATE:
        return True
    if is_time_name(table.names[field]) or field == 0:
        with contextlib.suppress(ValueError):
            return table.axis(field).positions.dtype.kind == "M"
    return False


def _date_field(table: Table, fields: Sequence[int]) -> int | None:
    """Of the columns with dates, the first with the most distinct ones."""
    dated = [field for field in fields if _holds_dates(table, field)]
    field = max(dated, key=lambda field: table.codes(field).max(), default=None)
    if field is not None and table.axis(field).positions.dtype.kind != "M":
        raise ValueError(f"column {table.names[field]!r} holds other text among its dates; mend it")
    return field


def _time_axis(table: Table, fields: Sequence[int]) -> RowAxis:
    """The axis of time: a column of dates, the parts of a time, or a column named like a time."""
    date = _date_field(table, fields)
    if date is not None and table.codes(date).max() == 0 and find_clock(table, fields, None):
        date = None  # such as the day on which the table was made
    clock = find_clock(table, fields, date)
    if len(clock) > 1:
        times = times_of({part: table.axis(field).positions for part, field in clock.items()})
        if np.isnat(times).any():
            row = int(np.isnat(times).argmax())
            where = f"row {row}" if table.lines is None else f"line {table.lines[row]}"
            raise ValueError(f"{where} has a date that the calendar lacks; mend it, or set --axes")
        return RowAxis("time", list(clock.values()), ReadAxis(times), clock)
    named = [field for field in fields if is_time_name(table.names[field])]
    if (field := next(iter([*clock.values(), *named]), None)) is None:
        raise UnclearLayout(table.path, table.names)
    return RowAxis(table.names[field] or "time", [field], table.axis(field))


def _may_be_id(table: Table, field: int) -> bool:
    name, content = table.names[field], table.content(field)
    is_named = _names_a_series(name) or bool(_LEVEL.fullmatch(name))
    is_label = content == TEXT and not is_about_quality(name)
    is_repeated = 0 < table.codes(field).max() < len(table) / 2
    return is_repeated and (is_label or (content == NUMBER and is_named))


def _id_fields(table: Table, times: Array, fields: Sequence[int]) -> list[int]:
    """The columns that tell apart the rows of one time, the most telling first."""
    cells = group_codes([times], len(table))
    chosen: list[int] = []
    candidates = [field for field in fields if _may_be_id(table, field)]
    while candidates and cells.max() + 1 < (1 - MOST_REPEATED) * len(table):
        finer = {
            field: group_codes([cells, table.codes(field)], len(table)) for field in candidates
        }

        def merit(field: int, finer: Mapping[int, Array] = finer) -> tuple[int, int, bool]:
            return finer[field].max(), -table.codes(field).max(), table.content(field) == TEXT

        best = max(candidates, key=merit)
        if finer[best].max() == cells.max():
            return chosen
        cells, chosen = finer[best], [*chosen, best]
        candidates.remove(best)
    # A few rows of a second station, or of a mistyped one, are a series too.
    for field in candidates:
        splits = group_codes([cells, table.codes(field)], len(table)).max() > cells.max()
        if splits and _names_a_series(table.names[field]):
            return [*chosen, field]
    return chosen


def found_axes(table: Table, taken: Collection[int]) -> list[RowAxis]:
    """The axes that a table shows without any option: the ids of its series, and the time."""
    fields = [field for field in range(len(table.names)) if field not in taken]
    time = _time_axis(table, fields)
    axes = []
    others = [field for field in fields if field not in time.fields]
    for field in sorted(_id_fields(table, time.read.positions, others)):
        name = table.names[field]
        is_ordered = table.content(field) == NUMBER and not _names_a_series(name)
        read = table.axis(field) if is_ordered else ReadAxis(table.labels(field))
        axes.append(RowAxis(name, [field], read))
    if len(axes) > 1 and are_nested([axis.read.positions for axis in axes]):
        axes = [_joined([a._replace(read=ReadAxis(table.labels(a.fields[0]))) for a in axes])]
    return [*axes, time]


def only_serves(table: Table, field: int, values: Array) -> bool:
    """Whether a column of numbers is a flag, an id, a count of the rows or a part of the time."""
    name, known = table.names[field], values[~np.isnan(values)]
    if is_limit(name, table.names):
        return True
    if (known % 1).any():
        return is_about_quality(name) and bool(known.min() >= 0 and known.max() <= 1)
    is_counter = bool(_COUNTER.fullmatch(name)) and len(np.unique(known)) == len(values)
    is_time = len(known) == len(values) and bool(is_time_name(name) or part_names(name))
    return is_counter or is_time or is_about_quality(name) or _names_a_series(name)


def is_constant_within(series: Array, codes: Array) -> bool:
    """Whether a column never changes within a series, as its site and its latitude do not."""
    return bool(group_codes([series, codes], len(series)).max() == series.max())
