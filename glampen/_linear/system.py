"""The linear systems of PIRLS: (X' W X + A' B A) d = r, bordered by the intercept."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from glampen._base import EPS, Array, Sparse, cached_property
from glampen._designs.operator import Lookup, Operator
from glampen._linear.conjugate import Iterated, conjugate_gradients
from glampen._linear.curvature import Curvature, Direction
from glampen._linear.orthogonal import OrthogonalSystem, is_rooted
from glampen._linear.preconditioners import (
    BandInverse,
    Eigenbasis,
    Inverse,
    diagonal_inverse,
    lumped_inverse,
)
from glampen._penalties.stack import Form, Stack
from glampen._runtime import require_memory
from glampen._tensor.banded import Band, bandwidth, half_width

DENSE = 300  # coefficients, up to which the band is not worth finding
PROBES = 16
_MOST_ITERATIONS = 2000
_ROUGH_RTOL = 1e-4  # from here upward, products in single precision will do
_STIFF_RTOL = 1e-7  # large weights hide the rest of a residual
_DAMPING = 1e-12
_MOST_ATTEMPTS = 7
# Of the penalty's weights over the data's. Cholesky loses the data's digits in proportion, so rows
# beyond the first are rotated in; if that is dear, only beyond the second.
_CHOLESKY_RANGE, _UTMOST_CHOLESKY_RANGE = 1e10, 1e15
_ROTATION_WORK, _ROTATION_SIZE = 3e7, 50_000  # a longer band is cheap if it is narrow
_MILD_RANGE = 1e4
_MOST_PATTERN_ENTRIES = 1e7
# The entries of a band and the operations to factor it, beyond which iterating is cheaper. A stiff
# system takes many more iterations.
_MOST_ENTRIES, _MOST_WORK = 3e7, 1.5e10
_MOST_STIFF_ENTRIES, _MOST_STIFF_WORK = 6e7, 1e11


@dataclass(frozen=True)
class Plan:
    """How the systems of one design and penalty are solved."""

    method: str  # "dense", "banded" or "cg"
    position: Array = field(default_factory=lambda: np.zeros(0, int))  # of each, in the band
    width: int = 0
    stiff: bool = False  # the penalty's weights span many orders of magnitude
    eigenbasis: Eigenbasis | None = None  # for conjugate gradients

    def rotates(self, size: int) -> bool:
        """Whether it is cheap to take in heavy rows by rotations, at every step."""
        if self.method == "cg":
            return False
        width = size if self.method == "dense" else self.width
        return width**2 * min(size, _ROTATION_SIZE) <= _ROTATION_WORK

    def diagonal(self, curvature: Curvature) -> Array:
        """The diagonal of X' W X, from the form of it that will be needed anyway."""
        return curvature.gram.diagonal if self.method == "cg" else curvature.matrix.diagonal()


def _is_cheap_to_reorder(operator: Operator, stack: Stack) -> bool:
    """Whether the pattern of the whole system is small enough to be written out."""
    if operator.gram_entries > _MOST_PATTERN_ENTRIES:
        return False
    row_lengths = np.diff(stack.matrix.indptr).astype(float)
    return min(row_lengths @ row_lengths / 2, stack.size**2) <= _MOST_PATTERN_ENTRIES


def make_plan(
    operator: Operator, stack: Stack, stiff: bool, method: str = "auto", work: float = _MOST_WORK
) -> Plan:
    """The cheaper way to solve the systems: by a factorization, or by conjugate gradients."""
    p = operator.size

    def iterative() -> Plan:
        return Plan("cg", stiff=stiff, eigenbasis=None if stiff else Eigenbasis.of(operator, stack))

    if method == "cg":
        return iterative()
    if p <= DENSE and method == "auto":
        return Plan("dense", stiff=stiff)
    entries, work = (_MOST_STIFF_ENTRIES, _MOST_STIFF_WORK) if stiff else (_MOST_ENTRIES, work)

    def affordable(width: int) -> bool:
        return method == "banded" or (p * width <= entries and p * width**2 <= work)

    position, design_width = operator.narrow_order or (np.arange(p), p - 1)
    width = design_width
    if affordable(design_width):
        width = max(design_width, bandwidth(stack.matrix, position))
    if (width > 2 * design_width or design_width > p / 2) and _is_cheap_to_reorder(operator, stack):
        pattern = (operator.gram_matrix() + abs(stack.matrix).T @ abs(stack.matrix)).tocsr()
        other = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
        if (narrower := half_width(pattern, other)) < width:
            position, width = other, narrower
    if not affordable(width):
        return iterative()
    require_memory(16 * p * width, "the banded factorization", "use PIRLS(linear='cg')")
    return Plan("banded", position, width, stiff)


