"""Links that let the mean reach the end of its range, as the identity does for counts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._families.family import Binomial, Derivatives, Family
from glampen._families.links import Identity, Inverse, Log, Sqrt
from glampen._families.unit_loss import UnitLoss

_RELATIVE_STEP = 1e-6  # for the derivative of the variance function
_LEAST_CURVATURE = 1e-10  # of the expected one


class Domain(NamedTuple):
    """The linear predictors that give a mean which the family allows."""

    low: float
    high: float


def eta_domain(family: Family) -> Domain:
    """The range of the linear predictor under this family and link."""
    link, is_share = family.link, isinstance(family, Binomial)
    is_positive = not family.allows(np.array(-1.0))
    if isinstance(link, Log):
        return Domain(-math.inf, 0.0 if is_share else math.inf)
    if isinstance(link, Identity | Sqrt | Inverse) and is_positive:
        return Domain(0.0, 1.0 if is_share and not isinstance(link, Inverse) else math.inf)
    return Domain(-math.inf, math.inf)


def can_touch_boundary(family: Family) -> bool:
    """Whether the loss stays finite at an end of the domain, so that an optimum may lie there."""
    if isinstance(family, Binomial):
        return isinstance(family.link, Identity | Log)
    is_bounded = isinstance(family.link, Identity) and eta_domain(family).low == 0
    return is_bounded and bool(family.allows(np.array(0.0)))


class Barrier(UnitLoss):
    """The loss with y moved inward by `shift`, which is a logarithmic barrier of that strength.

    Its curvature is the observed one. The expected one grows without limit at the boundary, and
    would hold a mean there that ought to leave.
    """

    def __init__(self, family: Family, shift: float) -> None:
        super().__init__(family)
        self._shift = shift

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        family, is_share = self.family, isinstance(self.family, Binomial)
        y = np.clip(y, self._shift, 1 - self._shift if is_share else np.inf)
        mu, slope = self.link.mu(eta), self.link.slope(eta)
        variance = family.variance(mu)
        if isinstance(self.link, Log):
            curvature = (1 - y) * mu / (1 - mu) ** 2
        elif is_share:
            curvature = y / mu**2 + (1 - y) / (1 - mu) ** 2
        else:
            step = _RELATIVE_STEP * mu
            growth = (family.variance(mu + step) - family.variance(mu - step)) / (2 * step)
            curvature = np.maximum(1 + (y - mu) * growth / variance, _LEAST_CURVATURE) / variance
        loss = np.where(variance > 0, family.deviance(y, mu) / 2, np.inf)
        return Derivatives(np.where(mu > 0, loss, np.inf), (mu - y) * slope / variance, curvature)

    def information(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta).curvature
