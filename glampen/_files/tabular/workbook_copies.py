"""The filled copy of a workbook: the members of its archive, with one worksheet's cells edited."""

from __future__ import annotations

import datetime
import posixpath
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree

from glampen._base import cached_property, optional
from glampen._files.comparing import Difference, differs
from glampen._files.tabular.changes import Changes, NewRow
from glampen._files.tabular.references import Insertion, with_longer_tables
from glampen._files.tabular.worksheet_xml import Cell, WorksheetXML

_BOOK, _CHAIN = "xl/workbook.xml", "xl/calcChain.xml"
_LISTS = ("[Content_Types].xml", "xl/_rels/workbook.xml.rels")  # of the members
_CHAIN_ENTRY = re.compile(r"<(?:\w+:)?(?:Override|Relationship)\b[^>]*calcChain\.xml[^>]*>")
_CALCULATION = re.compile(r"(<(?:\w+:)?calcPr)\b(?![^>]*fullCalcOnLoad)")
_MAY_REFER = re.compile(r"xl/(workbook\.xml|(worksheets|charts)/[^/]+\.xml)")
_MOST_LINES, _MOST_FIELDS = 1_048_576, 16_384


def _members(path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _related(members: Mapping[str, bytes], part: str) -> dict[str, str]:
    """The members that a part refers to, by the ids of those references."""
    folder, name = posixpath.split(part)
    listing = members.get(f"{folder}/_rels/{name}.rels")
    links = [] if listing is None else list(ElementTree.fromstring(listing))
    paths = {}
    for link in links:
        absolute = posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"]))
        paths[link.attrib["Id"]] = absolute.removeprefix("/")
    return {key: path for key, path in paths.items() if path in members}


def _text(member: bytes) -> str:
    return member.decode("utf-8", "surrogateescape")


class Workbook:
    """The archive of a workbook, with the sheet of this name as the one to edit."""

    def __init__(self, path: Path, sheet: str) -> None:
        self._path, self._name, self.members = path, sheet, _members(path)
        book = ElementTree.fromstring(self.members[_BOOK])
        entry = next(
            listed for listed in book.iterfind(".//{*}sheet") if listed.get("name") == sheet
        )
        key = next(value for name, value in entry.attrib.items() if name.endswith("}id"))
        self.part = _related(self.members, _BOOK)[key]
        settings = book.find("{*}workbookPr")
        is_1904 = settings is not None and settings.get("date1904") in ("1", "true")
        self._epoch = datetime.datetime(1904, 1, 1) if is_1904 else datetime.datetime(1899, 12, 30)

    @cached_property
    def sheet(self) -> WorksheetXML:
        return WorksheetXML(_text(self.members[self.part]))

    @cached_property
    def first_free_field(self) -> int:
        rows = self.sheet.rows.values()
        used = (field for cells in rows for field, cell in cells.items() if cell.content)
        return 1 + max(used, default=0)

    def _insertion(self, changes: Changes) -> Insertion:
        """How far the rows below the table must move down.

        New rows go under the table, where no formula needs them in order. Nothing moves if empty
        rows have room for them, and still set the rest off.
        """
        last, count = int(changes.body.lines[-1]), len(changes.new_rows)
        rows = self.sheet.rows.items()
        below = [
            line for line, cells in rows if line > last and any(c.content for c in cells.values())
        ]
        return Insertion(self._name, last, count if below and min(below) <= last + count + 1 else 0)

    def _date(self, sheet: WorksheetXML, text: str, like: Cell) -> Cell:
        if like.type == "d":
            return like._replace(content=like.without_formula().content.replace(like.value, text))
        if like.type != "n":
            return sheet.text(text, like.style)
        if text.isdigit():  # such as 20240131
            return sheet.number(float(text), like.style)
        serial = optional("openpyxl.utils.datetime", "tables").to_excel
        return sheet.number(serial(datetime.datetime.fromisoformat(text), self._epoch), like.style)

    def _new_cells(self, sheet: WorksheetXML, row: NewRow) -> Iterator[tuple[int, Cell]]:
        old = self.sheet
        yield from ((field, Cell(cell.style)) for field, cell in old.rows.get(row.like, {}).items())
        for field, line in row.copied.items():
            yield field, old.cell(line, field).without_formula()
        numbers = row.values | dict(enumerate(row.extras, self.first_free_field))
        for field, value in numbers.items():
            yield field, sheet.number(value, old.cell(row.like, field).style)
        for field, text in row.dates.items():
            yield field, self._date(sheet, text, old.cell(row.like, field))

    def _edited_sheet(self, changes: Changes, insertion: Insertion) -> WorksheetXML:
        sheet = WorksheetXML(_text(self.members[self.part]))
        body, start = changes.body, self.first_free_field
        if insertion.rows:
            sheet.insert(insertion)
        for line, values in changes.cells.items():
            for field, value in values.items():
                # A hole that is not stored at all takes the format of the cell above it.
                has_own = field in sheet.rows.get(line, {}) or line == body.lines[0]
                style = sheet.cell(line if has_own else line - 1, field).style
                sheet.put(line, field, sheet.number(value, style))
        for field, (name, column) in enumerate(changes.columns.items(), start):
            for line in body.headers:
                sheet.put(line, field, sheet.text(name, sheet.cell(line, start - 1).style))
            for line, value in zip(body.lines.tolist(), column.tolist()):
                sheet.put(line, field, sheet.number(value, sheet.cell(line, field).style))
        for line, row in enumerate(changes.new_rows, insertion.last + 1):
            for field, cell in self._new_cells(sheet, row):
                sheet.put(line, field, cell)
        if max(sheet.rows) > _MOST_LINES or start + len(changes.columns) > _MOST_FIELDS:
            raise ValueError(
                "the worksheet has no room for the new rows or columns; see --step and --no-flag"
            )
        return sheet

    def _other_members(self, changes: Changes, insertion: Insertion) -> dict[str, bytes]:
        """All the members of the archive, adjusted to the sheet's changes.

        References and tables follow the changes, and Excel is told to work the formulas out again.
        """
        own_parts, first = _related(self.members, self.part).values(), int(changes.body.lines[0])
        patched = (
            self.sheet.cell(line, k) for line, fields in changes.cells.items() for k in fields
        )
        drops_chain = insertion.rows > 0 or any(cell.has_formula for cell in patched)
        members = {}
        for name, member in self.members.items():
            is_xml = name.endswith((".xml", ".rels", ".vml"))
            xml = _text(member) if is_xml and name != self.part else ""
            if insertion.rows and name in own_parts:
                xml = insertion.in_own_part(xml)
            elif insertion.rows and _MAY_REFER.fullmatch(name):
                xml = insertion.in_formulas(xml)
            if name in own_parts:
                xml = with_longer_tables(xml, first, insertion.last, len(changes.new_rows))
            if name in _LISTS and drops_chain:
                xml = _CHAIN_ENTRY.sub("", xml)
            if name == _BOOK and _CHAIN in self.members and (changes.cells or changes.new_rows):
                xml = _CALCULATION.sub(r'\1 fullCalcOnLoad="1"', xml)
            if not (name == _CHAIN and drops_chain):
                members[name] = xml.encode("utf-8", "surrogateescape") or member
        return members

    def write(self, path: Path, changes: Changes) -> None:
        insertion = self._insertion(changes)
        sheet = self._edited_sheet(changes, insertion)
        members = self._other_members(changes, insertion)
        first = int(changes.body.lines[0])
        sheet.tail = with_longer_tables(sheet.tail, first, insertion.last, len(changes.new_rows))
        members[self.part] = sheet.xml().encode("utf-8", "surrogateescape")
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, member in members.items():
                archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)

    def check(self, path: Path, changes: Changes) -> None:
        """Compare the types, styles and formulas of the cells, and the other members."""
        copy, insertion = Workbook(path, self._name), self._insertion(changes)
        expected = self._other_members(changes, insertion)
        for name in ({*expected} | {*copy.members}) - {self.part}:
            if expected.get(name) != copy.members.get(name):
                raise Difference(f"its part {name} has changed")
        for line, cells in self.sheet.rows.items():
            for field, old in cells.items():
                if not old.content or field in changes.cells.get(line, {}):
                    continue
                new = copy.sheet.cell(insertion.line(line), field)
                if insertion.rows:  # references have moved
                    old, new = old.without_formula(), new.without_formula()
                if old != new:
                    raise differs(f"field {field + 1} of line {line}", "".join(old), "".join(new))
