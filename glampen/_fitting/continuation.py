"""Continuation in lambda: each fit is warm-started from the ones before."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._fitting.loss import DataLoss
from glampen._solvers.interface import ITERATION_LIMIT, Engine, Guess, Null, Solution

# Where the solution depends on its start, lambda falls by no more than this at a time, which is
# about the spacing of a default path.
_LEAST_RATIO = 0.9
_MOST_INTERMEDIATE_FITS = 200
# A line through two solutions is trusted for this many times their distance in lambda.
_MOST_EXTRAPOLATION = 3
_MOST_FAMILY_ROUNDS = 50


class Fitted(NamedTuple):
    """A solution, and the loss it is for: a family's parameter may change along the path."""

    solution: Solution
    loss: DataLoss

    def for_keeping(self) -> Fitted:
        """Without the arrays that only the next lambda needs."""
        solution = self.solution.without_solver_state()
        solution.point = solution.point._replace(gradient=np.zeros(0), curvature=None)
        return Fitted(solution, self.loss)


class PathStart(NamedTuple):
    null: Null
    loss: DataLoss  # with the family's parameter at the null fit


def settle_family(first: Fitted, solve_again: Callable[[DataLoss, Solution], Solution]) -> Fitted:
    """If the family has a free parameter, estimate it and solve again, until it settles."""
    solution, loss = first
    if not loss.has_free_parameter:
        return first
    for _ in range(_MOST_FAMILY_ROUNDS):
        family = loss.reestimated_family(solution.point)
        if loss.unit.has_settled(family):
            return Fitted(solution, loss)
        loss = loss.with_family(family)
        point = loss.evaluate(solution.point.coef, solution.point.intercept)
        solution = solve_again(loss, dataclasses.replace(solution, point=point))
    solution.status = ITERATION_LIMIT
    return Fitted(solution, loss)


def find_start(engine: Engine, loss: DataLoss, lambda_max_wanted: bool = True) -> PathStart:
    """The null fit, from which every path begins."""
    null = engine.null(loss, lambda_max_wanted)

    def solve_again(loss: DataLoss, _: Solution) -> Solution:
        nonlocal null
        null = engine.null(loss, lambda_max_wanted)
        return null.solution

    settled = settle_family(Fitted(null.solution, loss), solve_again)
    return PathStart(null, settled.loss)


class _Earlier(NamedTuple):
    lam: float
    coef: Array
    intercept: float


class Continuation:
    """Solves one lambda after another."""

    def __init__(self, engine: Engine, start: PathStart) -> None:
        self.engine = engine
        self._start = start
        self._lam = start.null.lambda_max
        self._last = Fitted(start.null.solution, start.loss)
        self._before_last: _Earlier | None = None

    def solve(self, lam: float) -> Fitted:
        null = self._start.null
        if null.exact and lam >= null.lambda_max:
            return Fitted(null.solution, self._start.loss).for_keeping()
        on_the_way = [self._advance(own).for_keeping() for own in self._intermediate_lambdas(lam)]
        solution, loss = self._advance(lam).for_keeping()
        for intermediate in on_the_way:
            solution = solution.after(intermediate.solution)
        return Fitted(solution, loss)

    def _intermediate_lambdas(self, lam: float) -> list[float]:
        if not (self.engine.stepwise and 0 < lam < _LEAST_RATIO * self._lam < math.inf):
            return []
        steps = math.ceil(math.log(lam / self._lam) / math.log(_LEAST_RATIO))
        return np.geomspace(self._lam, lam, min(steps, _MOST_INTERMEDIATE_FITS) + 1)[1:-1].tolist()

    def _extrapolated(self, lam: float) -> Guess | None:
        """The line through the last two solutions. A coefficient that would cross zero stops."""
        earlier = self._before_last
        if earlier is None or earlier.lam == self._lam:
            return None
        distance = (lam - self._lam) / (self._lam - earlier.lam)
        if not 0 < distance <= _MOST_EXTRAPOLATION:
            return None
        last = self._last.solution.point
        coef = last.coef + distance * (last.coef - earlier.coef)
        coef *= coef * last.coef > 0
        return Guess(coef, last.intercept + distance * (last.intercept - earlier.intercept))

    def _advance(self, lam: float) -> Fitted:
        warm_start, loss = self._last
        solution = self.engine.solve(loss, lam, warm_start, self._extrapolated(lam))
        self._before_last = _Earlier(self._lam, warm_start.point.coef, warm_start.point.intercept)
        self._last = settle_family(
            Fitted(solution, loss), lambda loss, start: self.engine.solve(loss, lam, start)
        )
        self._lam = lam
        return self._last
