"""The rows that are absent from a table of text, or from a workbook, at a given step."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from glampen._axes.date_text import written_like
from glampen._base import Array
from glampen._containers.new_rows import merged_order, new_rows
from glampen._containers.table_roles import group_codes
from glampen._files.tabular.columns import Column
from glampen._files.tabular.sheets import Edit, NewRow


def absent_rows(
    column: Column,
    positions: Mapping[int, Array],
    field: int,
    step: object,
    date_format: str | None,
) -> Edit:
    """Empty rows but for their coordinates. `positions` holds those of each row by field, and the
    step is along the `field` whose text is in `column`."""
    coords, others = positions[field], [k for k in positions if k != field]
    groups = group_codes([positions[k] for k in others], len(coords))
    new = new_rows(column.name, coords, groups, step)
    texts = []
    if coords.dtype.kind == "M" and len(new.coords):
        cells = [column.distinct.cells[code] for code in column.distinct.codes]
        texts = written_like(new.coords, new.sources, cells, coords, date_format)
    rows, previous = [], -1
    for row in merged_order(coords, groups, new).tolist():
        if (k := row - len(coords)) < 0:
            previous = row
            continue
        copied = dict.fromkeys(others, int(new.sources[k]))
        if texts:
            rows.append(NewRow(previous, copied, {}, [], {field: texts[k]}))
        else:
            rows.append(NewRow(previous, copied, {field: float(new.coords[k])}, []))
    nothing = np.zeros(0, int)
    return Edit(nothing, nothing, np.zeros(0), {}, rows)
