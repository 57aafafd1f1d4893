"""GD-PG: descent along proximal Newton steps, each found by FISTA."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import Array, choice, integer, number
from glampen._penalties.proximal import Proximal, prox
from glampen._solvers.fista import Model, StepRule, fista, fista_on_working_set
from glampen._solvers.interface import (
    Curvature,
    Loss,
    Null,
    Point,
    Solution,
    relative,
    ridge_start,
    yardstick,
)
from glampen._solvers.search import armijo
from glampen._storable import picklable

# From coefficients to the convex penalty that stands in there: its prox and its value.
Tangent = Callable[[Array], tuple[Any, Callable[[Array], float]]]


@picklable("gdpg")
@dataclass(frozen=True, kw_only=True)
class GDPG:
    """Settings of the proximal solver. All of them lead to the same optimum.

    Parameters
    ----------
    weights : {"auto", "exact", "tensor", "constant"}
        The working weights: the family's own; their approximation by a product of one vector for
        each axis; or the observation weights alone. By default "tensor" for Gaussian data with
        thinly scattered missing cells, where it is the fastest, and otherwise "exact".
    nu : float, optional
        Use Lund's step rule, one step for all coefficients. 1 takes the safe step from the
        Kronecker bound, a value below starts ``1 / nu`` times longer and backtracks, and 0 searches
        in every iteration. By default each coefficient has its own step, found by backtracking.
    steps : int, optional
        For SCAD and MCP: solve this many weighted lassos at each lambda, the first a plain one.
        By default the weights are updated until they settle.
    max_iter : int, optional
        The most outer steps for one lambda: 500 with exact weights, and otherwise 20,000.
    max_inner : int
        The most inner iterations for one lambda.
    """

    weights: str = "auto"
    nu: float | None = None
    steps: int | None = None
    max_iter: int | None = None
    max_inner: int = 200_000

    def __post_init__(self) -> None:
        choice("weights", self.weights, ("auto", "exact", "tensor", "constant"))
        if self.nu is not None:
            number("nu", self.nu, 0, 1)
        for name in ("steps", "max_iter", "max_inner"):
            if getattr(self, name) is not None:
                integer(name, getattr(self, name), 1)


def _always(convex: tuple[Any, Callable[[Array], float]]) -> Tangent:
    return lambda _: convex


class _Geometry:
    """A curvature, with the step lengths and the measure of the residual that follow from it."""

    def __init__(self, loss: Loss, curvature: Curvature, penalty: Proximal, nu: float | None):
        self.curvature, self.cross = curvature, curvature.cross
        self.total = (curvature.total or math.inf) if loss.has_intercept else math.inf
        self.diagonal = raw = curvature.gram.diagonal
        centred = np.maximum(raw - self.cross**2 / self.total, 1e-10 * raw)
        # A coefficient without data may take any step, and a long one sends it home at once.
        self.metric = penalty.metric(
            np.where(centred > 1e-280, centred, 1e-16 * (raw.max() or 1.0))
        )
        self.steps = self.measure = 1 / self.metric
        self.rule, self.scale = StepRule(0.98, 1e6 * len(raw)), 1.0
        if nu is not None:
            bound = curvature.bound or 1.0
            self.metric, self.steps = np.full(len(raw), bound), np.full(len(raw), 1 / bound)
            self.rule, self.scale = StepRule(1.0 if nu else 0.9, 1.0), nu or 1e-3

    def residuals(self, point: Point, penalty: Any) -> tuple[float, float]:
        """Twice what moving each coefficient alone to its best would gain, summed over them; and
        the sum of each coefficient's size times the force on it."""
        gradient = point.gradient - self.cross * (point.slope / self.total)
        moved = np.empty(len(gradient))
        prox(penalty, point.coef - gradient * self.measure, self.measure, 1.0, moved)
        moved -= point.coef
        force = moved / self.measure
        squared = float(moved @ force) + point.slope**2 / self.total
        return squared, float(np.abs(force) @ np.abs(point.coef))

    def model(self, point: Point, gain: float) -> Model:
        gradient = point.gradient - self.cross * (point.slope / self.total)
        metric, steps = self.metric * gain, self.steps / gain
        return Model(
            point.coef, gradient, self.cross, self.total, gain, metric, steps, self.measure
        )


