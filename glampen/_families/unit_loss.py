"""The loss of a cell, d(y, mu) / 2, as a function of the linear predictor eta.

Its gradient is (mu - y) mu' / V(mu), and its expected curvature mu'^2 / V(mu), where mu' is the
derivative of the mean in eta. The usual links have closed forms, which are faster and keep the
tails.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np
from scipy import special

from glampen._base import TINY, Array
from glampen._compile import kernel
from glampen._families.family import (
    Binomial,
    Derivatives,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    Tweedie,
    negative_binomial_size,
)
from glampen._families.links import Identity, Log, Logit, ProbabilityLink
from glampen._families.robust import ResidualLoss
from glampen._families.vector_losses import (
    BinomialCells,
    GammaCells,
    NegativeBinomialCells,
    PoissonCells,
    SizeScoreCells,
    VectorLoss,
)

CellFunction: TypeAlias = Callable[[Array, Array], Array]  # of y and eta


class Summation(Protocol):
    """Weighted sums over the observed cells, at one predictor."""

    def of_y(self, function: Callable[[Array], Array]) -> Array:
        """The sum of a function of the response alone."""

    def of_pair(self, function: CellFunction, compiled: VectorLoss | None) -> Array:
        """The sums of a function with two values. `compiled` is the same function on vectors."""


_BLOCK = 1 << 15  # cells, few enough for the temporaries of a sweep to stay in cache
_LEAST_OBSERVED_SHARE = 0.1  # of the expected curvature; the observed one can be negative
_LOG_SIZE_LIMITS = (math.log(1e-4), math.log(1e6))  # at the top, the counts are as good as Poisson
_MOST_SIZE_STEPS = 50
_SIZE_PRECISION = 1e-4  # relative, and far below the size's standard error


class UnitLoss:
    """The loss of any family and link, from the variance function and the deviance."""

    is_quadratic = False  # a parabola in eta, of curvature one
    has_free_parameter = False  # one that is estimated along with the coefficients
    compiled: VectorLoss | None = None  # `derivatives` on vectors, but for `compiled_shortfall`

    def __init__(self, family: Family) -> None:
        self.family = family
        self.link = family.link

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        """The loss without its `constant`, with its gradient and curvature."""
        mu = self.link.mu(eta)
        dmu = self.link.slope(eta)
        variance = self.family.variance(mu)
        ratio = dmu / np.maximum(variance, TINY)
        loss = np.where(variance >= 0, self.family.deviance(y, mu) / 2, np.inf)
        curvature = dmu * ratio
        if isinstance(self.link, Log) and (power := self._variance_power(mu)) is not None:
            # The observed curvature, where it is well above zero, makes the steps Newton's.
            observed_share = 1 + (1 - power) * (1 - y / np.maximum(mu, TINY))
            curvature *= np.maximum(observed_share, _LEAST_OBSERVED_SHARE)
        return Derivatives(loss, (mu - y) * ratio, curvature)

    def _variance_power(self, mu: Array) -> Array | float | None:
        """The derivative of log(variance) in log(mu), if it is known."""
        if isinstance(self.family, Tweedie):
            return self.family.power
        return 3.0 if isinstance(self.family, InverseGaussian) else None

    def sweep(
        self, y: Array, eta: Array, weights: Array | None, curvature: Array | None, scale: float
    ) -> float:
        """The weighted sum of the loss over flat arrays.

        The weighted gradients replace `eta`. The weighted curvatures, times `scale`, fill
        `curvature`.
        """
        value = 0.0
        for start in range(0, len(y), _BLOCK):
            part = slice(start, start + _BLOCK)
            cells = self.derivatives(y[part], eta[part])
            w = 1.0 if weights is None else weights[part]
            value += cells.loss.sum() if weights is None else cells.loss @ weights[part]
            np.multiply(cells.gradient, w, out=eta[part])
            if curvature is not None:
                np.multiply(cells.curvature, w * scale, out=curvature[part])
        return value

    def constant(self, y: Array) -> Array | float:
        """The part of the loss that is free of eta and costly to compute each time."""
        return 0.0

    def compiled_shortfall(self, sums: Summation) -> float:
        """The sum of the terms of the loss that `compiled` leaves out, being free of eta."""
        return 0.0

    def information(self, y: Array, eta: Array) -> Array:
        """The expected curvature."""
        variance = self.family.variance(self.link.mu(eta))
        return self.link.slope(eta) ** 2 / np.maximum(variance, TINY)

    def saturated(self, y: Array) -> Array | float:
        """The part of minus twice the saturated log-likelihood that depends on the parameter."""
        return 0.0

    def reestimated(self, sums: Summation) -> Family:
        """The family with its free parameter at its best for the current predictor."""
        return self.family

    def extrapolated(self, earlier: Family, distance: float) -> Family:
        """The family with its free parameter extrapolated from the `earlier` one.

        It moves on by `distance` times its last change.
        """
        return self.family

    def has_settled(self, next_family: Family) -> bool:
        """Whether the free parameter is as good as that of `next_family`."""
        return True


class _GaussianIdentity(UnitLoss):
    is_quadratic = True

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        residual = eta - y
        return Derivatives(0.5 * residual * residual, residual, np.broadcast_to(1.0, y.shape))

    def sweep(
        self, y: Array, eta: Array, weights: Array | None, curvature: Array | None, scale: float
    ) -> float:
        value = 0.0
        for start in range(0, len(y), _BLOCK):
            part = slice(start, start + _BLOCK)
            residual = eta[part] - y[part]
            eta[part] = residual if weights is None else residual * weights[part]
            value += residual @ eta[part]
        return value / 2


@kernel
def _poisson_sweep(y: Array, eta: Array, mu: Array, weights: Array, scale: float) -> float:
    """`UnitLoss.sweep` for counts. The gradients replace `eta`, and the curvatures `mu`."""
    value = 0.0
    for start in range(0, len(y), 1024):
        part = slice(start, start + 1024)
        counts, gradient, means, w = y[part], eta[part], mu[part], weights[part]
        total = 0.0
        for i in range(len(counts)):
            total += (w[i] if len(w) else 1.0) * (means[i] - counts[i] * gradient[i])
        for i in range(len(counts)):
            gradient[i] = means[i] - counts[i]
            means[i] *= scale
        for i in range(len(w)):
            gradient[i] *= w[i]
            means[i] *= w[i]
        value += total
    return value


class _PoissonLog(UnitLoss):
    compiled = PoissonCells()

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        mu = np.exp(eta)
        return Derivatives(mu - y * eta, mu - y, mu)

    def sweep(
        self, y: Array, eta: Array, weights: Array | None, curvature: Array | None, scale: float
    ) -> float:
        mu = np.exp(eta, out=curvature)  # NumPy's exp is vectorized, and numba's is not
        return _poisson_sweep(y, eta, mu, y[:0] if weights is None else weights, scale)

    def constant(self, y: Array) -> Array:
        return special.xlogy(y, y) - y


class _BinomialProbability(UnitLoss):
    """The binomial loss, computed in logarithms, which keep the tails."""

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        if type(self.link) is Logit:
            self.compiled = BinomialCells()

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        log_yes, log_no, log_dmu = self.link.logs(eta)
        up = np.exp(log_dmu - log_yes)
        down = np.exp(log_dmu - log_no)
        return Derivatives(-y * log_yes - (1 - y) * log_no, (1 - y) * down - y * up, up * down)

    def information(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta).curvature

    def constant(self, y: Array) -> Array:
        return -special.entr(y) - special.entr(1 - y)


class _GammaLog(UnitLoss):
    compiled = GammaCells()

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        ratio = y * np.exp(-eta)
        return Derivatives(ratio + eta, 1 - ratio, ratio)

    def constant(self, y: Array) -> Array:
        return -1 - np.log(y)


class _NegativeBinomial(UnitLoss):
    """The negative binomial loss. Its size k, one over the dispersion, may be estimated."""

    def __init__(self, family: NegativeBinomial) -> None:
        super().__init__(family)
        self.has_free_parameter = family.dispersion is None
        self.size = negative_binomial_size(family)
        if isinstance(self.link, Log):
            self.compiled = NegativeBinomialCells(self.size, math.log(self.size))

    def compiled_shortfall(self, sums: Summation) -> float:
        k = self.size
        return float(sums.of_y(lambda y: special.xlogy(y, y) - (y + k) * np.log1p(y / k)))

    def _variance_power(self, mu: Array) -> Array:
        return 1 + mu / (mu + self.size)

    def saturated(self, y: Array) -> Array:
        k = self.size
        log_choose = -special.betaln(y + 1, k) - np.log(y + k)
        return -2 * (log_choose - k * np.log1p(y / k) + special.rel_entr(y, y + k))

    def extrapolated(self, earlier: Family, distance: float) -> Family:
        assert isinstance(earlier, NegativeBinomial)
        change = distance * math.log(self.size / negative_binomial_size(earlier))
        log_size = np.clip(math.log(self.size) + np.clip(change, -1, 1), *_LOG_SIZE_LIMITS)
        return NegativeBinomial(self.link, math.exp(-log_size))

    def has_settled(self, next_family: Family) -> bool:
        if self.has_free_parameter or not isinstance(next_family, NegativeBinomial):
            return False
        return math.isclose(self.size, negative_binomial_size(next_family), rel_tol=_SIZE_PRECISION)

    def _size_derivatives(self, sums: Summation, k: float) -> Array:
        """The first two derivatives of the log-likelihood in the size, at k."""

        def from_y(y: Array) -> Array:
            first = special.psi(y + k) - special.psi(k)
            return np.stack([first, special.zeta(2, y + k) - special.zeta(2, k)])

        def from_eta(y: Array, eta: Array) -> Array:
            mu = self.link.mu(eta)
            ratio = (mu - y) / (mu + k)
            return np.stack([ratio - np.log1p(mu / k), (mu / k - ratio) / (mu + k)])

        compiled = None if self.compiled is None else SizeScoreCells(k, math.log(k))
        return sums.of_y(from_y) + sums.of_pair(from_eta, compiled)

    def reestimated(self, sums: Summation) -> Family:
        """The family with the most likely size, found by Newton's method on its logarithm."""
        log_size = math.log(self.size)
        for _ in range(_MOST_SIZE_STEPS):
            k = math.exp(log_size)
            first, second = self._size_derivatives(sums, k)
            hessian = first + k * second
            step = np.clip(-first / hessian, -2, 2) if hessian < 0 else np.sign(first)
            before = log_size
            log_size = float(np.clip(log_size + step, *_LOG_SIZE_LIMITS))
            if (log_size - before) ** 2 < _SIZE_PRECISION / 10:  # the next step would be as small
                break
        return NegativeBinomial(self.link, math.exp(-log_size))


class _Residual(UnitLoss):
    family: ResidualLoss

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        return self.family.derivatives(y, eta)

    def information(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta).curvature


def unit_loss(family: Family) -> UnitLoss:
    """The family's loss: in closed form for its usual link, and otherwise in the general one."""
    link = family.link
    if isinstance(family, Gaussian) and isinstance(link, Identity):
        return _GaussianIdentity(family)
    if isinstance(family, Poisson) and isinstance(link, Log):
        return _PoissonLog(family)
    if isinstance(family, Binomial) and isinstance(link, ProbabilityLink):
        return _BinomialProbability(family)
    if isinstance(family, Gamma) and isinstance(link, Log):
        return _GammaLog(family)
    if isinstance(family, NegativeBinomial):
        return _NegativeBinomial(family)
    if isinstance(family, ResidualLoss):
        return _Residual(family)
    return UnitLoss(family)
