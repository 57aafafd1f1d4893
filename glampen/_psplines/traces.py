"""The degrees of freedom of a smooth, and the share of them that each axis's penalty governs.

With H = X' W X + S and S = sum_j S_j, axis j governs tr(S^- S_j) - tr(H^-1 S_j). The S_j commute,
so that is also the trace of (S_j / S) H^-1 X' W X, which random probes can estimate.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells
from glampen._data.hashing import cell_signs
from glampen._designs.operator import Operator
from glampen._fitting.loss import predictor
from glampen._linear.system import System
from glampen._psplines.smoother import Smoother, Stepped
from glampen._runtime import parallel
from glampen._solvers.interface import Point

_PROBED_DF = 2000  # probes times degrees of freedom, for a relative error of 3%
_LEAST_PROBES, _MOST_PROBES = 2, 16
_PROBE_RTOL = 2e-2
_PROBED_WIDTH = 60  # of a band; from here on, its inverse costs far more than the probes


class Governed(NamedTuple):
    """The degrees of freedom that each axis's penalty governs."""

    by_axis: Array
    df: float  # of the whole fit


class Traces:
    """The traces for one smoother: exact from a factorization, or estimated by probes."""

    def __init__(self, smoother: Smoother, seed: int, is_rough: bool = False) -> None:
        self._smoother = smoother
        self._seed = seed
        self._probes: Array = np.zeros((0, 0))
        self._solutions: dict[int, Array] = {}
        maps = [piece.map for piece in smoother.stack.pieces]
        knows_ranks = len(maps) <= 1 or all(on.has_exact_modes for on in maps)
        is_dear = is_rough and smoother.plan.width >= _PROBED_WIDTH
        self.are_exact = smoother.plan.method != "cg" and knows_ranks and not is_dear

    def at(self, stepped: Stepped, lambdas: Array, df: float) -> Governed:
        """The traces at these lambdas. `df` is a guess, which sets the number of probes."""
        if self.are_exact:
            each, df = self._exact(stepped.system, lambdas)
        else:
            each, df = self._probed(stepped, lambdas, df)
        by_axis = np.zeros(len(lambdas))
        by_axis[self._smoother.penalized] = np.maximum(each, 1e-9)
        return Governed(by_axis, df)

    def _shares(self, lambdas: Array) -> list[Array]:
        """S_j / S in the eigenvectors, and zero in the null space."""
        smoother = self._smoother
        parts = smoother.eigenbasis.penalties(lambdas[smoother.penalized].tolist())
        total = sum(parts, np.zeros(smoother.shape))
        return [part / np.where(total > 0, total, 1.0) for part in parts]

    def _exact(self, system: System, lambdas: Array) -> Governed:
        smoother = self._smoother
        pieces = smoother.stack.pieces
        if len(pieces) > 1:
            ranks = [share.sum() for share in self._shares(lambdas)]
        else:
            nullity = math.prod(axis.nullity for axis in smoother.axes)
            ranks = [smoother.loss.operator.size - nullity] * len(pieces)
        taken = [lambdas[piece.map.axis] * system.trace(piece.map.gram) for piece in pieces]
        return Governed(np.subtract(ranks, taken), system.trace(system.curvature.matrix))

    def _draw_probes(self, point: Point, count: int) -> Array:
        """X' W^(1/2) z, for random signs z in the cells."""
        loss, seed = self._smoother.loss, self._seed
        unit, coef, scale, shape = loss.unit, point.coef, loss.scale, loss.data.shape

        def probes(cells: Cells, rows: Operator) -> Array:
            weights = scale if cells.weights is None else scale * cells.weights
            if not unit.is_quadratic:
                eta = predictor(cells, rows, unit.family, coef, 0.0)
                weights = weights * unit.derivatives(cells.y, eta).curvature
            root = np.sqrt(weights)
            signs = cell_signs(cells.slices, shape, count, seed)
            return np.array([rows.adjoint(root * z) for z in signs])

        return loss.data.reduce(probes, loss.operator)

    def _probed(self, stepped: Stepped, lambdas: Array, df: float) -> Governed:
        """Hutchinson's estimates, from the same probes at every update."""
        smoother, system = self._smoother, stepped.system
        count = min(max(math.ceil(_PROBED_DF / max(df, 1)), _LEAST_PROBES), _MOST_PROBES)
        if count < len(self._probes) < 2 * count:  # changing the probes would unsettle the search
            count = len(self._probes)
        if count > len(self._probes) or not smoother.loss.quadratic:
            self._probes = self._draw_probes(stepped.point, count)
        self._probes = self._probes[:count]
        shares = self._shares(lambdas)
        transform = smoother.eigenbasis.transform

        def estimate(k: int) -> list[float]:
            right = self._probes[k]
            solved = system.apply_inverse(right, _PROBE_RTOL, self._solutions.get(k))
            self._solutions[k] = solved
            both = transform.forward(np.reshape([right, solved], (2, *smoother.shape)))
            products = both[0] * both[1]
            # In this form the solver's error enters only squared, which n - df needs.
            total = float(solved @ (2 * right - system.product(solved)))
            return [total, *(float(np.vdot(share, products)) for share in shares)]

        before = system.iterations
        estimates = np.mean(parallel([functools.partial(estimate, k) for k in range(count)]), 0)
        smoother.effort.has_probed = True
        smoother.effort.iterations += system.iterations - before
        return Governed(estimates[1:], float(estimates[0]))
