"""Long tables and wide matrices, from text files and spreadsheets."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from glampen._base import Array, warn
from glampen._data.labels import Labelled, Labels
from glampen._files import sheets, values
from glampen._files.grid import Grid
from glampen._files.options import Contents, ReadOptions
from glampen._files.sheets import Sheet, key
from glampen._files.values import Column


def _only(found: list[Sheet]) -> Sheet:
    if len(found) > 1:
        raise ValueError(
            f"the sheets {[s.name for s in found]} each hold a table; choose with --sheet"
        )
    return found[0]


def _locate(path: Path, names: Sequence[str], options: ReadOptions) -> Sheet | None:
    found = []
    for sheet in sheets.readings(path, options):
        if sheets.find_header(sheet, names) is not None:
            if sheet.separator:
                return sheet
            found.append(sheet)
    return _only(found) if found else None


def _top(sheet: Sheet) -> int:
    """The row where the table seems to start, below any title."""
    usual = np.median([sheets.width(row) for row in sheet.rows[:200]])
    return next(
        k
        for k, row in enumerate(sheet.rows)
        if sheets.width(row) >= usual and sum(map(bool, row)) >= min(usual, 2)
    )


def _likeliest(path: Path, options: ReadOptions) -> Sheet:
    """The first reading in which the rows have several cells."""
    found, last = [], None
    for last in (sheet for sheet in sheets.readings(path, options) if sheet.rows):
        if sheets.width(last.rows[_top(last)]) > 1:
            if last.separator:
                return last
            found.append(last)
    if last is None:
        raise ValueError(f"{path} is empty")
    return _only(found or [last])


def read_columns(
    path: Path, names: Sequence[str], options: ReadOptions
) -> tuple[dict[str, Column], Sheet]:
    """Every column, under the name asked for where there is one."""
    if (sheet := _locate(path, names, options)) is None:
        sheet = _likeliest(path, options)
        header = max(
            sheet.rows[:100],
            key=lambda row: (
                len({*map(key, row)} & {*map(key, names)}),
                row is sheet.rows[_top(sheet)],
            ),
        )
        absent = [name for name in names if key(name) not in map(key, header)]
        raise ValueError(
            f"{path} has no column {absent[0]!r}; its columns seem to be {header[:12]}"
        )
    start = sheets.find_header(sheet, names) or 0
    header = sheet.rows[start]
    rows, lines = sheets.body(sheet, header, start + 1)
    own = {title: k for k, title in enumerate(header) if title}
    for name in names:
        places = [k for k, title in enumerate(header) if title == name]
        places = places or [k for k, title in enumerate(header) if key(title) == key(name)]
        if len(places) > 1:
            raise ValueError(f"{len(places)} columns are called {name!r}; rename all but one")
        own.pop(header[places[0]], None)
        own[name] = places[0]
    return {
        n: Column(f"column {n!r}", [row[k] for row in rows], lines) for n, k in own.items()
    }, sheet


def read_coordinates(
    columns: Sequence[Column], sheet: Sheet, point: str, options: ReadOptions
) -> list[Array]:
    result = [values.coordinates(column, point, options.date_format) for column in columns]
    if sheet.guessed_encoding and any(
        x.dtype.kind == "U" and not "".join(x).isascii() for x in result
    ):
        warn(f"the labels were read as {sheet.guessed_encoding}; set --encoding if they look wrong")
    return result


def _mark(used: list[Column], others: list[Column], sheet: Sheet, options: ReadOptions) -> str:
    """The decimal mark of the columns in use; if they leave it open, the others may settle it."""
    try:
        return values.decimal_mark(used, sheet.separator, options.decimal)
    except ValueError:
        if not others:
            raise
        return values.decimal_mark(used + others, sheet.separator, options.decimal)


def _read_long(path: Path, axes: Sequence[str], options: ReadOptions) -> Contents:
    roles = options.roles
    names = [*axes, *roles.values()]
    if len(set(map(key, axes))) < len(axes) or {*axes} & {*roles.values()}:
        raise ValueError("a column may be an axis only once, and not also hold values")
    columns, sheet = read_columns(path, names, options)
    others = [name for name in columns if name not in names]
    if "value" not in roles:
        if len(others) != 1:
            raise ValueError(f"say which column to smooth with --value; the others are {others}")
        roles["value"] = others.pop()
    used = [columns[name] for name in (*axes, *roles.values())]
    point = _mark(used, [columns[name] for name in others], sheet, options)
    coords = read_coordinates(used[: len(axes)], sheet, point, options)
    grid = Grid(dict(zip(axes, coords)), "--repeats", options.repeats, np.array(used[0].lines))
    read = {role: values.numbers(columns[name], point, options.na) for role, name in roles.items()}
    absent = np.isnan(np.array(list(read.values()))).any(axis=0)
    if count := int((absent & ~np.isnan(read["value"])).sum()):
        warn(f"{count} row(s) have a value but no weight, offset or exposure, and were left out")
    read["value"][absent] = np.nan
    if grid.has_repeats:  # a row without a value must not add its exposure to another's
        read = {role: np.where(absent, np.nan, own) for role, own in read.items()}
    arrays = {
        role: grid.spread(own, summed=role == "weights", weights=read.get("weights"))
        for role, own in read.items()
    }
    if "weights" in arrays:
        arrays["weights"] = np.nan_to_num(arrays["weights"], posinf=np.inf)
    return Contents(arrays, Labels(tuple(axes), grid.coords))


def _read_wide(path: Path, options: ReadOptions) -> Labelled:
    sheet = _likeliest(path, options)
    top = _top(sheet)
    header, layout = sheet.rows[top], options.layout
    header = header[: max(map(sheets.width, sheet.rows[top:]))]
    if layout is None:
        first = [values.is_number(cell) or cell.lower() in values.MISSING for cell in header]
        labelled = (
            not (first[0] and header[0])
            and len(header) > 1
            and all(cell[:1].isdigit() or values.is_number(cell) for cell in header[1:])
        )
        steps = (
            np.diff([float(c) for c in header]) if all(c.isdigit() for c in header) else np.zeros(1)
        )
        if not (labelled or all(first)) or (
            len(steps) > 1 and (steps == steps[0]).all() and steps[0]
        ):
            raise ValueError(
                f"the layout is not clear from line {sheet.lines[top]}, {header[:6]}; for a long "
                "table name its columns with --axes and --value, or else set --layout wide (labels "
                "in the first row and column) or --layout matrix (no labels)"
            )
        layout = "wide" if labelled else "matrix"
    skip = int(layout == "wide")
    rows, lines = sheets.body(sheet, header, top + skip)
    count = len(header) - skip
    cells = Column(
        "a cell",
        [c for row in rows for c in (row + [""] * len(header))[skip : skip + count]],
        np.repeat(lines, count).tolist(),
    )
    axes = [
        Column("the first column", [row[0] for row in rows], lines),
        Column("the header", header[1:], [sheet.lines[top]] * count),
    ]
    point = _mark([cells, *axes[: 2 * skip]], [], sheet, options)
    y = values.numbers(cells, point, options.na).reshape(len(rows), count)
    names = tuple(options.axes or ((header[0] if skip else "") or "row", "column"))
    if len(names) != 2:
        raise ValueError(f"a matrix has two axes, and --axes names {len(names)}")
    if not skip:
        return Labelled(y, Labels(names, [None, None]))
    down, across = read_coordinates(axes, sheet, point, options)
    places = {names[0]: np.repeat(down, count), names[1]: np.tile(across, len(down))}
    grid = Grid(places, "--repeats", options.repeats, np.array(cells.lines))
    return Labelled(grid.spread(y.ravel()), Labels(names, grid.coords))


def read_table(path: Path, options: ReadOptions) -> Contents:
    """The arrays by role, and their axes."""
    named = options.value is not None or (options.axes and _locate(path, options.axes, options))
    if options.layout == "long" or (options.layout is None and named):
        if not options.axes:
            raise ValueError("name the columns that hold the coordinates with --axes")
        return _read_long(path, options.axes, options)
    y, labels = _read_wide(path, options)
    arrays = {"value": y}
    for role, name in options.side_files.items():
        arrays[role], own = _read_wide(Path(name), options)
        if not all(map(np.array_equal, own.coords, labels.coords)):  # type: ignore[arg-type]
            raise ValueError(f"{name} has other row or column labels than {path}")
    return Contents(arrays, labels)
