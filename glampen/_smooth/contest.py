"""penalty="auto": the candidate that best predicts hidden cells that look like the real holes."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.data import MemoryData
from glampen._data.observations import Observations
from glampen._families.family import Family
from glampen._families.unit_loss import UnitLoss
from glampen._fitting.loss import predictor
from glampen._runtime import Tick
from glampen._smooth.axes import Axis, coarse
from glampen._smooth.holes import is_clear_gain, random_shift
from glampen._smooth.psplines import choose_splines
from glampen._smooth.reml import Estimate, Smoother
from glampen._spectral.model import ROUGH_TOL, Trained, find_outliers, train
from glampen._spectral.working import Patch

# The hidden cells are between these shares of the observed ones.
_LEAST_HIDDEN, _MOST_HIDDEN = 0.03, 0.5
_RANDOM_HIDDEN = 1 / 8  # where the holes give no pattern to copy
_MOST_SHIFTS = 12
_LEAST_CELLS = 10  # hidden, and kept; with fewer there is nothing to judge by
_FORECAST_SHARE = 0.5  # of the holes, if they lie beyond the data along one axis
# Below this many nodes, the spectrum would remember too much of the hidden ones.
_RELEARNED_NODES = 5000
# If coarse P-splines have this many times the spectrum's deviance, finer ones are not tried.
_HOPELESS = 2.0
# A stationary field falls back to its mean, and one stretch at the end is a noisy trial. So in a
# forecast the spectrum must win by this share, as it does where there are cycles.
_FORECAST_MARGIN = 0.2
_BLEND_MARGIN = 0.01
_FORECAST_STIFFENING, _MOST_STIFFENINGS, _STIFFENING_MARGIN = 10, 4, 0.02


class TrialHoles(NamedTuple):
    hidden: Array
    forecast_axes: list[int]  # along which most holes lie beyond all the data


def _beyond_the_data(observed: Array, wanted: Array, axis: int) -> Array | None:
    """If most holes lie past an end of the axis: as long a stretch just inside that end."""
    others = tuple(own for own in range(observed.ndim) if own != axis)
    first, last = np.flatnonzero(observed.any(axis=others))[[0, -1]]
    holes = wanted.sum(axis=others)
    if holes[:first].sum() + holes[last + 1 :].sum() <= _FORECAST_SHARE * holes.sum():
        return None
    most = (last + 1 - first) // 4
    before = min(np.count_nonzero(holes[:first]), most)
    after = min(np.count_nonzero(holes[last + 1 :]), most)
    index = np.arange(len(holes))
    return np.expand_dims((index < first + before) | (index > last - after), others)


def trial_holes(observed: Array, wanted: Array, ordered: Sequence[int], seed: int) -> TrialHoles:
    """Observed cells to hide, like the `wanted` holes: those shifted, or moved in from an end."""
    for axis in ordered:
        if (stretch := _beyond_the_data(observed, wanted, axis)) is not None:
            return TrialHoles(observed & stretch, [axis])
    rng = np.random.default_rng(seed)
    count = np.count_nonzero(observed)
    hidden = np.zeros(observed.shape, bool)
    for _ in range(_MOST_SHIFTS):
        more = hidden | (observed & random_shift(wanted, rng))
        if np.count_nonzero(more) <= _MOST_HIDDEN * count:
            hidden = more
        if np.count_nonzero(hidden) >= max(_LEAST_HIDDEN * count, _LEAST_CELLS):
            return TrialHoles(hidden, [])
    return TrialHoles(observed & (rng.random(observed.shape) < _RANDOM_HIDDEN), [])


class Score(NamedTuple):
    """A candidate's result in each hidden cell."""

    eta: Array
    losses: Array

    @property
    def deviance(self) -> float:
        return 2 * float(self.losses.mean())

    def beats(self, other: Score, margin: float = 0.0) -> bool:
        """By over a standard error, and by this share."""
        gains = other.losses - self.losses
        return is_clear_gain(gains.sum(), gains @ gains, len(gains), margin * other.losses.sum())


class Trial:
    """Scores candidates on the hidden cells of one patch."""

    def __init__(self, patch: Patch, holes: TrialHoles, unit: UnitLoss) -> None:
        self.holes = holes
        self.kept = patch._replace(cells=patch.cells.scaled(~holes.hidden))
        self._unit = unit
        self._y = patch.cells.y[holes.hidden]
        weights = patch.cells.weights
        self._weights = 1.0 if weights is None else weights[holes.hidden]
        self.is_usable = min(len(self._y), self.kept.n_observed) >= _LEAST_CELLS

    def score(self, eta: Array) -> Score:
        """`eta` is for the hidden cells."""
        with np.errstate(all="ignore"):
            losses = self._unit.derivatives(self._y, eta).loss + self._unit.constant(self._y)
            return Score(eta, np.fmin(self._weights * losses, 1e100))

    def score_spectrum(self, trained: Trained) -> Score:
        model = dataclasses.replace(trained.model, tol=max(trained.model.tol, ROUGH_TOL))
        eta = model.predictor(self.kept, trained.posterior.field[:1])
        return self.score(eta[self.holes.hidden])


class SpectralEntry(NamedTuple):
    trained: Trained
    score: Score | None  # if it has been needed


