"""X' W Z written out as a sparse matrix, from the row tensors of the factors.

The method is that of Currie, Durban and Eilers (2006), kept to the pairs of columns that overlap.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from glampen._base import Array, Matrix, cached_property
from glampen._tensor.kronecker import Factor, Kronecker, row_products
from glampen._tensor.separable import Groups, expand

# A factorization follows each of these products, so BLAS may take larger ones than usual.
_MOST_DENSE_PRODUCT = 3_000_000


def _overlaps(left: Factor, right: Factor) -> Array:
    """The flat indices of the pairs of columns that share a row."""
    if not (left.banded and right.banded):
        return np.arange(left.shape[1] * right.shape[1])
    pattern = (abs(left.csr).T @ abs(right.csr)).tocoo()
    pairs = np.sort(pattern.row.astype(np.int64) * right.shape[1] + pattern.col)
    return pairs if len(pairs) else np.zeros(1, np.int64)  # an array needs an entry


def weighted_product(left: Factor, right: Factor, weights: Array) -> Matrix:
    """left' W right for one axis: sparse if both are banded."""
    if left.banded and right.banded:
        a, b = left.csr, right.csr
        scaled = b.data * np.repeat(weights, np.diff(b.indptr))
        return (a.T @ sparse.csr_array((scaled, b.indices, b.indptr), shape=b.shape)).tocsr()
    return left.dense.T @ (weights[:, None] * right.dense)


class CrossProduct:
    """The entries of X' W Z that can be non-zero: one array, with an axis of pairs per axis."""

    def __init__(self, left: Kronecker, right: Kronecker, pairs: Sequence[Array] = ()) -> None:
        self.left, self.right = left, right
        self.pairs = list(pairs) or list(map(_overlaps, left.factors, right.factors))
        self.entries = math.prod(len(pairs) for pairs in self.pairs)

    @cached_property
    def row_tensors(self) -> Kronecker:
        """The Kronecker product of the factors' row tensors.

        Its adjoint takes the cells' weights to the entries of X' W Z. Forward, it takes those
        entries of a matrix A to diag(X A Z').
        """
        tensors = []
        for left, right, pairs in zip(self.left.factors, self.right.factors, self.pairs):
            full = row_products(left.csr, right.csr)
            full.eliminate_zeros()
            compact = (full.data, np.searchsorted(pairs, full.indices), full.indptr)
            matrix = sparse.csr_array(compact, shape=(full.shape[0], len(pairs)))
            tensors.append(Factor(matrix, most_dense=_MOST_DENSE_PRODUCT))
        return Kronecker(tensors)

    def indices(self) -> tuple[Array, Array]:
        """The row and the column of each entry."""
        rows = columns = np.zeros(1, np.int32)
        for pairs, p, q in zip(self.pairs, self.left.columns, self.right.columns):
            i, j = np.divmod(pairs, q)
            rows = np.add.outer(rows * p, i.astype(np.int32)).ravel()
            columns = np.add.outer(columns * q, j.astype(np.int32)).ravel()
        return rows, columns

    def values(self, weights: Array) -> Array:
        """The entries, flat, for weights shaped like the cells."""
        if len(self.pairs) == 1:  # the row tensor of a wide table would dwarf the product
            return self._axis_values(0, weights)
        return self.row_tensors.adjoint(weights).ravel()

    def separable_values(self, groups: Groups) -> Array:
        """The entries, flat, for one vector of weights on each axis."""
        return expand([(axes, self._axis_values(axes[0], w)) for axes, w in groups]).ravel()

    def _axis_values(self, axis: int, weights: Array) -> Array:
        """The entries of the cross product of one axis's factors."""
        product = weighted_product(self.left.factors[axis], self.right.factors[axis], weights)
        if isinstance(product, np.ndarray):
            return product.ravel()[self.pairs[axis]]
        product, values = product.tocoo(), np.zeros(len(self.pairs[axis]))
        keys = product.row.astype(np.int64) * product.shape[1] + product.col
        values[np.searchsorted(self.pairs[axis], keys)] = product.data
        return values

    def matrix(self, values: Array) -> sparse.coo_array:
        """The sparse matrix with these entries."""
        shape = (self.left.size, self.right.size)
        return sparse.coo_array((values, self.indices()), shape=shape)
