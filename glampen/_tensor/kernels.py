"""Compiled products with a banded factor along one axis. The tests hold them to `rho`.

A fibre is a line of the array along that axis. Arrays are flat and offsets unsigned: that spares
numba the test for a negative index, which would keep the loops from vectorizing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import DTypeLike

from glampen._base import Array, Sparse
from glampen._compile import kernel, stage
from glampen._tensor.simd import aligned, lanes_of, load, splat, store_at

LANES = lanes_of(np.float64)
FIBRES = 4  # taken together along the last axis, where they share the loads of the matrix


class PaddedRows(NamedTuple):
    """A sparse matrix by rows, each padded with zeros to a positive multiple of four entries."""

    starts: Array
    columns: Array
    values: Array


def pack_rows(matrix: Sparse, dtype: DTypeLike = np.float64) -> PaddedRows:
    """Pad a CSR matrix for the kernels."""
    counts = np.diff(matrix.indptr)
    padded = np.maximum(counts + 3, 4) // 4 * 4
    starts = np.concatenate([[0], np.cumsum(padded)])
    places = np.arange(matrix.nnz) + np.repeat(starts[:-1] - matrix.indptr[:-1], counts)
    # The padding points at the row's own first column, which is in cache anyway.
    first = np.where(counts > 0, np.append(matrix.indices, 0)[matrix.indptr[:-1]], 0)
    columns, values = np.repeat(first, padded).astype(np.uint32), np.zeros(starts[-1], dtype)
    columns[places], values[places] = matrix.indices, matrix.data
    return PaddedRows(starts.astype(np.uint64), columns, values)


def as_vectors(count: int, places: Array, entries: Array, dtype: DTypeLike) -> Array:
    """`count` vectors of zeros, with the entries in their places."""
    values = aligned(count * lanes_of(dtype), dtype)
    values[:] = 0
    values[places] = entries
    return values


def pack_strips(matrix: Sparse, dtype: DTypeLike) -> PaddedRows:
    """A CSR matrix in strips of as many rows as a vector has lanes.

    Each strip becomes a row: the columns that it uses, and for each a vector of its values.
    """
    entries, lanes, (n, p) = matrix.tocoo(), lanes_of(dtype), matrix.shape
    strip, lane = np.divmod(entries.row.astype(np.int64), lanes)
    keys, which = np.unique(strip * p + entries.col, return_inverse=True)
    tight = np.searchsorted(keys, np.arange(-(-n // lanes) + 1) * p)
    starts = np.append(0, np.cumsum((np.diff(tight) + 3) // 4 * 4))
    places = np.arange(len(keys)) + (starts - tight)[keys // p]
    columns = np.zeros(starts[-1], np.uint32)
    columns[places] = keys % p
    values = as_vectors(starts[-1], places[which] * lanes + lane, entries.data, dtype)
    return PaddedRows(starts.astype(np.uint64), columns, values)


@stage
def _mix(rows: PaddedRows, row: int, x: Array, base: int, out: Array, at: int, width: int) -> None:
    """out[at:][:width] = the sum over k of matrix[row, k] * x[base + k * width:][:width]."""
    starts, columns, values = rows
    size, origin, target = uint64(width), uint64(base), uint64(at)
    first = np.int64(starts[row])
    for k in range(first, np.int64(starts[row + 1]), 4):
        a, b, c, d = values[k], values[k + 1], values[k + 2], values[k + 3]
        p, q = origin + columns[k] * size, origin + columns[k + 1] * size
        r, s = origin + columns[k + 2] * size, origin + columns[k + 3] * size
        if k == first:
            for i in range(size):
                out[target + i] = a * x[p + i] + b * x[q + i] + c * x[r + i] + d * x[s + i]
        else:
            for i in range(size):
                out[target + i] += a * x[p + i] + b * x[q + i] + c * x[r + i] + d * x[s + i]


@kernel
def mode_product(rows: PaddedRows, x: Array, out: Array, before: int, after: int) -> None:
    """Multiply the middle axis of x, seen as (before, columns, after), into (before, n, after)."""
    starts, columns, values = rows
    n = len(starts) - 1
    step = len(x) // before
    for slab in range(before):
        if after > 1:
            for row in range(n):
                _mix(rows, row, x, slab * step, out, (slab * n + row) * after, after)
            continue
        base = uint64(slab * step)
        for row in range(n):
            value = 0.0
            for k in range(np.int64(starts[row]), np.int64(starts[row + 1]), 4):
                j = uint64(k)
                value += (
                    values[j] * x[base + columns[j]]
                    + values[j + uint64(1)] * x[base + columns[j + uint64(1)]]
                    + values[j + uint64(2)] * x[base + columns[j + uint64(2)]]
                    + values[j + uint64(3)] * x[base + columns[j + uint64(3)]]
                )
            out[slab * n + row] = value


@kernel
def last_axis_product(strips: PaddedRows, x: Array, out: Array, before: int) -> None:
    """`mode_product` with `after` = 1, for at least `FIBRES` fibres and `LANES` rows.

    The last strip of the matrix is that of its last rows, and overlaps the one before.
    """
    starts, columns, values = strips
    n, p = len(out) // before, len(x) // before
    for block in range(0, before, FIBRES):
        fibre = min(block, before - FIBRES)
        for strip in range(len(starts) - 1):
            a = b = c = d = splat(x, 0)
            for k in range(np.int64(starts[uint64(strip)]), np.int64(starts[uint64(strip + 1)])):
                vector, at = load(values, k), fibre * p + columns[uint64(k)]
                a += vector * x[uint64(at)]
                b += vector * x[uint64(at + p)]
                c += vector * x[uint64(at + 2 * p)]
                d += vector * x[uint64(at + 3 * p)]
            at = fibre * n + min(strip * LANES, n - LANES)
            store_at(out, at, a)
            store_at(out, at + n, b)
            store_at(out, at + 2 * n, c)
            store_at(out, at + 3 * n, d)
