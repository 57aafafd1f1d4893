"""A column of text, and the numbers in it. A form with two readings is an error, never a guess."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array, cached_property

MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "nil", "missing"),
    *("#n/a", "#na", "<na>", "\\n", ".", "..", "...", "-", "--", "\u2013", "\u2014", "?"),
}
UNSTORED_FORMULA = "\x1e"  # begins a workbook's formula whose value the file does not hold
_KEPT = re.compile(
    r"(?i)#(div/0!|value!|ref!|name\?|num!|null!|spill!|calc!)|[<>]=? ?-?[\d.,]+|[+-]?inf"
)
TOTAL = re.compile(
    r"(?i)((grand|sub) ?)?(totals?|all( ages)?|sum(me)?|gesamt"
    r"|mean|average|avg|min(imum)?|max(imum)?):?"
)
_TRUTHS = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_NUMBER = {
    point: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{point}]\d*)?"
        rf"|[{point}]\d+)([eE][+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}
_UNGROUPED = {
    point: re.compile(rf" *[+-]?(\d+[{point}]?\d*|[{point}]\d+)([eE][+-]?\d+)? *", re.ASCII)
    for point in ".,"
}
_BETWEEN, _LEADING_ZERO = "\x1f", "\x1d"
_DIGITS_ALIKE = str.maketrans("023456789" + _LEADING_ZERO, "1111111110")


def tidy(cell: str) -> str:
    """A cell without padding, invisible marks, or the guards that prevent a formula."""
    cell = cell.strip(" \t\r\n\ufeff\u200b\xa0\x1a\x00")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    cell = cell if cell.isascii() else unicodedata.normalize("NFC", cell)
    return cell[1:] if cell.startswith("'") and not cell[1:].endswith("'") else cell


class Distinct(NamedTuple):
    """A column as its distinct cells, in the order of their first rows."""

    cells: list[str]
    codes: Array  # the place of each row among them


def _factorized(cells: Sequence[str]) -> Distinct:
    place = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
    return Distinct(list(place), np.fromiter(map(place.__getitem__, cells), np.intp, len(cells)))


class TextCells(Sequence[str]):
    """The fields of a column, as they stand in the file."""

    def __init__(self, cells: Sequence[str]) -> None:
        self._cells = cells

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, row: Any) -> Any:
        return self._cells[row]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def take(self, rows: Array) -> list[str]:
        return [self._cells[row] for row in rows.tolist()]

    def distinct(self) -> Distinct:
        return _factorized(self._cells)

    def shapes(self) -> Distinct:
        """The cells' shapes: their text with all digits made alike, but for a leading zero.

        A million numbers have few shapes, and the shape decides how a number is read.
        """
        text = _BETWEEN + _BETWEEN.join(self._cells)
        for before in (_BETWEEN, "-", "+", " ", "\u2212"):
            text = text.replace(before + "0", before + _LEADING_ZERO)
        shapes = text.translate(_DIGITS_ALIKE).split(_BETWEEN)[1:]
        return _factorized(shapes if len(shapes) == len(self) else self._cells)

    def floats(self, rows: Array, point: str) -> Array:
        """The values of these rows, whose cells are plain numbers."""
        texts = self.take(rows)
        return np.array(
            texts if point == "." else [text.replace(",", ".") for text in texts], float
        )


class Column:
    """The cells of one column, with its name and lines for messages."""

    def __init__(self, name: str, cells: Sequence[str], lines: Sequence[int] | Array) -> None:
        self.name = name
        self.cells = cells if isinstance(cells, TextCells) else TextCells(cells)
        self.lines = lines

    @cached_property
    def shapes(self) -> Distinct:
        return self.cells.shapes()

    @cached_property
    def specimens(self) -> list[str]:
        """The first cell of each shape. Shapes are numbered as they first appear."""
        highest = np.maximum.accumulate(self.shapes.codes)
        firsts = np.searchsorted(highest, np.arange(len(self.shapes.cells)))
        return list(map(tidy, self.cells.take(firsts)))

    @cached_property
    def distinct(self) -> Distinct:
        """The distinct cells, once they are tidy."""
        found = self.cells.distinct()
        if all(tidy(shape) == shape for shape in self.shapes.cells):
            return found
        tidied = _factorized(list(map(tidy, found.cells)))
        return Distinct(tidied.cells, tidied.codes[found.codes])

    def fault(self, cell: str, problem: str) -> ValueError:
        """The error for a cell, which names its first line."""
        row = next(k for k, text in enumerate(self.cells) if tidy(text) == cell)
        if cell.startswith(UNSTORED_FORMULA):
            cell = cell[1:]
            problem = "is a formula whose value is not stored; open the workbook and save it"
        return ValueError(f"line {self.lines[row]}, {self.name}: {cell!r} {problem}")


def number_in(cell: str, point: str) -> float | None:
    """The number in a cell under this decimal mark, or None. Thousands may be grouped."""
    text = cell.translate(_PLAIN).removesuffix("+")  # an open class, such as the age 110+
    if not _NUMBER[point].fullmatch(text):
        return None
    return float(re.sub("[, ']" if point == "." else "[. ']", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(number_in(cell, point) is not None for point in ".,")


def decimal_mark(columns: Iterable[Column], separator: str, given: str | None) -> str:
    """The decimal mark that the cells agree on."""
    if given is not None:
        return given
    proof: dict[str, str] = {}
    doubt: ValueError | None = None
    for column in columns:
        specimens = column.specimens
        has_whole = any(cell.isdigit() for cell in specimens)
        may_group_by_points = separator == ";" or (separator == "\t" and has_whole)
        for cell in (cell for cell in specimens if "." in cell or "," in cell):
            readings = [point for point in ".," if number_in(cell, point) is not None]
            if len(readings) == 1:
                proof.setdefault(readings[0], cell)
                if len(proof) > 1:
                    other = proof["," if readings[0] == "." else "."]
                    problem = f"has another decimal mark than {other!r}; make them alike"
                    raise column.fault(cell, problem)
            elif readings and doubt is None and ("," in cell or may_group_by_points):
                problem = "may have a decimal mark or group thousands"
                doubt = column.fault(cell, f"{problem}; set --decimal . or --decimal ,")
    if doubt is not None and not proof:
        raise doubt
    return next(iter(proof), ".")


class Numbers(NamedTuple):
    """The cells of a column, parted into numbers and the rest."""

    values: Array  # NaN where there is none
    others: dict[str, Array]  # the tidy cells that are no numbers, and the rows of each


def read_numbers(column: Column, point: str) -> Numbers:
    """The numbers of a column, and its other cells. Plain numbers are converted all at once."""
    shapes, codes = column.shapes
    is_plain = np.array([bool(_UNGROUPED[point].fullmatch(shape)) for shape in shapes])[codes]
    values, rest = np.full(len(codes), np.nan), np.flatnonzero(~is_plain)
    values[is_plain] = column.cells.floats(np.flatnonzero(is_plain), point)
    rows: dict[str, list[int]] = {}
    for row, cell in zip(rest.tolist(), column.cells.take(rest)):
        rows.setdefault(cell, []).append(row)
    others: dict[str, Array] = {}
    for cell, its_rows in zip(map(tidy, rows), rows.values()):
        if (number := number_in(cell, point)) is None:
            others[cell] = np.append(others.get(cell, np.zeros(0, int)), its_rows)
        else:
            values[its_rows] = number
    return Numbers(values, others)


def is_missing(cell: str, spellings: Sequence[str]) -> bool:
    return cell.lower() in MISSING or cell in spellings


def is_kept(cell: str) -> bool:
    """Whether it is neither a number nor a hole: a spreadsheet's error, or a detection limit."""
    return _KEPT.fullmatch(cell) is not None


