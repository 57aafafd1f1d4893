"""A file that has been read, and that can be written again with its holes filled."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array, CellValues, Dataset, Slices, dimensions, is_lazy, spans
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._results.replacing import replacing
from glampen._runtime import require_memory

FLAG = "filled"  # the extra result that marks the cells; the others are limits of intervals
BY_CHUNK = "read it by chunk with --by-chunk"
_BYTES_PER_CELL = 64.0  # for a file's numbers and a fit to them
_SECOND_ENDINGS = (".gz", ".bz2", ".xz", ".zip")


class Filled(NamedTuple):
    estimates: CellValues  # NaN in the cells that stay as they are
    extras: dict[str, CellValues]  # shaped like them

    def map(self, function: Any) -> Filled:
        return Filled(function(self.estimates), {k: function(v) for k, v in self.extras.items()})


def ending(path: Path) -> str:
    """Such as .csv, or .nii.gz."""
    count = 2 if path.suffix.lower() in _SECOND_ENDINGS else 1
    return "".join(path.suffixes[-count:]).lower()


def beside(target: Path, extra: str) -> Path:
    """The file for an extra result, where the format has no room for it."""
    cut = len(target.name) - len(ending(target))
    word = "flag" if extra == FLAG else extra
    return target.with_name(f"{target.name[:cut]}_{word}{target.name[cut:]}")


def free_name(name: str, extra: str, taken: Collection[str]) -> str:
    """For an extra result within the file, which may have been filled before."""
    names = (f"{name}_{extra}" + (f"_{k}" if k > 1 else "") for k in itertools.count(1))
    return next(own for own in names if own not in taken)


def blocks(array: CellValues) -> Iterator[Slices]:
    chunks = array.chunks if is_lazy(array) else [(n,) for n in array.shape]
    return itertools.product(*map(spans, chunks))


def put_estimates(stored: Any, packing: Packing, estimates: CellValues) -> None:
    """Into an array of stored numbers, in memory or in a file. The other cells keep their bits."""
    beyond = 0
    for slices in blocks(estimates):
        new = np.asarray(estimates[slices])
        if (holes := ~np.isnan(new)).any():
            block = np.array(stored[slices])
            block[holes] = packing.pack(new[holes], block.dtype)
            stored[slices] = block
            beyond += packing.count_beyond(new[holes])
    packing.warn_beyond(beyond)


def require_room(path: Path, shape: tuple[int, ...], remedy: str) -> None:
    what = f"{path}, with {dimensions(shape)} cells,"
    require_memory(_BYTES_PER_CELL * math.prod(shape), what, remedy)


def check_numbers(what: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"{what} must hold real numbers; got dtype {dtype}")


def cut_short(path: Path, detail: object) -> ValueError:
    return ValueError(f"{path} is cut short or damaged ({' '.join(str(detail).split())})")


def axis_names(given: Sequence[str] | None, defaults: Sequence[str]) -> tuple[str, ...]:
    if given and (len(given) != len(defaults) or len(set(given)) < len(given)):
        raise ValueError(f"the array has {len(defaults)} axes, and --axes names {len(set(given))}")
    return tuple(given or defaults)


def pick_value(path: Path, candidates: Sequence[str], known: Collection[str]) -> str:
    """Its name may be left out if only one array could be meant."""
    if len(candidates) != 1:
        raise ValueError(f"say which array to use with --value; {path} holds {list(known)}")
    return candidates[0]


class Source:
    """`arrays` hold the numbers by role, with NaN where they are missing."""

    has_room = False  # for extra results within the file
    has_names = True  # for its axes, by which it can be matched to another file
    series_axis: int | None = None  # along which several such files follow each other
    date: Array | None = None  # of the whole file, if it has just one
    context: Dataset | None = None  # the variables and attributes that a CF file has around it

    def __init__(self, path: Path, arrays: Mapping[str, CellValues], labels: Labels) -> None:
        self.path = path
        self.arrays = dict(arrays)
        self.labels = labels

    def write_copy(self, path: Path, filled: Filled) -> None:
        """The file with its holes filled, and with the extra results if it has room."""
        raise NotImplementedError

    def write_like(self, path: Path, values: CellValues) -> None:
        """Other values on the same grid, as a file of the same kind."""
        raise NotImplementedError

    def write_with_absent_rows(self, path: Path, axis: int, step: object) -> None:
        """The file with an empty row for each coordinate that is absent along the axis."""
        raise ValueError(
            f"--step adds rows to a table, and {self.path} holds an array; in Python, open it with "
            "xarray and call gp.fill(data, step=...)"
        )

    def join(self, parts: Sequence[Path], axis: str, path: Path) -> None:
        """Make one file of several such files, which follow each other along the axis."""
        raise NotImplementedError

    @property
    def can_join(self) -> bool:
        return type(self).join is not Source.join

    def companions(self, target: Path) -> dict[Path, Path]:
        """Files that go with a copy, each with its original."""
        return {}

    def outputs(self, target: Path, extras: Collection[str]) -> list[Path]:
        apart = [] if self.has_room else [beside(target, extra) for extra in extras]
        return [target, *apart, *self.companions(target)]

    def write_filled(self, target: Path, filled: Filled, stack: contextlib.ExitStack) -> None:
        """The files take their places when the stack is closed without an error."""
        self.write_copy(stack.enter_context(replacing(target)), filled)
        for extra, values in {} if self.has_room else filled.extras.items():
            self.write_like(stack.enter_context(replacing(beside(target, extra))), values)
        for copy, original in self.companions(target).items():
            stack.enter_context(replacing(copy)).write_bytes(original.read_bytes())
