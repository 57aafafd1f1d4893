"""Where a matrix begins, and whether it has labels. Its holes are data, and must move nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array, warn
from glampen._files.options import ReadOptions
from glampen._files.tabular.columns import is_kept, is_missing, is_number, number_in
from glampen._files.tabular.dates import NUMERIC_DATE
from glampen._files.tabular.header import rows_of_units, true_header
from glampen._files.tabular.sheets import Row, Sheet, count_totals, is_comment

# A first row or column is like the data if it lies no further from the second than this many
# times the usual step between neighbours.
_LIKE_DATA = 4
_LEAST_TELLING = 4  # values in a row; fewer may be in order by chance


class UnclearLayout(ValueError):
    """The error for a table that could be read in more than one way."""

    def __init__(self, where: object, cells: Sequence[str]) -> None:
        super().__init__(
            f"the layout is not clear from {where}, {list(cells[:6])}; for a long table name its "
            "columns with --axes and --value, or else set --layout wide (labels in the first row "
            "and column) or --layout matrix (no labels)"
        )


class Layout(NamedTuple):
    """Where the values of a matrix and its labels lie."""

    first_line: int  # of the values
    width: int
    header: Row | None = None  # None for a matrix without labels
    label_field: int = 0
    text_fields: Sequence[int] = ()  # other columns of text, such as remarks
    units: Sequence[Row] = ()
    is_clear: bool = True  # whether it is a matrix; if not, it may be a table of records


def _number(cell: str) -> float:
    readings = (number_in(cell, point) for point in ".,")
    return next((value for value in readings if value is not None and np.isfinite(value)), np.nan)


def _is_data(cells: Sequence[str], na: Sequence[str]) -> bool:
    return all(is_number(cell) or is_missing(cell, na) or is_kept(cell) for cell in cells)


def _numbers(rows: Sequence[Row], start: int, stop: int) -> Array:
    padded = [(row.cells + [""] * stop)[start:stop] for row in rows]
    return np.array([list(map(_number, cells)) for cells in padded]).reshape(len(rows), -1)


def _is_like_data(numbers: Array) -> bool:
    """Whether the first row of these could be one of the others."""
    first, steps = np.abs(np.diff(numbers[:2], axis=0)), np.abs(np.diff(numbers[1:], axis=0))
    if np.isnan(first).all() or np.isnan(steps).all():
        return not np.isnan(numbers[0]).all()
    return bool(np.nanmedian(first) <= _LIKE_DATA * np.nanmean(steps))


def _is_ordered(values: Array) -> bool:
    steps = np.diff(values)
    return len(values) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _is_a_count(values: Array) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _top(sheet: Sheet, na: Sequence[str]) -> int:
    """The first row under any title."""
    usual = sheet.usual_width
    for k, row in enumerate(sheet.head):
        if is_comment(row):
            continue
        has_all_fields = len(row.cells) >= usual or not sheet.separator
        is_full = row.width >= usual > 1 and sum(map(bool, row.cells)) > 1
        if is_full or (has_all_fields and _is_data(row.cells, na)):
            return k
    return 0


def _header(sheet: Sheet, top: int, na: Sequence[str]) -> int:
    """The row that is the header if there is one. Right above the data, a comment may be that."""
    rows, start = sheet.head, top

    def could_be_header(row: Row) -> bool:
        return is_comment(row) and len(row.cells) == len(rows[top].cells) > 1

    while start and could_be_header(rows[start - 1]):
        start -= 1
    first = rows[top]
    if start < top:
        above = rows[top - 1]
        heads_data = above.line + 1 == first.line and first not in rows_of_units(sheet, above, na)
        if heads_data and not _is_data(above.cells[1:], na):
            first = rows[start]
    return top if _is_data(first.cells, na) else rows.index(true_header(sheet, first, na))


def _short_header(sheet: Sheet, top: int, na: Sequence[str]) -> Row | None:
    """The header with a first field added, if it lacks one as R's do; otherwise None."""
    if top == 0 or not sheet.separator:
        return None
    above, first = sheet.head[top - 1], sheet.head[top]
    is_one_short = above.width == len(above.cells) == len(first.cells) - 1 > 1
    numbers = _numbers(sheet.head[top:], 1, len(first.cells))
    is_data = _is_data(first.cells[1:], na) and _is_like_data(numbers) and first.cells[0]
    return Row(above.line, ["", *above.cells]) if is_one_short and is_data else None


