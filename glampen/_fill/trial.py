"""The trial: hide cells that look like the real holes, learn from the rest, and predict them.

Cells are hidden first. Only then is anything learned, the variables' scales included.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import TINY, Array, cached_property
from glampen._data.scoring import Scorer
from glampen._data.trial_holes import (
    LEAST_CELLS,
    TrialHoles,
    hole_pieces,
    holes_like,
    single_cells,
)
from glampen._families.family import NegativeBinomial, Poisson
from glampen._families.unit_loss import unit_loss
from glampen._fill.calibration import Errors, Features
from glampen._fill.channels import Channels
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction, Predictor, learned
from glampen._fill.surroundings import Surroundings
from glampen._fill.weights import Residuals
from glampen._runtime import parallel

_HOPELESS = 2.0  # if a candidate or its pilot has this many times the best loss
_ENOUGH_HOLES, _SMALL_ARRAY = 40, 3000
_THREADED_CELLS = 15_000  # on fewer, the threads would mostly wait for Python's lock
_SIMULATED_CELLS, _MOST_DRAWS = 2000, 6  # few hidden cells need several draws to average over


def choose_holes(data: Panel, wanted: Array, number: int = 0) -> TrialHoles | None:
    """For each variable, copies of its own `wanted` holes. None if there are too few cells.

    They depend on the trial's `number` and on which cells are observed, and on no value.
    """
    axis = data.variable_axis
    if axis is None:
        holes = holes_like(data.observed, wanted, data.ordered_axes, number)
    else:
        pairs = zip(data.by_variable(data.observed), data.by_variable(wanted))
        parts = [holes_like(seen, lost, data.ordered_axes, number).hidden for seen, lost in pairs]
        holes = TrialHoles(np.concatenate(parts, axis), [])
    if np.count_nonzero(holes.hidden) < LEAST_CELLS:
        holes = single_cells(data.observations.data)
    hidden = np.count_nonzero(holes.hidden)
    return holes if min(hidden, np.count_nonzero(data.observed) - hidden) >= LEAST_CELLS else None


class Entry(NamedTuple):
    """A candidate's result."""

    candidate: Candidate
    predictor: Predictor
    prediction: Prediction  # for the encoded data
    residuals: Array  # the signed roots of the deviances of the hidden cells, or NaN


def _without_the_hopeless(entries: list[Entry]) -> list[Entry]:
    """The entries without those that forecast far worse than the best. The first always stays.

    A forecast counts as one hole. That is too little to overrule a prior, or to tell whether the
    large errors of two candidates cancel by more than luck.
    """
    losses = np.array([np.nanmean(entry.residuals**2) for entry in entries])
    has_a_chance = losses <= _HOPELESS * losses.min()
    has_a_chance[0] = True
    return list(itertools.compress(entries, has_a_chance))


