"""The loss on chunks: X' W X is summed up in a pass, and the inner loop never sees the cells."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from glampen._base import Array, Sparse, cached_property
from glampen._data.cells import Cells
from glampen._data.data import Reducer
from glampen._designs.operator import Operator
from glampen._fitting.loss import CellSums, DataLoss, Evaluation
from glampen._linear.curvature import Curvature
from glampen._runtime import require_memory
from glampen._solvers.interface import Point
from glampen._tensor import separable
from glampen._tensor.gram import Gram


class GramSums(NamedTuple):
    """A chunk's share of the curvature."""

    values: Array  # of X' W X, as `Operator.gram_values` lays them out
    cross: Array
    total: float


class _ChunkSums(NamedTuple):
    value: float
    gradient: Array
    intercept_gradient: float
    gram: GramSums | tuple[()]


class SummedCurvature:
    """X' W X written out, from the shares of all chunks."""

    reads_cells = False

    def __init__(self, operator: Operator, intercept: bool, sums: GramSums) -> None:
        self.operator = operator
        self.cross = sums.cross if intercept else np.zeros(operator.size)
        self.total = sums.total
        self._values = sums.values

    @cached_property
    def matrix(self) -> Sparse:
        return self.operator.gram_matrix(self._values)

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.matrix.dot, self.matrix.diagonal())

    @cached_property
    def lipschitz_bound(self) -> float:
        return float(abs(self.matrix).sum(axis=1).max())


def _gram_sums(rows: Operator, weights: Array) -> GramSums:
    return GramSums(rows.gram_values(weights), rows.adjoint(weights), float(weights.sum()))


def _evaluate_with_gram(cells: Cells, rows: Operator, evaluate: Reducer[CellSums]) -> _ChunkSums:
    sums = evaluate(cells, rows)
    gram = () if sums.working_weights is None else _gram_sums(rows, sums.working_weights)
    return _ChunkSums(sums.value, sums.gradient, sums.intercept_gradient, gram)


class ChunkedLoss(DataLoss):
    """The loss on Dask arrays."""

    def _require_gram(self) -> None:
        """Refuse a design whose X' W X cannot be written out."""
        require_memory(
            200 * self.operator.gram_entries,
            "X'WX, which a fit by chunk must hold,",
            "use fewer basis functions, or banded ones such as B-splines",
        )

    def _pass(self, coef: Array, intercept: float) -> Evaluation:
        if not self.quadratic:
            self._require_gram()
        reducer = functools.partial(_evaluate_with_gram, evaluate=self._evaluator(coef, intercept))
        sums = self.data.reduce(reducer, self.operator, gram=not self.quadratic)
        curvature = None
        if isinstance(sums.gram, GramSums):
            curvature = SummedCurvature(self.operator, self.has_intercept, sums.gram)
        return Evaluation(sums.value, sums.gradient, sums.intercept_gradient, curvature)

    def _curvature(self, point: Point | None, weights: str) -> Curvature:
        """X' W X: from marginal sums if the weights are separable, and otherwise written out."""
        weigh, shape = self.weigher(point), self.data.shape
        is_separable = weights in separable.SEPARABLE_WEIGHTS
        kind = weights if is_separable else "tensor"

        def marginals(cells: Cells, rows: Operator) -> tuple[Array, ...]:
            of_chunk = separable.approximating_sums(weigh(cells, rows), kind)
            parts = zip(of_chunk, itertools.cycle(cells.slices), itertools.cycle(shape))
            return tuple(np.pad(sums, (part.start, n - part.stop)) for sums, part, n in parts)

        def misfits(cells: Cells, rows: Operator) -> int:
            product = separable.expand([(a, w[part]) for (a, w), part in zip(groups, cells.slices)])
            return int(np.count_nonzero(np.abs(weigh(cells, rows) - product) > 1e-12 * product))

        if point is None or is_separable:
            groups = separable.approximation(self.data.reduce(marginals, self.operator), kind)
            if is_separable or not self.data.reduce(misfits, self.operator):
                return self._grouped(lambda: groups)
        self._require_gram()
        sums = self.data.reduce(
            lambda cells, rows: _gram_sums(rows, weigh(cells, rows)), self.operator, gram=True
        )
        return SummedCurvature(self.operator, self.has_intercept, sums)
