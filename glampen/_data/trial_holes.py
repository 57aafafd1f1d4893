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
_MOST_SHIFTS, _MOST_COPIES = 12, 100
_MOST_COPIED = 0.2  # of the observed cells; the rest must still be like the whole
_ENOUGH_HOLES, _LEAST_APART = 20, 0.5
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_PIECE_DEPTHS, _LEAST_PIECE = 4, 16  # the side of a piece of a hole: in its depths, and in cells
_FORECAST_SHARE = 0.5  # of the holes, if they lie beyond the data along one axis


class TrialHoles(NamedTuple):
    """The observed cells that a trial hides."""

    hidden: CellValues
    forecast_axes: list[int]  # along which most holes lie beyond all the data
    are_like_the_holes: bool = True


def _beyond_the_data(observed: CellValues, wanted: CellValues, axis: int) -> Array | None:
    """If most holes lie past an end of the axis, a stretch as long just inside that end."""
    others = tuple(other for other in range(observed.ndim) if other != axis)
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
    """The holes, moved by a sixteenth to a quarter of every axis, and wrapped around.

    The shifts are spread evenly by irrational steps, and owe nothing to a seed.
    """
    shifts = []
    for axis, length in enumerate(holes.shape):
        place = 2 * ((number + 1) * math.sqrt(4 * axis + 2) % 1) - 1
        shifts.append(int(math.copysign(math.ceil(length * (1 + 3 * abs(place)) / 16), place)))
    return np.roll(holes, shifts, axis=tuple(range(len(shifts))))


def forecast_trial(
    observed: CellValues, wanted: CellValues, ordered: Sequence[int]
) -> TrialHoles | None:
    """The trial for holes that lie mostly beyond the data along an `ordered` axis; else None."""
    for axis in ordered:
        if (stretch := _beyond_the_data(observed, wanted, axis)) is not None:
            return TrialHoles(observed & stretch, [axis])
    return None


def single_cells(data: Data) -> TrialHoles:
    """Scattered cells, for data whose holes give no pattern to copy."""
    single = fold_labels(data, [1] * len(data.shape), _SINGLE_CELL_FOLDS, 0) == 0
    return TrialHoles(data.observed & single, [], are_like_the_holes=False)


def trial_holes(data: Data, ordered: Sequence[int]) -> TrialHoles:
    """Trial holes for a smooth, which may work by chunk.

    They are the real holes shifted, or moved in from an end of an `ordered` axis. A few holes
    matter little to a smooth, and single cells then take their place.
    """
    observed, count = data.observed, data.summary.observed
    hidden, share = observed & False, 0.0
    missing = math.prod(data.shape) - count
    if missing and (forecast := forecast_trial(observed, ~observed, ordered)) is not None:
        return forecast
    if _MOST_SHIFTS * missing >= _LEAST_HIDDEN * count:
        for number in range(_MOST_SHIFTS):
            more = hidden | (observed & _shifted(~observed, number))
            if (more_share := int(more.sum()) / count) <= _MOST_HIDDEN:
                hidden, share = more, more_share
            if share >= _ENOUGH_HIDDEN:
                break
    is_enough = share >= max(_LEAST_HIDDEN, LEAST_CELLS / count)
    return TrialHoles(hidden, []) if is_enough else single_cells(data)


def hole_numbers(hidden: Array, apart: int | None = None) -> Array:
    """For each cell, the number of the connected hole that it lies in, or zero.

    Holes do not connect along the axis `apart`.
    """
    from scipy import ndimage  # slow to import

    neighbours = ndimage.generate_binary_structure(hidden.ndim, 1)
    if apart is not None:
        np.moveaxis(neighbours, apart, 0)[[0, 2]] = False
    return ndimage.label(hidden, neighbours)[0]


def hole_pieces(hidden: Array, depth: Array, apart: int | None = None) -> Array:
    """For each hidden cell, the number of the piece of a hole that it lies in.

    Errors are alike over about a hole's `depth`. So a wide and shallow hole, such as a lost frame,
    is cut into pieces.
    """
    hole = hole_numbers(hidden, apart)[hidden]
    deepest = np.zeros(hole.max(initial=0) + 1, int)
    np.maximum.at(deepest, hole, depth[hidden])
    side = np.maximum(_PIECE_DEPTHS * deepest, _LEAST_PIECE)[hole]
    blocks = []
    for index in hidden.nonzero():
        first = np.full(len(deepest), hidden.size)
        np.minimum.at(first, hole, index)
        blocks.append((index - first[hole]) // side)
    in_hole = np.ravel_multi_index(blocks, hidden.shape)
    return np.unique(hole * np.int64(hidden.size) + in_hole, return_inverse=True)[1]


def _thinned(hidden: Array, most: int) -> Array:
    """Whole holes from all over the array, up to so many cells. Only a huge one is cut."""
    places = np.flatnonzero(hidden)
    numbers = hole_numbers(hidden).flat[places]
    _, first, hole, sizes = np.unique(
        numbers, return_index=True, return_inverse=True, return_counts=True
    )
    # Holes that begin in the same place have the same turn, so variables still fail together.
    turns = np.argsort(places[first] * _GOLDEN_RATIO % 1)
    turns = turns[np.argsort(sizes[turns] > most, kind="stable")]
    totals = np.cumsum(sizes[turns])
    whole = int(totals.max(where=totals <= most, initial=0))
    in_turn = places[np.argsort(np.argsort(turns)[hole], kind="stable")]
    thinned = np.zeros(hidden.shape, bool)
    thinned.flat[in_turn[: whole if whole >= most / 2 else most]] = True
    return thinned


def _apart_from(copies: Array, missing: Array) -> Array:
    """The copies of holes, without those that would be harder to fill than the real ones.

    Those touch a `missing` cell, or an end of an axis that no missing cell touches. But where most
    copies do, all are kept.
    """
    from scipy import ndimage  # slow to import

    near = ndimage.binary_dilation(missing)
    for axis in range(near.ndim):
        if not missing.take([0, -1], axis).any():
            np.moveaxis(near, axis, 0)[[0, -1]] = True
    numbers = hole_numbers(copies)
    apart = copies & ~np.isin(numbers, numbers[near & copies])
    return apart if np.count_nonzero(apart) >= _LEAST_APART * np.count_nonzero(copies) else copies


def holes_like(
    observed: Array, wanted: Array, ordered: Sequence[int], trial: int = 0
) -> TrialHoles:
    """Trial holes for a fill, where only the `wanted` holes matter, however few or many.

    They are copies of those holes, or as long a stretch inside the end of an `ordered` axis if most
    lie beyond it. Each `trial` has its copies in other places.
    """
    hidden, count = np.zeros(observed.shape, bool), np.count_nonzero(observed)
    if not (count and wanted.any()):
        return TrialHoles(hidden, [])
    if (forecast := forecast_trial(observed, wanted, ordered)) is not None:
        return forecast
    most = int(_MOST_COPIED * count)
    for number in range(trial * _MOST_COPIES, (trial + 1) * _MOST_COPIES):
        hidden |= observed & _apart_from(_shifted(wanted, number), hidden | ~observed)
        size = np.count_nonzero(hidden)
        has_cells = size >= _ENOUGH_HIDDEN * count
        if size >= most or (has_cells and hole_numbers(hidden).max() >= _ENOUGH_HOLES):
            break
    return TrialHoles(hidden if np.count_nonzero(hidden) <= most else _thinned(hidden, most), [])
