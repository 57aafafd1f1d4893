"""The linear systems of PIRLS: (X' W X + A' B A) d = r, bordered by the intercept."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csgraph

from glampen._base import EPS, Array, Sparse
from glampen._designs.operator import Lookup, Operator
from glampen._linear.conjugate import conjugate_gradients
from glampen._linear.curvature import Curvature
from glampen._linear.preconditioners import precondition
from glampen._penalties.stack import Form, Stack
from glampen._runtime import require_memory
from glampen._tensor.banded import Band, bandwidth, half_width

DENSE = 300  # coefficients, up to which the band is not worth finding
PROBES = 16
_MOST_ITERATIONS = 2000


@dataclass(frozen=True)
class Plan:
    """How the systems of one design and penalty are solved."""

    method: str  # "dense", "banded" or "cg"
    position: Array = field(default_factory=lambda: np.zeros(0, int))  # of each, in the band
    width: int = 0
    stiff: bool = False  # the penalty's weights span many orders of magnitude

    def diagonal(self, curvature: Curvature) -> Array:
        """The diagonal of X' W X, from the form of it that will be needed anyway."""
        return curvature.gram.diagonal if self.method == "cg" else curvature.matrix.diagonal()


def make_plan(
    operator: Operator, stack: Stack, stiff: bool, method: str = "auto", work: float = 1.5e10
) -> Plan:
    """Factor the band while that is cheaper than iterating, which stiff systems make dear."""
    p = operator.size
    if method == "cg":
        return Plan("cg", stiff=stiff)
    if p <= DENSE and method == "auto":
        return Plan("dense", stiff=stiff)
    entries, work = (6e7, 1e11) if stiff else (3e7, work)

    def affordable(width: int) -> bool:
        return method == "banded" or (p * width <= entries and p * width**2 <= work)

    position, own = operator.narrow_order or (np.arange(p), p - 1)
    width = max(own, bandwidth(stack.matrix, position)) if affordable(own) else own
    if (width > 2 * own or own > p / 2) and operator.gram_entries <= 1e7:
        pattern = (operator.gram_matrix() + abs(stack.matrix).T @ abs(stack.matrix)).tocsr()
        other = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
        if (narrower := half_width(pattern, other)) < width:
            position, width = other, narrower
    if not affordable(width):
        return Plan("cg", stiff=stiff)
    require_memory(16 * p * width, "the banded factorization", "use PIRLS(linear='cg')")
    return Plan("banded", position, width, stiff)


class Border(NamedTuple):
    """What the intercept adds to the inverse."""

    along: Array  # the solution for X' w
    # The inverse of the intercept's Schur complement. It is zero if there is no intercept, or if
    # unpenalized coefficients can do its work.
    weight: float


class Direction(NamedTuple):
    coef: Array
    intercept: float