class Trial:
    """One set of hidden cells, and the data without them."""

    def __init__(self, data: Panel, holes: TrialHoles, number: int = 0) -> None:
        self.holes, self._number = holes, number
        self._data = data
        self._kept = data.without(holes.hidden)
        self._channels = None if data.variable_axis is None else Channels.learn(self._kept)
        self.encoded = self._encode(self._kept)  # all that the candidates see
        family = data.family
        if isinstance(family, NegativeBinomial) and family.dispersion is None:
            family = Poisson(family.link)  # each candidate estimates its own
        self._scorer = Scorer(data.cells.scaled(holes.hidden), unit_loss(family))

    def _encode(self, data: Panel) -> Panel:
        return data if self._channels is None else self._channels.encode(data)

    def _decode(self, prediction: Prediction) -> Prediction:
        if self._channels is None:
            return prediction
        return self._channels.decode(prediction, self._data)

    def _hidden(self, values: Array | float) -> Array:
        """From values that broadcast against the cells, those of the hidden ones."""
        return np.broadcast_to(values, self._data.shape)[self.holes.hidden]

    @property
    def modelled(self) -> Array:
        """The variables that the candidates saw."""
        return np.zeros(1, int) if self._channels is None else self._channels.modelled

    @cached_property
    def variable(self) -> Array:
        """The variable of each hidden cell."""
        data = self._data
        return self._hidden(data.along(data.variable_axis, np.arange(data.variable_count)))

    @cached_property
    def _hole(self) -> Array:
        """The number of the hole, or piece of a hole, that each hidden cell lies in."""
        if self.holes.forecast_axes:  # all of a forecast rests on one trend
            return np.zeros(len(self.variable), int)
        depth = Surroundings(self._kept).depth
        pieces = hole_pieces(self.holes.hidden, depth, self._data.variable_axis)
        return pieces + self._number * depth.size  # so that no two trials share a number

    @property
    def is_noisy(self) -> bool:
        """Whether a second trial is worth its time: the holes are few, and the array is small."""
        are_copies = self.holes.are_like_the_holes and not self.holes.forecast_axes
        are_few = len(np.unique(self._hole)) < _ENOUGH_HOLES
        return are_copies and are_few and self._data.y.size <= _SMALL_ARRAY

    def eta(self, prediction: Prediction) -> Array:
        """The linear predictor in the hidden cells, from a prediction for the encoded data."""
        eta, offset = self._hidden(self._decode(prediction).mean), self._data.cells.offset
        return eta if offset is None else eta + self._hidden(offset)

    def residuals(self, prediction: Prediction) -> Array:
        """The signed roots of the deviances in the hidden cells."""
        eta = self.eta(prediction)
        with np.errstate(all="ignore"):
            signs = np.sign(self._scorer.y - self._data.family.link.mu(eta))
        return signs * np.sqrt(np.maximum(self._scorer.deviances(eta), 0))

    def enter(self, candidate: Candidate) -> Entry | None:
        """Let a candidate learn and predict. None if it does not apply."""
        if (predictor := learned(candidate, self.encoded)) is None:
            return None
        prediction = predictor.predict(self.encoded)
        return Entry(candidate, predictor, prediction, self.residuals(prediction))

    def _is_hopeless(self, candidate: Candidate, entries: Sequence[Entry]) -> bool:
        """Whether the candidate's cheap pilot does so badly that it need not be tried."""
        pilot = candidate.pilot()
        if pilot is None or self.holes.forecast_axes:  # a forecast is decided by fine choices
            return False
        if (entry := self.enter(pilot)) is None:
            return True
        squares = np.nan_to_num([entry.residuals, entries[self.stand_in(entries)].residuals]) ** 2
        loss, to_beat = (np.bincount(self.variable, row) for row in squares)
        tried = to_beat > 0
        return not tried.any() or bool(np.median(loss[tried] / to_beat[tried]) >= _HOPELESS)

    def run(self, candidates: Sequence[Candidate]) -> list[Entry]:
        """The results of the candidates that apply and have a chance, in their order."""
        first = self.enter(candidates[0])
        assert first is not None
        entries = [first]
        # Those with a pilot wait for the others, against whom the pilot is judged.
        certain = [candidate for candidate in candidates[1:] if candidate.pilot() is None]
        results = dict(zip(certain, self._enter_all(certain)))
        for candidate in candidates[1:]:
            entry = results.get(candidate)
            if candidate not in results and not self._is_hopeless(candidate, entries):
                entry = self.enter(candidate)
            if entry is not None and not np.isnan(entry.residuals).all():
                entries.append(entry)
        return _without_the_hopeless(entries) if self.holes.forecast_axes else entries

    def _enter_all(self, candidates: Sequence[Candidate]) -> list[Entry | None]:
        if self._data.y.size < _THREADED_CELLS:
            return list(map(self.enter, candidates))
        return parallel([functools.partial(self.enter, candidate) for candidate in candidates])

    def run_again(self, earlier: Sequence[Entry]) -> list[Entry]:
        """The results of another trial's candidates. The first stands in for one that fails."""
        first, *others = (self.enter(entry.candidate) for entry in earlier)
        assert first is not None
        return [first, *(entry or first for entry in others)]

    def stand_in(self, entries: Sequence[Entry]) -> int:
        """The number of the best entry that never abstained."""
        tried = ~np.isnan(entries[0].residuals)
        squares = (entry.residuals[tried] ** 2 for entry in entries)
        losses = np.array([np.bincount(self.variable[tried], row) for row in squares])
        scores = np.log(np.maximum(losses[:, losses[0] > 0], TINY)).sum(axis=1)
        return int(np.nanargmin(scores))

    def judged(self, entries: Sequence[Entry]) -> Array:
        """Which hidden cells count: all but the spikes.

        No candidate can predict a spike, and its loss would drown the comparison. Spikes are told
        from the whole data, but only here, after all candidates have predicted.
        """
        judged = ~np.isnan(entries[0].residuals)
        for entry in entries:
            if entry.predictor.discounts_outliers:
                report = self._decode(entry.predictor.predict(self._encode(self._data))).report
                assert report.discounted is not None
                judged &= ~self._hidden(report.discounted)
        return judged

    def table(self, entries: Sequence[Entry], stand_in: int) -> Residuals:
        """The residuals of all the hidden cells, with a column for each entry.

        Where a candidate abstains it gets the residuals of the `stand_in`, as it would in a blend.
        """
        situation = np.round(Surroundings(self.encoded).situation).astype(int)
        if self._channels is not None:
            situation = self._channels.among_all(situation)
        values = np.column_stack([entry.residuals for entry in entries])
        for heir in (stand_in, 0):
            values = np.where(np.isnan(values), values[:, [heir]], values)
        axis, hidden = self._data.variable_axis, self.holes.hidden
        company = 1 if axis is None else hidden.take(self.modelled, axis).sum(axis, keepdims=True)
        situation, company = self._hidden(situation), self._hidden(np.maximum(company, 1))
        return Residuals(values, self.variable, situation, self._hole, company)

    def errors(self, prediction: Prediction, judged: Array) -> list[Errors]:
        """For each variable of Gaussian data: the real errors, and those that the model expects."""
        decoded, rng = self._decode(prediction), np.random.default_rng(0)
        real = self._scorer.y - self.eta(prediction)
        noise_sd = np.sqrt(self._hidden(decoded.noise.dispersion) / self._scorer.weights)
        count = min(math.ceil(_SIMULATED_CELLS / len(real)), _MOST_DRAWS)
        draws = (rng.normal(self._hidden(draw), noise_sd) for draw in decoded.errors(count, 0))
        simulated = sum(map(np.abs, draws), np.zeros(len(real))) / count
        features = list(map(self._hidden, Features.of(self._kept, decoded.mean)))

        def of_variable(variable: int) -> Errors:
            rows = judged & (self.variable == variable)
            chosen = Features(*(feature[rows] for feature in features))
            return Errors(real[rows], simulated[rows], chosen, self._hole[rows])

        return list(map(of_variable, range(self._data.variable_count)))
