"""Observed cells to hide that look like the real holes, for judging how a fit fills those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array, CellValues
from glampen._data.data import Data
from glampen._data.folds import fold_labels

LEAST_CELLS = 10  # hidden, and kept; with fewer there is nothing to judge by
_ENOUGH_HIDDEN, _LEAST_HIDDEN, _MOST_HIDDEN = 0.1, 0.02, 0.5  # shares of the observed cells
_SINGLE_CELL_FOLDS = 8  # where the holes give no pattern to copy, one of so many is hidden
_MOST_SHIFTS = 12
_FORECAST_SHARE = 0.5  # of the holes, if they lie beyond the data along one axis


class TrialHoles(NamedTuple):
    hidden: CellValues
    forecast_axes: list[int]  # along which most holes lie beyond all the data
    are_like_the_holes: bool = True


def _beyond_the_data(observed: CellValues, wanted: CellValues, axis: int) -> Array | None:
    """If most holes lie past an end of the axis: as long a stretch just inside that end."""
    others = tuple(own for own in range(observed.ndim) if own != axis)
    first, last = np.flatnonzero(np.asarray(observed.any(axis=others)))[[0, -1]]
    if first == 0 and last == observed.shape[axis] - 1:
        return None
    holes = np.asarray(wanted.sum(axis=others))
    if holes[:first].sum() + holes[last + 1 :].sum() <= _FORECAST_SHARE * holes.sum():
        return None
    most = (last + 1 - first) // 4
    before = min(np.count_nonzero(holes[:first]), most)
    after = min(np.count_nonzero(holes[last + 1 :]), most)
    index = np.arange(len(holes))
    return np.expand_dims((index < first + before) | (index > last - after), others)


def _shifted(holes: CellValues, number: int) -> CellValues:
    """Moved by a sixteenth to a quarter of every axis, and wrapped around. The shifts are spread
    evenly by irrational steps, and owe nothing to a seed."""
    shifts = []
    for axis, length in enumerate(holes.shape):
        place = 2 * ((number + 1) * math.sqrt(4 * axis + 2) % 1) - 1
        shifts.append(int(math.copysign(math.ceil(length * (1 + 3 * abs(place)) / 16), place)))
    return np.roll(holes, shifts, axis=tuple(range(len(shifts))))


def trial_holes(data: Data, ordered: Sequence[int], wanted: CellValues | None = None) -> TrialHoles:
    """The holes shifted, or moved in from an end of an `ordered` axis. Only the `wanted` holes are
    copied; by default all."""
    observed, count = data.observed, data.summary.observed
    wanted = ~observed if wanted is None else wanted
    hidden, share = observed & False, 0.0
    missing = math.prod(data.shape) - count
    if missing:
        for axis in ordered:
            if (stretch := _beyond_the_data(observed, wanted, axis)) is not None:
                return TrialHoles(observed & stretch, [axis])
    if _MOST_SHIFTS * missing >= _LEAST_HIDDEN * count:
        for number in range(_MOST_SHIFTS):
            more = hidden | (observed & _shifted(wanted, number))
            if (more_share := int(more.sum()) / count) <= _MOST_HIDDEN:
                hidden, share = more, more_share
            if share >= _ENOUGH_HIDDEN:
                break
    if share >= max(_LEAST_HIDDEN, LEAST_CELLS / count):
        return TrialHoles(hidden, [])
    single = fold_labels(data, [1] * len(data.shape), _SINGLE_CELL_FOLDS, 0) == 0
    return TrialHoles(observed & single, [], are_like_the_holes=False)
