"""Tables of records: each row has its coordinates in some columns, and its values in others."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from glampen._base import Array, warn
from glampen._containers.containers import Description
from glampen._files.options import ReadOptions
from glampen._files.source import FLAG, FileVariable, Patches, Source, free_name
from glampen._files.tabular import roles, rows
from glampen._files.tabular.columns import Values
from glampen._files.tabular.placing import Placement
from glampen._files.tabular.table import EMPTY, NUMBER, Edit, Table, total_rules


class Records(Source):
    """The measured columns of a long table, each on the grid that its coordinates span."""

    has_room = True

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table = table
        named = list(dict.fromkeys(map(table.field, options.values)))
        sides = {role: table.field(name) for role, name in options.roles.items()}
        on_axes = list(map(table.field, options.axes or ()))
        if len({*on_axes}) < len(on_axes) or {*on_axes} & {*named, *sides.values()}:
            raise ValueError("a column may be an axis only once, and not also hold values")
        taken = [*on_axes, *named, *sides.values()]
        numeric = [k for k in range(len(table.names)) if not named and table.content(k) == NUMBER]
        table.use([*taken, *numeric])
        if options.axes:
            axes = roles.named_axes(table, options.axes, options.is_filling)
        else:
            axes = roles.found_axes(table, taken)
        table.check_axes([axis.read for axis in axes])
        self._placement = placement = Placement(table, axes, options, may_repeat=not options.axes)

        taken += [field for axis in axes for field in axis.fields]
        others = [
            k for k, name in enumerate(table.names) if k not in taken and (name or k in numeric)
        ]
        read = {k: table.values(k) for k in named} or self._measured(others, options.is_filling)
        self._unused = [field for field in others if field not in read]
        self._fields = {table.names[field]: field for field in read}
        if len(self._fields) < len(read):
            ((repeated, _),) = Counter(table.names[field] for field in read).most_common(1)
            table.field(repeated)  # which refuses a name that two columns have
        self._read = {name: read[field] for name, field in self._fields.items()}

        columns = {role: table.values(field).numbers for role, field in sides.items()}
        spread = [
            rows.to_arrays(placement.grid, column.numbers, columns, options)
            for column in read.values()
        ]
        variables = {
            name: FileVariable(arrays.pop("value"), Description(name), self._may_fill(column))
            for (name, column), arrays in zip(self._read.items(), spread)
        }
        super().__init__(table.path, variables, placement.labels, spread[0])

    def _measured(self, fields: Sequence[int], is_filling: bool) -> dict[int, Values]:
        """The columns that hold measurements, by field.

        In filling, a column with odd text is left alone with a warning, and does not stop the rest.
        """
        table = self._table
        titled = [field for field in fields if table.names[field]]
        if len(titled) == 1:
            return {titled[0]: table.values(titled[0])}
        read, faults, alone = {}, [], []
        for field in (k for k in fields if table.content(k) in (NUMBER, EMPTY)):
            try:
                values = table.values(field)
            except ValueError as fault:
                faults.append(fault)
                continue
            if self._is_left_alone(field, values):
                alone.append(table.names[field])
            else:
                read[field] = values
        if faults and not (read and is_filling):
            raise faults[0]
        if not read or (len(read) > 1 and not is_filling):
            names = [table.names[field] for field in read or titled]
            raise ValueError(f"say which column to use with --value; the others are {names}")
        for error in faults:
            warn(f"a column is left as it is: {error}")
        self.left_alone = list(filter(None, alone))
        return read

    def _is_left_alone(self, field: int, values: Values) -> bool:
        """Whether a column is empty, a flag or an id, or fixed for each series as a latitude is."""
        is_missing = np.isnan(values.numbers)
        if is_missing.all() or roles.only_serves(self._table, field, values.numbers):
            return True
        series, codes = self._placement.series, self._table.codes(field)
        return not is_missing.any() and roles.is_constant_within(series, codes)

    def _may_fill(self, values: Values) -> Array:
        placement = self._placement
        cells = placement.may_exist.copy()
        cells.flat[placement.grid.places[~values.is_hole]] = False
        return cells

    def hole_rules(self) -> Counter[str]:
        return total_rules(self._read.values(), self._placement.absent_count * len(self._read))

    def has_extra(self, name: str, extra: str) -> bool:
        return f"{name}_{extra}" in self._table.names

    def _edit(self, patches: Mapping[str, Patches]) -> Edit:
        """The patches of the grid as an edit of the rows."""
        table, grid = self._table, self._placement.grid
        is_filled = np.any([~np.isnan(patch.estimates) for patch in patches.values()], axis=0)
        new_places, new = self._placement.new_rows(is_filled, self._unused)
        places = np.append(grid.places, new_places)
        values, columns = {}, {}
        for name, patch in patches.items():
            field, read = self._fields[name], self._read[name]
            y = np.asarray(self.variables[name].values)
            estimates = rows.row_values(places, read.is_hole, y, np.asarray(patch.estimates))
            values[field] = table.as_written(field, estimates, read.numbers)
            is_new = ~np.isnan(estimates)
            for extra, cells in patch.extras.items():
                column = is_new.astype(np.int8)
                if extra != FLAG:
                    limits = np.where(is_new, np.asarray(cells).ravel()[places], np.nan)
                    column = table.as_written(field, limits, read.numbers)
                columns[free_name(name, extra, table.names)] = column
        return Edit(values, columns, new)

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        self._table.write(path, self._edit(patches))

    def check_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        self._table.check(path, self._edit(patches))

    def join(self, parts: Sequence[Path], axis: str, path: Path) -> None:
        self._table.join(parts, path)

    @property
    def can_join(self) -> bool:
        return self._table.can_join
