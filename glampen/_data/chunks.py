"""Cells held in Dask arrays. Every sum is one pass, on whichever scheduler is in force."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from glampen._base import Array, optional
from glampen._data.cells import Cells, Faults, Summary, clean, summarize
from glampen._data.data import Data, Reducer, Slices
from glampen._designs.operator import Operator
from glampen._families.family import Family
from glampen._runtime import checkpoint, require_memory

Chunks = tuple[tuple[int, ...], ...]


def _add(*results: Any) -> Any:
    if isinstance(results[0], tuple):
        return tuple(_add(*parts) for parts in zip(*results))
    return functools.reduce(lambda a, b: a + b, results)


def _read(family: Family, origin: tuple[int, ...], *arrays: Any) -> tuple[Cells, Faults]:
    y, weights, offset, exposure, scale = arrays
    cells, faults = clean(y, weights, offset, exposure, family, origin)
    return cells if scale is None else cells.scaled(scale), faults


def _survey(family: Family, origin: tuple[int, ...], *arrays: Any) -> Any:
    cells, faults = _read(family, origin, *arrays)
    return faults, tuple(summarize(cells, family))


class _Job:
    """What a pass does with each chunk. An object, so that Dask does not search its contents."""

    def __init__(self, reducer: Reducer, operator: Operator | None, gram: bool) -> None:
        self.reducer, self.operator = reducer, operator
        self.pairs = [cross.pairs for cross in operator.crosses] if operator and gram else None


def _run(job: _Job, family: Family, origin: tuple[int, ...], *arrays: Any) -> Any:
    cells = _read(family, origin, *arrays)[0]
    rows = None if job.operator is None else job.operator.block(cells.slices, job.pairs)
    with np.errstate(all="ignore"):
        return job.reducer(cells, rows)


def _observed(*arrays: Any, family: Family) -> Array:
    return _read(family, (0,) * arrays[0].ndim, *arrays)[0].observed


def _block(*arrays: Any, function: Any, block_info: Any) -> Array:
    slices = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    return np.broadcast_to(function(slices, *arrays), block_info[None]["chunk-shape"])


def like_chunks(values: Any, chunks: Chunks) -> Any:
    """A scalar or an array, spread over the cells as a Dask array with these chunks."""
    if values is None:
        return None
    da = optional("dask.array", "dask")
    shape = tuple(map(sum, chunks))
    if np.ndim(values) == 0:
        return da.full(shape, values, chunks=chunks)
    own = tuple(c if n > 1 else (1,) for c, n in zip(chunks, np.shape(values)))
    if not isinstance(values, da.Array):
        values = da.from_array(np.asanyarray(values), chunks=own, asarray=False)
    return da.broadcast_to(values.rechunk(own), shape, chunks)


def lazy_cells(function: Any, chunks: Chunks, dtype: Any, arrays: Sequence[Any] = ()) -> Any:
    """The Dask array whose blocks are `function(slices, *blocks of arrays)`."""
    return optional("dask.array", "dask").map_blocks(
        functools.partial(_block, function=function),
        *(like_chunks(array, chunks) for array in arrays),
        chunks=chunks,
        meta=np.empty((0,) * len(chunks), dtype),
        name=None,
    )


class ChunkedData(Data):
    chunks: Chunks

    def __init__(self, arrays: Sequence[Any], chunks: Chunks, family: Family) -> None:
        """`arrays` are y, weights, offset and exposure."""
        self.chunks = tuple(tuple(n for n in sizes if n) for sizes in chunks)
        self.shape, self.family = tuple(map(sum, chunks)), family
        largest = float(np.prod([max(sizes) for sizes in chunks], dtype=float))
        require_memory(64 * largest, "one chunk", "rechunk to a few million cells")
        self._arrays = [*(like_chunks(array, self.chunks) for array in arrays), None]
        self._load().report()

    def _load(self) -> Faults:
        starts = [[0, *itertools.accumulate(sizes)][:-1] for sizes in self.chunks]
        parts = [
            itertools.repeat(None) if a is None else a.to_delayed().ravel() for a in self._arrays
        ]
        self._blocks = list(zip(itertools.product(*starts), *parts))
        faults, sums = self._pass(_survey)
        self.summary = Summary(*sums)
        return faults

    def _pass(self, task: Any, *shared: Any) -> Any:
        checkpoint()
        delayed = optional("dask", "dask").delayed
        shared = tuple(delayed(item, traverse=False) for item in (*shared, self.family))
        task, add = delayed(task), delayed(_add)
        results = [task(*shared, *block) for block in self._blocks]
        # A fixed tree gives the same sum whichever worker finishes first.
        while len(results) > 1:
            results = [add(*results[k : k + 4]) for k in range(0, len(results), 4)]
        return results[0].compute()

    def reduce(self, reducer: Reducer, operator: Operator | None = None, gram: bool = False) -> Any:
        return self._pass(_run, _Job(reducer, operator, gram))

    def scaled(self, by: Any) -> Data:
        by, own = like_chunks(by, self.chunks), self._arrays[-1]
        return self._with([*self._arrays[:-1], by if own is None else by * own])

    def reordered(self, axis: int, order: Array) -> Data:
        index = (slice(None),) * axis + (
            slice(None, None, -1) if (np.diff(order) < 0).all() else order,
        )
        return self._with([None if own is None else own[index] for own in self._arrays])

    def _with(self, arrays: list[Any]) -> Data:
        other = copy.copy(self)
        other.chunks = arrays[0].chunks
        other._arrays = [like_chunks(array, other.chunks) for array in arrays]
        other._load()
        return other

    def cellwise(self, function: Callable[[Slices], Array], dtype: Any) -> Any:
        return lazy_cells(function, self.chunks, dtype)

    @property
    def observed(self) -> Any:
        da = optional("dask.array", "dask")
        meta = np.empty((0,) * len(self.shape), bool)
        return da.map_blocks(_observed, *self._arrays, family=self.family, meta=meta)
