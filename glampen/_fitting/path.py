"""The path driver: which lambdas, in what order, and on how many threads."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, integer, number, reals
from glampen._fitting.continuation import Continuation, Fitted, PathStart
from glampen._runtime import Tick, parallel, thread_count
from glampen._solvers.interface import MANY_CELLS, Engine, Solution

# Each thread has to get to its start first, which pays only on a long path over many cells.
_LAMBDAS_PER_THREAD = 10
# Where the cells are read only once. On fewer the threads would mostly wait for Python's lock.
_LEAST_SHARED_COEFFICIENTS, _LEAST_IN_WHOLE_STEPS = 15_000, 4_000
_COST_GROWTH = 2  # the last lambda of a path takes about this many times as long as the first
_OUTER_STEP_COST = 30  # in inner iterations, as measured on Poisson arrays
_APPROACH_RATIO = 12  # between the lambdas on the way to a start
_TOP, _BOTTOM = 0, 1


class _Part(NamedTuple):
    """A run of neighbouring lambdas, for one thread or, if it `is_shared`, for two."""

    lambdas: list[float]
    is_first: bool
    is_shared: bool


def read_lambdas(lambdas: ArrayLike | None, count: int, ratio: float) -> Array | None:
    """The user's lambdas, checked; None if the defaults are wanted."""
    integer("n_lambdas", count, 1)
    number("lambda_min_ratio", ratio, 0, 1, strict=True)
    if lambdas is None:
        return None
    values = np.array(reals("lambdas", lambdas), ndmin=1)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("lambdas must be a vector of finite, non-negative numbers")
    return values


def default_lambdas(lambda_max: float, count: int, ratio: float) -> Array:
    """Lambdas that fall geometrically from `lambda_max`."""
    # Where the null model fits exactly, every lambda gives the same.
    return (lambda_max or 1.0) * np.geomspace(1, ratio, count)


def follow_path(engine: Engine, start: PathStart, lambdas: Array, tick: Tick) -> list[Fitted]:
    """A fit for each lambda, in the order given."""
    order = np.argsort(lambdas if engine.upward else -lambdas, kind="stable")
    ordered = lambdas[order].tolist()
    threads = _useful_threads(engine, start, ordered)
    stretches = [_Stretch(engine, start, part, tick) for part in _divide(ordered, threads)]
    parallel([task for stretch in stretches for task in stretch.tasks()])
    fits = [fit for stretch in stretches for fit in stretch.fits()]
    return [fits[k] for k in np.argsort(order)]


def _useful_threads(engine: Engine, start: PathStart, lambdas: Sequence[float]) -> int:
    """How many threads would make this path faster."""
    loss = start.loss
    is_large = loss.operator.cells >= MANY_CELLS
    if is_large and loss.quadratic and not loss.curvature(loss.start).reads_cells:
        least = _LEAST_IN_WHOLE_STEPS if engine.has_whole_steps else _LEAST_SHARED_COEFFICIENTS
        is_large = loss.operator.size >= least
    has_threads = loss.data.chunks is not None  # Dask has its own
    if not engine.reversible or lambdas[-1] == 0 or not is_large or has_threads:
        return 1
    return max(min(thread_count(), len(lambdas) // _LAMBDAS_PER_THREAD), 1)


def _divide(lambdas: list[float], threads: int) -> list[_Part]:
    """Cut the lambdas into parts for two threads each. An odd thread gets the first part alone."""
    expected = np.cumsum(np.linspace(1, _COST_GROWTH, len(lambdas)))
    threads_before = np.arange(2 - threads % 2, threads, 2)
    cuts = [0, *np.searchsorted(expected, expected[-1] * threads_before / threads), len(lambdas)]
    return [
        _Part(lambdas[a:b], a == 0, a > 0 or threads % 2 == 0) for a, b in itertools.pairwise(cuts)
    ]


def _cost(solution: Solution) -> float:
    """About the time that a solution took, in inner iterations."""
    return solution.inner + _OUTER_STEP_COST * (solution.outer + 1)


def _allotted(costs: Sequence[list[float]], count: int) -> list[int]:
    """How many lambdas each end is known to get, if each goes to the end that has done less."""
    taken = [0, 0]
    spent = [0.0, 0.0]
    while sum(taken) < count:
        end = _BOTTOM if spent[_BOTTOM] < spent[_TOP] else _TOP
        taken[end] += 1
        if taken[end] > len(costs[end]):  # its cost is not known yet
            break
        spent[end] += costs[end][taken[end] - 1]
    return taken


def _descend_loosely(continuation: Continuation, lambda_max: float, lam: float) -> float:
    """Get a warm start for `lam`, by a few rough fits. Returns their cost."""
    if lam >= lambda_max:
        return 0.0
    engine = continuation.engine
    continuation.engine = engine.loose()
    count = int(math.log(lambda_max / lam, _APPROACH_RATIO))
    lambdas = np.geomspace(lambda_max, lam, count + 2)[1:-1]
    cost = sum(_cost(continuation.solve(on_the_way).solution) for on_the_way in lambdas.tolist())
    continuation.engine = engine
    return cost


class _Stretch:
    """Some neighbouring lambdas, solved by one thread or by two.

    One thread goes down from the top. If the stretch is shared, another comes up from the bottom
    until they meet.

    They share out the lambdas by counted work, not by the clock, so every run gives one result.
    """

    def __init__(self, engine: Engine, start: PathStart, part: _Part, tick: Tick) -> None:
        self._engine = engine
        self._start = start
        self._part = part
        self._tick = tick
        self._fits: list[list[Fitted]] = [[], []]
        self._costs: list[list[float]] = [[], []]

    def tasks(self) -> list[Callable[[], None]]:
        ends = (_TOP, _BOTTOM) if self._part.is_shared else (_TOP,)
        return [functools.partial(self._follow, end) for end in ends]

    def _shares(self) -> list[int]:
        count = len(self._part.lambdas)
        return _allotted(self._costs, count) if self._part.is_shared else [count, 0]

    def _follow(self, end: int) -> None:
        """Solve lambdas from one end of the stretch until the other end's share begins."""
        lambdas = self._part.lambdas if end == _TOP else self._part.lambdas[::-1]
        continuation, fits = Continuation(self._engine, self._start), self._fits[end]
        approach_cost = 0.0
        if end == _BOTTOM or not self._part.is_first:
            approach_cost = _descend_loosely(continuation, self._start.null.lambda_max, lambdas[0])
        for lam in lambdas:
            if len(fits) + self._shares()[1 - end] >= len(lambdas):
                break
            fits.append(continuation.solve(lam))
            self._costs[end].append(_cost(fits[-1].solution) + approach_cost)
            approach_cost = 0.0
            if sum(map(len, self._costs)) <= len(lambdas):
                self._tick()

    def fits(self) -> list[Fitted]:
        from_top, from_bottom = (fits[:n] for fits, n in zip(self._fits, self._shares()))
        return from_top + from_bottom[::-1]
