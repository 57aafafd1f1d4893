"""Cumulative variables, such as a meter's readings, as their increments.

Within a gap the predicted increments are rescaled to add up to the rise across it, so that the fill
meets the readings on both sides. A fall is a reset, and says nothing of the increment.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._axes.neighbours import observed_neighbours
from glampen._base import TINY, Array
from glampen._fill.kinds.variable import ChannelIntervals, Timeline, Variable
from glampen._storable import storable

_LEAST_INCREMENT = 1e-9  # of the mean one; where none is predicted, a rise is shared out evenly


class _Gaps(NamedTuple):
    """For each cell of some series along the last axis: the readings before and after it."""

    first: Array  # their indices, which are those of the ends where there is none
    last: Array
    before: Array  # their values, or NaN
    after: Array

    @classmethod
    def of(cls, readings: Array) -> _Gaps:
        neighbours = observed_neighbours(~np.isnan(readings))
        first, last = (np.clip(index, 0, readings.shape[-1] - 1) for index in neighbours)
        before, after = (np.take_along_axis(readings, index, -1) for index in (first, last))
        return cls(first, last, before, after)

    def sums(self, rates: Array, timeline: Timeline) -> tuple[Array, Array]:
        """The sums of the increments since the reading before, and until the one after."""
        rates = np.maximum(np.nan_to_num(timeline.forward(rates)), 0)
        rates = rates + _LEAST_INCREMENT * (rates.mean() or 1.0)
        total = np.cumsum(rates * np.append(0, timeline.gaps), axis=-1)
        at_first, at_last = (np.take_along_axis(total, end, -1) for end in (self.first, self.last))
        return total - at_first, at_last - total


@storable("meter")
@dataclass(eq=False, kw_only=True)
class Meter(Variable):
    """A running total."""

    is_sparse: bool = False  # hardly any two readings are next to each other

    needs_whole_series = True

    @property
    def kind(self) -> str:
        return "cumulative"

    def encode(self, values: Array, timeline: Timeline | None) -> list[Array]:
        """The increment for each step. Sparse readings give the mean since the one before."""
        assert timeline is not None
        readings, times = timeline.forward(values), np.append(0, np.cumsum(timeline.gaps))
        earlier = np.broadcast_to(np.arange(len(times) - 1), readings[..., 1:].shape)
        if self.is_sparse:
            earlier = _Gaps.of(readings).first[..., :-1]
        rises = readings[..., 1:] - np.take_along_axis(readings, earlier, -1)
        elapsed = times[1:] - times[earlier]
        rates = np.full(readings.shape, np.nan)
        np.divide(rises, elapsed, out=rates[..., 1:], where=(rises >= 0) & (elapsed > 0))
        return [timeline.back(rates)]

    def _path(self, gaps: _Gaps, since: Array, until: Array) -> Array:
        """The readings in the gaps, from the sums of the increments on either side of each cell."""
        forward, backward = gaps.before + since, gaps.after - until
        rise = gaps.after - gaps.before
        # Rounding must not take it past the next reading.
        so_far = rise * since / np.maximum(since + until, TINY)
        bridged = np.minimum(gaps.before + so_far, gaps.after)
        across_reset = np.where(backward >= 0, backward, forward)
        inside = np.where(rise >= 0, bridged, across_reset)
        up_to_the_last = np.where(np.isnan(gaps.before), backward, inside)
        return np.where(np.isnan(gaps.after), forward, up_to_the_last)

    def decode(
        self, channels: Sequence[Array], observed: Array, timeline: Timeline | None
    ) -> Array:
        assert timeline is not None
        gaps = _Gaps.of(timeline.forward(observed))
        return timeline.back(self._path(gaps, *gaps.sums(channels[0], timeline)))

    def limits(
        self, intervals: ChannelIntervals, observed: Array, timeline: Timeline | None
    ) -> tuple[Array, Array]:
        """The paths that rise as late and as early as the increments' own limits allow."""
        assert timeline is not None
        gaps = _Gaps.of(timeline.forward(observed))
        least, mean, most = (
            gaps.sums(rates[0], timeline)
            for rates in (intervals.lowers, intervals.means, intervals.uppers)
        )
        paths = [
            self._path(gaps, *pair) for pair in ((least[0], most[1]), mean, (most[0], least[1]))
        ]
        return timeline.back(np.min(paths, axis=0)), timeline.back(np.max(paths, axis=0))

    def error(self, mean_squares: Array) -> str:
        return f"{super().error(mean_squares)} of an increment"
