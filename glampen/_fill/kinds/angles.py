"""Angles and times of day, as a point on a circle: a cosine and a sine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._fill.kinds.ranges import are_whole
from glampen._fill.kinds.variable import ChannelIntervals, Timeline, Variable
from glampen._storable import storable

TURNS = {"degrees": 360.0, "radians": 2 * math.pi, "hours": 24.0}


@storable("angle")
@dataclass(eq=False, kw_only=True)
class Angle(Variable):
    """A direction or a time of day."""

    unit: str
    is_signed: bool  # whether it runs from minus half a turn, and not from zero
    is_whole: bool = False

    @property
    def channels(self) -> int:
        return 2

    @property
    def kind(self) -> str:
        return f"angle in {self.unit}"

    def encode(self, values: Array, timeline: Timeline | None) -> list[Array]:
        radians = values * (2 * math.pi / TURNS[self.unit])
        return [np.cos(radians), np.sin(radians)]

    def _from_radians(self, radians: Array, observed: Array) -> Array:
        turn = TURNS[self.unit]
        angles = radians * (turn / (2 * math.pi))
        if self.is_whole and are_whole(observed[~np.isnan(observed)]):
            angles = np.round(angles)
        start = -turn / 2 if self.is_signed or (observed < 0).any() else 0.0
        return start + (angles - start) % turn

    def decode(
        self, channels: Sequence[Array], observed: Array, timeline: Timeline | None
    ) -> Array:
        return self._from_radians(np.arctan2(channels[1], channels[0]), observed)

    def limits(
        self, intervals: ChannelIntervals, observed: Array, timeline: Timeline | None
    ) -> tuple[Array, Array]:
        """The ends of an arc. Where it crosses the start of the circle, the first is the larger."""
        cosine, sine = intervals.means
        reaches = [(upper - lower) / 2 for lower, upper in zip(intervals.lowers, intervals.uppers)]
        direction = np.arctan2(sine, cosine)
        sideways = np.hypot(np.sin(direction) * reaches[0], np.cos(direction) * reaches[1])
        # The chord across the mean, seen from the centre; with no direction at all, a uniform arc.
        half = 2 * np.arctan2(sideways / 2, np.hypot(cosine, sine))
        half = np.minimum(half, math.pi * intervals.level)
        start, end = direction - half, direction + half
        return self._from_radians(start, observed), self._from_radians(end, observed)

    def error(self, mean_squares: Array) -> str:
        angle = np.sqrt(np.nansum(mean_squares)) * TURNS[self.unit] / (2 * math.pi)
        return f"error about {angle:.3g} {self.unit}"
