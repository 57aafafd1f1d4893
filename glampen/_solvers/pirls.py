"""Penalized iteratively reweighted least squares, on a local quadratic approximation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glampen._base import Array, choice, integer
from glampen._linear.curvature import Curvature
from glampen._linear.orthogonal import OrthogonalSystem
from glampen._linear.system import Plan, System, make_plan, make_system
from glampen._penalties.quadratic import STIFF, Approximation, Smoothed, holding_weight
from glampen._penalties.stack import Form
from glampen._solvers.interface import (
    LOOSE_TOL,
    Guess,
    Loss,
    Null,
    Point,
    Solution,
    residual_scale,
    ridge_lambda_max,
)
from glampen._solvers.newton import newton_step
from glampen._storable import picklable

_NEGLIGIBLE_EXCESS = 1e-7  # of the objective, from a ridge that had to be weakened


@picklable("pirls")
@dataclass(frozen=True, kw_only=True)
class PIRLS:
    """Settings of the solver by local quadratic approximation.

    Parameters
    ----------
    linear : {"auto", "banded", "cg"}
        Solve the linear systems by a banded Cholesky factorization or by preconditioned conjugate
        gradients. By default it factors while that is cheaper.
    max_iter : int
        The most steps for one lambda.
    """

    linear: str = "auto"
    max_iter: int = 1000

    def __post_init__(self) -> None:
        choice("linear", self.linear, ("auto", "banded", "cg"))
        integer("max_iter", self.max_iter, 1)


class QuadraticEngine:
    def __init__(
        self, settings: PIRLS, penalty: Approximation, tol: float, has_kinks: bool = False
    ) -> None:
        self._is_stiff = (
            has_kinks or not penalty.is_quadratic or bool(np.isinf(penalty.factors).any())
        )
        self.settings, self.penalty, self.tol = settings, penalty, tol
        self.upward = penalty.upward
        self.stepwise = not penalty.is_convex and not penalty.upward
        self.reversible = False
        self._plan: Plan | None = None

    def loose(self) -> QuadraticEngine:
        return QuadraticEngine(self.settings, self.penalty, max(self.tol, LOOSE_TOL))

    def plan(self, loss: Loss) -> Plan:
        if self._plan is None:
            self._plan = make_plan(
                loss.operator, self.penalty.stack, self._is_stiff, self.settings.linear
            )
        return self._plan

    def _smoothed(self, loss: Loss, penalty: Approximation, lam: float, point: Point) -> Smoothed:
        diagonal = self.plan(loss).diagonal(loss.curvature(point))
        size = max(loss.start.value, point.value, 1e-300)
        rotates = self.plan(loss).rotates(len(diagonal))
        return Smoothed(penalty, lam, diagonal, size, point.coef, rotates)

    def system(
        self, loss: Loss, lam: float, point: Point, weights: str, plan: Plan | None = None
    ) -> System | OrthogonalSystem:
        """The system at a solution, whose inverse gives its degrees of freedom and covariance."""
        plan, curvature = plan or self.plan(loss), loss.curvature(point, weights)
        diagonal, size = plan.diagonal(curvature), max(loss.start.value, 1e-300)
        smoothed = Smoothed(
            self.penalty, lam, diagonal, size, point.coef, plan.rotates(len(diagonal))
        )
        return make_system(plan, curvature, smoothed.settled(point.coef), loss.has_intercept)

    def refit(self, loss: Loss, point: Point, zero: Array) -> Solution:
        """The unpenalized fit with the groups marked `zero` held there."""
        return self._descend(loss, self.penalty.restricted(zero, keep=False), 0.0, point, 1.0)

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        penalty, stack = self.penalty, self.penalty.stack
        held = penalty.restricted(penalty.factors > 0, keep=False)
        solution = Solution(loss.start, loss.start.value, "converged", 0.0, solver="pirls")
        if not (wanted or self.stepwise):
            return Null(solution, math.inf, False)
        if penalty.selecting.any():
            solution = self._descend(loss, held, 0.0, loss.start, 1.0, min(self.tol, 1e-8))
            solution = solution.without_solver_state()
        if solution.residual <= self.tol:
            solution.status = "converged"
        point, curvature = solution.point, loss.curvature(solution.point)
        diagonal = self.plan(loss).diagonal(curvature)
        rounding = residual_scale(loss, point, 0.0, diagonal, curvature.total).rounding
        if point.gradient**2 @ (1 / np.where(diagonal > 0, diagonal, np.inf)) <= rounding:
            return Null(solution, 0.0, bool(penalty.selecting.any()))
        finite = np.where(np.isinf(penalty.factors), 0.0, penalty.factors)
        if self.upward:
            # No group is worth more than all of them gain together.
            free = self.refit(loss, point, np.isinf(penalty.factors)).point
            charges = penalty.each("value", penalty.magnitudes(free.coef), finite)
            charges = charges[penalty.selecting & (charges > 0)]
            gain = max(point.value - free.value, 0.0)
            return Null(solution, 2 * gain / charges.max() if len(charges) else 0.0, False)
        if (penalty.selecting & (finite > 0)).any():
            # A part that does not select lets its rows go at any lambda.
            exact = bool((penalty.selecting | (finite == 0)).all())
            lambda_max, is_balanced = self._least_hold(loss, point, diagonal)
            return Null(solution, lambda_max, exact and is_balanced)
        rows = stack.apply(point.gradient)
        charge = float(finite @ stack.by_group(rows * rows))
        return Null(solution, ridge_lambda_max(curvature, point.gradient, charge), False)

    def _least_hold(self, loss: Loss, point: Point, diagonal: Array) -> tuple[float, bool]:
        """A lambda at which the selecting groups stay at zero, near the least such, and whether its
        dual solution balances the gradient. On high differences rounding may prevent that.

        The forces with which stiff springs hold the groups are a dual solution. Where rows are
        redundant, as for all pairs, Lawson's reweighting evens the forces out.
        """
        penalty, stack = self.penalty, self.penalty.stack
        infinite = np.isinf(penalty.factors)
        selecting = penalty.selecting & ~infinite
        factors = np.where(selecting, penalty.factors, 1.0)
        heaviest = (
            holding_weight(len(diagonal)) if self.plan(loss).rotates(len(diagonal)) else STIFF
        )
        stiffness = heaviest / 10 * penalty.curvatures(diagonal)
        spring, best = factors**2, math.inf
        for _ in range(20):
            spring = np.clip(spring / spring[selecting].max(), 1e-5, 1)
            weights = stack.by_row(stiffness * np.where(selecting, spring, penalty.factors > 0))
            form = Form(stack, weights)
            system = make_system(self.plan(loss), loss.curvature(point), form, loss.has_intercept)
            force = weights * stack.apply(_penalized_part(system, loss.curvature(point), point))
            ratios = np.sqrt(stack.by_group(force * force)) / factors
            worst = float(ratios[selecting].max())
            if worst == 0 or best * 0.995 < worst:
                break
            spring, best = spring / np.maximum(ratios / worst, 1e-2), worst
        unbalanced = point.gradient + stack.adjoint(force)
        # What is left lies in long waves, where it counts for far more than its size.
        moved = system.solve(-unbalanced, -point.intercept_gradient).coef
        change = np.sqrt(stack.by_group((weights * stack.apply(moved)) ** 2)) / factors
        return min(best, worst) * (1 + 1e-5), bool(change[selecting].max() <= 1e-4 * worst)

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        penalty = self.penalty
        if lam == 0:
            return self.refit(loss, start.point, np.isinf(penalty.factors))
        if not self.upward:
            share = 1.0 if start.last_iterate is None else 0.01
            return self._descend(loss, penalty, lam, start.point, share)
        # The adaptive ridge starts from the full model, and goes on from its own last iterate.
        if start.last_iterate is None:
            full = self.refit(loss, start.point, np.isinf(penalty.factors)).point
            solution = self._descend(loss, penalty, lam, full, 1.0)
        else:
            solution = self._descend(loss, penalty, lam, start.last_iterate, 0.0)
        if any(piece.shape.selects_only for piece in penalty.pieces):
            rest = penalty.restricted(penalty.zeros(solution.point.coef), keep=True)
            final = self._descend(loss, rest, lam, solution.point, 1.0)
            charge = self._smoothed(loss, penalty, lam, final.point).exact(final.point.coef)
            solution.point, solution.objective = final.point, final.point.value + charge
            solution.outer += final.outer
            solution.status = final.status if solution.converged else solution.status
        return solution

    def _descend(
        self,
        loss: Loss,
        penalty: Approximation,
        lam: float,
        point: Point,
        share: float,
        tol: float | None = None,
    ) -> Solution:
        """Newton steps on the smoothed objective, while its widths go from `share` to the last."""
        tol, plan = tol or self.tol, self.plan(loss)
        last = 1e-5 if penalty.upward else min(max(1e-3 * tol, 1e-9), 1e-6)
        share = last if penalty.is_quadratic else max(share, last)
        smoothed = self._smoothed(loss, penalty, lam, point)
        best = (point.value + smoothed.exact(point.coef), point)
        floor = max(1e-12 * loss.start.value, 1e-300)
        smoothed.narrow(share, max(best[0], floor))
        status, residual, outer, inner, whole = "iteration limit", math.inf, 0, 0, False
        system: System | OrthogonalSystem | None = None
        while outer < self.settings.max_iter:
            curvature, local = loss.curvature(point), smoothed.local(point.coef)
            # After a whole step from near the optimum, the old factor measures the residual as
            # well as a new one would.
            stale = (
                penalty.is_quadratic
                and whole
                and (loss.quadratic or residual < min(tol**0.5, 1e-3))
            )
            if system is None or not stale:
                system = make_system(plan, curvature, local.form, loss.has_intercept, system)
            before, system.solved = system.iterations, True
            step, decrement, found = newton_step(
                loss, point, system, local.gradient, smoothed.value, 1e-3
            )
            inner += system.iterations - before
            objective = point.value + smoothed.exact(point.coef)
            scale = residual_scale(loss, point, objective, system.diagonal, curvature.total)
            residual = scale.relative(decrement)
            done = residual <= tol and share == last and system.solved
            outer += 1
            if found is not None:
                point = found.point
                whole = found.length == 1
                smoothed.update_signs(local, step)
                best = min(
                    best, (point.value + smoothed.exact(point.coef), point), key=lambda b: b[0]
                )
            if done and (penalty.is_quadratic or _settled(smoothed, local.norms, step)):
                status = "converged"
                break
            if share > last and (found is None or residual**2 <= 0.01 * share):
                share = max(share / 10, last)
                smoothed.narrow(share, max(objective, floor))
            elif found is None:
                status = "converged" if done else "stalled"
                break

        iterate = point
        if status != "converged":
            point = best[1]
        zero = smoothed.vanished(point.coef) if status == "converged" else smoothed.held
        if zero.any():
            diagonal = plan.diagonal(loss.curvature(point))
            coef = smoothed.stack.snap(point.coef, zero, diagonal + 1e-9 * (diagonal.max() or 1.0))
            point = loss.evaluate(coef, point.intercept, point)
        objective = point.value + smoothed.exact(point.coef)
        if status == "converged" and penalty.is_convex and not penalty.is_quadratic:
            # The smoothed optimum bounds the true one from below. The gap stays open if rounding
            # kept the widths from shrinking, as it does for high differences over long runs.
            gap = (objective - iterate.value - smoothed.floor(iterate.coef)) / max(objective, floor)
            if gap > max(tol, 1e-4):
                status, residual = "stalled", math.sqrt(gap)
                objective, point = min(best, (objective, point), key=lambda pair: pair[0])
        if status == "converged" and (excess := smoothed.held_back(point.coef)) > 0:
            share_of_objective = excess / max(objective, floor)
            if share_of_objective > max(tol**2, _NEGLIGIBLE_EXCESS):
                status, residual = "stalled", math.sqrt(share_of_objective)
        return Solution(
            point, objective, status, residual, outer, inner, "pirls", last_iterate=iterate
        )


def _penalized_part(system: System | OrthogonalSystem, curvature: Curvature, point: Point) -> Array:
    """The Newton step, less what it moves where the penalty is free. That part is only the error of
    the point, but its rounding would swamp the rest."""
    first = system.solve(-point.gradient, -point.intercept_gradient)
    gradient = (
        point.gradient + curvature.gram.matvec(first.coef) + first.intercept * curvature.cross
    )
    by_intercept = point.intercept_gradient + curvature.cross @ first.coef
    return system.solve(-gradient, -by_intercept - curvature.total * first.intercept).coef


def _settled(smoothed: Smoothed, norms: Array, step: Array) -> bool:
    """Whether no group was still on its way to or from zero in the last step. One that is costs
    the objective nothing, but decides the structure."""
    stack = smoothed.stack
    moved = np.sqrt(stack.by_group(stack.apply(step) ** 2))
    # The adaptive ridge all but stops where a coefficient is only just on its way out.
    still = moved <= np.where(smoothed.penalty.bend == 0, 1e-4, 0.3) * norms
    return bool(still[smoothed.penalty.selecting & (smoothed.strength > 0)].all())
