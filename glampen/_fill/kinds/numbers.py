"""Continuous variables and counts, which are their own channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from glampen._base import Array
from glampen._fill.kinds.variable import ChannelIntervals, Timeline, Variable
from glampen._storable import storable


@storable("continuous")
@dataclass(eq=False, kw_only=True)
class Continuous(Variable):
    """A plain number."""

    @property
    def kind(self) -> str:
        return "continuous"

    def encode(self, values: Array, timeline: Timeline | None) -> list[Array]:
        return [values]

    def decode(
        self, channels: Sequence[Array], observed: Array, timeline: Timeline | None
    ) -> Array:
        return channels[0]

    def limits(
        self, intervals: ChannelIntervals, observed: Array, timeline: Timeline | None
    ) -> tuple[Array, Array]:
        return intervals.lowers[0], intervals.uppers[0]


@storable("count")
@dataclass(eq=False, kw_only=True)
class Count(Continuous):
    """A number whose range holds it to whole values from zero upward."""

    @property
    def kind(self) -> str:
        return "count"
