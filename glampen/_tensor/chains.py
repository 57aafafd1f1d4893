"""Compiled products with a Kronecker product of small matrices, one axis after another."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import DTypeLike
from scipy import sparse

from glampen._base import Array, Matrix, Sparse
from glampen._compile import allocating, kernel, stage
from glampen._tensor.simd import BYTES, aligned, lanes_of, load_at, splat, store_at

# How a sparse matrix is applied: to long rows of the array, to the whole array shifted once for
# each diagonal, or entry by entry.
_BY_ROWS, _BY_DIAGONALS, _BY_ENTRIES = range(3)
_VECTORS = 4  # summed at a time, which hides the latency of a multiplication
LEAST_SPARSE_SIZE = _VECTORS * lanes_of(np.float32)
_MOST_DIAGONALS_PER_ENTRY = 4  # of a mean row; beyond it the diagonals are mostly zeros


class SparseChain(NamedTuple):
    """Square sparse matrices. Step k has the rows or diagonals `bounds[k]:bounds[k + 1]`."""

    steps: Array  # a row for each: its form, its matrix's size, and the size of the axes after it
    bounds: Array
    starts: Array  # of each row among `shifts` and `values`; of each diagonal among `values`
    offsets: Array  # of each diagonal
    shifts: Array  # from the start of a slab of the array to an entry's part of it
    values: Array
    margin: int  # zeros before and after the array in each row of `work`
    work: Array


def _diagonals(matrix: Sparse, after: int, block: int) -> tuple[Array, list[Array]]:
    """Each diagonal's offset in the flat array, and its entries for one slab and a block more."""
    entries, n = matrix.tocoo(), matrix.shape[0]
    offsets, which = np.unique(entries.col.astype(np.int64) - entries.row, return_inverse=True)
    diagonals = np.zeros((len(offsets), n))
    diagonals[which, entries.row] = entries.data
    return offsets * after, [
        np.resize(diagonal.repeat(after), n * after + block) for diagonal in diagonals
    ]


def _form(matrix: Sparse, after: int, block: int) -> int:
    """How a matrix is best applied, if the axes after its own hold `after` entries."""
    if after >= block:
        return _BY_ROWS
    entries = matrix.tocoo()
    count = len(np.unique(entries.col.astype(np.int64) - entries.row))
    is_banded = count * matrix.shape[0] <= _MOST_DIAGONALS_PER_ENTRY * matrix.nnz
    return _BY_DIAGONALS if is_banded else _BY_ENTRIES


