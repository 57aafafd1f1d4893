"""A predictor that is drawn back to the level of the data where it knows little.

Beyond the data a trend goes on along its last slope, however uncertain that is. Here each value
has a normal prior too, around the level of the fit in the observed cells. With V its variance and
s^2 that of the prediction, the prediction keeps the share V / (V + s^2) of its distance from that
level. So a trend that the data have settled goes on, and the last wiggle of a rough series fades.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.protocol import Prediction, Predictor, Wrapper
from glampen._storable import storable

_PRIOR_DEVIATIONS = 2.0  # the prior's standard deviation, over that of the observed values
_NEARLY_ALL = 0.9  # if every value keeps this share, the predictor is left as it is
_SMALL_ARRAY = 3000  # cells, up to which the variances cost too little to ask about the holes


def _kept_share(prediction: Prediction, prior_variance: float) -> Array:
    return prior_variance / (prior_variance + prediction.variance())


@storable("damped_predictor")
@dataclass(eq=False)
class DampedPredictor(Wrapper):
    """The inner predictor under a normal prior around `level`."""

    inner: Predictor
    level: float  # on the scale of the link, like the variance
    prior_variance: float

    @property
    def label(self) -> str:
        return self.inner.label

    def remarks(self, variable: int, names: Sequence[str]) -> list[str]:
        return ["with a slope that fades beyond the data"]

    def predict(self, data: Panel) -> Prediction:
        prediction = self.inner.predict(data)
        if np.isnan(prediction.mean).all():
            return prediction
        share = _kept_share(prediction, self.prior_variance)
        return prediction._replace(
            mean=self.level + share * (prediction.mean - self.level),
            variance=lambda: (1 - share) * self.prior_variance,
            errors=lambda count, seed: (
                np.sqrt(share) * errors for errors in prediction.errors(count, seed)
            ),
        )


def _has_an_empty_end(data: Panel) -> bool:
    ends = (data.observed.take(end, axis) for axis in data.ordered_axes for end in (0, -1))
    return not all(cells.any() for cells in ends)


def damped(predictor: Predictor, data: Panel) -> Predictor:
    """The `predictor` itself, unless it knows little of some cell of these data."""
    if data.y.size > _SMALL_ARRAY and not _has_an_empty_end(data):
        return predictor
    prediction, link = predictor.predict(data.replace(wants_nodes=False)), data.family.link
    means = link.mu(prediction.mean[data.observed])
    level = link.eta(means.mean())
    noise = np.mean(prediction.noise.dispersion) * prediction.noise.family.variance(means).mean()
    # The delta method, since the link of a fitted mean near zero is arbitrarily far out.
    variance = (means.var() + noise / data.mean_weight) / link.slope(level) ** 2
    prior_variance = float(_PRIOR_DEVIATIONS**2 * variance)
    if not prior_variance > 0 or _kept_share(prediction, prior_variance).min() >= _NEARLY_ALL:
        return predictor
    return DampedPredictor(predictor, float(level), prior_variance)
