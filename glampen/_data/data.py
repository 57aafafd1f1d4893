"""The cells as a source of sums. This one holds them in memory; `chunks` has the other."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells, Summary, summarize
from glampen._designs.operator import Operator
from glampen._families.family import Family

Slices = tuple[slice, ...]
# From a block of cells and its rows of the design to something that adds up, or a tuple of such.
Reducer = Callable[[Cells, Any], Any]


class Data:
    chunks: tuple[tuple[int, ...], ...] | None = None
    shape: tuple[int, ...]
    family: Family
    summary: Summary

    def reduce(self, reducer: Reducer, operator: Operator | None = None, gram: bool = False) -> Any:
        """The sum of `reducer` over the blocks. With `gram`, each can add its share of X' W X."""
        raise NotImplementedError

    def scaled(self, by: Any) -> Data:
        """The same data with the weights multiplied by an array, which holds cells out."""
        raise NotImplementedError

    def reordered(self, axis: int, order: Array) -> Data:
        """The same data with one axis permuted."""
        raise NotImplementedError

    def cellwise(self, function: Callable[[Slices], Array], dtype: Any) -> Any:
        """The array of cells whose blocks `function` makes; lazy if the data are."""
        raise NotImplementedError

    @property
    def observed(self) -> Any:
        raise NotImplementedError

    def in_memory(self, feature: str) -> Cells:
        raise ValueError(
            f"{feature} cannot work by chunk; call .compute() on the arrays if they fit in memory"
        )


class MemoryData(Data):
    def __init__(self, cells: Cells, family: Family) -> None:
        self.cells, self.family, self.shape = cells, family, cells.y.shape
        self.summary = summarize(cells, family)

    def reduce(self, reducer: Reducer, operator: Operator | None = None, gram: bool = False) -> Any:
        with np.errstate(all="ignore"):
            return reducer(self.cells, operator)

    def scaled(self, by: Any) -> Data:
        return MemoryData(self.cells.scaled(np.asarray(by)), self.family)

    def reordered(self, axis: int, order: Array) -> Data:
        arrays: Any = [None if own is None else own.take(order, axis) for own in self.cells[:3]]
        return MemoryData(Cells._make([*arrays, self.cells.origin]), self.family)

    def cellwise(self, function: Callable[[Slices], Array], dtype: Any) -> Any:
        return np.broadcast_to(function(self.cells.slices), self.shape)

    @property
    def observed(self) -> Any:
        return self.cells.observed

    def in_memory(self, feature: str) -> Cells:
        return self.cells
