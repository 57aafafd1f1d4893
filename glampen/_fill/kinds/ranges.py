"""The values that a variable can take: its bounds, and whether they are whole numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._storable import storable

_LEAST_AT_A_LIMIT = 5  # cells
_PILE_UP = 3  # times the mean count of the values next to it
_NEXT_VALUES = 3


@storable("range")
@dataclass(eq=False)
class Range:
    """The possible values of a variable.

    What was stated always holds. What was only seen holds until other data contradict it.
    """

    stated: tuple[float | None, float | None] = (None, None)  # None leaves a side to what was seen
    seen: tuple[float, float] = (-np.inf, np.inf)
    is_whole: bool = False
    is_always_whole: bool = False

    def describe(self) -> str:
        low, high = (
            seen if stated is None else stated for stated, seen in zip(self.stated, self.seen)
        )
        parts = []
        if np.isfinite([low, high]).all():
            parts.append(f"from {low:g} to {high:g}")
        elif low > -np.inf:
            parts.append(f"at least {low:g}")
        elif high < np.inf:
            parts.append(f"at most {high:g}")
        if self.is_whole or self.is_always_whole:
            parts.append("whole numbers")
        return ", ".join(parts)

    def confine(
        self, values: Array, observed: Array, at_cells: Callable[[float], Array | float]
    ) -> Array:
        """The possible values that are nearest to `values`.

        With an exposure or an offset a stated bound is on the rate, and `at_cells` turns it into a
        bound on each cell.
        """
        known = observed[~np.isnan(observed)]
        holds = (not (known < self.seen[0]).any(), not (known > self.seen[1]).any())
        low, high = (
            at_cells(stated) if stated is not None else seen if is_kept else side * np.inf
            for stated, seen, is_kept, side in zip(self.stated, self.seen, holds, (-1, 1))
        )
        if self.is_always_whole or (self.is_whole and are_whole(known)):
            values, low, high = np.round(values), np.ceil(low), np.floor(high)
        return np.clip(values, low, high) + 0.0  # which leaves no negative zero


def are_whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def _piles_up_at_the_top(values: Array) -> bool:
    """Whether many values sit at their maximum, as the readings of a saturated instrument do."""
    counts = []
    for _ in range(1 + _NEXT_VALUES):
        if not len(values):
            return False
        is_top = values == values.max()
        counts.append(np.count_nonzero(is_top))
        if counts[0] < _LEAST_AT_A_LIMIT:
            return False
        values = values[~is_top]
    return bool(counts[0] >= _PILE_UP * np.mean(counts[1:]))


def seen_limits(values: Array, is_percentage: bool) -> tuple[float, float]:
    """The limits that the values suggest.

    One is zero if no value is negative, or an extreme at which the values pile up.
    """
    if not len(values):
        return -np.inf, np.inf
    least, greatest = float(values.min()), float(values.max())
    low = least if _piles_up_at_the_top(-values) else 0.0 if least >= 0 else -np.inf
    high = greatest if _piles_up_at_the_top(values) else np.inf
    return low, min(high, 100.0) if is_percentage and least >= 0 and greatest <= 100 else high
