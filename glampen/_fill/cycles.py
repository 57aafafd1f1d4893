"""The cycles in data with holes, and their exact periods.

A cycle is a line in the periodogram that stands far above the spectrum on both of its sides. The
periodogram is that of the ranks, so that a flood or a jump cannot drown a line. The periods of the
calendar need less evidence than those that were searched for.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from glampen._base import TINY, Array
from glampen._families.links import Log
from glampen._fill.panel import Panel
from glampen._phrases import quantity
from glampen._spectral.lattice import LatticeAxis
from glampen._storable import storable

# Frequencies are counted in repeats: how often a cycle fits into the axis.
_LEAST_REPEATS = 2.8  # fewer are a slow swing, not a cycle
_LEAST_PERIOD, _LEAST_LENGTH = 2.2, 12
_OVERSAMPLING, _MOST_NODES = 8, 100_000
_LINE_WIDTH = 2  # in repeats, on either side: the spread under Hann's taper
_SIDE_SHARE, _SIDE_WIDTHS = 0.2, (6, 200)  # a line's background, as a share of its frequency
_SEARCHED_HEIGHT, _CALENDAR_HEIGHT = 20, 9  # times the background
_LEAST_SHARE = 0.03  # of the variance from half its frequency upward, which leaves out a trend
_MOST_LINES, _MOST_CYCLES = 12, 3
_MOST_OVERTONE = 4  # a stronger line at up to this multiple of a frequency belongs to its cycle
# A line's frequency is known to about this many repeats over the root of its height.
_UNCERTAINTY, _SLACK_LIMITS = 1.5, (0.08, 0.3)
_WANDERING = 0.003  # of its frequency: a real cycle's strength changes, which moves its line
_YEAR = 365.2425
_CALENDAR = (1.0, 7.0, _YEAR)  # in days
# For an axis without dates: a day and a week at the usual rates of sampling, and a year.
_USUAL_PERIODS = (
    *(days * 1440 / minutes for minutes in (1, 5, 10, 15, 30, 60) for days in (1, 7)),
    _YEAR,
    _YEAR / 7,
    _YEAR * 24,
)
_SAME_PERIOD = 0.02


@storable("cycle")
@dataclass(eq=False)
class Cycle:
    """A cycle along one axis, and the variables that show it."""

    axis: int
    period: float  # in steps of the lattice
    variables: list[int]
    step: float  # in the `unit`
    unit: str  # "days", "steps", or nothing for the user's own coordinates

    def duration(self, with_hours: bool = False) -> str:
        """The period in words, such as "7 days"."""
        length, unit = self.period * self.step, self.unit
        if with_hours and unit == "days" and length < 2:
            length, unit = 24 * length, "hours"
        return quantity(f"{length:.0f}" if length >= 100 else f"{length:.3g}", unit)


class _Line(NamedTuple):
    """A line of the periodogram: its frequency, its power, and that over its background."""

    repeats: float
    power: float
    height: float

    @property
    def slack(self) -> float:
        """The uncertainty of its frequency, in repeats."""
        of_noise = float(np.clip(_UNCERTAINTY / math.sqrt(self.height), *_SLACK_LIMITS))
        return max(of_noise, min(_WANDERING * self.repeats, _LINE_WIDTH))

    def multiple_of(self, other: _Line) -> int:
        """Which harmonic of the other it is, or zero."""
        multiple = round(self.repeats / other.repeats)
        # The slack is limited, since any frequency is near some high multiple of a low one.
        slack = min(1 + multiple / 4, other.repeats / 4)
        return multiple * (abs(self.repeats - multiple * other.repeats) <= slack)


def _ranks(fibres: Array) -> Array:
    return np.where(np.isnan(fibres), np.nan, np.searchsorted(np.sort(fibres, None), fibres))


def _bridged(fibres: Array) -> Array:
    """The series centred, and with straight lines across the holes."""
    seen = ~np.isnan(fibres)
    bridged = np.interp(np.arange(fibres.size), np.flatnonzero(seen), fibres[seen])
    # A hole at an end must not be bridged to the next fibre.
    first, last = seen.argmax(axis=1), fibres.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    inside = np.clip(np.arange(fibres.shape[1]), first[:, None], last[:, None])
    bridged = np.take_along_axis(bridged.reshape(fibres.shape), inside, axis=1)
    return bridged - bridged.mean(axis=1, keepdims=True)


def _bridged_with_cycle(fibres: Array, period: float) -> Array:
    """The series with a cycle carried through the holes, which would otherwise echo it."""
    from scipy import ndimage  # slow to import

    seen, bridged = ~np.isnan(fibres), _bridged(fibres)
    anomalies = bridged - ndimage.uniform_filter1d(bridged, round(period))
    angles = np.arange(fibres.shape[1]) * (2 * np.pi / period)
    season = np.zeros(fibres.shape)
    for harmonic in range(1, min(_MOST_OVERTONE, math.ceil(period / 2) - 1) + 1):
        for wave in (np.cos(harmonic * angles), np.sin(harmonic * angles)):
            amplitudes = (seen * (anomalies - season)) @ wave / (seen @ wave**2 + 1)
            season += np.outer(amplitudes, wave)
    return season + _bridged(fibres - season)


class _Periodogram:
    """The tapered and oversampled periodogram, summed over some series."""

    def __init__(self, fibres: Array) -> None:
        self.length = fibres.shape[1]
        padded = fft.next_fast_len(_OVERSAMPLING * self.length, real=True)
        tapered = fibres * np.hanning(self.length + 2)[1:-1]
        self._power = np.square(np.abs(fft.rfft(tapered.astype(np.float32), padded))).sum(axis=0)
        self._per_repeat = padded / self.length
        self._upward = np.cumsum(self._power[::-1], dtype=float)[::-1]

    def _between(self, low: float, high: float) -> Array:
        first, last = round(low * self._per_repeat), round(high * self._per_repeat)
        return self._power[max(first, 0) : last + 1]

    def line(self, repeats: float, least_height: float) -> _Line | None:
        """The line at this frequency, if there is one of this height."""
        if repeats < _LEAST_REPEATS or self.length / repeats < _LEAST_PERIOD:
            return None
        place = round(repeats * self._per_repeat)
        mass = self._between(repeats - _LINE_WIDTH, repeats + _LINE_WIDTH).sum()
        if mass < _LEAST_SHARE * self._upward[place // 2]:
            return None
        reach = _LINE_WIDTH + min(max(_SIDE_SHARE * repeats, _SIDE_WIDTHS[0]), _SIDE_WIDTHS[1])
        below = self._between(repeats - reach, repeats - _LINE_WIDTH)
        above = self._between(repeats + _LINE_WIDTH, repeats + reach)
        background = max(
            float(np.sort(side)[len(side) // 2]) for side in (below, above) if len(side)
        )
        power = float(self._power[place])
        if power <= least_height * background:
            return None
        return _Line(repeats, power, power / max(background, 1e-12 * power))

    def searched_line(self, repeats: float) -> _Line | None:
        """The line at a frequency that was searched for, if it is more than chance.

        Among all frequencies some stand out by chance, but hardly together with a harmonic.
        """
        line = self.line(repeats, _CALENDAR_HEIGHT)
        if line is None or line.height > _SEARCHED_HEIGHT:
            return line
        return line if any(self.line(k * repeats, _CALENDAR_HEIGHT) for k in (2, 3)) else None

    def peaks(self) -> list[float]:
        """The frequencies that have the largest share of the variance from half of them upward."""
        from scipy import ndimage  # slow to import

        width = round(2 * _LINE_WIDTH * self._per_repeat)
        is_peak = self._power == ndimage.maximum_filter1d(self._power, width)
        places = 1 + np.flatnonzero((is_peak & (self._power > 0))[1:-1])
        shares = self._power[places] / self._upward[places // 2]
        places = places[np.argsort(-shares)[:_MOST_LINES]]
        before, at, after = (self._power[places + k].astype(float) for k in (-1, 0, 1))
        vertex = (after - before) / np.maximum(2 * (2 * at - before - after), TINY)
        return list((places + vertex) / self._per_repeat)


def _fundamentals(lines: Sequence[_Line]) -> list[_Line]:
    """The lines that are no harmonics of others, the strongest first.

    Each gets its frequency from its best-known harmonic.
    """
    found = []
    for line in lines:
        bases = [
            (line.multiple_of(other), other) for other in lines if other.repeats < line.repeats - 1
        ]
        if not any(m and (m <= _MOST_OVERTONE or other.power > line.power) for m, other in bases):
            family = [
                (m, each) for each in lines if 0 < (m := each.multiple_of(line)) <= _MOST_OVERTONE
            ]
            multiple, best = max(family, key=lambda pair: pair[0] ** 2 * pair[1].height)
            power = sum(each.power for _, each in family)
            found.append(_Line(best.repeats / multiple, power, multiple**2 * best.height))
    return sorted(found, key=lambda line: -line.power)


def _exact_period(line: _Line, length: int, likely: Sequence[float]) -> float:
    """A likely period, or else a whole number, if the data cannot tell it from the line's."""
    period = length / line.repeats
    for options in (likely, [round(period)]):
        nearest = min(options, key=lambda option: abs(option - period), default=math.inf)
        if abs(length / nearest - line.repeats) <= line.slack:
            period = nearest
            break
    drifts = abs(length / round(period) - length / period) > _SLACK_LIMITS[0] / 4
    return float(period if drifts else round(period))


