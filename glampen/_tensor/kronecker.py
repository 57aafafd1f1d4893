"""Marginal factors, and products with their Kronecker product X = X_1 kron ... kron X_d.

X theta multiplies the array of coefficients by X_j along each axis j in turn, and X' u does the
same with the transposes. These are the maps H and G of Lund, Vincent and Hansen (2017).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import opt_einsum
from scipy import sparse

from glampen._base import Array, Matrix, Sparse, cached_property
from glampen._compile import has_vectors
from glampen._tensor.kernels import (
    LANES,
    PaddedRows,
    last_axis_product,
    mode_product,
    pack_rows,
    pack_strips,
)

_BLAS_GAIN = 8  # BLAS is so many times faster for each entry than a loop over short rows
# Along the last axis BLAS gains this much for each entry. Neither it nor the kernel for that axis
# pays on few fibres.
_BLAS_GAIN_ON_LAST_AXIS, _MANY_FIBRES = 6, 32

# Up to so many multiplications, SciPy and BLAS are as fast as a kernel, and need no compiling.
_SMALL_SPARSE_PRODUCT, _SMALL_DENSE_PRODUCT = 20_000, 200_000

_TINY_PRODUCT = 48  # entries of x that one product with a dense factor would take


def as_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def stored_entries(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz)


def _overlapping_strips(matrix: Sparse) -> PaddedRows:
    """The matrix in the layout that `last_axis_product` takes."""
    n = matrix.shape[0]
    rows = np.minimum(np.arange(0, n, LANES), n - LANES)[:, None] + np.arange(LANES)
    return pack_strips(matrix[rows.ravel()], np.float64)


class Factor:
    """The marginal matrix of one axis.

    It is stored sparse if its rows are short, whoever built it, or if it is said to be `banded`. A
    product of up to `most_dense` multiplications still goes to BLAS.
    """

    def __init__(self, matrix: Matrix, banded: bool = False, most_dense: int = 0) -> None:
        self._most_dense = max(most_dense, _SMALL_DENSE_PRODUCT)
        n, p = self.shape = matrix.shape
        self.entries = stored_entries(matrix)
        self.banded = banded or self.entries <= n * max(4, p / _BLAS_GAIN)
        self._is_short = n * p <= _BLAS_GAIN_ON_LAST_AXIS * self.entries
        if self.banded:
            self.matrix = sparse.csr_array(matrix, dtype=float, copy=True)
            self.matrix.sum_duplicates()  # sorted rows, so that sums always run in one order
        else:
            self.matrix = np.ascontiguousarray(as_dense(matrix), float)

    @cached_property
    def csr(self) -> Sparse:
        return sparse.csr_array(self.matrix)

    @cached_property
    def _transpose(self) -> Sparse:
        return self.csr.T.tocsr()

    @cached_property
    def dense(self) -> Array:
        return as_dense(self.matrix)

    @cached_property
    def is_identity(self) -> bool:
        n, p = self.shape
        return n == p == self.entries and bool((self.matrix.diagonal() == 1).all())

    @cached_property
    def _rows(self) -> PaddedRows:
        return pack_rows(self.csr)

    @cached_property
    def _columns(self) -> PaddedRows:
        return pack_rows(self._transpose)

    @cached_property
    def _strips(self) -> PaddedRows:
        return _overlapping_strips(self.csr)

    @cached_property
    def _column_strips(self) -> PaddedRows:
        return _overlapping_strips(self._transpose)

    def product(self, x: Array, before: int, after: int, transposed: bool = False) -> Array:
        """Multiply the middle axis of x, seen as (before, -1, after). The result is flat."""
        is_last, n = after == 1 and before >= _MANY_FIBRES, self.shape[transposed]
        if not self.banded:
            return dense_product(self.matrix.T if transposed else self.matrix, x, before, after)
        if before == after == 1 and self.entries <= _SMALL_SPARSE_PRODUCT:
            return (self._transpose if transposed else self.csr) @ x
        is_small = before * after * math.prod(self.shape) <= self._most_dense
        if is_small or (is_last and self._is_short):
            return dense_product(self.dense.T if transposed else self.dense, x, before, after)
        if not has_vectors():
            leading = x.reshape(before, -1, after).swapaxes(0, 1)
            return rho(self._transpose if transposed else self.csr, leading).swapaxes(1, 2).ravel()
        out = np.empty(before * n * after)
        if is_last and n >= LANES:
            last_axis_product(self._column_strips if transposed else self._strips, x, out, before)
        else:
            mode_product(self._columns if transposed else self._rows, x, out, before, after)
        return out


def dense_product(matrix: Array, x: Array, before: int, after: int) -> Array:
    """`Factor.product` by BLAS, in the precision of its arguments."""
    if after == 1:
        return (x.reshape(before, -1) @ matrix.T).ravel()
    if max(matrix.shape) * after <= _TINY_PRODUCT < before:  # one call in place of many tiny ones
        widened = matrix[:, None, :, None] * np.eye(after, dtype=matrix.dtype)[:, None]
        return dense_product(widened.reshape(len(matrix) * after, -1), x, before, 1)
    return np.matmul(matrix, x.reshape(before, -1, after)).ravel()


def flat(x: Array) -> Array:
    """x as a flat, writable float64 array: the one type that the kernels are compiled for."""
    x = np.ascontiguousarray(x, dtype=float).reshape(-1)
    return x if x.flags.writeable else x.copy()


def rho(matrix: Matrix, array: Array) -> Array:
    """Lund's rho map: multiply the first axis of `array` by the matrix, and make it the last.

    Applied once for each factor, it gives X theta as in his (8). `Factor.product` has the same
    result without moving the axis, and is tested against it.
    """
    product = matrix @ array.reshape(len(array), -1)
    return product.T.reshape(*array.shape[1:], -1)


@functools.lru_cache(maxsize=256)
def _dense_order(shapes: tuple[tuple[int, int], ...]) -> tuple[int, ...]:
    """The order in which opt_einsum's cheapest plan takes the factors into the array."""
    d, symbol = len(shapes), opt_einsum.get_symbol
    inner, outer = [symbol(j) for j in range(d)], [symbol(d + j) for j in range(d)]
    formula = ",".join([*map(str.__add__, outer, inner), "".join(inner)]) + "->" + "".join(outer)
    operands = [*shapes, tuple(p for _, p in shapes)]
    plan, _ = opt_einsum.contract_path(formula, *operands, shapes=True)  # type: ignore[call-overload]
    pending, order = [[j] for j in range(d + 1)], []
    for step in plan:
        merged = [j for place in sorted(step, reverse=True) for j in pending.pop(place)]
        if d in merged:
            order += [j for j in merged if j != d and j not in order]
        pending.append(merged)
    return tuple(order)


