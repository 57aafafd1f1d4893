"""The distribution of a new observation: the family's own, widened by what is unknown of eta.

The mixture over eta is replaced by the member of the family that has its mean and variance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from glampen._base import TINY, Array
from glampen._families.family import (
    Binomial,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    Tweedie,
    describe,
)
from glampen._families.links import Log

_NODES, _NODE_WEIGHTS = hermite_e.hermegauss(7)
# Beyond this variance of a logarithm, moments describe the far tail and not the bulk.
_MOST_LOG_VARIANCE = 1.0
_NEARLY_POISSON = 1e-6  # the relative excess of the variance, below which it is ignored
_MOST_COUNTED = 1e9  # a larger count is as good as continuous, and SciPy may abort on it
_BUILT_IN = (Gaussian, Poisson, NegativeBinomial, Binomial, Gamma, InverseGaussian, Tweedie)


class _Moments(NamedTuple):
    mean: Array
    variance: Array


class Predictive(NamedTuple):
    """The distribution of new observations, cell by cell. `weights` are always theirs."""

    family: Family
    dispersion: Array | float
    overdispersion: Array | float  # a variance on the scale of the link

    def check(self) -> None:
        """Refuse a family of the user's own, whose distribution is unknown."""
        if not isinstance(self.family, _BUILT_IN):
            raise ValueError(
                f"the family {describe(self.family)} has a variance but no known distribution, "
                "so it gives only kind='mean'"
            )

    def _moments(self, eta: Array, eta_variance: Array | float, weights: Array) -> _Moments:
        """The mean and variance of an observation, by Gauss-Hermite quadrature over eta."""
        link = self.family.link
        if isinstance(link, Log):
            eta_variance = np.minimum(eta_variance, _MOST_LOG_VARIANCE)
            eta = eta - eta_variance / 2  # the fit estimates the mean, and not the median
        centre = link.mu(eta)
        shift = spread = noise = np.zeros(())
        for node, weight in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum()):
            mu = link.mu(eta + node * np.sqrt(eta_variance))
            shift = shift + weight * (mu - centre)
            spread = spread + weight * (mu - centre) ** 2
            noise = noise + weight * self.family.variance(mu)
        variance = spread - shift**2 + self.dispersion * noise / weights
        return _Moments(centre + shift, np.maximum(variance, TINY))

    def quantile(
        self, probability: Array | float, eta: Array, eta_variance: Array | float, weights: Array
    ) -> Array:
        with np.errstate(all="ignore"):
            moments = self._moments(eta, eta_variance + self.overdispersion, weights)
            return _quantile(self.family, probability, moments, weights)

    def lower(self, level: float, eta: Array, eta_variance: Array, weights: Array) -> Array:
        return self._limit((1 - level) / 2, eta, eta_variance, weights)

    def upper(self, level: float, eta: Array, eta_variance: Array, weights: Array) -> Array:
        """The upper limit of an interval.

        Nothing falls below a lower limit of zero, so the upper one then gets both tails.
        """
        probability: Array | float = (1 + level) / 2
        if isinstance(self.family, Poisson | NegativeBinomial | Tweedie):
            from_zero = self.lower(level, eta, eta_variance, weights) == 0
            probability = np.where(from_zero, level, probability)
        return self._limit(probability, eta, eta_variance, weights)

    def _limit(
        self, probability: Array | float, eta: Array, eta_variance: Array, weights: Array
    ) -> Array:
        """A quantile; or where eta is too uncertain for moments, that of the mean itself."""
        limit = self.quantile(probability, eta, eta_variance, weights)
        if not isinstance(self.family.link, Log):
            return limit
        variance = eta_variance + self.overdispersion
        with np.errstate(over="ignore"):
            of_mean = np.exp(eta + special.ndtri(probability) * np.sqrt(variance))
        if self.family.fixed_dispersion:
            of_mean = np.round(of_mean * weights) / weights
        wider = np.where(probability > 0.5, np.maximum(limit, of_mean), np.minimum(limit, of_mean))
        return np.where(variance > _MOST_LOG_VARIANCE, wider, limit)


def student_widening(df: float, level: float) -> float:
    """Student's quantile over the normal one, for a dispersion with so many degrees of freedom."""
    tail = (1 + level) / 2
    return 1.0 if math.isinf(df) else float(special.stdtrit(df, tail) / special.ndtri(tail))


def _count_quantile(probability: Array | float, mean: Array, variance: Array) -> Array:
    """The quantile of a count with this mean and variance.

    It is binomial if the variance is below the mean, Poisson if they are equal, and otherwise
    negative binomial.
    """
    from scipy import stats  # slow to import

    p, mean, variance = np.broadcast_arrays(probability, mean, variance)
    excess = variance / mean - 1
    result = np.where(mean <= 0, 0.0, np.nan)
    huge = mean > _MOST_COUNTED
    result[huge] = np.round(_gamma_quantile(p[huge], mean[huge], variance[huge]))
    counted = (mean > 0) & ~huge & np.isfinite(excess)
    over = counted & (excess > _NEARLY_POISSON)
    result[over] = stats.nbinom.ppf(p[over], mean[over] / excess[over], 1 / (1 + excess[over]))
    equal = counted & (np.abs(excess) <= _NEARLY_POISSON)
    result[equal] = stats.poisson.ppf(p[equal], mean[equal])
    under = counted & (excess < -_NEARLY_POISSON)
    trials = np.maximum(np.round(-mean[under] / excess[under]), np.ceil(mean[under]))
    result[under] = stats.binom.ppf(p[under], trials, mean[under] / trials)
    return result


def _gamma_quantile(probability: Array | float, mean: Array, variance: Array) -> Array:
    return special.gammaincinv(mean**2 / variance, probability) * variance / mean


def _quantile(family: Family, p: Array | float, moments: _Moments, weights: Array) -> Array:
    """The quantile of the family's member that has these moments."""
    mean, variance = moments
    if isinstance(family, Gaussian):
        return mean + special.ndtri(p) * np.sqrt(variance)
    if isinstance(family, Poisson | NegativeBinomial):  # y is a mean of `weights` counts
        return _count_quantile(p, weights * mean, weights**2 * variance) / weights
    if isinstance(family, Binomial):  # count the rarer outcome
        flip = mean > 0.5
        rarer = weights * np.where(flip, 1 - mean, mean)
        count = _count_quantile(np.where(flip, 1 - p, p), rarer, weights**2 * variance)
        share = np.minimum(count / weights, 1)
        return np.where(flip, 1 - share, share)
    if isinstance(family, InverseGaussian):
        from scipy import stats  # slow to import

        shape = mean**3 / variance
        return stats.invgauss.ppf(p, mean / shape, scale=shape)
    if isinstance(family, Tweedie):  # exact zeros, and about a gamma distribution otherwise
        positive = -np.expm1(-(mean**2) / ((2 - family.power) * variance))
        positive_mean = mean / positive
        positive_variance = (variance + mean**2) / positive - positive_mean**2
        rank = np.maximum(1 - (1 - p) / positive, 0)
        return _gamma_quantile(rank, positive_mean, positive_variance)
    return _gamma_quantile(p, mean, variance)
