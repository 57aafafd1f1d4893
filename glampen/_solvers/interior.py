"""Mehrotra's interior-point method, for a quadratic plus kinks on linear maps.

    minimize  q(x) + sum_i max(low_i * r_i, high_i * r_i),    r = A x - c

A lasso row has the slopes -lambda and lambda. A limit has one slope of zero and one infinite. A
cell of a quantile fit has its two weights. Each residual is split as r = above - below, and its
dual u keeps between the slopes: above * (high - u) and below * (u - low) go to zero together.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from glampen._base import Array
from glampen._runtime import checkpoint

_MOST_ITERATIONS = 150
_TO_BOUNDARY = 0.995  # the share of the way that a step may go
_HEALTHY_STEP = 0.2
_REFINED = 1e12  # times the curvature; under a weight beyond this, a step is refined once
_PATIENCE = 20  # iterations in which the error does not halve


class Program(Protocol):
    """The problem, as far as the method needs to know it."""

    low: Array
    high: Array
    curvatures: Array  # about how q curves along each row; it sets their scale
    heaviest: Array  # the greatest weight of each row that a factorization can take

    def residuals(self, x: Array) -> Array:
        """A x - c."""

    def beyond_rounding(self, residuals: Array, x: Array) -> Array:
        """The residuals, less what the rounding of x accounts for, which no step can remove."""

    def rows(self, step: Array) -> Array:
        """A times a step."""

    def adjoint(self, duals: Array) -> Array:
        """A' times the duals."""

    def gradient(self, x: Array) -> Array:
        """The gradient of q."""

    def objective(self, x: Array) -> float:
        """The objective without the limits. It is positive, and errors are relative to it."""

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        """The inverse of q's Hessian plus A' diag(weights) A."""


class Interior(NamedTuple):
    """The best iterate that the method found."""

    x: Array
    duals: Array
    at_kink: Array  # the rows whose residual is on its way to zero
    error: float  # the duality gap and the infeasibilities, as a share of the objective
    iterations: int


class _Side(NamedTuple):
    """The rows with a finite slope on one side of their kink."""

    sign: int
    rows: Array
    part: Array  # of the residual: above or below
    slack: Array  # of the dual, to that slope

    def moved(self, change: _Side, length: float) -> _Side:
        part, slack = self.part + length * change.part, self.slack + length * change.slack
        return self._replace(part=part, slack=slack)


class _State(NamedTuple):
    """An iterate, or a change of one."""

    x: Array
    duals: Array
    sides: list[_Side]

    @property
    def gap(self) -> float:
        return sum(float(side.part @ side.slack) for side in self.sides)

    def moved(self, change: _State, length: float) -> _State:
        sides = [
            side.moved(side_change, length) for side, side_change in zip(self.sides, change.sides)
        ]
        return _State(self.x + length * change.x, self.duals + length * change.duals, sides)

    def longest_step(self, change: _State) -> float:
        """The length of the change, up to one, at which a part or a slack would reach zero."""
        rates = [1.0]
        for side, side_change in zip(self.sides, change.sides):
            rates.append(-(side_change.part / side.part).min(initial=0))
            rates.append(-(side_change.slack / side.slack).min(initial=0))
        return 1 / max(rates)


def _start(program: Program, x: Array) -> _State:
    """The first iterate. Its products of a part and its slack all suit the objective's size."""
    low, high, curvatures = program.low, program.high, program.curvatures
    residuals = program.residuals(x)
    violated = np.where(residuals > 0, np.isinf(high), np.isinf(low))
    excess = float(curvatures[violated] @ residuals[violated] ** 2)
    product = (program.objective(x) + excess) / max(len(residuals), 1)
    force = np.sqrt(product * curvatures) + violated * curvatures * np.abs(residuals)
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    ends = np.where(has_low, low, 0) + np.where(has_high, high, 0)
    duals = np.where(has_low & has_high, ends / 2, ends + force * (1.0 * has_low - has_high))
    sides = []
    for sign, slopes in ((1, high), (-1, low)):
        index = np.flatnonzero(np.isfinite(slopes))
        slack = sign * (slopes - duals)[index]
        part = np.maximum(sign * residuals[index], 0) + product / slack
        sides.append(_Side(sign, index, part, slack))
    return _State(x, duals, sides)


