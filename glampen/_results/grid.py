"""What all the fits of a path share, and their evaluation on grids and at points."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from glampen._axes.coordinates import Coordinates
from glampen._base import (
    Array,
    ByAxis,
    CellResult,
    CellValues,
    Chunks,
    PerAxis,
    Slices,
    cached_property,
    check_shape,
    integer,
    is_lazy,
    per_axis,
    reals,
    spans,
)
from glampen._containers.labels import Labels, is_data_array
from glampen._containers.lazy import lazy_cells
from glampen._data.observations import Observations
from glampen._designs.basis import basis_coordinates
from glampen._designs.design import Design, structure_of
from glampen._designs.operator import Operator
from glampen._designs.structure import Multipliers, NewGrid, Structure
from glampen._runtime import require_memory, thread_limit, threads_asked_for
from glampen._storable import storable
from glampen._tables.columns import Columns

NOT_SAVED = "not saved"  # stands for an offset or exposure that was a Dask array
_MOST_CELLS_IN_MEMORY = 5e7  # on a new grid, for a model that was fitted by chunk

# Bare coordinates are for a single axis, and columns for a Table.
At: TypeAlias = NewGrid | ByAxis[Coordinates | None] | Coordinates | Columns
# From some rows of the design and their offset to a value for each.
RowFunction: TypeAlias = Callable[[Operator, Array | float], Array]


class Shifts(NamedTuple):
    """The known parts of the linear predictor."""

    offset: ArrayLike | None = None
    exposure: ArrayLike | None = None

    def total(self) -> Array | float:
        total = 0.0 if self.offset is None else reals("offset", self.offset)
        if self.exposure is None:
            return total
        with np.errstate(divide="ignore", invalid="ignore"):
            return total + np.log(reals("exposure", self.exposure))


class NamedAxes(NamedTuple):
    """A name and coordinates for every axis."""

    names: tuple[str, ...]
    coords: list[Array]


@storable("model")
@dataclass(eq=False)
class PredictionGrid:
    """The design and the cells of a fit, without the response. It evaluates predictions."""

    design: Design
    shape: tuple[int, ...]
    offset: CellValues | str | None = None
    exposure: CellValues | str | None = None
    labels: Labels | None = None
    chunks: Chunks | None = None
    is_weighted: bool = False

    # Neither a file nor a pickle holds these. They are no fields, so they have no annotations.
    weights = cast(CellValues | None, None)
    threads = cast(int | None, None)

    @classmethod
    def of(cls, observations: Observations, design: Design) -> PredictionGrid:
        """The grid of these observations, with its own copy of what goes with them."""
        offset = _private_copy("offset", observations.raw.offset)
        exposure = _private_copy("exposure", observations.raw.exposure)
        chunks = observations.data.chunks
        grid = cls(design, observations.shape, offset, exposure, observations.labels, chunks)
        grid.weights = _private_copy("weights", observations.raw.weights)
        grid.is_weighted = grid.weights is not None
        grid.threads = threads_asked_for()
        return grid

    @property
    def lacks_weights(self) -> bool:
        return self.is_weighted and self.weights is None

    def data_keywords(self) -> dict[str, CellValues]:
        """The weights, offset and exposure, as far as it has them."""
        arrays = {"weights": self.weights, "offset": self.offset, "exposure": self.exposure}
        if self.weights is not None and not is_lazy(self.weights):
            arrays["weights"] = np.nan_to_num(self.weights)  # a masked weight is zero
        return {
            k: array for k, array in arrays.items() if not (array is None or isinstance(array, str))
        }

    def like_y(self, values: CellResult) -> CellResult:
        """With the name and attributes of the response."""
        if is_data_array(values) and self.labels is not None and self.labels.extra is not None:
            values.name, values.attrs = self.labels.extra["name"], dict(self.labels.extra["attrs"])
        return values

    @property
    def names(self) -> tuple[str, ...]:
        return () if self.labels is None else self.labels.names

    def axes(self) -> NamedAxes:
        """A name and coordinates for each axis, made up where it has none."""
        coords = []
        for axis, n in enumerate(self.shape):
            bases = (term.bases[axis] for term in self.design.terms.values())
            known = [basis_coordinates(basis) for basis in bases if basis is not None]
            if self.labels is not None:  # the index of a table may be there by accident
                known.insert(len(known) if self.labels.is_table else 0, self.labels.coords[axis])
            coords.append(next((x for x in known if x is not None), np.arange(n)))
        return NamedAxes(self.names or tuple(f"axis{j}" for j in range(len(coords))), coords)

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.design)

    @cached_property
    def operator(self) -> Operator:
        return self.structure.operator(self.shape)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def evaluate(
        self,
        function: RowFunction,
        at: At | None = None,
        points: ArrayLike | Columns | None = None,
        by: Multipliers | None = None,
        derivative: PerAxis[int] | None = None,
        shifts: Shifts | None = None,
    ) -> CellResult:
        """The function in every cell, or at every point.

        `shifts` replace the model's own; None means that the function needs neither.
        """
        d = len(self.shape)
        if at is not None and points is not None:
            raise ValueError("give either `at`, for a grid, or `points`")
        orders = per_axis("derivative", derivative, d, self.names, 0)
        orders = [integer("derivative", order, 0) for order in orders]
        if self.structure.takes_rows:
            return self._on_grid(function, points if at is None else at, by, orders, shifts)
        if points is not None:
            return self._at_points(function, points, by, orders, shifts)
        return self._on_grid(function, self._listed(at), by, orders, shifts)

    def _listed(self, at: object) -> object:
        """`at` as a list with an entry for each axis."""
        d = len(self.shape)
        if isinstance(at, Mapping):
            return per_axis("at", at, d, self.names)
        is_bare = d == 1 and at is not None and not (isinstance(at, list | tuple) and len(at) == 1)
        return [at] if is_bare else at

    def labels_at(self, at: object) -> Labels | None:
        """The labels of the results on this grid."""
        if self.labels is None or at is None:
            return self.labels
        if self.structure.takes_rows or not isinstance(at := self._listed(at), list | tuple):
            return None
        return self.labels.moved(at)

    def align(self, name: str, values: ArrayLike | None, at: object = None) -> ArrayLike | None:
        """An array of the user's, put in the order of this grid if it has labels."""
        labels = self.labels_at(at)
        return values if labels is None or values is None else labels.align(name, values)

    def _at_points(
        self,
        function: RowFunction,
        points: ArrayLike | Columns,
        by: Multipliers | None,
        orders: list[int],
        shifts: Shifts | None,
    ) -> Array:
        if self.names and set(self.names) <= set(getattr(points, "columns", ())):
            points = cast(Columns, points)[list(self.names)]
        parts = list(self.structure.at_points(len(self.shape), points, by, orders))
        places = spans(rows.cells for rows in parts)
        count = places[-1].stop
        offset = np.broadcast_to(self._resolve(shifts, (count,), True, None).total(), count)
        return np.concatenate([function(rows, offset[place]) for rows, place in zip(parts, places)])

    def _on_grid(
        self,
        function: RowFunction,
        at: object,
        by: Multipliers | None,
        orders: list[int],
        shifts: Shifts | None,
    ) -> CellResult:
        unmoved = at is None or (isinstance(at, list | tuple) and all(x is None for x in at))
        labels = self.labels_at(at)
        if unmoved and by is None and not any(orders):
            operator = self.operator
        else:
            if by is not None and labels is not None:
                by = {name: labels.align("by", values) for name, values in by.items()}
            operator = self.structure.operator(self.shape, at, by, orders)
        shifts = self._resolve(shifts, operator.shape, not unmoved, labels)
        if self.chunks is not None and (unmoved or operator.cells > _MOST_CELLS_IN_MEMORY):
            chunks = self.chunks if unmoved else _like(self.chunks, operator.shape)
            result = lazy_cells(_OnBlock(function, operator), chunks, float, shifts)
        else:
            what = f"a prediction of {operator.cells:,} cells"
            require_memory(24.0 * operator.cells, what, "predict part of the grid with `at`")
            with contextlib.nullcontext() if self.threads is None else thread_limit(self.threads):
                result = function(operator, shifts.total())
        return result if labels is None else labels.wrap(result)

    def _resolve(
        self, shifts: Shifts | None, shape: tuple[int, ...], moved: bool, labels: Labels | None
    ) -> Shifts:
        """The shifts given, aligned and checked, or on the original grid those of the fit."""
        if shifts is None:
            return Shifts()
        resolved = []
        for name, values in shifts._asdict().items():
            if values is None and not moved:
                values = getattr(self, name)
            elif values is not None and labels is not None:
                values = labels.align(name, values)
            if isinstance(values, str):
                raise ValueError(f"the {name} was a Dask array and was not saved; pass `{name}`")
            check_shape(name, np.shape(values), shape)
            stays_lazy = is_lazy(values) and self.chunks is not None
            resolved.append(values if values is None or stays_lazy else reals(name, values))
        return Shifts(*resolved)


def _private_copy(name: str, values: ArrayLike | None) -> CellValues | None:
    return values if values is None or is_lazy(values) else np.array(reals(name, values))


class _OnBlock:
    """A `RowFunction` on one chunk, in a form that Dask can send to a worker."""

    def __init__(self, function: RowFunction, operator: Operator) -> None:
        self.function = function
        self.operator = operator

    def __call__(self, slices: Slices, offset: Array | None, exposure: Array | None) -> Array:
        return self.function(self.operator.block(slices), Shifts(offset, exposure).total())


def _like(chunks: Chunks, shape: tuple[int, ...]) -> Chunks:
    """Chunks of about the same size for another shape."""
    steps = [max(sizes) for sizes in chunks]
    return tuple(
        tuple(min(step, n - k * step) for k in range(math.ceil(n / step)))
        for step, n in zip(steps, shape)
    )
