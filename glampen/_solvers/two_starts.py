"""SCAD and MCP on differences, from two starts.

A jump costs them no more than a fixed price, but on the way there it costs as much as in a lasso.
So descent alone leaves out large jumps that are worth their price, or splits one in two. The second
start is the adaptive ridge for a count at that price, and the lower objective wins.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from glampen._penalties.pieces import Piece
from glampen._penalties.quadratic import Approximation
from glampen._penalties.shapes import L0
from glampen._solvers.interface import LOOSE_TOL, Guess, Loss, Null, Point, Solution
from glampen._solvers.pirls import WARM_WIDTH, WIDE, QuadraticEngine

_FIRST_PRICE = 0.1  # at the full price at once, a jump would be smeared out before it had formed
_CLEAR_GAIN = 1e-6  # of the objective; with less, both starts found the same optimum


def flattens_on_a_map(piece: Piece) -> bool:
    return piece.shape.reweighted and not piece.map.identity


def _as_count(piece: Piece, lam: float) -> Piece:
    """The L0 penalty in which each entry costs what a very large one costs in this piece."""
    if not flattens_on_a_map(piece):
        return piece
    is_held = np.isinf(piece.factors)
    factors = np.where(is_held, 0.0, piece.factors)
    prices = lam * piece.shape.value(np.full(len(factors), np.inf), factors)
    return dataclasses.replace(piece, shape=L0(), factors=np.where(is_held, np.inf, prices))


class TwoStartsEngine(QuadraticEngine):
    """PIRLS from the last solution and from the jumps that a count selects."""

    _full: Point | None = None

    def _full_point(self, loss: Loss) -> Point:
        if self._full is None:
            self._full = self._full_model(loss, loss.start).point.without_curvature()
        return loss.evaluate(self._full.coef, self._full.intercept)

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        """The null fit, with a lambda at which the cheapest jump costs more than all jumps gain."""
        null = super().null(loss, wanted)
        counts = [
            _as_count(piece, 1.0) for piece in self.penalty.pieces if flattens_on_a_map(piece)
        ]
        cheapest = min(
            count.factors.min(where=count.factors > 0, initial=np.inf) for count in counts
        )
        gain = max(null.solution.point.value - self._full_point(loss).value, 0.0)
        return null._replace(lambda_max=max(null.lambda_max, math.sqrt(gain / cheapest)))

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        first = super().solve(loss, lam, start)
        if lam == 0 or start.is_binding:
            return first
        pieces = [_as_count(piece, lam) for piece in self.penalty.pieces]
        counts = Approximation(pieces, self.penalty.stack.size, self.penalty.stack)
        full = self._full_point(loss)
        many = self._descend(loss, counts, _FIRST_PRICE * lam, full, WIDE, LOOSE_TOL)
        from_many = many.last_iterate or many.point
        jumps = self._descend(loss, counts, lam, from_many, 0.0, LOOSE_TOL).after(many)
        second = self._descend(loss, self.penalty, lam, jumps.point, WARM_WIDTH).after(jumps)
        if second.converged and second.objective < (1 - _CLEAR_GAIN) * first.objective:
            return second.after(first)
        return first.after(second)
