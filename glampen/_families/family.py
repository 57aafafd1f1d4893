"""Exponential families. The loss of a cell is half its unit deviance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from glampen._base import Array, choice, number
from glampen._compile import kernel
from glampen._families.links import Identity, Log, ProbabilityLink, as_link
from glampen._storable import storable

_BLOCK = 1 << 15  # cells, few enough for the temporaries of a sweep to stay in cache

# Sums a function of (y, eta) over the observed cells, with their weights.
Summation = Callable[[Callable[[Array, Array], Any]], Any]


@storable("family")
@dataclass
class Family:
    """A distribution for the cells. Subclass it, with `variance` and `deviance`, for your own.

    Parameters
    ----------
    link : str or Link
        "identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt", or your own.

    Attributes
    ----------
    fixed_dispersion : bool
        True if the variance is known once the mean is, as for counts.
    """

    link: Any = "identity"
    fixed_dispersion: ClassVar[bool] = False
    _domain: ClassVar[str] = "values that the family does not allow"

    def __post_init__(self) -> None:
        self.link = as_link(self.link)

    def variance(self, mu: Array) -> Array:
        """The variance function, shaped like `mu`."""
        raise NotImplementedError

    def deviance(self, y: Array, mu: Array) -> Array:
        """The unit deviance of each cell, shaped like `y`."""
        raise NotImplementedError

    def allows(self, y: Array) -> Array:
        """Whether each value is a possible response, shaped like `y`."""
        return np.ones(y.shape, bool)

    @property
    def _quadratic(self) -> bool:
        """Whether the loss is a parabola in eta of curvature one."""
        return False

    @property
    def _estimated(self) -> bool:
        """Whether the family has a parameter to be found along with the coefficients."""
        return False

    def _updated(self, total: Summation) -> Family:
        """The family with that parameter at its best for the current predictor."""
        return self

    def _close_to(self, other: Any) -> bool:
        """Whether that parameter has settled."""
        return True

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The loss less `_constant`, its slope in eta, and a positive curvature."""
        mu, slope = self.link.mu(eta), self.link.slope(eta)
        variance = self.variance(mu)
        ratio = slope / np.maximum(variance, 1e-300)
        loss = np.where(variance >= 0, self.deviance(y, mu) / 2, np.inf)
        curvature = slope * ratio
        if isinstance(self.link, Log) and (power := self._power(mu)) is not None:
            # The observed curvature, where it is well above zero, makes the steps Newton's.
            curvature *= np.maximum(1 + (1 - power) * (1 - y / np.maximum(mu, 1e-300)), 0.1)
        return loss, (mu - y) * ratio, curvature

    def _power(self, mu: Array) -> Array | float | None:
        """The slope of log(variance) against log(mu), if it is known."""
        return None

    def _sweep(
        self, y: Array, eta: Array, weights: Array | None, curvature: Array | None, scale: float
    ) -> float:
        """The weighted sum of the loss over flat arrays. The weighted slopes replace `eta`, and the
        weighted curvatures, times `scale`, fill `curvature`."""
        value = 0.0
        for start in range(0, len(y), _BLOCK):
            part = slice(start, start + _BLOCK)
            loss, slope, bend = self._derivatives(y[part], eta[part])
            w = 1.0 if weights is None else weights[part]
            value += loss.sum() if weights is None else loss @ weights[part]
            np.multiply(slope, w, out=eta[part])
            if curvature is not None:
                np.multiply(bend, w * scale, out=curvature[part])
        return value

    def _constant(self, y: Array) -> Array | float:
        """The part of the loss that is free of eta and costly to compute each time."""
        return 0.0

    def _information(self, y: Array, eta: Array) -> Array:
        """The expected curvature."""
        return self.link.slope(eta) ** 2 / np.maximum(self.variance(self.link.mu(eta)), 1e-300)

    def _saturated(self, y: Array) -> Array | float:
        """The part of minus twice the saturated log-likelihood that depends on the parameter."""
        return 0.0

    @property
    def _name(self) -> str:
        extra = "".join(f", {k}={v:.4g}" for k, v in vars(self).items() if isinstance(v, float))
        return f"{type(self).__name__} ({self.link.name} link{extra})"