def _periods(complete: Array, axis: LatticeAxis) -> list[float]:
    """The periods of the cycles in series without holes."""
    periodogram = _Periodogram(complete)
    calendar = [days / (axis.step or 1.0) for days in _CALENDAR] if axis.unit == "days" else []
    lines = list(filter(None, map(periodogram.searched_line, periodogram.peaks())))
    for period in calendar:
        line = periodogram.line(axis.length / period, _CALENDAR_HEIGHT)
        if line and all(abs(line.repeats - other.repeats) > _LINE_WIDTH for other in lines):
            lines.append(line)
    likely = calendar or _USUAL_PERIODS
    return [
        _exact_period(line, axis.length, likely) for line in _fundamentals(lines)[:_MOST_CYCLES]
    ]


def _periods_of_variable(fibres: Array, axis: LatticeAxis) -> list[float]:
    fibres = fibres[np.count_nonzero(~np.isnan(fibres), axis=1) >= _LEAST_LENGTH]
    if not len(fibres):
        return []
    ranks = _ranks(fibres[:: 1 + (fibres.size - axis.length) // _MOST_NODES])
    periods = _periods(_bridged(ranks), axis)
    if len(periods) > 1 and np.isnan(ranks).any():
        return _periods(_bridged_with_cycle(ranks, periods[0]), axis)
    return periods


def _rates(data: Panel) -> Array:
    """The data at the nodes, without the part that an offset or an exposure explains."""
    if data.is_gaussian:
        return data.node_means
    nodes = data.on_nodes
    offset = nodes.cells.offset
    if offset is None or not isinstance(data.family.link, Log):
        return nodes.y
    return nodes.y / np.exp(offset)


def cycles_along(data: Panel, axis: int) -> list[Cycle]:
    """The cycles along an axis. Those that most variables show come first, then the stronger."""
    lattice, cycles = data.lattice[axis], list[Cycle]()
    if lattice.length < _LEAST_LENGTH:
        return cycles
    step = float(lattice.step or 1.0)
    for variable, values in enumerate(data.by_variable(_rates(data))):
        series = np.moveaxis(values, axis, -1).reshape(-1, lattice.length)
        for period in _periods_of_variable(series, lattice):
            same = next((c for c in cycles if abs(c.period / period - 1) < _SAME_PERIOD), None)
            if same is None:
                cycles.append(Cycle(axis, period, [variable], step, lattice.unit))
            elif variable not in same.variables:
                same.variables.append(variable)
    return sorted(cycles, key=lambda cycle: -len(cycle.variables))
