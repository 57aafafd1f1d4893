"""The one way in for whatever is to be filled: it is taken apart into arrays, and put together."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from glampen._axes.coordinates import as_positions
from glampen._axes.maps import is_time
from glampen._base import Array, is_lazy
from glampen._containers.containers import Container, container_of
from glampen._containers.datasets import GroupContainer, measured_groups
from glampen._containers.frames import Frame, frame_of
from glampen._containers.labels import is_data_array
from glampen._containers.new_rows import reindexed, with_absent_rows
from glampen._containers.table_roles import coordinates, read_roles
from glampen._containers.tables import TableContainer


class DataOptions(NamedTuple):
    """What the user has said about how to read a table or a Dataset."""

    axes: Sequence[Any] | None = None
    step: Any = None
    named: Collection[Any] = ()  # what they have called variables
    sides: Collection[Any] = ()  # the columns or variables that hold weights and the like
    known_classes: Mapping[str, list[Any]] | None = None


class Parts(NamedTuple):
    """The user's data as one or more containers, and the way to put them together again."""

    containers: list[Container]
    join: Callable[[list[Any]], Any]  # from what each container gives back, the whole

    def single(self) -> Container:
        """The only container, for a call that takes no Dataset."""
        if isinstance(self.containers[0], GroupContainer):
            raise TypeError("y is a Dataset; pass one of its variables")
        return self.containers[0]


def _steps(step: Any, names: Sequence[Any], coords: Sequence[Array | None]) -> dict[int, Any]:
    """The option `step` by the number of the axis.

    A single step is for the time axis, or else for the only axis of numbers.
    """
    if isinstance(step, list | tuple):
        step = {axis: each for axis, each in enumerate(step) if each is not None}
    ordered = [j for j, x in enumerate(coords) if x is not None and x.dtype.kind not in "US"]
    timed = [j for j in ordered if is_time(str(names[j]), np.asarray(coords[j]))]
    if not isinstance(step, Mapping):
        if len(timed or ordered) != 1:
            raise ValueError(f"say which axis has the step, as in step={{{names[0]!r}: {step!r}}}")
        return {(timed or ordered)[0]: step}
    numbers: dict[Any, int] = {j: j for j in range(len(names))}
    numbers |= {"time": timed[0]} if timed else {}
    numbers |= {name: j for j, name in enumerate(names)}
    if unknown := [axis for axis in step if axis not in numbers]:
        raise ValueError(f"step names the axis {unknown[0]!r}, and the axes are {list(names)}")
    return {numbers[axis]: each for axis, each in step.items()}


def _table_parts(frame: Frame, options: DataOptions) -> Parts:
    if len(frame) == 0:
        raise ValueError("y must be an array with at least one cell; the table has no rows")
    roles = read_roles(frame, options.axes, options.named, options.sides)
    is_new = np.zeros(len(frame), bool)
    if options.step is not None:
        if not roles.axes:
            raise ValueError("step needs a column of dates, or one that `axes` names")
        names = ["index" if frame.names[k] is None else frame.names[k] for k in roles.axes]
        coords = [coordinates(frame, k) for k in roles.axes]
        for axis, step in _steps(options.step, names, coords).items():
            frame, old_rows = with_absent_rows(frame, roles.axes, roles.axes[axis], step)
            is_new = (old_rows < 0) | is_new[old_rows]
    container = TableContainer(frame, roles, is_new, options.known_classes or {})
    return Parts([container], lambda results: results[0])


def _with_steps(labelled: Any, step: Any) -> Any:
    """A DataArray or a Dataset with the coordinates that are absent at the `step`."""
    dims = list(labelled.dims)
    coords = [as_positions(labelled.indexes[d]) if d in labelled.indexes else None for d in dims]
    for axis, each in ({} if step is None else _steps(step, dims, coords)).items():
        labelled = reindexed(labelled, dims[axis], each)
    return labelled


def _in_old_dtype(array: Any, dtype: np.dtype[Any]) -> Any:
    """The array as integers again, if new rows made floats of it and all are filled."""
    if array.dtype == dtype or dtype.kind not in "biu":
        return array
    if is_lazy(array.data) or array.isnull().any():
        return array
    return array.copy(data=np.round(array.data.astype(float)).astype(dtype))


def _dataset_parts(dataset: Any, options: DataOptions) -> Parts:
    longer = _with_steps(dataset, options.step)
    groups = measured_groups(dataset, options.named, options.sides)
    if not groups:
        raise ValueError("the Dataset has no measured variable of numbers")

    def join(results: list[Any]) -> Any:
        filled = {name: array for group in results for name, array in group.items()}
        return longer.assign(
            {k: _in_old_dtype(v, dataset[k].dtype).variable for k, v in filled.items()}
        )

    return Parts([GroupContainer(longer, names) for names in groups], join)


def take_apart(y: Any, options: DataOptions | None = None) -> Parts:
    """The containers of the user's data.

    Only a Dataset can have several: one for each set of dimensions.
    """
    options = options or DataOptions()
    if (frame := frame_of(y)) is not None:
        return _table_parts(frame, options)
    if options.axes is not None:
        raise ValueError("`axes` names the columns of a table, and y is an array already")
    if "xarray" in sys.modules and isinstance(y, sys.modules["xarray"].Dataset):
        return _dataset_parts(y, options)
    if options.sides:
        raise ValueError(f"y is an array, so {next(iter(options.sides))!r} names no column of it")
    if is_data_array(y):
        longer = container_of(_with_steps(y, options.step))
        return Parts([longer], lambda results: _in_old_dtype(results[0], y.dtype))
    if options.step is not None:
        raise ValueError("`step` adds rows, so y must carry its coordinates: use pandas or xarray")
    return Parts([container_of(y)], lambda results: results[0])
