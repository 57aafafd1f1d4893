"""X' W X x for banded factors and any weights, in one kernel.

The array is seen as three axes, X = X1 kron X2 kron X3, with n_j rows and p_j columns along axis j.
A fibre is a line of the array along the last axis, and a slab is a slice along the first. The last
axis is cut into strips one vector wide. A cell's value of X x then lives in a register, and the
rest of a strip in the L1 cache. Shapes count vectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import DTypeLike

from glampen._base import Array, Sparse
from glampen._compile import kernel, stage
from glampen._tensor.kernels import PaddedRows, as_vectors, pack_strips
from glampen._tensor.kronecker import Factor, flat
from glampen._tensor.simd import (
    BYTES,
    aligned,
    lanes_of,
    load,
    load_at,
    splat,
    store,
    store_at,
)
from glampen._tensor.slabs import (
    Slabs,
    add,
    add_slab,
    build_slab,
    four_places,
    four_values,
    slabs_of,
)

_TILE = 64  # fibres that are cut into strips together, while they are in the cache


class Fused(NamedTuple):
    """The factors, the weights and the work space of `fused_product`."""

    slabs: Slabs
    window_ends: Array  # of the middle rows that start in each column, or empty; see `_sliding`
    inner: PaddedRows  # a row for each strip: its columns, and for each a vector along the strip
    windows: PaddedRows  # the same transposed: first columns, and a vector of them for each lane
    weights: Array  # (strips, n1, n2)
    work: Array  # (2, p1 + 1, p2)
    result: Array  # (p1, p2) fibres, each with room for a vector at its last entry


@stage
def _slab_product(gram: Fused, start: int, slab: Array, sums: Array) -> None:
    """Add X2' W X2 times the slab to its sums."""
    middle, runs, weights = gram.slabs.middle, gram.slabs.runs, gram.weights
    zero = splat(slab, 0)
    for run in range(len(runs) - 1):
        first, last = runs[uint64(run)], runs[uint64(run + 1)]
        k, end = np.int64(middle.starts[uint64(first)]), np.int64(middle.starts[uint64(first + 1)])
        if end - k > 4:  # a wide row, alone in its run
            cell = zero
            for m in range(k, end):
                cell += middle.values[m] * load(slab, middle.columns[m])
            cell = cell * load(weights, start + first)
            for m in range(k, end):
                add(sums, middle.columns[m], middle.values[m] * cell)
            continue
        p, q, r, s = four_places(middle, k, 1)
        x0, x1, x2, x3 = load(slab, p), load(slab, q), load(slab, r), load(slab, s)
        s0 = s1 = s2 = s3 = zero
        for row in range(first, last):
            a, b, c, d = four_values(middle, k + 4 * (row - first))
            cell = (a * x0 + b * x1 + c * x2 + d * x3) * load(weights, start + row)
            s0 += a * cell
            s1 += b * cell
            s2 += c * cell
            s3 += d * cell
        add(sums, p, s0)
        add(sums, q, s1)
        add(sums, r, s2)
        add(sums, s, s3)


@stage
def _sliding_product(gram: Fused, start: int, i: int, x: Array, sums: Array) -> None:
    """`build_slab`, `_slab_product` and `add_slab` in one loop, for rows of four columns.

    The middle rows' columns are neighbours and never move back, so each column of the slab stays in
    a register from its first use to its last.
    """
    outer, middle, _, _, p2 = gram.slabs
    ends, weights = gram.window_ends, gram.weights
    u0, u1, u2, u3 = four_values(outer, 4 * i)
    p, q, r, s = four_places(outer, 4 * i, p2)
    x1 = x2 = x3 = s0 = s1 = s2 = zero = splat(x, 0)
    row = 0
    for j in range(p2 + 3):  # column j enters the window, and column j - 3 leaves it
        x0, x1, x2, s3 = x1, x2, x3, zero
        if j < p2:
            x3 = (
                u0 * load(x, p + j)
                + u1 * load(x, q + j)
                + u2 * load(x, r + j)
                + u3 * load(x, s + j)
            )
        if j < 3:
            continue
        while row < ends[uint64(j - 3)]:
            a, b, c, d = four_values(middle, 4 * row)
            cell = (a * x0 + b * x1 + c * x2 + d * x3) * load(weights, start + row)
            s0 += a * cell
            s1 += b * cell
            s2 += c * cell
            s3 += d * cell
            row += 1
        add(sums, p + j - 3, u0 * s0)
        add(sums, q + j - 3, u1 * s0)
        add(sums, r + j - 3, u2 * s0)
        add(sums, s + j - 3, u3 * s0)
        s0, s1, s2 = s1, s2, s3


