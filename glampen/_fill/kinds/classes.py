"""Classes and flags, as indicators. The mean of an indicator estimates its class's probability."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from glampen._base import Array
from glampen._fill.kinds.variable import ChannelIntervals, Timeline, Variable
from glampen._storable import storable

_LEAST_PROBABILITY = 1e-12
_LEAST_SPREAD = 1e-12  # of the errors of an indicator that is constant


@storable("classes")
@dataclass(eq=False, kw_only=True)
class Classes(Variable):
    """A variable with a few values, of which a hole gets the likeliest."""

    values: Array  # ascending

    @property
    def channels(self) -> int:
        """One for each class, though two classes need only one."""
        return len(self.values) if len(self.values) > 2 else 1

    @property
    def kind(self) -> str:
        return f"one of {len(self.values)} classes"

    def encode(self, values: Array, timeline: Timeline | None) -> list[Array]:
        is_known = np.isin(values, self.values)
        return [np.where(is_known, values == k, np.nan) for k in self.values[-self.channels :]]

    def _scores(self, channels: Sequence[Array]) -> Array:
        """The score of each class, on a leading axis. One that nothing is known of cannot win."""
        scores = np.array([1 - channels[0], channels[0]] if len(self.values) == 2 else channels)
        return np.nan_to_num(scores, nan=-np.inf)

    def decode(
        self, channels: Sequence[Array], observed: Array, timeline: Timeline | None
    ) -> Array:
        scores = self._scores(channels)
        return np.where(np.isinf(scores).all(axis=0), np.nan, self.values[scores.argmax(axis=0)])

    def draw(
        self,
        drawn: Sequence[Array],
        means: Sequence[Array],
        observed: Array,
        timeline: Timeline | None,
    ) -> Array:
        """A random class for each cell, with its own probability, by the Gumbel trick.

        The uniform numbers are the ranks of the channels' errors, so neighbouring cells tend to
        agree.
        """
        errors = np.nan_to_num(np.array(drawn) - np.array(means))
        in_holes = np.moveaxis(errors, 0, -1)[np.isnan(observed)]
        spreads = np.sqrt(np.sum(in_holes**2, axis=0) / max(len(in_holes), 1))
        scores = np.moveaxis(errors, 0, -1) / np.maximum(spreads, _LEAST_SPREAD)
        uniform = special.ndtr(np.moveaxis(scores, -1, 0))
        if len(self.values) == 2:
            is_second = uniform[0] > 1 - means[0]
            return np.where(np.isnan(means[0]), np.nan, self.values[1 * is_second])
        gumbel = -np.log(-np.log(np.clip(uniform, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)))
        return self.decode(
            list(np.log(np.maximum(means, _LEAST_PROBABILITY)) + gumbel), observed, timeline
        )

    def limits(
        self, intervals: ChannelIntervals, observed: Array, timeline: Timeline | None
    ) -> tuple[Array, Array]:
        """The least and the greatest of the likeliest classes that together reach the level."""
        scores = np.maximum(self._scores(intervals.means), _LEAST_PROBABILITY)
        order = np.argsort(-scores, axis=0, kind="stable")
        shares = np.take_along_axis(scores, order, axis=0) / scores.sum(axis=0)
        is_needed = np.cumsum(shares, axis=0) - shares < intervals.level
        needed = np.where(is_needed, self.values[order], np.nan)
        return np.nanmin(needed, axis=0), np.nanmax(needed, axis=0)

    def error(self, mean_squares: Array) -> str:
        brier = np.nansum(mean_squares) * (2 if len(self.values) == 2 else 1)
        return f"Brier score {brier:.3g}"
