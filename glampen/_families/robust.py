"""Losses for the median, quantiles and the mode."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._families.family import Derivatives, Family
from glampen._storable import storable


@dataclass
class ResidualLoss(Family):
    """A loss that depends on the residual alone, in the shape of a family."""

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        raise NotImplementedError

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * self.derivatives(y, mu).loss


@storable("median")
@dataclass
class Median(ResidualLoss):
    """The absolute residual, rounded off within `width` of zero.

    Its curvature, like that of the mode, is the gradient over the residual, as in IRLS.
    """

    width: float = 1.0

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        residual = eta - y
        size = np.hypot(residual, self.width)
        return Derivatives(size - self.width, residual / size, 1 / size)


@storable("quantile")
@dataclass
class Quantile(ResidualLoss):
    """The check loss: `quantile` times the residual above the fit, and the rest of one below."""

    quantile: float = 0.5

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        slope = np.where(eta > y, 1 - self.quantile, -self.quantile)
        return Derivatives(slope * (eta - y), slope, np.ones(y.shape))


@storable("mode")
@dataclass
class Mode(ResidualLoss):
    """Oelker's nested-interval loss, 1 - exp(c^(1/2g) - ((k r)^(2g) + c)^(1/2g)).

    r is the residual, and c a small constant. The interval reaches 1 / k to either side, and its
    walls are the steeper, the greater g is.
    """

    k: float = 1.0
    g: int = 1

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        residual, power, c = eta - y, 2 * self.g, 1e-5
        z = np.minimum(np.abs(self.k * residual), 500.0)
        inner = z**power + c
        size = inner ** (1 / power)
        kept = np.exp(c ** (1 / power) - size)
        weight = kept * self.k**2 * z ** (power - 2) * size / inner
        return Derivatives(1 - kept, weight * residual, weight)
