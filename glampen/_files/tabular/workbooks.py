"""Excel workbooks, as openpyxl reads them."""

from __future__ import annotations

import datetime
import decimal
import io
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from glampen._base import cached_property, optional
from glampen._files.options import ReadOptions
from glampen._files.source import cut_short
from glampen._files.tabular.changes import Changes
from glampen._files.tabular.columns import UNSTORED_FORMULA
from glampen._files.tabular.sheets import Body, Row, Sheet
from glampen._files.tabular.workbook_copies import Workbook


def _load(path: Path, **options: bool) -> Any:
    try:
        content = io.BytesIO(path.read_bytes())  # so that no file stays open
        return optional("openpyxl", "tables").load_workbook(content, **options)
    except (zipfile.BadZipFile, KeyError) as error:
        raise cut_short(path, error) from None


def _text(cell: Any, formula: object) -> str:
    """A cell as the text that the readers of columns expect."""
    value = cell.value
    if value is None:  # a formula that gives empty text is marked as text
        is_unstored = formula is not None and cell.data_type not in ("s", "str", "inlineStr")
        return f"{UNSTORED_FORMULA}{getattr(formula, 'text', formula)}" if is_unstored else ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if not isinstance(value, float):
        return str(value)
    if value.is_integer():
        return str(int(value))
    # Without a decimal mark, a number reads the same whichever one the cells of text have.
    sign, digits, exponent = decimal.Decimal(repr(value)).normalize().as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def workbook_sheets(path: Path, options: ReadOptions) -> Iterator[Sheet]:
    values, formulas = (_load(path, read_only=True, data_only=stored) for stored in (True, False))
    if options.sheet is not None and options.sheet not in values.sheetnames:
        raise ValueError(f"there is no sheet {options.sheet!r}; there are {values.sheetnames}")
    for page in values.worksheets:
        if options.sheet in (None, page.title):
            yield Worksheet(path, page, formulas[page.title])


class Worksheet(Sheet):
    """One sheet of a workbook. openpyxl reads it, and the copy is made from its XML."""

    adds_rows_last = True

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

    @cached_property
    def _book(self) -> Workbook:
        return Workbook(self.path, self.name)

    def fixed_lines(self, field: int, na: Sequence[str]) -> list[int]:
        """The lines with formulas, and those with errors unless they were named as holes."""
        cells = ((line, row[field]) for line, row in self._book.sheet.rows.items() if field in row)
        return [
            line
            for line, cell in cells
            if cell.has_formula or (cell.type == "e" and cell.value not in na)
        ]

    def first_free_field(self, body: Body) -> int:
        return self._book.first_free_field

    def write(self, path: Path, changes: Changes) -> None:
        self._book.write(path, changes)

    def reopened(self, path: Path) -> Sheet:
        return next(workbook_sheets(path, ReadOptions(sheet=self.name)))

    def check_rest(self, path: Path, changes: Changes) -> None:
        self._book.check(path, changes)
