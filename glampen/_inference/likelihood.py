"""Minus twice the log-likelihood from the deviance, on one scale for all families."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from glampen._base import TINY, Array
from glampen._data.cells import Cells
from glampen._families.family import Binomial, Family, Gamma, NegativeBinomial, Poisson
from glampen._families.unit_loss import unit_loss


def saturated_sums(cells: Cells, family: Family) -> Array:
    """The `constant`, `cells` and `weight` of a `Saturated`, for a block of cells."""
    y = cells.y[cells.observed]
    weights = np.ones(len(y)) if cells.weights is None else cells.weights[cells.observed]
    if not family.fixed_dispersion:
        variances = family.variance(y)
        spread = variances > 0  # an exact zero has a probability, and no density
        logs = np.log(2 * np.pi * variances[spread] / weights[spread])
        return np.array([logs.sum(), len(logs), weights[spread].sum()])
    terms: Array | float = 0.0
    if isinstance(family, Binomial):
        choices = -special.betaln(weights * y + 1, weights * (1 - y) + 1) - np.log1p(weights)
        terms = 2 * (weights * (special.entr(y) + special.entr(1 - y)) - choices)
    elif isinstance(family, Poisson):
        terms = 2 * weights * (y - special.xlogy(y, y) + special.gammaln(y + 1))
    elif isinstance(family, NegativeBinomial):
        terms = weights * unit_loss(family).saturated(y)
    return np.array([np.sum(terms), 0.0, 0.0])


class Saturated(NamedTuple):
    """What turns a deviance into a log-likelihood.

        -2 log-likelihood = deviance / dispersion + cells * log(dispersion) + constant

    That is the saddlepoint form, which is exact for Gaussian and inverse Gaussian data.
    """

    constant: float
    cells: float  # zero for a family of counts
    gamma_weight: float  # the mean weight, if the gamma's exact form is to be used; else zero
    has_estimated_family: bool

    @classmethod
    def of(cls, sums: Array, family: Family, has_estimated_family: bool) -> Saturated:
        constant, count, weight = sums.tolist()
        gamma_weight = weight / count if isinstance(family, Gamma) else 0.0
        return cls(constant, count, gamma_weight, has_estimated_family)

    def misfit(self, deviance: float, dispersion: float | None) -> float:
        """Minus twice the log-likelihood. An unknown dispersion is the deviance per cell."""
        if dispersion is None:
            dispersion = max(deviance / self.cells, TINY) if self.cells else 1.0
        total = deviance / dispersion + self.cells * math.log(dispersion) + self.constant
        if 0 < (shape := self.gamma_weight / dispersion) < 1e6:  # beyond, Stirling's is exact
            stirling = (shape - 0.5) * math.log(shape) - shape + math.log(2 * math.pi) / 2
            total += 2 * self.cells * (math.lgamma(shape) - stirling)
        return total
