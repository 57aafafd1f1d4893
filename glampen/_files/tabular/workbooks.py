"""Excel workbooks, through openpyxl."""

from __future__ import annotations

import copy
import datetime
import decimal
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import cached_property, optional, warn
from glampen._files.options import ReadOptions
from glampen._files.source import cut_short
from glampen._files.tabular.columns import UNSTORED_FORMULA
from glampen._files.tabular.sheets import Body, Edit, Row, Sheet

_LOST_PARTS = ("xl/drawings/drawing", "xl/slicers", "xl/threadedComments")  # openpyxl's limits


def _load(path: Path, **options: bool) -> Any:
    try:
        content = io.BytesIO(path.read_bytes())  # so that no file stays open
        return optional("openpyxl", "tables").load_workbook(content, **options)
    except (zipfile.BadZipFile, KeyError) as error:
        raise cut_short(path, error) from None


def _text(cell: Any, formula: object) -> str:
    value = cell.value
    if value is None:  # a formula that gives empty text is marked as text
        is_unstored = formula is not None and cell.data_type not in ("s", "str", "inlineStr")
        return f"{UNSTORED_FORMULA}{getattr(formula, 'text', formula)}" if is_unstored else ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if not isinstance(value, float):
        return str(value)
    # Without a decimal mark, a number reads the same whichever one the cells of text have.
    sign, digits, exponent = decimal.Decimal(repr(value)).normalize().as_tuple()
    return (
        str(int(value))
        if value.is_integer()
        else f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    )


def workbook_sheets(path: Path, options: ReadOptions) -> Iterator[Sheet]:
    values, formulas = (_load(path, read_only=True, data_only=own) for own in (True, False))
    if options.sheet is not None and options.sheet not in values.sheetnames:
        raise ValueError(f"there is no sheet {options.sheet!r}; there are {values.sheetnames}")
    for page in values.worksheets:
        if options.sheet in (None, page.title):
            yield Worksheet(path, page, formulas[page.title])


class Worksheet(Sheet):
    def __init__(self, path: Path, values: Any, formulas: Any) -> None:
        super().__init__(path)
        self.name = values.title
        self._pages = values, formulas

    @cached_property
    def _rows(self) -> list[Row]:
        values, formulas = self._pages
        values.reset_dimensions()
        formulas.reset_dimensions()
        both = zip(values.iter_rows(min_row=1), formulas.iter_rows(min_row=1, values_only=True))
        return [
            Row(line, [_text(cell, formula) for cell, formula in zip(*row)])
            for line, row in enumerate(both, 1)
        ]

    def rows(self) -> Iterator[Row]:
        return iter(self._rows)

    def _warn_of_losses(self, book: Any) -> None:
        cells = (cell for page in book.worksheets for row in page.iter_rows() for cell in row)
        if any(cell.data_type == "f" for cell in cells):
            warn("the formulas are kept, but have no stored values until Excel saves the workbook")
        with zipfile.ZipFile(self.path) as archive:
            if any(name.startswith(_LOST_PARTS) for name in archive.namelist()):
                warn("the workbook's charts, pictures and shapes may not be in its copy")

    def write(self, path: Path, body: Body, edit: Edit, point: str) -> None:
        book = _load(self.path, keep_vba=path.suffix.lower() == ".xlsm", rich_text=True)
        page, lines = book[self.name], body.lines.tolist()

        def put(line: int, field: int, value: float) -> None:
            page.cell(line, field + 1).value = None if np.isnan(value) else float(value)

        for row, field, value in zip(*(own.tolist() for own in edit[:3])):
            put(lines[row], field, value)
        longest = max(row.width for row in self._rows)
        for field, (name, values) in enumerate(edit.columns.items(), longest):
            for line in body.headers:
                cell = page.cell(line, field + 1, name)
                cell.data_type, cell.font = "s", copy.copy(page.cell(line, longest).font)
            for line, value in zip(lines, values.tolist()):
                put(line, field, value)
        # Rows go under the table, since formulas would not follow rows that move.
        if edit.new_rows:
            page.insert_rows(lines[-1] + 1, len(edit.new_rows))
        for line, new in enumerate(edit.new_rows, lines[-1] + 1):
            for field, value in (new.values | dict(enumerate(new.extras, longest))).items():
                put(line, field, value)
            for field, row in new.copied.items():
                source = page.cell(lines[row], field + 1)
                value = body.columns[field][row] if source.data_type == "f" else source.value
                page.cell(line, field + 1, value).number_format = source.number_format
            for field, text in new.dates.items():
                source = page.cell(lines[0], field + 1)
                date = (
                    text if isinstance(source.value, str) else datetime.datetime.fromisoformat(text)
                )
                page.cell(line, field + 1, date).number_format = source.number_format
        self._warn_of_losses(book)
        book.save(path)
