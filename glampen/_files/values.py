"""Numbers, dates and labels from text. A form with two readings is an error, never a guess."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array, optional

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nil",
    "missing",
    "#n/a",
    "#na",
    "<na>",
    "\\n",
}
MISSING |= {".", "..", "...", "-", "--", "\u2013", "\u2014", "?", "nat"}
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_NUMBER = {
    point: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{point}]\d*)?"
        rf"|[{point}]\d+)([eE][+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}
_NUMERIC_DATE = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})(?:,?[ T]+(\d.*))?")
_MONTH = re.compile(r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")


class Column(NamedTuple):
    name: str
    cells: Sequence[str]
    lines: Sequence[int]

    def fault(self, cell: str, problem: str) -> ValueError:
        return ValueError(
            f"line {self.lines[self.cells.index(cell)]}, {self.name}: {cell!r} {problem}"
        )


def _number(cell: str, point: str) -> float | None:
    text = cell.translate(_PLAIN).removesuffix("+")  # an open class, such as the age 110+
    if not _NUMBER[point].fullmatch(text):
        return None
    return float(re.sub("[, ']" if point == "." else "[. ']", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(_number(cell, point) is not None for point in ".,")


def decimal_mark(columns: Iterable[Column], separator: str, given: str | None) -> str:
    """The decimal mark that the cells agree on."""
    if given is not None:
        return given
    proof: dict[str, str] = {}
    doubt: ValueError | None = None
    for column in columns:
        distinct = dict.fromkeys(column.cells)
        whole = any(cell.isdigit() for cell in distinct)
        for cell in (cell for cell in distinct if "." in cell or "," in cell):
            readings = [point for point in ".," if _number(cell, point) is not None]
            if len(readings) == 1:
                proof.setdefault(readings[0], cell)
                if len(proof) > 1:
                    other = proof["," if readings[0] == "." else "."]
                    raise column.fault(
                        cell, f"has another decimal mark than {other!r}; make them alike"
                    )
            elif (
                readings
                and doubt is None
                and ("," in cell or separator == ";" or (separator == "\t" and whole))
            ):
                doubt = column.fault(
                    cell,
                    "may have a decimal mark or group thousands; set --decimal . or --decimal ,",
                )
    if doubt is not None and not proof:
        raise doubt
    return next(iter(proof), ".")


def numbers(column: Column, point: str, missing: Sequence[str] = ()) -> Array:
    """A column of values, with NaN where one is missing."""
    known: dict[str, float] = {}
    codes = {_number(code, ".") for code in missing}
    for cell in dict.fromkeys(column.cells):
        value = {"true": 1.0, "false": 0.0}.get(cell.lower(), _number(cell, point))
        if cell.lower() in MISSING or cell in missing or (value is not None and value in codes):
            value = np.nan
        if value is None:
            raise column.fault(
                cell, "is not a number; if it marks a missing value, pass it to --na"
            )
        known[cell] = value
    return np.array([known[cell] for cell in column.cells])


def _parse(texts: Sequence[str], form: str) -> Array:
    """Dates in UTC, with NaT where the form does not fit."""
    dates = optional("pandas", "tables").to_datetime(
        list(texts), format=form, errors="coerce", utc=True
    )
    return dates.tz_localize(None).to_numpy().astype("datetime64[us]")


def _numeric_dates(column: Column, distinct: list[str], matches: list[re.Match[str]]) -> Array:
    """Three numbers in one order throughout, if only one order makes dates of them all."""
    orders = {"%d/%m/%Y": (4, 3, 1), "%m/%d/%Y": (4, 1, 3), "%Y/%m/%d": (1, 3, 4)}
    if all(m[2] == "." for m in matches):  # nobody writes the month first with dots
        del orders["%m/%d/%Y"]
    if all(m[2] != "-" for m in matches):  # nor a short year first, but with dashes
        del orders["%Y/%m/%d"]
    results = []
    for year, month, day in orders.values():
        texts = []
        for m in matches:
            y, mo, d = (m[1], m[3], m[4]) if len(m[1]) == 4 else (m[year], m[month], m[day])
            y = y if len(y) != 2 else str(int(y) + (2000 if int(y) < 69 else 1900))
            valid = len(y) == 4 and len(d) <= 2 and 1 <= int(mo) <= 12
            texts.append(f"{y}-{mo:0>2}-{d:0>2} {m[5] or ''}" if valid else "")
        results.append(_parse(texts, "mixed"))
    whole = [dates for dates in results if not np.isnat(dates).any()]
    if not whole:
        closest = min(results, key=lambda dates: np.isnat(dates).sum())
        raise column.fault(
            distinct[np.isnat(closest).argmax()], "is no date in the form of the others"
        )
    for other in whole[1:]:
        if (other != whole[0]).any():
            raise column.fault(
                distinct[(other != whole[0]).argmax()],
                "can be read as two dates; set --date-format, such as %d/%m/%Y or %m/%d/%Y",
            )
    return whole[0]


def _dates(column: Column, distinct: list[str], form: str | None) -> Array | None:
    """The dates, with NaT for what is not one; None if these are not dates at all."""
    if form is not None and not np.isnat(dates := _parse(distinct, form)).all():
        return dates
    if all(re.fullmatch(r"(1[89]|2[01])\d\d[01]\d[0-3]\d", cell) for cell in distinct):
        return None if np.isnat(dates := _parse(distinct, "%Y%m%d")).any() else dates
    if any(map(is_number, distinct)):
        return None
    matches = [match for cell in distinct if (match := _NUMERIC_DATE.fullmatch(cell))]
    if len(matches) == len(distinct):
        return _numeric_dates(column, distinct, matches)
    # What is left is safe to hand over if it has a full year, and a month that is no guess.
    plain = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?([ T].*)?)?|\d\d?[-/.]\d{4}|\d{4}-?Q[1-4]")
    texts = [
        cell
        if plain.fullmatch(cell)
        or (_MONTH.search(cell) and re.search(r"\d{4}|\d\d?\W\w{3}\W\d\d$", cell))
        else ""
        for cell in distinct
    ]
    if any(texts) and not np.isnat(dates := _parse(texts, "mixed")).all():
        return dates
    if all(_MONTH.search(c) and re.search(r"\d", c) for c in distinct):
        raise column.fault(distinct[0], "looks like a date without a full year; set --date-format")
    return None


def coordinates(column: Column, point: str, date_format: str | None) -> Array:
    """A column of coordinates: numbers, dates, times of day in hours, or else labels."""
    distinct = list(dict.fromkeys(column.cells))
    values = _dates(column, distinct, date_format)
    if values is not None:
        unread = np.isnat(values)
    elif all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", cell) for cell in distinct):
        values = np.array(
            [sum(int(p) / 60**k for k, p in enumerate(c.split(":"))) for c in distinct]
        )
        unread = np.isnan(values)
    else:
        values = np.array([_number(cell, point) for cell in distinct], float)
        unread = np.isnan(values)
    if unread.all() or (values.dtype.kind == "f" and unread.mean() > 0.5 and len(distinct) > 2):
        values = _labels(column, distinct)
    elif unread.any():
        kind = "number" if values.dtype.kind == "f" else "date"
        raise column.fault(
            distinct[unread.argmax()],
            f"is not a {kind} like the other coordinates; mend or remove the line",
        )
    place = {cell: k for k, cell in enumerate(distinct)}
    return values[[place[cell] for cell in column.cells]]


def _labels(column: Column, distinct: list[str]) -> Array:
    spellings: dict[str, str] = {}
    for cell in distinct:
        if not cell or _NUMERIC_DATE.fullmatch(cell):
            raise column.fault(cell, "is an empty coordinate, or a date among labels")
        if (other := spellings.setdefault(" ".join(cell.casefold().split()), cell)) != cell:
            raise column.fault(
                cell, f"is also spelled {other!r}; make them alike, or clearly different"
            )
    return np.array(distinct)
