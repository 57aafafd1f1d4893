"""Dates from a column of text. A form with two readings is an error, never a guess."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from glampen._axes.ordered_text import MONTHS
from glampen._base import Array, optional, warn
from glampen._files.tabular.columns import Column, is_number

NO_DATES = "none"  # as a date format, leaves numbers that look like dates alone
NUMERIC_DATE = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})(?:,?[ T]+(\d.*))?")
ZONE = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)$")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
# These have a full year, and a month that is no guess.
_PLAIN = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?([ T].*)?)?|\d\d?[-/.]\d{4}")
_MONTH_WORDS = "|".join(word for month in MONTHS for word in (month, month[:3]))
_MONTH = re.compile(rf"(?i)(?<![a-z])({_MONTH_WORDS}|sept)(?![a-z])")
_BESIDE_A_MONTH = re.compile(r"(?i)[\W\d]*\d[\W\dtapmz]*")  # numbers, and the letters of a time
_SHORT_YEAR = re.compile(r"(?i)(\d\d?\W+[a-z]{3,9}|^[a-z]{3,9}\W+\d\d?)\W+\d\d($|\s)")
_YEAR = "(1[89]|2[01])\\d\\d"
_RUN_TOGETHER = {
    "%Y%m": re.compile(rf"{_YEAR}(0[1-9]|1[0-2])"),
    "%Y%j": re.compile(rf"{_YEAR}(?!000)[0-3]\d\d"),
    "%Y%m%d": re.compile(rf"{_YEAR}[01]\d[0-3]\d"),
    "%Y%m%d%H": re.compile(rf"{_YEAR}[01]\d[0-3]\d[0-2]\d"),
    "%Y%m%d%H%M": re.compile(rf"{_YEAR}[01]\d[0-3]\d[0-2]\d[0-5]\d"),
    "%Y%m%d%H%M%S": re.compile(rf"{_YEAR}[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d"),
}
_YEAR_AND_WEEK = re.compile(rf"{_YEAR}(0[1-9]|[1-4]\d|5[0-3])")
_LONGEST_DATE = 40  # characters
# A reading is even if it has this share of its steps, and another is not with that share of it.
_EVEN, _UNEVEN, _LEAST_TELLING = 0.8, 0.5, 4
_LAST_SHORT_YEAR = 2068  # POSIX's rule


def _parse(texts: Sequence[str], form: str) -> Array:
    """Dates in UTC, with NaT where the form does not fit."""
    if "%V" in form and "%u" not in form:
        texts, form = [f"{text} 1" for text in texts], f"{form} %u"
    pandas = optional("pandas", "tables")
    dates = pandas.to_datetime(list(texts), format=form, errors="coerce", utc=True)
    dates = dates.tz_localize(None).to_numpy()
    coarse = dates.astype("datetime64[us]")
    return coarse if np.array_equal(coarse, dates, equal_nan=True) else dates


def _in_one_run(column: Column, dates: Array) -> Array:
    """Dates with years of two digits, put in the centuries that keep them together."""
    if np.isnat(dates).any():
        return dates
    years = dates.astype("datetime64[Y]").astype(int) + 1970
    short = np.unique(years % 100)
    last = short[np.argmax(np.diff(short, append=short[0] + 100))]
    last = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    full = last - (last - years) % 100
    warn(
        f"the two-digit years of {column.name} were read as {full.min()} to {full.max()}; "
        "write them in full if that is wrong"
    )
    months = dates.astype("datetime64[M]")
    return (months + 12 * (full - years)).astype(dates.dtype) + (dates - months)


def _coverage(dates: Array) -> float:
    """The share of the steps from the first date to the last that occur, at the shortest step."""
    dates = np.unique(dates)
    months = dates.astype("datetime64[M]")
    is_monthly = len(np.unique(months)) == len(dates)
    gaps = np.diff(months if is_monthly else dates).astype(float)
    return len(gaps) * gaps.min() / gaps.sum() if len(gaps) else 1.0


def _evenest(readings: list[Array]) -> list[Array]:
    """The one reading that gives an even step, if the others are far from that; or else all."""
    if len(np.unique(readings[0])) < _LEAST_TELLING:
        return readings
    for unit in ("D", "m"):  # the days alone, in case the times of day are irregular
        shares = [_coverage(dates.astype(f"datetime64[{unit}]")) for dates in readings]
        if (best := max(shares)) >= _EVEN:
            readings = [dates for dates, share in zip(readings, shares) if share > _UNEVEN * best]
    return readings


def looks_like_a_date(cell: str) -> bool:
    if len(cell) > _LONGEST_DATE or is_number(cell):
        return False
    if any(form.fullmatch(cell) for form in (NUMERIC_DATE, _ISO, _PLAIN)):
        return True
    return bool(_MONTH.search(cell) and _BESIDE_A_MONTH.fullmatch(_MONTH.sub("", cell)))


def _numeric_dates(column: Column, matches: list[re.Match[str]]) -> Array:
    """Three numbers in one order throughout, if only one order makes dates of them all."""
    orders = {"%d/%m/%Y": (4, 3, 1), "%m/%d/%Y": (4, 1, 3), "%Y/%m/%d": (1, 3, 4)}
    if all(m[2] == "." for m in matches):  # nobody writes the month first with dots
        del orders["%m/%d/%Y"]
    if all(m[2] != "-" for m in matches):  # nor a short year first, but with dashes
        del orders["%Y/%m/%d"]
    results, distinct = [], column.distinct.cells
    for year, month, day in orders.values():
        texts = []
        for m in matches:
            y, mo, d = (m[1], m[3], m[4]) if len(m[1]) == 4 else (m[year], m[month], m[day])
            y = y if len(y) != 2 else f"20{y}"
            valid = len(y) == 4 and len(d) <= 2 and 1 <= int(mo) <= 12
            texts.append(f"{y}-{mo:0>2}-{d:0>2} {m[5] or ''}" if valid else "")
        results.append(_parse(texts, "mixed"))
    whole = [dates for dates in results if not np.isnat(dates).any()]
    if not whole:
        closest = min(results, key=lambda dates: np.isnat(dates).sum())
        problem = "is no date in the form of the others"
        raise column.fault(distinct[np.isnat(closest).argmax()], problem)
    whole = _evenest(whole)
    for other in whole[1:]:
        if (other != whole[0]).any():
            problem = "can be read as two dates; set --date-format, such as %d/%m/%Y or %m/%d/%Y"
            raise column.fault(distinct[(other != whole[0]).argmax()], problem)
    is_short = [4 not in (len(m[1]), len(m[4])) for m in matches]
    if any(is_short) and not all(is_short):
        raise column.fault(distinct[is_short.index(True)], "lacks the century that others have")
    return _in_one_run(column, whole[0]) if all(is_short) else whole[0]


def _run_together(column: Column) -> Array | None:
    """Dates without separators, such as 20240131, or None.

    Within one year, 202401 serves as well as a date as it does as a number.
    """
    distinct = column.distinct.cells
    for form, pattern in _RUN_TOGETHER.items():
        if all(map(pattern.fullmatch, distinct)):
            dates = _parse(distinct, form)
            if not np.isnat(dates).any():
                return dates
    if all(map(_YEAR_AND_WEEK.fullmatch, distinct)) and len({cell[:4] for cell in distinct}) > 1:
        problem = f"looks like a year and a week; set --date-format %G%V, or {NO_DATES} for numbers"
        raise column.fault(distinct[0], problem)
    return None


def _with_words(column: Column) -> Array | None:
    """Dates that name their month or are plain in some other way, or None."""
    distinct = column.distinct.cells
    has_month = [bool(_MONTH.search(cell)) for cell in distinct]
    if all(has_month) and all(map(_SHORT_YEAR.search, distinct)):
        return _in_one_run(column, _parse(distinct, "mixed"))
    texts = [
        cell if _PLAIN.fullmatch(cell) or (named and re.search(r"\d{4}", cell)) else ""
        for cell, named in zip(distinct, has_month)
    ]
    if any(texts) and not np.isnat(dates := _parse(texts, "mixed")).all():
        return dates
    if all(has_month) and all(map(looks_like_a_date, distinct)):
        raise column.fault(distinct[0], "looks like a date without a full year; set --date-format")
    return None


def by_format(column: Column, form: str) -> Array | None:
    """The distinct cells as dates in this form, or None if no cell is in it."""
    if form == NO_DATES or np.isnat(dates := _parse(column.distinct.cells, form)).all():
        return None
    return _in_one_run(column, dates) if "%y" in form else dates


def read_dates(column: Column, form: str | None) -> Array | None:
    """The distinct cells as dates, with NaT for what is not one; None if they are not dates."""
    distinct, specimens = column.distinct.cells, column.specimens
    if form is not None and (dates := by_format(column, form)) is not None:
        return dates
    if any(map(is_number, specimens)):
        return None if form == NO_DATES else _run_together(column)
    if all(map(_ISO.fullmatch, specimens)):
        zoned = [cell for cell in specimens if ZONE.search(cell)]
        if 0 < len(zoned) < len(specimens):
            raise column.fault(zoned[0], "has a time zone, and other times have none")
        if not np.isnat(dates := _parse(distinct, "ISO8601")).any():
            return dates
    matches = [match for cell in distinct if (match := NUMERIC_DATE.fullmatch(cell))]
    return _numeric_dates(column, matches) if len(matches) == len(distinct) else _with_words(column)
