"""The default for a convex penalty with a prox: GD-PG, and PIRLS where that cannot finish."""

from __future__ import annotations

from collections.abc import Callable

from glampen._base import cached_property
from glampen._penalties.proximal import Proximal
from glampen._solvers.gdpg import GDPG
from glampen._solvers.interface import Engine, Guess, Loss, Solution
from glampen._solvers.pirls import QuadraticEngine
from glampen._solvers.polyhedral_engine import PolyhedralEngine
from glampen._solvers.proximal_engine import ProximalEngine

_PATIENCE = 20_000  # inner iterations; a well-conditioned problem takes a few hundred


class AutomaticEngine(ProximalEngine):
    """Working weights that span many orders of magnitude within one basis function, as beside a
    count of a billion, defeat a first-order method. A factorization does not mind them."""

    def __init__(self, penalty: Proximal, make_second: Callable[[], Engine], tol: float) -> None:
        super().__init__(GDPG(max_inner=_PATIENCE), penalty, tol)
        self._make_second = make_second

    @cached_property
    def _second(self) -> QuadraticEngine | PolyhedralEngine:
        engine = self._make_second()
        assert isinstance(engine, QuadraticEngine | PolyhedralEngine)
        return engine

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        first = super().solve(loss, lam, start, guess)
        if first.converged:
            return first
        if self._second.plan(loss).method == "cg":
            second = ProximalEngine(GDPG(), self.penalty, self.tol).solve(loss, lam, first)
        else:
            second = self._second.solve(loss, lam, start.without_solver_state())
        if second.converged or second.objective < first.objective:
            return second.after(first).without_solver_state()
        return first.after(second).without_solver_state()
