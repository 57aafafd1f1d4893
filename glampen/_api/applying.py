"""Applying what a filler remembers: which holes are to be filled, and the estimates for them."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from glampen._api.calls import SIDE_ARRAYS, CallPart
from glampen._api.learning import read_arguments, wanted_holes
from glampen._api.options import read_coords
from glampen._api.state import FillerState
from glampen._api.survey import keys_of, warn_of_codes
from glampen._base import Array, CellValues, is_lazy, warn
from glampen._containers.containers import Container
from glampen._containers.gaps import Extent, NamedCoordinates
from glampen._data.cells import NOTHING_OBSERVED
from glampen._data.observations import Observations
from glampen._fill import monotone
from glampen._fill.cautions import extension, warn_of_long_extensions, warn_of_unseen_phases
from glampen._fill.estimates import Estimates
from glampen._fill.kinds.classes import Classes
from glampen._fill.kinds.codes import likely_codes
from glampen._fill.layout import axis_order, variable_order
from glampen._fill.panel import Panel, take
from glampen._fill.scales import other_axes
from glampen._fill.variables import Variables, cells_of
from glampen._phrases import quoted


class Asked(NamedTuple):
    """What a caller wants besides the means: intervals at a `level`, and some `draws`."""

    level: float | None = None
    draws: int = 0
    seed: int = 0


class Filling(NamedTuple):
    """The holes of an array and the estimates for them, both arranged like the user's array."""

    holes: CellValues  # those that are to be filled
    estimates: CellValues  # on a leading axis: the means, then any limits, then any draws
    beyond: int = 0  # how many holes lie before the first value of their series or after its last


class Arrangement(NamedTuple):
    """The permutations from the user's order of axes and variables to the filler's."""

    axes: list[int]
    variable_axis: int | None = None  # in the filler's order
    variables: Array | None = None

    def forward(self, values: CellValues) -> CellValues:
        """An array of the user's in the filler's order. It may have length 1 along some axes."""
        values = values.transpose(self.axes)
        if self.variables is None or self.variable_axis is None:
            return values
        is_spread = values.shape[self.variable_axis] > 1
        return take(values, self.variable_axis, self.variables) if is_spread else values

    def back(self, stacked: CellValues) -> CellValues:
        """Arrays of cells, stacked on a leading axis, in the user's order again."""
        if self.variables is not None and self.variable_axis is not None:
            stacked = take(stacked, 1 + self.variable_axis, np.argsort(self.variables))
        return stacked.transpose([0, *(1 + np.argsort(self.axes)).tolist()])


def _check_side_arrays(state: FillerState, given: Observations) -> None:
    """Refuse new data that lack the weights, offset or exposure of the old, or bring others."""
    for name in SIDE_ARRAYS:
        is_given = getattr(given.raw, name) is not None
        if name in state.side_arrays and not is_given:
            raise ValueError(
                f"the filler was learned with `{name}`; pass those of the new data too"
            )
        if name != "weights" and is_given and name not in state.side_arrays:
            raise ValueError(f"the filler was learned without `{name}`, so it takes none")


def _arrangement(
    state: FillerState, container: Container, given: Observations, coords: list[Array | None]
) -> Arrangement:
    """Match the axes and variables of new data with the filler's, by name or else by position."""
    axes = axis_order([axis.name for axis in state.axes], given.names, len(given.shape))
    if state.variable_axis is None:
        return Arrangement(axes)
    theirs = axes[state.variable_axis]
    names = None if given.labels is None else given.labels.level_names(theirs)
    if container.listing_axis == theirs and coords[theirs] is not None:
        names = [str(each.name) for each in container.descriptions()]
    if names is None and (labels := coords[theirs]) is not None:
        names = list(map(str, labels))
    count = state.axes[state.variable_axis].length
    variables = variable_order(state.variable_names, count, names, given.shape[theirs])
    return Arrangement(axes, state.variable_axis, variables)


def _with_new_codes(state: FillerState, data: Panel) -> FillerState:
    """The state with the codes for "missing" that new data hold.

    It warns of those codes, and of classes that the filler never saw.
    """
    members, found, unknown = [], [], []
    for number, (variable, name) in enumerate(zip(state.variables.members, state.names())):
        cells = cells_of(data.y, state.variable_axis, number)
        values = cells[~np.isnan(cells)]
        codes = np.union1d(likely_codes(values), np.intersect1d(variable.codes, values)).tolist()
        found.append(codes)
        members.append(dataclasses.replace(variable, codes=codes))
        if isinstance(variable, Classes) and not np.isin(values, [*variable.values, *codes]).all():
            unknown.append(name)
    warn_of_codes(found, state.names())
    if unknown:
        warn(f"{quoted(unknown)} has classes that the filler never saw; no hole gets one of them")
    return dataclasses.replace(state, variables=Variables(members, state.variable_axis))


