"""penalty="auto": the candidate that best predicts hidden cells that look like the real holes."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.data import MemoryData
from glampen._data.observations import Observations
from glampen._data.scoring import is_clear_gain
from glampen._data.trial_holes import LEAST_CELLS, TrialHoles
from glampen._families.family import Family
from glampen._families.unit_loss import UnitLoss
from glampen._fitting.loss import predictor
from glampen._psplines.axes import spline_axes
from glampen._psplines.sizes import coarse
from glampen._psplines.smoother import Smoother
from glampen._runtime import Tick
from glampen._smooth.choice import Choice, SplineRequest, choose_splines
from glampen._spectral.model import ROUGH_TOL, Trained, find_outliers, train
from glampen._spectral.working import Patch

# Below this many nodes, the spectrum would remember too much of the hidden ones.
_RELEARNED_NODES = 5000
# If coarse P-splines have this many times the spectrum's deviance, finer ones are not tried.
_HOPELESS = 2.0
# A stationary field falls back to its mean, and one stretch at the end is a noisy trial. So in a
# forecast the spectrum must win by this share, as it does where there are cycles.
_FORECAST_MARGIN = 0.2
_BLEND_MARGIN = 0.01
_CLOSENESS = 1e-5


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
        self.is_usable = min(len(self._y), self.kept.n_observed) >= LEAST_CELLS

    def score(self, eta: Array) -> Score:
        """`eta` is for the hidden cells."""
        with np.errstate(all="ignore"):
            losses = self._unit.derivatives(self._y, eta).loss + self._unit.constant(self._y)
            return Score(eta, np.fmin(self._weights * losses, 1e100))

    def judge_only(self, cells: Array) -> None:
        """From now on the other hidden cells count for nothing."""
        self._weights = self._weights * cells[self.holes.hidden]

    def score_spectrum(self, trained: Trained) -> Score:
        """The outliers that it was trained without stay out."""
        tol = max(trained.model.tol, ROUGH_TOL)
        model = dataclasses.replace(trained.model, tol=tol, screening=None)
        used = trained.posterior.data.patches[0].cells.observed
        kept = self.kept._replace(cells=self.kept.cells.scaled(used))
        eta = model.predictor(kept, trained.posterior.field[:1])
        return self.score(eta[self.holes.hidden])


class SpectralEntry(NamedTuple):
    trained: Trained
    score: Score | None  # if it has been needed


def consider_outliers(
    trained: Trained, trial: Trial | None, family: Family, seed: int, tick: Tick
) -> SpectralEntry:
    """The spectrum without the isolated spikes, if there are some and that predicts better. Without
    a trial, the user has asked for it."""
    if trial is not None and (family.fixed_dispersion or not trial.is_usable):
        return SpectralEntry(trained, None)  # sparse counts are all spikes
    outliers = find_outliers(trained.posterior)
    if not outliers.any():
        return SpectralEntry(trained, None)
    plain = trained.model
    patches = [patch.without(own) for patch, own in zip(trained.posterior.data.patches, outliers)]
    cleaned = train(plain.tiling, patches, family, plain.tol, seed, tick)
    cleaned = cleaned._replace(model=dataclasses.replace(cleaned.model, screening=plain))
    if trial is None:
        return SpectralEntry(cleaned, None)
    # No candidate can predict a hidden spike, and its loss would drown the comparison.
    trial.judge_only(patches[0].cells.observed)
    with_them, without_them = map(trial.score_spectrum, (trained, cleaned))
    if without_them.beats(with_them):
        return SpectralEntry(cleaned, without_them)
    return SpectralEntry(trained, with_them)


def _spline_score(trial: Trial, choice: Choice) -> Score:
    """That of its basis and lambdas, fitted without the hidden cells."""
    estimate, cells = choice.estimate, trial.kept.cells
    whole = estimate.smoother
    data = MemoryData(cells, choice.data.family)
    smoother = Smoother.on(data, choice.given_axes, whole.loss.family, whole.effort)
    lambdas = estimate.lambdas * smoother.loss.scale / whole.loss.scale
    point = smoother.solve(
        smoother.loss.evaluate(estimate.point.coef, 0.0), lambdas, _CLOSENESS
    ).point
    eta = predictor(cells, smoother.loss.operator, whole.loss.family, point.coef, 0.0, mask=False)
    return trial.score(eta[trial.holes.hidden])


class Verdict(NamedTuple):
    winner: str  # "spectral", "pspline", or "both" for the mean of their linear predictors
    splines: Choice
    reason: str


def _coarse(request: SplineRequest) -> SplineRequest:
    axes = coarse(spline_axes(request.options))
    options = [
        own._replace(n_basis=axis.size, degree=axis.degree)
        for own, axis in zip(request.options, axes)
    ]
    return request._replace(options=options, order=2, stiffen=False, robust=False)


def judge_splines(
    given: Observations, request: SplineRequest, trial: Trial, entry: SpectralEntry, tick: Tick
) -> Verdict:
    if not trial.is_usable:
        choice = choose_splines(given, request, tick)
        return Verdict("pspline", choice, "P-splines, as there are few cells")
    is_forecast = bool(trial.holes.forecast_axes)
    spectrum = _spectrum_score(trial, entry, given.family, request.seed, tick)
    if not is_forecast:
        choice = choose_splines(given, _coarse(request), tick)
        splines = _spline_score(trial, choice)
        if splines.deviance > _HOPELESS * spectrum.deviance:
            return Verdict("spectral", choice, _reason("spectral", spectrum, splines, "coarse "))
    choice = choose_splines(given, request, tick)
    splines = _spline_score(trial, choice)
    winner = "pspline" if splines.beats(spectrum) else "spectral"
    if is_forecast:
        winner = "spectral" if spectrum.beats(splines, _FORECAST_MARGIN) else "pspline"
    else:
        both = trial.score((spectrum.eta + splines.eta) / 2)
        if both.beats(spectrum, _BLEND_MARGIN) and both.beats(splines, _BLEND_MARGIN):
            winner = "both"
    return Verdict(winner, choice, _reason(winner, spectrum, splines))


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
