"""Whether a maximum likelihood estimate exists, and the first estimate for adaptive factors."""

from __future__ import annotations

from functools import partial

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells
from glampen._designs.operator import Operator
from glampen._families.family import Binomial
from glampen._fitting.loss import DataLoss
from glampen._penalties.pieces import on_coefficients
from glampen._penalties.proximal import Proximal
from glampen._penalties.quadratic import Approximation
from glampen._penalties.shapes import Square
from glampen._solvers.gdpg import GDPG
from glampen._solvers.interface import Point, Solution
from glampen._solvers.pirls import PIRLS, QuadraticEngine
from glampen._solvers.proximal_engine import ProximalEngine

_CONSTANT_COLUMN = 1e-13  # of its sum of squares; less spread than this is rounding
_PILOT_TOL = 1e-6
_CERTAIN, _CERTAIN_IF_PENALIZED = 1e-6, 1e-8  # a probability this near 0 or 1 shows separation
_RIDGE = 1e-3  # of the diagonal of X'WX
_LEAST_COSTLY_SIZE, _COSTLY_FACTORIZATION = 1000, 3e8  # coefficients, and operations


def is_separated(loss: DataLoss, point: Point, penalized: bool) -> bool:
    """Whether the fit separates binomial data.

    It does so if all cells lie on their own side of one half, or if some are fitted with near
    certainty. A penalty keeps the optimum finite, so the certainty must then be greater.
    """
    family = loss.family
    if not isinstance(family, Binomial):
        return False

    miss = _CERTAIN_IF_PENALIZED if penalized else _CERTAIN
    low, half, high = family.link.eta(np.array([miss, 0.5, 1 - miss]))
    sign = 1 if high > low else -1

    def counts(y: Array, eta: Array) -> Array:
        def is_beyond(no: float, yes: float) -> Array:
            return ((y == 0) & (sign * eta < sign * no)) | ((y == 1) & (sign * eta > sign * yes))

        return np.stack([~is_beyond(half, half), is_beyond(low, high)])

    unsplit, certain = loss.total(counts, point)
    return bool(unsplit == 0 or certain > 0)


def _has_a_runaway_column(loss: DataLoss) -> bool:
    """Whether some coefficient plainly has no finite estimate.

    That is so for a column without negative entries that meets only zero counts, only failures or
    only successes. Newton's method would take long to show it.
    """
    family, blocks = loss.family, loss.operator.blocks
    least = (factor.matrix.min() for block in blocks for factor in block.x.factors)
    if any(block.by is not None for block in blocks) or min(least) < 0:
        return False
    ends = [0.0, 1.0] if isinstance(family, Binomial) else [0.0]
    with np.errstate(all="ignore"):
        unreachable = [end for end in ends if np.isinf(family.link.eta(np.array(end)))]

    def others(cells: Cells, rows: Operator, end: float) -> Array:
        return rows.adjoint(1.0 * (cells.observed & (cells.y != end)))

    sums = (loss.data.reduce(partial(others, end=end), loss.operator) for end in unreachable)
    return any((total == 0).any() for total in sums)


def is_costly_to_factor(operator: Operator) -> bool:
    """Whether a few dozen factorizations would take longer than GD-PG's thousands of products."""
    if operator.size < _LEAST_COSTLY_SIZE:
        return False
    width = operator.size if operator.narrow_order is None else operator.narrow_order.width
    return operator.size * float(width) ** 2 > _COSTLY_FACTORIZATION


def small_ridge(loss: DataLoss, tol: float = _PILOT_TOL) -> Solution:
    """The fit under a weak ridge.

    Each coefficient is penalized by its column's spread, which centring does not change.
    """
    size, curvature = loss.operator.size, loss.curvature(loss.start)
    diagonal = curvature.gram.diagonal
    spread = diagonal - curvature.cross**2 / curvature.total
    without_spread = np.where(diagonal > 0, diagonal, 1.0)
    factors = np.where(spread > _CONSTANT_COLUMN * diagonal, spread, without_spread)
    ridge = [on_coefficients(Square(), factors)]
    start = Solution.starting_at(loss.start)
    if is_costly_to_factor(loss.operator):
        solution = ProximalEngine(GDPG(), Proximal(ridge, size), tol).solve(loss, _RIDGE, start)
        if solution.converged:
            return solution
    return QuadraticEngine(PIRLS(), Approximation(ridge, size), tol).solve(loss, _RIDGE, start)


def pilot_estimate(loss: DataLoss) -> Array:
    """The maximum likelihood estimate where it exists and is unique, or else a small ridge's."""
    size, start = loss.operator.size, loss.start
    begin = Solution.starting_at(start)
    engine = QuadraticEngine(PIRLS(max_iter=30), Approximation([], size), _PILOT_TOL)
    may_exist = size <= loss.data.summary.observed and not _has_a_runaway_column(loss)
    if may_exist and (plan := engine.plan(loss)).method != "cg":
        before = plan.diagonal(loss.curvature(start))
        solution = engine.solve(loss, 0.0, begin)
        system = engine.system(loss, 0.0, solution.point, "expected")
        # A coefficient on its way to infinity loses its curvature.
        finite = (system.diagonal > 1e-6 * before).all()
        unique = system.degrees_of_freedom() > size - 1e-3
        exists = solution.converged and finite and unique
        if exists and not is_separated(loss, solution.point, penalized=False):
            return solution.point.coef
    return small_ridge(loss).point.coef
