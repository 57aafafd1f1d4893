"""A worksheet as its XML. Cells that are not set keep their bytes, which no library promises."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.sax.saxutils import escape

from glampen._base import optional
from glampen._files.tabular.references import Insertion

_DATA = re.compile(r"<((?:\w+:)?)sheetData\b[^>]*>")
_ROW = re.compile(r"<(?:\w+:)?row\b([^>]*?)(?:/>|>(.*?)</(?:\w+:)?row>)", re.S)
_CELL = re.compile(r"<(?:\w+:)?c\b([^>]*?)(?:/>|>(.*?)</(?:\w+:)?c>)", re.S)
_PLACE = re.compile(r"""\sr=["']([A-Z]*)(\d+)["']""")
_SPANS = re.compile(r"""\sspans=["'][^"']*["']""")
_STYLE = re.compile(r"""\ss=["']\d+["']""")
_TYPE = re.compile(r"""\st=["'](\w+)["']""")
_FORMULA = re.compile(r"<(?:\w+:)?f\b[^>]*?(?:/>|>.*?</(?:\w+:)?f>)", re.S)
_VALUE = re.compile(r"<(?:\w+:)?v\b[^>]*>([^<]*)")
_DIMENSION = re.compile(r'(<(?:\w+:)?dimension ref="[A-Z]*\d*)[^"]*')


class Cell(NamedTuple):
    """The XML of one cell."""

    attributes: str = ""  # but for its place
    content: str = ""

    @property
    def style(self) -> str:
        return found[0] if (found := _STYLE.search(self.attributes)) else ""

    @property
    def type(self) -> str:
        return found[1] if (found := _TYPE.search(self.attributes)) else "n"

    @property
    def value(self) -> str:
        return found[1] if (found := _VALUE.search(self.content)) else ""

    @property
    def has_formula(self) -> bool:
        return bool(_FORMULA.search(self.content))

    def without_formula(self) -> Cell:
        return self._replace(content=_FORMULA.sub("", self.content))


class WorksheetXML:
    """A worksheet taken apart. `rows` hold its cells by line and field."""

    def __init__(self, xml: str) -> None:
        if (start := _DATA.search(xml)) is None:
            raise ValueError("the worksheet has no cells")
        self._prefix = start[1]
        end = xml.index(f"</{self._prefix}sheetData>", start.end())
        self.head, self.tail = xml[: start.end()], xml[end:]
        self.rows: dict[int, dict[int, Cell]] = {}
        self._row_attributes: dict[int, str] = {}
        self._letters = optional("openpyxl.utils.cell", "tables")
        line = 0
        for attributes, content in _ROW.findall(xml, start.end(), end):
            line = int(place[2]) if (place := _PLACE.search(attributes)) else line + 1
            self._row_attributes[line] = _SPANS.sub("", _PLACE.sub("", attributes))
            self.rows[line] = dict(self._cells(content))

    def _cells(self, xml: str) -> Iterator[tuple[int, Cell]]:
        field = -1
        for attributes, content in _CELL.findall(xml):
            place = _PLACE.search(attributes)
            field = self._letters.column_index_from_string(place[1]) - 1 if place else field + 1
            yield field, Cell(_PLACE.sub("", attributes), content)

    def cell(self, line: int, field: int) -> Cell:
        return self.rows.get(line, {}).get(field, Cell())

    def put(self, line: int, field: int, cell: Cell) -> None:
        self.rows.setdefault(line, {})[field] = cell

    def number(self, value: float, style: str) -> Cell:
        """A cell for a number. NaN gives an empty one."""
        p, text = self._prefix, repr(float(value)).removesuffix(".0")
        return Cell(style, "" if text == "nan" else f"<{p}v>{text}</{p}v>")

    def text(self, value: str, style: str) -> Cell:
        """A cell of text, which nothing takes for a formula."""
        p = self._prefix
        content = f'<{p}is><{p}t xml:space="preserve">{escape(value)}</{p}t></{p}is>'
        return Cell(f'{style} t="inlineStr"', content)

    def insert(self, rows: Insertion) -> None:
        for cells in self.rows.values():
            for field, cell in cells.items():
                if cell.has_formula:
                    cells[field] = cell._replace(content=rows.in_own_part(cell.content))
        self.rows = {rows.line(line): cells for line, cells in self.rows.items()}
        self._row_attributes = {
            rows.line(line): text for line, text in self._row_attributes.items()
        }
        self.tail = rows.in_own_part(self.tail)

    def xml(self) -> str:
        p, letter, pieces = self._prefix, self._letters.get_column_letter, []
        for line, cells in sorted(self.rows.items()):
            pieces.append(f'<{p}row r="{line}"{self._row_attributes.get(line, "")}>')
            for field, (attributes, content) in sorted(cells.items()):
                end = f">{content}</{p}c>" if content else "/>"
                pieces.append(f'<{p}c r="{letter(field + 1)}{line}"{attributes}{end}')
            pieces.append(f"</{p}row>")
        corner = f"{letter(1 + max(map(max, filter(None, self.rows.values()))))}{max(self.rows)}"
        head = _DIMENSION.sub(lambda found: f"{found[1]}:{corner}", self.head)
        return head + "".join(pieces) + self.tail
