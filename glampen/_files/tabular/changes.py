"""The patches of a text file or a worksheet, and the check that a copy has those and no others."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from glampen._base import Array
from glampen._files.comparing import Difference, differs
from glampen._files.tabular.columns import UNSTORED_FORMULA, is_missing, number_in, tidy
from glampen._files.tabular.sheets import Body, Sheet


class NewRow(NamedTuple):
    """A row to be added, by where each of its cells comes from."""

    after: int  # a line
    like: int  # the line whose formats it takes
    copied: dict[int, int]  # by field, the line whose cell it takes
    values: dict[int, float]  # by field
    dates: dict[int, str]  # by field, as text
    extras: list[float]  # for the added columns


class Changes(NamedTuple):
    """An `Edit` by line and field, as a writer of text or of a worksheet needs it."""

    body: Body
    point: str  # the decimal mark
    cells: Mapping[int, Mapping[int, float]]  # by line and field
    columns: Mapping[str, Array]  # that are added, with a value for each row of the body
    new_rows: Sequence[NewRow]


class _Expected(NamedTuple):
    """A row as the copy should have it."""

    place: str
    cells: Sequence[str]  # as they are in the original
    changed: Mapping[int, str | float]  # by field: the filled values, and those of new columns


def _expected_new_rows(sheet: Sheet, changes: Changes, start: int) -> dict[int, list[_Expected]]:
    """The new rows, by the line that they follow. The new columns begin at the field `start`."""
    sources = {line for new in changes.new_rows for line in new.copied.values()}
    originals = {
        line: cells for line, cells in (sheet.rows() if sources else ()) if line in sources
    }
    by_line: dict[int, list[_Expected]] = {}
    for new in changes.new_rows:
        known = {k: "".join(originals[line][k : k + 1]) for k, line in new.copied.items()}
        known |= new.dates
        cells = [known.get(field, "") for field in range(max([*known, *new.values]) + 1)]
        after = int(changes.body.lines[-1]) if sheet.adds_rows_last else new.after
        changed = new.values | dict(enumerate(new.extras, start))
        row = _Expected(f"the new row after line {after}", cells, changed)
        by_line.setdefault(after, []).append(row)
    return by_line


def _expected_rows(sheet: Sheet, changes: Changes) -> Iterator[_Expected]:
    """All the rows that the copy should have, in order."""
    body, start = changes.body, sheet.first_free_field(changes.body)
    new_rows = _expected_new_rows(sheet, changes, start)
    extras = dict(zip(body.lines.tolist(), zip(*(x.tolist() for x in changes.columns.values()))))
    for line, cells in sheet.rows():
        changed: dict[int, str | float] = dict(changes.cells.get(line, {}))
        if line in body.headers:
            left_out = body.headers[line] - len(cells)  # as R does over the names of the rows
            changed.update(enumerate(changes.columns, start - left_out))
        else:
            changed.update(enumerate(extras.get(line, ()), start))
        yield _Expected(f"line {line}", cells, changed)
        yield from new_rows.get(line, ())


def _holds(cell: str, expected: str | float, point: str) -> bool:
    if isinstance(expected, str):
        return cell == expected or tidy(cell) == expected
    if math.isnan(expected):
        return is_missing(cell, ())
    return (expected == 0 and cell == "0") or number_in(cell, point) == expected


def _is_unchanged(cell: str, old: str) -> bool:
    is_padding = not old and cell == "NA"  # which stands for nothing between spaces
    # The references of a formula may have moved, which the workbook checks itself.
    return cell == old or is_padding or cell[:1] == old[:1] == UNSTORED_FORMULA


def _check_row(expected: _Expected, found: Sequence[str], point: str) -> None:
    old, changed = expected.cells, expected.changed
    first = len(old) if found[: len(old)] == old else 0  # to pass the usual row quickly
    for field in sorted({*changed, *range(first, max(len(old), len(found)))}):
        cell = found[field] if field < len(found) else ""
        if field in changed:
            if not _holds(cell, changed[field], point):
                raise differs(f"field {field + 1} of {expected.place}", changed[field], cell)
        elif not _is_unchanged(cell, was := old[field] if field < len(old) else ""):
            raise differs(f"field {field + 1} of {expected.place}", was, cell)


def check_rows(original: Sheet, copy: Sheet, changes: Changes) -> None:
    """Raise the first `Difference` in a cell. The parser shares nothing with the writer."""
    expected = (row for row in _expected_rows(original, changes) if any(row.cells) or row.changed)
    found = (row for row in copy.rows() if any(row.cells))
    for wanted, row in itertools.zip_longest(expected, found):
        if wanted is None:
            raise Difference(f"line {row.line} is new")
        if row is None:
            raise Difference(f"{wanted.place} is missing")
        _check_row(wanted, row.cells, changes.point)
