"""Matrices: one quantity, or several, with a column for each place along a second axis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from glampen._base import Array
from glampen._containers.grid import Grid
from glampen._containers.labels import Labels
from glampen._files.options import NO_STEP, ReadOptions
from glampen._files.source import FLAG, ONLY, FileVariable, Patches, Source
from glampen._files.tabular import roles, rows
from glampen._files.tabular.axes import ReadAxis
from glampen._files.tabular.placing import Placement
from glampen._files.tabular.table import Edit, NewRows, Table, total_rules


class Matrix(Source):
    """A table as one array of rows by columns.

    `labels` name its two axes. The rows are sorted by the `label_field` if there is one, and the
    columns by `across` if that is given. Otherwise they keep their order, and those labels.
    """

    has_names = False

    def __init__(
        self,
        table: Table,
        options: ReadOptions,
        fields: Sequence[int],
        labels: Labels,
        label_field: int | None = None,
        across: ReadAxis | None = None,
    ) -> None:
        options.refuse_names("a matrix")
        self._table, read = table, list(map(table.values, fields))
        kept = list(range(len(fields)))
        if options.is_filling and label_field is not None:
            measured = [k for k in kept if not roles.only_serves(table, fields[k], read[k].numbers)]
            kept = measured or kept
        self.left_alone = [table.names[field] for k, field in enumerate(fields) if k not in kept]
        self._read = {fields[k]: read[k] for k in kept}
        self._unused = [k for k in range(len(table.names)) if k not in (*self._read, label_field)]
        labels = Labels(labels.names, list(labels.coords), None, dict(labels.originals), True)
        if self.left_alone and labels.coords[1] is not None:
            labels.coords[1] = labels.coords[1][kept]
            labels.originals.pop(1, None)

        y = np.column_stack([column.numbers for column in self._read.values()])
        stays = np.column_stack([~column.is_hole for column in self._read.values()])
        self._placement: Placement | None = None
        self._rows, self._columns = np.arange(len(y)), np.arange(len(kept))
        exists = np.ones(len(y), bool)
        if label_field is not None:
            axis = roles.RowAxis(labels.names[0], [label_field], table.axis(label_field))
            self._placement = Placement(table, [axis], options, may_repeat=True)
            grid, exists = self._placement.grid, self._placement.may_exist
            y, self._rows = np.column_stack(list(map(grid.spread, y.T))), grid.places
            self._take_labels(labels, 0, self._placement.labels)
        elif {*options.step} - {NO_STEP}:
            raise ValueError("--step adds rows, so it needs their labels in one column")
        if across is not None:
            name = labels.names[1]
            grid = Grid({name: across.positions[kept]}, "--repeats", options.repeats)
            if grid.has_repeats:
                y = np.array(list(map(grid.spread, y)))
            else:
                y = y[:, grid.first_rows[0]]
            self._columns = grid.places
            titles = None if across.texts is None else across.texts[kept]
            self._take_labels(labels, 1, grid.labels([name], [titles]))
        may_fill = np.repeat(exists[:, None], y.shape[1], axis=1)
        at = np.nonzero(stays)
        may_fill[self._rows[at[0]], self._columns[at[1]]] = False
        super().__init__(table.path, {ONLY: FileVariable(y, may_fill=may_fill)}, labels)

    @staticmethod
    def _take_labels(labels: Labels, axis: int, one: Labels) -> None:
        labels.coords[axis] = one.coords[0]
        labels.originals.pop(axis, None)
        if 0 in one.originals:
            labels.originals[axis] = one.originals[0]

    def hole_rules(self) -> Counter[str]:
        absent = 0 if self._placement is None else self._placement.absent_count
        return total_rules(self._read.values(), absent * len(self._read))

    def _edit(self, patches: Patches, extra: str | None = None) -> Edit:
        """The edit that makes the copy, or the file for an `extra` result."""
        estimates, y = np.asarray(patches.estimates), np.asarray(self.values)
        places, new = self._rows, NewRows.none()
        if self._placement is not None:
            more, new = self._placement.new_rows(~np.isnan(estimates).all(axis=1), self._unused)
            places = np.append(places, more)
        values: dict[int, Array] = {}
        for (field, read), column in zip(self._read.items(), self._columns):
            of_rows = rows.row_values(places, read.is_hole, y[:, column], estimates[:, column])
            if extra == FLAG:
                values[field] = (~np.isnan(of_rows)).astype(np.int8)
                continue
            if extra is not None:
                of_rows = np.asarray(patches.extras[extra])[places, column]
            values[field] = self._table.as_written(field, of_rows, read.numbers)
        return Edit(values, {}, new, replaces_all=extra is not None)

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        self._table.write(path, self._edit(patches[ONLY]))

    def check_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        self._table.check(path, self._edit(patches[ONLY]))

    def write_extra(self, path: Path, patches: Patches, extra: str) -> None:
        self._table.write(path, self._edit(patches, extra))
