"""What a user may say about how to read a file."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

ROLES = ("weights", "offset", "exposure", "where")
NO_STEP = "none"  # as --step, adds no rows for absent times
# Flags that only some kinds of file have a use for.
_SPECIAL = (
    "sep",
    "decimal",
    "encoding",
    "date_format",
    "sheet",
    "layout",
    "repeats",
    "step",
    "by_chunk",
)


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file.

    Each field is the flag of the same name. None means that it is to be found from the file.
    """

    axes: Sequence[str] | None = None
    values: Sequence[str] = ()
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    where: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    layout: str | None = None
    na: Sequence[str] = ()
    repeats: str = "error"
    step: Sequence[str] = ()
    by_chunk: bool = False
    is_filling: bool = False  # which takes several variables, and adds absent rows
    family: str = "gaussian"  # decides how repeated rows add up
    is_side_file: bool = False  # which need not have all the axes
    may_lack_value: bool = False  # `values` is only the name that the data have in their file

    @property
    def roles(self) -> dict[str, str]:
        """The column, array or file that was named for each role beside the values."""
        return {role: name for role in ROLES if (name := getattr(self, role)) is not None}

    def without(self, names: Iterable[str]) -> ReadOptions:
        """The options with these reset to their defaults."""
        return dataclasses.replace(self, **{name: getattr(ReadOptions, name) for name in names})

    def only(self, flags: Collection[str]) -> ReadOptions:
        """The options without the special flags other than these."""
        return self.without(name for name in _SPECIAL if name not in flags)

    def refuse_all_but(self, flags: Collection[str], what: str) -> None:
        """Refuse any special flag that is set and is not among these. `what` names the file."""
        for name in _SPECIAL:
            if name not in flags and getattr(self, name) != getattr(ReadOptions, name):
                if name == "step":
                    raise ValueError(
                        f"--step adds rows to a table, and {what} holds an array; in Python, "
                        "open it with xarray and call gp.fill(data, step=...)"
                    )
                flag = "--by-chunk or --scheduler" if name == "by_chunk" else f"--{name}"
                raise ValueError(f"{flag.replace('_', '-')} does not apply to {what}")

    def refuse_names(self, what: str) -> None:
        """Refuse the flags that name a variable, for a file that holds one array.

        Roles that name an existing file have been taken out before.
        """
        for role, name in self.roles.items():
            raise FileNotFoundError(f"beside {what}, --{role} names a file; there is no {name}")
        if self.values and not self.may_lack_value:
            raise ValueError(f"--value does not apply to {what}, which holds one array")

    def numeric_codes(self) -> list[float]:
        try:
            return [float(code) for code in self.na]
        except ValueError as error:
            raise ValueError(f"for a file of numbers, --na must be a number ({error})") from None