@storable("gaussian")
@dataclass
class Gaussian(Family):
    """Constant variance.

    Parameters
    ----------
    link : str or Link
    """

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    @property
    def _quadratic(self) -> bool:
        return isinstance(self.link, Identity)

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        if not self._quadratic:
            return super()._derivatives(y, eta)
        residual = eta - y
        return 0.5 * residual * residual, residual, np.broadcast_to(1.0, y.shape)


@dataclass
class _Counts(Family):
    link: Any = "log"
    fixed_dispersion = True
    _domain = "negative values, which counts cannot have; mark them NaN or use family='gaussian'"

    def allows(self, y: Array) -> Array:
        return y >= 0


def _log_ratio(y: Array, mu: Array) -> Array:
    """y log(y / mu), which is zero at y = 0."""
    return special.rel_entr(y, mu)


@kernel
def _poisson_sweep(y: Array, eta: Array, mu: Array, weights: Array, scale: float) -> float:
    value = 0.0
    for start in range(0, len(y), 1024):
        part = slice(start, start + 1024)
        counts, slopes, means, w = y[part], eta[part], mu[part], weights[part]
        total = 0.0
        for i in range(len(counts)):
            total += (w[i] if len(w) else 1.0) * (means[i] - counts[i] * slopes[i])
        for i in range(len(counts)):
            slopes[i] = means[i] - counts[i]
            means[i] *= scale
        for i in range(len(w)):
            slopes[i] *= w[i]
            means[i] *= w[i]
        value += total
    return value


@storable("poisson")
@dataclass
class Poisson(_Counts):
    """Counts, which may be fractional, with variance ``mu``.

    Parameters
    ----------
    link : str or Link
    """

    def variance(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (_log_ratio(y, mu) - y + mu)

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        if not isinstance(self.link, Log):
            return super()._derivatives(y, eta)
        mu = np.exp(eta)
        return mu - y * eta, mu - y, mu

    def _sweep(
        self, y: Array, eta: Array, weights: Array | None, curvature: Array | None, scale: float
    ) -> float:
        if type(self) is not Poisson or not isinstance(self.link, Log):
            return super()._sweep(y, eta, weights, curvature, scale)
        mu = np.exp(eta, out=curvature)  # NumPy's exp is vectorized, and numba's is not
        return _poisson_sweep(y, eta, mu, y[:0] if weights is None else weights, scale)

    def _constant(self, y: Array) -> Array | float:
        return special.xlogy(y, y) - y if isinstance(self.link, Log) else 0.0


@storable("binomial")
@dataclass
class Binomial(Family):
    """Proportions. The weights are the numbers of trials.

    Parameters
    ----------
    link : str or Link
    """

    link: Any = "logit"
    fixed_dispersion = True
    _domain = (
        "values outside [0, 1]; the binomial family takes the proportion as y and the number of "
        "trials as weights"
    )

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (_log_ratio(y, mu) + _log_ratio(1 - y, 1 - mu))

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        if not isinstance(self.link, ProbabilityLink):
            return super()._derivatives(y, eta)
        yes, no, slope = self.link.logs(eta)
        up, down = np.exp(slope - yes), np.exp(slope - no)
        return -y * yes - (1 - y) * no, (1 - y) * down - y * up, up * down

    def _information(self, y: Array, eta: Array) -> Array:
        return self._derivatives(y, eta)[2]

    def _constant(self, y: Array) -> Array | float:
        return (
            -special.entr(y) - special.entr(1 - y) if isinstance(self.link, ProbabilityLink) else 0
        )


@dataclass
class _Positive(Family):
    link: Any = "log"
    _domain = (
        "zero or negative values, and this family needs positive ones; mark them NaN, or use "
        "gp.Tweedie() if zeros are real"
    )

    def allows(self, y: Array) -> Array:
        return y > 0


@storable("gamma")
@dataclass
class Gamma(_Positive):
    """Positive values with variance proportional to ``mu ** 2``.

    Parameters
    ----------
    link : str or Link
    """

    def variance(self, mu: Array) -> Array:
        return mu**2

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (y / mu - 1 - np.log(y / mu))

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        if not isinstance(self.link, Log):
            return super()._derivatives(y, eta)
        ratio = y * np.exp(-eta)
        return ratio + eta, 1 - ratio, ratio

    def _constant(self, y: Array) -> Array | float:
        return -1 - np.log(y) if isinstance(self.link, Log) else 0.0


@storable("inverse_gaussian")
@dataclass
class InverseGaussian(_Positive):
    """Positive values with variance proportional to ``mu ** 3``.

    Parameters
    ----------
    link : str or Link
    """

    def variance(self, mu: Array) -> Array:
        return mu**3

    def _power(self, mu: Array) -> float:
        return 3.0

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y / mu - 1) ** 2 / y


