"""Compiled products with banded factors. The tests hold each to its plain NumPy form.

Arrays are flat and offsets unsigned: that spares numba the test for a negative index, which
would keep the loops from vectorizing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import DTypeLike

from glampen._base import Array, Sparse
from glampen._compile import inlined, kernel
from glampen._tensor.simd import Vector, fma, load, splat, store, times, total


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


@inlined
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


class Rotation(NamedTuple):
    """A Kronecker product, applied by the rho map to one leading axis after another.

    Step k is the matrix of rows `bounds[k]:bounds[k + 1]` and `widths[k]` columns.
    """

    rows: PaddedRows
    bounds: Array
    widths: Array
    work: Array  # two arrays as large as the largest intermediate


@kernel
def rotation_product(chain: Rotation, x: Array, out: Array) -> None:
    """out = the Kronecker product of banded matrices times x."""
    rows, bounds, widths, work = chain
    source, size = x, len(x)
    for k in range(len(widths)):
        height, rest = bounds[k + 1] - bounds[k], size // widths[k]
        step = PaddedRows(rows.starts[bounds[k] : bounds[k + 1] + 1], rows.columns, rows.values)
        straight, target = work[0], out if k == len(widths) - 1 else work[1]
        mode_product(step, source, straight, 1, rest)
        h, w = uint64(height), uint64(rest)
        if h > w:
            for j in range(w):
                for i in range(h):
                    target[j * h + i] = straight[i * w + j]
        else:
            for i in range(h):
                for j in range(w):
                    target[j * h + i] = straight[i * w + j]
        source, size = target, height * rest


class DenseRotation(NamedTuple):
    """The same for dense matrices, which lie transposed one after another in `values`.

    A backward step takes the last axis and makes it the first. If there are weights, they multiply
    the array that is reached half way.
    """

    values: Array
    heights: Array
    widths: Array
    backward: Array
    weights: Array
    work: Array


@kernel
def dense_rotation_product(chain: DenseRotation, x: Array, out: Array) -> None:
    """out = the Kronecker product of dense matrices times x. BLAS does the rotation as well."""
    values, heights, widths, backward, weights, work = chain
    source, size, at = x, len(x), 0
    for k in range(len(widths)):
        height, width = heights[k], widths[k]
        rest = size // width
        target = (out if k == len(widths) - 1 else work[k % 2])[: rest * height]
        matrix = values[at : at + width * height].reshape(width, height)
        if backward[k]:
            np.dot(matrix.T, source[:size].reshape(rest, width).T, target.reshape(height, rest))
        else:
            np.dot(source[:size].reshape(width, rest).T, matrix, target.reshape(rest, height))
        if 2 * k + 2 == len(widths):
            for i in range(len(weights)):
                target[i] *= weights[i]
        source, size, at = target, rest * height, at + width * height


class Fused(NamedTuple):
    """X' W X for three factors, the first two banded. The last axis is cut into strips one
    vector wide, and shapes below count vectors."""

    outer: PaddedRows
    middle: PaddedRows
    runs: Array  # where the runs of middle rows that share their four columns begin
    inner: PaddedRows  # a row for each strip: its columns, and a vector of values for each
    weights: Array  # (strips, n1, n2)
    work: Array  # room for (2, p1 + 1, p2)
    p1: int
    p2: int


@inlined
def _quad(rows: PaddedRows, k: int, work: Array) -> tuple[Vector, Vector, Vector, Vector]:
    """Four entries of a row: their values as vectors."""
    v, j = rows.values, uint64(k)
    b, c, d = v[j + uint64(1)], v[j + uint64(2)], v[j + uint64(3)]
    return splat(work, v[j]), splat(work, b), splat(work, c), splat(work, d)


@inlined
def _places(
    rows: PaddedRows, k: int | np.int64, base: int, stride: int
) -> tuple[int, int, int, int]:
    """Four entries of a row: where their columns start in the work space."""
    c = rows.columns
    p, q, r, s = c[uint64(k)], c[uint64(k + 1)], c[uint64(k + 2)], c[uint64(k + 3)]
    return base + p * stride, base + q * stride, base + r * stride, base + s * stride


@inlined
def _add(work: Array, at: int, a: Vector, b: Vector) -> None:
    store(work, at, fma(a, b, load(work, at)))


@inlined
def _slab_product(gram: Fused, start: int, slab: int, sums: int) -> None:
    """Add X2' W X2 times the vectors at `slab` to those at `sums`."""
    middle, runs, weights, work = gram.middle, gram.runs, gram.weights, gram.work
    zero, one = splat(work, 0.0), splat(work, 1.0)
    for run in range(len(runs) - 1):
        first, last = runs[run], runs[run + 1]
        k, end = np.int64(middle.starts[first]), np.int64(middle.starts[first + 1])
        if end - k > 4:  # a wide row, alone in its run
            cell = zero
            for m in range(k, end):
                value = splat(work, middle.values[m])
                cell = fma(value, load(work, slab + middle.columns[m]), cell)
            cell = times(cell, load(weights, start + first))
            for m in range(k, end):
                _add(work, sums + middle.columns[m], splat(work, middle.values[m]), cell)
            continue
        p, q, r, s = _places(middle, k, 0, 1)
        x0, x1 = load(work, slab + p), load(work, slab + q)
        x2, x3 = load(work, slab + r), load(work, slab + s)
        s0 = s1 = s2 = s3 = zero
        for row in range(first, last):
            a, b, c, d = _quad(middle, k + 4 * (row - first), work)
            cell = fma(a, x0, fma(b, x1, fma(c, x2, times(d, x3))))
            cell = times(cell, load(weights, start + row))
            s0, s1, s2, s3 = fma(a, cell, s0), fma(b, cell, s1), fma(c, cell, s2), fma(d, cell, s3)
        _add(work, sums + p, one, s0)
        _add(work, sums + q, one, s1)
        _add(work, sums + r, one, s2)
        _add(work, sums + s, one, s3)


