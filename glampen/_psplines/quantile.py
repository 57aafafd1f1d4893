"""A quantile's smoothness and errors, from the least-squares problem that it behaves like.

Near its optimum the check loss has the curvature f, the density of the residuals at zero. So the
fit is that of least squares to z = eta + score / f, at lambda / f, where the score of a cell is the
quantile, less one if the cell lies below the fit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from glampen._base import Array
from glampen._data.data import Data, MemoryData
from glampen._families.family import Gaussian
from glampen._families.robust import Quantile
from glampen._fitting.loss import predictor
from glampen._fitting.problem import make_loss
from glampen._penalties.pieces import Piece
from glampen._penalties.polyhedral import Polyhedral
from glampen._psplines.reml import Estimate
from glampen._solvers.interface import Solution
from glampen._solvers.pirls import PIRLS
from glampen._solvers.polyhedral_engine import PolyhedralEngine

_ROUNDS = 3
_TOL = 1e-3
_ON_THE_FIT = 1e-6  # of the mean absolute residual


class WorkingProblem(NamedTuple):
    data: Data
    density: float


def _density(residuals: Array, quantile: float) -> float:
    """Siddiqui's difference quotient, at Bofinger's bandwidth."""
    z = special.ndtri(quantile)
    normal = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    width = (4.5 * normal**4 / (2 * z**2 + 1) ** 2 / len(residuals)) ** 0.2
    levels = np.clip([quantile - width, quantile + width], 0, 1)
    spread = max(np.ptp(np.quantile(residuals, levels)), 0.01 * width * np.abs(residuals).mean())
    return float(np.ptp(levels) / spread)


def working_problem(data: Data, eta: Array, quantile: float) -> WorkingProblem:
    cells = data.in_memory("a quantile fit")
    residuals = cells.y - eta
    least = max(1e-12 * float(np.abs(cells.y).max()), 1e-100)
    # The fit passes through about df cells, which say nothing of the density.
    limit = max(_ON_THE_FIT * float(np.abs(residuals[cells.observed]).mean()), least)
    is_off = cells.observed & (np.abs(residuals) > limit)
    density = _density(residuals[is_off], quantile) if is_off.any() else 1 / least
    z = eta + is_off * (quantile - (residuals < 0)) / density
    return WorkingProblem(MemoryData(cells._replace(y=z), Gaussian()), density)


def _predictor(data: Data, estimate: Estimate, coef: Array) -> Array:
    cells = data.in_memory("a quantile fit")
    return predictor(cells, estimate.smoother.loss.operator, Gaussian(), coef, 0.0)


def _quantile_coef(data: Data, estimate: Estimate, quantile: float, density: float) -> Array:
    smoother = estimate.smoother
    loss = make_loss(data, smoother.loss.operator, Quantile(quantile=quantile), False)
    pieces = [
        Piece(own.shape, own.map, own.span, estimate.lambdas[own.map.axis] * own.factors)
        for own in smoother.stack.pieces
    ]
    engine = PolyhedralEngine(PIRLS(), Polyhedral(pieces, smoother.stack.size), _TOL)
    start = Solution.starting_at(loss.evaluate(estimate.point.coef, 0.0))
    return engine.solve(loss, density, start).point.coef


class QuantileEstimate(NamedTuple):
    working: Estimate
    lambdas: Array  # for the check loss


def tune_quantile(
    data: Data, quantile: float, choose: Callable[[Data], Estimate]
) -> QuantileEstimate:
    """`choose` makes the least-squares estimate for some data."""
    cells = data.in_memory("a quantile fit")
    estimate = choose(data)
    eta = _predictor(data, estimate, estimate.point.coef)
    eta += np.quantile((cells.y - eta)[cells.observed], quantile)
    for number in range(1, _ROUNDS + 1):
        working = working_problem(data, eta, quantile)
        estimate = choose(working.data)
        if number < _ROUNDS:
            eta = _predictor(
                data, estimate, _quantile_coef(data, estimate, quantile, working.density)
            )
    return QuantileEstimate(estimate, working.density * estimate.lambdas)
