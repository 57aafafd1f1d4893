"""Fits whose optimum may lie on the boundary of the link: a barrier that is lowered in stages."""

from __future__ import annotations

import dataclasses
from typing import cast

from glampen._families.boundary import Barrier
from glampen._families.family import Binomial
from glampen._fitting.loss import DataLoss
from glampen._solvers.interface import ITERATION_LIMIT, Engine, Guess, Loss, Null, Solution

# As shares of the mean of y, or for proportions of the rarer outcome. The last is about the error
# of the objective.
_SHIFTS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_FURTHER_SHIFTS = (1e-8, 1e-9)  # for an objective so small that the last would be felt
_ERROR = 3e-5  # the share of the objective from which it is felt
WEIGHT_RANGE = 1 / _SHIFTS[-1]  # of the working weights, between cells on the boundary and others


class BarrierEngine(Engine):
    """An engine that runs another inside a barrier, once for each of the `_SHIFTS`."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.upward = engine.upward
        self.stepwise = engine.stepwise

    def loose(self) -> BarrierEngine:
        return BarrierEngine(self.engine.loose())

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        null = self.engine.null(_with_barrier(loss, _SHIFTS[-1]), wanted)
        return null._replace(exact=False)

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        solution = dataclasses.replace(start, outer=0, inner=0, algorithm=())
        for shift in (*_SHIFTS, *_FURTHER_SHIFTS):
            is_close = 10 * shift * _unit(loss) <= _ERROR * solution.objective
            if shift in _FURTHER_SHIFTS and (is_close or not solution.converged):
                break
            if solution.outer and solution.status == ITERATION_LIMIT and shift > _SHIFTS[-1]:
                continue  # or each stage would spend the whole limit again
            barred = _with_barrier(loss, shift)
            point = barred.evaluate(solution.point.coef, solution.point.intercept)
            begin = dataclasses.replace(solution, point=point)
            solution = self.engine.solve(barred, lam, begin).after(solution)
        point = loss.evaluate(solution.point.coef, solution.point.intercept)
        algorithm = tuple(f"{name} inside a barrier" for name in solution.algorithm)
        return dataclasses.replace(solution.at(point), algorithm=algorithm)


def _unit(given: Loss) -> float:
    """What the shifts are shares of: the mean of y, or the proportion of the rarer outcome."""
    loss = cast(DataLoss, given)
    mean = loss.data.summary.response * loss.scale
    return min(mean, 1 - mean) if isinstance(loss.family, Binomial) else mean


def _with_barrier(given: Loss, shift: float) -> DataLoss:
    loss = cast(DataLoss, given)
    return loss.with_unit(Barrier(loss.family, shift * _unit(loss)))
