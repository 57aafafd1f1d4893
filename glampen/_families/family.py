"""Exponential families, as users choose and write them.

A family is a variance function V(mu), a unit deviance d(y, mu), and a link. `unit_loss`
differentiates half the deviance in the linear predictor.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from glampen._base import TINY, Array, choice, number
from glampen._families.links import as_link
from glampen._storable import storable


class Derivatives(NamedTuple):
    """Each cell's loss, with its derivatives in the linear predictor."""

    loss: Array
    gradient: Array
    curvature: Array  # positive, so a stand-in where the second derivative is not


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

    link: Any = "identity"  # a name or a Link, and a Link once constructed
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


@storable("gaussian")
@dataclass
class Gaussian(Family):
    """The Gaussian family, for values of constant variance.

    Parameters
    ----------
    link : str or Link
    """

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2


@dataclass
class _Counts(Family):
    link: Any = "log"
    fixed_dispersion = True
    _domain = "negative values, which counts cannot have; mark them NaN or use family='gaussian'"

    def allows(self, y: Array) -> Array:
        return y >= 0


@storable("poisson")
@dataclass
class Poisson(_Counts):
    """The Poisson family, for counts with variance ``mu``. They may be fractional.

    Parameters
    ----------
    link : str or Link
    """

    def variance(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (special.rel_entr(y, mu) - y + mu)


@storable("binomial")
@dataclass
class Binomial(Family):
    """The binomial family, for proportions. The weights are the numbers of trials.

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
        return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu))

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)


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
    """The gamma family, for positive values with variance proportional to ``mu ** 2``.

    Parameters
    ----------
    link : str or Link
    """

    def variance(self, mu: Array) -> Array:
        return mu**2

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (y / mu - 1 - np.log(y / mu))


@storable("inverse_gaussian")
@dataclass
class InverseGaussian(_Positive):
    """The inverse Gaussian family, for positive values with variance proportional to ``mu ** 3``.

    Parameters
    ----------
    link : str or Link
    """

    def variance(self, mu: Array) -> Array:
        return mu**3

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y / mu - 1) ** 2 / y


@storable("tweedie")
@dataclass
class Tweedie(Family):
    """Tweedie's family, for values from zero up, with variance proportional to ``mu ** power``.

    Parameters
    ----------
    link : str or Link
    power : float
        Strictly between 1 (Poisson) and 2 (Gamma). It may stand first: ``Tweedie(1.3)``.
    """

    link: Any = "log"
    power: float = 1.5
    _domain = "negative values, which the Tweedie family does not allow; mark them NaN"

    def __post_init__(self) -> None:
        if isinstance(self.link, numbers.Real):
            if self.power != Tweedie.power and self.power != self.link:
                raise TypeError("Tweedie got two powers; name the link, as in link='log'")
            self.link, self.power = Tweedie.link, float(self.link)
        super().__post_init__()
        self.power = number("power", self.power, 1, 2, strict=True)

    def variance(self, mu: Array) -> Array:
        return mu**self.power

    def deviance(self, y: Array, mu: Array) -> Array:
        a, b = 1 - self.power, 2 - self.power
        return 2 * (y**b / (a * b) - y * np.maximum(mu, TINY) ** a / a + mu**b / b)

    def allows(self, y: Array) -> Array:
        return y >= 0


@storable("negative_binomial")
@dataclass
class NegativeBinomial(_Counts):
    """The negative binomial family, for counts with variance ``mu + dispersion * mu ** 2``.

    Parameters
    ----------
    link : str or Link
    dispersion : float, optional
        By default it is estimated by maximum likelihood at each lambda, between 1e-6 and 1e4,
        and found as ``fit.family.dispersion``. It may stand first: ``NegativeBinomial(0.5)``.
    """

    dispersion: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.link, numbers.Real) and self.dispersion is None:
            self.link, self.dispersion = NegativeBinomial.link, float(self.link)
        super().__post_init__()
        if self.dispersion is not None:
            self.dispersion = number("dispersion", self.dispersion, strict=True)

    def variance(self, mu: Array) -> Array:
        return mu + mu**2 / negative_binomial_size(self)

    def deviance(self, y: Array, mu: Array) -> Array:
        k = negative_binomial_size(self)
        return 2 * (special.rel_entr(y, mu) - (y + k) * np.log1p((y - mu) / (mu + k)))


def negative_binomial_size(family: NegativeBinomial) -> float:
    """One over the dispersion. A dispersion that is still to be estimated starts at one."""
    return 1 / (family.dispersion or 1.0)


FamilyLike: TypeAlias = str | Family

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "binomial": Binomial,
    "gamma": Gamma,
    "negative_binomial": NegativeBinomial,
    "tweedie": Tweedie,
    "inverse_gaussian": InverseGaussian,
}


def as_family(family: FamilyLike) -> Family:
    """A family from its name, or from itself."""
    if isinstance(family, Family):
        family.link = as_link(family.link)  # a user's constructor may have skipped ours
        return family
    name = family.lower() if isinstance(family, str) else family
    return FAMILIES[choice("family", name, FAMILIES)]()


def describe(family: Family) -> str:
    """The family's name, link and parameters, for printouts and messages."""
    extra = "".join(f", {k}={v:.4g}" for k, v in vars(family).items() if isinstance(v, float))
    return f"{type(family).__name__} ({family.link.name} link{extra})"


def disallowed(family: Family) -> str:
    """The values that the family refuses, and the remedy."""
    return family._domain
