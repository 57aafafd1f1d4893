"""The data that candidates see: one array on a lattice, perhaps with an axis of variables."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import Array, CellValues, T, cached_property, is_lazy, reals
from glampen._containers.gaps import NamedCoordinates
from glampen._containers.labels import Labelled, Labels
from glampen._containers.lazy import like_chunks
from glampen._data.cells import Cells, RawCells, clean
from glampen._data.observations import Observations
from glampen._designs.basis import basis_matrix
from glampen._families.family import Family
from glampen._families.unit_loss import unit_loss
from glampen._psplines.axes import CUBIC, AxisOptions
from glampen._spectral.lattice import LatticeAxis, lattice_axis
from glampen._tensor.kronecker import along_axis
from glampen._tensor.selection import Selection


def take(array: CellValues, axis: int, rows: Array) -> CellValues:
    """Some rows along one axis; a view, if they are consecutive."""
    is_run = len(rows) > 0 and (np.diff(rows) == 1).all()
    return array[(slice(None),) * axis + (slice(rows[0], rows[-1] + 1) if is_run else rows,)]


@dataclass(frozen=True, eq=False)
class Panel:
    """An array with holes, its family, and its axes.

    `weights`, `offset` and `exposure` have as many axes as `y`, and broadcast against it. In memory
    `y` has been checked, and is NaN wherever a cell is missing, for whatever reason.
    """

    y: CellValues
    weights: CellValues | None
    offset: CellValues | None
    exposure: CellValues | None
    family: Family
    axes: tuple[AxisOptions, ...]
    lattice: tuple[LatticeAxis, ...]
    names: tuple[str, ...]  # of the axes; empty if they have none
    variable_axis: int | None = None
    wants_nodes: bool = False  # whether predictions are for the lattice's nodes, or for the cells

    @classmethod
    def of(
        cls, given: Observations, axes: tuple[AxisOptions, ...], lattice: tuple[LatticeAxis, ...]
    ) -> Panel:
        """The panel of the user's observations, on these axes."""

        def spread(name: str, values: Any) -> CellValues | None:
            if values is None:
                return None
            if name == "weights" and np.ma.is_masked(values):
                values = np.ma.filled(values, 0)
            if is_lazy(values):
                values = values.map_blocks(lambda block: reals(name, block), meta=np.empty(0))
            else:
                values = reals(name, values)
            return values[(None,) * (len(given.shape) - values.ndim)]

        y, *others = map(spread, RawCells._fields, given.raw)
        assert y is not None
        y = like_chunks(y, given.chunks) if given.lazy else np.where(given.data.observed, y, np.nan)
        weights, offset, exposure = others
        return cls(y, weights, offset, exposure, given.family, axes, lattice, given.names)

    @property
    def raw(self) -> RawCells:
        return RawCells(self.y, self.weights, self.offset, self.exposure)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.y.shape

    @property
    def is_lazy(self) -> bool:
        return is_lazy(self.y)

    @property
    def is_gaussian(self) -> bool:
        """Whether the family is Gaussian with the identity link, so that eta is in y's units."""
        return unit_loss(self.family).is_quadratic

    @property
    def ordered_axes(self) -> list[int]:
        return [number for number, axis in enumerate(self.lattice) if axis.kind == "ordered"]

    @property
    def smooth_axes(self) -> list[int]:
        """The axes along which a cell has neighbours: the ordered and the cyclic ones."""
        return [number for number, axis in enumerate(self.lattice) if axis.has_neighbours]

    @property
    def variable_count(self) -> int:
        return 1 if self.variable_axis is None else self.shape[self.variable_axis]

    def by_variable(self, array: Array) -> list[Array]:
        """Views of an array of cells or nodes, which keep all their axes."""
        if self.variable_axis is None:
            return [array]
        return np.split(array, self.variable_count, self.variable_axis)

    def joined(self, parts: Iterable[Array]) -> Array:
        """The inverse of `by_variable`."""
        return np.concatenate(list(parts), self.variable_axis or 0)

    @property
    def named_coordinates(self) -> NamedCoordinates:
        """The axes' names and coordinates, with text for those of an axis without order."""
        pairs = zip(self.axes, self.lattice)
        coords = [
            np.array([""]) if nodes.kind == "categorical" else np.asarray(axis.coords)
            for axis, nodes in pairs
        ]
        return NamedCoordinates(self.names, coords)

    def axis_name(self, axis: int) -> str:
        """The axis as a sentence would name it."""
        return f'"{self.names[axis]}"' if self.names else f"axis {axis}"

    @property
    def time_axis(self) -> int | None:
        return self.named_coordinates.time_axis

    @cached_property
    def observed(self) -> CellValues:
        return ~np.isnan(self.y)

    @cached_property
    def cells(self) -> Cells:
        return clean(self.raw, self.family, (0,) * len(self.shape)).cells

    @cached_property
    def mean_weight(self) -> float:
        """The mean weight of the observed cells."""
        return float(self.cells.total(1.0)) / max(int(np.count_nonzero(self.observed)), 1) or 1.0

    @cached_property
    def observations(self) -> Observations:
        labels = Labels(self.names, [None] * len(self.shape))
        y = Labelled(self.y, labels) if self.names else self.y
        return Observations(y, self.family, self.weights, self.offset, self.exposure)

    def replace(self, **changes: Any) -> Panel:
        return dataclasses.replace(self, **changes)

    def map(self, function: Callable[[CellValues], CellValues]) -> Panel:
        """The panel with the function applied to y, and to each array that goes with it."""
        arrays = self.raw._asdict().items()
        return self.replace(**{k: None if v is None else function(v) for k, v in arrays})

    def checked(self, origin: tuple[int, ...]) -> Panel:
        """A part that was just read, checked. Its first cell has this index in the whole array."""
        cells, faults = clean(self.raw, self.family, origin)
        faults.report()
        return self.without(~cells.observed)

    def without(self, hidden: Array) -> Panel:
        """The panel with these cells missing too. Nothing is left of their values."""
        return self.replace(y=np.where(hidden, np.nan, self.y))

    def rows(self, axis: int, rows: Array) -> Panel:
        """The arrays cut down along one axis. Its coordinates are left to `with_axis`."""
        length = self.shape[axis]
        return self.map(lambda a: take(a, axis, rows) if a.shape[axis] == length else a)

    def with_axis(self, axis: int, options: AxisOptions, lattice: LatticeAxis) -> Panel:
        return self.replace(
            axes=(*self.axes[:axis], options, *self.axes[axis + 1 :]),
            lattice=(*self.lattice[:axis], lattice, *self.lattice[axis + 1 :]),
        )

    def with_variables(self, axis: int) -> Panel:
        """The panel with this axis as one of variables: row k becomes a category at node k."""
        labels = np.char.zfill(np.arange(self.shape[axis]).astype(str), 9)
        options = self.axes[axis]._replace(coords=labels)
        as_categories = self.with_axis(axis, options, lattice_axis(labels, None, None))
        return as_categories.replace(variable_axis=axis)

    def with_one_more_axis(self, y: CellValues) -> Panel:
        """The panel for the values `y`, which have a last axis of variables."""
        options = AxisOptions(np.zeros(0), None, None, None, None, CUBIC, separate=True)
        longer = self.map(lambda array: array[..., None]).replace(
            y=y, axes=(*self.axes, options), names=self.names and (*self.names, "channel")
        )
        return longer.with_variables(len(self.shape))

    def along(self, axis: int | None, values: Array) -> Array:
        """A value for each level of one axis, shaped to broadcast against the cells."""
        return values.reshape([-1 if number == axis else 1 for number in range(len(self.shape))])

    @property
    def wanted_shape(self) -> tuple[int, ...]:
        """The shape of a prediction."""
        return tuple(axis.length for axis in self.lattice) if self.wants_nodes else self.shape

    def to_cells(self, at_nodes: Array) -> Array:
        """Values at the nodes, interpolated to the cells."""
        for number, axis in enumerate(self.lattice):
            if axis.is_exact:
                at_nodes = take(at_nodes, number, axis.node)
            else:
                at_nodes = along_axis(basis_matrix(axis.basis), at_nodes, number)
        return at_nodes

    def from_nodes(self, at_nodes: Array) -> Array:
        """Values at the nodes, taken to where predictions are wanted."""
        return at_nodes if self.wants_nodes else self.to_cells(at_nodes)

    def from_nearest_nodes(self, at_nodes: Array) -> Array:
        """`from_nodes` without interpolation, for values that must stay what they are."""
        if not self.wants_nodes:
            for number, axis in enumerate(self.lattice):
                at_nodes = take(at_nodes, number, axis.node)
        return at_nodes

    @property
    def on_nodes(self) -> Panel:
        """The same data with one cell for each node. Cells that share a node are averaged."""
        is_plain = (
            a.is_exact and np.array_equal(a.node, np.arange(a.length)) for a in self.lattice
        )
        return self if all(is_plain) else self._averaged_on_nodes

    @cached_property
    def _averaged_on_nodes(self) -> Panel:
        y, weights, offset, _ = self.cells
        weights = np.ones(y.shape) if weights is None else weights
        totals = self.node_sums(weights)

        def mean(values: Array, otherwise: float) -> Array:
            sums, means = self.node_sums(weights * values), np.full(totals.shape, otherwise)
            return np.divide(sums, totals, out=means, where=totals > 0)

        pairs = list(zip(self.axes, self.lattice))
        return self.replace(
            y=mean(y, np.nan),
            weights=None if np.isin(totals, (0, 1)).all() else totals,
            offset=None if offset is None else mean(offset, 0.0),
            exposure=None,
            axes=tuple(given._replace(coords=axis.node_coordinates()) for given, axis in pairs),
            lattice=tuple(
                dataclasses.replace(axis, node=np.arange(axis.length), is_exact=True)
                for axis in self.lattice
            ),
        )

    def node_sums(self, values: Array) -> Array:
        """For each node, the sum over the cells that lie at it."""
        nodes, shape = zip(*((axis.node, axis.length) for axis in self.lattice))
        return Selection(nodes, shape).adjoint(values)

    @cached_property
    def node_means(self) -> Array:
        """For Gaussian data, the weighted mean of y less its offset at each node, or NaN."""
        nodes = self.on_nodes
        return nodes.y if nodes.offset is None else nodes.y - nodes.offset

    @cached_property
    def _results(self) -> dict[Hashable, Any]:
        return {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A result for these data that several candidates need. One thread computes it."""
        if key not in self._results:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._results:
                    self._results[key] = compute()
        return self._results[key]

    @cached_property
    def _locks(self) -> dict[Hashable, threading.Lock]:
        return {}
