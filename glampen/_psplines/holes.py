"""Judging smooths by how they fill cells that were hidden from them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells
from glampen._data.scoring import Scorer, is_clear_gain
from glampen._data.trial_holes import LEAST_CELLS, TrialHoles
from glampen._designs.operator import Operator
from glampen._fitting.loss import DataLoss, predictor
from glampen._psplines.patterns import persistence
from glampen._psplines.reml import Estimate
from glampen._psplines.smoother import Smoother
from glampen._runtime import Tick

_STIFFENING, _MOST_STIFFENINGS = 10, 4
_STIFFENING_MARGIN = 0.02  # of the deviance in the trial holes, for each factor of ten
_CLOSENESS = 1e-5  # of the objective; the holes weigh little in it, and are what is judged
_PERSISTENT = 2  # times the variance of sums of independent residuals
_SUMS_LIMITS = (8, 2e6)  # with fewer that ratio is noise, and more would be too much to hold


class Tried(NamedTuple):
    """An estimate, fitted again without the hidden cells."""

    estimate: Estimate
    coef: Array  # of its fit without the hidden cells


class HoleTrial:
    """One set of trial holes, on which estimates with the same loss are compared."""

    def __init__(self, loss: DataLoss, holes: TrialHoles) -> None:
        self.holes = holes
        self._loss = loss
        self._hidden = loss.data.scaled(holes.hidden)
        self._kept = loss.data.scaled(~holes.hidden)
        self.hidden_count = self._hidden.summary.observed
        self.is_usable = min(self.hidden_count, self._kept.summary.observed) >= LEAST_CELLS
        self._smoothers: dict[Smoother, Smoother] = {}

    def fit(self, estimate: Estimate, start: Array | None = None) -> Tried:
        """The estimate's coefficients at its own lambdas, without the hidden cells."""
        whole = estimate.smoother
        if whole not in self._smoothers:
            self._smoothers[whole] = whole.with_data(self._kept)
        smoother = self._smoothers[whole]
        point = smoother.loss.evaluate(estimate.point.coef if start is None else start, 0.0)
        lambdas = estimate.lambdas * smoother.loss.scale / whole.loss.scale
        return Tried(estimate, smoother.solve(point, lambdas, _CLOSENESS).point.coef)

    def _sums(self, new: Tried, old: Tried) -> Array:
        """Over the hidden cells: the gains of `new`, their squares, and the losses of `old`."""
        unit, coefs = self._loss.unit, (new.coef, old.coef)

        def sums(cells: Cells, rows: Operator) -> Array:
            scorer = Scorer(cells, unit)
            etas = (predictor(cells, rows, unit.family, coef, 0.0, mask=False) for coef in coefs)
            after, before = (scorer.deviances(scorer.pick(eta)) for eta in etas)
            gains = before - after
            return np.array([gains.sum(), gains @ gains, before.sum()])

        return self._hidden.reduce(sums, self._loss.operator)

    def loss_of(self, tried: Tried) -> float:
        """The deviance, summed over the hidden cells."""
        return float(self._sums(tried, tried)[-1])

    def is_better(self, new: Tried, old: Tried, margin: float = 0.0) -> bool:
        """Whether `new` fills the holes better, by a standard error and a share `margin`."""
        gain, squares, before = self._sums(new, old)
        return is_clear_gain(gain, squares, self.hidden_count, margin * before)

    def _stiffened_along(self, best: Tried, axes: Array, tick: Tick) -> Tried:
        """Raise these axes' lambdas in long steps while they gain, and then in a short one."""

        def step(factor: float) -> Tried | None:
            tick()
            lambdas = np.where(axes, factor, 1) * best.estimate.lambdas
            stiffer = dataclasses.replace(best.estimate, lambdas=lambdas, stiffened=True)
            tried = self.fit(stiffer, best.coef)
            margin = _STIFFENING_MARGIN * math.log10(factor)
            return tried if self.is_better(tried, best, margin) else None

        first = best
        for _ in range(_MOST_STIFFENINGS):
            if (better := step(_STIFFENING)) is None:
                break
            best = better
        return best if best is first else step(_STIFFENING**0.5) or best

    def stiffened(self, best: Tried, directions: Sequence[Array], tick: Tick) -> Tried:
        """The estimate with the lambdas of some axes raised, if the hidden cells gain by it."""
        for axes in directions:
            best = self._stiffened_along(best, axes, tick)
        return best


def stiffening_directions(estimate: Estimate, free: Array, holes: TrialHoles) -> list[Array]:
    """Sets of axes along which REML may have taken noise for signal, the largest first.

    It does so with noise that persists along the other axes: a place that is busier than its
    neighbours at every hour, or a year that is bad at every age.
    """
    loss, d = estimate.smoother.loss, len(free)
    if (forecast := free & np.isin(range(d), holes.forecast_axes)).any():
        return [forecast]
    singles = [(axis,) for axis in range(d)]
    all_but_one = [tuple(other for other in range(d) if other != axis) for axis in range(d)]
    groups = []
    for group in dict.fromkeys(singles + all_but_one):
        sums = loss.operator.cells / math.prod(loss.data.shape[axis] for axis in group)
        if group and _SUMS_LIMITS[0] <= sums <= _SUMS_LIMITS[1]:
            groups.append(group)
    if not (groups and free.any() and holes.are_like_the_holes):
        return []
    ratios = persistence(loss, estimate.point, groups)
    likely = [groups[k] for k in np.argsort(-ratios) if ratios[k] > _PERSISTENT]
    likely.sort(key=len)
    directions = [free & ~np.isin(range(d), group) for group in likely]
    return [axes for axes in directions if axes.any()]
