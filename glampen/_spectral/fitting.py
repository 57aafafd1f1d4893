"""From a learned spectrum to a `Fit`, and what that fit can work out from its data."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from glampen._base import Array, ConvergenceWarning, warn
from glampen._data.cells import Cells
from glampen._data.observations import Observations
from glampen._designs.design import as_design
from glampen._families.family import Family, NegativeBinomial
from glampen._families.unit_loss import unit_loss
from glampen._fitting.problem import make_loss
from glampen._inference.covariance import DRAWS, Covariance
from glampen._inference.interface import Draws, Inference
from glampen._results.fit import Fit, report, with_inference
from glampen._results.grid import PredictionGrid
from glampen._runtime import Tick, parallel, require_memory, thread_count
from glampen._solvers.interface import CONVERGED, ITERATION_LIMIT
from glampen._spectral.findings import describe_spectrum, marginal_spectra
from glampen._spectral.model import ROUGH_TOL, Solved, SpectralModel, Trained
from glampen._spectral.posterior import MOST_ITERATIONS, Posterior
from glampen._spectral.tiles import Tile
from glampen._spectral.working import Patch

_NODES_PER_BATCH = 200_000  # a small array takes several draws in one solve
_LEAST_NB_DISPERSION = 1e-6


def _patch(model: SpectralModel, cells: Cells, tile: Tile) -> Patch:
    return Patch(tile.cut(cells), model.tiling.selection(tile))


@dataclass
class SpectralInference(Inference):
    """Tiles are drawn independently, so the draws of a tiled array have seams."""

    model: SpectralModel
    cells: Cells
    family: Family
    df: float
    seed: int

    def degrees_of_freedom(self) -> float:
        return self.df

    def dispersion(self, df: float) -> float:
        per_nugget = self.model.scaling.dispersion_per_nugget
        return 1.0 if per_nugget is None else per_nugget * self.model.prior.nugget

    def overdispersion(self) -> float:
        scaling = self.model.scaling
        in_family = self.family is not scaling.unit.family
        is_extra = scaling.dispersion_per_nugget is None and scaling.has_nugget and not in_family
        return self.model.prior.nugget if is_extra else 0.0

    def saturated(self) -> float:
        if self.family is self.model.scaling.unit.family:
            return 0.0
        return float(self.cells.total(unit_loss(self.family).saturated(self.cells.y)))

    def covariance(self) -> Covariance:
        squares = np.zeros(self.model.tiling.lattice_shape)
        for tile, errors in self._errors(DRAWS, self.seed):
            squares[tile.core] += np.square(errors, dtype=float).sum(axis=0)
        deviations = np.sqrt(squares.ravel() / (DRAWS * self.dispersion(self.df)))
        return Covariance(np.zeros(0), 0.0, deviations=deviations)

    def posterior_draws(self, count: int, seed: int, dispersion: float) -> Draws:
        draws = np.empty((count, *self.model.tiling.lattice_shape))
        done: dict[int, int] = {}
        for tile, errors in self._errors(count, seed):
            first = done.get(id(tile), 0)
            draws[(slice(first, first + len(errors)), *tile.core)] = errors
            done[id(tile)] = first + len(errors)
        return Draws(draws.reshape(count, -1), np.zeros(count))

    def _errors(self, count: int, seed: int) -> Iterator[tuple[Tile, Array]]:
        """Draws of the coefficients less their mode, in each tile's core, a few at a time."""
        for number, tile in enumerate(self.model.tiling.tiles):
            posterior = self.model.solve(_patch(self.model, self.cells, tile)).posterior
            batch = max(_NODES_PER_BATCH // posterior.field.size, 1)
            tasks = [
                functools.partial(_draw, posterior, min(batch, count - k), [seed, number, k])
                for k in range(0, count, batch)
            ]
            for first in range(0, len(tasks), thread_count()):
                for errors in parallel(tasks[first : first + thread_count()]):
                    yield tile, self.model.scaling.scale * errors[(slice(None), *tile.own_core)]


def _draw(posterior: Posterior, count: int, seed: list[int]) -> Array:
    rng = np.random.default_rng(seed)

    def white() -> Array:
        return rng.standard_normal((count, *posterior.field.shape), posterior.field.dtype)

    simulation = posterior.simulate(white(), white(), None, ROUGH_TOL, MOST_ITERATIONS)
    if not simulation.kriged.converged:
        warn("a posterior draw did not converge; deep in the holes it is off", ConvergenceWarning)
    return posterior.field_errors(simulation, white())[:, 0]


def _solutions(trained: Trained, cells: Cells, tick: Tick) -> Iterator[tuple[Tile, Solved]]:
    model, tiles = trained.model, trained.model.tiling.tiles
    if len(tiles) == 1:  # the sample was the whole, and is nearly solved
        (sample,) = trained.posterior.data.patches
        outliers = int(np.count_nonzero(cells.observed)) - sample.n_observed
        yield tiles[0], Solved(trained.posterior, trained.posterior.converge(model.tol), outliers)
        return
    for tile in tiles:
        tick()
        yield tile, model.solve(_patch(model, cells, tile))


def _fitted_family(model: SpectralModel, given: Family) -> Family:
    if given is model.scaling.unit.family:
        return given
    return NegativeBinomial(given.link, max(model.prior.nugget, _LEAST_NB_DISPERSION))


def spectral_fit(
    observations: Observations, trained: Trained, seed: int, details: Mapping[str, str], tick: Tick
) -> Fit:
    model, data = trained.model, observations.data
    tiling, scaling = model.tiling, model.scaling
    cells = data.in_memory("the spectral penalty")
    require_memory(24.0 * math.prod(tiling.lattice_shape), "the lattice", "use gp.fill on Dask")
    coef = np.empty(tiling.lattice_shape)
    outcomes, outliers, roughness = [], 0.0, 0.0
    for tile, solved in _solutions(trained, cells, tick):
        coef[tile.core] = solved.posterior.field[0][tile.own_core]
        outcomes.append(solved.outcome)
        # Overlapping tiles each count their share.
        share = 1.0 if len(tiling.tiles) == 1 else coef[tile.core].size / tiling.nodes_per_tile
        outliers += share * solved.outliers
        roughness += share * float(np.sum(model.prior.variances * solved.posterior.duals**2))
    coef = scaling.scale * coef.ravel()

    family = _fitted_family(model, observations.family)
    df = trained.df_per_cell * (data.summary.observed - outliers)
    inference = SpectralInference(model, cells, family, df, seed)
    grid = PredictionGrid.of(observations, as_design([axis.basis for axis in tiling.axes]))
    loss = make_loss(data, grid.operator, family, True).evaluate(coef, scaling.level).value
    names = grid.axes().names
    spectra = marginal_spectra(model)
    details = {
        "penalty": f"spectral, learned in {trained.steps} steps",
        "found": describe_spectrum(spectra, names),
        **details,
    }
    if outliers:
        details["outliers"] = f"{round(outliers):,} isolated cells were left out"
    if len(tiling.tiles) > 1:
        details["tiles"] = f"{len(tiling.tiles)}, with the spectrum from a sample of them"
    converged = trained.settled and all(outcome.converged for outcome in outcomes)
    fit = Fit(
        grid,
        coef,
        intercept=scaling.level,
        lam=1.0,
        objective=loss + inference.dispersion(df) * roughness / (2 * data.summary.weight),
        deviance=2 * loss * data.summary.weight,
        status=CONVERGED if converged else ITERATION_LIMIT,
        residual=max(outcome.residual for outcome in outcomes),
        iterations=(
            trained.steps + sum(outcome.steps for outcome in outcomes),
            trained.iterations + sum(outcome.iterations for outcome in outcomes),
        ),
        solver="pirls",
        family=family,
        penalty="spectral",
        n_observed=data.summary.observed,
        details=dict(details),
        _known={
            "df": df,
            "dispersion": inference.dispersion(df),
            "spectrum": [own._asdict() for own in spectra],
        },
    )
    if not trained.settled:
        warn("the spectrum did not settle; the fit is at its last value", ConvergenceWarning)
    else:
        report([fit])
    return with_inference(fit, inference)