def apply_state(state: FillerState, part: CallPart, asked: Asked) -> Filling:
    """Estimate the holes of new data. Their options replace those that the filler remembers."""
    container, variable_options = part.container, part.variable_options
    given, options = read_arguments("fill", container, {**part.keywords, "family": state.family})
    _check_side_arrays(state, given)
    coords = read_coords(given, options.coords)
    arrangement = _arrangement(state, container, given, coords)
    ours = np.argsort(arrangement.axes)
    where, max_gap, inside = part.extent
    extent = Extent(
        where,
        [state.max_gap[j] for j in ours] if max_gap is None else max_gap,
        [arrangement.axes[j] for j in state.inside] if inside is None else inside,
    )
    holes = wanted_holes(container, given, extent, NamedCoordinates(given.names, list(coords)))

    if (axis := state.variable_axis) is not None:  # their names have been dealt with
        coords[arrangement.axes[axis]] = None
    pairs = zip(state.axes, arrangement.axes)
    axes, lattice = zip(*(known.matched(coords[j], given.shape[j], j) for known, j in pairs))
    names = tuple(given.names[j] for j in arrangement.axes) if given.names else ()
    data = Panel.of(given, axes, lattice).map(arrangement.forward)
    data = data.replace(names=names, variable_axis=axis)
    if not data.is_lazy:
        if not data.observed.any():
            raise ValueError(NOTHING_OBSERVED)
        state = _with_new_codes(state, data)
    if variable_options.only is not None:
        keys = keys_of(state.name, state.variable_names, None if axis is None else data.shape[axis])
        variable_options.check_names([key for some in keys for key in some])
        state = dataclasses.replace(
            state, is_included=np.array(list(map(variable_options.includes, keys)))
        )
    return estimate_holes(state, data, holes, asked, arrangement)


def _of_variables_to_fill(state: FillerState, data: Panel, holes: CellValues) -> CellValues:
    """The holes of the variables that `only` includes and that had values to learn from."""
    axis = state.variable_axis
    holes = holes & data.along(axis, state.is_included)
    has_holes = state.is_included
    if not is_lazy(holes):
        has_holes = np.asarray(holes.any(axis=other_axes(data, axis)))
    state.warn_of_empty_variables(has_holes)
    return holes & ~data.along(axis, state.is_empty)


def _without_empty_series(data: Panel, holes: CellValues) -> CellValues:
    """The holes, apart from those of a series that has no value.

    With `along` each series stands alone, so an empty one has nothing to go by.
    """
    along = tuple(number for number, axis in enumerate(data.axes) if not axis.separate)
    if len(along) == len(data.axes):
        return holes
    is_empty = ~data.observed.any(axis=along, keepdims=True)
    if not is_lazy(holes) and not is_lazy(is_empty):
        places = np.argwhere((is_empty & holes).any(axis=along))
        if len(places):
            first = ", ".join(map(str, places[0]))
            warn(f"{len(places)} series have no value and stay empty, the first at index {first}")
    return holes & ~is_empty


def _warn_of_lost_constants(state: FillerState, channels: Panel) -> None:
    """Warn of a variable that was constant when the filler was learned, and now varies."""
    if state.model.channels is None or channels.offset is not None:
        return
    scales = state.model.channels.scales
    differs = channels.observed & (channels.y != channels.along(scales.axis, scales.centres))
    has_changed = (scales.deviations == 0) & differs.any(axis=other_axes(channels, scales.axis))
    owners = np.unique(state.variables.owners[has_changed])
    if names := [state.names()[number] for number in owners]:
        warn(
            f"{quoted(names)} had a single value when the filler was learned, and is filled with "
            "that; learn again from data in which it varies"
        )


def estimate_holes(
    state: FillerState,
    data: Panel,
    holes: CellValues,
    asked: Asked,
    arrangement: Arrangement | None = None,
) -> Filling:
    """Encode the variables as channels, predict these, and decode the estimates.

    `data` are on the filler's axes, and `holes` on the user's.
    """
    arrangement = arrangement or Arrangement(list(range(len(data.shape))))
    holes = _of_variables_to_fill(state, data, arrangement.forward(holes))
    holes = _without_empty_series(data, holes)
    estimates, beyond = Estimates(state.model, *asked), 0
    is_in_memory = not (is_lazy(holes) or data.is_lazy)
    if is_in_memory and not holes.any():
        values = np.broadcast_to(0.0, (estimates.count, *data.shape))
    else:
        channels = state.variables.encode(data)
        if is_in_memory:
            _warn_of_lost_constants(state, channels)
            warn_of_long_extensions(data, holes, state.names())
            warn_of_unseen_phases(data, holes, state.names())
            beyond = int(extension(data, holes).counts.sum())
        values = state.variables.decode(estimates.of(channels), data, estimates)
        values = monotone.confined(values, data, state.monotone)
    return Filling(arrangement.back(holes[None])[0], arrangement.back(values), beyond)
