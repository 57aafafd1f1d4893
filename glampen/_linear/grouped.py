"""Curvatures whose weights are at hand."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from glampen._base import Array, Sparse, cached_property
from glampen._designs.operator import Operator
from glampen._tensor import separable
from glampen._tensor.gram import Gram
from glampen._tensor.separable import Groups


class GroupedCurvature:
    """X' W X for weights that are at hand, in groups of axes."""

    def __init__(self, operator: Operator, intercept: bool, groups: Callable[[], Groups]) -> None:
        self.operator = operator
        self.intercept = intercept
        self._groups = groups

    @cached_property
    def groups(self) -> Groups:
        return self._groups()

    @cached_property
    def gram(self) -> Gram:
        return self.operator.gram(self.groups)

    @property
    def reads_cells(self) -> bool:
        return len(self.groups) == 1 < len(self.operator.shape)

    @cached_property
    def matrix(self) -> Sparse:
        return self.operator.gram_matrix(self.operator.grouped_values(self.groups))

    def weighted_columns(self, index: Array, is_centred: bool) -> Array:
        """Some columns of W^(1/2) X, each in a row; if asked, less their weighted means."""
        weights = np.maximum(separable.expand(self.groups), 0).ravel()
        columns = self.operator.columns(index)
        if is_centred:
            columns -= (columns @ weights / weights.sum())[:, None]
        columns *= np.sqrt(weights)
        return columns

    @cached_property
    def cross(self) -> Array:
        if not self.intercept:
            return np.zeros(self.operator.size)
        return self.operator.weighted_sums(self.groups)

    @cached_property
    def total(self) -> float:
        return math.prod(float(weights.sum()) for _, weights in self.groups)

    @cached_property
    def lipschitz_bound(self) -> float:
        return self.operator.norm_bound * math.prod(float(w.max()) for _, w in self.groups)


class CellCurvature(GroupedCurvature):
    """X' W X for a weight in each cell."""

    def __init__(
        self, operator: Operator, intercept: bool, weights: Array, may_separate: bool = True
    ) -> None:
        group = separable.separate if may_separate else separable.together
        super().__init__(operator, intercept, functools.partial(group, weights))
        self.weights = weights

    @cached_property
    def thinned(self) -> GroupedCurvature | None:
        """An approximation from fewer cells; None if that would save nothing.

        It keeps the true diagonal, which decides when a fit has converged.
        """
        thinned = self.operator.thinned
        if thinned is None or not self.reads_cells:
            return None
        groups = separable.together(thinned.lumping.forward(self.weights))
        curvature = GroupedCurvature(thinned.operator, self.intercept, lambda: groups)
        curvature.gram.take_diagonal_from(self.gram)
        return curvature
