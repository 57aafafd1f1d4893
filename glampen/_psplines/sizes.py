"""How large a basis may get, and the sizes that the search passes through."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from glampen._psplines.axes import Axis

Affordable: TypeAlias = Callable[[Sequence[Axis]], bool]

# Each keeps the choice of a smoothness to seconds, or on the largest arrays to about a minute.
_FACTORIZATION_WORK = 1.5e9
_MOST_FACTORED, _MOST_ITERATED, _MOST_STANDARD = 3_000_000, 500_000, 100_000
_MOST_GRAM_ENTRIES = 3e6  # by chunk, X' W X is written out and sent between workers
SEARCH_WORK = 4e8  # of a factorization; beyond, conjugate gradients are faster for a search
_FIRST_TOTAL, _FIRST_LENGTH = 1000, 64
_NEARLY_FINEST = 1.5
_LEAST_GROWTH = 1.25  # less is not worth another search


def _factorization_work(axes: Sequence[Axis]) -> float:
    coupled = sorted(axis.size for axis in axes if axis.kind != "separate")
    return math.prod(axis.size for axis in axes) * (3.0 * math.prod(coupled[:-1])) ** 2


class Budget(NamedTuple):
    """What a basis may cost."""

    chunked: bool
    quadratic: bool  # other losses take several times as long for each lambda
    factored: bool = False  # whether every system must be factored, as under constraints

    def _fits_chunks(self, axes: Sequence[Axis]) -> bool:
        entries = math.prod(axis.size * min(2 * axis.degree + 1, axis.size) for axis in axes)
        return not self.chunked or entries <= _MOST_GRAM_ENTRIES

    def allows(self, axes: Sequence[Axis]) -> bool:
        """Whether a search on these axes is affordable."""
        total = math.prod(axis.size for axis in axes)
        can_factor = total <= _MOST_FACTORED and _factorization_work(axes) <= _FACTORIZATION_WORK
        most = _MOST_ITERATED if self.quadratic else _MOST_STANDARD
        can_iterate = total <= most and not self.factored
        return self._fits_chunks(axes) and (can_factor or can_iterate)

    def allows_standard(self, axes: Sequence[Axis]) -> bool:
        """Whether a `lam` may be read on these axes. This rule must never change."""
        if self.factored or any(axis.kind == "separate" for axis in axes):
            return self.allows(axes)
        if sum(axis.size > 1 for axis in axes) == 2:
            return self._fits_chunks(axes) and _factorization_work(axes) <= 1.5e9
        return self._fits_chunks(axes) and math.prod(a.size for a in axes) <= _MOST_STANDARD


def shrunk(axes: Sequence[Axis], fits: Affordable, floors: Sequence[int] = ()) -> list[Axis]:
    """The axes, all made coarser by one ratio until they fit or reach their floors."""
    floors = floors or [0] * len(axes)
    for ratio in 0.95 ** np.arange(400):
        result = [axis.resized(max(axis.size * ratio, low)) for axis, low in zip(axes, floors)]
        if fits(result):
            break
    return result


def coarse(axes: Sequence[Axis]) -> list[Axis]:
    """Where the search for the basis starts."""

    def is_small(axes: Sequence[Axis]) -> bool:
        return math.prod(axis.size for axis in axes if axis.kind != "separate") <= _FIRST_TOTAL

    return [axis.resized(min(axis.size, _FIRST_LENGTH)) for axis in shrunk(axes, is_small)]


def _grown(axis: Axis, factor: int) -> Axis:
    """The axis made finer by a factor, or at its finest if that is not much more."""
    if factor == 1:
        return axis
    size = factor * axis.size
    return axis.resized(axis.most if _NEARLY_FINEST * size > axis.most else size)


def refined(axes: Sequence[Axis], growth: Sequence[int], budget: Budget) -> list[Axis] | None:
    """Each axis made finer by about its factor; None if the limits leave little to gain."""
    larger = list(map(_grown, axes, growth))
    result = shrunk(larger, budget.allows, [axis.size for axis in axes])
    pairs = zip(result, axes)
    grown = any(
        new.size > _LEAST_GROWTH * old.size or old.size < new.size == new.most for new, old in pairs
    )
    if not grown:
        return None
    is_iterated = _factorization_work(result) > SEARCH_WORK and not budget.factored
    return [axis.cellwise() for axis in result] if is_iterated else result
