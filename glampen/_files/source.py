"""A file that has been read, and that can be written again with its holes filled."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array, CellValues, Dataset, Slices, dimensions, is_lazy, spans
from glampen._containers.containers import Description
from glampen._containers.labels import Labels
from glampen._files.comparing import Difference
from glampen._results.replacing import replacing
from glampen._runtime import require_memory

ONLY = "the array"  # the name of a file's one variable
FLAG = "filled"  # the extra result that marks the cells; the others are limits of intervals
BY_CHUNK = "read it by chunk with --by-chunk"
BYTES_PER_CELL = 64.0  # for a file's numbers and a fit to them
_MOST_LAZY_CELLS, _MOST_CHUNKS = 1e11, 2e6  # beyond these, reading by chunk would take days
COMPRESSED_ENDINGS = (".gz", ".bz2", ".xz", ".zip")


class FileVariable(NamedTuple):
    """One variable of a file."""

    values: CellValues  # NaN where they are missing
    description: Description = Description()
    may_fill: CellValues | None = None  # False where a cell must stay as it is, even without value


class Patches(NamedTuple):
    """What filling changes of one variable."""

    estimates: CellValues  # NaN in the cells that stay as they are
    extras: dict[str, CellValues]  # shaped like them

    def map(self, function: Callable[[CellValues], CellValues]) -> Patches:
        return Patches(function(self.estimates), {k: function(v) for k, v in self.extras.items()})


def ending(path: Path) -> str:
    """The part of a name that tells the format, such as .csv or .nii.gz."""
    count = 2 if path.suffix.lower() in COMPRESSED_ENDINGS else 1
    return "".join(path.suffixes[-count:]).lower()


def beside(target: Path, extra: str) -> Path:
    """The file for an extra result, where the format has no room for it."""
    cut = len(target.name) - len(ending(target))
    word = "flag" if extra == FLAG else extra
    return target.with_name(f"{target.name[:cut]}_{word}{target.name[cut:]}")


def free_name(name: str, extra: str, taken: Collection[str]) -> str:
    """A name for an extra result within the file, which may have been filled before."""
    names = (f"{name}_{extra}" + (f"_{k}" if k > 1 else "") for k in itertools.count(1))
    return next(candidate for candidate in names if candidate not in taken)


def blocks(array: CellValues) -> Iterator[Slices]:
    """The slices of a Dask array's chunks, or one for all of another array."""
    chunks = array.chunks if is_lazy(array) else [(n,) for n in array.shape]
    return itertools.product(*map(spans, chunks))


def require_room(path: Path, shape: tuple[int, ...], remedy: str, count: int = 1) -> None:
    """Refuse `count` variables of this shape, if memory cannot hold them and a fit."""
    what = f"{path}, with {dimensions(shape)} cells,"
    require_memory(BYTES_PER_CELL * count * math.prod(shape), what, remedy)


def require_time(path: Path, shape: Sequence[int], chunk: Sequence[int]) -> None:
    """Refuse an array that is too large even by chunk."""
    chunks = math.prod(-(-length // max(size, 1)) for length, size in zip(shape, chunk))
    if math.prod(shape) > _MOST_LAZY_CELLS or chunks > _MOST_CHUNKS:
        raise ValueError(
            f"{path} has {dimensions(tuple(shape))} cells in {chunks:,} chunks, and the limits are "
            f"{_MOST_LAZY_CELLS:.0e} cells and {_MOST_CHUNKS:,.0f} chunks; take a part of it"
        )


def check_numbers(what: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"{what} must hold real numbers; got dtype {dtype}")


def cut_short(path: Path, detail: object) -> ValueError:
    return ValueError(f"{path} is cut short or damaged ({' '.join(str(detail).split())})")


def axis_names(given: Sequence[str] | None, defaults: Sequence[str]) -> tuple[str, ...]:
    if given and (len(given) != len(defaults) or len(set(given)) < len(given)):
        raise ValueError(f"the array has {len(defaults)} axes, and --axes names {len(set(given))}")
    return tuple(given or defaults)


def pick_values(
    path: Path, grids: Sequence[Sequence[str]], known: Collection[str], is_filling: bool
) -> Sequence[Sequence[str]]:
    """The `grids`, once it is clear that they name the arrays to use.

    Each grid lists measured arrays that share their axes, and the largest comes first. Only filling
    takes more than one array, so otherwise the user is asked to choose.
    """
    if not grids or (len(grids[0]) > 1 and not is_filling):
        names = list(grids[0] if grids else known)
        raise ValueError(f"say which array to use with --value; {path} holds {names}")
    return grids


class Source:
    """Some variables of a file that share a grid, and the `sides` that go with them, by role."""

    has_room = False  # for extra results within the file
    has_names = True  # for its axes, by which it can be matched to another file
    series_axis: int | None = None  # along which several such files follow each other
    date: Array | None = None  # of the whole file, if it has just one
    context: Dataset | None = None  # the variables and attributes that a CF file has around it
    other_grids: Sequence[Sequence[str]] = ()  # the further variables to fill, by grid
    left_alone: Sequence[str] = ()  # the numbers that were taken for flags, ids and the like

    def __init__(
        self,
        path: Path,
        variables: Mapping[str, FileVariable],
        labels: Labels,
        sides: Mapping[str, CellValues] | None = None,
    ) -> None:
        self.path = path
        self.variables = dict(variables)
        self.labels = labels
        self.sides = dict(sides or {})

    @property
    def values(self) -> CellValues:
        """The values of the first variable."""
        return next(iter(self.variables.values())).values

    def hole_rules(self) -> Counter[str]:
        """How many cells each rule has made a hole."""
        raise NotImplementedError

    def has_extra(self, name: str, extra: str) -> bool:
        """Whether an earlier fill has left this extra result of a variable."""
        return False

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        """Write a copy with these patches, and with the extra results if the file has room."""
        raise NotImplementedError

    def check_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        """Read the copy back, and raise the first `Difference` that is no patch."""
        raise NotImplementedError

    def write_like(self, path: Path, values: CellValues) -> None:
        """Write other values on the same grid, as a file of the same kind."""
        raise NotImplementedError

    def write_extra(self, path: Path, patches: Patches, extra: str) -> None:
        """Write one extra result as a file of its own."""
        self.write_like(path, patches.extras[extra])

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
        """All the files that filling to this target will write."""
        apart = [] if self.has_room else [beside(target, extra) for extra in extras]
        return [target, *apart, *self.companions(target)]

    def write_checked(self, path: Path, patches: Mapping[str, Patches]) -> None:
        """Write a copy, read it back, and refuse it if more than the holes have changed."""
        self.write_copy(path, patches)
        try:
            self.check_copy(path, patches)
        except Difference as error:
            message = f"the filled copy of {self.path} would differ in more than its holes: {error}"
            raise Difference(f"{message}; nothing was written") from None

    def write_filled(
        self, target: Path, patches: Mapping[str, Patches], stack: contextlib.ExitStack
    ) -> None:
        """Write the checked copy and the files that go with it.

        They take their places when the stack is closed without an error.
        """
        self.write_checked(stack.enter_context(replacing(target)), patches)
        for patch in () if self.has_room else patches.values():
            for extra in patch.extras:
                self.write_extra(
                    stack.enter_context(replacing(beside(target, extra))), patch, extra
                )
        for copy, original in self.companions(target).items():
            stack.enter_context(replacing(copy)).write_bytes(original.read_bytes())
