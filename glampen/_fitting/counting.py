"""L0 and Lq on coefficients that are too many to factor at every step of the adaptive ridge.

The adaptive ridge minimizes a concave surrogate by parabolas that touch it. Tangents, which are
weighted lassos, have the same fixed points, and GD-PG solves them from products alone.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from glampen._fitting.loss import DataLoss
from glampen._fitting.pilot import small_ridge
from glampen._penalties.pieces import Part, Piece
from glampen._penalties.proximal import Proximal
from glampen._penalties.shapes import Absolute, Square
from glampen._solvers.gdpg import GDPG
from glampen._solvers.interface import LOOSE_TOL, Engine, Guess, Loss, Null, Solution
from glampen._solvers.proximal_engine import ProximalEngine

_START_TOL = 1e-3  # the full model only ranks the coefficients


def has_only_plain_counts(parts: Sequence[Part]) -> bool:
    """Whether the parts are L0 or Lq on single coefficients, perhaps with lassos and ridges."""
    pieces = [part for part in parts if isinstance(part, Piece) and part.map.identity]
    shapes = [piece.shape for piece in pieces if piece.labels is None]
    are_known = all(shape.upward or isinstance(shape, Absolute | Square) for shape in shapes)
    return len(shapes) == len(parts) and are_known and any(shape.upward for shape in shapes)


class CountingEngine(Engine):
    """L0 and Lq by reweighted lassos."""

    upward = True

    def __init__(self, parts: Sequence[Part], size: int, tol: float) -> None:
        self._pieces = [part for part in parts if isinstance(part, Piece)]
        self._size, self._tol = size, tol
        self._penalty = Proximal(parts, size, allows_counts=True)
        self._tangents = ProximalEngine(GDPG(), self._penalty, tol)

    def loose(self) -> CountingEngine:
        return CountingEngine(self._pieces, self._size, max(self._tol, LOOSE_TOL))

    def _full_model(self, loss: Loss) -> Solution:
        """The start: a small ridge's fit, within the bounds."""
        assert isinstance(loss, DataLoss)
        solution = small_ridge(loss, _START_TOL).without_solver_state()
        coef = np.clip(solution.point.coef, self._penalty.lower, self._penalty.upper)
        return dataclasses.replace(solution, point=loss.evaluate(coef, solution.point.intercept))

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        """The null fit, with a lambda at which one coefficient costs more than all of them gain."""
        if not wanted:
            return Null(Solution.starting_at(loss.start), np.inf, False)
        null, full = self._tangents.null_fit(loss), self._full_model(loss).point
        largest = max(
            piece.shape.value(np.abs(full.coef[piece.span]), piece.factors).max()
            for piece in self._penalty.concave
        )
        gain = max(null.point.value - full.value, 0.0)
        return Null(null, 2 * gain / largest if largest else 0.0, False)

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        """Select, from the full model or from the last iterate. Then fit without the count."""
        if start.last_iterate is None:
            start = self._full_model(loss)
        else:
            last = start.last_iterate
            start = dataclasses.replace(start, point=loss.evaluate(last.coef, last.intercept))
        selected = solution = self._tangents.solve(loss, lam, start)
        if any(piece.shape.selects_only for piece in self._pieces):
            pieces = [self._without_count(piece, selected) for piece in self._pieces]
            rest = Proximal(pieces, self._size, allows_counts=True)
            refit = ProximalEngine(GDPG(), rest, self._tol).solve(loss, lam, selected)
            solution = refit.after(selected)
            solution.algorithm = (*selected.algorithm, "a refit")
            solution.status = solution.status if selected.converged else selected.status
            solution.objective = refit.point.value + self._penalty.value(refit.point.coef, lam)
        solution.last_iterate = selected.point.without_curvature()
        return solution

    @staticmethod
    def _without_count(piece: Piece, selected: Solution) -> Piece:
        """In place of a count, a piece that only holds the dropped coefficients at zero."""
        if not piece.shape.selects_only:
            return piece
        is_out = (selected.point.coef[piece.span] == 0) & (piece.factors > 0)
        return dataclasses.replace(piece, shape=Square(), factors=np.where(is_out, np.inf, 0.0))
