"""A blend as a `Fit`: its means and deviations at the nodes of a lattice, interpolated between."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from glampen._base import TINY, Array
from glampen._data.observations import Observations
from glampen._data.scoring import Scorer
from glampen._designs.basis import Basis, indicator_basis, read_axis
from glampen._designs.design import as_design
from glampen._designs.interpolating import InterpolatingBasis
from glampen._families.unit_loss import unit_loss
from glampen._fill.blend import Blend
from glampen._fill.candidates.spectrum import SpectrumPredictor
from glampen._fill.candidates.splines import SplinesPredictor
from glampen._fill.model import FillModel
from glampen._fill.panel import Panel
from glampen._fill.protocol import Noise, Prediction, Report, subseed
from glampen._fill.summary import patterns_in_words, trial_in_words
from glampen._fill.tiles import Tile, Tiling
from glampen._inference.covariance import Covariance
from glampen._inference.interface import Draws, Inference
from glampen._inference.likelihood import Saturated, saturated_sums
from glampen._psplines.axes import AxisOptions
from glampen._results.fit import (
    Fit,
    grid_of,
    remember,
    warn_of_failures,
    with_details,
    with_grid,
    with_inference,
)
from glampen._results.grid import PredictionGrid
from glampen._runtime import require_memory
from glampen._solvers.interface import CONVERGED, ITERATION_LIMIT
from glampen._spectral.draws import draws_for_variances
from glampen._spectral.marginals import marginal_spectra
from glampen._spectral.padding import PaddedLattice

_SAME_DISPERSION = 1e-6  # in its logarithm


class _OnLattice:
    """A model's predictions at the nodes, tile by tile, in the order of the fit's coefficients."""

    def __init__(self, model: FillModel, data: Panel, axes: Sequence[AxisOptions]) -> None:
        """`axes` are the user's. In `data` an axis of variables has lost its coordinates."""
        self.model, self.data = model, data
        self.shape = tuple(axis.length for axis in data.lattice)
        self.tiles = Tiling(data.lattice).tiles
        self.bases = [axis.basis for axis in data.lattice]
        self._order = None
        if (axis := data.variable_axis) is not None:
            self.bases[axis], self._order = _basis_of_variables(axes[axis])

    def predictions(self) -> Iterator[tuple[Tile, Prediction]]:
        for tile in self.tiles:
            yield tile, self.model.predict(tile.cut(self.data).replace(wants_nodes=True))

    def flat(self, at_nodes: Array) -> Array:
        if self._order is not None:
            at_nodes = at_nodes.take(self._order, self.data.variable_axis)
        return at_nodes.ravel()


def _basis_of_variables(axis: AxisOptions) -> tuple[Basis, Array]:
    """A basis on the user's coordinates, and the variable of each of its coefficients."""
    labels = np.asarray(axis.coords)
    if len(np.unique(labels)) < len(labels):
        labels = np.arange(len(labels))
    order = np.argsort(labels)
    if labels.dtype.kind in "US":
        return indicator_basis(labels), order
    x, origin = read_axis(labels)
    return InterpolatingBasis(x, origin, x[order], None), order


@dataclass
class _BlendInference(Inference):
    """The inference of a blend. Tiles are drawn independently, so draws may have seams."""

    lattice: _OnLattice
    noise: Noise  # with one dispersion for all cells
    df: float

    def degrees_of_freedom(self) -> float:
        return self.df

    def dispersion(self, df: float) -> float:
        return float(self.noise.dispersion)

    def overdispersion(self) -> float:
        return float(self.noise.overdispersion)

    def saturated(self) -> Saturated:
        data, family = self.lattice.data, self.noise.family
        is_estimated = getattr(data.family, "dispersion", 1.0) is None
        return Saturated.of(saturated_sums(data.cells, family), family, is_estimated)

    def covariance(self) -> Covariance:
        variances = np.empty(self.lattice.shape)
        for tile, prediction in self.lattice.predictions():
            variances[tile.core] = prediction.variance()[tile.inner_core]
        deviations = np.sqrt(np.nan_to_num(self.lattice.flat(variances)) / self.noise.dispersion)
        draws = draws_for_variances(variances.size)
        return Covariance(np.zeros(0), 0.0, deviations=deviations, deviation_draws=draws)

    def posterior_draws(self, count: int, seed: int, dispersion: float) -> Draws:
        draws = np.empty((count, *self.lattice.shape))
        for number, (tile, prediction) in enumerate(self.lattice.predictions()):
            for draw, errors in zip(draws, prediction.errors(count, subseed(seed, number))):
                draw[tile.core] = errors[tile.inner_core]
        return Draws(np.nan_to_num(list(map(self.lattice.flat, draws))), np.zeros(count))


class _Assembled:
    """The tiles' predictions, joined."""

    def __init__(self, lattice: _OnLattice) -> None:
        require_memory(32.0 * math.prod(lattice.shape), "the lattice", "use gp.fill on Dask")
        self.means, self.dispersions = np.empty((2, *lattice.shape))
        self.discounted = np.zeros(lattice.data.shape, bool)
        self.reports: list[Report] = []
        self.df = self.roughness = 0.0
        for tile, prediction in lattice.predictions():
            mean, self.noise = prediction.mean, prediction.noise
            dispersions = np.broadcast_to(self.noise.dispersion, mean.shape)
            self.means[tile.core] = mean[tile.inner_core]
            self.dispersions[tile.core] = dispersions[tile.inner_core]
            if prediction.report.discounted is not None and tile.has_rows:
                self.discounted[np.ix_(*tile.rows)] |= prediction.report.discounted
            share = self.means[tile.core].size / mean.size  # since tiles overlap
            self.df += share * prediction.report.df
            self.roughness += share * prediction.report.roughness
            self.reports.append(prediction.report._replace(discounted=None))