def _has_labels(rows: Sequence[Row], start: int, na: Sequence[str]) -> bool | None:
    """Whether the first row and the column at `start` are labels, or None if that is not clear."""
    stop = max(row.width for row in rows[:-1] or rows)
    rows = [row for row in rows if len(row.cells) > start]
    corner, *across = (rows[0].cells + [""] * stop)[start:stop]
    down = [row.cells[start] for row in rows[1:] if row.width > start + 1]
    if not across or not down:
        return False if _is_data(rows[0].cells, na) else None
    if not _is_data([corner, *across], na):
        are_names = any(cell[:1].isalpha() for cell in across)
        could_be_long = are_names and corner and _is_data(down, na)
        return None if could_be_long or len(set(down)) < len(down) else True
    if not _is_data(down, na):
        return True if is_missing(corner, na) else None
    numbers = _numbers([rows[0], *(row for row in rows[1:] if row.width > start + 1)], start, stop)
    edges = (numbers[:, 1:], numbers[1:].T)  # the first row of each is an edge
    ordered = [_is_ordered(edge[0]) for edge in edges]
    unlike = [not _is_like_data(edge) for edge in edges]
    if corner:
        whole, steps = np.array_equal(numbers[0], numbers[0].round()), np.diff(numbers[0])
        is_even = whole and len(steps) > 1 and steps[0] != 0 and (steps == steps[0]).all()
        stand_out = zip(ordered, unlike, (edge.shape[1] >= _LEAST_TELLING for edge in edges))
        return None if is_even or any(map(all, stand_out)) else False
    are_counts = all(_is_a_count(edge[0]) for edge in edges)
    is_complete = not any(np.isnan(edge[0]).any() for edge in edges)
    if is_complete and (are_counts or all(unlike) or (all(ordered) and any(unlike))):
        return True
    return None if any(unlike) or (all(ordered) and is_complete) else False


def _cells_of(rows: Sequence[Row], field: int) -> list[str]:
    return [row.cells[field] for row in rows if row.width > max(field, 1)]


def _text_fields(rows: Sequence[Row], na: Sequence[str]) -> list[int]:
    """The columns that are headed by a name, and hold text and not a single number."""
    named = (k for k, title in enumerate(rows[0].cells) if title[:1].isalpha())
    columns = {k: _cells_of(rows[1:], k) for k in named}
    return [
        k for k, cells in columns.items() if not (_is_data(cells, na) or any(map(is_number, cells)))
    ]


def _holds_dates(rows: Sequence[Row], field: int) -> bool:
    cells = _cells_of(rows, field)
    return len(set(cells)) == len(cells) and all(NUMERIC_DATE.match(cell) for cell in cells)


def _first_line_of_matrix(sheet: Sheet, top: int) -> int:
    """The line at which a matrix without labels begins.

    Empty rows at the start are holes, unless they set a title off.
    """
    if top == 0:
        return 1
    return sheet.head[top - 1].line + 1 if sheet.usual_width == 1 else sheet.head[top].line


def _matrix(sheet: Sheet, top: int, is_asked_for: bool) -> Layout:
    rows = [row for row in sheet.head[top:] if not is_comment(row)] or sheet.head[top:]
    width = max(row.width for row in rows)
    length = len(rows[0].cells) if sheet.separator else max(row.width for row in sheet.rows())
    if length == width + 1 and sheet.separator and not is_asked_for:
        warn("every row ends in a separator; if a column of holes follows it, set --layout matrix")
        length = width
    return Layout(_first_line_of_matrix(sheet, top), length)


def find_layout(sheet: Sheet, options: ReadOptions) -> Layout:
    """The layout of a sheet whose columns the user has not named."""
    top = _top(sheet, options.na)
    if options.layout == "matrix":
        return _matrix(sheet, top, is_asked_for=True)
    if (header := _short_header(sheet, top, options.na)) is not None:
        return Layout(header.line + 1, len(header.cells), header)
    top = _header(sheet, top, options.na)
    header = sheet.head[top]
    units = [] if _is_data(header.cells, options.na) else rows_of_units(sheet, header, options.na)
    below = [row for row in sheet.head[top + 1 + len(units) :] if not is_comment(row)]
    rows = [header, *below[: len(below) - count_totals(below)]]
    labelled = Layout(header.line + 1, header.width, header, units=units)
    start = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows)
    texts = _text_fields(rows, options.na)
    if start not in texts and (dated := [k for k in texts if _holds_dates(rows[1:], k)]):
        texts.remove(dated[0])
        return labelled._replace(label_field=dated[0], text_fields=texts)
    has_labels = options.layout == "wide" or _has_labels(rows, start, options.na)
    if has_labels is None:
        return labelled._replace(is_clear=False)
    if not has_labels:
        return _matrix(sheet, top, is_asked_for=False)
    return labelled._replace(label_field=start, text_fields=[k for k in texts if k != start])
