"""Approximate inverses of X' W X + A' B A, for conjugate gradients."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glampen._base import EPS, Array, cached_property
from glampen._designs.operator import Operator
from glampen._linear.bands import Bands
from glampen._penalties.stack import Form, Stack
from glampen._tensor.kronecker import Kronecker
from glampen._tensor.transforms import AxisTransform, Transform, Unchanged, diagonal_in

Inverse = Callable[[Array], Array]


_STRONG_DATA = 0.9  # the quantile of the local weights for which the first band is made
_LEAST_GRAM = 1e-9  # of its largest eigenvalue, for waves that the cells hardly see
_SINGLE_RANGE = 1e9  # of the penalty over the data, up to which single precision will do
_WEIGHT_DRIFT = 0.3  # the mean change in the logarithms of the weights, up to which bands serve
_WEAK_DATA = 1e-3  # of the strong data's weight; below, a change is immaterial


class Eigenbasis:
    """The eigenvectors of penalties along the axes, in which X' X is nearly diagonal too."""

    def __init__(self, x: Kronecker, stack: Stack) -> None:
        self._stack = stack
        transforms: list[AxisTransform] = list(map(Unchanged, x.columns))
        for piece in stack.pieces:
            if not piece.map.identity:
                transforms[piece.map.axis] = piece.map.modes.transform
        self.transform = Transform(transforms)
        self._x = x

    @classmethod
    def of(cls, operator: Operator, stack: Stack) -> Eigenbasis | None:
        """The eigenbasis, if the design has one term and each axis has at most one map."""
        x, by = operator.blocks[0]
        mapped = [piece.map for piece in stack.pieces if not piece.map.identity]
        along_axes = all(on.source == x.columns for on in mapped)
        one_each = len({on.axis for on in mapped}) == len(mapped) > 0
        is_plain = len(operator.blocks) == 1 and by is None
        return cls(x, stack) if is_plain and along_axes and one_each else None

    def penalties(self, levels: Sequence[float]) -> list[Array]:
        """The eigenvalues of each piece at its weight, to broadcast over the coefficients."""
        d, parts = len(self.transform.shape), []
        for piece, level in zip(self._stack.pieces, levels):
            values = np.ones(1) if piece.map.identity else piece.map.modes.values
            parts.append(level * values.reshape(-1, *[1] * (d - piece.map.axis - 1)))
        return parts

    @cached_property
    def gram(self) -> Array:
        """The diagonal of U X' X U', scaled to at most one."""
        parts = []
        for factor, transform in zip(self._x.factors, self.transform.axes):
            values = diagonal_in(transform, sparse.csr_array(factor.matrix.T @ factor.matrix))
            parts.append(values / (values.max() or 1.0))
        return np.maximum(functools.reduce(np.multiply.outer, parts), _LEAST_GRAM)


class BandInverse:
    """The `Bands` of a system of coefficients. `data` is the diagonal of X' W X."""

    def __init__(
        self,
        basis: Eigenbasis,
        form: Form,
        data: Array,
        product: Inverse,
        earlier: Inverse | None,
    ) -> None:
        shape = self._shape = basis.transform.shape
        mean_gram = float(basis.gram.mean())
        strong = max(float(np.quantile(data, _STRONG_DATA)), float(data.mean()))
        self._unit = strong / mean_gram  # the weight of strong data, which is one from here on
        precisions: Array = sum(basis.penalties(form.levels or ()), np.zeros(shape)) / self._unit
        self._dtype = np.float32 if precisions.max() < _SINGLE_RANGE else np.float64
        taper = np.sqrt((strong + form.diagonal) / (np.maximum(data, strong) + form.diagonal))
        precisions, gram, taper = (
            array.astype(self._dtype) for array in (precisions, basis.gram, taper.reshape(shape))
        )
        self._bands: Bands = Bands(basis.transform, precisions, gram, taper, 1.0)
        self._log_weights: Array = np.log(data / strong + _WEAK_DATA)

        if isinstance(earlier, BandInverse) and self._adopt(earlier):
            return

        def scaled_product(x: Array) -> Array:
            return (product(x.ravel().astype(float)) / self._unit).astype(x.dtype).reshape(shape)

        self._bands.deepen(scaled_product, np.ones(shape, self._dtype))

    def _adopt(self, earlier: BandInverse) -> bool:
        drift = np.abs(self._log_weights - earlier._log_weights).mean()
        if drift > _WEIGHT_DRIFT or self._dtype != earlier._dtype:
            return False
        if adopted := self._bands.adopt(earlier._bands):
            self._log_weights = earlier._log_weights
        return adopted

    def __call__(self, right: Array) -> Array:
        size = float(np.abs(right).max()) or 1.0  # keeps any units within single precision
        solved = self._bands((right / size).astype(self._dtype).reshape(self._shape))
        return np.multiply(solved.ravel(), size / self._unit, dtype=float)


def diagonal_inverse(form: Form, data: Array) -> Inverse:
    """Jacobi's preconditioner."""
    inverse = 1 / (data + form.diagonal)
    return lambda right: inverse * right


def lumped_inverse(form: Form, data: Array) -> Inverse:
    """The inverse of the penalty plus the diagonal of X' W X.

    Fused rows are too stiff for a diagonal preconditioner, but the penalty alone factors cheaply.
    """
    matrix = sparse.diags_array(data + EPS * form.diagonal) + sparse.csr_array(form.matrix())
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return splu(sparse.csc_array(matrix), diag_pivot_thresh=0, **options).solve
