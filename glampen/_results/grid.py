"""What all the fits of a path share, and their evaluation on grids and at points."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import Array, integer, is_lazy, per_axis, reals
from glampen._data.chunks import lazy_cells
from glampen._data.labels import Labels
from glampen._data.observations import Observations
from glampen._designs.design import Design, check_shape
from glampen._designs.operator import Operator
from glampen._runtime import require_memory
from glampen._storable import storable

NOT_SAVED = "not saved"  # stands for an offset or exposure that was a Dask array


@storable("model")
@dataclass(eq=False)
class PredictionGrid:
    design: Design
    shape: tuple[int, ...]
    offset: Any = None
    exposure: Any = None
    labels: Labels | None = None  # names and coordinates of the axes
    chunks: Any = None

    @classmethod
    def of(cls, observations: Observations, design: Design) -> PredictionGrid:
        """The grid of these observations, with its own copy of their offset and exposure."""
        offset, exposure = (
            values if values is None or is_lazy(values) else np.array(reals(name, values))
            for name, values in (
                ("offset", observations.offset),
                ("exposure", observations.exposure),
            )
        )
        chunks = observations.data.chunks
        return cls(design, observations.shape, offset, exposure, observations.labels, chunks)

    @property
    def names(self) -> tuple[str, ...]:
        return () if self.labels is None else self.labels.names

    def axes(self) -> tuple[tuple[str, ...], list[Array]]:
        """A name and coordinates for each axis, made up where it has none."""
        coords = []
        for axis, n in enumerate(self.shape):
            known = [None if self.labels is None else self.labels.coords[axis]]
            bases = (term.bases[axis] for term in self.design.terms.values())
            known += [basis._coordinates() for basis in bases if basis is not None]
            coords.append(next((x for x in known if x is not None), np.arange(n)))
        return self.names or tuple(f"axis{j}" for j in range(len(coords))), coords

    @functools.cached_property
    def operator(self) -> Operator:
        return self.design._operator(self.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "operator"}

    def evaluate(
        self,
        function: Callable[[Operator, Any], Array],
        at: Any = None,
        points: Any = None,
        by: Any = None,
        derivative: Any = None,
        shifts: tuple[Any, Any] | None = None,
    ) -> Any:
        """`function(rows of the design, offset)` for every cell or point.

        `shifts` are an offset and an exposure that replace the model's; None if it needs neither.
        """
        d, design = len(self.shape), self.design
        if at is not None and points is not None:
            raise ValueError("give either `at`, for a grid, or `points`")
        orders = [
            integer("derivative", k, 0)
            for k in per_axis("derivative", derivative, d, self.names, 0)
        ]
        if isinstance(at, Mapping) and not design._takes_rows:
            at = per_axis("at", at, d, self.names)
        if points is not None and design._takes_rows:
            at, points = points, None
        moved = points is not None or not (
            at is None or (isinstance(at, list | tuple) and all(x is None for x in at))
        )
        if points is not None:
            if self.names and hasattr(points, "columns") and set(self.names) <= set(points.columns):
                points = points[list(self.names)]
            parts = list(design._rows(d, points, by, orders))
            ends = np.cumsum([0] + [rows.cells for rows in parts]).tolist()
            given = self._shifts(shifts, (ends[-1],), moved)
            offset = np.broadcast_to(_offset(*given), ends[-1])
            return np.concatenate(
                [function(r, offset[a:b]) for r, a, b in zip(parts, ends, ends[1:])]
            )

        plain = not moved and by is None and not any(orders)
        operator = self.operator if plain else design._operator(self.shape, at, by, orders)
        given = self._shifts(shifts, operator.shape, moved)
        if self.chunks is not None and (not moved or operator.cells > 5e7):
            chunks = self.chunks if not moved else _like(self.chunks, operator.shape)
            result = lazy_cells(_OnBlock(function, operator), chunks, float, given)
        else:
            what = f"a prediction of {operator.cells:,} cells"
            require_memory(24.0 * operator.cells, what, "predict part of the grid with `at`")
            result = function(operator, _offset(*given))
        return result if self.labels is None else self.labels.wrap(result, at)

    def _shifts(self, shifts: Any, shape: tuple[int, ...], moved: bool) -> list[Any]:
        if shifts is None:
            return [None, None]
        result = []
        for name, given in zip(("offset", "exposure"), shifts):
            if given is None and not moved:
                given = getattr(self, name)
            elif given is not None and self.labels is not None and len(shape) == len(self.shape):
                given = self.labels.align(name, given, check=not moved)
            if isinstance(given, str):
                raise ValueError(f"the {name} was a Dask array and was not saved; pass `{name}`")
            check_shape(name, np.shape(given), shape)
            lazy = is_lazy(given) and self.chunks is not None
            result.append(given if given is None or lazy else reals(name, given))
        return result


def _own_copy(name: str, values: Any) -> Any:
    return values if values is None or is_lazy(values) else np.array(reals(name, values))


class _OnBlock:
    def __init__(self, function: Any, operator: Operator) -> None:
        self.function, self.operator = function, operator

    def __call__(self, slices: Any, offset: Any, exposure: Any) -> Array:
        return self.function(self.operator.block(slices), _offset(offset, exposure))


def _like(chunks: Any, shape: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Chunks of about the same size for another shape."""
    steps = [max(sizes) for sizes in chunks]
    return tuple(
        tuple(min(step, n - k * step) for k in range(math.ceil(n / step)))
        for step, n in zip(steps, shape)
    )


def _offset(offset: Any, exposure: Any) -> Any:
    total = 0.0 if offset is None else reals("offset", offset)
    if exposure is None:
        return total
    with np.errstate(divide="ignore", invalid="ignore"):
        return total + np.log(reals("exposure", exposure))
