"""What a way of filling must offer: a candidate learns a predictor, which makes predictions.

    Candidate (settings)  --learn-->  Predictor (parameters)  --predict-->  Prediction (arrays)

A wrapper takes a candidate and is one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array, CellValues
from glampen._families.family import Family
from glampen._fill.panel import Panel


class Noise(NamedTuple):
    """How an observation scatters around its mean. Arrays broadcast against a prediction."""

    family: Family
    dispersion: Array | float
    overdispersion: Array | float = 0.0  # of counts: a variance on the scale of the link
    df: float = math.inf  # on which the dispersion rests


class Report(NamedTuple):
    """How a prediction came about."""

    df: float = 0.0
    roughness: float = 0.0  # minus twice the log-prior: the penalty in units of the dispersion
    steps: int = 0
    iterations: int = 0
    residual: float = 0.0
    converged: bool = True
    discounted: Array | None = None  # the cells that were taken for outliers


class Prediction(NamedTuple):
    """The linear predictor without its offset, in a panel's `wanted_shape`, and its uncertainty.

    The mean is NaN where the predictor abstains. The two functions are costly, so they are called
    only for intervals and draws.
    """

    mean: CellValues
    noise: Noise
    variance: Callable[[], CellValues]
    errors: Callable[[int, int], Iterator[CellValues]]  # so many draws less the mean, from a seed
    report: Report

    def transformed(
        self, centre: Array | float, scale: Array | float, place: Callable[[Any], Any] = np.asarray
    ) -> Prediction:
        """The prediction of ``centre + scale * place(eta)``, where `place` only rearranges."""

        def placed(values: Array | float) -> Array | float:
            return place(values) if np.ndim(values) else values

        noise = self.noise._replace(
            dispersion=scale**2 * placed(self.noise.dispersion),
            overdispersion=placed(self.noise.overdispersion),
        )
        return Prediction(
            centre + scale * place(self.mean),
            noise,
            lambda: scale**2 * place(self.variance()),
            lambda count, seed: (scale * place(errors) for errors in self.errors(count, seed)),
            self.report,
        )

    def from_nodes(self, data: Panel) -> Prediction:
        """The prediction for `data`, from one for `data.on_nodes`."""
        if data.on_nodes is data:
            return self

        def nearest(values: Array | float) -> Array | float:
            if not np.ndim(values):
                return values
            return data.from_nearest_nodes(np.broadcast_to(values, self.mean.shape))

        noise = self.noise._replace(
            dispersion=nearest(self.noise.dispersion),
            overdispersion=nearest(self.noise.overdispersion),
        )
        return Prediction(
            data.from_nodes(self.mean),
            noise,
            lambda: data.from_nearest_nodes(self.variance()),
            lambda count, seed: map(data.from_nodes, self.errors(count, seed)),
            self.report,
        )

    @classmethod
    def abstention(cls, data: Panel) -> Prediction:
        """The prediction of a predictor that has nothing to say."""
        nothing = np.full(data.wanted_shape, np.nan)
        noise = Noise(data.family, 1.0)
        return cls(nothing, noise, lambda: nothing, lambda n, _: iter([nothing] * n), Report())


class Predictor:
    """What a candidate has learned: parameters that can be saved, and no data."""

    settled = True  # whether learning converged
    discounts_outliers = False

    @property
    def label(self) -> str:
        """Its name in a sentence, such as "the spectrum"."""
        raise NotImplementedError

    def predict(self, data: Panel) -> Prediction:
        """Predict every cell from the observed cells of these data.

        They need not be the data that it was learned on.
        """
        raise NotImplementedError

    def findings(self) -> dict[str, object]:
        """What it chose or found, for `Fit.details`."""
        return {}

    def parts(self) -> list[Predictor]:
        """Itself and the predictors within it, the most important first."""
        return [self]

    def remarks(self, variable: int, names: Sequence[str]) -> list[str]:
        """What it does for one variable, such as "on the root scale"."""
        return []


class Wrapper(Predictor):
    """A predictor that builds on another. Subclasses have `inner` as a field."""

    inner: Predictor

    def parts(self) -> list[Predictor]:
        return [self, *self.inner.parts()]


class Candidate:
    """The settings of one way to fill. Subclasses are frozen dataclasses."""

    @property
    def is_presumed_good(self) -> bool:
        """Whether it gets a share of the weight where the trial holes are too few to judge it."""
        return True

    def learn(self, data: Panel, start: Any = None) -> Predictor | None:
        """The predictor for these data, or None if it does not apply.

        `start` is what the same candidate learned from nearly the same data.
        """
        raise NotImplementedError

    def pilot(self) -> Candidate | None:
        """A much cheaper likeness, whose trial shows whether this one is hopeless."""
        return None


def learned(candidate: Candidate, data: Panel, start: Any = None) -> Predictor | None:
    """`candidate.learn`, once for all the wrappers that build on it."""
    return data.once(candidate, lambda: candidate.learn(data, start))


def subseed(*numbers: int) -> int:
    """A seed for one of several independent streams."""
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])
