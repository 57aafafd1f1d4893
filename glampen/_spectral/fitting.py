"""From a learned spectrum to a `Fit`."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from glampen._base import Array, ConvergenceWarning, warn
from glampen._data.cells import Cells
from glampen._data.observations import Observations
from glampen._designs.basis import basis_matrix
from glampen._designs.design import as_design
from glampen._designs.interpolating import InterpolatingBasis
from glampen._families.family import Family, NegativeBinomial
from glampen._fitting.problem import make_loss
from glampen._results.fit import Fit, grid_of, report, with_inference
from glampen._results.grid import PredictionGrid
from glampen._runtime import Tick, require_memory
from glampen._solvers.interface import CONVERGED, ITERATION_LIMIT
from glampen._spectral.findings import describe_spectrum, marginal_spectra
from glampen._spectral.inference import SpectralInference
from glampen._spectral.model import Solved, SpectralModel, Trained
from glampen._spectral.tiles import Tile, Tiling
from glampen._tensor.kronecker import Factor, Kronecker

_LEAST_NB_DISPERSION = 1e-6


def _solutions(trained: Trained, cells: Cells, tick: Tick) -> Iterator[tuple[Tile, Solved]]:
    model, tiles = trained.model, trained.model.tiling.tiles
    if len(tiles) == 1:  # the sample was the whole, and is nearly solved
        (sample,) = trained.posterior.data.patches
        yield tiles[0], Solved(trained.posterior, trained.posterior.converge(model.tol), sample)
        return
    for tile in tiles:
        tick()
        yield tile, model.solve(model.patch(cells, tile))


def _fitted_family(model: SpectralModel, given: Family) -> Family:
    if given is model.scaling.unit.family:
        return given
    return NegativeBinomial(given.link, max(model.prior.nugget, _LEAST_NB_DISPERSION))


def _at_nodes(fit: Fit, tiling: Tiling) -> Array:
    """A smooth's linear predictor on the lattice, without the offset."""
    (term,) = grid_of(fit).design.terms.values()
    factors = []
    for basis, axis in zip(term.bases, tiling.axes):
        assert basis is not None
        nodes = (
            axis.basis.nodes
            if isinstance(axis.basis, InterpolatingBasis)
            else np.arange(axis.length)
        )
        factors.append(Factor(basis_matrix(basis, x=nodes)))
    return fit.intercept + Kronecker(factors).forward(fit.coef).ravel()


def spectral_fit(
    observations: Observations,
    trained: Trained,
    seed: int,
    tick: Tick,
    averaged_with: Fit | None = None,
) -> Fit:
    """If it is `averaged_with` P-splines on the same axes, its errors are still the spectrum's."""
    model, data = trained.model, observations.data
    tiling, scaling = model.tiling, model.scaling
    cells = data.in_memory("the spectral penalty")
    require_memory(24.0 * math.prod(tiling.lattice_shape), "the lattice", "use gp.fill on Dask")
    coef = np.empty(tiling.lattice_shape)
    outcomes, roughness = [], 0.0
    is_left_out = np.zeros(cells.y.shape, bool)
    for tile, solved in _solutions(trained, cells, tick):
        coef[tile.core] = solved.posterior.field[0][tile.own_core]
        outcomes.append(solved.outcome)
        # Overlapping tiles each count their share.
        share = 1.0 if len(tiling.tiles) == 1 else coef[tile.core].size / tiling.nodes_per_tile
        if model.screening is not None:
            is_left_out[np.ix_(*tile.rows)] |= ~solved.kept.cells.observed
        roughness += share * float(np.sum(model.prior.variances * solved.posterior.duals**2))
    coef = scaling.scale * coef.ravel()

    is_left_out &= cells.observed
    outliers = np.count_nonzero(is_left_out)
    family = _fitted_family(model, observations.family)
    df = trained.df_per_cell * (data.summary.observed - outliers)
    if averaged_with is not None:
        coef = (coef + _at_nodes(averaged_with, tiling) - scaling.level) / 2
        df = (df + averaged_with.df) / 2
    inference = SpectralInference(model, cells, family, df, seed)
    grid = PredictionGrid.of(observations, as_design([axis.basis for axis in tiling.axes]))
    loss = make_loss(data, grid.operator, family, True).evaluate(coef, scaling.level).value
    names = grid.axes().names
    spectra = marginal_spectra(model)
    details: dict[str, object] = {
        "penalty": f"spectral, learned in {trained.steps} steps",
        "found": describe_spectrum(spectra, trained.posterior.field[0], names),
    }
    if outliers:
        details["outliers"] = f"{outliers:,} isolated cells were left out"
        details["discounted"] = is_left_out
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
        details=details,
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
