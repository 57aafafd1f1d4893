"""Learning to fill: variables, a trial of the candidates, their weights, and the blend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glampen._base import Array, ConvergenceWarning, warn
from glampen._fill.blend import Blend
from glampen._fill.candidates import rivals
from glampen._fill.candidates.splines import GivenSplines, Splines
from glampen._fill.channels import Channels
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction
from glampen._fill.tiles import Sample
from glampen._fill.trial import Entry, Trial, choose_holes
from glampen._fill.weights import blend_weights
from glampen._runtime import progress_bar
from glampen._smooth.settings import Settings
from glampen._storable import storable


@storable("trial_scores")
@dataclass(eq=False)
class TrialScores:
    """Mean deviances in the trial holes. They are NaN for a variable that had none."""

    of_candidates: Array  # shaped (predictors, variables)
    of_blend: Array  # shaped (variables,)
    cells: Array  # how many were judged, for each variable


@storable("fill_model")
@dataclass(eq=False)
class FillModel:
    """All that was learned from one array. It holds no data."""

    channels: Channels | None  # None if the array is one channel
    blend: Blend
    scores: TrialScores | None  # None if there was no trial
    needs_tiles: bool  # for large arrays; otherwise the one predictor works by chunk

    def encode(self, data: Panel) -> Panel:
        return data if self.channels is None else self.channels.encode(data)

    def predict(self, data: Panel) -> Prediction:
        """In the data's own units."""
        prediction = self.blend.predict(self.encode(data))
        return prediction if self.channels is None else self.channels.decode(prediction, data)


def _alone(candidates: Sequence[Candidate], data: Panel) -> Blend:
    """The first that applies."""
    predictor = next(filter(None, (candidate.learn(data) for candidate in candidates)))
    count = 1 if data.variable_axis is None else data.shape[data.variable_axis]
    return Blend([predictor], np.ones((1, count)))


def _prior(entries: Sequence[Entry], trial: Trial) -> Array:
    """The weights without evidence. A stationary field falls back to its mean, so past the end of
    the data P-splines are presumed better, and elsewhere the first candidate."""
    are_splines = [isinstance(entry.candidate, Splines) for entry in entries]
    is_forecast = bool(trial.holes.forecast_axes) and any(are_splines)
    return np.eye(len(entries))[are_splines.index(True) if is_forecast else 0]


def _scores(residuals: Array, weights: Array, variable: Array) -> TrialScores:
    count = weights.shape[1]
    cells = np.bincount(variable, minlength=count)

    def mean_squares(values: Array) -> Array:
        sums = np.bincount(variable, values**2, minlength=count)
        return np.divide(sums, cells, out=np.full(count, np.nan), where=cells > 0)

    of_blend = mean_squares(np.sum(residuals * weights.T[variable], axis=1))
    return TrialScores(np.array(list(map(mean_squares, residuals.T))), of_blend, cells)


def _by_trial(
    trial: Trial, candidates: Sequence[Candidate], encoded: Panel, modelled: Array
) -> tuple[Blend, TrialScores]:
    """Each candidate that earns a weight learns again from all the `encoded` data."""
    entries = trial.run(candidates)
    residuals = np.column_stack([entry.residuals for entry in entries])
    judged = trial.judged(entries)
    weights = blend_weights(trial.evidence(residuals, judged), _prior(entries, trial))
    scores = _scores(residuals[judged], weights, trial.variable[judged])
    weights = weights[:, modelled]
    # Hiding can leave a variable constant, and what was learned without it then fits no longer.
    can_resume = np.array_equal(modelled, trial.modelled)
    predictors = []
    for number, (entry, weight) in enumerate(zip(entries, weights)):
        predictor = entry.predictor
        if weight.any() or (number == 0 and not can_resume):
            predictor = (
                entry.candidate.learn(encoded, predictor if can_resume else None) or predictor
            )
        predictors.append(predictor)
    return Blend(predictors, weights), scores


def learn_model(data: Panel, sample: Sample, settings: Settings) -> FillModel:
    """Candidates learn from the `sample`, which is all the data unless they are large."""
    channels = None
    if data.variable_axis is not None:
        channels = Channels.learn(data, sample.most_data, keep_all=not settings.is_spectral)
    if not settings.is_spectral:
        encoded = data if channels is None else channels.encode(data)
        return FillModel(channels, _alone([GivenSplines(settings)], encoded), None, False)

    # A panel of its own keeps what learning leaves behind from the fill, which is then the same
    # whether or not the model has been saved in between.
    encoded = sample.data.replace() if channels is None else channels.encode(sample.data)
    with progress_bar(None, "learning", settings.progress) as tick:
        candidates = rivals(encoded, settings, sample.is_whole, tick)
        holes = choose_holes(sample.data, sample.wanted) if len(candidates) > 1 else None
        if holes is None:  # so few cells say little of a spectrum
            candidates.sort(key=lambda candidate: not isinstance(candidate, Splines))
            blend, scores = _alone(candidates, encoded), None
        else:
            modelled = np.zeros(1, int) if channels is None else channels.modelled
            blend, scores = _by_trial(Trial(sample.data, holes), candidates, encoded, modelled)
    for part in blend.parts():
        if not part.settled:
            warn(f"{part.label} did not settle; the last estimate is used", ConvergenceWarning)
    return FillModel(channels, blend, scores, True)
