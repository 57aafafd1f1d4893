"""Total variation by its prox: alone for denoising, and inside GD-PG for any design and family."""

from __future__ import annotations

import copy
import dataclasses
import math

import numpy as np

from glampen._base import Array
from glampen._penalties.polyhedral import Polyhedral
from glampen._penalties.proximal import ConvexPenalty
from glampen._penalties.variation import TotalVariation
from glampen._solvers.gdpg import GDPG, OutOfWork, gdpg
from glampen._solvers.geometry import Geometries
from glampen._solvers.interface import CONVERGED, ITERATION_LIMIT, Guess, Loss, Point, Solution
from glampen._solvers.pirls import PIRLS
from glampen._solvers.polyhedral_engine import PolyhedralEngine

_PROX = "the prox of total variation"
# Of a factorization, up to which interior points are about as fast, and more exact.
_WORK_FOR_DENOISING, _WORK_OTHERWISE = 3e7, 1e9
_DENOISING_GAP = 1e-2  # times `tol`; a duality gap is a bound, where a residual is an estimate
_INNER_GAP = 0.1  # times the square of `tol`
_PROGRESS_SHARE = 0.01  # of the squared change since the last call, which a prox may leave as gap


class _EvenMetric:
    """A metric with one step for all coefficients, as the prox needs."""

    def metric(self, diagonal: Array) -> Array:
        return np.full(len(diagonal), diagonal.mean())


class _InexactProx:
    """The prox, solved only as closely as the progress of FISTA deserves.

    All its calls share one limit on their sweeps.
    """

    def __init__(
        self, variation: TotalVariation, lam: float, tol: float, start: Array, sweeps: int
    ) -> None:
        self._sweeps_left = sweeps
        self._variation = variation
        self._lam = lam
        self._share = _INNER_GAP * tol**2
        self._last = start
        self._change = 0.0

    def __call__(self, v: Array, steps: Array, scale: float, out: Array) -> None:
        strength = self._lam * scale * float(steps[0])
        enough = _PROGRESS_SHARE * (self._change or float(np.square(v - self._last).sum()))
        while True:
            if self._sweeps_left <= 0:
                raise OutOfWork
            result, _, sweeps = self._variation.prox(v, strength, self._share, enough)
            self._sweeps_left -= sweeps
            self._change = float(np.square(result - self._last).sum())
            if enough <= 10 * _PROGRESS_SHARE * self._change or enough == 0:
                break
            enough = _PROGRESS_SHARE * self._change
        out[:] = self._last = result


def _denoising_weight(loss: Loss, point: Point) -> float | None:
    """The multiple of the identity that X' W X is, if it is one and the loss is quadratic."""
    if not loss.quadratic:
        return None
    curvature = loss.curvature(point)
    gram = curvature.gram
    weight = float(gram.diagonal[0])
    probe = np.random.default_rng(0).random(len(point.coef))
    is_identity = weight > 0 and np.allclose(gram.matvec(probe), weight * probe, rtol=1e-12, atol=0)
    if loss.has_intercept:  # equal coefficients cost nothing, and must be able to do its work
        is_identity = is_identity and np.allclose(curvature.cross, weight, rtol=1e-9, atol=0)
        is_identity = is_identity and math.isclose(curvature.cross.sum(), curvature.total)
    return weight if is_identity else None


class VariationEngine(PolyhedralEngine):
    """Total variation by its prox.

    Without `proximal` settings, it leaves small and narrow problems to interior points.
    """

    def __init__(self, proximal: GDPG | None, penalty: Polyhedral, tol: float) -> None:
        super().__init__(PIRLS(), penalty, tol)
        self._may_factor = proximal is None
        self._proximal = dataclasses.replace(proximal or GDPG(), weights="exact")

    def limited_to(self, iterations: int) -> VariationEngine:
        twin = copy.copy(self)
        twin._proximal = dataclasses.replace(self._proximal, max_inner=iterations)
        return twin

    def _factorization_work(self) -> float:
        sizes = sorted(self.penalty.stack.pieces[0].map.source)
        return math.prod(sizes) * float(math.prod(sizes[:-1])) ** 2

    def _denoise(self, loss: Loss, lam: float, point: Point, weight: float) -> Solution:
        """The solution when X' W X is `weight` times the identity: a single prox."""
        variation = TotalVariation(self.penalty.stack.pieces, len(point.coef))
        gap_tol = _DENOISING_GAP * self.tol
        denoised = variation.prox(point.coef - point.gradient / weight, lam / weight, gap_tol)
        point = loss.evaluate(denoised.x, point.intercept)
        status = CONVERGED if denoised.gap <= gap_tol else ITERATION_LIMIT
        objective = point.value + lam * variation.value(point.coef)
        return Solution(
            point, objective, status, denoised.gap, 1, denoised.sweeps, "gdpg", (_PROX,)
        )

    def solve(
        self, loss: Loss, lam: float, start: Solution, guess: Guess | None = None
    ) -> Solution:
        point = loss.evaluate(start.point.coef, start.point.intercept)
        weight = _denoising_weight(loss, point)
        most_work = _WORK_OTHERWISE if weight is None else _WORK_FOR_DENOISING
        if lam == 0 or (self._may_factor and self._factorization_work() <= most_work):
            return super().solve(loss, lam, start)
        if weight is not None:
            return self._denoise(loss, lam, point, weight)
        variation = TotalVariation(self.penalty.stack.pieces, len(point.coef))
        prox = _InexactProx(variation, lam, self.tol, point.coef, self._proximal.max_inner)
        penalty = ConvexPenalty(prox, lambda coef: lam * variation.value(coef))
        geometries = Geometries(_EvenMetric(), None)
        solution = gdpg(loss, penalty, point, self.tol, self._proximal, geometries)
        return dataclasses.replace(solution, algorithm=(f"GD-PG with {_PROX}",))
