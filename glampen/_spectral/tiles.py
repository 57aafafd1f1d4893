"""Windows of one shape that cover the lattice: one with a margin, or many that overlap."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glampen._base import Array, CellValues, Slices
from glampen._data.cells import Cells
from glampen._spectral.lattice import LatticeAxis
from glampen._tensor.kronecker import Factor, Kronecker
from glampen._tensor.transforms import AxisTransform, Cosines, Fourier, Transform, fast_length

BYTES_PER_NODE = 250  # while learning
MOST_NODES_WHOLE = 4_000_000  # beyond, learning sees only a sample of tiles
TILE_NODES = 2_000_000
_OVERLAP = 1 / 12  # of a tile's length, on either side
# Cosines force a flat edge, so a long axis gets a margin of missing cells. On a short axis the
# margin gained nothing, and slowed the solver.
_MARGIN = 0.06
_MARGIN_LEAST_LENGTH = 100
_MARGIN_MOST = 500


class Window(NamedTuple):
    """A tile along one axis."""

    start: int  # the node of the lattice at which it begins; negative in a margin
    core: slice  # the nodes of the lattice whose results it supplies
    rows: Array  # those of the data that lie in it

    @property
    def own_core(self) -> slice:
        """The core, counted from the window's start."""
        return slice(self.core.start - self.start, self.core.stop - self.start)

    def core_rows(self, axis: LatticeAxis) -> Array:
        """Which of its rows lie in the core."""
        nodes = axis.node[self.rows]
        return np.flatnonzero((nodes >= self.core.start) & (nodes < self.core.stop))


def take(array: CellValues, rows: Sequence[Array]) -> CellValues:
    """Some rows along each axis; a view, as far as they are consecutive."""
    for axis, own in enumerate(rows):
        consecutive = len(own) > 0 and (np.diff(own) == 1).all()
        array = array[(slice(None),) * axis + (slice(own[0], own[-1] + 1) if consecutive else own,)]
    return array


class Tile(NamedTuple):
    windows: tuple[Window, ...]

    @property
    def rows(self) -> list[Array]:
        return [window.rows for window in self.windows]

    @property
    def is_empty(self) -> bool:
        return any(len(window.rows) == 0 for window in self.windows)

    def cut(self, cells: Cells) -> Cells:
        """The tile's part of all the cells."""
        y, weights, offset = (
            None if own is None else np.ascontiguousarray(take(own, self.rows))
            for own in (cells.y, cells.weights, cells.offset)
        )
        assert y is not None
        return Cells(y, weights, offset, cells.origin)

    @property
    def core(self) -> Slices:
        return tuple(window.core for window in self.windows)

    @property
    def own_core(self) -> Slices:
        return tuple(window.own_core for window in self.windows)


def _with_margin(axis: LatticeAxis) -> int:
    if axis.kind != "ordered" or axis.length < _MARGIN_LEAST_LENGTH:
        return axis.length
    return fast_length(axis.length + 2 * min(round(_MARGIN * axis.length), _MARGIN_MOST))


def _tile_shape(axes: Sequence[LatticeAxis]) -> list[int]:
    """The longest ordered axes, cut to one length. Cycles and categories stay whole."""
    longest = max(axis.length for axis in axes)
    while True:
        shape = [
            fast_length(longest)
            if axis.kind == "ordered" and axis.length > longest
            else axis.length
            for axis in axes
        ]
        if math.prod(shape) <= TILE_NODES or longest <= 1 / _OVERLAP:
            return shape
        longest = int(0.98 * longest)


def _windows(axis: LatticeAxis, length: int) -> list[Window]:
    if length >= axis.length:
        starts = np.array([(axis.length - length) // 2])
    else:
        stride = length - 2 * round(_OVERLAP * length)
        count = math.ceil((axis.length - length) / stride) + 1
        starts = np.round(np.linspace(0, axis.length - length, count)).astype(int)
    cuts = [0, *((starts[1:] + starts[:-1] + length) // 2).tolist(), axis.length]
    return [
        Window(start, slice(low, high), np.flatnonzero((axis.node - start) // length == 0))
        for start, low, high in zip(starts.tolist(), cuts, cuts[1:])
    ]


class Tiling:
    def __init__(self, axes: Sequence[LatticeAxis]) -> None:
        self.axes = list(axes)
        self.lattice_shape = tuple(axis.length for axis in axes)
        if math.prod(self.lattice_shape) <= MOST_NODES_WHOLE:
            self.shape = tuple(map(_with_margin, axes))
        else:
            self.shape = tuple(_tile_shape(axes))
        self.nodes_per_tile = math.prod(self.shape)
        self.windows = list(map(_windows, axes, self.shape))
        self.tiles = list(map(Tile, itertools.product(*self.windows)))

    def transform(self) -> Transform:
        """For categories the cosines are just a mean and some contrasts."""
        parts: list[AxisTransform] = []
        for axis, length in zip(self.axes, self.shape):
            parts.append(Fourier(length) if axis.kind == "cyclic" else Cosines(length))
        return Transform(parts)

    def selection(self, tile: Tile) -> Kronecker:
        """From the tile's nodes to its cells of data. The adjoint sums cells onto nodes."""
        factors = []
        for axis, window, length in zip(self.axes, tile.windows, self.shape):
            identity = sparse.eye_array(length, format="csr")
            factors.append(Factor(identity[axis.node[window.rows] - window.start]))
        return Kronecker(factors)
