"""X' W X from some of the cells, which take on the weights of the others.

A product of two B-splines is smooth, so it is nearly linear between rows that are half a knot
interval apart. Sharing each dropped row's weight between its kept neighbours is then nearly exact,
whatever the weights are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from glampen._base import Array
from glampen._tensor.kronecker import Factor, Kronecker

_ROWS_PER_INTERVAL = 2  # at least
_MOST_KEPT = 0.65  # of an axis's rows; a smaller saving does not pay for the error
_MOST_ERROR = 0.15  # of an entry's linear interpolation, as a share of its column's largest


class Thinning(NamedTuple):
    """The rows that are kept, and the map that gathers the weights on them."""

    kept: list[Array]  # the rows, for each axis
    lumping: Kronecker  # from the weights of all cells to those of the kept


def _interpolation(kept: Array, n: int) -> sparse.csr_array:
    """The matrix of linear interpolation from the kept rows to all n."""
    place = np.interp(np.arange(n), kept, np.arange(len(kept)))
    left = np.minimum(place.astype(np.int64), len(kept) - 2)
    where = (np.tile(np.arange(n), 2), np.append(left, left + 1))
    matrix = sparse.csr_array((np.append(left + 1 - place, place - left), where), (n, len(kept)))
    matrix.eliminate_zeros()
    return matrix


def _kept_rows(factor: Factor) -> Array:
    """The rows of a factor between which it is nearly linear; all of them if that saves little.

    The outermost B-splines live in one interval alone, so there all rows stay.
    """
    n, p = factor.shape
    everything = np.arange(n)
    interval = n / max(p - int(np.diff(factor.csr.indptr).max()) + 1, 1)
    stride, edge = int(interval / _ROWS_PER_INTERVAL), round(interval)
    if stride < 2:
        return everything
    kept = everything[
        (everything % stride == 0) | (everything <= edge) | (everything >= n - 1 - edge)
    ]
    if len(kept) > _MOST_KEPT * n:
        return everything
    errors = abs(_interpolation(kept, n) @ factor.csr[kept] - factor.csr).max(axis=0)
    is_smooth = (errors.toarray() <= _MOST_ERROR * abs(factor.csr).max(axis=0).toarray()).all()
    return kept if is_smooth else everything


def find_thinning(x: Kronecker) -> Thinning | None:
    """The thinning of a design; None unless its factors are banded, and some are smooth enough."""
    if not all(factor.banded for factor in x.factors):
        return None
    kept = [_kept_rows(factor) for factor in x.factors]
    if tuple(map(len, kept)) == x.rows:
        return None
    lumping = [
        sparse.identity(n, format="csr") if len(rows) == n else _interpolation(rows, n).T
        for rows, n in zip(kept, x.rows)
    ]
    return Thinning(kept, Kronecker([Factor(matrix, banded=True) for matrix in lumping]))