class Kronecker:
    """The Kronecker product of factors, in C order, as an operator on arrays."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = tuple(factors)
        self.rows = tuple(factor.shape[0] for factor in factors)
        self.columns = tuple(factor.shape[1] for factor in factors)
        self.size = math.prod(self.columns)

    @cached_property
    def _order(self) -> tuple[int, ...]:
        """The order of the forward product; the reverse is the cheapest for the transpose."""
        if not any(factor.banded for factor in self.factors):
            return _dense_order(tuple(factor.shape for factor in self.factors))

        # Exchanging two neighbours shows that the least growth for its cost goes first.
        def growth_for_cost(axis: int) -> float:
            factor = self.factors[axis]
            n, p = factor.shape
            after = math.prod(self.rows[axis + 1 :])
            slow = 1 + LANES / after  # short innermost loops do not vectorize
            cost = max(factor.entries, 4 * n) * slow if factor.banded else n * p / _BLAS_GAIN
            return (n - p) / cost

        return tuple(sorted(range(len(self.factors)), key=growth_for_cost))

    def _contract(self, x: Array, transposed: bool) -> Array:
        """Multiply x along every axis by its factor, or by the factor's transpose."""
        shape = list(self.rows if transposed else self.columns)
        x = flat(x).reshape(math.prod(shape))  # the kernels trust the size
        # One product is always taken, so that the result is a new array.
        order = [j for j in self._order if not self.factors[j].is_identity] or [0]
        for axis in reversed(order) if transposed else order:
            factor = self.factors[axis]
            x = factor.product(x, math.prod(shape[:axis]), math.prod(shape[axis + 1 :]), transposed)
            shape[axis] = factor.shape[transposed]
        return x.reshape(shape)

    def forward(self, coef: Array) -> Array:
        """X theta, shaped `rows`: Lund's map H for one term."""
        return self._contract(coef, False)

    def adjoint(self, cells: Array) -> Array:
        """X' u, shaped `columns`: Lund's map G for one term."""
        return self._contract(cells, True)

    def some_columns(self, index: Array) -> Array:
        """Some columns of X written out, shaped (len(index), *rows)."""
        product = np.ones(len(index))
        for factor, place in zip(self.factors, np.unravel_index(index, self.columns)):
            columns = as_dense(factor.matrix[:, place]).T
            earlier_axes = tuple(range(1, product.ndim))
            product = product[..., None] * np.expand_dims(columns, earlier_axes)
        return product

    @cached_property
    def squared(self) -> Kronecker:
        """The product with every entry squared: its adjoint gives the diagonal of X' W X."""
        return Kronecker([Factor(factor.matrix * factor.matrix) for factor in self.factors])

    @cached_property
    def norm_squared(self) -> float:
        """The spectral radius of X' X: the product of those of the factors."""
        return math.prod(float(np.linalg.norm(f.dense, 2)) ** 2 for f in self.factors)

    def block(self, slices: Sequence[slice | Array]) -> Kronecker:
        """The rows that belong to a block of cells, or to a choice along each axis."""
        return Kronecker([Factor(f.matrix[part]) for f, part in zip(self.factors, slices)])


def row_products(left: Matrix, right: Matrix) -> Sparse:
    """The sparse matrix whose row i is the Kronecker product of the two matrices' rows i."""
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    a, b = np.diff(left.indptr).astype(np.int64), np.diff(right.indptr)
    starts = np.concatenate([[0], np.cumsum(a * b)])
    row = np.repeat(np.arange(len(a)), a * b)
    i, j = np.divmod(np.arange(starts[-1]) - starts[row], b[row])
    i, j = i + left.indptr[row], j + right.indptr[row]
    columns = left.indices[i].astype(np.int64) * right.shape[1] + right.indices[j]
    shape = (len(a), left.shape[1] * right.shape[1])
    return sparse.csr_array((left.data[i] * right.data[j], columns, starts), shape=shape)


def along_axis(matrix: Matrix, array: Array, axis: int) -> Array:
    """Multiply an array by a matrix along one axis, without compiling anything."""
    fibres = np.moveaxis(array, axis, 0)
    product = matrix @ fibres.reshape(len(fibres), -1)
    return np.moveaxis(product.reshape(-1, *fibres.shape[1:]), 0, axis)
