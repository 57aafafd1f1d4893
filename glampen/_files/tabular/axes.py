"""An axis from a column of text: numbers, dates, labels that have an order, or categories."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glampen._axes.ordered_text import is_clock_time, ordered_positions, read_positions
from glampen._base import Array
from glampen._files.tabular.columns import TOTAL, UNSTORED_FORMULA, Column, is_missing, read_numbers
from glampen._files.tabular.dates import NUMERIC_DATE, ZONE, read_dates


class ReadAxis(NamedTuple):
    """A column read as coordinates, with an entry for each row."""

    positions: Array
    texts: Array | None = None  # where the positions alone would not show what was meant


def _categories(column: Column) -> Array:
    """The distinct labels of a column. None may be empty, or differ only in case and spaces."""
    spellings: dict[str, str] = {}
    for cell in column.distinct.cells:
        if not cell or NUMERIC_DATE.fullmatch(cell) or cell.startswith(UNSTORED_FORMULA):
            raise column.fault(cell, "is an empty coordinate, or a date among labels")
        if (other := spellings.setdefault(" ".join(cell.casefold().split()), cell)) != cell:
            problem = f"is also spelled {other!r}; make them alike, or clearly different"
            raise column.fault(cell, problem)
    return np.array(column.distinct.cells)


def _refuse_odd_one_out(column: Column, labels: Array) -> None:
    """Refuse a label such as "Total" among ordered ones. It would turn them all into categories."""
    odd = np.array(
        [bool(TOTAL.fullmatch(label)) or is_missing(label, ["unknown"]) for label in labels]
    )
    if odd.any() and ordered_positions(labels[~odd]) is not None:
        problem = "has no place in the order of the other coordinates; remove such lines"
        raise column.fault(str(labels[odd][0]), problem)


def _from_distinct(column: Column, point: str, date_format: str | None) -> ReadAxis:
    """The coordinates of a column's distinct cells.

    They are read as dates, numbers, times of day, ordered labels or categories, in that order.
    """
    distinct = column.distinct.cells
    if (dates := read_dates(column, date_format)) is not None:
        if np.isnat(dates).any():
            problem = "is not a date like the other coordinates; mend or remove the line"
            raise column.fault(distinct[np.isnat(dates).argmax()], problem)
        zones = (ZONE.search(cell) for cell in column.specimens)
        is_utc_day = (dates == dates.astype("datetime64[D]")).all()
        return ReadAxis(dates, np.array(distinct) if any(zones) and not is_utc_day else None)
    numbers, others = read_numbers(Column(column.name, distinct, ()), point)
    if not others:
        return ReadAxis(numbers)
    labels = np.array(distinct)
    if all(map(is_clock_time, distinct)) and (hours := read_positions(labels)) is not None:
        return ReadAxis(hours)
    if (positions := ordered_positions(labels)) is not None:
        return ReadAxis(positions, labels)
    _refuse_odd_one_out(column, labels)
    if len(others) == len(distinct) or (len(others) > len(distinct) / 2 and len(distinct) > 2):
        return ReadAxis(_categories(column))
    problem = "is not a number like the other coordinates; mend or remove the line"
    raise column.fault(next(iter(others)), problem)


def as_axis(column: Column, point: str = ".", date_format: str | None = None) -> ReadAxis:
    """A column as coordinates. `point` is the decimal mark."""
    positions, texts = _from_distinct(column, point, date_format)
    codes = column.distinct.codes
    return ReadAxis(positions[codes], None if texts is None else texts[codes])
