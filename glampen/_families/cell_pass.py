"""One pass over the cells for eta, the loss, its gradient and the working weights.

A few rows of cells are taken at a time, so eta and the scores never leave the L1 cache.
The NumPy form is `evaluate_cells` in `_fitting`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64

from glampen._base import Array
from glampen._compile import has_vectors, kernel, stage
from glampen._families.vector_losses import VectorLoss, derivatives
from glampen._tensor.kernels import LANES
from glampen._tensor.kronecker import Factor, Kronecker, flat
from glampen._tensor.simd import aligned, load, load_at, prefetch, splat, store_at, total
from glampen._tensor.slabs import (
    Slabs,
    add,
    add_slab,
    build_slab,
    four_places,
    four_values,
    slabs_of,
)

_MOST_ROWS = 8  # at a time
_AHEAD = 512  # cells; the processor does not fetch across the end of a page by itself
_LEAST_CELLS = 30_000  # on fewer, NumPy is nearly as fast, and has nothing to compile


class CellArrays(NamedTuple):
    """The arrays of the cells. Each is flat, and empty where there is none."""

    y: Array
    weights: Array
    offset: Array
    curvature: Array  # to be filled with the working weights


class _Layout(NamedTuple):
    slabs: Slabs
    length: int  # of the last axis
    strips: Array  # where each vector of it starts; the last one overlaps its neighbour
    ramp: Array  # a vector of zeros, then one of ones


class PassSums(NamedTuple):
    """The loss and its gradient, summed over the cells."""

    value: float
    gradient: Array
    score: float  # the sum of the cells' gradients
    cancelled: float = 0.0  # a term of `value` that may be far larger than it


@stage
def _predict(
    layout: _Layout, first: int, last: int, intercept: float, slab: Array, eta: Array
) -> None:
    """eta in some rows of a slab, which share their four columns."""
    middle, strips = layout.slabs.middle, layout.strips
    p, q, r, s = four_places(middle, 4 * first, len(strips))
    for row in range(first, last):
        a, b, c, d = four_values(middle, 4 * row)
        for j in range(len(strips)):
            near = intercept + a * load(slab, p + j) + b * load(slab, q + j)
            vector = near + c * load(slab, r + j) + d * load(slab, s + j)
            store_at(eta, (row - first) * layout.length + strips[uint64(j)], vector)


@stage
def _derivatives(
    loss: VectorLoss,
    cells: CellArrays,
    origin: int,
    count: int,
    scale: float,
    ramp: Array,
    eta: Array,
    scores: Array,
) -> tuple[float, float]:
    """The scores and working weights of `count` cells, from `origin` on.

    It returns the sums of their losses and of their scores.
    """
    y, weights, offset, curvature = cells
    value = score = splat(eta, 0)
    for start in range(0, count, LANES):
        j = min(start, count - LANES)  # the last vector overlaps the one before
        at, vector = origin + j, load_at(eta, j)
        if len(offset):
            vector += load_at(offset, at)
        cell_loss, gradient, weight = derivatives(loss, load_at(y, at), vector)
        if len(weights):
            prefetch(weights, at + _AHEAD)
            w = load_at(weights, at)
            cell_loss, gradient, weight = w * cell_loss, w * gradient, w * weight
        store_at(scores, j, gradient)
        if len(curvature):
            prefetch(curvature, at + _AHEAD)
            store_at(curvature, at, scale * weight)
        is_new = load_at(ramp, LANES + j - start)
        value += is_new * cell_loss
        score += is_new * gradient
    return total(value), total(score)


@stage
def _gather(layout: _Layout, first: int, last: int, scores: Array, sums: Array) -> None:
    """Add the scores of some rows to the slab's sums: the transpose of `_predict`."""
    middle, strips = layout.slabs.middle, layout.strips
    p, q, r, s = four_places(middle, 4 * first, len(strips))
    for j in range(len(strips)):
        s0 = s1 = s2 = s3 = splat(sums, 0)
        for row in range(first, last):
            a, b, c, d = four_values(middle, 4 * row)
            gradient = load_at(scores, (row - first) * layout.length + strips[uint64(j)])
            s0 += a * gradient
            s1 += b * gradient
            s2 += c * gradient
            s3 += d * gradient
        add(sums, p + j, s0)
        add(sums, q + j, s1)
        add(sums, r + j, s2)
        add(sums, s + j, s3)


@kernel
def _sweep(
    layout: _Layout,
    loss: VectorLoss,
    cells: CellArrays,
    intercept: float,
    scale: float,
    fibres: Array,
    fibre_sums: Array,
    work: Array,
) -> tuple[float, float]:
    """The pass over all slabs. It returns the sums of the losses and of the scores."""
    outer, middle, runs, _, p2 = layout.slabs
    n2, size = len(middle.starts) - 1, p2 * len(layout.strips)
    half, split = len(work) // 2, size * LANES
    slab, eta, sums, scores = work[:split], work[split:half], work[half:], work[half + split :]
    value = score = 0.0
    for i in range(len(outer.starts) - 1):
        build_slab(outer, i, fibres, slab, sums, size)
        for run in range(len(runs) - 1):
            for first in range(runs[run], runs[run + 1], _MOST_ROWS):
                last = min(first + _MOST_ROWS, runs[run + 1])
                origin, count = (i * n2 + first) * layout.length, (last - first) * layout.length
                _predict(layout, first, last, intercept, slab, eta)
                rows_value, rows_score = _derivatives(
                    loss, cells, origin, count, scale, layout.ramp, eta, scores
                )
                _gather(layout, first, last, scores, sums)
                value += rows_value
                score += rows_score
        add_slab(outer, i, sums, fibre_sums, size)
    return value, score


class CellPass:
    """The pass for one Kronecker product."""

    def __init__(self, x: Kronecker) -> None:
        length = x.rows[-1]
        natural = np.arange(0, length, LANES)
        strips = np.minimum(natural, length - LANES)
        rows = strips[:, None] + np.arange(LANES)
        ramp = np.repeat([0.0, 1.0], LANES)
        self._layout = _Layout(slabs_of(x.factors, np.float64), length, strips, ramp)
        inner = x.factors[-1].csr[rows.ravel()]
        self._forward = Factor(inner)
        self._adjoint = Factor(inner.multiply((rows >= natural[:, None]).reshape(-1, 1)).tocsr())

    @staticmethod
    def suits(x: Kronecker) -> bool:
        """Whether the array is large, and the factors before the last have short rows."""
        if len(x.rows) < 2 or x.rows[-1] < LANES:
            return False
        is_banded = all(factor.banded for factor in x.factors[:-1])
        is_large = np.prod(x.rows, dtype=float) >= _LEAST_CELLS
        has_short_rows = is_banded and np.diff(x.factors[-2].csr.indptr).max() <= 4
        return is_large and has_short_rows and has_vectors()

    def __call__(
        self, loss: VectorLoss, cells: CellArrays, coef: Array, intercept: float, scale: float
    ) -> PassSums:
        """The weighted sums over the cells, which like the working weights are times `scale`."""
        slabs = self._layout.slabs
        count = slabs.p1 * slabs.p2
        fibres = self._forward.product(flat(coef), count, 1)
        sums = aligned(len(fibres), np.float64)
        sums.fill(0)
        work = aligned(2 * (slabs.p2 + _MOST_ROWS) * len(fibres) // count, np.float64)
        value, score = _sweep(
            self._layout, loss, cells, float(intercept), scale, fibres, sums, work
        )
        gradient = self._adjoint.product(sums, count, 1, transposed=True)
        return PassSums(value * scale, gradient * scale, score * scale)