def _spectra(lattice: _OnLattice) -> list[dict[str, object]] | None:
    """The spectra for `plot.spectrum`.

    They are those of the first predictor, which sees the data as they are.
    """
    parts = lattice.model.blend.predictors[0].parts()
    spectral = next((part for part in parts if isinstance(part, SpectrumPredictor)), None)
    if spectral is None:
        return None
    axes = lattice.model.encode(lattice.tiles[0].cut(lattice.data)).lattice
    learned = spectral.model
    as_learned = [dataclasses.replace(new, kind=old.kind) for new, old in zip(axes, learned.axes)]
    prior = learned.prior(PaddedLattice(as_learned))
    return [axis._asdict() for axis in marginal_spectra(prior, learned.scaling.scale, as_learned)]


def _details(lattice: _OnLattice, whole: _Assembled) -> dict[str, object]:
    details = {"penalty": "a blend", **lattice.model.blend.findings()}
    if outliers := np.count_nonzero(whole.discounted):
        details["outliers"] = f"{outliers:,} isolated cells were left out"
        details["discounted"] = whole.discounted
    if len(lattice.tiles) > 1:
        details["tiles"] = f"{len(lattice.tiles)}, with the spectrum from a sample"
    return details


def _algorithm(blend: Blend) -> str:
    names = [
        predictor.label
        for predictor, weights in zip(blend.predictors, blend.weights)
        if weights.any()
    ]
    if names == ["the spectrum"]:
        return "conjugate gradients under a learned spectrum"
    return f"the posterior mean of {'; '.join(names)}"


def _lattice_fit(given: Observations, lattice: _OnLattice) -> Fit:
    """A fit whose coefficients are the blend's means at the nodes."""
    whole, data = _Assembled(lattice), lattice.data
    is_empty = np.isnan(whole.means)
    dispersion = float(np.mean(whole.dispersions, where=~is_empty)) or np.finfo(float).tiny
    overdispersion = float(np.nanmean(whole.noise.overdispersion))
    noise = Noise(whole.noise.family, dispersion, overdispersion)
    known: dict[str, object] = {"df": whole.df, "dispersion": dispersion}
    if (spectra := _spectra(lattice)) is not None:
        known["spectrum"] = spectra
    if is_empty.any():
        known["is_empty"] = lattice.flat(is_empty)
    log_ratios = np.log(np.maximum(np.nan_to_num(whole.dispersions / dispersion, nan=1.0), TINY))
    if np.abs(log_ratios).max() > _SAME_DISPERSION:
        known["log_dispersion_ratios"] = lattice.flat(log_ratios).astype(np.float32)

    cells, weight = data.cells, given.data.summary.weight
    scorer = Scorer(cells, unit_loss(noise.family))
    eta = data.to_cells(whole.means) + (0.0 if cells.offset is None else cells.offset)
    deviance = float(scorer.deviances(scorer.pick(eta)).sum())
    # Variables share no level, and one that is far from zero would cost the others their digits.
    intercept = float(np.mean(whole.means)) if data.variable_axis is None else 0.0
    reports = whole.reports
    is_settled = all(part.settled for part in lattice.model.blend.parts())
    converged = is_settled and all(each.converged for each in reports)
    fit = Fit(
        PredictionGrid.of(given, as_design(lattice.bases)),
        np.nan_to_num(lattice.flat(whole.means) - intercept),
        intercept=intercept,
        lam=1.0,
        objective=(deviance + dispersion * whole.roughness) / (2 * weight),
        deviance=deviance,
        status=CONVERGED if converged else ITERATION_LIMIT,
        residual=max(each.residual for each in reports),
        iterations=(sum(each.steps for each in reports), sum(each.iterations for each in reports)),
        solver="pirls",
        family=noise.family,
        penalty="spectral",
        n_observed=given.data.summary.observed,
        details=_details(lattice, whole),
        _known=known,
        algorithm=_algorithm(lattice.model.blend),
    )
    if is_settled:  # otherwise learning has said so
        warn_of_failures([fit])
    return with_inference(fit, _BlendInference(lattice, noise, whole.df))


def _spline_fit(given: Observations, lattice: _OnLattice, splines: SplinesPredictor) -> Fit:
    """The fit of P-splines alone. They keep their basis, and so their trend beyond the data."""
    fit = splines.fit(lattice.data)
    fit = with_grid(fit, PredictionGrid.of(given, grid_of(fit).design))
    if (spectra := _spectra(lattice)) is not None:
        remember(fit, "spectrum", spectra)
    findings = lattice.model.blend.findings()
    return with_details(fit, {key: findings[key] for key in findings if key != "penalty"})


def as_fit(
    given: Observations, axes: Sequence[AxisOptions], model: FillModel, data: Panel, is_auto: bool
) -> Fit:
    """The fit of the `given` data, from which `data` and the model were made."""
    lattice = _OnLattice(model, data, axes)
    _, *used = model.blend.parts()
    if len(used) == 1 and isinstance(used[0], SplinesPredictor) and model.channels is None:
        fit = _spline_fit(given, lattice, used[0])
    else:
        fit = _lattice_fit(given, lattice)
    names = data.names or [f"axis{number}" for number in range(len(data.shape))]
    fit = with_details(fit, {"found": patterns_in_words(model, names)})
    return with_details(fit, {"auto": trial_in_words(model)}) if is_auto else fit
