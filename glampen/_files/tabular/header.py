"""Which of the rows above a table's data is its header. The others are titles, or rows of units."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence

from glampen._files.tabular.columns import is_kept, is_missing, is_number
from glampen._files.tabular.dates import looks_like_a_date
from glampen._files.tabular.sheets import Row, Sheet, is_comment

_MOST_UNITS = 5  # rows
_SAMPLE = 20  # rows of data, which say what each column holds
_FORMATS = ("TOA5", "TOACI1")  # a logger's first line begins so
_TIME_WORD = re.compile(r"(?i)date|time|datum|zeit|fecha|^#? ?(year|yy|yyyy|day|station|site)")
_UNIT = re.compile(
    r"(?i)|[(\[].*[)\]]|.*([%°/^]|-[123]\b).*|deg.*|utc|[yYdDmM]{2,4}[-/. ].*|\d+[snd]"
    r"|[mck]?m|[hk]?pa|mbar|[kcfv]|ft|cfs|ppm|ppb|psu|units?|percent|ts|rn|avg|smp|tot|yr|mo|dy|hr|mn"
)


def _is_typed(cell: str) -> bool:
    return is_number(cell) or looks_like_a_date(cell)


def _fields_of(kind: Callable[[str], bool], data: Sequence[Row]) -> list[int]:
    """The fields in which most of these rows have a cell of this kind."""
    counts = Counter(k for row in data for k, cell in enumerate(row.cells) if kind(cell))
    return sorted(field for field, count in counts.items() if 2 * count > len(data))


def _is_about_the_data(row: Row, data: Sequence[Row], na: Sequence[str]) -> bool:
    """Whether it has words where the `data` below have numbers and dates."""
    cells = [row.cells[k] if k < row.width else "" for k in _fields_of(_is_typed, data)]
    if not cells or _is_typed(cells[0]) or any(map(looks_like_a_date, cells)):
        return False
    words = sum(not (_is_typed(cell) or is_missing(cell, na) or is_kept(cell)) for cell in cells)
    numbers = sum(map(_is_typed, cells))
    if not (words or numbers):  # dashes, for quantities without a unit, or a row of holes
        return bool(_fields_of(looks_like_a_date, data))
    return words >= numbers


def rows_of_units(sheet: Sheet, header: Row, na: Sequence[str]) -> list[Row]:
    """The rows between the header and the data."""
    below = [row for row in sheet.head if row.line > header.line]
    data = [row for row in below if not is_comment(row)][_MOST_UNITS : _MOST_UNITS + _SAMPLE]
    data = data or below[-1:]
    units: list[Row] = []
    for row in below[: min(_MOST_UNITS, len(below) - 1)]:
        if not _is_about_the_data(row, data, na):
            break
        units.append(row)
    return units


def _likeness(row: Row, following: Row | None) -> tuple[bool, bool, bool, float]:
    """How much a row looks like a header, as a key to sort by."""
    is_set_off = following is not None and following.line > row.line + 1
    has_time = any(len(cell.split()) <= 4 and _TIME_WORD.search(cell) for cell in row.cells)
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in row.cells[: max(row.width, 1)]) / row.width
    return row.cells[0] not in _FORMATS, not is_set_off, has_time, -round(2 * units)


def true_header(sheet: Sheet, first: Row, na: Sequence[str]) -> Row:
    """The likeliest header among the rows from the `first` wide one down to the data.

    Of rows that are equally likely, the lowest is taken.
    """
    rows = [first, *rows_of_units(sheet, first, na)]
    width = max(row.width for row in rows[1:] or rows)
    pairs = [
        pair for pair in zip(rows, [*rows[1:], None]) if pair[0] is first or pair[0].width == width
    ]
    return max(reversed(pairs), key=lambda pair: _likeness(*pair))[0]
