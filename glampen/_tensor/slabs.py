"""What the fused kernels share: the array seen as three axes, and its slabs along the first.

A slab is built from a few slabs of coefficients, used while it is in the cache, and added back.
Indices count vectors.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import DTypeLike
from scipy import sparse

from glampen._base import Array
from glampen._compile import inlined, stage
from glampen._tensor.kernels import PaddedRows, pack_rows
from glampen._tensor.kronecker import Factor
from glampen._tensor.simd import Vector, load, splat, store


class Slabs(NamedTuple):
    """All factors but the last, as two banded matrices."""

    outer: PaddedRows
    middle: PaddedRows
    runs: Array  # where the runs of middle rows that share their four columns begin
    p1: int
    p2: int


def slabs_of(factors: Sequence[Factor], dtype: DTypeLike) -> Slabs:
    """The layout of these factors. All but the last two are merged into the outer matrix."""
    one = sparse.csr_array(np.ones((1, 1)))
    *others, middle = [one, one] + [factor.csr for factor in factors[:-1]]
    outer = functools.reduce(functools.partial(sparse.kron, format="csr"), others[2:] or [one])
    rows = pack_rows(middle, dtype)
    starts = rows.starts.astype(np.int64)
    quads = rows.columns[starts[:-1, None] + np.arange(4)]
    wide = np.diff(starts) > 4
    breaks = (quads[1:] != quads[:-1]).any(axis=1) | wide[1:] | wide[:-1]
    runs = np.flatnonzero(np.concatenate([[True], breaks, [True]]))
    return Slabs(pack_rows(outer, dtype), rows, runs, outer.shape[1], middle.shape[1])


@inlined
def four_values(rows: PaddedRows, k: int) -> tuple[Vector, Vector, Vector, Vector]:
    """The values of four entries of a row, from entry k on, each spread over a vector."""
    v, j = rows.values, uint64(k)
    b, c, d = v[j + uint64(1)], v[j + uint64(2)], v[j + uint64(3)]
    return splat(v, v[j]), splat(v, b), splat(v, c), splat(v, d)


@inlined
def four_places(rows: PaddedRows, k: int | np.int64, stride: int) -> tuple[int, int, int, int]:
    """Where the columns of four entries of a row start, from entry k on."""
    c = rows.columns
    p, q, r, s = c[uint64(k)], c[uint64(k + 1)], c[uint64(k + 2)], c[uint64(k + 3)]
    return p * stride, q * stride, r * stride, s * stride


@inlined
def add(array: Array, at: int, vector: Vector) -> None:
    store(array, at, load(array, at) + vector)


@stage
def build_slab(outer: PaddedRows, i: int, x: Array, slab: Array, sums: Array, size: int) -> None:
    """slab = row i of the outer matrix times x, and its sums start at zero."""
    begin, zero = np.int64(outer.starts[i]), splat(x, 0)
    for k in range(begin, np.int64(outer.starts[i + 1]), 4):
        a, b, c, d = four_values(outer, k)
        p, q, r, s = four_places(outer, k, size)
        for j in range(size):
            vector = zero if k == begin else load(slab, j)
            vector += a * load(x, p + j) + b * load(x, q + j)
            store(slab, j, vector + c * load(x, r + j) + d * load(x, s + j))
            store(sums, j, zero)


@stage
def add_slab(outer: PaddedRows, i: int, sums: Array, out: Array, size: int) -> None:
    """Add the slab's sums to the slabs of `out` in row i: the transpose of `build_slab`."""
    for k in range(np.int64(outer.starts[i]), np.int64(outer.starts[i + 1]), 4):
        a, b, c, d = four_values(outer, k)
        p, q, r, s = four_places(outer, k, size)
        for j in range(size):
            vector = load(sums, j)
            add(out, p + j, a * vector)
            add(out, q + j, b * vector)
            add(out, r + j, c * vector)
            add(out, s + j, d * vector)
