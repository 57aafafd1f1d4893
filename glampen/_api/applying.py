"""Applying what a filler remembers: which holes are to be filled, and the estimates for them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glampen._api.learning import SIDE_ARRAYS, FillerState, read_arguments, warn_of_empty_variables
from glampen._api.options import read_coords
from glampen._axes.coordinates import Period
from glampen._base import Array, CellValues, PerAxis, is_lazy, warn
from glampen._containers.containers import Container
from glampen._containers.gaps import holes_to_fill
from glampen._data.observations import Observations
from glampen._fill.estimates import Estimates
from glampen._fill.layout import axis_order, listed, variable_order
from glampen._fill.panel import Panel, take
from glampen._fill.scales import other_axes


class Filling(NamedTuple):
    """Both are arranged like the user's array."""

    holes: CellValues  # those that are to be filled
    estimates: CellValues  # on a leading axis: the means, then any limits, then any draws


class Arrangement(NamedTuple):
    """From the user's order of axes and variables to the filler's."""

    axes: list[int]
    variable_axis: int | None = None  # in the filler's order
    variables: Array | None = None

    def forward(self, values: CellValues) -> CellValues:
        values = values.transpose(self.axes)
        if self.variables is None or self.variable_axis is None:
            return values
        is_spread = values.shape[self.variable_axis] > 1
        return take(values, self.variable_axis, self.variables) if is_spread else values

    def back(self, stacked: CellValues) -> CellValues:
        """For arrays of cells on a leading axis."""
        if self.variables is not None and self.variable_axis is not None:
            stacked = take(stacked, 1 + self.variable_axis, np.argsort(self.variables))
        return stacked.transpose([0, *(1 + np.argsort(self.axes)).tolist()])


def wanted_holes(
    container: Container,
    given: Observations,
    where: ArrayLike | None,
    max_gap: PerAxis[int | Period] | None,
) -> CellValues:
    """The cells that are missing or have weight zero, as far as `where` and `max_gap` allow."""
    missing, weights = container.missing(), given.raw.weights
    if weights is not None:
        missing = missing | (weights == 0 if is_lazy(weights) else ~(np.ma.filled(weights, 0) > 0))
    return holes_to_fill(container, missing, where, max_gap)


def _check_side_arrays(state: FillerState, given: Observations) -> None:
    for name in SIDE_ARRAYS:
        is_given = getattr(given.raw, name) is not None
        if name in state.side_arrays and not is_given:
            raise ValueError(
                f"the filler was learned with `{name}`; pass those of the new data too"
            )
        if name != "weights" and is_given and name not in state.side_arrays:
            raise ValueError(f"the filler was learned without `{name}`, so it takes none")


def _arrangement(
    state: FillerState, given: Observations, coords: list[Array | None]
) -> Arrangement:
    axes = axis_order([axis.name for axis in state.axes], given.names, len(given.shape))
    if state.variable_axis is None:
        return Arrangement(axes)
    theirs = axes[state.variable_axis]
    names = None if given.labels is None else given.labels.level_names(theirs)
    if names is None and (labels := coords[theirs]) is not None:
        names = list(map(str, labels))
    count = state.axes[state.variable_axis].length
    variables = variable_order(state.variable_names, count, names, given.shape[theirs])
    return Arrangement(axes, state.variable_axis, variables)


def match(
    state: FillerState, container: Container, y: Any, keywords: Mapping[str, Any]
) -> tuple[Observations, Panel, Arrangement]:
    """New data: as given, and on the filler's axes. `keywords` are their coords and side arrays."""
    given, options = read_arguments("fill", container, y, {**keywords, "family": state.family})
    _check_side_arrays(state, given)
    coords = read_coords(given, options.coords)
    arrangement = _arrangement(state, given, coords)
    if state.variable_axis is not None:  # their names have been dealt with
        coords[arrangement.axes[state.variable_axis]] = None
    matched = [
        known.matched(coords[theirs], given.shape[theirs], theirs)
        for known, theirs in zip(state.axes, arrangement.axes)
    ]
    axes, lattice = zip(*matched)
    data = Panel.of(given, axes, lattice).map(arrangement.forward)
    if not data.is_lazy and not data.observed.any():
        raise ValueError("no cell is observed: each is NaN or has zero weight or exposure")
    names = tuple(given.names[j] for j in arrangement.axes) if given.names else ()
    return given, data.replace(names=names, variable_axis=state.variable_axis), arrangement


def _without_empty_variables(state: FillerState, data: Panel, holes: CellValues) -> CellValues:
    if (variables := state.model.variables) is None:
        return holes
    others = other_axes(data, state.variable_axis)
    warn_of_empty_variables(state, True if is_lazy(holes) else np.asarray(holes.any(axis=others)))
    return holes & ~data.along(state.variable_axis, variables.is_empty)


def _without_empty_series(data: Panel, holes: CellValues) -> CellValues:
    """With `along`, a series that has no value has nothing to go by."""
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


def _warn_of_lost_constants(state: FillerState, data: Panel) -> None:
    if (variables := state.model.variables) is None or data.is_lazy or data.offset is not None:
        return
    scales = variables.scales
    differs = data.observed & (data.y != data.along(scales.axis, scales.centres))
    has_changed = (scales.deviations == 0) & differs.any(axis=other_axes(data, scales.axis))
    if names := [name for name, changed in zip(state.names(), has_changed) if changed]:
        warn(
            f"{listed(names)} had a single value when the filler was learned, and is filled with "
            "that; learn again from data in which it varies"
        )


def estimate_holes(
    state: FillerState,
    data: Panel,
    holes: CellValues,
    estimates: Estimates,
    arrangement: Arrangement | None = None,
) -> Filling:
    """`data` are on the filler's axes, and `holes` on the user's."""
    arrangement = arrangement or Arrangement(list(range(len(data.shape))))
    holes = _without_empty_variables(state, data, arrangement.forward(holes))
    holes = _without_empty_series(data, holes)
    _warn_of_lost_constants(state, data)
    if is_lazy(holes) or data.is_lazy or holes.any():
        values = estimates.of(data)
    else:
        values = np.broadcast_to(0.0, (estimates.count, *data.shape))
    return Filling(arrangement.back(holes[None])[0], arrangement.back(values))
