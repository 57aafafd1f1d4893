"""Several files as one array."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from glampen._axes.maps import are_times
from glampen._base import Array, CellValues, cached_property, is_lazy, optional, spans
from glampen._containers.indexes import pack
from glampen._containers.labels import Labels, find
from glampen._files.arrays.geotiff import dates_in
from glampen._files.source import FileVariable, Source

_NEW_AXIS = "time"


def natural_order(name: object) -> list[object]:
    """A key by which scan2 comes before scan10."""
    return [int(piece) if k % 2 else piece for k, piece in enumerate(re.split(r"(\d+)", str(name)))]


def _vary(coords: Sequence[Any]) -> bool:
    return coords[0] is not None and not all(np.array_equal(x, coords[0]) for x in coords)


def _units(labels: Labels, name: str) -> object:
    known = {} if labels.extra is None else labels.extra["coords"]
    return known[name][2].get("units") if name in known else None


def _check_alike(first: Source, other: Source) -> None:
    def axes(labels: Labels) -> list[tuple[str, bool]]:
        return [(name, x is None) for name, x in zip(labels.names, labels.coords)]

    if axes(first.labels) != axes(other.labels):
        raise ValueError(f"{other.path} has other axes than {first.path}")
    if first.variables.keys() != other.variables.keys():
        raise ValueError(f"{other.path} has other variables than {first.path}; see --value")
    for name in first.labels.names:
        if _units(first.labels, name) != _units(other.labels, name):
            raise ValueError(f"{other.path} has {name} in other units than {first.path}")


class FileSeries:
    """The array that several files make together.

    They follow each other along one axis. If each file is one step, that is a new first axis.
    """

    def __init__(self, parts: Sequence[Source]) -> None:
        for part in parts[1:]:
            _check_alike(parts[0], part)
        self.parts = list(parts)
        self.labels = parts[0].labels
        self.axis = 0
        self._is_new = False
        if len(parts) > 1:
            self._arrange()

    @property
    def changed_axes(self) -> set[str]:
        """The axes whose coordinates are not the first file's."""
        first = dict(zip(self.parts[0].labels.names, self.parts[0].labels.coords))
        axes = zip(self.labels.names, self.labels.coords)
        return {name for name, x in axes if name not in first or _vary([x, first[name]])}

    def _arrange(self) -> None:
        """Find the axis along which the files follow each other, and put them in its order."""
        by_axis = list(zip(*(part.labels.coords for part in self.parts)))
        varying = [axis for axis, coords in enumerate(by_axis) if _vary(coords)]
        apart = [j for j in varying if _are_apart(by_axis[j])]
        if varying and not apart:
            names = [self.labels.names[j] for j in varying]
            raise ValueError(f"the files overlap along {names}; each must have steps of its own")
        if apart:
            self.axis = next((j for j in apart if are_times(by_axis[j][0])), apart[0])
            self.parts.sort(key=lambda part: np.sort(part.labels.coords[self.axis])[0])  # type: ignore[arg-type]
            self.labels = self.parts[0].labels.moved(
                [self._union(j) if j in varying else None for j in range(len(by_axis))]
            )
        elif (axis := self.parts[0].series_axis) is not None and not are_times(by_axis[axis][0]):
            self.axis, count = axis, sum(part.values.shape[axis] for part in self.parts)
            self.labels = self.labels.moved(
                [np.arange(count) if j == axis else None for j in range(len(by_axis))]
            )
        else:
            self._add_axis(by_axis)

    def _union(self, axis: int) -> Any:
        """The coordinates of all the files along an axis, as they were given."""
        positions = np.concatenate([part.labels.coords[axis] for part in self.parts])
        given = [part.labels.original(axis) for part in self.parts]
        whole = given[0].append(given[1:]) if hasattr(given[0], "append") else np.concatenate(given)
        firsts = np.unique(positions, return_index=True)[1]
        return whole[np.sort(firsts) if axis == self.axis else firsts]

    def _add_axis(self, by_axis: Sequence[Sequence[Any]]) -> None:
        """Add a first axis of time, with dates from the files or their names if they have any."""
        if any(are_times(of_axis[0]) for of_axis in by_axis) or _NEW_AXIS in self.labels.names:
            raise ValueError("the files cover the same times; each must have steps of its own")
        known = [part.date for part in self.parts if part.date is not None]
        dates = np.concatenate(known) if len(known) == len(self.parts) else None
        dates = dates_in([part.path.name for part in self.parts]) if dates is None else dates
        if dates is not None:
            if len(np.unique(dates)) < len(dates):
                raise ValueError("some of the files are for the same time")
            self.parts, dates = [self.parts[k] for k in np.argsort(dates)], np.sort(dates)
        old, extra = self.labels, self.labels.extra
        if extra is not None:
            coords = {k: x for k, x in extra["coords"].items() if k != _NEW_AXIS}
            if dates is not None:
                coords[_NEW_AXIS] = ((_NEW_AXIS,), pack(dates), {})
            extra = extra | {"coords": coords}
        originals = {axis + 1: x for axis, x in old.originals.items()}
        self.labels = Labels((_NEW_AXIS, *old.names), [dates, *old.coords], extra, originals)
        self._is_new = True

    def _places(self, part: Source) -> dict[int, Array]:
        """By axis, the places of a file's coordinates among those of all files, if they differ."""
        if self._is_new:  # all the parts have the same
            return {}
        pairs = enumerate(zip(part.labels.coords, self.labels.coords))
        return {
            axis: places
            for axis, (x, whole) in pairs
            if x is not None and whole is not None and axis != self.axis
            if _vary([x, whole]) and (places := find(x, whole)) is not None
        }

    def _spread(self, part: Source, values: CellValues, lacking: float) -> CellValues:
        """A part's values on the coordinates of all, with `lacking` at those that it has not."""
        values = np.broadcast_to(values, part.values.shape)
        for axis, places in self._places(part).items():
            source = np.full(len(self.labels.coords[axis]), -1)  # type: ignore[arg-type]
            source[places] = np.arange(len(places))
            is_there = (source >= 0).reshape(-1, *[1] * (values.ndim - axis - 1))
            values = np.where(is_there, np.take(values, source, axis), lacking)
        return values[None] if self._is_new else values

    def _gathered(self, arrays: Sequence[CellValues], lacking: float = np.nan) -> CellValues:
        """One array for the series, from one for each file."""
        if len(arrays) == 1:
            return arrays[0]
        pieces = [self._spread(part, array, lacking) for part, array in zip(self.parts, arrays)]
        if len({piece.shape[: self.axis] + piece.shape[self.axis + 1 :] for piece in pieces}) > 1:
            raise ValueError("the files differ in shape, and make no one series")
        library = optional("dask.array", "dask") if any(map(is_lazy, pieces)) else np
        return library.concatenate(pieces, self.axis)

    @cached_property
    def variables(self) -> dict[str, FileVariable]:
        variables = {}
        for name, first in self.parts[0].variables.items():
            pieces = [part.variables[name] for part in self.parts]
            masks = [each.may_fill for each in pieces if each.may_fill is not None]
            may_fill = self._gathered(masks, False) if masks else None
            values = self._gathered([each.values for each in pieces])
            variables[name] = FileVariable(values, first.description, may_fill)
        return variables

    @property
    def values(self) -> CellValues:
        """The values of the first variable."""
        return next(iter(self.variables.values())).values

    @property
    def sides(self) -> dict[str, CellValues]:
        roles = self.parts[0].sides
        return {role: self._gathered([part.sides[role] for part in self.parts]) for role in roles}

    def part_of(self, index: int, values: CellValues) -> CellValues:
        """The cells of one file."""
        if len(self.parts) == 1:
            return values
        if self._is_new:
            return values[index]
        steps = spans(part.values.shape[self.axis] for part in self.parts)[index]
        values = values[(slice(None),) * self.axis + (steps,)]
        for axis, places in self._places(self.parts[index]).items():
            values = np.take(values, places, axis)
        return values


def _are_apart(coords: Sequence[Array]) -> bool:
    """Whether no two files share a coordinate along this axis."""
    if len({x.dtype.kind in "iuf" or x.dtype.kind for x in coords}) > 1:
        raise ValueError("the files have coordinates of different kinds along one axis")
    return len(np.unique(np.concatenate(coords))) == sum(len(np.unique(x)) for x in coords)
