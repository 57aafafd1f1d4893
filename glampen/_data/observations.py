"""The response of a fit and the arrays that go with it, checked once."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import dimensions, is_lazy
from glampen._data.cells import clean
from glampen._data.chunks import ChunkedData
from glampen._data.data import Data, MemoryData
from glampen._data.labels import Labelled
from glampen._designs.design import check_shape
from glampen._families.family import as_family
from glampen._families.links import Log
from glampen._runtime import require_memory


@dataclass
class Observations:
    """The response and what goes with it. Shapes are checked at once, values when first used."""

    y: Any
    family: Any
    weights: Any = None
    offset: Any = None
    exposure: Any = None
    labels: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.y, Labelled):
            self.y, self.labels = self.y
        self.family = as_family(self.family)
        self.shape: tuple[int, ...] = tuple(np.shape(self.y))
        if any(n != n for n in self.shape):
            raise ValueError("the chunk sizes of y are unknown; call y.compute_chunk_sizes()")
        if not self.shape or 0 in self.shape:
            raise ValueError(f"y must be an array with at least one cell; got shape {self.shape}")
        for name in ("weights", "offset", "exposure"):
            check_shape(name, np.shape(getattr(self, name)), self.shape)
        if self.exposure is not None and not isinstance(self.family.link, Log):
            raise ValueError(
                f"exposure needs the log link, and the family is {self.family._name}; use "
                "family='poisson' for counts, or pass `weights` or `offset`"
            )
        self._arrays = (self.y, self.weights, self.offset, self.exposure)
        self.lazy = any(map(is_lazy, self._arrays))
        if not self.lazy:
            what = f"a fit to {dimensions(self.shape)} cells"
            require_memory(48.0 * math.prod(self.shape), what, "pass y as a Dask array")

    @property
    def names(self) -> tuple[str, ...]:
        return () if self.labels is None else self.labels.names

    @functools.cached_property
    def data(self) -> Data:
        if self.lazy:
            lazy = max(filter(is_lazy, self._arrays), key=lambda array: array.size)
            own = zip(lazy.chunks, lazy.shape, self.shape)
            chunks = tuple(sizes if m == n else (n,) for sizes, m, n in own)
            return ChunkedData(self._arrays, chunks, self.family)
        cells, faults = clean(*self._arrays, self.family, (0,) * len(self.shape))
        faults.report()
        return MemoryData(cells, self.family)