class _Linearized:
    """The Newton equations at an iterate, factored once for the predictor and the corrector."""

    def __init__(self, program: Program, state: _State) -> None:
        self._program = program
        self._state = state
        self.dual_residual = program.gradient(state.x) + program.adjoint(state.duals)
        self.primal_residual = program.residuals(state.x)
        compliance = 1 / program.heaviest
        for sign, index, part, slack in state.sides:
            self.primal_residual[index] -= sign * part
            compliance[index] += part / slack
        self.primal_residual = program.beyond_rounding(self.primal_residual, state.x)
        self.weights = 1 / compliance
        self._solve = program.solver(self.weights)
        self._is_stiff = bool((self.weights > _REFINED * program.curvatures).any())

    def change(self, targets: list[Array | float]) -> _State:
        """The Newton step toward these values of part * slack, on each side."""
        program, sides = self._program, self._state.sides
        shifts = [target / side.slack - side.part for target, side in zip(targets, sides)]
        mismatch = self.primal_residual.copy()
        for side, shift in zip(sides, shifts):
            mismatch[side.rows] -= side.sign * shift
        step = self._solve(-self.dual_residual - program.adjoint(self.weights * mismatch))
        duals = self.weights * (program.rows(step) + mismatch)
        if self._is_stiff:  # heavy weights magnify the rounding of the step's rows
            left = program.gradient(self._state.x + step)
            left += program.adjoint(self._state.duals + duals)
            correction = self._solve(-left)
            step, duals = step + correction, duals + self.weights * program.rows(correction)
        changes = []
        for side, shift in zip(sides, shifts):
            slack = -side.sign * duals[side.rows]
            changes.append(side._replace(part=shift - side.part * slack / side.slack, slack=slack))
        return _State(step, duals, changes)


def interior_point(program: Program, x: Array, tol: float, max_iter: int) -> Interior:
    """Iterate from any x until the error is at most `tol` or no longer falls."""
    state = _start(program, x)
    pairs = max(sum(len(side.rows) for side in state.sides), 1)
    best: Interior | None = None
    to_beat, since_progress = np.inf, 0
    for iteration in range(1, min(max_iter, _MOST_ITERATIONS) + 1):
        checkpoint()
        newton = _Linearized(program, state)
        predictor = newton.change([0.0, 0.0])
        infeasibility = abs(float(newton.dual_residual @ predictor.x))
        infeasibility += float(np.abs(state.duals) @ np.abs(newton.primal_residual))
        infeasibility += float(program.curvatures @ newton.primal_residual**2)
        length = state.longest_step(predictor)
        # A short step means that some row wants to leave its kink, where its weight hides the gain.
        hidden = max(_HEALTHY_STEP / length, 1.0) ** 2
        error = hidden * (state.gap + infeasibility) / program.objective(state.x)
        if best is None or error < best.error:
            at_kink = _shrinking(state, predictor)
            best = Interior(state.x, state.duals, at_kink, error, iteration)
        since_progress += 1
        if error < to_beat:
            to_beat, since_progress = error / 2, 0
        if not error > tol or since_progress > _PATIENCE:
            break

        predicted = state.moved(predictor, length).gap
        centre = predicted * (predicted / (state.gap or 1.0)) ** 2 / pairs
        corrector = newton.change([centre - side.part * side.slack for side in predictor.sides])
        state = state.moved(corrector, _TO_BOUNDARY * state.longest_step(corrector))
    assert best is not None
    return best._replace(iterations=iteration)


def _shrinking(state: _State, predictor: _State) -> Array:
    """The rows at their kinks, by Tapia's indicator: each part falls faster than its slack."""
    at_kink = np.ones(len(state.duals), bool)
    for side, side_change in zip(state.sides, predictor.sides):
        at_kink[side.rows] &= side_change.part / side.part < side_change.slack / side.slack
    return at_kink
