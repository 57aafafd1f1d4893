"""The spectrum of the data without their spikes: single cells that their neighbours belie."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from glampen._base import TINY, Array
from glampen._data.outliers import are_outliers, local_scale, overall_scale, robust_weights
from glampen._fill.candidates.spectrum import Spectrum, SpectrumPredictor
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction, Predictor, learned
from glampen._storable import storable

_REWEIGHTINGS = 3  # a large spike raises the local scale, and hides smaller ones near it
_LEAST_SCALE = 1e-3  # of standardized residuals; data that are fitted exactly have no outliers
_LEAST_SHARE = 0.5  # of the squared residuals; smaller spikes hardly change the spectrum


def find_spikes(screening: SpectrumPredictor, data: Panel) -> tuple[Array, float]:
    """The cells that are outliers by their leave-one-out residuals, and how much they matter.

    The second result is their share of the sum of squares of all those residuals.
    """
    if not data.observed.any():
        return np.zeros(data.shape, bool), 0.0
    lattice, posterior, _ = screening.solve(data)
    sizes = np.abs(posterior.standardized_residuals()[0][lattice.inside], dtype=float)
    observed = posterior.working.precision[0][lattice.inside] > 0
    has_order = [axis.has_neighbours for axis in data.lattice]
    overall = max(overall_scale(sizes[observed]), _LEAST_SCALE)
    weights = observed * 1.0
    for _ in range(_REWEIGHTINGS):
        scale = np.maximum(overall, local_scale(sizes, weights, has_order))
        weights = observed * robust_weights(sizes, scale)
    # A spike also pulls at what is predicted for the cells next to it, but by less.
    stands_out = sizes > local_scale(sizes, observed * 1.0, has_order, neighbours=2)
    spikes = observed & are_outliers(weights) & stands_out
    share = np.sum(sizes[spikes] ** 2) / max(np.sum(sizes**2), TINY)
    return data.observed & spikes[np.ix_(*(axis.node for axis in data.lattice))], float(share)


@storable("spikeless_predictor")
@dataclass(eq=False)
class SpikelessPredictor(Predictor):
    """Two spectra: one that finds the spikes, and one that predicts without them."""

    screening: SpectrumPredictor  # of the data with their spikes, against which those are found
    cleaned: SpectrumPredictor

    discounts_outliers = True

    @property
    def label(self) -> str:
        return "the spectrum without spikes"

    def parts(self) -> list[Predictor]:
        return [self, self.cleaned]

    def predict(self, data: Panel) -> Prediction:
        spikes, _ = find_spikes(self.screening, data)
        prediction = self.cleaned.predict(data.without(spikes) if spikes.any() else data)
        return prediction._replace(report=prediction.report._replace(discounted=spikes))


@dataclass(frozen=True)
class WithoutSpikes(Candidate):
    """The spectrum, learned and applied with the spikes left out."""

    inner: Spectrum
    is_asked_for: bool = False  # otherwise it applies only where spikes are much of the misfit

    def learn(self, data: Panel, start: SpikelessPredictor | None = None) -> Predictor | None:
        if data.family.fixed_dispersion and not self.is_asked_for:
            return None  # sparse counts are all spikes
        screening = cast(SpectrumPredictor, start.screening if start else learned(self.inner, data))
        spikes, share = find_spikes(screening, data)
        if start is None and not self.is_asked_for and share < _LEAST_SHARE:
            return None
        if start is None and not spikes.any():
            return SpikelessPredictor(screening, screening)
        cleaned = self.inner.learn(data.without(spikes), start.cleaned if start else None)
        return SpikelessPredictor(screening, cleaned)
