"""penalty="auto": the candidate that best predicts hidden cells that look like the real holes."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells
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
# Below this many cells, the spectrum would remember too much of the hidden ones.
_RELEARNED_CELLS = 5000
# If coarse P-splines have this many times the spectrum's deviance, finer ones are not tried.
_HOPELESS = 2.0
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

    def losses(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            loss = self._unit.derivatives(self._y, eta[self.holes.hidden]).loss
            return np.fmin(self._weights * (loss + self._unit.constant(self._y)), 1e100)

    def spectral_losses(self, trained: Trained) -> Array:
        model = dataclasses.replace(trained.model, tol=max(trained.model.tol, ROUGH_TOL))
        return self.losses(model.predictor(self.kept, trained.posterior.field[:1]))


def _is_better(new: Array, old: Array, margin: float = 0.0) -> bool:
    gains = old - new
    return is_clear_gain(gains.sum(), gains @ gains, len(gains), margin * old.sum())


class SpectralEntry(NamedTuple):
    trained: Trained
    losses: Array | None  # if they have been needed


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
    with_them, without_them = map(trial.spectral_losses, (trained, cleaned))
    if _is_better(without_them, with_them):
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

    def losses(self, estimate: Estimate) -> Array:
        loss, lambdas = self._smoother.loss, self._rescaling * estimate.lambdas
        point, _ = self._smoother.converge(loss, estimate.point.coef, lambdas)
        cells: Cells = self._trial.kept.cells
        eta = predictor(cells, loss.operator, loss.family, point.coef, 0.0, mask=False)
        return self._trial.losses(eta)


class Verdict(NamedTuple):
    splines: Estimate | None  # if they have won
    reason: str


def judge_splines(
    observations: Observations,
    axes: list[Axis],
    trial: Trial,
    entry: SpectralEntry,
    seed: int,
    tick: Tick,
) -> Verdict:
    """P-splines win if they predict the hidden cells better by over a standard error."""
    family = observations.family
    forecast_axes = trial.holes.forecast_axes
    # A forecast needs the trend, which first differences would drop.
    orders = [2 if axis in forecast_axes else None for axis in range(len(axes))]

    def candidate(axes: list[Axis], orders: Sequence[int | None]) -> Estimate:
        return choose_splines(observations, axes, orders, None, seed, tick).estimate

    if not trial.is_usable:
        return Verdict(candidate(axes, orders), "there are too few cells to learn a spectrum from")
    spectral = _spectral_losses(trial, entry, family, seed, tick)
    estimate = candidate([axis.fixed() for axis in coarse(axes)], [2] * len(axes))
    losses = _SplineTrial(trial, estimate, axes, family).losses(estimate)
    if forecast_axes or losses.sum() <= _HOPELESS * spectral.sum():
        estimate = candidate(axes, orders)
        splines = _SplineTrial(trial, estimate, axes, family)
        losses = splines.losses(estimate)
        # REML takes each period's shock for a turn in the trend, and a forecast carries that on.
        for _ in range(_MOST_STIFFENINGS if forecast_axes else 0):
            lambdas = estimate.lambdas.copy()
            lambdas[forecast_axes] *= _FORECAST_STIFFENING
            stiffer = dataclasses.replace(estimate, lambdas=lambdas, stiffened=True, df=math.nan)
            stiffer_losses = splines.losses(stiffer)
            if not _is_better(stiffer_losses, losses, _STIFFENING_MARGIN):
                break
            estimate, losses = stiffer, stiffer_losses
    scores = f"{2 * spectral.mean():.4g} for the spectrum, {2 * losses.mean():.4g} for P-splines"
    reason = f"the deviance in trial holes is {scores}"
    return Verdict(estimate if _is_better(losses, spectral) else None, reason)


def _spectral_losses(
    trial: Trial, entry: SpectralEntry, family: Family, seed: int, tick: Tick
) -> Array:
    model = entry.trained.model
    if model.screening is None and (
        trial.holes.forecast_axes or trial.kept.n_observed < _RELEARNED_CELLS
    ):
        return trial.spectral_losses(
            train(model.tiling, [trial.kept], family, model.tol, seed, tick)
        )
    return trial.spectral_losses(entry.trained) if entry.losses is None else entry.losses
