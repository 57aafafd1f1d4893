"""Fills that rest on little: those far beyond a record, and those in a phase that is never seen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from glampen._base import Array, warn
from glampen._fill.cycles import cycles_along
from glampen._fill.panel import Panel
from glampen._fill.variables import cells_of
from glampen._phrases import quoted

_LEAST_RECORD = 10  # values, for a bare series to count as a record
_LEAST_CYCLES, _LEAST_PHASES = 3, 4
_OVERSAMPLING = 8
_STRONG_LINE = 0.7  # of the largest amplitude
_CHANCE = 1e-3  # that some phase is never seen although the holes fall anywhere
_SAME_REPEATS = 0.5  # the holes recur with a cycle if they do so about as often


class _OverTime(NamedTuple):
    """The data over time, with a row for each combination of the axes that have no order."""

    observed: Array  # shaped (series, times)
    holes: Array  # how many are to be filled, in the same shape
    variable: Array  # of each series
    nodes: Array  # of the times


def _series(data: Panel, holes: Array, time: int) -> _OverTime:
    spatial = tuple(
        j for j, axis in enumerate(data.lattice) if axis.kind != "categorical" and j != time
    )

    def by_series(array: Array) -> Array:
        return np.moveaxis(array, time, -1).reshape(-1, array.shape[time])

    observed = np.asarray(data.observed.any(axis=spatial, keepdims=True))
    count = data.variable_count
    variable = np.broadcast_to(data.along(data.variable_axis, np.arange(count)), observed.shape)
    return _OverTime(
        by_series(observed),
        by_series(holes.sum(axis=spatial, keepdims=True)),
        by_series(variable)[:, 0],
        data.lattice[time].node,
    )


class Extension(NamedTuple):
    """How far the fills go beyond the record, for each variable."""

    counts: Array  # of its holes before the first value of their series or after the last
    is_long: Array  # whether some series is extended by more than its own record


def extension(data: Panel, holes: Array) -> Extension:
    count = data.variable_count
    if (time := data.time_axis) is None or data.lattice[time].kind != "ordered":
        return Extension(np.zeros(count, int), np.zeros(count, bool))
    observed, wanted, variable, nodes = _series(data, holes, time)

    def span(marked: Array) -> tuple[Array, Array]:
        return np.where(marked, nodes, np.inf).min(1), np.where(marked, nodes, -np.inf).max(1)

    (first, last), (start, stop) = span(observed), span(observed | (wanted > 0))
    has_values = np.asarray(observed.any(axis=1))
    is_beyond = has_values[:, None] & ((nodes < first[:, None]) | (nodes > last[:, None]))
    record = np.where(has_values, last - first + 1, np.inf)
    is_long = np.where(has_values, stop - start + 1, 0) > 2 * record
    if not (data.named_coordinates.is_dated(time) or data.variable_axis is not None):
        is_long &= observed.sum(axis=1) >= _LEAST_RECORD
    counts = np.bincount(variable, (wanted * is_beyond).sum(axis=1), count).astype(int)
    return Extension(counts, np.bincount(variable, is_long, count) > 0)


def warn_of_long_extensions(data: Panel, holes: Array, names: Sequence[str]) -> None:
    are_long = extension(data, holes).is_long
    if extended := [name for name, is_long in zip(names, are_long) if is_long]:
        warn(
            f"the fills extend {quoted(extended)} beyond the first or last value by more than the "
            "whole record; to fill only between observed values, pass inside=True"
        )


def _periods_of(is_missing: Array) -> list[float]:
    """The period at which the holes repeat, preceded by a whole number if that fits as well."""
    length = fft.next_fast_len(_OVERSAMPLING * len(is_missing), real=True)
    power = np.abs(fft.rfft(is_missing - np.float32(is_missing.mean()), length))
    power[: math.floor((_LEAST_CYCLES - 0.25) * length / len(is_missing))] = 0
    # A short hole has harmonics as strong as its fundamental, so the first strong line is taken.
    period = length / max(int(np.argmax(power > _STRONG_LINE * power.max())), 1)
    one_repeat = length / len(is_missing)
    first = math.floor(length / period - one_repeat) + 1
    last = math.ceil(length / period + one_repeat)
    period = length / (first + int(np.argmax(power[first:last])))
    whole = round(period)
    return [whole, period] if abs(whole / period - 1) * len(is_missing) < period else [period]


def _unseen_phase(is_missing: Array, is_wanted: Array) -> float | None:
    """The period at which holes recur, if some phase of it is to be filled and never observed."""
    times = np.arange(len(is_missing))
    if min(np.count_nonzero(is_wanted), np.count_nonzero(~is_missing)) < _LEAST_CYCLES * 2:
        return None
    for period in _periods_of(is_missing):
        phase = (times % period).astype(int)
        cycles = np.bincount(phase)
        is_unseen = (np.bincount(phase, ~is_missing) == 0) & (np.bincount(phase, is_wanted) > 0)
        is_unseen &= cycles >= _LEAST_CYCLES
        if not is_unseen.any() or period < _LEAST_PHASES:
            continue
        chance = is_missing.mean() ** cycles[is_unseen].max() * period
        gap_count = np.count_nonzero(is_missing[:-1] & ~is_missing[1:])
        are_scattered = gap_count > 2 * cycles.max()
        if not (are_scattered and chance > _CHANCE):
            return period
    return None


def warn_of_unseen_phases(data: Panel, holes: Array, names: Sequence[str]) -> None:
    time = data.time_axis
    if time is None or not data.lattice[time].is_exact or data.lattice[time].kind != "ordered":
        return
    others = tuple(j for j in range(len(data.shape)) if j != time)
    nodes, found = data.lattice[time].node, {}
    for number, name in enumerate(names):
        y, wanted = (cells_of(array, data.variable_axis, number) for array in (data.y, holes))
        if not wanted.any():
            continue
        is_missing = np.bincount(nodes, ~np.isnan(y).all(axis=others)) == 0
        is_wanted = (np.bincount(nodes, wanted.any(axis=others)) > 0) & is_missing
        if (period := _unseen_phase(is_missing, is_wanted)) is None:
            continue
        cycles = data.once((cycles_along, time), lambda: cycles_along(data, time))
        periods = np.array([cycle.period for cycle in cycles if number in cycle.variables])
        if (len(is_missing) * np.abs(1 / periods - 1 / period) < _SAME_REPEATS).any():
            found[name] = period
    if found:
        warn(
            f"{quoted(list(found))} has a cycle of about {next(iter(found.values())):.4g} steps, "
            "and a phase of it is never observed; the fills there only bridge the rest of the cycle"
        )
