"""The loss on chunks: X' W X is summed up in a pass, and the inner loop never sees the cells."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells
from glampen._designs.operator import Operator
from glampen._fitting.loss import Loss, evaluate_cells
from glampen._runtime import require_memory
from glampen._solvers.interface import Point
from glampen._tensor import separable
from glampen._tensor.gram import Gram


class Summed:
    """A curvature from the sums that `_shares` gives."""

    reads_cells = False

    def __init__(self, operator: Operator, intercept: bool, sums: Any) -> None:
        self.operator, (self._values, cross, self.total) = operator, sums
        self.cross = cross * intercept

    @functools.cached_property
    def matrix(self) -> Any:
        return self.operator.gram_matrix(self._values)

    @functools.cached_property
    def gram(self) -> Gram:
        return Gram(self.matrix.dot, self.matrix.diagonal())

    @functools.cached_property
    def bound(self) -> float:
        return float(abs(self.matrix).sum(axis=1).max())


def _shares(rows: Operator, weights: Array) -> tuple[Array, Array, float]:
    return rows.gram_values(weights), rows.adjoint(weights), float(weights.sum())


def _evaluate_with_gram(cells: Cells, rows: Operator, **arguments: Any) -> Any:
    *sums, weights = evaluate_cells(cells, rows, **arguments)
    return (*sums, 0 if weights is None else _shares(rows, weights))


class ChunkedLoss(Loss):
    def _require_gram(self) -> None:
        require_memory(
            200 * self.operator.gram_entries,
            "X'WX, which a fit by chunk must hold,",
            "use fewer basis functions, or banded ones such as B-splines",
        )

    def _pass(self, coef: Array, intercept: float) -> Any:
        if not self.quadratic:
            self._require_gram()
        reducer = functools.partial(
            _evaluate_with_gram,
            family=self.family,
            coef=coef,
            intercept=intercept,
            scale=self.scale,
        )
        *sums, shares = self.data.reduce(reducer, self.operator, gram=not self.quadratic)
        return *sums, None if self.quadratic else Summed(self.operator, self.has_intercept, shares)

    def _curvature(self, point: Point | None, weights: str) -> Any:
        if point is not None and point.weights is not None and weights == "exact":
            return point.weights
        weigh, shape = self._weigher(point), self.data.shape

        def marginals(cells: Cells, rows: Operator) -> tuple[Array, ...]:
            parts = zip(separable.marginals(weigh(cells, rows)), cells.slices, shape)
            return tuple(np.pad(sums, (part.start, n - part.stop)) for sums, part, n in parts)

        def misfits(cells: Cells, rows: Operator) -> int:
            product = separable.expand([(a, w[part]) for (a, w), part in zip(groups, cells.slices)])
            return int(np.count_nonzero(np.abs(weigh(cells, rows) - product) > 1e-12 * product))

        if point is None or weights == "tensor":
            groups = separable.from_marginals(self.data.reduce(marginals, self.operator))
            if weights == "tensor" or not self.data.reduce(misfits, self.operator):
                return self._grouped(lambda: groups)
        self._require_gram()
        sums = self.data.reduce(
            lambda cells, rows: _shares(rows, weigh(cells, rows)), self.operator, gram=True
        )
        return Summed(self.operator, self.has_intercept, sums)
