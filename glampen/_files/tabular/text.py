"""Delimited text: reading it in any encoding, and writing it again with some fields changed."""

from __future__ import annotations

import codecs
import csv
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from glampen._files import compression
from glampen._files.comparing import Difference
from glampen._files.digits import number_text
from glampen._files.options import ReadOptions
from glampen._files.source import cut_short
from glampen._files.tabular.arrow import parse_columns
from glampen._files.tabular.changes import Changes, NewRow
from glampen._files.tabular.sheets import Body, Row, Sheet

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254"),
    *("cp932", "gbk", "cp949", "mac_roman"),
)
_BYTE_ORDER_MARK = "\ufeff"
_FORMULA_STARTS = ("=", "+", "-", "@")
_QUOTED = r'"(?:[^"]|"")*"'
_LEAST_FOR_ARROW = 20_000  # characters; fewer are parsed before it is imported
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


class Text(NamedTuple):
    """A file's decoded text, with all that it takes to encode it again."""

    content: str
    encoding: str
    mark: str  # the byte-order mark, if it has one
    is_guess: bool = False


def wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or by its zeros."""
    if marked := next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None):
        return marked
    even, odd = (raw[start:2000:2].count(0) for start in (0, 1))
    if max(even, odd) > len(raw[:2000]) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decoded(raw: bytes, encoding: str, is_guess: bool = False) -> Text:
    content = raw.decode(encoding)
    mark = _BYTE_ORDER_MARK if content.startswith(_BYTE_ORDER_MARK) else ""
    return Text(content.removeprefix(mark), encoding, mark, is_guess)


def _texts(path: Path, given: str | None) -> Iterator[Text]:
    """The possible decodings of a file, the likeliest first."""
    raw = compression.read_bytes(path)
    encoding = given or wide_encoding(raw)
    try:
        text = _decoded(raw, encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        ends_early = "truncated" in str(error) or "unexpected end" in str(error)
        if ends_early and (encoding or not raw[: getattr(error, "start", 0)].isascii()):
            raise cut_short(path, error) from None
        if encoding is not None:
            message = f"the file cannot be read as {encoding} ({error}); set --encoding"
            raise ValueError(message) from None
    else:
        yield text
        return
    for page in _CODE_PAGES:
        try:
            yield _decoded(raw, page, is_guess=True)
        except UnicodeError:
            continue


def text_sheets(path: Path, options: ReadOptions) -> Iterator[Sheet]:
    """The ways to read a file, by encoding and separator."""
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.sep or "", options.sep)
    if given is not None and len(given) != 1:
        raise ValueError(f"--sep must be one character, tab or space; got {given!r}")
    for text in _texts(path, options.encoding):
        for separator in given or [mark for mark in "\t;|," if mark in text.content] + [" "]:
            yield TextSheet(path, text, separator)


def _split_ending(line: str) -> tuple[str, str]:
    content = line.rstrip("\r\n")
    return content, line[len(content) :]


class TextSheet(Sheet):
    """A text under one encoding and separator."""

    def __init__(self, path: Path, text: Text, separator: str) -> None:
        super().__init__(path)
        self.text = text
        self.separator = separator
        self.guessed_encoding = text.encoding if text.is_guess else ""

    def _lines(self) -> Iterator[str]:
        return (match[0] for match in _LINE.finditer(self.text.content))

    def rows(self) -> Iterator[Row]:
        lines = self._lines()
        if self.separator == " ":
            lines = (line.strip(" \t\r\n").replace("\t", " ") for line in lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        try:
            for cells in reader:
                yield Row(reader.line_num, cells)
        except csv.Error as error:
            raise ValueError(f"line {reader.line_num} cannot be read: {error}") from None

    def rectangle(self, first_line: int, length: int) -> list[Sequence[str]] | None:
        content = self.text.content
        if len(content) < _LEAST_FOR_ARROW or self.separator == " " or "\0" in content:
            return None
        start = sum(len(line) for _, line in zip(range(first_line - 1), self._lines()))
        try:
            return parse_columns(content[start:].rstrip("\r\n"), self.separator, length)
        except ImportError:
            return None

    def _records(self) -> list[str]:
        """The text of each row, by its line from 1. A row of several lines stands at its last."""
        records, first = ["", *self._lines()], 1
        for line, _ in self.rows() if '"' in self.text.content else ():
            records[first : line + 1] = [""] * (line - first) + ["".join(records[first : line + 1])]
            first = line + 1
        return records

    def _field_spans(self, record: str) -> list[tuple[int, int]]:
        """Where each field of a row begins and ends."""
        if self.separator == " ":
            return [match.span() for match in re.finditer(rf"{_QUOTED}[^ \t]*|[^ \t]+", record)]
        separator = re.escape(self.separator)
        pattern = rf"{separator}(?: *{_QUOTED})?[^{separator}]*"
        return [
            (match.start(), match.end() - 1)
            for match in re.finditer(pattern, self.separator + record)
        ]

    def _number(self, value: float, point: str) -> str:
        if np.isnan(value):
            return "NA" if self.separator == " " else ""
        text = number_text(float(value)).replace(".", point)
        return f'"{text}"' if self.separator in text else text

    def _with_values(self, record: str, values: Mapping[int, float], point: str) -> str:
        content, end = _split_ending(record)
        places = self._field_spans(content) or [(0, 0)]
        for field in sorted(values, reverse=True):
            start, stop = places[field]
            content = content[:start] + self._number(values[field], point) + content[stop:]
        return content + end

    def _appended(self, record: str, padding: int, cells: Sequence[str]) -> str:
        content, end = _split_ending(record)
        return self.separator.join([content, *[""] * padding, *cells]) + end

    def _quoted(self, text: str) -> str:
        needs_quotes = re.search(f'[{re.escape(self.separator)}"\r\n]', text)
        return '"' + text.replace('"', '""') + '"' if needs_quotes else text

    def _new_record(
        self, row: NewRow, cell: Callable[[int, int], str], length: int, point: str
    ) -> str:
        """The text of a new row. `cell` gives the original text at a line and a field."""
        cells = [self._number(row.values.get(field, np.nan), point) for field in range(length)]
        for field, line in row.copied.items():
            cells[field] = cell(line, field) or cells[field]
        for field, text in row.dates.items():
            is_quoted = cell(row.like, field).startswith('"')
            cells[field] = f'"{text}"' if is_quoted else self._quoted(text)
        return self.separator.join(cells + [self._number(value, point) for value in row.extras])

    def write(self, path: Path, changes: Changes) -> None:
        records, point = self._records(), changes.point
        originals, longest = list(records), self.first_free_field(changes.body)

        @functools.cache
        def fields(line: int) -> list[str]:
            content = _split_ending(originals[line])[0]
            return [content[start:stop] for start, stop in self._field_spans(content)]

        def cell(line: int, field: int) -> str:
            return "".join(fields(line)[field : field + 1])

        for line, values in changes.cells.items():
            records[line] = self._with_values(records[line], values, point)
        if changes.columns:
            self._add_columns(records, changes, longest)
        new: dict[int, list[str]] = {}
        for row in changes.new_rows:
            new.setdefault(row.after, []).append(self._new_record(row, cell, longest, point))
        newline = next(filter(None, (_split_ending(record)[1] for record in records)), "\n")
        for line, rows in new.items():
            content, end = _split_ending(records[line])
            records[line] = newline.join([content, *rows]) + end
        self._save(path, records)

    def _add_columns(self, records: list[str], changes: Changes, longest: int) -> None:
        body, point = changes.body, changes.point
        # An apostrophe keeps a spreadsheet from taking a name for a formula.
        names = [
            self._quoted(f"'{name}" if name.startswith(_FORMULA_STARTS) else name)
            for name in changes.columns
        ]
        for line, length in body.headers.items():
            records[line] = self._appended(records[line], longest - length, names)
        blanks = [self._number(np.nan, point)] * len(names)
        for line, length in body.padded.items():
            if length == longest:
                records[line] = self._appended(records[line], 0, blanks)
        texts = []
        for values in changes.columns.values():
            distinct, which = np.unique(values, return_inverse=True)
            texts.append(
                np.array([self._number(value, point) for value in distinct], object)[which]
            )
        for line, length, *cells in zip(body.lines.tolist(), body.lengths.tolist(), *texts):
            records[line] = self._appended(records[line], longest - length, cells)

    def _save(self, path: Path, records: Sequence[str]) -> None:
        """Write the rows in the encoding of the original."""
        with compression.text_writer(path, self.text.encoding, self.path) as stream:
            stream.write(self.text.mark + "".join(records))

    def reopened(self, path: Path) -> TextSheet:
        text = _decoded(compression.read_bytes(path), self.text.encoding)
        return TextSheet(path, text, self.separator)

    def check_rest(self, path: Path, changes: Changes) -> None:
        """Compare the lines without a change, to the character."""
        copy, body = self.reopened(path), changes.body
        touched = set(changes.cells)
        if changes.columns:
            touched.update(body.lines.tolist(), body.headers, body.padded)
        found = iter(copy._records())
        for line, record in enumerate(self._records()):
            if not record or line in touched:
                continue
            if not any(record in (other, _split_ending(other)[0]) for other in found):
                raise Difference(f"line {line} is no longer written as it was")
        if copy.text.mark != self.text.mark:
            raise Difference("its byte-order mark has changed")

    def write_joined(self, path: Path, parts: Sequence[tuple[TextSheet, Body]]) -> None:
        """Write the bodies of several files as one.

        What precedes the first body stands above them, and what follows the last one stands below.
        """
        pieces = []
        for number, (sheet, body) in enumerate(parts):
            records, start, stop = sheet._records(), int(body.lines[0]), int(body.lines[-1]) + 1
            is_last = number == len(parts) - 1
            pieces += records[start if number else 0 : None if is_last else stop]
            if not (is_last or _split_ending(pieces[-1])[1]):
                pieces.append(_split_ending(records[start - 1])[1])
        self._save(path, pieces)
