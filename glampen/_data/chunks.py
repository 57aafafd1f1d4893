"""Cells held in Dask arrays. Every sum is one pass, on whichever scheduler is in force."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from glampen._base import Array, CellValues, Chunks, DaskArray, Slices, T, optional
from glampen._containers.lazy import lazy_cells, like_chunks
from glampen._data.cells import Cleaned, Faults, RawCells, Summary, clean, summarize
from glampen._data.data import Data, Reducer
from glampen._designs.operator import Operator
from glampen._families.family import Family
from glampen._runtime import checkpoint, require_memory


def _add(*results: Any) -> Any:
    """The sum of the chunks' results. Tuples add entry by entry, and keep their field names."""
    first = results[0]
    if isinstance(first, tuple):
        sums = (_add(*parts) for parts in zip(*results))
        return first._make(sums) if hasattr(first, "_make") else tuple(sums)
    return functools.reduce(lambda a, b: a + b, results)


def _read(family: Family, origin: tuple[int, ...], *arrays: Array) -> Cleaned:
    """One chunk, checked. `arrays` are those of `RawCells`, and a multiplier of the weights."""
    *raw, multiplier = arrays
    cells, faults = clean(RawCells(*raw), family, origin)
    return Cleaned(cells if multiplier is None else cells.scaled(multiplier), faults)


class _Survey(NamedTuple):
    faults: Faults
    summary: Summary


def _survey(family: Family, origin: tuple[int, ...], *arrays: Array) -> _Survey:
    """The first pass over a chunk."""
    cells, faults = _read(family, origin, *arrays)
    return _Survey(faults, summarize(cells, family))


class _Job(Generic[T]):
    """What a pass does with each chunk. An object, so that Dask does not search its contents."""

    def __init__(self, reducer: Reducer[T], operator: Operator, gram: bool) -> None:
        self.reducer = reducer
        self.operator = operator
        self.pairs = [cross.pairs for cross in operator.crosses] if gram else None


def _run(job: _Job[T], family: Family, origin: tuple[int, ...], *arrays: Array) -> T:
    """One task of a pass: read a chunk, and reduce it with its rows of the design."""
    cells = _read(family, origin, *arrays).cells
    rows = job.operator.block(cells.slices, job.pairs)
    with np.errstate(all="ignore"):
        return job.reducer(cells, rows)


def _observed(*arrays: Array, family: Family) -> Array:
    return _read(family, (0,) * arrays[0].ndim, *arrays).cells.observed


class ChunkedData(Data):
    """Cells that are read, checked and reduced one chunk at a time."""

    chunks: Chunks

    def __init__(self, arrays: RawCells, chunks: Chunks, family: Family) -> None:
        self.chunks = tuple(tuple(n for n in sizes if n) for sizes in chunks)
        self.shape, self.family = tuple(map(sum, chunks)), family
        largest = float(np.prod([max(sizes) for sizes in chunks], dtype=float))
        require_memory(64 * largest, "one chunk", "rechunk to a few million cells")
        self._arrays = [*(like_chunks(array, self.chunks) for array in arrays), None]
        self._load().report()

    def _load(self) -> Faults:
        """List the chunks, and make the first pass over them."""
        starts = [[0, *itertools.accumulate(sizes)][:-1] for sizes in self.chunks]
        parts = [
            itertools.repeat(None) if a is None else a.to_delayed().ravel() for a in self._arrays
        ]
        self._blocks = list(zip(itertools.product(*starts), *parts))
        faults, self.summary = self._pass(_survey)
        return faults

    def _pass(self, task: Callable[..., T], *shared: object) -> T:
        """The sum of `task` over all chunks."""
        checkpoint()
        delayed = optional("dask", "dask").delayed
        shared = tuple(delayed(item, traverse=False) for item in (*shared, self.family))
        add = delayed(_add)
        lazy_task = delayed(task)
        results = [lazy_task(*shared, *block) for block in self._blocks]
        # A fixed tree gives the same sum whichever worker finishes first.
        while len(results) > 1:
            results = [add(*results[k : k + 4]) for k in range(0, len(results), 4)]
        return results[0].compute()

    def reduce(self, reducer: Reducer[T], operator: Operator, gram: bool = False) -> T:
        return self._pass(_run, _Job(reducer, operator, gram))

    def scaled(self, by: CellValues) -> Data:
        by, multiplier = like_chunks(by, self.chunks), self._arrays[-1]
        return self._with([*self._arrays[:-1], by if multiplier is None else by * multiplier])

    def reordered(self, axis: int, order: Array) -> Data:
        is_reversal = (np.diff(order) < 0).all()  # which needs no shuffle between chunks
        index = (slice(None),) * axis + (slice(None, None, -1) if is_reversal else order,)
        return self._with([None if array is None else array[index] for array in self._arrays])

    def _with(self, arrays: list[Any]) -> Data:
        other = copy.copy(self)
        other.chunks = arrays[0].chunks
        other._arrays = [like_chunks(array, other.chunks) for array in arrays]
        other._load()
        return other

    def cellwise(self, function: Callable[[Slices], Array], dtype: DTypeLike) -> CellValues:
        return lazy_cells(function, self.chunks, dtype)

    @property
    def observed(self) -> DaskArray:
        da = optional("dask.array", "dask")
        meta = np.empty((0,) * len(self.shape), bool)
        return da.map_blocks(_observed, *self._arrays, family=self.family, meta=meta)
