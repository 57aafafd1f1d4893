"""One solver, and another where the first cannot finish."""

from __future__ import annotations

from collections.abc import Callable

from glampen._solvers.interface import Engine, Guess, Loss, Null, Solution


class HandOver(Engine):
    """An engine that tries one solver, and goes over to a second if that does not converge.

    Nearly collinear columns defeat a first-order method, and so do working weights that span many
    orders of magnitude within one basis function. A factorization minds neither.
    """

    def __init__(self, first: Engine, make_second: Callable[[Loss], Engine]) -> None:
        self._first = first
        self._make_second = make_second
        self._second: Engine | None = None
        self.upward = first.upward
        self.stepwise = first.stepwise
        self.reversible = first.reversible
        self.has_whole_steps = first.has_whole_steps

    def _successor(self, loss: Loss) -> Engine:
        if self._second is None:
            self._second = self._make_second(loss)
        return self._second

    def loose(self) -> Engine:
        return self._first.loose()

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        null = self._first.null(loss, wanted)
        return null if null.solution.converged else self._successor(loss).null(loss, wanted)

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        first = self._first.solve(loss, lam, start, guess)
        if first.converged:
            return first
        # From the same start, since the first may be jammed against a boundary.
        second = self._successor(loss).solve(loss, lam, start.without_solver_state())
        if second.converged or second.objective < first.objective:
            return second.after(first).without_solver_state()
        return first.after(second).without_solver_state()
