"""The names and coordinates of axes: set aside for the fit, and put back on results."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from glampen._axes import calendars
from glampen._axes.coordinates import as_numbers, as_positions
from glampen._axes.ordered_text import read_positions
from glampen._base import Array, CellResult, CellValues, DataArray, optional, reals
from glampen._containers.indexes import Packed, PackedIndex, in_zone_of, pack, unpack
from glampen._containers.packing import RANGE_ATTRIBUTES, packing_of
from glampen._storable import storable


def is_data_array(value: object) -> TypeGuard[DataArray]:
    # Whoever holds a DataArray has imported xarray already.
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _plain(value: object) -> Any:
    """An attribute in a form that a model file can hold."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _with_its_type(coord: DataArray) -> Any:
    """A coordinate with its time zone, which older versions of xarray show only in the index."""
    index = coord.indexes.get(coord.name)
    return index if getattr(index, "tz", None) is not None else coord


def is_row_count(index: Any) -> bool:
    """Whether a pandas index only numbers the rows, as it does where nobody has set one."""
    is_default = type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1
    return is_default and index.name is None


def index_positions(index: Any) -> Array | None:
    """The coordinates that a pandas index gives, or None if it does not say where the rows lie."""
    is_ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    is_shuffled = index.dtype.kind in "iu" and index.name is None and not is_ordered
    if index.nlevels > 1 or index.hasnans or is_row_count(index) or is_shuffled:
        return None
    positions = as_positions(index)
    if positions.dtype.kind != "U":
        return positions
    try:  # a header that was read from a file is text, also where it holds years
        numbers = positions.astype(float)
    except ValueError:
        return positions
    return numbers if (np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all() else positions


@storable("labels")
@dataclass(eq=False)
class Labels:
    """The names and coordinates of an array's axes."""

    names: tuple[str, ...]
    coords: list[Array | None]  # numbers, dates, or the text of categories
    # What else a DataArray carries. Without it, results stay plain arrays.
    extra: dict[str, Any] | None = field(default=None)
    # By axis, the coordinates as they were given, where that was in another form.
    originals: dict[int, Packed] = field(default_factory=dict)
    is_table: bool = False  # from pandas, whose axes need have no names
    column_ids: list[str] | None = None  # of a table whose columns have numbers in no order

    @classmethod
    def of(cls, array: DataArray) -> Labels:
        """The labels of a DataArray."""
        for dim in array.dims:
            if dim in array.indexes and array.indexes[dim].nlevels > 1:
                raise ValueError(f"the dimension {dim!r} has a MultiIndex; unstack it")
        described = {
            name: (tuple(coord.dims), pack(_with_its_type(coord)), _plain(coord.attrs))
            for name, coord in array.coords.items()
        }
        attrs = {k: value for k, value in array.attrs.items() if k not in RANGE_ATTRIBUTES}
        extra = {"name": _plain(array.name), "attrs": _plain(attrs), "coords": described}
        given = [described[dim][1] if dim in described else None for dim in array.dims]
        coords = [None if x is None else as_positions(unpack(x)) for x in given]
        return cls(tuple(array.dims), coords, extra, _originals(given, coords))

    @classmethod
    def of_table(cls, table: Any) -> Labels:
        """The labels of a Series or a DataFrame."""
        defaults = ("index", "columns")
        names = [str(axis.name or default) for axis, default in zip(table.axes, defaults)]
        names = names if len(set(names)) == len(names) else list(defaults)
        coords = list(map(index_positions, table.axes))
        given = [None if x is None else pack(axis) for x, axis in zip(coords, table.axes)]
        labels = cls(tuple(names), coords, None, _originals(given, coords), is_table=True)
        if table.ndim == 2 and coords[1] is None and not is_row_count(table.columns):
            labels.column_ids = list(map(str, table.columns))
        return labels

    def level_names(self, axis: int) -> list[str] | None:
        """What each index along the axis is called, if anything."""
        if self.coords[axis] is None:
            return self.column_ids if axis == 1 else None
        return list(map(str, self.original(axis)))

    def original(self, axis: int) -> Any:
        """The coordinates as they were given."""
        return unpack(self.originals[axis]) if axis in self.originals else self.coords[axis]

    def _was_given_as_text(self, axis: int) -> bool:
        given = self.originals.get(axis)
        return isinstance(given, np.ndarray) and given.dtype.kind == "U"

    def takes_text(self, axis: int) -> bool:
        """Whether the axis's coordinates are written as labels, or in a calendar of its own."""
        x = self.coords[axis]
        is_text = self._was_given_as_text(axis)
        return x is not None and (x.dtype.kind in "UO" or (is_text and x.dtype.kind != "M"))

    def _new_coordinates(self, axis: int, given: Any) -> Packed:
        """Coordinates to predict at, in the axis's own form.

        Text is read as on the axis, and times are shown in its zone.
        """
        new, old = pack(given if np.ndim(given) else np.atleast_1d(given)), self.coords[axis]
        is_text = self._was_given_as_text(axis)
        if isinstance(new, PackedIndex) or old is None or (is_text and new.dtype.kind == "U"):
            return new
        if calendar := calendars.calendar_of(old):
            if calendars.calendar_of(new):
                return new
            return calendars.from_days(as_numbers("at", new, calendar), calendar)
        if old.dtype.kind != "M":
            return new
        if new.dtype.kind == "U":
            read = read_positions(new)
            new = read if read is not None and read.dtype.kind == "M" else new.astype("datetime64")
        return in_zone_of(self.originals.get(axis), new.astype(np.result_type(new, old)))

    def moved(self, at: Sequence[Any]) -> Labels:
        """The labels of a new grid `at`.

        None keeps an axis as it is. An axis that is given as the rows of a matrix has no
        coordinates.
        """
        coords, originals = list(self.coords), dict(self.originals)
        extra = self.extra and self.extra | {"coords": dict(self.extra["coords"])}
        for axis, (name, x) in enumerate(zip(self.names, at)):
            if x is None:
                continue
            new = self._new_coordinates(axis, x) if np.ndim(x) <= 1 else None
            coords[axis] = None if new is None else _positions_like(new, self.coords[axis])
            originals.pop(axis, None)
            if new is not None and _differs(new, coords[axis]):
                originals[axis] = new
            if extra is not None:
                attrs = extra["coords"].get(name, (None, None, {}))[2]
                extra["coords"] = {k: v for k, v in extra["coords"].items() if name not in v[0]}
                if new is not None:
                    extra["coords"][name] = ((name,), new, attrs)
        return Labels(self.names, coords, extra, originals, self.is_table)

    def wrap(self, values: CellValues) -> CellResult:
        """Values as a DataArray, if the labels came from one."""
        if self.extra is None:
            return values
        coords = {
            k: (dims, unpack(x), about) for k, (dims, x, about) in self.extra["coords"].items()
        }
        return optional("xarray", "xarray").DataArray(
            values, coords, self.names, self.extra["name"], dict(self.extra["attrs"])
        )

    def align(self, name: str, values: ArrayLike | Labelled) -> ArrayLike:
        """Labelled values along our axes, matched by name and by coordinate."""
        other = labelled(values)
        if other is None:
            return values
        array, axes = other.values, self._axes_of(name, other.labels)
        for their_axis, (axis, theirs) in enumerate(zip(axes, other.labels.coords)):
            ours = self.coords[axis]
            if theirs is None or ours is None or _are_same(ours, theirs):
                continue
            if (places := find(ours, theirs)) is None or (places < 0).any():
                raise ValueError(
                    f"{name} lacks some of the coordinates that y has along "
                    f"{self.names[axis]!r}, or repeats them"
                )
            array = array[(slice(None),) * their_axis + (places,)]
        spread = tuple(slice(None) if axis in axes else None for axis in range(len(self.names)))
        return array.transpose(np.argsort(axes).tolist())[spread]

    def _axes_of(self, name: str, other: Labels) -> list[int]:
        """For each axis of the other array, the number of ours that it is.

        Tables go by order where names do not match.
        """
        unknown = [dim for dim in other.names if dim not in self.names]
        if not unknown:
            return [self.names.index(dim) for dim in other.names]
        d = len(other.names)
        may_go_by_order = self.is_table or (other.is_table and d == len(self.names))
        if not may_go_by_order or d > len(self.names):
            raise ValueError(f"{name} has the dimension {unknown[0]!r}, but y has {self.names}")
        unused = (axis for axis, dim in enumerate(self.names) if dim not in other.names)
        return [self.names.index(dim) if dim in self.names else next(unused) for dim in other.names]


def _differs(given: Packed, positions: Array | None) -> bool:
    return isinstance(given, PackedIndex) or positions is None or given.dtype != positions.dtype


def _originals(given: Sequence[Packed | None], coords: Sequence[Array | None]) -> dict[int, Packed]:
    """By axis, the coordinates as given, where they differ from those that are used."""
    pairs = enumerate(zip(given, coords))
    return {
        axis: original
        for axis, (original, x) in pairs
        if original is not None and _differs(original, x)
    }


def _positions_like(given: Packed, axis: Array | None) -> Array:
    """New coordinates, read as those of this axis are.

    A few labels need not make an ordered axis by themselves.
    """
    positions = as_positions(unpack(given))
    if positions.dtype.kind != "U" or axis is None or axis.dtype.kind == "U":
        return positions
    return positions if (read := read_positions(positions)) is None else read


def _comparable(ours: Array, theirs: Array) -> tuple[Array, Array] | None:
    """Two vectors of coordinates in one form, or None if they are of different kinds."""
    if calendars.calendar_of(ours) != calendars.calendar_of(theirs):
        return None
    if calendars.calendar_of(ours):
        return calendars.to_ticks(ours), calendars.to_ticks(theirs)
    if theirs.dtype.kind == "U" != ours.dtype.kind:
        theirs = _positions_like(theirs, ours)
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    return (ours, theirs) if len(kinds) == 1 or kinds <= set("iuf") else None


def _are_same(ours: Array, theirs: Array) -> bool:
    pair = _comparable(ours, theirs)
    return pair is not None and np.array_equal(*pair)


def find(ours: Array, theirs: Array) -> Array | None:
    """Where each of our coordinates lies among theirs, or -1.

    It is None if theirs are of another kind, or repeat.
    """
    if (pair := _comparable(ours, theirs)) is None or len(np.unique(pair[1])) < len(theirs):
        return None
    ours, theirs = pair
    if np.float32 in (ours.dtype, theirs.dtype):  # one may be the other, rounded
        ours, theirs = ours.astype(np.float32), theirs.astype(np.float32)
    order = np.argsort(theirs)
    places = order[np.searchsorted(theirs[order], ours).clip(max=len(order) - 1)]
    return np.where(theirs[places] == ours, places, -1)


def renamed(values: CellResult, name: str) -> CellResult:
    """A result under a name of its own.

    One that is not in the units of y must not carry y's name and attributes.
    """
    if is_data_array(values):
        values.name, values.attrs = name, {}
    return values


def stack(arrays: Sequence[CellResult], name: str, coords: Array) -> CellResult:
    """Results along a new first axis, with this name and these coordinates in a DataArray."""
    if not is_data_array(arrays[0]):
        return np.stack(arrays)
    return optional("xarray", "xarray").concat(arrays, name).assign_coords({name: coords})


class Labelled(NamedTuple):
    """An array with the names and coordinates of its axes."""

    values: CellValues
    labels: Labels

    def __array__(self) -> Array:
        return np.asarray(self.values)


def values_of(array: DataArray) -> CellValues:
    """A DataArray's values, with NaN in the cells that its attributes mark as missing."""
    packing = packing_of(array)
    return array.data if packing is None else packing.unpack(array.data)


def labelled(value: Any) -> Labelled | None:
    """The values and labels of an xarray or pandas object, or None for anything else."""
    if isinstance(value, Labelled):
        return value
    if is_data_array(value):
        return Labelled(values_of(value), Labels.of(value))
    if not is_pandas(value):
        return None
    columns = (value if value.ndim == 2 else value.to_frame()).items()
    numbers = [reals(f"column {name!r}", column) for name, column in columns]
    return Labelled(np.array(numbers).T.reshape(value.shape), Labels.of_table(value))
