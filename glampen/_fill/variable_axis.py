"""Which axis of an array, if any, lists variables.

The container says so where it can: a table's named columns do, and dates do not. Otherwise the data
decide. Along a field, a level resembles its neighbours; among variables, the centre or the spread
jumps. A few long records side by side are variables in any case, since that costs little.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from glampen._axes.coordinates import as_labels
from glampen._axes.maps import is_time
from glampen._base import Array
from glampen._fill.panel import Panel

_SPREAD_JUMP = math.log(10)
# Times the larger of two spreads, and times their geometric mean.
_CENTRE_JUMP, _TYPICAL_CENTRE_JUMP = 4, 12
_UNEQUAL_ROUGHNESS = 1.5  # between the highest and the lowest tenth of the levels
_ABRUPT_SHARE = 1 / 3  # of the range over all levels; a steep trend is no jump
_LEAST_JUMPS_PER_LEVEL = 1 / 32  # one edge across a large image is no change of units
_FEW_COLUMNS, _FEW_BANDS = 12, 4  # of an array with two axes, and of one with more
_LONG_RECORD = 10  # cells of a level, for each level
_LEAST_CELLS = 10  # of a level, for its own mean and deviation to be worth having
_MOST_CELLS_READ = 2000  # of each level
_ORDER_RATIO = 0.75  # of the variogram at lag one to that at half the axis
_NEAR_LEVELS, _DISTANT_SHARE = 2, 0.4  # of the levels, whose nearest like lies further off
_DECILES_TO_DEVIATION = 2.563


class Hints(NamedTuple):
    """What is known without a look at the values."""

    columns: int | None = None  # a table's axis of columns, unless they are a coordinate
    ruled_out: Collection[int] = ()  # the axes for which the user's options describe a curve
    prefers_variables: bool = True  # whether a few long records need no further evidence


def _levels(data: Panel, axis: int) -> Array:
    """A row for each level, with an even sample of its cells."""
    rows = np.moveaxis(data.y, axis, 0).reshape(data.shape[axis], -1)
    return rows[:, np.unique(np.linspace(0, rows.shape[1] - 1, _MOST_CELLS_READ).astype(int))]


def _has_empty_level(data: Panel, axis: int) -> bool:
    return not np.moveaxis(data.observed, axis, 0).reshape(data.shape[axis], -1).any(axis=1).all()


def _centres_and_spreads(rows: Array) -> tuple[Array, Array]:
    """A robust centre and spread for each row that has values. Too few give a spread of zero."""
    counts = np.count_nonzero(~np.isnan(rows), axis=1)
    ranked, counts = np.sort(rows[counts > 0], axis=1), counts[counts > 0]
    places = np.round(np.outer(counts - 1, [0.1, 0.5, 0.9])).astype(int)
    low, centres, high = np.take_along_axis(ranked, places, axis=1).T
    return centres, (counts >= _LEAST_CELLS / 2) * (high - low) / _DECILES_TO_DEVIATION


def _are_abrupt(values: Array, least: Array | float) -> Array:
    if len(values) < 2:
        return np.zeros(0, bool)
    return np.abs(np.diff(values)) > np.maximum(least, _ABRUPT_SHARE * np.ptp(values))


def _changes_units(data: Panel, axis: int) -> bool:
    """Whether the centre or the spread jumps between neighbouring levels."""
    centres, spreads = _centres_and_spreads(_levels(data, axis))
    larger = np.maximum(spreads[1:], spreads[:-1])
    typical = np.sqrt(spreads[1:] * spreads[:-1])
    least = np.maximum(_CENTRE_JUMP * larger, _TYPICAL_CENTRE_JUMP * typical)
    jumps = np.count_nonzero(_are_abrupt(centres, least) & (larger > 0))
    # Maps of rain differ in spread too, and a lost one must not stay empty on that evidence.
    if not _has_empty_level(data, axis):
        jumps += np.count_nonzero(_are_abrupt(np.log(spreads[spreads > 0]), _SPREAD_JUMP))
    return bool(jumps >= max(_LEAST_JUMPS_PER_LEVEL * len(centres), 1))


def _shows_order(data: Panel, axis: int) -> bool:
    """Whether neighbouring levels are more alike than distant ones, whatever their units."""
    rows = np.ma.masked_invalid(_levels(data, axis))
    if len(rows) <= _FEW_BANDS:
        return False
    z = (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
    near, far = (np.square(z[lag:] - z[:-lag]).mean() for lag in (1, len(rows) // 2))
    return bool(near < _ORDER_RATIO * far)


def _cells_per_level(data: Panel, axis: int) -> float:
    return math.prod(data.shape) / data.shape[axis]


def _has_long_records(data: Panel, axis: int) -> bool:
    is_long = _cells_per_level(data, axis) >= _LONG_RECORD * data.shape[axis]
    return is_long and not _has_empty_level(data, axis)


def _possible_axes(data: Panel) -> list[int]:
    """The axes that might list variables: the shortest first, and of equals the last."""
    axes = []
    for number, axis in enumerate(data.axes):
        labels = as_labels(axis.coords)
        is_timed = is_time(data.names[number] if data.names else "", labels)
        is_plain = axis.period is None and axis.domain is None and not is_timed
        if is_plain and 1 < len(np.unique(labels)) == len(labels) < math.prod(data.shape):
            axes.append(number)
    return sorted(axes, key=lambda number: (data.shape[number], -number))


def find_variable_axis(data: Panel, hints: Hints) -> int | None:
    """The axis of variables, if there is one. The data are in memory; a tile will do."""
    columns = hints.columns
    if columns is not None and data.axes[columns].is_categorical:
        return columns
    possible = [
        axis for axis in _possible_axes(data) if _cells_per_level(data, axis) >= _LEAST_CELLS
    ]
    named = [axis for axis in possible if data.axes[axis].is_categorical]
    numbered = [axis for axis in possible if axis not in named and axis not in hints.ruled_out]
    if data.is_gaussian:
        short = [axis for axis in numbered if _cells_per_level(data, axis) >= data.shape[axis]]
        for axis in dict.fromkeys([*named, *(set(numbered) & {columns}), *short]):
            if axis is not None and _changes_units(data, axis):
                return axis
    if hints.prefers_variables and columns in numbered and not _shows_order(data, columns):
        return columns
    if named:
        return named[0]
    if hints.prefers_variables and data.is_gaussian:
        few = _FEW_COLUMNS if len(data.shape) == 2 else _FEW_BANDS
        return next(
            (j for j in numbered if data.shape[j] <= few and _has_long_records(data, j)), None
        )
    return None


def _differ_in_roughness(data: Panel, axis: int) -> bool:
    """Whether the levels differ in roughness, which one spectrum cannot follow."""
    rows = np.moveaxis(data.y, axis, 0).reshape(data.shape[axis], -1)
    roughness = np.ma.masked_invalid(np.abs(np.diff(rows))).mean(axis=1).compressed()
    low, high = np.quantile(roughness, [0.1, 0.9], method="nearest") if len(roughness) else (0, 0)
    return bool(high > _UNEQUAL_ROUGHNESS * low)


def axis_of_groups(data: Panel) -> int | None:
    """An axis beside the variables whose levels each have a mean, such as one of stations."""
    if (variables := data.variable_axis) is None:
        return None
    named = [j for j in _possible_axes(data) if j != variables and data.axes[j].is_categorical]
    enough = _LEAST_CELLS * data.shape[variables]
    return next((j for j in reversed(named) if _cells_per_level(data, j) >= enough), None)


def _has_distant_likes(data: Panel, axis: int) -> bool:
    """Whether many levels resemble some distant one more than either of their neighbours."""
    rows = _levels(data, axis)
    seen = ~np.isnan(rows)
    values, ones = np.where(seen, rows - np.nanmean(rows), 0), seen.astype(float)
    squares, shared = values**2 @ ones.T, ones @ ones.T
    distances = (squares + squares.T - 2 * values @ values.T) / np.maximum(shared, 1)
    distances[(shared < _LEAST_CELLS) | np.eye(len(rows), dtype=bool)] = np.inf
    offsets = np.abs(distances.argmin(axis=1) - np.arange(len(rows)))
    return bool(np.mean(offsets > _NEAR_LEVELS) > _DISTANT_SHARE)


def _short_axes(data: Panel) -> list[int]:
    """The axes with enough fibres to learn a basis from."""
    return [axis for axis in _possible_axes(data) if _has_long_records(data, axis)]


def doubtful_axis(data: Panel) -> int | None:
    """Of an array without variables, the axis whose levels it is worth trying as such."""
    if data.variable_axis is not None:
        return None
    short = sorted(_short_axes(data), key=lambda axis: -data.shape[axis])
    unordered = [axis for axis in short if _has_distant_likes(data, axis)]
    if unordered or len(data.shape) > 2:  # a larger array is too costly to try on less evidence
        return next(iter(unordered), None)
    return next((axis for axis in short if _differ_in_roughness(data, axis)), None)


def other_short_axes(data: Panel, axis: int) -> tuple[int, ...]:
    """The ordered axes beside this one for which a basis can be learned."""
    return tuple(j for j in _short_axes(data) if j != axis and j in data.ordered_axes)