@kernel
def fused_product(gram: Fused, x: Array, out: Array) -> None:
    """out = X' W X x. A cell's value of X x lives in a register, and the rest in the L1 cache."""
    outer, work, p1, p2 = gram.outer, gram.work, gram.p1, gram.p2
    starts, columns, values = gram.inner
    n1, n2, fibres = len(outer.starts) - 1, len(gram.middle.starts) - 1, p1 * p2
    p3 = len(x) // fibres
    fibre_sums, slab, slab_sums = fibres, 2 * fibres, 2 * fibres + p2
    zero = splat(work, 0.0)
    for f in range(len(out)):
        out[f] = 0.0
    for strip in range(len(starts) - 1):
        first, last = np.int64(starts[strip]), np.int64(starts[strip + 1])
        for f in range(fibres):
            vector = zero
            for k in range(first, last):
                coef = x[uint64(f * p3 + columns[uint64(k)])]
                vector = fma(splat(work, coef), load(values, k), vector)
            store(work, f, vector)
            store(work, fibre_sums + f, zero)
        for i in range(n1):
            begin, end = np.int64(outer.starts[i]), np.int64(outer.starts[i + 1])
            for k in range(begin, end, 4):
                (a, b, c, d), (p, q, r, s) = _quad(outer, k, work), _places(outer, k, 0, p2)
                for j in range(p2):
                    vector = zero if k == begin else load(work, slab + j)
                    vector = fma(a, load(work, p + j), fma(b, load(work, q + j), vector))
                    vector = fma(c, load(work, r + j), fma(d, load(work, s + j), vector))
                    store(work, slab + j, vector)
                    store(work, slab_sums + j, zero)
            _slab_product(gram, (strip * n1 + i) * n2, slab, slab_sums)
            for k in range(begin, end, 4):
                (a, b, c, d), (p, q, r, s) = (
                    _quad(outer, k, work),
                    _places(outer, k, fibre_sums, p2),
                )
                for j in range(p2):
                    vector = load(work, slab_sums + j)
                    _add(work, p + j, a, vector)
                    _add(work, q + j, b, vector)
                    _add(work, r + j, c, vector)
                    _add(work, s + j, d, vector)
        for f in range(fibres):
            vector = load(work, fibre_sums + f)
            for k in range(first, last):
                out[uint64(f * p3 + columns[uint64(k)])] += total(times(vector, load(values, k)))


@kernel
def cut_strips(cells: Array, out: Array, length: int, lanes: int) -> None:
    """Copy cells, seen as (fibres, length), into (strips, fibres, lanes), padded with zeros."""
    fibres = len(cells) // length
    for tile in range(0, fibres, 64):
        for first in range(0, length, lanes):
            count = uint64(min(lanes, length - first))
            for f in range(tile, min(tile + 64, fibres)):
                source, target = uint64(f * length + first), uint64(first * fibres + f * lanes)
                for i in range(count):
                    out[target + i] = cells[source + i]
                for i in range(count, uint64(lanes)):
                    out[target + i] = 0.0
