"""The variables of an array: from their values to the channels that the model fills, and back."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from glampen._axes.steps import usual_step
from glampen._base import Array, CellValues, is_lazy
from glampen._containers.lazy import with_whole_axes
from glampen._designs.basis import read_axis
from glampen._families.family import Family
from glampen._fill.estimates import Estimates
from glampen._fill.kinds.numbers import Continuous
from glampen._fill.kinds.variable import ChannelIntervals, Timeline, Variable
from glampen._fill.panel import Panel, take
from glampen._results.grid import Shifts
from glampen._storable import storable

_Estimate: TypeAlias = Literal["mean", "lower", "upper", "draw"]


def timeline_of(data: Panel) -> Timeline | None:
    """The axis of time, in order; None if the data have none."""
    axis = data.time_axis
    return None if axis is None else data.once(timeline_of, lambda: _timeline(data, axis))


def _timeline(data: Panel, axis: int) -> Timeline:
    x = read_axis(data.axes[axis].coords).x
    order = np.argsort(x, kind="stable")
    gaps = np.diff(x[order])
    return Timeline(axis, order, gaps / (usual_step(gaps[gaps > 0]) if gaps.any() else 1.0))


def cells_of(array: CellValues, axis: int | None, variable: int) -> CellValues:
    """One variable's part of an array that broadcasts against the cells."""
    if axis is None or array.shape[axis] == 1:
        return array
    return take(array, axis, np.array([variable]))


def _without_codes(values: Array, variable: Variable) -> Array:
    return np.where(np.isin(values, variable.codes), np.nan, values) if variable.codes else values


def _bound_at_cells(bound: float, family: Family, shift: Array | None) -> Array | float:
    """A bound in each cell. With an exposure or an offset, the given one is on the rate."""
    if shift is None or not np.isfinite(bound):
        return bound
    with np.errstate(all="ignore"):
        at_cells = family.link.mu(family.link.eta(np.array(float(bound))) + shift)
    return np.where(np.isnan(at_cells), bound, at_cells)


@dataclass(frozen=True)
class _Decoder:
    """A function from one variable's channels to its possible values, for a block of cells."""

    variable: Variable
    family: Family
    timeline: Timeline | None
    level: float

    def __call__(
        self,
        what: _Estimate,
        observed: Array,
        offset: Array | None,
        exposure: Array | None,
        *channels: Array,
    ) -> Array:
        """One estimate of the variable in each cell of the block.

        The `channels` are their means, and then their two limits or their draw.
        """
        variable, count = self.variable, self.variable.channels
        observed = _without_codes(observed, variable)
        means, *others = (channels[k : k + count] for k in range(0, len(channels), count))
        if what == "mean":
            values = variable.decode(means, observed, self.timeline)
        elif what == "draw":
            values = variable.draw(others[0], means, observed, self.timeline)
        else:
            intervals = ChannelIntervals(means, others[0], others[1], self.level)
            lower, upper = variable.limits(intervals, observed, self.timeline)
            values = lower if what == "lower" else upper
        has_shift = offset is not None or exposure is not None
        shift = np.asarray(Shifts(offset, exposure).total()) if has_shift else None
        at_cells = functools.partial(_bound_at_cells, family=self.family, shift=shift)
        return variable.range.confine(values, observed, at_cells)


@storable("variables")
@dataclass(eq=False)
class Variables:
    """A variable for each level of an axis, or without such an axis one for the whole array."""

    members: list[Variable]
    axis: int | None

    @property
    def owners(self) -> Array:
        """The variable of each channel."""
        return np.repeat(np.arange(len(self.members)), [each.channels for each in self.members])

    @property
    def adds_an_axis(self) -> bool:
        """Whether the channels need an axis that the array does not have."""
        return self.axis is None and self.members[0].channels > 1

    @property
    def are_their_channels(self) -> bool:
        return all(isinstance(each, Continuous) and not each.codes for each in self.members)

    def _apply(
        self,
        function: Callable[..., Array],
        variable: Variable,
        data: Panel,
        *arrays: CellValues | None,
    ) -> CellValues:
        """A function on blocks of cells, which are whole along time if the variable needs that."""
        timeline = timeline_of(data)
        axes = [timeline.axis] if variable.needs_whole_series and timeline is not None else []
        return with_whole_axes(function, axes, float, *arrays)

    def _channels(self, data: Panel) -> Iterator[CellValues]:
        timeline = timeline_of(data)
        for number, variable in enumerate(self.members):
            values = cells_of(data.y, self.axis, number)

            def encoded(block: Array, variable: Variable = variable) -> list[Array]:
                return variable.encode(_without_codes(block, variable), timeline)

            if not is_lazy(values):
                yield from encoded(values)
                continue
            for k in range(variable.channels):
                yield self._apply(lambda block, k=k, f=encoded: f(block)[k], variable, data, values)

    def spread(self, array: CellValues) -> CellValues:
        """An array of each variable's cells, repeated for all its channels."""
        if self.adds_an_axis:
            return array[..., None]
        if self.axis is None or array.shape[self.axis] < len(self.members):
            return array
        return take(array, self.axis, self.owners)

    def encode(self, data: Panel) -> Panel:
        """The same cells, with an axis of channels in place of that of the variables."""
        if self.are_their_channels:
            return data
        channels = list(self._channels(data))
        if self.adds_an_axis:
            return data.with_one_more_axis(np.stack(channels, axis=-1))
        if self.axis is None:
            return data.replace(y=channels[0])
        spread = data.map(self.spread).replace(y=np.concatenate(channels, axis=self.axis))
        return spread.with_variables(self.axis)

    def _decoded(
        self, number: int, places: Array, stack: CellValues, data: Panel, asked: Estimates
    ) -> CellValues:
        """One variable's part of `decode`. Its channels are at these `places`."""
        variable = self.members[number]
        decoder = _Decoder(variable, data.family, timeline_of(data), asked.level or 0.0)
        shared = [
            None if a is None else cells_of(a, self.axis, number)
            for a in (data.y, data.offset, data.exposure)
        ]

        def decoded(what: _Estimate, *layers: int) -> CellValues:
            axis = len(data.shape) if self.adds_an_axis else self.axis
            channels = [cells_of(stack[k], axis, place) for k in layers for place in places]
            channels = [each[..., 0] for each in channels] if self.adds_an_axis else channels
            return self._apply(functools.partial(decoder, what), variable, data, *shared, *channels)

        results = [decoded("mean", 0)]
        if asked.level is not None:
            results += [decoded("lower", 0, 1, 2), decoded("upper", 0, 1, 2)]
        results += [decoded("draw", 0, k) for k in range(len(results), asked.count)]
        return np.stack(results)

    def decode(self, stack: CellValues, data: Panel, asked: Estimates) -> CellValues:
        """Possible values for the cells of `data`, from the `asked` estimates of their channels."""
        owners = self.owners
        places = np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)
        parts = [self._decoded(*each, stack, data, asked) for each in enumerate(places)]
        return parts[0] if self.axis is None else np.concatenate(parts, axis=1 + self.axis)
