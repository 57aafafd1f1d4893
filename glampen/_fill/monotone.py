"""The option `monotone`, between the fills and the observed cells.

Along an increasing axis, no fill may lie below an observed value before it or above one after it.
Both limits are monotone themselves, so a monotone fit stays so. Where noisy observations contradict
each other, the limits cross and the fit is left as it is.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from glampen._axes.coordinates import as_numbers
from glampen._base import Array, CellValues
from glampen._containers.lazy import with_whole_axes
from glampen._designs.basis import read_axis
from glampen._fill.panel import Panel


class _Direction(NamedTuple):
    axis: int
    rows: Array  # those for which it holds, from the lowest values to the highest


def _directions(monotone: Sequence[Any], data: Panel) -> list[_Direction]:
    directions = []
    for axis, given in enumerate(monotone):
        if given is None:
            continue
        direction, *ends = (given, None, None) if isinstance(given, str) else given
        x, origin = read_axis(data.axes[axis].coords)
        start, stop = (
            default if end is None else as_numbers("monotone", end, origin).item()
            for end, default in zip(ends, (-np.inf, np.inf))
        )
        rows = np.argsort(x if direction == "increasing" else -x, kind="stable")
        directions.append(_Direction(axis, rows[(x[rows] >= start) & (x[rows] <= stop)]))
    return directions


def _running_maximum(values: Array, axes: Sequence[int]) -> Array:
    return functools.reduce(np.fmax.accumulate, axes, values)


def _confined(observed: Array, estimates: Array, *, directions: Sequence[_Direction]) -> Array:
    """One array of estimates, held between the observed values before and after each hole."""
    rows = [np.arange(length) for length in observed.shape]
    for direction in directions:
        rows[direction.axis] = direction.rows
    region, axes = np.ix_(*rows), tuple(direction.axis for direction in directions)
    known, values = observed[region], estimates[region]
    low = np.nan_to_num(_running_maximum(known, axes), nan=-np.inf)
    high = np.nan_to_num(-np.flip(_running_maximum(-np.flip(known, axes), axes), axes), nan=np.inf)
    agree = np.isnan(known) & (low <= high)
    # A draw has noise of its own, which must not make it fall either.
    rising = _running_maximum(np.where(agree, np.clip(values, low, high), np.nan), axes)
    result = np.array(estimates)
    result[region] = np.where(agree & ~np.isnan(values), rising, values)
    return result


def confined(stack: CellValues, data: Panel, monotone: Sequence[Any]) -> CellValues:
    """Each of a stack of estimates, held between the observed values. `monotone` is by axis."""
    if not (directions := _directions(monotone, data)):
        return stack
    confine = functools.partial(_confined, directions=directions)
    axes = [direction.axis for direction in directions]
    return np.stack([with_whole_axes(confine, axes, float, data.y, layer) for layer in stack])
