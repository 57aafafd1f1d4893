"""The prox of total variation: lassos on first differences along the axes of an array.

Along one axis it is exact, by dynamic programming (Johnson 2013). The axes take turns on the dual,
with momentum (Chambolle and Pock 2015), and the duality gap says when to stop.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._compile import allocating, inlined, kernel
from glampen._penalties.maps import difference_matrix
from glampen._penalties.pieces import Part, Piece
from glampen._penalties.shapes import Absolute
from glampen._runtime import checkpoint

_MOST_SWEEPS = 20_000
_SWEEPS_PER_CHECK = 0.2  # of those so far; a check costs about one sweep


@inlined
def _fibre_prox(values: Array, limits: Array, work: Array) -> None:
    """The exact prox along one line of the array, in place.

    The derivative of the best cost so far is a broken line, kept as its two tails and the changes
    at its knots. Each edge cuts it off at minus and plus that edge's limit.
    """
    n = len(values)
    knots, slopes, shifts, lows, highs = work[0], work[1], work[2], work[3], work[4]
    first, last = n, n - 1
    left_shift = right_shift = -values[0]
    for i in range(n):
        limit = limits[i] if i < n - 1 else 0.0
        left_slope = right_slope = 1.0
        while first <= last and left_slope * knots[first] + left_shift < -limit:
            left_slope += slopes[first]
            left_shift += shifts[first]
            first += 1
        lows[i] = (-limit - left_shift) / left_slope
        if i == n - 1:
            break
        while first <= last and right_slope * knots[last] + right_shift > limit:
            right_slope -= slopes[last]
            right_shift -= shifts[last]
            last -= 1
        highs[i] = (limit - right_shift) / right_slope
        first -= 1
        last += 1
        knots[first], slopes[first], shifts[first] = lows[i], left_slope, left_shift + limit
        knots[last], slopes[last], shifts[last] = highs[i], -right_slope, limit - right_shift
        left_shift = -limit - values[i + 1]
        right_shift = limit - values[i + 1]
    values[n - 1] = lows[n - 1]
    for i in range(n - 2, -1, -1):
        values[i] = min(max(values[i + 1], lows[i]), highs[i])


@allocating
def _axis_turn(x: Array, dual: Array, factors: Array, scale: float, n: int, after: int) -> None:
    """One axis's turn: x becomes the prox of x + dual along it, and x + dual stays as it is."""
    values, limits, work = np.empty(n), np.empty(n), np.empty((5, 2 * n + 1))
    for fibre in range(len(x) // n):
        start = fibre // after * n * after + fibre % after
        for i in range(n):
            values[i] = x[start + i * after] + dual[start + i * after]
            dual[start + i * after] = values[i]
        for i in range(n - 1):
            limits[i] = scale * factors[fibre * (n - 1) + i]
        _fibre_prox(values, limits, work)
        for i in range(n):
            x[start + i * after] = values[i]
            dual[start + i * after] -= values[i]


@inlined
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def _join_equal(parents: Array, x: Array, n: int, after: int) -> None:
    """Union-find, over the neighbours along the axis that are equal."""
    for slab in range(0, len(x), n * after):
        for node in range(slab, slab + (n - 1) * after):
            if x[node] == x[node + after]:
                a, b = _root(parents, node), _root(parents, node + after)
                parents[max(a, b)] = min(a, b)
    for node in range(len(x)):
        parents[node] = parents[parents[node]]


def is_total_variation(parts: Sequence[Part], size: int) -> bool:
    """Whether the parts are all lassos on first differences, along axes of all the coefficients."""

    def is_steps(part: Part) -> bool:
        if not (isinstance(part, Piece) and isinstance(part.shape, Absolute)):
            return False
        on = part.map
        if part.labels is not None or on.identity or math.prod(on.source) != size:
            return False
        steps = difference_matrix(on.source[on.axis], 1, False)
        is_same = on.along_axis.shape == steps.shape and not (on.along_axis != steps).nnz
        return is_same and bool(np.isfinite(part.factors).all())

    return bool(parts) and all(map(is_steps, parts))


class _Axis(NamedTuple):
    piece: Piece
    factors: Array  # fibre by fibre
    length: int
    after: int

    @classmethod
    def of(cls, piece: Piece) -> _Axis:
        on = piece.map
        by_fibre = np.moveaxis(piece.factors.reshape(on.shape), on.axis, -1).flatten()
        return cls(piece, by_fibre, on.source[on.axis], math.prod(on.source[on.axis + 1 :]))


class Denoised(NamedTuple):
    """The prox of total variation, and how far from exact it may be."""

    x: Array
    gap: float  # as a share of the objective
    sweeps: int


class TotalVariation:
    """The penalty with its prox.

    It keeps its duals, from which the next call starts, so two solves cannot share one.
    """

    def __init__(self, pieces: Sequence[Piece], size: int) -> None:
        self._axes = [_Axis.of(piece) for piece in pieces]
        self._duals = np.zeros((len(pieces), size))
        self._scale = 1.0

    def value(self, x: Array) -> float:
        return sum(float(piece.factors @ np.abs(piece.map.apply(x))) for piece, *_ in self._axes)

    def _sweep(self, x: Array, duals: Array, scale: float, parents: Array | None) -> None:
        for (_, factors, length, after), dual in zip(self._axes, duals):
            _axis_turn(x, dual, factors, scale, length, after)
            if parents is not None:
                _join_equal(parents, x, length, after)

    def _certified(self, v: Array, x: Array, parents: Array, scale: float) -> tuple[Array, float]:
        """x with each fused region at its mean, and its duality gap."""
        counts = np.maximum(np.bincount(parents), 1)
        fused = (np.bincount(parents, x) / counts)[parents]
        moved = fused - x
        return fused, float(moved @ moved / 2 + scale * self.value(fused) - (v - x) @ fused)

    def prox(self, v: Array, scale: float, share: float, enough: float = 0.0) -> Denoised:
        """Minimize |x - v|^2 / 2 + scale * J(x), to a gap of this share of that, or `enough`."""
        level = float(v.mean())  # it would drown the small changes of the dual objective
        v = v - level
        duals = last = self._duals * (scale / self._scale)
        momentum, next_check, last_size = 1.0, 1, math.inf
        for sweep in range(1, _MOST_SWEEPS + 1):
            checkpoint()
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            ahead = duals - last
            ahead *= (momentum - 1) / following
            ahead += duals
            last, duals, momentum = duals, ahead, following
            x = v - duals.sum(axis=0)
            parents = np.arange(len(v)) if sweep in (next_check, _MOST_SWEEPS) else None
            self._sweep(x, duals, scale, parents)
            if (size := float(x @ x)) > last_size:  # the dual objective has worsened
                momentum = 1.0
            last_size = size
            if parents is not None:
                next_check = sweep + math.ceil(_SWEEPS_PER_CHECK * sweep)
                fused, gap = self._certified(v, x, parents, scale)
                objective = float(np.square(fused - v).sum()) / 2 + scale * self.value(fused)
                if gap <= max(share * objective, enough):
                    break
        self._duals, self._scale = duals, scale
        return Denoised(fused + level, max(gap, 0.0) / (objective or 1.0), sweep)


def count_regions(pieces: Sequence[Piece], coef: Array) -> int:
    """How many connected regions of equal coefficients there are."""
    parents = np.arange(len(coef))
    for _, _, length, after in map(_Axis.of, pieces):
        _join_equal(parents, coef, length, after)
    return len(np.unique(parents))
