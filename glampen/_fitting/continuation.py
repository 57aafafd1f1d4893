"""Driving a solver along lambdas, each fit started from the ones before."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array, integer, number, reals
from glampen._fitting.loss import Loss
from glampen._runtime import parallel, thread_count
from glampen._solvers.interface import Engine, Null, Solution

_STEP = 0.9  # the least ratio of one lambda to the one before, where the start matters


class Step(NamedTuple):
    """A solution, and the loss it is for: a family's parameter may change along the path."""

    solution: Solution
    loss: Loss


def read_lambdas(lambdas: Any, count: Any, ratio: Any) -> Array | None:
    integer("n_lambdas", count, 1)
    number("lambda_min_ratio", ratio, 0, 1, strict=True)
    if lambdas is None:
        return None
    values = np.array(reals("lambdas", lambdas), ndmin=1)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("lambdas must be a vector of finite, non-negative numbers")
    return values


def settle_family(loss: Loss, solve: Callable[[Loss, Any], Solution]) -> Step:
    """Solve, in turn with the estimate of the family's parameter if it has one to find."""
    solution, estimated = solve(loss, None), loss.data.family._estimated
    for _ in range(50 if estimated else 0):
        family = loss.family._updated(functools.partial(loss.total, point=solution.point))
        if loss.family._close_to(family):
            return Step(solution, loss)
        loss = loss.with_family(family)
        point = loss.evaluate(solution.point.coef, solution.point.intercept)
        solution = solve(loss, dataclasses.replace(solution, point=point))
    if estimated:
        solution.status = "iteration limit"
    return Step(solution, loss)


class Walker:
    """Solves one lambda after another."""

    def __init__(self, engine: Engine, loss: Loss, null: Null) -> None:
        self.engine, self.null, self.null_loss = engine, null, loss
        self.last, self.lam = Step(null.solution, loss), null.lam
        self.before: tuple[float, Array, float] | None = None

    def to(self, lam: float) -> Step:
        null, extra = self.null, [0, 0]
        if null.exact and lam >= null.lam:
            return _light(Step(null.solution, self.null_loss))
        if self.engine.stepwise and 0 < lam < _STEP * self.lam < math.inf:
            count = min(math.ceil(math.log(lam / self.lam) / math.log(_STEP)), 200)
            for stone in np.geomspace(self.lam, lam, count + 1)[1:-1]:
                solution = self._solve(float(stone)).solution
                extra = [extra[0] + solution.outer, extra[1] + solution.inner]
        step = _light(self._solve(lam))
        step.solution.outer += extra[0]
        step.solution.inner += extra[1]
        return step

    def _guess(self, lam: float) -> Any:
        """Continue the line through the last two solutions, stopping at zero."""
        if self.before is None or self.before[0] == self.lam:
            return None
        (old_lam, old, old_intercept), point = self.before, self.last.solution.point
        share = (lam - self.lam) / (self.lam - old_lam)
        if not 0 < share <= 3:
            return None
        coef = point.coef + share * (point.coef - old)
        coef[coef * point.coef <= 0] = 0
        return coef, point.intercept + share * (point.intercept - old_intercept)

    def _solve(self, lam: float) -> Step:
        (start, loss), guess = self.last, self._guess(lam)

        def solve(loss: Loss, again: Solution | None) -> Solution:
            return self.engine.solve(loss, lam, again or start, None if again else guess)

        self.before = (self.lam, start.point.coef, start.point.intercept)
        self.last, self.lam = settle_family(loss, solve), lam
        return self.last


def _light(step: Step) -> Step:
    """The step without the arrays that only the next lambda needs."""
    point = step.solution.point._replace(weights=None, gradient=np.zeros(0))
    return Step(dataclasses.replace(step.solution, point=point, memory=None), step.loss)


def find_null(engine: Engine, loss: Loss, wanted: bool = True) -> tuple[Null, Loss]:
    nulls: list[Null] = []

    def solve(loss: Loss, _: Any) -> Solution:
        nulls.append(engine.null(loss, wanted))
        return nulls[-1].solution

    loss = settle_family(loss, solve).loss
    return nulls[-1], loss


def walk(
    engine: Engine, loss: Loss, null: Null, lambdas: Array, tick: Callable[[], Any]
) -> list[Step]:
    """A step for each lambda, in the order given."""
    order = np.argsort(lambdas if engine.upward else -lambdas, kind="stable")
    values = lambdas[order].tolist()
    long = len(values) >= 20 and loss.operator.cells >= 50_000 and loss.data.chunks is None
    if thread_count() > 1 and long and engine.reversible and values[-1] > 0:
        steps = _from_both_ends(engine, loss, null, values, tick)
    else:
        walker, steps = Walker(engine, loss, null), []
        for lam in values:
            steps.append(walker.to(lam))
            tick()
    return [steps[k] for k in np.argsort(order)]


def _work(solution: Solution) -> float:
    """About the time that a solution took, in inner iterations."""
    return solution.inner + 12 * (solution.outer + 1)


def _shares(costs: Sequence[list[float]], count: int) -> list[int]:
    """How many lambdas each end is known to get, if each goes to the end that has done less."""
    taken, spent = [0, 0], [0.0, 0.0]
    while sum(taken) < count:
        end = int(spent[1] < spent[0])
        taken[end] += 1
        if taken[end] > len(costs[end]):
            break
        spent[end] += costs[end][taken[end] - 1]
    return taken


def _from_both_ends(
    engine: Engine, loss: Loss, null: Null, lambdas: list[float], tick: Callable[[], Any]
) -> list[Step]:
    """One thread walks down from the top, and another up from the bottom, until they meet.

    They share out the lambdas by counted work, not by the clock, so every run gives one result.
    """
    count = len(lambdas)
    costs: list[list[float]] = [[], []]

    def run(end: int) -> list[Step]:
        walker, lead = Walker(engine, loss, null), 0.0
        steps: list[Step] = []
        if end == 1 and lambdas[-1] < null.lam:
            scout = Walker(engine.loose(), loss, null)
            stones = np.geomspace(null.lam, lambdas[-1], 2 + int(math.log(null.lam / lambdas[-1])))
            lead = sum(_work(scout.to(float(stone)).solution) for stone in stones[1:-1])
            walker.last, walker.lam, walker.before = scout.last, scout.lam, scout.before
        for lam in lambdas[:: 1 - 2 * end]:
            if len(steps) + _shares(costs, count)[1 - end] >= count:
                break
            steps.append(walker.to(lam))
            costs[end].append(_work(steps[-1].solution) + lead * (len(steps) == 1))
            if len(costs[0]) + len(costs[1]) <= count:
                tick()
        return steps

    top, bottom = parallel([functools.partial(run, end) for end in (0, 1)])
    first, second = _shares(costs, count)
    return top[:first] + bottom[:second][::-1]
