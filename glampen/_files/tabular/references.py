"""References to the cells of a worksheet, when rows are put into it."""

from __future__ import annotations

import html
import re
from typing import NamedTuple
from xml.sax.saxutils import escape

_CELL = r"\$?[A-Z]{1,3}\$?\d+"
_RANGE = rf"{_CELL}(?::{_CELL})?|\$?\d+:\$?\d+"
_SHEET = r"'(?:[^']|'')+'|[\w.\[\]]+"
_TOKEN = re.compile(rf'"(?:[^"]|"")*"|(?<![\w.!\]])(?:({_SHEET})!)?({_RANGE})(?![\w(!])|\[[^\]]*\]')
_FORMULA = re.compile(r"(<(?:\w+:)?(?:f|formula[12]?|definedName|sqref)(?:\s[^>]*)?(?<!/)>)([^<]*)")
_PLACE = re.compile(r'(\s(?:ref|sqref)=")([^"]*)')
_ANCHOR = re.compile(r"(<(?:\w+:)?[rR]ow>)(\d+)")  # of a drawing or a note, counted from zero


class Insertion(NamedTuple):
    """So many `rows` after the line `last`, in the sheet of this name."""

    sheet: str
    last: int
    rows: int

    def line(self, line: int) -> int:
        """The number that a line has afterwards."""
        return line + self.rows if line > self.last else line

    def _range(self, text: str) -> str:
        return re.sub(r"\d+", lambda number: str(self.line(int(number[0]))), text)

    def _formula(self, formula: str, is_on_the_sheet: bool) -> str:
        def moved(token: re.Match[str]) -> str:
            sheet, cells = token.groups()
            is_ours = is_on_the_sheet
            if sheet is not None:
                is_ours = sheet.strip("'").replace("''", "'") == self.sheet
            if cells is None or not is_ours:
                return token[0]
            return token[0][: -len(cells)] + self._range(cells)

        plain = html.unescape(formula)
        new = _TOKEN.sub(moved, plain)
        return formula if new == plain else escape(new)

    def in_formulas(self, xml: str, is_on_the_sheet: bool = False) -> str:
        return _FORMULA.sub(lambda found: found[1] + self._formula(found[2], is_on_the_sheet), xml)

    def in_own_part(self, xml: str) -> str:
        """The XML of the sheet, or of a table, drawing or note on it, with its references moved."""
        xml = _PLACE.sub(
            lambda found: found[1] + self._range(found[2]), self.in_formulas(xml, True)
        )
        return _ANCHOR.sub(lambda found: found[1] + str(self.line(int(found[2]) + 1) - 1), xml)


def with_longer_tables(xml: str, first: int, last: int, count: int) -> str:
    """The XML with `count` more lines in each table or filter that spans `first` to `last`."""

    def longer(found: re.Match[str]) -> str:
        is_ours = int(found[2]) <= first and int(found[4]) == last
        return f"{found[1]}{found[2]}{found[3]}{last + count}" if is_ours else found[0]

    tag = r'<(?:\w+:)?(?:table|autoFilter)\s(?:[^>]*\s)?ref="[A-Z]+'
    return re.sub(rf"({tag})(\d+)(:[A-Z]+)(\d+)", longer, xml)
