"""Link functions."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np
from scipy import special

from glampen._base import TINY, Array, choice
from glampen._storable import picklable


class Link:
    """A link between the mean and the linear predictor. Subclass it to supply your own.

    Each method takes an array and returns one of the same shape.
    """

    name: ClassVar[str] = "custom"

    def eta(self, mu: Array) -> Array:
        """The link itself."""
        raise NotImplementedError

    def mu(self, eta: Array) -> Array:
        """The mean, from the linear predictor."""
        raise NotImplementedError

    def slope(self, eta: Array) -> Array:
        """The derivative of `mu`."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        is_built_in = type(self) in LINKS.values()  # which have no parameters
        return self is other or (is_built_in and type(other) is type(self))

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        """A built-in link shows as its name, which is how a family takes it."""
        return repr(self.name) if type(self) in LINKS.values() else f"{type(self).__name__}()"


@picklable("identity_link")
class Identity(Link):
    """eta = mu."""

    name = "identity"

    def eta(self, mu: Array) -> Array:
        return mu

    def mu(self, eta: Array) -> Array:
        return eta

    def slope(self, eta: Array) -> Array:
        return np.ones_like(eta)


@picklable("log_link")
class Log(Link):
    """eta = log(mu)."""

    name = "log"

    def eta(self, mu: Array) -> Array:
        return np.log(mu)

    def mu(self, eta: Array) -> Array:
        return np.exp(eta)

    slope = mu


@picklable("inverse_link")
class Inverse(Link):
    """eta = 1 / mu."""

    name = "inverse"

    def eta(self, mu: Array) -> Array:
        return 1 / mu

    def mu(self, eta: Array) -> Array:
        return 1 / eta

    def slope(self, eta: Array) -> Array:
        return -1 / eta**2


@picklable("sqrt_link")
class Sqrt(Link):
    """eta = sqrt(mu)."""

    name = "sqrt"

    def eta(self, mu: Array) -> Array:
        return np.sqrt(mu)

    def mu(self, eta: Array) -> Array:
        return eta**2

    def slope(self, eta: Array) -> Array:
        return 2 * eta


class ProbabilityLink(Link):
    """A link onto (0, 1), whose tails are kept in logarithms."""

    def logs(self, eta: Array) -> tuple[Array, Array, Array]:
        """The logarithms of mu, 1 - mu and the slope."""
        raise NotImplementedError

    def mu(self, eta: Array) -> Array:
        return np.exp(self.logs(eta)[0])

    def slope(self, eta: Array) -> Array:
        return np.exp(self.logs(eta)[2])


@picklable("logit_link")
class Logit(ProbabilityLink):
    """eta = log(mu / (1 - mu))."""

    name = "logit"

    def eta(self, mu: Array) -> Array:
        return special.logit(mu)

    def logs(self, eta: Array) -> tuple[Array, Array, Array]:
        tail = np.log1p(np.exp(-np.abs(eta)))
        yes, no = np.minimum(eta, 0) - tail, -np.maximum(eta, 0) - tail
        return yes, no, yes + no


@picklable("probit_link")
class Probit(ProbabilityLink):
    """eta is the normal quantile of mu."""

    name = "probit"

    def eta(self, mu: Array) -> Array:
        return special.ndtri(mu)

    def logs(self, eta: Array) -> tuple[Array, Array, Array]:
        return special.log_ndtr(eta), special.log_ndtr(-eta), -(eta**2 + math.log(2 * math.pi)) / 2


@picklable("cloglog_link")
class Cloglog(ProbabilityLink):
    """eta = log(-log(1 - mu))."""

    name = "cloglog"

    def eta(self, mu: Array) -> Array:
        return np.log(-np.log1p(-mu))

    def logs(self, eta: Array) -> tuple[Array, Array, Array]:
        eta = np.minimum(eta, 300)
        hazard = np.exp(eta)
        yes = np.where(eta < -36, eta, np.log(-np.expm1(-np.maximum(hazard, TINY))))
        return yes, -hazard, eta - hazard


LINKS = {link.name: link for link in (Identity, Log, Inverse, Sqrt, Logit, Probit, Cloglog)}


def as_link(link: str | Link) -> Link:
    return link if isinstance(link, Link) else LINKS[choice("link", link, LINKS)]()
