"""Which missing cells are to be filled: the options `where`, `max_gap` and `inside`."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from glampen._axes.coordinates import Period
from glampen._axes.maps import is_time
from glampen._axes.neighbours import observed_neighbours
from glampen._axes.spans import read_span
from glampen._axes.steps import usual_step
from glampen._base import (
    Array,
    Axes,
    CellValues,
    PerAxis,
    axis_numbers,
    check_shape,
    integer,
    is_lazy,
    per_axis,
    reals,
)
from glampen._containers.containers import Container
from glampen._containers.lazy import with_whole_axes
from glampen._designs.basis import read_axis

Gap: TypeAlias = int | str | Period

_ROUNDING = 1e-6  # of a step
_MONTH_SLACK = 0.1  # of a step; a limit in months holds for long and short ones alike


class Extent(NamedTuple):
    """The options that limit what is filled."""

    where: ArrayLike | None = None
    max_gap: PerAxis[Gap] | None = None
    inside: Axes | bool | None = None


class NamedCoordinates(NamedTuple):
    """The names and coordinates of an array's axes, as far as it has any."""

    names: tuple[str, ...]
    coords: Sequence[Array | None]

    @property
    def ordered(self) -> list[int]:
        """The axes that are not categorical."""
        return [j for j, x in enumerate(self.coords) if x is None or x.dtype.kind not in "US"]

    @property
    def time_axis(self) -> int | None:
        """The axis with dates or with a name of time; or else the only one that has an order."""
        for j in self.ordered:
            x = np.zeros(0) if self.coords[j] is None else np.asarray(self.coords[j])
            if is_time(self.names[j] if self.names else "", x):
                return j
        return self.ordered[0] if len(self.ordered) == 1 else None

    def with_time(self, axis: Any) -> Any:
        """An axis as the user named it, where "time" stands for the time axis of any name."""
        is_alias = isinstance(axis, str) and axis == "time" and axis not in self.names
        return self.time_axis if is_alias and self.time_axis is not None else axis

    def places(self, axis: int, length: int) -> Array:
        """The coordinates of an axis as numbers. Dates are in days."""
        x = self.coords[axis]
        if x is None or axis not in self.ordered:
            return np.arange(length, dtype=float)
        return read_axis(x).x

    def is_dated(self, axis: int) -> bool:
        x = self.coords[axis]
        return x is not None and x.dtype.kind in "MmO"


def _allowed(container: Container, where: ArrayLike) -> CellValues:
    """The option `where` as a boolean array that broadcasts against the cells."""
    shape = container.values.shape
    aligned = container.align("where", where)
    if is_lazy(aligned):
        allowed = aligned.astype(bool)
    else:
        values = reals("where", aligned)
        if not ((values == 0) | (values == 1)).all():
            raise ValueError("where must hold True for the cells to fill, and False elsewhere")
        allowed = values == 1
    allowed = allowed[(None,) * (len(shape) - allowed.ndim)]  # a map serves for every time
    check_shape("where", allowed.shape, shape)
    return allowed


def _in_longer_run(missing: Array, axis: int, most: int) -> Array:
    from scipy import ndimage  # slow to import

    size = [most + 1 if number == axis else 1 for number in range(missing.ndim)]
    return ndimage.grey_opening(missing.astype(np.uint8), size=size, mode="constant") > 0


def _too_many_cells(missing: CellValues, axis: int, most: int) -> CellValues:
    """The cells in runs of more than `most` missing ones along the axis."""
    if most >= missing.shape[axis]:
        return np.zeros((), bool)
    too_long = functools.partial(_in_longer_run, axis=axis, most=most)
    if is_lazy(missing):
        return missing.map_overlap(too_long, {axis: most}, "none", dtype=bool)
    return too_long(missing)


def nearest_observed(missing: Array, axis: int, x: Array) -> tuple[Array, Array]:
    """For each cell, the places of the observed cells before and after it along the axis.

    The rows of the axis lie at `x`, in any order. Where there is no such cell the place is
    infinite.
    """
    order = np.argsort(x, kind="stable")
    neighbours = observed_neighbours(~np.moveaxis(missing, axis, -1)[..., order])
    places, undo = np.r_[-np.inf, x[order], np.inf], np.argsort(order)
    before, after = (np.moveaxis(places[1 + index[..., undo]], -1, axis) for index in neighbours)
    return before, after


