"""Dask arrays of cells: spreading values over given chunks, and computing block by block."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from glampen._base import Array, CellValues, Chunks, DaskArray, is_lazy, optional


def _block(*arrays: Array, function: Callable[..., Array], block_info: Any) -> Array:
    slices = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    values, shape = function(slices, *arrays), block_info[None]["chunk-shape"]
    return values if np.shape(values) == shape else np.broadcast_to(values, shape)


def like_chunks(values: Any, chunks: Chunks) -> DaskArray | None:
    """A scalar or an array, spread over the cells as a Dask array with these chunks."""
    if values is None:
        return None
    da = optional("dask.array", "dask")
    shape = tuple(map(sum, chunks))
    if np.ndim(values) == 0:
        return da.full(shape, values, chunks=chunks)
    unspread = tuple(c if n > 1 else (1,) for c, n in zip(chunks, np.shape(values)))
    if not isinstance(values, da.Array):
        values = da.from_array(np.asanyarray(values), chunks=unspread, asarray=False)
    return da.broadcast_to(values.rechunk(unspread), shape, chunks)


def lazy_cells(
    function: Callable[..., Array],
    chunks: Chunks,
    dtype: DTypeLike | Array,
    arrays: Sequence[ArrayLike | None] = (),
) -> DaskArray:
    """The Dask array whose blocks are `function(slices, *blocks of arrays)`.

    An empty array may stand for the dtype, if the blocks are not plain ones.
    """
    return optional("dask.array", "dask").map_blocks(
        functools.partial(_block, function=function),
        *(like_chunks(array, chunks) for array in arrays),
        chunks=chunks,
        meta=dtype if isinstance(dtype, np.ndarray) else np.empty((0,) * len(chunks), dtype),
        name=None,
    )


def with_whole_axes(
    function: Callable[..., Array],
    axes: Sequence[int],
    dtype: DTypeLike,
    *arrays: CellValues | None,
) -> CellValues:
    """``function(*arrays)``, for a function that needs all of each fibre along these axes.

    The result has the shape of the first array, against which the others broadcast.
    """
    if not any(map(is_lazy, arrays)):
        return function(*arrays)
    assert arrays[0] is not None
    shape, lazy = arrays[0].shape, [array for array in arrays if is_lazy(array)]
    chunks = next((array.chunks for array in lazy if array.shape == shape), tuple(zip(shape)))
    da = optional("dask.array", "dask")
    joined = {axis: -1 if axis in axes else "auto" for axis in range(len(chunks))}
    whole = da.empty(tuple(map(sum, chunks)), chunks=chunks).rechunk(joined).chunks
    result = lazy_cells(lambda _, *blocks: function(*blocks), whole, dtype, arrays)
    return result.rechunk(chunks)