@storable("tweedie")
@dataclass
class Tweedie(Family):
    """Non-negative values with exact zeros, and variance proportional to ``mu ** power``.

    Parameters
    ----------
    link : str or Link
    power : float
        Strictly between 1 (Poisson) and 2 (Gamma).
    """

    link: Any = "log"
    power: float = 1.5
    _domain = "negative values, which the Tweedie family does not allow; mark them NaN"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.power = number("power", self.power, 1, 2, strict=True)

    def variance(self, mu: Array) -> Array:
        return mu**self.power

    def _power(self, mu: Array) -> float:
        return self.power

    def deviance(self, y: Array, mu: Array) -> Array:
        a, b = 1 - self.power, 2 - self.power
        return 2 * (y**b / (a * b) - y * np.maximum(mu, 1e-300) ** a / a + mu**b / b)

    def allows(self, y: Array) -> Array:
        return y >= 0


@storable("negative_binomial")
@dataclass
class NegativeBinomial(_Counts):
    """Counts with variance ``mu + dispersion * mu ** 2``.

    Parameters
    ----------
    link : str or Link
    dispersion : float, optional
        By default it is estimated by maximum likelihood at each lambda, between 1e-6 and 1e4,
        and found as ``fit.family.dispersion``.
    """

    dispersion: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dispersion is not None:
            self.dispersion = number("dispersion", self.dispersion, strict=True)

    @property
    def _size(self) -> float:
        return 1 / (self.dispersion or 1.0)

    @property
    def _estimated(self) -> bool:
        return self.dispersion is None

    def variance(self, mu: Array) -> Array:
        return mu + mu**2 / self._size

    def _power(self, mu: Array) -> Array:
        return 1 + mu / (mu + self._size)

    def deviance(self, y: Array, mu: Array) -> Array:
        k = self._size
        return 2 * (_log_ratio(y, mu) - (y + k) * np.log1p((y - mu) / (mu + k)))

    def _close_to(self, other: Any) -> bool:
        return not self._estimated and math.isclose(self._size, other._size, rel_tol=1e-4)

    def _saturated(self, y: Array) -> Array:
        k = self._size
        log_choose = -special.betaln(y + 1, k) - np.log(y + k)
        return -2 * (log_choose - k * np.log1p(y / k) + _log_ratio(y, y + k))

    def _updated(self, total: Summation) -> Family:
        t, limits = math.log(self._size), (math.log(1e-4), math.log(1e6))
        for _ in range(50):  # Newton's method on the logarithm of the size
            k = math.exp(t)

            def derivatives(y: Array, eta: Array, k: float = k) -> Array:
                mu = self.link.mu(eta)
                ratio = (mu - y) / (mu + k)
                first = special.psi(y + k) - special.psi(k) - np.log1p(mu / k) + ratio
                second = special.zeta(2, y + k) - special.zeta(2, k)
                return np.stack([first, second + (mu / k - ratio) / (mu + k)])

            first, second = total(derivatives)
            bend = first + k * second
            step = np.clip(-first / bend, -2, 2) if bend < 0 else np.sign(first)
            before, t = t, float(np.clip(t + step, *limits))
            if abs(t - before) < 1e-4:
                break
        return NegativeBinomial(self.link, math.exp(-t))


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "binomial": Binomial,
    "gamma": Gamma,
    "negative_binomial": NegativeBinomial,
    "tweedie": Tweedie,
    "inverse_gaussian": InverseGaussian,
}


def as_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        family.link = as_link(family.link)  # a user's constructor may have skipped ours
        return family
    name = family.lower() if isinstance(family, str) else family
    return FAMILIES[choice("family", name, FAMILIES)]()
