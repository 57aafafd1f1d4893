"""L0 segmentation of a sequence, in time proportional to its length.

The adaptive ridge of Frommlet and Nuel proposes the breakpoints. Its fixed point often has one a
few places off, so a local search on the exact criterion follows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glampen._base import TINY, Array
from glampen._compile import allocating, inlined, kernel
from glampen._runtime import checkpoint

GAUSSIAN, POISSON, BINOMIAL = range(3)
_DELTA = 1e-5  # of the adaptive ridge, in units of the noise
_RIDGE_DIVISOR = 6  # of lambda, as in the paper's segmentation
_MOST_RIDGE_STEPS, _SETTLED = 30, 0.01
_OPEN_JUMP = 1e-4  # a squared jump beyond this is proposed as a breakpoint
_MOST_SKIPPED = 64  # breakpoints in a row, by one pruning
_MOST_SEARCH_ROUNDS, _LEAST_GAIN_PER_POINT = 100, 1e-7


@kernel
def ridge_step(y: Array, w: Array, lam: float, slack: Array, means: Array, work: Array) -> float:
    """One step of the adaptive ridge, which updates `means` and `slack`.

    It minimizes sum w (y - m)^2 + lam * sum (m[i + 1] - m[i])^2 / slack[i] over the means m, and
    then sets the slack to the squared jumps. It returns the largest change in how far a jump is
    open, from 0 to 1.

    The tridiagonal solve is written as a filter and a smoother, in which nothing cancels however
    stiff the ties are. LAPACK's would lose the data to rounding, and take three passes more.
    """
    n, precision, total = len(y), 0.0, 0.0
    for i in range(n):
        precision, total = precision + w[i], total + w[i] * y[i]
        # The variance of the jump to the next mean; the last mean has only its own.
        variance = slack[i] / lam if i < n - 1 else 1.0 / max(precision, TINY)
        carried = 1 / (1 + precision * variance) if i < n - 1 else 1.0
        means[i], work[i] = total * variance * carried, carried
        precision, total = precision * carried, total * carried
    change = 0.0
    for i in range(n - 2, -1, -1):
        means[i] += work[i] * means[i + 1]
        new = (means[i + 1] - means[i]) ** 2 + _DELTA**2
        change = max(change, abs(new - slack[i]) / (new + slack[i] + _OPEN_JUMP))
        slack[i] = new
    return change


@inlined
def _gain(total: float, mass: float, kind: int) -> float:
    """How much a segment's own mean lowers the deviance, up to a term that no cut changes."""
    if mass <= 0:
        return 0.0
    if kind == GAUSSIAN:
        return total * total / mass
    gain = 2 * total * np.log(total / mass) if total > 0 else 0.0
    if kind == BINOMIAL and mass > total:
        gain += 2 * (mass - total) * np.log(1 - total / mass)
    return gain


@kernel
def _best_count_cut(sums: Array, masses: Array, start: int, stop: int, kind: int) -> int:
    """`_best_cut` for the Poisson and binomial deviances."""
    best, where = -np.inf, -1
    for cut in range(start + 1, stop):
        gain = _gain(sums[cut] - sums[start], masses[cut] - masses[start], kind)
        gain += _gain(sums[stop] - sums[cut], masses[stop] - masses[cut], kind)
        if gain > best:
            best, where = gain, cut
    return where


@kernel
def _best_cut(sums: Array, masses: Array, start: int, stop: int, kind: int) -> int:
    """Where one cut lowers the deviance of a stretch most; -1 if it has no room for one."""
    if kind != GAUSSIAN:
        return _best_count_cut(sums, masses, start, stop, kind)
    total, mass = sums[stop] - sums[start], masses[stop] - masses[start]
    best, where = 0.0, -1
    for cut in range(start + 1, stop):
        left = masses[cut] - masses[start]
        excess = sums[cut] - sums[start] - total * left / mass
        if left > 0 and left < mass and excess * excess * mass > best * left * (mass - left):
            best, where = excess * excess * mass / (left * (mass - left)), cut
    return where


@allocating
def _prune(sums: Array, masses: Array, edges: Array, lam: float, kind: int) -> tuple[Array, float]:
    """The best subset of the segments' edges and its criterion, by dynamic programming."""
    count = len(edges)
    cost, parent = np.zeros(count), np.zeros(count, np.int64)
    for j in range(1, count):
        cost[j] = np.inf
        for i in range(max(0, j - _MOST_SKIPPED - 1), j):
            total, mass = sums[edges[j]] - sums[edges[i]], masses[edges[j]] - masses[edges[i]]
            value = cost[i] + lam - _gain(total, mass, kind)
            if value < cost[j]:
                cost[j], parent[j] = value, i
    keep, j = np.zeros(count, np.bool_), count - 1
    while j > 0:
        keep[j], j = True, parent[j]
    keep[0] = True
    return keep, cost[count - 1]


@kernel
def _proposals(sums: Array, masses: Array, edges: Array, kind: int, out: Array) -> int:
    """Write candidate cuts to `out`, and return their number.

    They are the best cut of each segment, the best on either side of that, which finds a short
    segment inside a long one, and the best cut of each two neighbouring segments.
    """
    count = 0
    for k in range(len(edges) - 1):
        cut = _best_cut(sums, masses, edges[k], edges[k + 1], kind)
        out[count], out[count + 1], out[count + 2], out[count + 3] = cut, -1, -1, -1
        if cut > 0:
            out[count + 1] = _best_cut(sums, masses, edges[k], cut, kind)
            out[count + 2] = _best_cut(sums, masses, cut, edges[k + 1], kind)
        if k + 2 < len(edges):
            out[count + 3] = _best_cut(sums, masses, edges[k], edges[k + 2], kind)
        count += 4
    return count


class Breakpoints(NamedTuple):
    """The places at which a sequence is cut into segments."""

    cuts: Array
    converged: bool  # whether the search came to rest


def breakpoints(y: Array, w: Array, lam: float, kind: int = GAUSSIAN) -> Breakpoints:
    """The cuts that nearly minimize the weighted deviance + lam * (number of breakpoints).

    The weights must be positive, and the dispersion about one.
    """
    n = len(y)
    stabilized = y  # so that its variance is 1 / w
    if kind != GAUSSIAN:
        stabilized = 2 * (np.sqrt(y) if kind == POISSON else np.arcsin(np.sqrt(y)))
    slack, means, work = np.ones(n), np.empty(n), np.empty(n)
    for _ in range(_MOST_RIDGE_STEPS):
        checkpoint()
        if ridge_step(stabilized, w, lam / _RIDGE_DIVISOR, slack, means, work) < _SETTLED:
            break
    edges = np.concatenate([[0], np.flatnonzero(slack[:-1] > _OPEN_JUMP) + 1, [n]])
    del slack, means, work
    sums, masses = np.zeros(n + 1), np.zeros(n + 1)
    np.cumsum(w * y, out=sums[1:])
    np.cumsum(w, out=masses[1:])
    criterion = np.inf
    for _ in range(_MOST_SEARCH_ROUNDS):
        checkpoint()
        cuts = np.empty(4 * len(edges), np.int64)
        cuts = cuts[: _proposals(sums, masses, edges, kind, cuts)]
        edges = np.union1d(edges, cuts[cuts > 0])
        before = criterion
        kept, criterion = _prune(sums, masses, edges, lam, kind)
        edges = edges[kept]
        if criterion >= before - _LEAST_GAIN_PER_POINT * n:
            return Breakpoints(edges[1:-1], True)
    return Breakpoints(edges[1:-1], False)