@stage
def _expand(gram: Fused, strip: int, x: Array, fibres: Array, sums: Array) -> None:
    """The strip of X3 times each fibre of x; its sums start at zero."""
    starts, values = gram.inner.starts, gram.inner.values
    count, zero = gram.slabs.p1 * gram.slabs.p2, splat(x, 0)
    first, last, p3 = np.int64(starts[strip]), np.int64(starts[strip + 1]), len(x) // count
    for f in range(count):
        store(sums, f, zero)
        if first == last:
            store(fibres, f, zero)
    for k in range(first, last, 4):
        a, b, c, d = load(values, k), load(values, k + 1), load(values, k + 2), load(values, k + 3)
        p, q, r, s = four_places(gram.inner, k, 1)
        for f in range(count):
            at = f * p3
            vector = zero if k == first else load(fibres, f)
            vector += a * x[uint64(at + p)] + b * x[uint64(at + q)]
            store(fibres, f, vector + c * x[uint64(at + r)] + d * x[uint64(at + s)])


@stage
def _contract(gram: Fused, strip: int, sums: Array) -> None:
    """Add X3' times the strip's sums to the result: the transpose of `_expand`."""
    starts, columns, values = gram.windows
    count, lanes, result = gram.slabs.p1 * gram.slabs.p2, BYTES // sums.itemsize, gram.result
    length = len(result) // count
    for window in range(np.int64(starts[strip]), np.int64(starts[strip + 1])):
        for f in range(count):
            at = f * length + columns[uint64(window)]
            even, odd = load_at(result, at), splat(sums, 0)
            for lane in range(0, lanes, 2):
                even += sums[uint64(f * lanes + lane)] * load(values, window * lanes + lane)
                odd += sums[uint64(f * lanes + lane + 1)] * load(values, window * lanes + lane + 1)
            store_at(result, at, even + odd)


