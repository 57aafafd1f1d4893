"""Text files and spreadsheets as rows of text, and where in them the table is."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from glampen._base import optional
from glampen._files.options import ReadOptions

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp949",
    "mac_roman",
]
_PREAMBLE = 100  # lines in which the header is sought


class Sheet(NamedTuple):
    """One way to read a file. Empty rows are left out."""

    rows: list[list[str]]
    lines: list[int]
    separator: str  # empty for a spreadsheet, whose numbers need no guessing
    guessed_encoding: str = ""
    name: str = ""


def _tidy(cell: str) -> str:
    """Without padding, invisible marks, or the guards that keep a spreadsheet from a formula."""
    cell = cell.strip(" \t\r\n\ufeff\u200b\xa0\x1a\x00")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    cell = cell if cell.isascii() else unicodedata.normalize("NFC", cell)
    return cell[1:] if cell.startswith("'") and not cell[1:].endswith("'") else cell


def _sheet(numbered: Iterable[tuple[int, Iterable[str]]], *about: str) -> Sheet:
    tidy = ((line, [_tidy(cell) for cell in row]) for line, row in numbered)
    kept = [(line, row) for line, row in tidy if any(row)]
    return Sheet([row for _, row in kept], [line for line, _ in kept], *about)


def _texts(raw: bytes, encoding: str | None) -> Iterator[tuple[str, str]]:
    """The possible texts, likeliest first, each with its encoding if that is a guess."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        encoding = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"the file cannot be read as {encoding} ({error}); set --encoding"
            ) from None
    else:
        yield text, ""
        return
    for page in _CODE_PAGES:
        try:
            yield raw.decode(page), page
        except UnicodeError:
            continue


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be read: {error}") from None


def _excel_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def readings(path: Path, options: ReadOptions) -> Iterator[Sheet]:
    """The ways to read a file: by sheet, or by encoding and separator."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        try:
            book = optional("openpyxl", "tables").load_workbook(
                path, read_only=True, data_only=True
            )
        except (zipfile.BadZipFile, KeyError) as error:
            raise ValueError(f"{path} is damaged, or is not a workbook ({error})") from None
        try:
            if options.sheet is not None and options.sheet not in book.sheetnames:
                raise ValueError(
                    f"there is no sheet {options.sheet!r}; there are {book.sheetnames}"
                )
            for page in book.worksheets:
                if options.sheet in (None, page.title):
                    page.reset_dimensions()
                    rows = (map(_excel_text, row) for row in page.iter_rows(values_only=True))
                    yield _sheet(enumerate(rows, 1), "", "", page.title)
        finally:
            book.close()
        return
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.sep or "", options.sep)
    if given is not None and len(given) != 1:
        raise ValueError(f"--sep must be one character, tab or space; got {given!r}")
    for text, guess in _texts(path.read_bytes(), options.encoding):
        for separator in given or [s for s in "\t;|," if s in text] + [" "]:
            yield _sheet(_split(text, separator), separator, guess)


def key(name: str) -> str:
    """A name as it is compared: letter case, spaces and underscores do not count."""
    return re.sub(r"[\s_\-\"]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#")


def find_header(sheet: Sheet, names: Sequence[str]) -> int | None:
    """The first row that holds all the names."""
    wanted = set(map(key, names))
    return next(
        (k for k, row in enumerate(sheet.rows[:_PREAMBLE]) if wanted <= set(map(key, row))), None
    )


def width(row: list[str]) -> int:
    """The length of a row, without empty cells at its end."""
    return max(k for k, cell in enumerate(row) if cell) + 1


def body(sheet: Sheet, header: list[str], start: int) -> tuple[list[list[str]], list[int]]:
    """The rows from `start` on, as wide as the header, and their lines. Repeats of the header,
    comments, and notes under the table are left out."""
    rows, lines, size = [], [], width(header)
    stop = len(sheet.rows)
    while size > 1 and stop > start and _is_note(sheet.rows[stop - 1]):
        stop -= 1
    for row, line in zip(sheet.rows[start:stop], sheet.lines[start:stop]):
        if (row == header and not row[0][:1].isdigit()) or (
            row[0].startswith("#") and _is_note(row)
        ):
            continue
        if any(row[len(header) :]) or (len(row) < size and sheet.separator):
            raise ValueError(
                f"line {line} has {len(row)} fields, but the table has {size}; mend the line, or "
                "set --sep if the separator was mistaken"
            )
        rows.append(row + [""] * (size - len(row)))
        lines.append(line)
    if not rows:
        raise ValueError("the table has a header but no rows")
    return rows, lines


def _is_note(row: list[str]) -> bool:
    return width(row) == 1 and (" " in row[0] or row[0].startswith("#"))
