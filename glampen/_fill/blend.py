"""A weighted mean of predictors, on the scale of the link.

Each part's variance describes the same unknown values, so the blend takes their weighted mean too.
Its draws add the parts' independent draws, each times the root of its weight, which has that
variance. Where a part abstains, its weight passes to the best one that did not in the trial.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from glampen._base import Array, CellValues
from glampen._fill.panel import Panel
from glampen._fill.protocol import Noise, Prediction, Predictor, Report, subseed
from glampen._fill.surroundings import Surroundings
from glampen._phrases import in_words
from glampen._storable import storable

_LEAST_SHOWN, _LEAST_REMARKED = 0.01, 0.2


def _heaviest_first(weights: Array, least: float) -> list[int]:
    return [k for k in np.argsort(-weights, kind="stable") if weights[k] >= least]


def _weighted_sum(weights: Iterable[Array], values: Iterable[CellValues | float]) -> Array:
    return sum(np.where(w > 0, w * value, 0) for w, value in zip(weights, values))  # type: ignore[return-value]


def _report(shares: list[float], reports: list[Report]) -> Report:
    heaviest = reports[int(np.argmax(shares))]
    return Report(
        df=float(np.dot(shares, [report.df for report in reports])),
        roughness=float(np.dot(shares, [report.roughness for report in reports])),
        steps=sum(report.steps for report in reports),
        iterations=sum(report.iterations for report in reports),
        residual=max(report.residual for report in reports),
        converged=all(report.converged for report in reports),
        discounted=heaviest.discounted,
    )


def _mixed(weights: list[Array], parts: list[Prediction]) -> Prediction:
    """The weighted mean of some predictions."""
    shares = [float(np.mean(w)) for w in weights]
    noise = Noise(
        parts[int(np.argmax(shares))].noise.family,
        _weighted_sum(weights, (part.noise.dispersion for part in parts)),
        _weighted_sum(weights, (part.noise.overdispersion for part in parts)),
        min(part.noise.df for part in parts),
    )

    def errors(count: int, seed: int) -> Iterator[Array]:
        streams = [part.errors(count, subseed(seed, k)) for k, part in enumerate(parts)]
        return (_weighted_sum(map(np.sqrt, weights), draws) for draws in zip(*streams))

    return Prediction(
        _weighted_sum(weights, (part.mean for part in parts)),
        noise,
        lambda: _weighted_sum(weights, (part.variance() for part in parts)),
        errors,
        _report(shares, [part.report for part in parts]),
    )


@storable("blend")
@dataclass(eq=False)
class Blend(Predictor):
    """All the predictors that were tried, with their weights. Those without weight are not run."""

    predictors: list[Predictor]
    weights: Array  # shaped (predictors, variables, situations)
    frequencies: Array  # of the situations in the trial holes, shaped (variables, situations)
    stand_in: int = 0  # it takes over where another abstains, and the first where it does itself

    @classmethod
    def of_one(cls, predictor: Predictor, variables: int) -> Blend:
        return cls([predictor], np.ones((1, variables, 1)), np.ones((variables, 1)))

    @property
    def by_variable(self) -> Array:
        """The mean weights, shaped (predictors, variables)."""
        return (self.weights * self.frequencies).sum(axis=2)

    @property
    def shares(self) -> Array:
        """Each predictor's mean weight."""
        return self.by_variable.mean(axis=1)

    @property
    def label(self) -> str:
        return self.describe(self.shares)

    def describe(self, weights: Array) -> str:
        """The blend in words, such as "the spectrum (80%) and P-splines (20%)"."""
        used = _heaviest_first(weights, _LEAST_SHOWN)
        if len(used) == 1:
            return self.predictors[used[0]].label
        return in_words([f"{self.predictors[k].label} ({weights[k]:.0%})" for k in used])

    def remarks(self, variable: int, names: Sequence[str]) -> list[str]:
        used = _heaviest_first(self.by_variable[:, variable], _LEAST_REMARKED)
        parts = (part for k in used for part in self.predictors[k].parts())
        return list(dict.fromkeys(text for part in parts for text in part.remarks(variable, names)))

    def parts(self) -> list[Predictor]:
        used = [k for k in np.argsort(-self.shares, kind="stable") if self.shares[k] > 0]
        return [self, *(part for k in used for part in self.predictors[k].parts())]

    def findings(self) -> dict[str, object]:
        """The findings of the predictors in use, and of the first even if it has no weight."""
        found: dict[str, object] = {}
        for part in [*self.parts()[1:], *self.predictors[0].parts()]:
            found |= {key: value for key, value in part.findings().items() if key not in found}
        return found

    def _cell_weights(self, data: Panel) -> Iterator[Array]:
        """Each predictor's weight in each cell. It passes smoothly from one depth to the next."""
        variable = data.along(data.variable_axis, np.arange(self.weights.shape[1]))
        if not np.ptp(self.weights, axis=2).any():
            return (weights[variable, 0] for weights in self.weights)
        situation = Surroundings(data).situation
        lower, upper = np.floor(situation).astype(int), np.ceil(situation).astype(int)
        share = situation - lower

        def interpolated(weights: Array) -> Array:
            return (1 - share) * weights[variable, lower] + share * weights[variable, upper]

        return (interpolated(w) if w.any() else np.zeros(()) for w in self.weights)

    def mixed(self, data: Panel, predict: Callable[[int], Prediction]) -> Prediction:
        """The blend's prediction. `predict` gives that of the predictor with a given number."""
        weights_of = dict(enumerate(self._cell_weights(data)))
        last = list(dict.fromkeys([self.stand_in, 0]))
        weights, parts = [], []
        for number in [*(k for k in weights_of if k not in last), *last]:
            if not (weight := weights_of[number]).any():
                continue
            parts.append(predict(number))
            if number and (abstains := np.isnan(parts[-1].mean)).any():
                heir = 0 if number == self.stand_in else self.stand_in
                weights_of[heir], weight = weights_of[heir] + weight * abstains, weight * ~abstains
            weights.append(weight)
        return parts[0] if len(parts) == 1 else _mixed(weights, parts)

    def predict(self, data: Panel) -> Prediction:
        if len(self.predictors) == 1:
            return self.predictors[0].predict(data)
        return self.mixed(data, lambda number: self.predictors[number].predict(data))
