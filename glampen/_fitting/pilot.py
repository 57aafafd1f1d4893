"""Whether a maximum likelihood estimate exists, and the first estimate for adaptive factors."""

from __future__ import annotations

import numpy as np

from glampen._base import Array
from glampen._families.family import Binomial
from glampen._fitting.loss import DataLoss
from glampen._penalties.maps import AxisMap
from glampen._penalties.pieces import Piece
from glampen._penalties.quadratic import Approximation
from glampen._penalties.shapes import Square
from glampen._solvers.interface import Point, Solution
from glampen._solvers.pirls import PIRLS, QuadraticEngine

_CONSTANT_COLUMN = 1e-13  # of its sum of squares; less spread than this is rounding


def is_separated(loss: DataLoss, point: Point, penalized: bool) -> bool:
    """Whether binomial data are split by the fit: all on their own side, or some fitted with
    near certainty. A penalty keeps the optimum finite, so the certainty must then be greater."""
    family = loss.family
    if not isinstance(family, Binomial):
        return False

    def counts(y: Array, eta: Array) -> Array:
        miss = np.abs(y - family.link.mu(eta))
        sure = ((y == 0) | (y == 1)) & (miss < (1e-8 if penalized else 1e-6))
        return np.stack([(miss >= 0.5) | ((y > 0) & (y < 1)), sure]).astype(float)

    unsplit, certain = loss.total(counts, point)
    return bool(unsplit == 0 or certain > 0)


def pilot_estimate(loss: DataLoss) -> Array:
    """The maximum likelihood estimate where it exists and is unique, or else a small ridge's."""
    size, start = loss.operator.size, loss.start
    begin = Solution.starting_at(start)
    engine = QuadraticEngine(PIRLS(max_iter=30), Approximation([], size), 1e-6)
    plan = engine.plan(loss)
    before = plan.diagonal(loss.curvature(start))
    if plan.method != "cg" and size <= loss.data.summary.observed:
        solution = engine.solve(loss, 0.0, begin)
        system = engine.system(loss, 0.0, solution.point, "expected")
        # A coefficient on its way to infinity loses its curvature.
        finite = (system.diagonal > 1e-6 * before).all()
        unique = system.degrees_of_freedom() > size - 1e-3
        if (
            solution.converged
            and finite
            and unique
            and not is_separated(loss, solution.point, False)
        ):
            return solution.point.coef
    # The ridge follows each column's spread, which centring does not change.
    curvature = loss.curvature(start)
    spread = before - curvature.cross**2 / curvature.total
    factors = np.where(
        spread > _CONSTANT_COLUMN * before, spread, np.where(before > 0, before, 1.0)
    )
    ridge = Approximation([Piece(Square(), AxisMap((size,)), slice(0, size), factors)], size)
    return QuadraticEngine(PIRLS(), ridge, 1e-6).solve(loss, 1e-3, begin).point.coef
