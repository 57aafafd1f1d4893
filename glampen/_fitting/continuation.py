"""Continuation in lambda: each fit is warm-started from the ones before."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._families.family import Family
from glampen._fitting.loss import DataLoss
from glampen._solvers.interface import ITERATION_LIMIT, MANY_CELLS, Engine, Guess, Null, Solution

# Where the solution depends on its start, lambda falls by no more than this at a time, which is
# about the spacing of a default path.
_LEAST_RATIO = 0.9
_MOST_INTERMEDIATE_FITS = 200
# On `MANY_CELLS` the fits on the way are rough and fewer, which finds optima as good.
_LEAST_ROUGH_RATIO = 0.8
# A line through two solutions is trusted for this many times their distance in lambda.
_MOST_EXTRAPOLATION = 3
_MOST_FAMILY_ROUNDS = 50


class Fitted(NamedTuple):
    """A solution, and the loss it is for: a family's parameter may change along the path."""

    solution: Solution
    loss: DataLoss

    def for_keeping(self) -> Fitted:
        """The fit without the arrays that only the next lambda needs."""
        solution = self.solution.without_solver_state()
        solution.point = solution.point._replace(gradient=np.zeros(0), curvature=None)
        return Fitted(solution, self.loss)


class PathStart(NamedTuple):
    """Where a path begins: the fit that keeps nothing but the unpenalized part."""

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
        if solution.status == ITERATION_LIMIT and solution is not first.solution:
            break  # or each round would spend the whole limit again
        loss = loss.with_family(family)
        point = loss.evaluate(solution.point.coef, solution.point.intercept)
        solution = solve_again(loss, dataclasses.replace(solution, point=point)).after(solution)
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
    family: Family


class Continuation:
    """A solver of one lambda after another, each from the solutions before it."""

    def __init__(self, engine: Engine, start: PathStart) -> None:
        self.engine = engine
        self._start = start
        self._lam = start.null.lambda_max
        self._last = Fitted(start.null.solution, start.loss)
        self._before_last: _Earlier | None = None
        self._is_large = start.loss.operator.cells >= MANY_CELLS

    def solve(self, lam: float) -> Fitted:
        """The fit at `lam`, reached in small steps if the penalty is concave."""
        null = self._start.null
        if null.exact and lam >= null.lambda_max:
            return Fitted(null.solution, self._start.loss).for_keeping()
        between = self._intermediate_lambdas(lam)
        rough = self.engine.loose() if between and self._is_large else self.engine
        on_the_way = []
        for intermediate_lam in between:
            fitted = self._advance(rough, intermediate_lam, is_on_the_way=True).for_keeping()
            on_the_way.append(fitted)
            if rough is self.engine and fitted.solution.status == ITERATION_LIMIT:
                break  # or each would spend the whole limit again
        solution, loss = self._advance(self.engine, lam).for_keeping()
        for intermediate in on_the_way:
            solution = solution.after(intermediate.solution)
        return Fitted(solution, loss)

    def _intermediate_lambdas(self, lam: float) -> list[float]:
        ratio = _LEAST_ROUGH_RATIO if self._is_large else _LEAST_RATIO
        if not (self.engine.stepwise and 0 < lam < ratio * self._lam < math.inf):
            return []
        steps = math.ceil(math.log(lam / self._lam) / math.log(ratio))
        return np.geomspace(self._lam, lam, min(steps, _MOST_INTERMEDIATE_FITS) + 1)[1:-1].tolist()

    def _distance(self, lam: float) -> float | None:
        """How far `lam` lies beyond the last lambda, in last steps; None if too far to guess."""
        earlier = self._before_last
        if earlier is None or earlier.lam == self._lam:
            return None
        distance = (lam - self._lam) / (self._lam - earlier.lam)
        return distance if 0 < distance <= _MOST_EXTRAPOLATION else None

    def _extrapolated(self, lam: float) -> Guess | None:
        """The line through the last two solutions. A coefficient that would cross zero stops."""
        earlier, distance = self._before_last, self._distance(lam)
        if earlier is None or distance is None:
            return None
        last = self._last.solution.point
        coef = last.coef + distance * (last.coef - earlier.coef)
        keeps_its_sign = coef * last.coef > 0
        coef *= keeps_its_sign
        return Guess(coef, last.intercept + distance * (last.intercept - earlier.intercept))

    def _warm_start(self, lam: float) -> Fitted:
        """The last solution, with the family's free parameter extrapolated too."""
        solution, loss = self._last
        earlier, distance = self._before_last, self._distance(lam)
        if earlier is None or distance is None or not loss.has_free_parameter:
            return self._last
        loss = loss.with_family(loss.unit.extrapolated(earlier.family, distance))
        point = loss.without_weights().evaluate(solution.point.coef, solution.point.intercept)
        return Fitted(dataclasses.replace(solution, point=point), loss)

    def _advance(self, engine: Engine, lam: float, is_on_the_way: bool = False) -> Fitted:
        """Solve at one lambda, and remember the solution for the next."""
        start, loss = self._warm_start(lam)
        start = dataclasses.replace(start, is_binding=is_on_the_way)
        solution = engine.solve(loss, lam, start, self._extrapolated(lam))
        point, family = start.point, self._last.loss.family
        self._before_last = _Earlier(self._lam, point.coef, point.intercept, family)
        self._last = settle_family(
            Fitted(solution, loss), lambda loss, start: engine.solve(loss, lam, start)
        )
        self._lam = lam
        return self._last
