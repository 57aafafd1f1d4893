"""What a user may say about how to read a file, and what reading gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from glampen._base import CellValues
from glampen._data.labels import Labels

ROLES = ("value", "weights", "offset", "exposure")


@dataclass(frozen=True)
class ReadOptions:
    """Each is the flag of the same name. None leaves it to be found from the file."""

    axes: Sequence[str] | None = None
    value: str | None = None
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    layout: str | None = None
    na: Sequence[str] = ()
    repeats: str = "error"
    by_chunk: bool = False

    @property
    def roles(self) -> dict[str, str]:
        """The column, array or file that was named for each role."""
        return {role: name for role in ROLES if (name := getattr(self, role)) is not None}

    @property
    def side_files(self) -> dict[str, str]:
        """Beside a file that holds one array, the roles other than the value name files."""
        return {role: name for role, name in self.roles.items() if role != "value"}


class Contents(NamedTuple):
    arrays: dict[str, CellValues]  # by role
    labels: Labels
