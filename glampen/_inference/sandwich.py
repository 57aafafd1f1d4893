"""The asymptotic covariance of a median or mode fit, as in section 6.2.2 of Oelker (2014).

With psi the derivative of a cell's loss, it is the sandwich C^-1 B C^-1, where B = E psi^2 X'X and
C = E psi' X'X. So the fit behaves like least squares at lambda / E psi', with the dispersion
E psi^2 / (E psi')^2.

The thesis takes psi' at each residual. Nearly all of it sits in the few that the fit passes
through, and the intervals are far too narrow. Here E psi' is a second difference of the mean loss.
"""

from __future__ import annotations

from typing import NamedTuple

from glampen._fitting.loss import DataLoss
from glampen._solvers.interface import Point


class Sandwich(NamedTuple):
    """The two factors that turn least squares' covariance into the sandwich."""

    curvature: float  # E psi'
    dispersion: float


def mean_curvature(loss: DataLoss, point: Point, shift: float) -> float:
    """E psi', from moving all the residuals by `shift`."""
    values = [loss.evaluate(point.coef, point.intercept + k * shift).value for k in (-1, 0, 1)]
    return (values[0] - 2 * values[1] + values[2]) / shift**2


def sandwich(loss: DataLoss, point: Point, shift: float) -> Sandwich:
    """E psi' and the dispersion of the equivalent least squares fit."""
    curvature = mean_curvature(loss, point, shift)
    squares = loss.total(lambda y, eta: loss.unit.derivatives(y, eta).gradient ** 2, point)
    return Sandwich(curvature, float(squares) / loss.data.summary.observed / (curvature**2 or 1.0))
