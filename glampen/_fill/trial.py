"""The trial: hide cells that look like the real holes, learn from the rest, and predict them.

Cells are hidden first. Only then is anything learned, the variables' scales included.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array, cached_property
from glampen._data.scoring import Scorer
from glampen._data.trial_holes import (
    LEAST_CELLS,
    TrialHoles,
    hole_numbers,
    holes_like,
    single_cells,
)
from glampen._families.family import NegativeBinomial, Poisson
from glampen._families.unit_loss import unit_loss
from glampen._fill.channels import Channels
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Predictor, learned
from glampen._fill.weights import Evidence

_HOPELESS = 2.0  # if a pilot has this many times the first candidate's loss, for most variables


def choose_holes(data: Panel, wanted: Array) -> TrialHoles | None:
    """For each variable, copies of its own `wanted` holes. None if there are too few cells.

    They depend on which cells are observed, and on no value.
    """
    axis = data.variable_axis
    if axis is None:
        holes = holes_like(data.observed, wanted, data.ordered_axes)
    else:
        count = data.shape[axis]
        pairs = zip(np.split(data.observed, count, axis), np.split(wanted, count, axis))
        parts = [holes_like(seen, lost, data.ordered_axes).hidden for seen, lost in pairs]
        holes = TrialHoles(np.concatenate(parts, axis), [])
    if np.count_nonzero(holes.hidden) < LEAST_CELLS:
        holes = single_cells(data.observations.data)
    hidden = np.count_nonzero(holes.hidden)
    return holes if min(hidden, np.count_nonzero(data.observed) - hidden) >= LEAST_CELLS else None


class Entry(NamedTuple):
    """A candidate's result."""

    candidate: Candidate
    predictor: Predictor
    residuals: Array  # the signed roots of the deviances of the hidden cells, or NaN


class Trial:
    """One set of hidden cells, and the data without them."""

    def __init__(self, data: Panel, holes: TrialHoles) -> None:
        self.holes = holes
        self._data = data
        self._kept = data.without(holes.hidden)
        self._channels = None if data.variable_axis is None else Channels.learn(self._kept)
        self._encoded = self._encode(self._kept)
        family = data.family
        if isinstance(family, NegativeBinomial) and family.dispersion is None:
            family = Poisson(family.link)  # each candidate estimates its own
        self._scorer = Scorer(data.cells.scaled(holes.hidden), unit_loss(family))

    def _encode(self, data: Panel) -> Panel:
        return data if self._channels is None else self._channels.encode(data)

    @property
    def modelled(self) -> Array:
        """The variables that the candidates saw."""
        return np.zeros(1, int) if self._channels is None else self._channels.modelled

    @cached_property
    def variable(self) -> Array:
        """Of each hidden cell."""
        axis = self._data.variable_axis
        return (
            np.zeros(len(self._scorer.y), int)
            if axis is None
            else self.holes.hidden.nonzero()[axis]
        )

    def predict(self, predictor: Predictor) -> Array:
        """The linear predictor in the hidden cells."""
        prediction = predictor.predict(self._encoded)
        if self._channels is not None:
            prediction = self._channels.decode(prediction, self._kept)
        eta, offset = self._scorer.pick(prediction.mean), self._data.cells.offset
        return eta if offset is None else eta + self._scorer.pick(offset)

    def enter(self, candidate: Candidate) -> Entry | None:
        if (predictor := learned(candidate, self._encoded)) is None:
            return None
        eta = self.predict(predictor)
        with np.errstate(all="ignore"):
            signs = np.sign(self._scorer.y - self._data.family.link.mu(eta))
        residuals = signs * np.sqrt(np.maximum(self._scorer.deviances(eta), 0))
        return Entry(candidate, predictor, residuals)

    def _is_hopeless(self, candidate: Candidate, first: Entry) -> bool:
        pilot = candidate.pilot()
        if pilot is None or self.holes.forecast_axes:  # a forecast is decided by fine choices
            return False
        if (entry := self.enter(pilot)) is None:
            return True
        squares = np.nan_to_num([entry.residuals, first.residuals]) ** 2
        loss, to_beat = (np.bincount(self.variable, row) for row in squares)
        tried = to_beat > 0
        return not tried.any() or bool(np.median(loss[tried] / to_beat[tried]) >= _HOPELESS)

    def run(self, candidates: Sequence[Candidate]) -> list[Entry]:
        """The results of those that apply and have a chance. The first comes first."""
        first = self.enter(candidates[0])
        assert first is not None
        entries = [first]
        for candidate in candidates[1:]:
            if not self._is_hopeless(candidate, first) and (entry := self.enter(candidate)):
                abstained = np.isnan(entry.residuals)
                if not abstained.all():
                    residuals = np.where(abstained, first.residuals, entry.residuals)
                    entries.append(entry._replace(residuals=residuals))
        return entries

    def judged(self, entries: Sequence[Entry]) -> Array:
        """Which hidden cells count. No candidate can predict a spike, and its loss would drown the
        comparison. Spikes are told from the whole data, but only here, after all have predicted."""
        judged = ~np.isnan(entries[0].residuals)
        for entry in entries:
            if entry.predictor.discounts_outliers:
                prediction = entry.predictor.predict(self._encode(self._data))
                if self._channels is not None:
                    prediction = self._channels.decode(prediction, self._data)
                assert prediction.report.discounted is not None
                judged &= ~self._scorer.pick(prediction.report.discounted)
        return judged

    def evidence(self, residuals: Array, judged: Array) -> list[Evidence | None]:
        """For each variable. `residuals` has a column for each candidate."""
        axis = self._data.variable_axis
        hole = self._scorer.pick(hole_numbers(self.holes.hidden, apart=axis))
        evidence = []
        for variable in range(1 if axis is None else self._data.shape[axis]):
            rows = judged & (self.variable == variable)
            evidence.append(
                Evidence.of(residuals[rows], hole[rows]) if residuals[rows].any() else None
            )
        return evidence
