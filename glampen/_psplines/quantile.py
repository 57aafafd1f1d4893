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
_LEAST_IN_TAIL = 30  # cells beyond a quantile, for them to tell its smoothness
_NEIGHBOURS = 9  # whose median shows a wild value
_WILD, _FAR_OUT = 5, 1e4  # times a large distance from that median, and times the range of y
_ON_THE_FIT = 1e-6  # of the mean absolute residual


def _moved_in(data: Data, limit: Callable[[Array, Array], float]) -> Data:
    """The data with each value clipped near its running median.

    `limit` gives the reach, from those medians and the distances to them.
    """
    cells = data.in_memory("a quantile fit")
    values = cells.y[cells.observed]
    from scipy import ndimage  # slow to import

    medians = ndimage.median_filter(values, _NEIGHBOURS, mode="mirror")
    distances = np.abs(values - medians)
    if not distances.any():
        return data
    reach = limit(medians, distances[distances > 0])
    if distances.max() <= reach:
        return data
    y = cells.y.copy()
    y[cells.observed] = np.clip(values, medians - reach, medians + reach)
    return MemoryData(cells._replace(y=y), data.family)


def without_wild_values(data: Data) -> Data:
    """The data for least squares and for densities, which one wild value would decide."""
    return _moved_in(data, lambda _, off: _WILD * float(np.quantile(off, 0.9)))


def without_far_values(data: Data) -> Data:
    """The data for the check loss, with values that are extremely far out moved in.

    The loss sees only their side of the fit, but they would swamp the objective, against which
    convergence is measured.
    """
    return _moved_in(data, lambda medians, off: _FAR_OUT * (np.ptp(medians) + np.median(off)))


class WorkingProblem(NamedTuple):
    """The least-squares problem that a quantile fit behaves like, and the density f."""

    data: Data
    density: float


def _density(residuals: Array, quantile: float) -> float:
    """The residuals' density at the quantile: Siddiqui's quotient, at Bofinger's bandwidth."""
    z = special.ndtri(quantile)
    normal = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    width = (4.5 * normal**4 / (2 * z**2 + 1) ** 2 / len(residuals)) ** 0.2
    levels = np.clip([quantile - width, quantile + width], 0, 1)
    spread = max(np.ptp(np.quantile(residuals, levels)), 0.01 * width * np.abs(residuals).mean())
    return float(np.ptp(levels) / spread)


def _scores(residuals: Array, is_off: Array, observed: Array, quantile: float) -> Array:
    """The score of each cell. Those on the fit share what makes the sum zero, as at the optimum.

    A close fit leaves the scores less variance than they truly have, and would invite a closer one.
    So they are scaled up to their true variance.
    """
    scores = is_off * (quantile - (residuals < 0))
    if (is_on := observed & ~is_off).any():
        scores[is_on] = np.clip(-scores.sum() / is_on.sum(), quantile - 1, quantile)
    variance = np.mean(scores[observed] ** 2)
    return scores * np.sqrt(max(quantile * (1 - quantile) / variance, 1)) if variance else scores


def working_problem(data: Data, eta: Array, quantile: float) -> WorkingProblem:
    """The working response z and the density f, around the fit `eta`."""
    cells = data.in_memory("a quantile fit")
    residuals = cells.y - eta
    least = max(1e-12 * float(np.abs(cells.y).max()), 1e-100)
    # The fit passes through about df cells, which say nothing of the density.
    limit = max(_ON_THE_FIT * float(np.abs(residuals[cells.observed]).mean()), least)
    is_off = cells.observed & (np.abs(residuals) > limit)
    density = _density(residuals[is_off], quantile) if is_off.any() else 1 / least
    scores = _scores(residuals, is_off, cells.observed, quantile)
    z = eta + scores / density
    return WorkingProblem(MemoryData(cells._replace(y=z), Gaussian()), density)


def _predictor(data: Data, estimate: Estimate, coef: Array) -> Array:
    cells = data.in_memory("a quantile fit")
    return predictor(cells, estimate.smoother.loss.operator, Gaussian(), coef, 0.0)


def _quantile_coef(data: Data, estimate: Estimate, quantile: float, density: float) -> Array:
    """The coefficients under the check loss, at the working estimate's smoothness."""
    smoother = estimate.smoother
    loss = make_loss(data, smoother.loss.operator, Quantile(quantile=quantile), False)
    pieces = [
        Piece(piece.shape, piece.map, piece.span, estimate.lambdas[piece.map.axis] * piece.factors)
        for piece in smoother.stack.pieces
    ]
    engine = PolyhedralEngine(PIRLS(), Polyhedral(pieces, smoother.stack.size), _TOL)
    start = Solution.starting_at(loss.evaluate(estimate.point.coef, 0.0))
    return engine.solve(loss, density, start).point.coef


class QuantileEstimate(NamedTuple):
    """The smoothness chosen for the working problem, and the same for the check loss."""

    working: Estimate
    lambdas: Array  # for the check loss


def tune_quantile(
    data: Data, quantile: float, choose: Callable[[Data], Estimate]
) -> QuantileEstimate:
    """Choose a quantile's smoothness. `choose` makes the least-squares estimate for some data."""
    data = without_wild_values(data)
    cells = data.in_memory("a quantile fit")
    tail = min(_LEAST_IN_TAIL / data.summary.observed, 0.5)
    telling = float(np.clip(quantile, tail, 1 - tail))
    estimate = choose(data)
    eta = _predictor(data, estimate, estimate.point.coef)
    eta += np.quantile((cells.y - eta)[cells.observed], telling)
    for number in range(1, _ROUNDS + 1):
        working = working_problem(data, eta, telling)
        estimate = choose(working.data)
        if number < _ROUNDS:
            coef = _quantile_coef(data, estimate, telling, working.density)
            eta = _predictor(data, estimate, coef)
    # A quantile further out is taken to be as smooth. Lambda grows with the working variance.
    density = working.density
    if telling != quantile:
        density = working_problem(data, eta, quantile).density
    score_ratio = quantile * (1 - quantile) / (telling * (1 - telling))
    variance_ratio = score_ratio * (working.density / density) ** 2
    return QuantileEstimate(estimate, density * variance_ratio * estimate.lambdas)
