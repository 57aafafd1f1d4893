"""Rows of text, wherever they come from, and where among them the table is."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array, cached_property
from glampen._files.tabular.columns import TOTAL, Column, is_kept, is_missing, is_number, tidy

_HEAD = 300  # rows by which the layout is judged
_PREAMBLE = 100  # of those, where the header is sought
_LAST_COMMENTS, _MOST_TOTALS = 3, 5
_NOTE_WORDS = re.compile(r"^[#*]|: |\.$|^(?i:notes?|sources?)\b")


class Row(NamedTuple):
    """One row of a sheet."""

    line: int  # its last, if a quoted cell spans several
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)

    def tidy(self) -> Row:
        return Row(self.line, list(map(tidy, self.cells)))


class Body(NamedTuple):
    """The rows of data, by column."""

    columns: list[Sequence[str]]
    lines: Array
    lengths: Array  # how many fields each row has in the file
    headers: dict[int, int]  # the same for the header and its repeats, by line
    padded: dict[int, int]  # and for the rows of units and of totals

    def column(self, name: str, field: int) -> Column:
        return Column(name, self.columns[field], self.lines)


class Sheet:
    """One way to read a file as rows of text: by one separator, or from one worksheet."""

    separator = ""  # none in a workbook, whose rows end with their last value
    guessed_encoding = ""
    name = ""
    adds_rows_last = False  # whether new rows go under the table, and not in their places

    def __init__(self, path: Path) -> None:
        self.path = path

    def rows(self) -> Iterator[Row]:
        """All the rows, as they are."""
        raise NotImplementedError

    def rectangle(self, first_line: int, length: int) -> list[Sequence[str]] | None:
        """The columns from this line on, if they can be had quickly and all rows are that long."""
        return None

    def fixed_lines(self, field: int, na: Sequence[str]) -> list[int]:
        """The lines whose cell in this field is no hole, whatever it shows."""
        return []

    def first_free_field(self, body: Body) -> int:
        """Where new columns go."""
        return max(int(body.lengths.max()), *body.headers.values(), 0)

    def write(self, path: Path, changes: Any) -> None:
        """Write a copy of the file with these `Changes`."""
        raise NotImplementedError

    def reopened(self, path: Path) -> Sheet:
        """A copy, read in the same way."""
        raise NotImplementedError

    def check_rest(self, path: Path, changes: Any) -> None:
        """Raise the first `Difference` of a copy that the text of its cells does not show."""

    @cached_property
    def head(self) -> list[Row]:
        """The first rows that are not empty.

        Of a run of comments only the last few are kept, since one of those may be the header.
        """
        rows = (tidied for row in self.rows() if (tidied := row.tidy()).width)
        runs = itertools.groupby(rows, is_comment)
        kept = (
            row for is_run, run in runs for row in (deque(run, _LAST_COMMENTS) if is_run else run)
        )
        return list(itertools.islice(kept, _HEAD))

    @cached_property
    def usual_width(self) -> int:
        """The width of the table. Holes at the end of a row do not make it narrower."""
        rows = [row for row in self.head if not is_comment(row)] or self.head
        usual = int(np.percentile([row.width for row in rows], 60, method="higher"))
        if self.separator == " ":
            return usual
        if not self.separator:
            return usual if usual > 1 else int(np.percentile([row.width for row in rows], 95))
        length = np.percentile([len(row.cells) for row in rows], 60, method="higher")
        return max([usual, *(row.width for row in rows if len(row.cells) == length)])


def key(name: str) -> str:
    """A name as it is compared: letter case, spaces and underscores do not count."""
    return re.sub(r"[\s_\-\"]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#")


def find_header(sheet: Sheet, names: Sequence[str]) -> Row | None:
    """The first row that holds all the names, or else the last comment that does."""
    wanted = set(map(key, names))
    rows = [row for row in sheet.head[:_PREAMBLE] if wanted <= set(map(key, row.cells))]
    return next((row for row in rows if not is_comment(row)), rows[-1] if rows else None)


def is_comment(row: Row) -> bool:
    """Whether a row is a comment, which begins with #.

    A label such as #12 with values beside it is no comment, and nor is a spreadsheet's error.
    """
    first = row.cells[0]
    if not first.startswith("#") or is_missing(first, ()) or is_kept(first):
        return False
    return row.width == 1 or not (first[1:].isdigit() or (first == "#" and row.line == 1))


def _is_total(row: Row, last: Row) -> bool:
    """Whether a row is a total.

    It must begin with a word such as "Total". That word stands under a date or number of the `last`
    row of data, or else the row has no date where that one has.
    """
    field = next(k for k, cell in enumerate(row.cells) if cell)
    if not TOTAL.fullmatch(row.cells[field]):
        return False
    pairs = list(itertools.zip_longest(row.cells, last.cells, fillvalue=""))
    under_a_number = pairs[field][1][:1].isdigit()
    over_gaps = (above for cell, above in pairs if not cell)
    return under_a_number or any(cell[:1].isdigit() and not is_number(cell) for cell in over_gaps)


def count_totals(rows: list[Row]) -> int:
    """How many of the last rows are totals."""
    tidied = [row.tidy() for row in rows[-_MOST_TOTALS - 1 :]]
    counts = range(1, len(tidied)) if all(row.width for row in tidied) else ()
    totals = (k for k in counts if all(_is_total(row, tidied[-k - 1]) for row in tidied[-k:]))
    return max(totals, default=0)


def _is_note(row: Row, earlier: Sequence[Row], sheet: Sheet) -> bool:
    """Whether a row is a note under the table. A label with nothing but holes beside it is none."""
    text = row.cells[0]
    if row.width != 1 or " " not in text or is_number(text) or len(earlier) < 2:
        return is_comment(row)
    last = earlier[-1].tidy()
    is_apart = row.line > last.line + 1 or (bool(sheet.separator) and len(row.cells) == 1)
    is_unlike = last.cells[0][:1].isdigit() and not text[0].isdigit()
    return is_apart or is_unlike or bool(_NOTE_WORDS.search(text))


def _is_empty(row: Row) -> bool:
    return not any(map(tidy, row.cells))


def _without_notes(rows: list[Row], sheet: Sheet) -> list[Row]:
    """The rows without the notes at their end, and without the empty rows that set those off."""
    filled = [k for k in range(max(len(rows) - _PREAMBLE, 0), len(rows)) if not _is_empty(rows[k])]
    table = [k for k in filled if rows[k].tidy().width > 1 or sheet.usual_width == 1]
    for k in (k for k in filled if k > max(table, default=-1) or sheet.usual_width == 1):
        earlier = [rows[j] for j in filled if j < k]
        if earlier and _is_note(rows[k].tidy(), earlier, sheet):
            return [row for row in rows if row.line <= earlier[-1].line]
    return rows


def _is_plain(columns: list[Sequence[str]], header: Row | None) -> bool:
    """Whether no row can be a comment, a note, a repeat of the header, or empty."""
    last = Row(0, [column[-1] for column in columns]).tidy()
    firsts = Column("", columns[0], ()).cells.distinct().cells
    if last.width <= 1 or any(map(TOTAL.fullmatch, last.cells)) or "#" in "".join(firsts):
        return False
    if header is None:
        return True
    field = next(k for k, cell in enumerate(header.cells) if cell)
    named = firsts if field == 0 else Column("", columns[field], ()).cells.distinct().cells
    return header.cells[field] not in map(tidy, named) and all(map(tidy, firsts))


def _rows_of_data(sheet: Sheet, first_line: int, header: Row | None) -> tuple[list[Row], list[Row]]:
    """The rows of data, and the repeats of the header.

    Without a header, an empty row is a row of holes.
    """
    rows = _without_notes([row for row in sheet.rows() if row.line >= first_line], sheet)
    while rows and not rows[-1].cells:
        rows.pop()
    data, repeats = [], []
    for row in rows:
        first = tidy(row.cells[0]) if row.cells else ""
        if first.startswith("#") and is_comment(row.tidy()):
            continue
        if not first and _is_empty(row):
            is_a_line_only = sheet.separator and len(row.cells) <= 1 < sheet.usual_width
            if header is not None or is_a_line_only:
                continue
        is_repeat = header is not None and first == header.cells[0] and not is_number(first)
        if is_repeat and header is not None and row.tidy().cells == header.cells:
            repeats.append(row)
        else:
            data.append(row)
    return data, repeats


def read_body(
    sheet: Sheet, first_line: int, width: int, header: Row | None, units: Sequence[Row] = ()
) -> Body:
    """The rows of data from that line on, or from under the rows of `units`.

    Comments, notes, totals and repeats of the header are left out.
    """
    first_line = units[-1].line + 1 if units else first_line
    padded = {row.line: len(row.cells) for row in units}
    length = width if header is None else len(header.cells)
    headers = {} if header is None else {header.line: length}
    columns = sheet.rectangle(first_line, length)
    if columns is not None and _is_plain(columns, header):
        count = len(columns[0])
        return Body(columns, np.arange(count) + first_line, np.full(count, length), headers, padded)
    rows, repeats = _rows_of_data(sheet, first_line, header)
    if header is not None:
        unit_cells = [row.cells for row in units]
        is_data = [not unit_cells or row.tidy().cells not in unit_cells for row in rows]
        totals = count_totals(rows)
        is_data[len(rows) - totals :] = [False] * totals
        padded |= {row.line: len(row.cells) for row, kept in zip(rows, is_data) if not kept}
        rows = list(itertools.compress(rows, is_data))
    if not rows:
        raise ValueError("the table has a header but no rows")
    for line, cells in (row for row in rows if len(row.cells) != length):
        is_short = len(cells) < width and sheet.separator and width > 1
        if is_short or any(map(tidy, cells[length:])):
            cause = "is the file cut short? Mend" if is_short and line == rows[-1].line else "mend"
            raise ValueError(
                f"line {line} has {len(cells)} fields, but the table has {width}; {cause} the "
                "line, or set --sep if the separator was mistaken"
            )
    columns = list(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""))
    columns += [[""] * len(rows)] * (length - len(columns))
    lines, lengths = np.array([(row.line, len(row.cells)) for row in rows]).T
    return Body(columns, lines, lengths, headers | {row.line: length for row in repeats}, padded)
