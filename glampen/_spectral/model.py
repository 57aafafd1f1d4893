"""A spectrum learned on a sample of tiles, and its use on any tile."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells
from glampen._families.family import Family
from glampen._runtime import Tick
from glampen._spectral.learning import learn
from glampen._spectral.posterior import Outcome, Posterior, Prior
from glampen._spectral.tiles import Tile, Tiling
from glampen._spectral.working import Patch, Scaling, WorkingData

TOL = 3e-3  # posterior deviations, which no user of the result could notice
ROUGH_TOL = 0.02  # will do for judging a fit, and for a draw
_LEAST_SINGLE_TOL = 1e-4
_SAMPLED_TILES, _CANDIDATE_TILES = 2, 6

# A cell is an outlier if it stands alone, this many root mean squares from what the others predict.
_OUTLIER_DEVIATIONS = 4
_ISOLATION = 2  # times the mean size of its neighbours' residuals; an edge or a ridge is less
_OUTLIER_ROUND_SHARE = 0.1
_OUTLIER_SHARE = 0.5  # of the sum of squares; fewer would hardly change the spectrum


class Solved(NamedTuple):
    posterior: Posterior
    outcome: Outcome
    kept: Patch  # without the outliers


@dataclass(frozen=True)
class SpectralModel:
    tiling: Tiling
    scaling: Scaling
    prior: Prior
    tol: float
    # The spectrum of the data with their outliers, against which those are found.
    screening: SpectralModel | None = None

    def patch(self, cells: Cells, tile: Tile) -> Patch:
        return Patch(tile.cut(cells), self.tiling.selection(tile))

    def solve(self, patch: Patch, start: Array | None = None) -> Solved:
        """`start` is a field near the solution."""
        kept = patch
        if self.screening is not None:
            (outliers,) = find_outliers(self.screening.solve(patch).posterior)
            kept = patch.without(outliers)
        posterior = Posterior(
            WorkingData([kept], self.scaling, _precision(self.tol)), self.prior, start
        )
        return Solved(posterior, posterior.converge(self.tol), kept)

    def predictor(self, patch: Patch, start: Array | None = None) -> Array:
        """The fitted linear predictor in the patch's cells."""
        return self.scaling.predictor(patch, self.solve(patch, start).posterior.field[0])


class Trained(NamedTuple):
    model: SpectralModel
    posterior: Posterior  # of the sample
    df_per_cell: float
    steps: int
    iterations: int
    settled: bool


def _precision(tol: float) -> type:
    return np.float32 if tol >= _LEAST_SINGLE_TOL else np.float64


def sample_patches(tiling: Tiling, read: Callable[[Tile], Cells], seed: int) -> list[Patch]:
    """The best observed of a few random tiles."""
    patches: list[Patch] = []
    seen = 0
    for number in np.random.default_rng(seed).permutation(len(tiling.tiles)):
        tile = tiling.tiles[number]
        if tile.is_empty:
            continue
        patch = Patch(read(tile), tiling.selection(tile))
        if patch.n_observed:
            patches = sorted([*patches, patch], key=lambda own: -own.n_observed)[:_SAMPLED_TILES]
            seen += 1
        if seen == _CANDIDATE_TILES:
            break
    if not patches:
        raise ValueError("no cell is observed: each is NaN or has zero weight or exposure")
    return patches


def train(
    tiling: Tiling, patches: Sequence[Patch], family: Family, tol: float, seed: int, tick: Tick
) -> Trained:
    scaling = Scaling.of(patches, family)
    categorical = [j for j, axis in enumerate(tiling.axes) if axis.kind == "categorical"]
    data = WorkingData(patches, scaling, _precision(tol))
    learned = learn(data, tiling.transform(), categorical, seed, tick)
    df_per_cell = min(learned.df / sum(patch.n_observed for patch in patches), 1.0)
    model = SpectralModel(tiling, scaling, learned.prior, tol)
    return Trained(
        model, learned.posterior, df_per_cell, learned.steps, learned.iterations, learned.settled
    )


def _neighbour_mean(sizes: Array, observed: Array) -> Array:
    """Over the observed neighbours along each axis but the first, which counts tiles."""
    total = np.zeros_like(sizes)
    count = np.zeros(sizes.shape, np.int8)
    for axis in range(1, sizes.ndim):
        for result, values in ((total, sizes), (count, observed)):
            result, values = np.moveaxis(result, axis, 0), np.moveaxis(values, axis, 0)
            result[1:] += values[:-1]
            result[:-1] += values[1:]
    return total / np.maximum(count, 1)


def find_outliers(posterior: Posterior) -> Array:
    """The nodes that hold isolated spikes; none if those are not much of the misfit."""
    sizes = np.abs(posterior.standardized_residuals())
    observed = posterior.working.precision > 0
    isolated = sizes > _ISOLATION * _neighbour_mean(sizes, observed)
    squares = np.square(sizes, dtype=float)
    total = rest = float(squares.sum())
    outliers = np.zeros(sizes.shape, bool)
    # Large outliers hide smaller ones, so go on while that lowers the sum of squares by much.
    while rest > 0:
        limit = _OUTLIER_DEVIATIONS * math.sqrt(rest / np.count_nonzero(observed))
        more = isolated & (sizes > limit)
        remaining = total - float(squares[more].sum())
        if remaining > (1 - _OUTLIER_ROUND_SHARE) * rest:
            break
        outliers, rest = more, remaining
    return outliers if rest <= (1 - _OUTLIER_SHARE) * total else np.zeros_like(outliers)
