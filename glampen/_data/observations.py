"""The response of a fit and the arrays that go with it, checked once."""

from __future__ import annotations

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Chunks, cached_property, check_shape, dimensions, is_lazy
from glampen._containers.labels import Labelled
from glampen._data.cells import RawCells, clean
from glampen._data.chunks import ChunkedData
from glampen._data.data import Data, MemoryData
from glampen._families.family import FamilyLike, as_family, describe
from glampen._families.links import Log
from glampen._runtime import require_memory


class Observations:
    """The response and what goes with it. Shapes are checked at once, values when first used."""

    def __init__(
        self,
        y: ArrayLike | Labelled,
        family: FamilyLike,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> None:
        self.labels = y.labels if isinstance(y, Labelled) else None
        self.raw = RawCells(y.values if isinstance(y, Labelled) else y, weights, offset, exposure)
        self.family = as_family(family)
        self.shape: tuple[int, ...] = tuple(np.shape(self.raw.y))
        if np.isnan(self.shape).any():
            raise ValueError("the chunk sizes of y are unknown; call y.compute_chunk_sizes()")
        if not self.shape or 0 in self.shape:
            raise ValueError(f"y must be an array with at least one cell; got shape {self.shape}")
        for name in ("weights", "offset", "exposure"):
            check_shape(name, np.shape(getattr(self.raw, name)), self.shape)
        if exposure is not None and not isinstance(self.family.link, Log):
            raise ValueError(
                f"exposure needs the log link, and the family is {describe(self.family)}; use "
                "family='poisson' for counts, or pass `weights` or `offset`"
            )
        self.lazy = any(map(is_lazy, self.raw))
        if not self.lazy:
            what = f"a fit to {dimensions(self.shape)} cells"
            require_memory(48.0 * math.prod(self.shape), what, "pass y as a Dask array")

    @property
    def names(self) -> tuple[str, ...]:
        return () if self.labels is None else self.labels.names

    @property
    def chunks(self) -> Chunks:
        """The chunks of the largest lazy array. There must be one."""
        lazy = max(filter(is_lazy, self.raw), key=lambda array: array.size)
        by_axis = zip(lazy.chunks, lazy.shape, self.shape)
        return tuple(sizes if m == n else (n,) for sizes, m, n in by_axis)

    def with_data(self, data: Data) -> Observations:
        """The same array with its cells sorted, reweighted or replaced."""
        twin = copy.copy(self)
        twin.data, twin.family = data, data.family
        return twin

    @cached_property
    def data(self) -> Data:
        """The checked cells, in memory or in chunks."""
        if self.lazy:
            return ChunkedData(self.raw, self.chunks, self.family)
        cells, faults = clean(self.raw, self.family, (0,) * len(self.shape))
        faults.report()
        return MemoryData(cells, self.family)
