"""A table as filling sees it, whatever its format: columns to read, and an edit to write."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array
from glampen._files.tabular.axes import ReadAxis
from glampen._files.tabular.columns import Values
from glampen._files.tabular.sheets import key

NUMBER, DATE, CLOCK, TEXT, EMPTY = "number", "date", "time of day", "text", "empty"


class NewRows(NamedTuple):
    """Rows that a table lacked. Each array has an entry for each of them."""

    after: Array  # the row that it follows, or -1
    like: Array  # a row of its own series, whose formats it takes
    copied: Mapping[int, Array]  # by field, the row whose cell it takes, or -1
    numbers: Mapping[int, Array]  # by field, new coordinates or NaN
    dates: Mapping[int, Array]  # the same, or NaT

    @classmethod
    def none(cls) -> NewRows:
        return cls(np.zeros(0, int), np.zeros(0, int), {}, {}, {})


class Edit(NamedTuple):
    """The patches of a table. Each array has an entry for each old row, then each new one."""

    values: Mapping[int, Array]  # by field; NaN leaves a cell as it is
    columns: Mapping[str, Array]  # that are added
    new: NewRows
    replaces_all: bool = False  # whether NaN empties a cell instead, in a file for an extra result


class Table:
    """A table of any format. Its columns go by their positions, which are called fields."""

    path: Path
    names: list[str]
    lines: Array | None = None  # of the rows, for messages
    takes_rows = True
    can_join = False

    def __len__(self) -> int:
        raise NotImplementedError

    def content(self, field: int) -> str:
        """What most of its cells hold: `NUMBER`, `DATE`, `CLOCK`, `TEXT` or `EMPTY`."""
        raise NotImplementedError

    def codes(self, field: int) -> Array:
        """For each row a number, which is the same where the cells are."""
        raise NotImplementedError

    def use(self, fields: Collection[int]) -> None:
        """Note the columns that matter, before their values are read."""

    def axis(self, field: int) -> ReadAxis:
        """A column, read as coordinates."""
        raise NotImplementedError

    def labels(self, field: int) -> Array:
        """The cells as text."""
        raise NotImplementedError

    def zone(self, field: int) -> Any:
        """The time zone of a column of dates, if it has one by name."""
        return None

    def values(self, field: int) -> Values:
        """A column, read as numbers with holes."""
        raise NotImplementedError

    def check_axes(self, axes: Sequence[ReadAxis]) -> None:
        """Complain of options that no axis had a use for, and of labels in doubt."""

    def check_new_dates(self, field: int, dates: Array, like: Array) -> None:
        """Raise ValueError if this column cannot hold these dates."""

    def as_written(self, field: int, estimates: Array, observed: Array) -> Array:
        """Estimates for a column, with the digits that the file will have."""
        return estimates

    def keeps_series_together(self, series: Array) -> bool:
        """Whether a new row can go beside the rest of its series, which each row has a code of."""
        return self.takes_rows

    def write(self, path: Path, edit: Edit) -> None:
        """Write a copy of the file with this edit."""
        raise NotImplementedError

    def check(self, path: Path, edit: Edit) -> None:
        """Read a copy back, and raise the first `Difference` from this table with the edit."""
        raise NotImplementedError

    def join(self, parts: Sequence[Path], path: Path) -> None:
        """Write several files like this one as one."""
        raise NotImplementedError

    def field(self, name: str) -> int:
        """The position of the column with this name.

        Letter case, spaces and underscores count only where they tell two columns apart.
        """
        found = [k for k, title in enumerate(self.names) if title == name]
        found = found or [k for k, title in enumerate(self.names) if key(title) == key(name)]
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are called {name!r}; rename all but one")
        if not found:
            raise ValueError(
                f"{self.path} has no column {name!r}; its columns are {self.names[:12]}"
            )
        return found[0]


def total_rules(read: Collection[Values], absent: int) -> Counter[str]:
    """How many holes each rule has made in these columns, and how many lie in `absent` rows."""
    rules = sum((values.rules for values in read), Counter[str]())
    return rules + Counter({"in absent rows": absent})