def consider_outliers(
    trained: Trained, trial: Trial, family: Family, seed: int, tick: Tick
) -> SpectralEntry:
    """The spectrum without the isolated spikes, if there are some and that predicts better."""
    if family.fixed_dispersion or not trial.is_usable:  # sparse counts are all spikes
        return SpectralEntry(trained, None)
    outliers = find_outliers(trained.posterior)
    if not outliers.any():
        return SpectralEntry(trained, None)
    plain = trained.model
    patches = [patch.without(own) for patch, own in zip(trained.posterior.data.patches, outliers)]
    cleaned = train(plain.tiling, patches, family, plain.tol, seed, tick)
    cleaned = cleaned._replace(model=dataclasses.replace(cleaned.model, screening=plain))
    with_them, without_them = map(trial.score_spectrum, (trained, cleaned))
    if without_them.beats(with_them):
        return SpectralEntry(cleaned, without_them)
    return SpectralEntry(trained, with_them)


class _SplineTrial:
    """A P-spline estimate's basis and lambdas, fitted without the hidden cells."""

    def __init__(self, trial: Trial, estimate: Estimate, axes: Sequence[Axis], family: Family):
        self._trial = trial
        chosen = estimate.smoother
        unsorted = [dataclasses.replace(a, coords=b.coords) for a, b in zip(chosen.axes, axes)]
        data = MemoryData(trial.kept.cells, family)
        self._smoother = Smoother(data, unsorted, chosen.loss.family, chosen.seed)
        self._rescaling = self._smoother.loss.scale / chosen.loss.scale

    def score(self, estimate: Estimate) -> Score:
        loss, lambdas = self._smoother.loss, self._rescaling * estimate.lambdas
        point, _ = self._smoother.converge(loss, estimate.point.coef, lambdas)
        cells = self._trial.kept.cells
        eta = predictor(cells, loss.operator, loss.family, point.coef, 0.0, mask=False)
        return self._trial.score(eta[self._trial.holes.hidden])


class Verdict(NamedTuple):
    winner: str  # "spectral", "pspline", or "both" for the mean of their linear predictors
    splines: Estimate
    reason: str


class _SplineEntry(NamedTuple):
    estimate: Estimate
    score: Score


def _stiffened(splines: _SplineTrial, estimate: Estimate, axes: list[int]) -> _SplineEntry:
    """REML takes each period's shock for a turn in the trend, and a forecast carries that on."""
    best = _SplineEntry(estimate, splines.score(estimate))
    for _ in range(_MOST_STIFFENINGS if axes else 0):
        lambdas = best.estimate.lambdas.copy()
        lambdas[axes] *= _FORECAST_STIFFENING
        stiffer = dataclasses.replace(estimate, lambdas=lambdas, stiffened=True, df=math.nan)
        score = splines.score(stiffer)
        if not score.beats(best.score, _STIFFENING_MARGIN):
            break
        best = _SplineEntry(stiffer, score)
    return best


def judge_splines(
    observations: Observations,
    axes: list[Axis],
    trial: Trial,
    entry: SpectralEntry,
    seed: int,
    tick: Tick,
) -> Verdict:
    forecast_axes = trial.holes.forecast_axes
    # A forecast needs the trend, which first differences would drop.
    orders = [2 if axis in forecast_axes else None for axis in range(len(axes))]

    def tuned(axes: list[Axis], orders: Sequence[int | None]) -> Estimate:
        return choose_splines(observations, axes, orders, None, seed, tick).estimate

    def scored(estimate: Estimate) -> _SplineEntry:
        splines = _SplineTrial(trial, estimate, axes, observations.family)
        return _stiffened(splines, estimate, forecast_axes)

    if not trial.is_usable:
        return Verdict("pspline", tuned(axes, orders), "P-splines, as there are few cells")
    spectrum = _spectrum_score(trial, entry, observations.family, seed, tick)
    estimate, splines = scored(tuned([axis.fixed() for axis in coarse(axes)], [2] * len(axes)))
    if splines.deviance > _HOPELESS * spectrum.deviance and not forecast_axes:
        return Verdict("spectral", estimate, _reason("spectral", spectrum, splines, "coarse "))
    estimate, splines = scored(tuned(axes, orders))
    winner = "pspline" if splines.beats(spectrum) else "spectral"
    if forecast_axes:
        winner = "spectral" if spectrum.beats(splines, _FORECAST_MARGIN) else "pspline"
    else:
        both = trial.score((spectrum.eta + splines.eta) / 2)
        if both.beats(spectrum, _BLEND_MARGIN) and both.beats(splines, _BLEND_MARGIN):
            winner = "both"
    return Verdict(winner, estimate, _reason(winner, spectrum, splines))


def _reason(winner: str, spectrum: Score, splines: Score, basis: str = "") -> str:
    name = {"spectral": "the spectrum", "pspline": "P-splines", "both": "the mean of both"}[winner]
    return (
        f"{name}; the deviance in trial holes is {spectrum.deviance:.3g} for the spectrum and "
        f"{splines.deviance:.3g} for {basis}P-splines"
    )


def _spectrum_score(
    trial: Trial, entry: SpectralEntry, family: Family, seed: int, tick: Tick
) -> Score:
    model = entry.trained.model
    remembers = trial.holes.forecast_axes or model.tiling.nodes_per_tile < _RELEARNED_NODES
    if remembers and model.screening is None:
        return trial.score_spectrum(
            train(model.tiling, [trial.kept], family, model.tol, seed, tick)
        )
    return entry.score or trial.score_spectrum(entry.trained)