def missing_codes(missing: Sequence[str], point: str) -> list[float]:
    codes = (number_in(code, point if "," in code else ".") for code in missing)
    return [code for code in codes if code is not None]


class Values(NamedTuple):
    """A column of numbers."""

    numbers: Array  # NaN where there is none
    is_hole: Array  # a cell without a number may be something else, which stays
    rules: Counter[str]  # how many holes are marked in each way


def read_values(column: Column, point: str, missing: Sequence[str], fixed: Array) -> Values:
    """The numbers and the holes of a column.

    `missing` are further spellings of a hole. The `fixed` rows are no holes, whatever they hold.
    """
    values, others = read_numbers(column, point)
    is_hole, rules = np.zeros(len(values), bool), Counter[str]()
    marked = {
        f"with the code {code:.15g}": np.flatnonzero(values == code)
        for code in missing_codes(missing, point)
    }
    for cell, rows in others.items():
        if is_missing(cell, missing):
            marked[f"written as {cell!r}" if cell else "empty"] = rows
        elif cell.lower() in _TRUTHS:
            values[rows] = _TRUTHS[cell.lower()]
        elif not is_kept(cell):
            raise column.fault(cell, "is not a number; if it marks a hole, pass it to --na")
    for rule, rows in marked.items():
        values[rows], is_hole[rows] = np.nan, ~fixed[rows]
        rules[rule] = int(is_hole[rows].sum())
    values[np.isinf(values)] = np.nan  # too large for a number, and no hole
    return Values(values, is_hole, +rules)
