"""What every kind of variable offers.

Candidates know only plain numbers. So a variable is encoded as one or more channels of those: a
class as indicators, an angle as its cosine and sine, a meter as its increments. All the arrays here
have the shape of the variable's cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._fill.kinds.ranges import Range


class Timeline(NamedTuple):
    """The axis along which a series runs."""

    axis: int
    order: Array  # of its rows, from the first to the last
    gaps: Array  # between the rows in that order, in steps

    def forward(self, values: Array) -> Array:
        """The values with time as their last axis, and ascending."""
        return np.moveaxis(values, self.axis, -1)[..., self.order]

    def back(self, values: Array) -> Array:
        """The inverse of `forward`."""
        return np.moveaxis(values[..., np.argsort(self.order)], -1, self.axis)


class ChannelIntervals(NamedTuple):
    """The mean of each channel, and the limits of its interval at the `level`."""

    means: Sequence[Array]
    lowers: Sequence[Array]
    uppers: Sequence[Array]
    level: float


@dataclass(eq=False, kw_only=True)
class Variable:
    """A kind of variable, with what was learned of one such variable.

    `reason` says how its kind was decided, and `codes` are values that stand for "missing".
    """

    reason: str = ""
    range: Range = field(default_factory=Range)
    codes: list[float] = field(default_factory=list)

    needs_whole_series = False  # whether a cell's value depends on others along the timeline

    @property
    def channels(self) -> int:
        """How many plain numbers encode one value."""
        return 1

    @property
    def kind(self) -> str:
        """The kind in words, for the summary."""
        raise NotImplementedError

    def encode(self, values: Array, timeline: Timeline | None) -> list[Array]:
        """The channels for these values, with NaN where they are missing."""
        raise NotImplementedError

    def decode(
        self, channels: Sequence[Array], observed: Array, timeline: Timeline | None
    ) -> Array:
        """A value for each cell, from the channels' means."""
        raise NotImplementedError

    def draw(
        self,
        drawn: Sequence[Array],
        means: Sequence[Array],
        observed: Array,
        timeline: Timeline | None,
    ) -> Array:
        """A random value for each cell, from one draw of the channels."""
        return self.decode(drawn, observed, timeline)

    def limits(
        self, intervals: ChannelIntervals, observed: Array, timeline: Timeline | None
    ) -> tuple[Array, Array]:
        """The two limits of a prediction interval."""
        raise NotImplementedError

    def error(self, mean_squares: Array) -> str:
        """The error in words, from the mean squared error of each channel."""
        return f"error {np.sqrt(mean_squares[0]):.3g} (RMS)"
