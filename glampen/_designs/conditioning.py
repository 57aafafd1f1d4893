"""How nearly collinear a design's columns are, with each other and with the intercept.

The condition numbers of the factors of a Kronecker product multiply. Several terms are columns of
one such product, whose factor for each axis holds those of all the terms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from glampen._base import Array, Matrix
from glampen._designs.operator import Operator
from glampen._tensor.kronecker import Factor, as_dense
from glampen._tensor.orthonormal import Orthonormal, orthonormalize

_MOST_COLUMNS = 1000  # that are looked at together
_MOST_WIDE_WORK = 3e8  # a wide matrix is left to its penalty beyond this many operations
_BATCH_ENTRIES = 1e7


def orthonormal_columns(
    operator: Operator, intercept: bool, weights: Array, gram: Matrix
) -> Orthonormal:
    """An orthonormal basis of the design's columns under these weights.

    The intercept's column comes first, if there is one. `gram` is X'WX without it.
    """
    first = int(intercept)

    def product(combination: Array) -> Array:
        cells = weights * (operator.forward(combination[first:]) + combination[:first].sum())
        return np.append([cells.sum()] * first, operator.adjoint(cells))

    whole = np.pad(as_dense(gram), (first, 0))
    if intercept:
        whole[0] = whole[:, 0] = product(np.eye(1, len(whole))[0])
    return orthonormalize(whole, lambda rows: np.array([product(row) for row in rows]))


def _condition(columns: Matrix) -> float:
    """The `Orthonormal.condition` of a matrix that is written out."""
    n, p = columns.shape
    if p == 1 or (p > n and p**3 > _MOST_WIDE_WORK):
        return 1.0
    if p > _MOST_COLUMNS:  # the fullest, since trouble comes from numbers and not from indicators
        columns = columns[:, np.argsort(-(columns != 0).sum(axis=0), kind="stable")[:_MOST_COLUMNS]]

    def products(rows: Array) -> Array:
        batches = np.array_split(rows, math.ceil(n * len(rows) / _BATCH_ENTRIES))
        return np.vstack([(columns.T @ (columns @ batch.T)).T for batch in batches])

    return orthonormalize(as_dense(columns.T @ columns), products).condition


def _is_local(factor: Factor) -> bool:
    """Whether its rows are weights that sum to one, as those of B-splines and indicators are."""
    if not factor.banded:
        return False
    return factor.csr.data.min(initial=0) >= 0 and np.allclose(factor.csr.sum(axis=1), 1)


def _side_by_side(parts: Sequence[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts)
    return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")


def _of_axis(factors: Sequence[Factor]) -> list[Matrix]:
    """The terms' distinct factors for one axis; none if they are one local basis and constants."""
    distinct: list[Factor] = []
    for factor in sorted(factors, key=lambda candidate: -candidate.shape[1]):
        is_spanned = bool(distinct) and _is_local(distinct[0]) and factor.shape[1] == 1
        is_spanned = is_spanned and np.ptp(factor.dense) == 0
        is_repeated = any(
            other.shape == factor.shape and not (other.csr != factor.csr).nnz for other in distinct
        )
        if not (is_spanned or is_repeated):
            distinct.append(factor)
    is_harmless = len(distinct) == 1 and _is_local(distinct[0])
    return [] if is_harmless else [factor.matrix for factor in distinct]


def _multipliers(operator: Operator) -> list[Matrix]:
    """The terms' `by` arrays, as if they were the factor of one more axis."""
    if all(by is None for _, by in operator.blocks):
        return []
    arrays = np.broadcast_arrays(*(1.0 if by is None else by for _, by in operator.blocks))
    return [array.reshape(-1, 1) for array in arrays]


def collinearity(operator: Operator, intercept: bool) -> float:
    """An estimate of the whole design's `Orthonormal.condition`, from its factors where possible.

    A local basis by itself counts as 1, since the solvers' tests allow for what B-splines do.
    """
    by_axis = zip(*(block.x.factors for block in operator.blocks))
    axes = [parts for parts in (*map(_of_axis, by_axis), _multipliers(operator)) if parts]
    if not axes:
        return 1.0
    is_one_product = len(operator.blocks) == 1 and operator.blocks[0].by is None
    if not is_one_product and operator.size <= _MOST_COLUMNS:
        ones = np.ones(operator.shape)
        gram = operator.gram_matrix(operator.gram_values(ones))
        return orthonormal_columns(operator, intercept, ones, gram).condition

    def with_intercept(parts: list[Matrix]) -> float:
        return _condition(_side_by_side([np.ones((parts[0].shape[0], 1)), *parts]))

    if len(axes) == 1 and intercept:
        return with_intercept(axes[0])
    conditions = [_condition(_side_by_side(parts)) for parts in axes]
    # The intercept is one column, so what it adds does not multiply.
    added = [with_intercept(parts) / alone for parts, alone in zip(axes, conditions) if intercept]
    return math.prod(conditions) * max([1.0, *added])
