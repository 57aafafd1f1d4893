"""Screening before L0, for more coefficients than cells.

The adaptive ridge starts from the full model. If that interpolates, its coefficients are all small
and say nothing of which matter. So candidates are picked first, as Frommlet and Nuel do.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from glampen._base import Array
from glampen._fitting.loss import DataLoss
from glampen._penalties.pieces import Part, Piece, holding
from glampen._penalties.quadratic import Approximation
from glampen._solvers.interface import LOOSE_TOL, Solution
from glampen._solvers.pirls import PIRLS, QuadraticEngine

_CANDIDATES_PER_CELL = 0.25
# Each round scores the rest beside those picked, which finds effects that stronger ones had hidden.
_ROUNDS = 10
_MOST_STEPS = 10


def _is_screened(part: Part) -> bool:
    return (
        isinstance(part, Piece) and part.shape.upward and part.map.identity and part.labels is None
    )


def _candidates(loss: DataLoss, outside: Array) -> Array:
    """Pick candidates from those `outside` by their score statistics, and return the rest."""
    size, outside = len(outside), outside.copy()
    count = max(int(_CANDIDATES_PER_CELL * loss.data.summary.observed), 1)
    solution = Solution.starting_at(loss.start)
    for batch in np.array_split(np.arange(count), min(_ROUNDS, count)):
        held = Approximation([holding(outside)], size)
        engine = QuadraticEngine(PIRLS(max_iter=_MOST_STEPS), held, LOOSE_TOL)
        solution = engine.solve(loss, 0.0, solution)
        curvature = loss.curvature(solution.point)
        spread = curvature.gram.diagonal - curvature.cross**2 / curvature.total
        scores = np.divide(solution.point.gradient**2, spread, out=np.zeros(size), where=spread > 0)
        outside[np.argsort(-np.where(outside, scores, -1), kind="stable")[: len(batch)]] = False
    return outside


def screened(parts: list[Part], loss: DataLoss) -> list[Part]:
    """The parts, with all but the candidates held at zero; the same list if there is no need."""
    counted = np.zeros(loss.operator.size, bool)
    for part in filter(_is_screened, parts):
        assert isinstance(part, Piece)
        counted[part.span] |= part.factors > 0
    if np.count_nonzero(counted) < loss.data.summary.observed:
        return parts
    outside = _candidates(loss, counted)
    return [
        dataclasses.replace(part, factors=np.where(outside[part.span], np.inf, part.factors))
        if isinstance(part, Piece) and _is_screened(part)
        else part
        for part in parts
    ]
