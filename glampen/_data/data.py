"""The cells as a source of sums: the interface, and its form in memory. `chunks` has the other."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from glampen._base import Array, CellValues, Chunks, Slices, T, cached_property
from glampen._data.cells import Cells, Summary, summarize
from glampen._designs.operator import Operator
from glampen._families.family import Family

# From a block of cells and its rows of the design to something that adds up, or a tuple of such.
Reducer: TypeAlias = Callable[[Cells, Operator], T]


class Data:
    """Cells that can only be summed over, block by block. That is all that a solver needs."""

    chunks: Chunks | None = None
    shape: tuple[int, ...]
    family: Family
    summary: Summary

    def reduce(self, reducer: Reducer[T], operator: Operator, gram: bool = False) -> T:
        """The sum of `reducer` over the blocks. With `gram`, each can add its share of X' W X."""
        raise NotImplementedError

    def sum_of_y(self, function: Callable[[Array], Array], operator: Operator) -> Array:
        """The weighted sum of a function of y."""
        return self.reduce(lambda cells, _: cells.total(function(cells.y)), operator)

    def scaled(self, by: CellValues) -> Data:
        """The same data with the weights multiplied by an array, which holds cells out."""
        raise NotImplementedError

    def reordered(self, axis: int, order: Array) -> Data:
        """The same data with one axis permuted."""
        raise NotImplementedError

    def cellwise(self, function: Callable[[Slices], Array], dtype: DTypeLike) -> CellValues:
        """The array of cells whose blocks `function` makes; lazy if the data are."""
        raise NotImplementedError

    @property
    def observed(self) -> CellValues:
        raise NotImplementedError

    def with_family(self, family: Family) -> Data:
        return MemoryData(self.in_memory(f"a {type(family).__name__.lower()} fit"), family)

    def in_memory(self, feature: str) -> Cells:
        """All the cells as one block, or an error that names the `feature` that needs them."""
        raise ValueError(
            f"{feature} cannot work by chunk; call .compute() on the arrays if they fit in memory"
        )


class MemoryData(Data):
    """Cells in one block."""

    def __init__(self, cells: Cells, family: Family) -> None:
        self.cells, self.family, self.shape = cells, family, cells.y.shape
        self.summary = summarize(cells, family)

    def reduce(self, reducer: Reducer[T], operator: Operator, gram: bool = False) -> T:
        with np.errstate(all="ignore"):
            return reducer(self.cells, operator)

    @cached_property
    def _histogram(self) -> Cells:
        """The distinct values of y with their total weights. Counts have few of them."""
        values, weights = np.unique(self.cells.y), self.cells.weights
        which = np.searchsorted(values, self.cells.y.ravel())
        totals = np.bincount(which, None if weights is None else weights.ravel())
        return Cells(values, totals.astype(float), None, (0,))

    def sum_of_y(self, function: Callable[[Array], Array], operator: Operator) -> Array:
        return self._histogram.total(function(self._histogram.y))

    def scaled(self, by: CellValues) -> Data:
        return MemoryData(self.cells.scaled(np.asarray(by)), self.family)

    def reordered(self, axis: int, order: Array) -> Data:
        y, weights, offset, origin = self.cells
        weights = None if weights is None else weights.take(order, axis)
        offset = None if offset is None else offset.take(order, axis)
        return MemoryData(Cells(y.take(order, axis), weights, offset, origin), self.family)

    def cellwise(self, function: Callable[[Slices], Array], dtype: DTypeLike) -> CellValues:
        return np.broadcast_to(function(self.cells.slices), self.shape)

    @property
    def observed(self) -> CellValues:
        return self.cells.observed

    def in_memory(self, feature: str) -> Cells:
        return self.cells
