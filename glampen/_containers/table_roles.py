"""What each column of a table is for: an axis, a variable, or something that passes through."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from glampen._axes.coordinates import as_positions
from glampen._base import Array
from glampen._containers.frames import Frame, PandasFrame
from glampen._containers.names import is_id

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?")
_MOST_CLASSES = 50  # a category with more is taken for an id


class Roles(NamedTuple):
    """The numbers of the columns that are axes and of those that are variables."""

    axes: list[int]  # of a wide table: the one that places its rows, if any
    variables: list[int]
    is_long: bool


def find_column(frame: Frame, name: Any, purpose: str) -> int:
    """The number of the one column with this name. `purpose` is the option that named it."""
    found = [k for k, known in enumerate(frame.names) if known == name and known is not None]
    if len(found) != 1:
        known = [known for known in frame.names if known is not None]
        fault = "several columns have that name" if found else f"the table has {known[:12]}"
        raise ValueError(f"{purpose} names the column {name!r}, but {fault}")
    return found[0]


def dates_in(frame: Frame, column: int) -> Array | None:
    """The dates of a column that has one in every row, perhaps as ISO text; otherwise None."""
    dates = frame.dates(column) if frame.content(column) == "date" else None
    if frame.content(column) == "text":
        texts = frame.labels(column)
        if all(isinstance(text, str) and _ISO_DATE.fullmatch(text) for text in texts):
            with contextlib.suppress(ValueError):
                dates = np.char.rstrip(texts.astype(str), "Z").astype("datetime64[us]")
    return None if dates is None or np.isnat(dates).any() else dates


def coordinates(frame: Frame, column: int) -> Array:
    """For each row, its place along this column's axis: a number, a date or a label."""
    if (dates := dates_in(frame, column)) is not None:
        return dates
    name, content = frame.names[column], frame.content(column)
    is_number = content == "number" and not is_id(name)
    values = frame.numbers(column) if is_number else frame.labels(column)
    if content == "date" or (np.isnan(values) if is_number else np.equal(values, None)).any():  # type: ignore[call-overload]
        raise ValueError(f"the column {name!r} is an axis, but some of its rows are empty")
    if is_number:
        return values
    if content == "other" and isinstance(frame, PandasFrame):  # such as intervals
        return as_positions(frame.column(column))
    return as_positions(values.astype(str))


def group_codes(columns: Sequence[Array], rows: int) -> Array:
    """A number for each combination of values, in their sorted order."""
    codes = np.zeros(rows, int)
    for values in columns:
        distinct, which = np.unique(values, return_inverse=True)
        codes = np.unique(codes * len(distinct) + which, return_inverse=True)[1]
    return codes


def _is_variable(frame: Frame, column: int) -> bool:
    content = frame.content(column)
    if is_id(frame.names[column]):
        return False
    if content == "category":
        return len(frame.categories(column)) <= _MOST_CLASSES
    return content in ("number", "flag")


def _index_only_counts(frame: Frame) -> bool:
    """Whether the index only numbers the rows.

    It does so where nobody has set one, also after rows were dropped or shuffled.
    """
    return all(
        frame.names[k] is None and frame.content(k) == "number" and frame.dtype(k).kind in "iu"
        for k in frame.index_columns
    )


def _time_column(frame: Frame, free: Sequence[int]) -> int | None:
    """Of the columns with dates, the one with the most distinct ones."""
    if not _index_only_counts(frame):
        (index,) = frame.index_columns
        return index if dates_in(frame, index) is not None else None
    dated = {k: dates for k in free if (dates := dates_in(frame, k)) is not None}
    counts = {k: len(np.unique(dates)) for k, dates in dated.items()}
    best = max(counts, key=counts.__getitem__, default=None)
    return best if best is not None and (counts[best] > 1 or len(frame) == 1) else None


def _groups_in_time(frame: Frame, time: int, free: Sequence[int]) -> list[int]:
    """The columns of labels that tell apart the rows of one date, if dates repeat."""
    dates = coordinates(frame, time)
    if len(np.unique(dates)) == len(frame):
        return []
    labels = {}
    for k in free:
        if k != time and (frame.content(k) in ("text", "category") or is_id(frame.names[k])):
            with contextlib.suppress(ValueError):
                values = coordinates(frame, k)
                if 1 < len(np.unique(values)) <= len(frame) / 2:
                    labels[k] = values
    for columns in [*([k] for k in labels), list(labels)]:
        cells = group_codes([dates, *(labels[k] for k in columns)], len(frame))
        if cells.max() == len(frame) - 1:  # each row has its own
            return columns
    return []


def read_roles(
    frame: Frame, axes: Sequence[Any] | None, named: Collection[Any], sides: Collection[Any]
) -> Roles:
    """The roles of a table's columns.

    `named` are those that the user has called variables, and `sides` those of weights and the like.
    """
    taken = [find_column(frame, name, "an option") for name in sides]
    free = [k for k in range(len(frame.names)) if k not in (*frame.index_columns, *taken)]
    if axes is not None:
        placed, is_long = [find_column(frame, name, "axes") for name in axes], len(axes) > 1
        if not placed or len(set(placed)) < len(placed):
            raise ValueError(f"axes must name one or more different columns; got {axes}")
    elif len(frame.index_columns) > 1:
        placed, is_long = list(frame.index_columns), True
    elif (time := _time_column(frame, free)) is None:
        placed, is_long = list(frame.index_columns), False
    else:
        groups = _groups_in_time(frame, time, [k for k in free if frame.names[k] not in named])
        placed, is_long = [time, *groups], bool(groups)
    variables = [
        k
        for k in free
        if k not in placed
        and (_is_variable(frame, k) or len(free) == 1 or frame.names[k] in named)
        and frame.content(k) not in ("date", "other")
        and (frame.content(k) != "text" or frame.names[k] in named)
    ]
    if not variables:
        raise ValueError(
            'the table has no column of numbers to fill; for text, name it as kinds={name: "class"}'
        )
    return Roles(placed, variables, is_long)