class Border(NamedTuple):
    """What the intercept adds to the inverse."""

    along: Array  # the solution for X' w
    # The inverse of the intercept's Schur complement. It is zero if there is no intercept, or if
    # unpenalized coefficients can do its work.
    weight: float


class System:
    """One such system, factored or ready to iterate.

    An `earlier` one of the same plan may save work on the preconditioner.
    """

    def __init__(
        self,
        plan: Plan,
        curvature: Curvature,
        form: Form,
        intercept: bool,
        earlier: System | None = None,
    ) -> None:
        self.plan = plan
        self.curvature = curvature
        self.form = form
        self.iterations = 0
        self.solved = True
        self._intercept = intercept
        data = plan.diagonal(curvature)
        self.diagonal = data + form.diagonal
        self._typical_data = float(data.mean()) or 1.0
        # A little damping lets a singular system through, and does not move the optimum.
        self._damping = _DAMPING * np.where(data > 0, data, self._typical_data)
        self._band: Band | None = None
        self._approximate: Inverse
        if plan.method == "cg":
            self._approximate = self._preconditioner(data + self._damping, earlier)
        else:
            self._approximate = self._factor()

    def _preconditioner(self, data: Array, earlier: System | None) -> Inverse:
        """The best approximate inverse that the penalty's form allows."""
        form, basis = self.form, self.plan.eigenbasis
        if self.plan.stiff and not all(piece.map.identity for piece in form.stack.pieces):
            return lumped_inverse(form, data)
        if basis is None or not form.levels:
            return diagonal_inverse(form, data)
        old = None if earlier is None else earlier._approximate
        return BandInverse(basis, form, data, functools.partial(self.product, rough=True), old)

    def _rigid_rows(self) -> Array | None:
        """The rows of the penalty that a Cholesky factorization would let swamp the data."""
        plan, form = self.plan, self.form
        limit = _CHOLESKY_RANGE if plan.rotates(len(self.diagonal)) else _UTMOST_CHOLESKY_RANGE
        if form.diagonal.max(initial=0) <= limit * self._typical_data:
            return None
        rigid = form.weights * form.stack.row_squares > _MILD_RANGE * self._typical_data
        rigid &= np.diff(form.stack.matrix.indptr) > 1  # a weight on the diagonal does no harm
        return rigid if rigid.any() else None

    def _factor(self) -> Inverse:
        """The exact inverse by Cholesky, with more damping after each failure."""
        plan, form, matrix = self.plan, self.form, self.curvature.matrix
        if (rigid := self._rigid_rows()) is not None:
            form = Form(form.stack, np.where(rigid, 0.0, form.weights))
        size = len(self.diagonal)
        for attempt in range(_MOST_ATTEMPTS):
            extra = self._damping
            if attempt:  # rounding has made it indefinite
                extra = extra + 100.0**attempt * EPS * (matrix.diagonal() + form.diagonal)
                extra += EPS**2 * self.diagonal
            if plan.method == "dense" and rigid is None:
                whole = matrix.toarray() + form.matrix() + np.diag(extra)
                factor, failed = lapack.dpotrf(whole, lower=1)
                if not failed:
                    return lambda right: lapack.dpotrs(factor, right, lower=1)[0]
                continue
            is_dense = plan.method == "dense"
            band = Band(np.arange(size), size - 1) if is_dense else Band(plan.position, plan.width)
            band.add(matrix)
            for block in form.blocks():
                band.add(block.matrix, block.scale, block.start)
            band.add_diagonal(extra)
            if band.factor():
                if rigid is not None:
                    roots = sparse.diags_array(np.sqrt(self.form.weights[rigid]))
                    band.add_rows(roots @ form.stack.matrix[np.flatnonzero(rigid)])
                self._band = band
                return band.solve
        raise FloatingPointError("the working weights are not finite; check the family and link")

    def _data_product(self, x: Array, rough: bool = False) -> Array:
        """X' W X times x."""
        if self.plan.method == "cg":
            return self.curvature.gram.matvec(x, rough and 1e-30 < self.curvature.total < 1e30)
        return self.curvature.matrix @ x

    def product(self, x: Array, rough: bool = False) -> Array:
        """The matrix times x. A rough product may be in single precision."""
        result = self._data_product(x, rough)
        result += self.form.apply(x)
        result += self._damping * x
        return result

    @property
    def knows_its_error(self) -> bool:
        """Whether the preconditioner is close enough to measure the error in the system's norm."""
        return isinstance(self._approximate, BandInverse)

    def apply_inverse(self, right: Array, rtol: float = 1e-8, guess: Array | None = None) -> Array:
        """Solve without the border, to a relative error of about `rtol` in the system's norm."""
        if self.plan.method != "cg" and self.form.u is None:
            return self._approximate(right)
        rough = rtol >= _ROUGH_RTOL and not self.plan.stiff
        start = np.zeros(len(right)) if guess is None else guess
        residual = right.copy() if guess is None else right - self.product(guess, rough)
        if self.knows_its_error:
            product = functools.partial(self.product, rough=rough)
            energy_tol = rtol**2 * max(float(start @ right), 0.0)
            result = conjugate_gradients(
                product,
                self._approximate,
                residual,
                _MOST_ITERATIONS,
                energy_tol=energy_tol,
                reduction=rtol,
            )
        else:
            result = self._scaled_solve(right, residual, rtol, rough)
        self.iterations += result.iterations
        self.solved &= result.converged
        return start + result.step

    def _scaled_solve(self, right: Array, residual: Array, rtol: float, rough: bool) -> Iterated:
        """Conjugate gradients on the system scaled to a unit diagonal.

        A weak preconditioner would understate the error, so the test is on the residual, which the
        scaling frees of units.
        """
        root = np.sqrt(self.diagonal + self._damping)
        norm = float(np.linalg.norm(right / root)) or 1.0
        result = conjugate_gradients(
            lambda z: self.product(z / root, rough) / root,
            lambda r: root * self._approximate(root * r),
            residual / (norm * root),
            _MOST_ITERATIONS,
            norm_tol=min(rtol, _STIFF_RTOL) if self.plan.stiff else rtol,
        )
        return result._replace(step=norm * result.step / root)

    @cached_property
    def border(self) -> Border:
        """The intercept's part of the inverse."""
        cross, total = self.curvature.cross, self.curvature.total
        if not self._intercept:
            return Border(cross, 0.0)
        along = self.apply_inverse(cross)
        # The complement as a sum of squares: total - cross' along loses it to the solve's error.
        image = self._data_product(along) + self.form.apply(along)
        complement = total - 2 * cross @ along + along @ image
        rounding = 100 * EPS**2 * float(self.form.diagonal @ along**2)  # of heavy rows
        if complement > 1e-9 * total + rounding:
            return Border(along, 1 / complement)
        # A penalty that is all but straight along this direction still has its say.
        rows = self.form.stack.apply(along)[self.form.weights > 0]
        charged = self.plan.stiff and np.abs(rows).max(initial=0) > 1e-3 * np.abs(along).max()
        return Border(along, 1 / max(complement, 1e-13 * total) if charged else 0.0)

    def solve(self, right: Array, of_intercept: float, rtol: float = 1e-8) -> Direction:
        """Solve with the border. `of_intercept` is the intercept's entry on the right."""
        along, weight = self.border
        shift = float(weight * (of_intercept - along @ right))
        return Direction(self.apply_inverse(right - shift * self.curvature.cross, rtol), shift)

    @property
    def exact(self) -> bool:
        """Whether entries of the inverse are to be had."""
        return self.plan.method != "cg"

    @cached_property
    def lookup(self) -> Lookup:
        """Entries of the inverse, inside the band."""
        if self._band is not None:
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
            # The hat matrix is bounded on the data's scale, and not on that of a heavy penalty.
            root = np.sqrt(self.curvature.gram.diagonal + self._damping)
            rng = np.random.default_rng(0)
            probes = (rng.choice([-1.0, 1.0], len(root)) for _ in range(PROBES))
            shares = [
                self.apply_inverse(z * root, 1e-3) @ self._data_product(z / root) for z in probes
            ]
            total = float(np.clip(np.mean(shares), 0, len(root)))
        along, weight = self.border
        cross, whole = self.curvature.cross, self.curvature.total
        return total + weight * float(whole - 2 * cross @ along + along @ self._data_product(along))


def make_system(
    plan: Plan,
    curvature: Curvature,
    form: Form,
    intercept: bool,
    earlier: System | OrthogonalSystem | None = None,
) -> System | OrthogonalSystem:
    """The system for this curvature: by QR for nearly collinear columns, and else by the plan."""
    if is_rooted(curvature):
        return OrthogonalSystem(curvature, form, intercept)
    reusable = earlier if isinstance(earlier, System) else None
    return System(plan, curvature, form, intercept, reusable)
