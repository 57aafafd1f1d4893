"""What a spectral fit works out from its data: dispersion, standard errors and draws."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array, ConvergenceWarning, warn
from glampen._data.cells import Cells
from glampen._families.family import Family
from glampen._inference.covariance import DRAWS, Covariance
from glampen._inference.interface import Draws, Inference
from glampen._inference.likelihood import Saturated, saturated_sums
from glampen._runtime import parallel, thread_count
from glampen._spectral.model import ROUGH_TOL, SpectralModel
from glampen._spectral.posterior import MOST_ITERATIONS, Posterior
from glampen._spectral.tiles import Tile

_NODES_FOR_ALL_DRAWS = 20_000  # beyond, half as many keep the wait to seconds
_NODES_PER_BATCH = 200_000  # a small array takes several draws in one solve


class _Batch(NamedTuple):
    tile: Tile
    first: int  # the number of its first draw
    errors: Array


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

    def saturated(self) -> Saturated:
        is_estimated = self.family is not self.model.scaling.unit.family
        return Saturated.of(saturated_sums(self.cells, self.family), self.family, is_estimated)

    def covariance(self) -> Covariance:
        squares = np.zeros(self.model.tiling.lattice_shape)
        count = DRAWS if squares.size <= _NODES_FOR_ALL_DRAWS else DRAWS // 2
        for tile, _, errors in self._errors(count, self.seed):
            squares[tile.core] += np.square(errors, dtype=float).sum(axis=0)
        deviations = np.sqrt(squares.ravel() / (count * self.dispersion(self.df)))
        return Covariance(np.zeros(0), 0.0, deviations=deviations, deviation_draws=count)

    def posterior_draws(self, count: int, seed: int, dispersion: float) -> Draws:
        draws = np.empty((count, *self.model.tiling.lattice_shape))
        for tile, first, errors in self._errors(count, seed):
            draws[(slice(first, first + len(errors)), *tile.core)] = errors
        return Draws(draws.reshape(count, -1), np.zeros(count))

    def _errors(self, count: int, seed: int) -> Iterator[_Batch]:
        """Draws of the coefficients less their mode, in each tile's core, a few at a time."""
        for number, tile in enumerate(self.model.tiling.tiles):
            posterior = self.model.solve(self.model.patch(self.cells, tile)).posterior
            batch = max(_NODES_PER_BATCH // posterior.field.size, 1)
            firsts = range(0, count, batch)
            for start in range(0, len(firsts), thread_count()):  # so that few are held at once
                some = firsts[start : start + thread_count()]
                tasks = [
                    functools.partial(_draw, posterior, min(batch, count - k), [seed, number, k])
                    for k in some
                ]
                for first, errors in zip(some, parallel(tasks)):
                    in_core = errors[(slice(None), *tile.own_core)]
                    yield _Batch(tile, first, self.model.scaling.scale * in_core)


def _draw(posterior: Posterior, count: int, seed: list[int]) -> Array:
    rng = np.random.default_rng(seed)

    def white() -> Array:
        return rng.standard_normal((count, *posterior.field.shape), posterior.field.dtype)

    simulation = posterior.simulate(white(), white(), None, ROUGH_TOL, MOST_ITERATIONS)
    if not simulation.kriged.converged:
        warn("a posterior draw did not converge; deep in the holes it is off", ConvergenceWarning)
    return posterior.field_errors(simulation, white())[:, 0]
