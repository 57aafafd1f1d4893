"""A weighted mean of predictors, on the scale of the link.

Each part's variance describes the same unknown values, so the blend takes their weighted mean too.
Its draws add the parts' independent draws, each times the root of its weight, which has that
variance. Where a part abstains, its weight passes to the first.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from glampen._base import Array, CellValues
from glampen._fill.panel import Panel
from glampen._fill.protocol import Noise, Prediction, Predictor, Report, subseed
from glampen._storable import storable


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
    """All the predictors that were tried. Those without weight are not run."""

    predictors: list[Predictor]
    weights: Array  # shaped (predictors, variables)

    @property
    def shares(self) -> Array:
        """Each predictor's mean weight."""
        return self.weights.mean(axis=1)

    @property
    def label(self) -> str:
        return self.describe(self.shares)

    def describe(self, weights: Array) -> str:
        """Such as "the spectrum (80%) and P-splines (20%)"."""
        used = [k for k in np.argsort(-weights, kind="stable") if weights[k] > 0]
        if len(used) == 1:
            return self.predictors[used[0]].label
        *others, last = (f"{self.predictors[k].label} ({weights[k]:.0%})" for k in used)
        return f"{', '.join(others)} and {last}"

    def parts(self) -> list[Predictor]:
        used = [k for k in np.argsort(-self.shares, kind="stable") if self.shares[k] > 0]
        return [self, *(part for k in used for part in self.predictors[k].parts())]

    def findings(self) -> dict[str, object]:
        """Those of the predictors in use, and otherwise what the first found in the trial."""
        found: dict[str, object] = {}
        for part in [*self.parts()[1:], *self.predictors[0].parts()]:
            found |= {key: value for key, value in part.findings().items() if key not in found}
        return found

    def predict(self, data: Panel) -> Prediction:
        if len(self.predictors) == 1:
            return self.predictors[0].predict(data)
        first, *others = (data.along(data.variable_axis, row) for row in self.weights)
        weights, parts = [], []
        for weight, predictor in zip(others, self.predictors[1:]):
            if not weight.any():
                continue
            parts.append(predictor.predict(data))
            if (abstains := np.isnan(parts[-1].mean)).any():
                first, weight = first + weight * abstains, weight * ~abstains
            weights.append(weight)
        if first.any():
            weights.insert(0, first)
            parts.insert(0, self.predictors[0].predict(data))
        return parts[0] if len(parts) == 1 else _mixed(weights, parts)
