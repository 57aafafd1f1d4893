"""The posterior covariance of the coefficients, in a form that gives each cell's variance.

A quadratic penalty is a Gaussian prior, under which the covariance is the dispersion times the
inverse of X'WX + S, where S is the penalty's matrix.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from glampen._base import Array, Sparse
from glampen._data.cells import Cells
from glampen._designs.basis import MatrixBasis, overlap_pattern
from glampen._designs.operator import Operator
from glampen._designs.structure import Structure
from glampen._fitting.loss import DataLoss
from glampen._linear.system import System
from glampen._runtime import parallel
from glampen._solvers.interface import Point
from glampen._storable import storable

DRAWS = 64
_MOST_DENSE, _MOST_ENTRIES = 2500, 1e7  # coefficients, and entries, of an exact covariance
_DRAW_RTOL, _SAFE_RTOL = 2e-2, 1e-4


@storable("covariance")
@dataclass(eq=False)
class Covariance:
    """The covariance at dispersion one. Exactly one of its four forms is given."""

    along: Array  # the intercept's border, as in `System.border`
    weight: float
    entries: Sparse | None = None  # those that a row of the design can meet, in the upper triangle
    draws: Array | None = None
    # Of each coefficient, from draws. For a basis that interpolates: between nodes, so do they.
    deviations: Array | None = None
    deviation_draws: int = 0
    root: Array | None = None  # root' root is the covariance, with the intercept in front

    @property
    def draw_count(self) -> int:
        """How many random draws it rests on; zero if it is exact."""
        return self.deviation_draws if self.draws is None else len(self.draws)

    def times(self, factor: float) -> Covariance:
        """The covariance multiplied by a number."""

        def scaled(values: Any, power: float) -> Any:
            return None if values is None else factor**power * values

        roots = {name: scaled(getattr(self, name), 0.5) for name in ("draws", "deviations", "root")}
        return replace(self, weight=factor * self.weight, entries=scaled(self.entries, 1), **roots)

    def variances(self, rows: Operator) -> Array:
        """The variance of the linear predictor in each of these rows."""
        if self.deviations is not None:
            total = rows.forward(self.deviations) ** 2
        elif self.root is not None:
            total = np.zeros(rows.shape)
            for row in self.root:
                total += (row[0] + rows.forward(row[1:])) ** 2
        elif self.draws is None:
            total = rows.variances(self._lookup)
        else:
            total = np.zeros(rows.shape)
            for draw in self.draws:
                total += rows.forward(draw) ** 2 / len(self.draws)
        if self.weight:
            total += self.weight * (rows.forward(self.along) - 1) ** 2
        return np.maximum(total, 0)

    def _lookup(self, rows: Array, columns: Array) -> Array:
        assert self.entries is not None
        if not len(rows):
            return np.zeros(0)
        return np.asarray(
            self.entries[np.minimum(rows, columns), np.maximum(rows, columns)]
        ).ravel()


def needed_entries(structure: Structure) -> Sparse | None:
    """The pairs of coefficients that a row can join, at any coordinates; None if too many."""
    first, *others = structure.terms.values()
    if others or any(isinstance(basis, MatrixBasis) for basis in first.bases):
        size = structure.size
        return sparse.csr_array(np.ones((size, size), bool)) if size <= _MOST_DENSE else None
    overlaps = [overlap_pattern(basis) for basis in first.bases if basis is not None]
    if np.prod([overlap.nnz for overlap in overlaps], dtype=float) > _MOST_ENTRIES:
        return None
    kron = functools.partial(sparse.kron, format="csr")
    return sparse.csr_array(functools.reduce(kron, overlaps, sparse.csr_array(np.ones((1, 1)))))


def exact_covariance(system: System, pattern: Sparse, scale: float) -> Covariance:
    """The entries of a factored system's inverse within a pattern."""
    upper = sparse.triu(pattern, format="coo")
    values = scale * system.lookup(upper.row, upper.col)
    entries = sparse.csr_array((values, (upper.row, upper.col)), shape=upper.shape)
    return Covariance(system.border.along, scale * system.border.weight, entries=entries)


def random_signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    bits = np.unpackbits(np.frombuffer(rng.bytes(-(-count // 8)), np.uint8), count=count)
    return (2 * bits.view(np.int8) - 1).reshape(shape)


def posterior_solutions(
    system: System, loss: DataLoss, point: Point, count: int, seed: int, normal: bool
) -> Array:
    """Draws whose covariance is the system's inverse.

    Each solves the system for noise whose covariance is the system's matrix. Unless the draws must
    be `normal`, that noise is made of signs, which is faster.
    """
    weigh = loss.weigher(point)
    form = system.form
    roots = np.sqrt(form.weights)

    def white(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_normal(shape) if normal else random_signs(rng, shape)

    def data_noise(cells: Cells, rows: Operator) -> Array:
        rng = np.random.default_rng([seed, 0, *cells.origin])
        root = np.sqrt(weigh(cells, rows))
        return np.array([rows.adjoint(root * white(rng, rows.shape)) for _ in range(count)])

    noise = loss.data.reduce(data_noise, loss.operator)

    # In the system's norm, each coefficient adds one to a draw's squared length. So the error is
    # about two deviations of a single direction, shared among all.
    rtol = min(2 * len(point.coef) ** -0.5, _DRAW_RTOL) if system.knows_its_error else _SAFE_RTOL

    def draw(k: int) -> Array:
        rows = roots * white(np.random.default_rng([seed, 1, k]), roots.shape)
        right = noise[k] + form.stack.adjoint(rows)
        return np.sqrt(loss.scale) * system.apply_inverse(right, rtol)

    return np.array(parallel([functools.partial(draw, k) for k in range(count)]))


def sampled_covariance(system: System, loss: DataLoss, point: Point, seed: int) -> Covariance:
    """The covariance as random draws, for a system that is too large to factor."""
    draws = posterior_solutions(system, loss, point, DRAWS, seed, normal=False)
    return Covariance(system.border.along, loss.scale * system.border.weight, draws=draws)
