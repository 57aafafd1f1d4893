"""How nearly collinear a design's columns are, with each other and with the intercept."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._designs.operator import Operator
from glampen._tensor.kronecker import Factor

_MOST_WORK = 3e8  # rows times columns squared, of a factor whose singular values are taken
_NULL = 1e-12  # of the largest singular value; a smaller one is the rounding of an exact dependence


class Dependence(NamedTuple):
    condition: float  # of X' X with unit columns, leaving out exact dependences
    null: Array  # those, as rows of multipliers for the unit columns


def dependence(columns: Array) -> Dependence:
    norms = np.linalg.norm(columns, axis=0)
    unit = columns / np.where(norms > 0, norms, 1.0)
    _, values, rows = np.linalg.svd(np.linalg.qr(unit, mode="r"))
    rank = int(np.count_nonzero(values > _NULL * values[0]))
    return Dependence(float(values[0] / values[rank - 1]) ** 2 if rank else 1.0, rows[rank:])


def _is_local(factor: Factor) -> bool:
    """B-splines and indicators, whose rows are weights that sum to one."""
    rows = factor.csr
    return factor.banded and rows.data.min(initial=0) >= 0 and np.allclose(rows.sum(axis=1), 1)


def collinearity(operator: Operator, intercept: bool) -> float:
    """The worst condition number of any one factor's Gram matrix; 1 where none can be large, or a
    factor is too large to tell."""
    worst = 1.0
    for block in operator.blocks:
        for factor in block.x.factors:
            n, p = factor.shape
            if max(n, p) * p**2 <= _MOST_WORK and not _is_local(factor):
                ones = np.ones((n, int(intercept)))
                worst = max(worst, dependence(np.hstack([ones, factor.dense])).condition)
    return worst


def written_out(operator: Operator) -> Array:
    """X itself, with a row for each cell."""
    return np.column_stack([operator.forward(own).ravel() for own in np.eye(operator.size)])
