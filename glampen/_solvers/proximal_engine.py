"""GD-PG tied to a penalty: its null fit, its warm starts, and the reweighting for SCAD and MCP."""

from __future__ import annotations

import dataclasses
import functools
import threading

import numpy as np

from glampen._penalties.proximal import ConvexPenalty, Proximal
from glampen._solvers.gdpg import GDPG, OuterPenalty, gdpg
from glampen._solvers.geometry import Geometries
from glampen._solvers.interface import (
    CONVERGED,
    LOOSE_TOL,
    Engine,
    Guess,
    Loss,
    Null,
    Point,
    Solution,
    StepSizes,
    ridge_lambda_max,
)
from glampen._solvers.whole_step import WholeSteps, is_worth_a_kernel

_LOOSE_STEPS = 4
_LEAST_NULL_ITERATIONS = 20_000
_NULL_TOL = 1e-10  # lambda_max is read off the null fit's gradient, and should be exact


class ProximalEngine(Engine):
    """GD-PG as an `Engine`."""

    def __init__(self, settings: GDPG, penalty: Proximal, tol: float) -> None:
        self.settings = settings
        self.penalty = penalty
        self.tol = tol
        self.stepwise = not penalty.is_convex and settings.steps is None
        self.reversible = penalty.is_convex and not penalty.custom
        self.has_whole_steps = (
            penalty.is_lasso and settings.weights == "auto" and settings.nu is None
        )
        self._geometries = Geometries(penalty, settings.nu)
        self._local = threading.local()

    def loose(self) -> ProximalEngine:
        settings = self.settings
        if self.stepwise:  # coefficients that a concave penalty frees may run away for ever
            steps = min(settings.max_iter or _LOOSE_STEPS, _LOOSE_STEPS)
            settings = dataclasses.replace(settings, max_iter=steps)
        return ProximalEngine(settings, self.penalty, max(self.tol, LOOSE_TOL))

    def limited_to(self, iterations: int) -> ProximalEngine:
        settings = dataclasses.replace(self.settings, max_inner=iterations)
        return ProximalEngine(settings, self.penalty, self.tol)

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        penalty = self.penalty
        solution = self.null_fit(loss)
        point = solution.point
        geometry = self._geometries.at(loss, point, "exact")
        rounding = geometry.residual_scale(loss, point, point.value).rounding
        if point.gradient**2 @ geometry.residual_weights <= rounding and not penalty.rest.any():
            return Null(solution, 0.0, True)
        lambda_max = penalty.lambda_max(point.coef * penalty.penalized, point.gradient)
        if lambda_max is not None:
            return Null(solution, lambda_max.lam, lambda_max.exact)
        direction = point.gradient * penalty.penalized
        lam = ridge_lambda_max(geometry.curvature, direction, 2 * penalty.value(direction, 1.0))
        return Null(solution, lam, False)

    def null_fit(self, loss: Loss) -> Solution:
        """The intercept and the unpenalized coefficients at their best, the others at rest."""
        held = self.penalty.held()
        rest = self.penalty.rest
        start = loss.evaluate(rest, loss.start.intercept) if rest.any() else loss.start
        if not loss.has_intercept and (held.lower == held.upper).all():
            return Solution.starting_at(start)
        bounds = ConvexPenalty(held, lambda _: 0.0)
        tol = min(self.tol, _NULL_TOL)
        most = max(self.settings.max_inner, _LEAST_NULL_ITERATIONS)
        settings = GDPG(weights="exact", max_inner=most)
        solution = gdpg(loss, bounds, start, tol, settings, self._geometries)
        if solution.residual <= self.tol:
            solution.status = CONVERGED
        return solution.without_solver_state()

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        quick = None if guess is None else self._in_one_kernel(loss, lam, start, guess)
        if quick is None:
            return self._in_outer_steps(loss, lam, start, guess)
        if quick.converged:
            return quick
        return self._in_outer_steps(loss, lam, quick, None).after(quick)

    def _in_one_kernel(
        self, loss: Loss, lam: float, start: Solution, guess: Guess
    ) -> Solution | None:
        """The lambda solved by `WholeSteps`, if the problem suits them."""
        local = self._local
        if not (self.has_whole_steps and loss.quadratic):
            return None
        if getattr(local, "loss", None) is not loss:
            local.loss, local.steps = loss, None
            if is_worth_a_kernel(loss):
                geometry = self._geometries.at(loss, start.point, "exact")
                local.steps = WholeSteps(loss, geometry, self.penalty.l1)
        steps: WholeSteps | None = local.steps
        if steps is None:
            return None
        return steps.solve(lam, start, guess.coef, self.tol, self.settings.max_inner)

    def _in_outer_steps(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None
    ) -> Solution:
        penalty = self.penalty
        point = self._better_start(loss, lam, start.point, guess)
        if self.stepwise:
            tangent = functools.partial(penalty.tangent, lam=lam)
            solution = self._gdpg(loss, tangent, point, start.step_sizes)
        else:
            plain = penalty.tangent(np.zeros(len(point.coef)), lam)
            solution = self._gdpg(loss, plain, point, start.step_sizes)
        if not penalty.is_convex:
            solution = self._reweighted(loss, lam, solution)
            solution.objective = self._objective(solution.point, lam)
            solution.algorithm = tuple(
                f"reweighted lassos by {name}" for name in solution.algorithm
            )
        return solution

    def _reweighted(self, loss: Loss, lam: float, solution: Solution) -> Solution:
        """Lund's scheme for SCAD: a given number of lassos, each weighted by the one before."""
        for _ in range(1, self.settings.steps or 1):
            if not solution.converged:
                break
            tangent = self.penalty.tangent(solution.point.coef, lam)
            reweighted = self._gdpg(loss, tangent, solution.point, solution.step_sizes)
            solution = reweighted.after(solution)
        return solution

    def _better_start(self, loss: Loss, lam: float, point: Point, guess: Guess | None) -> Point:
        """The last solution or the extrapolated guess, whichever has the lower objective."""
        if guess is None or not self.reversible:
            return point
        coef = guess.coef
        if self.penalty.bounded:
            coef = np.clip(coef, self.penalty.lower, self.penalty.upper)
        trial = loss.evaluate(coef, guess.intercept, point)
        return trial if self._objective(trial, lam) < self._objective(point, lam) else point

    def _objective(self, point: Point, lam: float) -> float:
        return point.value + self.penalty.value(point.coef, lam)

    def _gdpg(
        self, loss: Loss, penalty: OuterPenalty, start: Point, step_sizes: StepSizes | None
    ) -> Solution:
        return gdpg(loss, penalty, start, self.tol, self.settings, self._geometries, step_sizes)
