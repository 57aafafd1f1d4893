"""A Gaussian field with a learned spectrum: its parameters, and its posterior given any data.

    eta = level + offset + scale * field,    U field ~ N(0, diag(S))

U is a Kronecker product of orthonormal transforms, one for each axis of a lattice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells
from glampen._families.family import Family
from glampen._runtime import Tick, require_memory
from glampen._spectral.lattice import LatticeAxis
from glampen._spectral.learning import MOST_SIMULATIONS, Learned, learn, prior_of
from glampen._spectral.padding import PaddedLattice, wave_frequencies
from glampen._spectral.posterior import Outcome, Posterior, Prior
from glampen._spectral.spectrum import Spectrum, SpectrumParameters
from glampen._spectral.transfer import LearnedAxis, transferred
from glampen._spectral.working import Scaling, WorkingData
from glampen._storable import storable

TOL = 3e-3  # posterior deviations, which no user of the result could notice
_LEAST_SINGLE_TOL = 1e-4
_BYTES_PER_NODE = 250


class Solved(NamedTuple):
    """The posterior of a field on its lattice."""

    lattice: PaddedLattice
    posterior: Posterior
    outcome: Outcome


def _precision(tol: float) -> type:
    return np.float32 if tol >= _LEAST_SINGLE_TOL else np.float64


def _padded(axes: Sequence[LatticeAxis], learned_shape: Sequence[int] = ()) -> PaddedLattice:
    lattice = PaddedLattice(axes, learned_shape)
    remedy = "cyclic and categorical axes cannot be cut, so use fewer or shorter ones"
    require_memory(_BYTES_PER_NODE * math.prod(lattice.shape), "the spectral penalty", remedy)
    return lattice


@storable("spectral_model")
@dataclass(eq=False)
class SpectralModel:
    """What was learned of a field. It holds no data."""

    scaling: Scaling
    parameters: SpectrumParameters
    axes: list[LearnedAxis]
    tol: float

    def spectrum(self) -> Spectrum:
        """S on the lattice on which it was learned."""
        frequencies = [wave_frequencies(axis.kind, axis.length) for axis in self.axes]
        return Spectrum.resumed(frequencies, self.parameters, _precision(self.tol))

    def prior(self, lattice: PaddedLattice) -> Prior:
        """The prior on a lattice, which may be another stretch of the learned one."""
        spectrum = self.spectrum()
        variances = spectrum.variances()
        bases: list[Array | None] = []
        for number, (learned, axis) in enumerate(zip(self.axes, lattice.axes)):
            length = lattice.shape[number]
            is_same = (learned.extent, learned.length) == (axis.extent, length)
            bases.append(learned.basis if is_same else None)
            if not is_same:
                variances = transferred(variances, number, learned, length)
        variances = np.ascontiguousarray(variances, _precision(self.tol))
        return prior_of(lattice.transform(bases), spectrum, variances)

    def solve(
        self, cells: Cells, axes: Sequence[LatticeAxis], start: Array | None = None
    ) -> Solved:
        """The posterior of the field, given these cells. `start` is a field near its mode."""
        lattice = _padded(axes, [axis.length for axis in self.axes])
        data = WorkingData(cells, lattice.selection(), self.scaling, _precision(self.tol))
        posterior = Posterior(data, self.prior(lattice), start)
        return Solved(lattice, posterior, posterior.converge(self.tol))


class SpectrumEstimate(NamedTuple):
    """A learned model, and the posterior of the data that it was learned from."""

    model: SpectralModel
    learned: Learned


def estimate_spectrum(
    cells: Cells,
    axes: Sequence[LatticeAxis],
    family: Family,
    tol: float,
    seed: int,
    tick: Tick,
    start: SpectralModel | None = None,
    simulations: int = MOST_SIMULATIONS,
) -> SpectrumEstimate:
    """The maximum-likelihood spectrum and nugget, from an incomplete array.

    `start` was learned on the same lattice, from nearly the same cells. Each step averages over at
    most so many `simulations`, unless the array is tiny.
    """
    lattice = _padded(axes)
    if start is None or not start.parameters.log_profiles:
        scaling = Scaling.of(cells, family)
        frequencies = [wave_frequencies(axis.kind, n) for axis, n in zip(axes, lattice.shape)]
        spectrum = Spectrum(frequencies, scaling.variance, _precision(tol))
        bases: list[Array | None] = [None] * len(axes)
    else:
        scaling, spectrum = start.scaling, start.spectrum()
        bases = [axis.basis for axis in start.axes]
    data = WorkingData(cells, lattice.selection(), scaling, _precision(tol))
    learned = learn(data, lattice.transform(bases), spectrum, seed, tick, simulations)
    learned_axes = [
        LearnedAxis(axis.kind, part.length, axis.extent, part.matrix if part.is_learned else None)
        for axis, part in zip(axes, learned.posterior.prior.transform.axes)
    ]
    return SpectrumEstimate(
        SpectralModel(scaling, spectrum.parameters(), learned_axes, tol), learned
    )