@kernel
def fused_product(gram: Fused, x: Array, out: Array) -> None:
    """out = X' W X x."""
    outer, middle, _, p1, p2 = gram.slabs
    n1, n2, result = len(outer.starts) - 1, len(middle.starts) - 1, gram.result
    half, split = len(gram.work) // 2, p1 * p2 * (BYTES // x.itemsize)
    fibres, slab = gram.work[:split], gram.work[split:half]
    fibre_sums, slab_sums = gram.work[half : half + split], gram.work[half + split :]
    for j in range(len(result)):
        result[j] = 0
    for strip in range(len(gram.inner.starts) - 1):
        _expand(gram, strip, x, fibres, fibre_sums)
        for i in range(n1):
            start = (strip * n1 + i) * n2
            if len(gram.window_ends):
                _sliding_product(gram, start, i, fibres, fibre_sums)
                continue
            build_slab(outer, i, fibres, slab, slab_sums, p2)
            _slab_product(gram, start, slab, slab_sums)
            add_slab(outer, i, slab_sums, fibre_sums, p2)
        _contract(gram, strip, fibre_sums)
    p3, length = uint64(len(x) // (p1 * p2)), uint64(len(result) // (p1 * p2))
    for f in range(uint64(p1 * p2)):
        for j in range(p3):
            out[f * p3 + j] = result[f * length + j]


@kernel
def _cut_strips(cells: Array, out: Array, length: int) -> None:
    """Copy cells, seen as (fibres, length), into (strips, fibres, lanes), padded with zeros."""
    fibres, lanes = len(cells) // length, BYTES // out.itemsize
    for tile in range(0, fibres, _TILE):
        for first in range(0, length, lanes):
            count = uint64(min(lanes, length - first))
            for f in range(tile, min(tile + _TILE, fibres)):
                source, target = uint64(f * length + first), uint64(first * fibres + f * lanes)
                if count == lanes:  # a fixed length, which the compiler unrolls
                    for i in range(uint64(lanes)):
                        out[target + i] = cells[source + i]
                    continue
                for i in range(count):
                    out[target + i] = cells[source + i]
                for i in range(count, uint64(lanes)):
                    out[target + i] = 0.0


def _across_strips(matrix: Sparse, dtype: DTypeLike) -> PaddedRows:
    """X3' by strips, in the layout of `Fused.windows`."""
    entries, lanes, (n, p) = matrix.tocoo(), lanes_of(dtype), matrix.shape
    strip, lane = np.divmod(entries.row.astype(np.int64), lanes)
    least = np.full(-(-n // lanes), p)
    np.minimum.at(least, strip, entries.col)
    place = (entries.col - least[strip]) % lanes
    keys, window = np.unique(strip * p + entries.col - place, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(len(least) + 1) * p)
    places = (window * lanes + lane) * lanes + place
    values = as_vectors(len(keys) * lanes, places, entries.data, dtype)
    return PaddedRows(starts.astype(np.uint64), (keys % p).astype(np.uint32), values)


def _sliding(slabs: Slabs) -> tuple[Slabs, Array]:
    """The slabs with each middle row on a window of four columns, and where each window's rows end.

    They come back unchanged, and without ends, if the rows do not suit `_sliding_product`.
    """
    starts, columns, values = slabs.middle
    are_short = all(len(rows.values) == 4 * (len(rows.starts) - 1) for rows in slabs[:2])
    if slabs.p2 >= 4 and are_short:
        quads = columns.reshape(-1, 4).astype(np.int64)
        first = np.minimum(quads[:, 0], slabs.p2 - 4)
        if (np.diff(first) >= 0).all() and (quads.max(axis=1) < first + 4).all():
            places = 4 * np.arange(len(first))[:, None] + quads - first[:, None]
            spread = np.bincount(places.ravel(), values, len(values)).astype(values.dtype)
            windows = (first[:, None] + np.arange(4)).ravel().astype(np.uint32)
            ends = np.searchsorted(first, np.arange(slabs.p2), side="right")
            return slabs._replace(middle=PaddedRows(starts, windows, spread)), ends
    return slabs, np.zeros(0, np.int64)


class Strips:
    """Banded factors in the layout of the kernel, for one precision."""

    def __init__(self, factors: Sequence[Factor], dtype: DTypeLike) -> None:
        self._dtype, self._lanes = dtype, lanes_of(dtype)
        self._slabs, self._window_ends = _sliding(slabs_of(factors, dtype))
        self._length, self._p3 = factors[-1].shape
        self._inner = pack_strips(factors[-1].csr, dtype)
        self._windows = _across_strips(factors[-1].csr, dtype)

    def lay_out(self, weights: Array) -> Array:
        """The cells' weights, cut into strips."""
        strips, fibres = len(self._inner.starts) - 1, weights.size // self._length
        out = aligned(strips * fibres * self._lanes, self._dtype)
        _cut_strips(flat(weights), out, self._length)
        return out

    def pack(self, weights: Array) -> Fused:
        """The kernel's argument, with new work space. `weights` come from `lay_out`."""
        p1, p2 = self._slabs.p1, self._slabs.p2
        work = aligned(2 * (p1 + 1) * p2 * self._lanes, self._dtype)
        result = np.empty(p1 * p2 * (self._p3 + self._lanes), self._dtype)
        return Fused(
            self._slabs, self._window_ends, self._inner, self._windows, weights, work, result
        )