def sparse_chain(matrices: Sequence[Matrix], dtype: DTypeLike) -> SparseChain:
    """The chain for these matrices, still without the work space that `with_work` adds."""
    block = _VECTORS * lanes_of(dtype)
    after = math.prod(matrix.shape[0] for matrix in matrices)
    steps, lengths, offsets, shifts, values, bounds = [], [], [], [], [], [0]
    for matrix in map(sparse.csr_array, matrices):
        after //= matrix.shape[0]
        form = _form(matrix, after, block)
        if form == _BY_DIAGONALS:
            step_offsets, diagonals = _diagonals(matrix, after, block)
            lengths.append([len(diagonal) for diagonal in diagonals])
            values += diagonals
            shifts.append(np.zeros(sum(lengths[-1])))
        else:
            step_offsets = np.zeros(matrix.shape[0])
            lengths.append(np.diff(matrix.indptr).tolist())
            values.append(matrix.data)
            shifts.append(matrix.indices.astype(np.int64) * after)
        offsets.append(step_offsets)
        steps.append((form, matrix.shape[0], after))
        bounds.append(bounds[-1] + len(step_offsets))
    all_offsets = np.concatenate(offsets).astype(np.int64)
    return SparseChain(
        np.array(steps, np.int64),
        np.array(bounds, np.int64),
        np.concatenate([[0], *lengths]).cumsum().astype(np.int64),
        all_offsets,
        np.concatenate(shifts).astype(np.int64),
        np.concatenate([np.zeros(0), *values]).astype(dtype),
        -(-int(np.abs(all_offsets).max(initial=0)) // block) * block,
        np.empty((2, 0), dtype),
    )


@stage
def _by_rows(chain: SparseChain, step: int, x: Array, out: Array) -> None:
    """One step, in which each entry of the matrix multiplies a long row of the array."""
    starts, shifts, values = chain.starts, chain.shifts, chain.values
    n, after, first = chain.steps[step, 1], chain.steps[step, 2], chain.bounds[step]
    lanes = BYTES // values.itemsize
    block = _VECTORS * lanes
    for slab in range(0, len(out), n * after):
        for start in range(0, after, block):
            base = slab + min(start, after - block)  # the last block overlaps the one before
            for row in range(n):
                a = b = c = d = splat(values, 0)
                for k in range(starts[first + row], starts[first + row + 1]):
                    value, at = values[uint64(k)], base + shifts[uint64(k)]
                    a += value * load_at(x, at)
                    b += value * load_at(x, at + lanes)
                    c += value * load_at(x, at + 2 * lanes)
                    d += value * load_at(x, at + 3 * lanes)
                at = base + row * after
                store_at(out, at, a)
                store_at(out, at + lanes, b)
                store_at(out, at + 2 * lanes, c)
                store_at(out, at + 3 * lanes, d)


@stage
def _by_diagonals(chain: SparseChain, step: int, x: Array, out: Array) -> None:
    """One step, in which each diagonal multiplies the whole array, shifted.

    It reads into the margins of x, and multiplies what it finds there by zero.
    """
    starts, offsets, values = chain.starts, chain.offsets, chain.values
    period = chain.steps[step, 1] * chain.steps[step, 2]
    lanes = BYTES // values.itemsize
    block = _VECTORS * lanes
    for start in range(0, len(out), block):
        base = min(start, len(out) - block)
        phase = base % period
        a = b = c = d = splat(values, 0)
        for k in range(chain.bounds[step], chain.bounds[step + 1]):
            entry, at = starts[uint64(k)] + phase, base + offsets[uint64(k)]
            a += load_at(values, entry) * load_at(x, at)
            b += load_at(values, entry + lanes) * load_at(x, at + lanes)
            c += load_at(values, entry + 2 * lanes) * load_at(x, at + 2 * lanes)
            d += load_at(values, entry + 3 * lanes) * load_at(x, at + 3 * lanes)
        store_at(out, base, a)
        store_at(out, base + lanes, b)
        store_at(out, base + 2 * lanes, c)
        store_at(out, base + 3 * lanes, d)


@stage
def _by_entries(chain: SparseChain, step: int, x: Array, out: Array) -> None:
    """One step without vectors, for a matrix that suits neither of the other forms."""
    starts, shifts, values = chain.starts, chain.shifts, chain.values
    n, after, first = chain.steps[step, 1], chain.steps[step, 2], chain.bounds[step]
    for slab in range(0, len(out), n * after):
        for row in range(n):
            for at in range(slab, slab + after):
                total = 0.0
                for k in range(starts[first + row], starts[first + row + 1]):
                    total += values[uint64(k)] * x[uint64(at + shifts[uint64(k)])]
                out[uint64(at + row * after)] = total


@kernel
def sparse_chain_product(chain: SparseChain, x: Array, out: Array) -> None:
    """out = the Kronecker product times x."""
    inside, last = slice(chain.margin, chain.margin + len(x)), len(chain.steps) - 1
    source = x
    if chain.steps[0, 0] == _BY_DIAGONALS:
        source = chain.work[1][inside]
        for j in range(len(x)):
            source[j] = x[j]
    for step in range(last + 1):
        target = out if step == last else chain.work[step % 2][inside]
        if chain.steps[step, 0] == _BY_ROWS:
            _by_rows(chain, step, source, target)
        elif chain.steps[step, 0] == _BY_DIAGONALS:
            _by_diagonals(chain, step, source, target)
        else:
            _by_entries(chain, step, source, target)
        source = target


class DenseChain(NamedTuple):
    """Dense matrices, applied by the rho map. They lie transposed one after another in `values`.

    A backward step takes the last axis and makes it the first. If there are weights, they multiply
    the array that is reached half way.
    """

    values: Array
    heights: Array
    widths: Array
    backward: Array
    weights: Array
    work: Array  # two arrays as large as the largest intermediate


def dense_chain(steps: Sequence[Array], backward: Sequence[bool], dtype: DTypeLike) -> DenseChain:
    """The chain for these matrices, still without weights or work space."""
    heights, widths = np.array([step.shape for step in steps], np.int64).T.copy()
    values = np.concatenate([step.T.ravel() for step in steps]).astype(dtype)
    nothing = np.empty((2, 0), dtype)
    return DenseChain(values, heights, widths, np.array(backward), nothing[0], nothing)


@allocating
def dense_chain_product(chain: DenseChain, x: Array, out: Array) -> None:
    """out = the Kronecker product times x. BLAS does the rotation as well."""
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


def with_work(chain: SparseChain | DenseChain, room: int) -> SparseChain | DenseChain:
    """The chain with a work space of its own, for arrays of up to `room` entries."""
    margin = chain.margin if isinstance(chain, SparseChain) else 0
    length = -(-(room + 2 * margin) // LEAST_SPARSE_SIZE) * LEAST_SPARSE_SIZE
    work = aligned(2 * length, chain.values.dtype).reshape(2, length)
    if margin:
        work[:, :margin] = work[:, margin + room :] = 0
    return chain._replace(work=work)
