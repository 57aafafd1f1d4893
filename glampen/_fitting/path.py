"""The path driver: which lambdas, in what order, and on how many threads."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, integer, number, reals
from glampen._fitting.continuation import Continuation, Fitted, PathStart
from glampen._runtime import Tick, parallel, thread_count
from glampen._solvers.interface import Engine, Solution

# A second thread has a long way to the bottom, and pays only on a long path over many cells.
_TWO_ENDED_LAMBDAS = 20
_TWO_ENDED_CELLS = 50_000
_OUTER_STEP_COST = 12  # in inner iterations, as measured on Poisson arrays
_TOP, _BOTTOM = 0, 1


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
    # Where the null model fits exactly, every lambda gives the same.
    return (lambda_max or 1.0) * np.geomspace(1, ratio, count)


def follow_path(engine: Engine, start: PathStart, lambdas: Array, tick: Tick) -> list[Fitted]:
    """A fit for each lambda, in the order given."""
    order = np.argsort(lambdas if engine.upward else -lambdas, kind="stable")
    ordered = lambdas[order].tolist()
    if _two_ends_pay(engine, start, ordered):
        fits = _from_both_ends(engine, start, ordered, tick)
    else:
        continuation = Continuation(engine, start)
        fits = []
        for lam in ordered:
            fits.append(continuation.solve(lam))
            tick()
    return [fits[k] for k in np.argsort(order)]


def _two_ends_pay(engine: Engine, start: PathStart, lambdas: Sequence[float]) -> bool:
    loss = start.loss
    possible = thread_count() > 1 and engine.reversible and lambdas[-1] > 0
    long = len(lambdas) >= _TWO_ENDED_LAMBDAS and loss.operator.cells >= _TWO_ENDED_CELLS
    return possible and long and loss.data.chunks is None  # Dask has threads of its own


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
    """Get a warm start for `lam`, by rough fits about a factor e apart. Returns their cost."""
    if lam >= lambda_max:
        return 0.0
    engine = continuation.engine
    continuation.engine = engine.loose()
    lambdas = np.geomspace(lambda_max, lam, 2 + int(math.log(lambda_max / lam)))[1:-1]
    cost = sum(_cost(continuation.solve(own).solution) for own in lambdas.tolist())
    continuation.engine = engine
    return cost


def _from_both_ends(
    engine: Engine, start: PathStart, lambdas: list[float], tick: Tick
) -> list[Fitted]:
    """One thread goes down from the top, and another up from the bottom, until they meet.

    They share out the lambdas by counted work, not by the clock, so every run gives one result.
    """
    count = len(lambdas)
    costs: list[list[float]] = [[], []]

    def follow(end: int, other_end: int) -> list[Fitted]:
        continuation = Continuation(engine, start)
        approach_cost = 0.0
        if end == _BOTTOM:
            approach_cost = _descend_loosely(continuation, start.null.lambda_max, lambdas[-1])
        fits: list[Fitted] = []
        for lam in lambdas if end == _TOP else reversed(lambdas):
            if len(fits) + _allotted(costs, count)[other_end] >= count:
                break
            fits.append(continuation.solve(lam))
            costs[end].append(_cost(fits[-1].solution) + approach_cost)
            approach_cost = 0.0
            if len(costs[_TOP]) + len(costs[_BOTTOM]) <= count:
                tick()
        return fits

    tasks = [functools.partial(follow, _TOP, _BOTTOM), functools.partial(follow, _BOTTOM, _TOP)]
    from_top, from_bottom = parallel(tasks)
    allotted = _allotted(costs, count)
    return from_top[: allotted[_TOP]] + from_bottom[: allotted[_BOTTOM]][::-1]
