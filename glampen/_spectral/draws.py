"""Draws from the posterior of a spectral field, and the variances that they give."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from glampen._base import Array, ConvergenceWarning, warn
from glampen._inference.covariance import DRAWS
from glampen._runtime import parallel, thread_count
from glampen._spectral.model import Solved
from glampen._spectral.posterior import MOST_ITERATIONS, Posterior

_DRAW_TOL = 0.02  # posterior deviations
_NODES_FOR_ALL_DRAWS = 20_000  # beyond, half as many keep the wait to seconds
_NODES_PER_BATCH = 200_000  # a small array takes several draws in one solve


def _draw(posterior: Posterior, count: int, seed: list[int]) -> Array:
    """A batch of draws of the field less its mode."""
    rng = np.random.default_rng(seed)

    def white() -> Array:
        return rng.standard_normal((count, *posterior.field.shape), posterior.field.dtype)

    simulation = posterior.simulate(white(), white(), None, _DRAW_TOL, MOST_ITERATIONS)
    if not simulation.kriged.converged:
        warn("a posterior draw did not converge; deep in the holes it is off", ConvergenceWarning)
    return posterior.field_errors(simulation, white())[:, 0]


def field_errors(solved: Solved, count: int, seed: int) -> Iterator[Array]:
    """Draws of the field less its mode, on the lattice. Few are held at once."""
    posterior = solved.posterior
    batch = max(_NODES_PER_BATCH // posterior.field.size, 1)
    tasks = [
        functools.partial(_draw, posterior, min(batch, count - first), [seed, first])
        for first in range(0, count, batch)
    ]
    for start in range(0, len(tasks), thread_count()):
        for errors in parallel(tasks[start : start + thread_count()]):
            yield from errors[(slice(None), *solved.lattice.inside)].astype(float)


def draws_for_variances(nodes: int) -> int:
    """How many draws the variances on so large a lattice rest on."""
    return DRAWS if nodes <= _NODES_FOR_ALL_DRAWS else DRAWS // 2


def field_variances(solved: Solved, seed: int) -> Array:
    """The posterior variance of the field at each node of the lattice."""
    shape = [axis.length for axis in solved.lattice.axes]
    squares = np.zeros(shape)
    count = draws_for_variances(squares.size)
    for errors in field_errors(solved, count, seed):
        squares += errors**2
    return squares / count
