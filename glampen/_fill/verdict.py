"""What the trials say: the blend's weights, its scores, and the calibration of its intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.trial_holes import TrialHoles
from glampen._fill.blend import Blend
from glampen._fill.calibration import Calibration, Errors, calibrate
from glampen._fill.candidates.splines import Splines
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction, learned
from glampen._fill.surroundings import SITUATIONS
from glampen._fill.trial import Entry, Trial, choose_holes
from glampen._fill.weights import Residuals, blend_weights
from glampen._storable import storable


@storable("trial_scores")
@dataclass(eq=False)
class TrialScores:
    """Mean deviances in the trial holes. They are NaN for a variable that had none."""

    of_candidates: Array  # shaped (predictors, variables)
    of_blend: Array  # shaped (variables,)
    cells: Array  # how many were judged, for each variable


def _prior(entries: Sequence[Entry], trial: Trial) -> Array:
    """The weights without evidence, up to a factor: equal for the candidates presumed good.

    A stationary field falls back to its mean, so past the end of the data those are P-splines.
    """
    are_splines = np.array([isinstance(entry.candidate, Splines) for entry in entries])
    if trial.holes.forecast_axes and are_splines.any():
        return are_splines * 1.0
    return np.array([entry.candidate.is_presumed_good for entry in entries], float)


def _frequencies(residuals: Residuals, variables: int) -> Array:
    """How often each variable meets each situation. One without trial holes gets those of all."""
    counts = np.zeros((variables, SITUATIONS))
    np.add.at(counts, (residuals.variable, residuals.situation), 1)
    counts[~counts.any(axis=1)] = counts.sum(axis=0) if counts.any() else 1
    return counts / counts.sum(axis=1, keepdims=True)


def _scores(residuals: Residuals, of_blend: Array, variables: int) -> TrialScores:
    cells = np.bincount(residuals.variable, minlength=variables)

    def mean_squares(values: Array) -> Array:
        sums = np.bincount(residuals.variable, values**2, minlength=variables)
        return np.divide(sums, cells, out=np.full(variables, np.nan), where=cells > 0)

    of_candidates = np.array(list(map(mean_squares, residuals.values.T)))
    return TrialScores(of_candidates, mean_squares(of_blend), cells)


class _Round(NamedTuple):
    """One trial with its results."""

    trial: Trial
    entries: list[Entry]
    judged: Array  # for each hidden cell

    @classmethod
    def of(cls, trial: Trial, entries: list[Entry]) -> _Round:
        return cls(trial, entries, trial.judged(entries))


class Verdict:
    """The verdict of one trial on these `holes`, and of a second if that is noisy.

    `rivals` gives the candidates for some data, and `wanted` marks the real holes.
    """

    def __init__(
        self,
        data: Panel,
        wanted: Array,
        holes: TrialHoles,
        rivals: Callable[[Panel], list[Candidate]],
    ) -> None:
        trial = Trial(data, holes)
        self._first = _Round.of(trial, trial.run(rivals(trial.encoded)))
        entries, rounds = self._first.entries, [self._first]
        if trial.is_noisy and len(entries) > 1 and (others := choose_holes(data, wanted, 1)):
            second = Trial(data, others, 1)
            rounds.append(_Round.of(second, second.run_again(entries)))

        variables, self._stand_in = data.variable_count, trial.stand_in(entries)
        residuals = Residuals.joined(
            [r.trial.table(r.entries, self._stand_in).rows(r.judged) for r in rounds]
        )
        self._weights = blend_weights(residuals, _prior(entries, trial), variables, SITUATIONS)
        self._frequencies = _frequencies(residuals, variables)
        blended = [(each, self._blended(each)) for each in rounds]
        of_blend = [r.trial.residuals(prediction)[r.judged] for r, prediction in blended]
        self.scores = _scores(residuals, np.concatenate(of_blend), variables)
        self.calibrations: list[Calibration | None] | None = None
        if data.is_gaussian:
            errors = (r.trial.errors(prediction, r.judged) for r, prediction in blended)
            self.calibrations = calibrate(list(map(Errors.joined, zip(*errors))))

    def _blend(self, entries: Sequence[Entry], modelled: Array) -> Blend:
        predictors = [entry.predictor for entry in entries]
        return Blend(
            predictors, self._weights[:, modelled], self._frequencies[modelled], self._stand_in
        )

    def _blended(self, one: _Round) -> Prediction:
        blend = self._blend(one.entries, one.trial.modelled)
        return blend.mixed(one.trial.encoded, lambda number: one.entries[number].prediction)

    def relearned(self, encoded: Panel, modelled: Array) -> Blend:
        """The blend, after each candidate with a weight has learned from all the `encoded` data."""
        trial, entries, _ = self._first
        # Hiding can leave a variable constant, and what was learned without it then fits no longer.
        can_resume = np.array_equal(modelled, trial.modelled)
        blend = self._blend(entries, modelled)
        if not can_resume:
            blend.stand_in = 0
        for number, (entry, weights) in enumerate(zip(entries, blend.weights)):
            if not (weights.any() or (number == 0 and not can_resume)):
                continue
            predictor = learned(entry.candidate, encoded, entry.predictor if can_resume else None)
            if predictor is not None:
                blend.predictors[number] = predictor
            elif not can_resume:
                blend.weights[0] += weights
                weights[...] = 0
        return blend