def _too_long_a_time(missing: Array, axis: int, x: Array, days: float, slack: float) -> Array:
    """The cells in gaps of more than so many `days`.

    The time that is missing between two values is their distance, less one step.
    """
    gaps = np.diff(np.unique(x))
    step = usual_step(gaps) if len(gaps) else 0.0
    before, after = nearest_observed(missing, axis, x)
    lost = np.minimum(after, x.max() + step) - np.maximum(before, x.min() - step) - step
    return lost > days + slack * step


def _is_outside(missing: Array, axis: int, x: Array) -> Array:
    """The cells before the first value along the axis, or after the last."""
    before, after = nearest_observed(missing, axis, x)
    return np.isinf(before) | np.isinf(after)


def _is_count(gap: object) -> bool:
    return isinstance(gap, numbers.Number) and not isinstance(gap, np.timedelta64)


def gaps_by_axis(max_gap: PerAxis[Gap] | None, axes: NamedCoordinates) -> list[Any]:
    """The option `max_gap` for each axis.

    A single span is for the axes of times, and a single number for all that have an order.
    """
    d = len(axes.coords)
    if isinstance(max_gap, Mapping):
        max_gap = {axes.with_time(axis): gap for axis, gap in max_gap.items()}
    gaps = per_axis("max_gap", max_gap, d, axes.names)
    if max_gap is None or isinstance(max_gap, Mapping) or np.ndim(max_gap) > 0:  # type: ignore[arg-type]
        return gaps
    meant = axes.ordered if _is_count(max_gap) else list(filter(axes.is_dated, range(d)))
    return [gap if j in (meant or range(d)) else None for j, gap in enumerate(gaps)]


def inside_axes(inside: Axes | bool | None, axes: NamedCoordinates) -> list[int]:
    """The numbers of the axes that the option `inside` names."""
    if inside is None or inside is False:
        return []
    if inside is True:
        return axes.ordered if axes.time_axis is None else [axes.time_axis]
    listed = inside if isinstance(inside, list | tuple) else [inside]
    numbers = axis_numbers(list(map(axes.with_time, listed)), len(axes.coords), axes.names)
    if not set(numbers) <= set(axes.ordered):
        raise ValueError(f"inside needs an axis that has an order; got {inside!r}")
    return numbers


def holes_to_fill(
    container: Container, missing: CellValues, extent: Extent, axes: NamedCoordinates | None = None
) -> CellValues:
    """The missing cells that the options allow. The `axes` are by default the container's."""
    if axes is None and container.labels is not None:
        axes = NamedCoordinates(container.labels.names, container.labels.coords)
    elif axes is None:
        axes = NamedCoordinates((), [None] * missing.ndim)
    holes = missing if container.exists is None else missing & container.exists
    if extent.where is not None:
        holes = holes & _allowed(container, extent.where)

    def along(function: Any, axis: int, **options: float) -> CellValues:
        x = axes.places(axis, missing.shape[axis])
        of_mask = functools.partial(function, axis=axis, x=x, **options)
        return with_whole_axes(of_mask, [axis], bool, missing)

    for axis, gap in enumerate(gaps_by_axis(extent.max_gap, axes)):
        if _is_count(gap):
            holes = holes & ~_too_many_cells(missing, axis, integer("max_gap", gap, 0))
        elif gap is not None:
            if not axes.is_dated(axis) or (span := read_span("max_gap", gap)) is None:
                raise ValueError(
                    "max_gap is a number of cells, or along an axis of times a time span"
                )
            slack = _MONTH_SLACK if span.months else _ROUNDING
            holes = holes & ~along(_too_long_a_time, axis, days=span.days, slack=slack)
    for axis in inside_axes(extent.inside, axes):
        holes = holes & ~along(_is_outside, axis)
    return holes
