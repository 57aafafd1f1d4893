"""What a `Fit` can ask for while it has its data."""

from __future__ import annotations

from typing import NamedTuple

from glampen._base import Array
from glampen._inference.covariance import Covariance
from glampen._inference.likelihood import Saturated


class Draws(NamedTuple):
    """Draws from the posterior, less the estimate. The first axis counts them."""

    coef: Array
    intercept: Array


class Inference:
    """The results that need the data. A design and the spectral penalty each have their own."""

    def degrees_of_freedom(self) -> float:
        raise NotImplementedError

    def dispersion(self, df: float) -> float:
        raise NotImplementedError

    def overdispersion(self) -> float:
        """The variance of noise that each new count has on the scale of the link."""
        return 0.0

    def saturated(self) -> Saturated:
        raise NotImplementedError

    def refusal(self) -> str:
        """Why the fit has no standard errors; empty if it has."""
        return ""

    def covariance(self) -> Covariance:
        raise NotImplementedError

    def posterior_draws(self, count: int, seed: int, dispersion: float) -> Draws:
        raise NotImplementedError