class System:
    """One such system, factored or ready to iterate."""

    def __init__(self, plan: Plan, curvature: Curvature, form: Form, intercept: bool) -> None:
        self.plan, self.curvature, self.form = plan, curvature, form
        data = plan.diagonal(curvature)
        self.diagonal = data + form.diagonal
        # A little damping lets a singular system through, and does not move the optimum.
        self._damping = 1e-12 * np.where(data > 0, data, data.mean() or 1.0)
        self._intercept, self.iterations, self.solved = intercept, 0, True
        if plan.method == "cg":
            self._approximate = precondition(
                curvature.operator, form, data + self._damping, plan.stiff
            )
        else:
            self._approximate = self._factor()

    def _factor(self) -> Callable[[Array], Array]:
        plan, matrix = self.plan, self.curvature.matrix
        for attempt in range(7):
            extra = self._damping + (attempt > 0) * 100.0**attempt * EPS * self.diagonal
            if plan.method == "dense":
                whole = matrix.toarray() + self.form.matrix() + np.diag(extra)
                factor, failed = lapack.dpotrf(whole, lower=1)
                if not failed:
                    return lambda right: lapack.dpotrs(factor, right, lower=1)[0]
                continue
            self._band = band = Band(plan.position, plan.width)
            band.add(matrix)
            for block in self.form.blocks():
                band.add(block.matrix, block.scale, block.start)
            band.add_diagonal(extra)
            if band.factor():
                return band.solve
        raise FloatingPointError("the working weights are not finite; check the family and link")

    def _data_product(self, x: Array, rough: bool = False) -> Array:
        if self.plan.method == "cg":
            return self.curvature.gram.matvec(x, rough)
        return self.curvature.matrix @ x

    def apply_inverse(self, right: Array, rtol: float = 1e-8, guess: Array | None = None) -> Array:
        """Solve without the border."""
        if self.plan.method != "cg" and self.form.u is None:
            return self._approximate(right)
        # Scaling by the diagonal makes the test on the residual free of units.
        root = np.sqrt(self.diagonal + self._damping)
        norm = float(np.linalg.norm(right / root)) or 1.0
        rough = rtol >= 1e-4 and not self.plan.stiff and 1e-30 < self.curvature.total < 1e30

        def product(z: Array) -> Array:
            self.iterations += 1
            x = z / root
            return (self._data_product(x, rough) + self.form.apply(x) + self._damping * x) / root

        start = np.zeros(len(right)) if guess is None else guess * root / norm
        residual = right / (norm * root)
        if start.any():
            residual -= product(start)
        result = conjugate_gradients(
            product,
            lambda r: root * self._approximate(root * r),
            residual,
            _MOST_ITERATIONS,
            norm_tol=min(rtol, 1e-7) if self.plan.stiff else rtol,
        )
        self.solved &= result.converged
        return norm * (start + result.step) / root

    @functools.cached_property
    def border(self) -> Border:
        cross, total = self.curvature.cross, self.curvature.total
        if not self._intercept:
            return Border(cross, 0.0)
        along = self.apply_inverse(cross)
        # The complement as a sum of squares: total - cross' along loses it to the solve's error.
        left = (
            total - 2 * cross @ along + along @ (self._data_product(along) + self.form.apply(along))
        )
        if left > 1e-9 * total:
            return Border(along, 1 / left)
        # A penalty that is all but straight along this direction still has its say.
        rows = self.form.stack.apply(along)[self.form.weights > 0]
        charged = self.plan.stiff and np.abs(rows).max(initial=0) > 1e-3 * np.abs(along).max()
        return Border(along, 1 / max(left, 1e-13 * total) if charged else 0.0)

    def solve(self, right: Array, right0: float, rtol: float = 1e-8) -> Direction:
        """Solve with the border. `right0` is the intercept's entry on the right."""
        along, weight = self.border
        shift = float(weight * (right0 - along @ right))
        return Direction(self.apply_inverse(right - shift * self.curvature.cross, rtol), shift)

    @property
    def exact(self) -> bool:
        """Whether entries of the inverse are to be had."""
        return self.plan.method != "cg"

    @functools.cached_property
    def lookup(self) -> Lookup:
        """Entries of the inverse, inside the band."""
        if self.plan.method == "banded":
            return self._band.inverse().lookup
        inverse = self._approximate(np.eye(len(self.diagonal)))
        return lambda rows, columns: inverse[rows, columns]

    def trace(self, matrix: Sparse) -> float:
        """The trace of the inverse times a sparse symmetric matrix."""
        entries = matrix.tocoo()
        return float(self.lookup(entries.row, entries.col) @ entries.data)

    def degrees_of_freedom(self) -> float:
        """The trace of the hat matrix; from seeded random probes if the system is not factored."""
        if self.exact:
            total = self.trace(self.curvature.matrix)
        else:
            root, rng = np.sqrt(self.diagonal + self._damping), np.random.default_rng(0)
            probes = (rng.choice([-1.0, 1.0], len(root)) for _ in range(PROBES))
            shares = [
                self.apply_inverse(z * root, 1e-3) @ self._data_product(z / root) for z in probes
            ]
            total = float(np.mean(shares))
        along, weight = self.border
        cross, whole = self.curvature.cross, self.curvature.total
        return total + weight * float(whole - 2 * cross @ along + along @ self._data_product(along))
