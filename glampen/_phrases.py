"""Lists and quantities in words, for messages and summaries."""

from __future__ import annotations

from collections.abc import Sequence

_MOST_QUOTED = 4


def in_words(items: Sequence[str]) -> str:
    """A whole list, such as "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def first_few(items: Sequence[str], most: int) -> str:
    """The start of a list that may be long, such as "a, b and 7 more"."""
    shown = ", ".join(items[:most])
    return f"{shown} and {len(items) - most} more" if len(items) > most else shown


def quoted(names: Sequence[str]) -> str:
    """The first few names, each in quotes."""
    return first_few(list(map(repr, names)), _MOST_QUOTED)


def quantity(number: str, plural_unit: str) -> str:
    """A number that is already written out, with its unit: "1 day" or "7 days"."""
    unit = plural_unit.removesuffix("s") if number == "1" else plural_unit
    return f"{number} {unit}".rstrip()