class ProximalEngine:
    upward = False

    def __init__(self, settings: GDPG, penalty: Proximal, tol: float) -> None:
        self.settings, self.penalty, self.tol = settings, penalty, tol
        self.stepwise = not penalty.is_convex and settings.steps is None
        self.reversible = penalty.is_convex and not penalty.custom
        self._fixed: _Geometry | None = None

    def loose(self) -> ProximalEngine:
        return ProximalEngine(self.settings, self.penalty, max(self.tol, 1e-2))

    def _geometry(self, loss: Loss, point: Point, weights: str) -> _Geometry:
        curvature, known = loss.curvature(point, weights), self._fixed
        if known is not None and known.curvature is curvature:
            return known
        geometry = _Geometry(loss, curvature, self.penalty, self.settings.nu)
        if loss.quadratic or weights == "constant":
            self._fixed = geometry
        return geometry

    def null(self, loss: Loss, wanted: bool = True) -> Null:
        penalty = self.penalty
        held, rest = penalty.held()
        point = loss.evaluate(rest, loss.start.intercept) if rest.any() else loss.start
        solution = Solution(point, point.value, "converged", 0.0)
        if loss.has_intercept or (held.lower < held.upper).any():
            solution = self._descend(
                loss,
                point,
                _always((held, lambda _: 0.0)),
                min(self.tol, 1e-10),
                None,
                GDPG(weights="exact"),
            )
            solution.memory = None
            if solution.residual <= self.tol:
                solution.status = "converged"
        point = solution.point
        geometry = self._geometry(loss, point, "exact")
        _, rounding = yardstick(loss, point, 0.0, geometry.diagonal, geometry.curvature.total)
        if point.gradient**2 @ geometry.measure <= rounding and not rest.any():
            return Null(solution, 0.0, True)
        if (largest := penalty.largest(point.coef * penalty.penalized, point.gradient)) is not None:
            return Null(solution, *largest)
        direction = point.gradient * penalty.penalized
        charge = 2 * penalty.value(direction, 1.0)
        return Null(solution, ridge_start(geometry.curvature, direction, charge), False)

    def solve(self, loss: Loss, lam: float, start: Solution, guess: Any = None) -> Solution:
        penalty, settings, point = self.penalty, self.settings, start.point
        if guess is not None and penalty.is_convex and not penalty.custom:
            coef = np.clip(guess[0], penalty.lower, penalty.upper) if penalty.bounded else guess[0]
            trial = loss.evaluate(coef, guess[1], point)
            if trial.value + penalty.value(coef, lam) < point.value + penalty.value(
                point.coef, lam
            ):
                point = trial
        if self.stepwise:
            tangent: Tangent = functools.partial(penalty.tangent, lam=lam)
            solution = self._descend(loss, point, tangent, self.tol, start.memory, settings)
        else:
            anchor, solution = np.zeros(len(point.coef)), start
            for step in range(1 if penalty.is_convex else settings.steps or 1):
                tangent, before = _always(penalty.tangent(anchor, lam)), solution
                solution = self._descend(loss, point, tangent, self.tol, before.memory, settings)
                point, anchor = solution.point, solution.point.coef
                if step:
                    solution.outer += before.outer
                    solution.inner += before.inner
                if not solution.converged:
                    break
        if not penalty.is_convex:
            solution.objective = solution.point.value + penalty.value(solution.point.coef, lam)
        return solution

    def _descend(
        self, loss: Loss, point: Point, tangent: Tangent, tol: float, memory: Any, settings: GDPG
    ) -> Solution:
        weights = _fastest_weights(loss, point) if settings.weights == "auto" else settings.weights
        exact = weights == "exact"
        limit = settings.max_iter or (500 if exact else 20_000)
        geometry = self._geometry(loss, point, weights)
        scale, gain = memory or (geometry.scale, 1.0)
        wide = loss.operator.size > 2 * loss.operator.cells  # most coefficients are then zero
        outer = inner = idle = 0
        best, share, status = math.inf, 0.0, "iteration limit"
        while True:
            penalty, charge = tangent(point.coef)
            charged = charge(point.coef)
            objective = point.value + charged
            unit, rounding = yardstick(
                loss, point, objective, geometry.diagonal, geometry.curvature.total
            )
            squared, first_order = geometry.residuals(point, penalty)
            if charged > 0.1 * objective > 0 and first_order > 0:
                # The loss may be flat along some directions, where only the penalty pulls. What is
                # left to gain there is not the square of the residual, but its first power.
                unit = min(unit, max(squared * (3 * objective / first_order) ** 2, 1e-8 * unit))
            residual = relative(squared, unit, rounding)
            # Only a whole step ends on the prox's exact zeros, so one is always taken.
            if residual <= tol and (share == 1 or (residual == 0 and share == 0)):
                status = "converged"
                break
            if outer >= limit or inner >= settings.max_inner:
                break
            if outer:
                geometry = self._geometry(loss, point, weights)
            idle, best = 0 if residual < best else idle + 1, min(best, residual)

            # The model is solved loosely while it is far from the loss. Single precision is
            # good for three digits, and the next outer step corrects what it leaves.
            rough = idle == 0 and 1e-12 < unit < 1e12 and tol >= 1e-7
            forcing = 0.0 if loss.quadratic and exact else min(0.1, residual / 4) if exact else 0.1
            aim = max(0.8 * tol, residual * max(forcing, 1e-3 if rough else 1e-6))
            if self.stepwise:
                aim = max(aim, 0.1 * residual)
            budget = settings.max_inner - inner
            gram = geometry.curvature.gram
            target, used, scale = (fista_on_working_set if wide else fista)(
                gram.operator(rough),
                penalty,
                geometry.model(point, gain),
                geometry.rule,
                scale,
                aim**2 * unit + rounding / 4,
                min(budget, 2000 if rough else 20_000),
            )
            outer, inner = outer + 1, inner + used
            step = target - point.coef
            shift = -(point.slope / gain + float(geometry.cross @ step)) / geometry.total
            if (found := armijo(loss, point, target, shift, charge)) is None:
                if rough:
                    continue
                status = "converged" if residual <= tol else "stalled"
                break
            if not exact:
                gain = _secant_gain(geometry, point, found[0], gain)
            point, share = found
        return Solution(point, objective, status, residual, outer, inner, (scale, gain))


def _fastest_weights(loss: Loss, point: Point) -> str:
    """Separable weights spare the inner loop the cells. They pay if they stay fixed, and are close
    to the true ones under every basis function."""
    if not loss.quadratic or loss.operator.cells < max(30 * loss.operator.size, 50_000):
        return "exact"
    exact = loss.curvature(point)
    if not exact.reads_cells:
        return "exact"
    true, close = exact.gram.diagonal, loss.curvature(point, "tensor").gram.diagonal
    return "tensor" if np.mean(np.abs(true - close) > 0.3 * close) < 0.01 else "exact"


def _secant_gain(geometry: _Geometry, old: Point, new: Point, gain: float) -> float:
    """How much more the loss curved along the last step than the approximate weights said."""
    step, shift = new.coef - old.coef, new.intercept - old.intercept
    curvature = geometry.curvature
    assumed = step @ curvature.gram.matvec(step)
    assumed += shift * (2 * geometry.cross @ step + shift * curvature.total)
    seen = (new.gradient - old.gradient) @ step + (new.slope - old.slope) * shift
    return float(seen / assumed) if seen > 0 and assumed > 0 else gain
