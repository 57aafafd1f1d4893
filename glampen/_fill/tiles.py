"""Large arrays in overlapping tiles: learning from one of them, and predicting each in turn."""

from __future__ import annotations

import bisect
import copy
import functools
import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from glampen._axes.coordinates import as_labels
from glampen._base import Array, CellValues, DaskArray, Slices, cached_property, is_lazy, optional
from glampen._data.cells import NOTHING_OBSERVED
from glampen._data.trial_holes import forecast_trial
from glampen._fill.panel import Panel, take
from glampen._fill.scales import computed
from glampen._runtime import parallel, thread_limit
from glampen._spectral.lattice import LatticeAxis

# An array of more nodes than the first number is cut into tiles of the second. A model has few
# parameters, so a small tile tells as much of them as the whole would. A forecast needs a longer
# record, and so do many series side by side, since there are more relations to learn.
PREDICTED_NODES = (4_000_000, 2_000_000)
PREDICTED_NODES_OF_A_SERIES = (600_000, 300_000)  # whose tiles still overlap by many thousands
LEARNED_NODES = (600_000, 250_000)
LEARNED_NODES_IF_DEMANDING = (1_200_000, 500_000)
_MANY_SERIES = 25
_LEAST_LIKENESS = 0.01
_OVERLAP = 1 / 12  # of a tile's length, on either side
_TILES_READ = 6  # of a lazy array, to find a typical one

# From a panel in memory and the tile's number to some arrays of its cells, on a leading axis.
TileFunction: TypeAlias = Callable[[Panel, int], Array]


class Window(NamedTuple):
    """A tile along one axis."""

    nodes: slice
    core: slice  # the nodes whose results it supplies
    rows: Array  # those of the data that lie in it
    core_rows: Array  # those in the core, counted among its own rows


def _tile_shape(axes: Sequence[LatticeAxis], most_whole: int, tile_nodes: int) -> list[int]:
    """The shape of a tile. The longest ordered axes are cut to one length, and no other is cut."""
    shape = [axis.length for axis in axes]
    if math.prod(shape) <= most_whole:
        return shape
    longest = max(shape)
    while math.prod(shape) > tile_nodes and longest > 1 / _OVERLAP:
        longest = int(0.98 * longest)
        shape = [min(n, longest) if axis.kind == "ordered" else n for axis, n in zip(axes, shape)]
    return shape


def _window_count(axis: LatticeAxis, length: int) -> int:
    stride = length - 2 * round(_OVERLAP * length)
    return math.ceil((axis.length - length) / stride) + 1


def _tightened(axis: LatticeAxis, length: int) -> int:
    """The shortest windows of which as many cover the axis."""
    count = _window_count(axis, length)
    return bisect.bisect_left(range(length), True, 1, key=lambda n: _window_count(axis, n) <= count)


def _windows(axis: LatticeAxis, length: int) -> list[Window]:
    """Evenly spaced windows of this length, whose cores divide the axis among them."""
    count = _window_count(axis, length)
    starts = np.round(np.linspace(0, axis.length - length, count)).astype(int)
    cuts = [0, *((starts[1:] + starts[:-1] + length) // 2).tolist(), axis.length]
    windows = []
    for start, low, high in zip(starts.tolist(), cuts, cuts[1:]):
        rows = np.flatnonzero((axis.node >= start) & (axis.node < start + length))
        in_core = np.flatnonzero((axis.node[rows] >= low) & (axis.node[rows] < high))
        windows.append(Window(slice(start, start + length), slice(low, high), rows, in_core))
    return windows


def _take_all(array: CellValues, rows: Sequence[Array]) -> CellValues:
    """Some rows along each of the last axes."""
    for axis, some in enumerate(rows, start=array.ndim - len(rows)):
        array = take(array, axis, some)
    return array


class Tile(NamedTuple):
    """A block of the lattice: a window along each axis."""

    windows: tuple[Window, ...]

    @property
    def rows(self) -> list[Array]:
        return [window.rows for window in self.windows]

    @property
    def has_rows(self) -> bool:
        return all(len(window.rows) for window in self.windows)

    @property
    def core(self) -> Slices:
        """The nodes whose results it supplies, among those of the whole lattice."""
        return tuple(window.core for window in self.windows)

    @property
    def inner_core(self) -> Slices:
        """The same nodes, among the tile's own."""
        return tuple(
            slice(core.start - nodes.start, core.stop - nodes.start)
            for nodes, core, _, _ in self.windows
        )

    def cut(self, data: Panel) -> Panel:
        """The tile's part of the data. Where it has no rows it gets one, which is all missing."""
        for number, (window, axis) in enumerate(zip(self.windows, data.lattice)):
            if window.nodes.stop - window.nodes.start < axis.length:
                rows = window.rows if len(window.rows) else np.zeros(1, int)
                coords = as_labels(data.axes[number].coords)[rows]
                options = data.axes[number]._replace(coords=coords, domain=None)
                data = data.rows(number, rows).with_axis(
                    number, options, axis.part(window.nodes, rows)
                )
        return data if self.has_rows else data.without(np.array(True))

    def loaded(self, part: Panel, *arrays: Array | None) -> Panel:
        """A part that was cut from lazy data, with its `arrays` now that they have been read."""
        in_memory = part.replace(**dict(zip(part.raw._fields, arrays)))
        return in_memory.checked(tuple(int(rows[0]) for rows in self.rows))

    def read(self, data: Panel) -> Panel:
        part = self.cut(data)
        return self.loaded(part, *computed(*part.raw)) if data.is_lazy else part


class Tiling:
    """Tiles of one shape that cover a lattice. A small lattice needs only one."""

    def __init__(self, axes: Sequence[LatticeAxis], sizes: tuple[int, int] | None = None) -> None:
        """`sizes` are like `LEARNED_NODES`. By default the tiles are those of a prediction."""
        is_series = sum(axis.length > 1 for axis in axes) == 1
        predicted = PREDICTED_NODES_OF_A_SERIES if is_series else PREDICTED_NODES
        shape = _tile_shape(axes, *(sizes or predicted))
        if sizes is None:
            shape = list(map(_tightened, axes, shape))
        self.windows = list(map(_windows, axes, shape))
        self.tiles = list(map(Tile, itertools.product(*self.windows)))


def _learned_sizes(data: Panel, wanted: CellValues) -> tuple[int, int]:
    """The limits on what is learned from, like `LEARNED_NODES`."""
    series = math.prod(axis.length for axis in data.lattice if axis.kind != "ordered")
    if series >= _MANY_SERIES or data.is_lazy or is_lazy(wanted):
        return LEARNED_NODES_IF_DEMANDING
    is_large = data.y.size > LEARNED_NODES[0] and data.observed.any()
    if is_large and forecast_trial(data.observed, wanted, data.ordered_axes) is not None:
        return LEARNED_NODES_IF_DEMANDING
    return LEARNED_NODES


def _roughness(data: Panel) -> float:
    """The mean absolute difference between neighbours along the longest axis."""
    sizes = np.abs(np.diff(data.y, axis=int(np.argmax(data.shape))))
    return float(np.nansum(sizes) / max(np.count_nonzero(~np.isnan(sizes)), 1))


def _most_typical(tiles: Sequence[Panel], wanted: Sequence[Array]) -> int:
    """A well observed tile that has its share of the `wanted` holes, and the usual roughness."""

    def over_mean(values: Sequence[float]) -> Array:
        return np.maximum(np.divide(values, np.mean(values) or 1.0), _LEAST_LIKENESS)

    observed = np.array([np.count_nonzero(tile.observed) for tile in tiles])
    holes = np.minimum(over_mean(list(map(np.count_nonzero, wanted))), 1)
    roughness = over_mean(list(map(_roughness, tiles)))
    return int(np.argmax(observed * holes * np.minimum(roughness, 1 / roughness)))


class Sample:
    """What candidates learn from: the whole array, or its most typical tile.

    It is read when it is first needed. `wanted` marks the holes that are to be filled.
    """

    def __init__(self, whole: Panel, wanted: CellValues, seed: int) -> None:
        self._whole = whole
        self._wanted = wanted
        self._seed = seed
        self._tiles = Tiling(whole.lattice, _learned_sizes(whole, wanted)).tiles
        self.is_whole = len(self._tiles) == 1

    @cached_property
    def _best(self) -> tuple[Tile, Panel]:
        order = np.random.default_rng(self._seed).permutation(len(self._tiles))
        tiles = (self._tiles[number] for number in order if self._tiles[number].has_rows)
        read = ((tile, tile.read(self._whole)) for tile in tiles)
        observed = (pair for pair in read if pair[1].observed.any())
        some = list(itertools.islice(observed, _TILES_READ if self._whole.is_lazy else None))
        if not some:
            raise ValueError(NOTHING_OBSERVED)
        if len(some) == 1:
            return some[0]
        # Lazy holes would have to be read again, so there all missing cells stand for them.
        wanted = [
            ~part.observed if is_lazy(self._wanted) else _take_all(self._wanted, tile.rows)
            for tile, part in some
        ]
        return some[_most_typical([part for _, part in some], wanted)]

    @property
    def data(self) -> Panel:
        return self._best[1]

    @property
    def most_data(self) -> Panel:
        """As much of the data as is in memory, for what is cheap to learn."""
        return self.data if self._whole.is_lazy else self._whole

    @property
    def wanted(self) -> Array:
        return computed(_take_all(self._wanted, self._best[0].rows))[0]

    def wanting(self, wanted: CellValues) -> Sample:
        """The same sample, for other holes."""
        sample = copy.copy(self)
        sample._wanted = wanted
        return sample

    def with_variables(self, axis: int) -> Sample:
        """The sample with this axis as one of variables. Such an axis is never cut."""
        sample = Sample(self._whole.with_variables(axis), self._wanted, self._seed)
        if "_best" in vars(self) and self.data.shape[axis] == self._whole.shape[axis]:
            sample._best = self._best[0], self.data.with_variables(axis)
        return sample


def _core_results(
    function: TileFunction, tile: Tile, number: int, part: Panel, *arrays: Array | None
) -> Array:
    """One of Dask's tasks: the results for a tile's core."""
    with thread_limit(1):  # Dask has threads of its own
        results = function(tile.loaded(part, *arrays), number)
    return _take_all(results, [window.core_rows for window in tile.windows])


def _lazily(function: TileFunction, count: int, data: Panel, tiling: Tiling) -> DaskArray:
    """`by_tile` as a Dask array, with a task for each tile."""
    dask, da = optional("dask", "dask"), optional("dask.array", "dask")

    def opaque(value: object) -> object:
        """The value, wrapped so that Dask neither searches nor hashes it."""
        return dask.delayed(value, name=f"glampen-{uuid.uuid4().hex}", traverse=False)

    shared = opaque(function)
    blocks = np.empty(len(tiling.tiles), object)
    for number, tile in enumerate(tiling.tiles):
        shape = (count, *(len(window.core_rows) for window in tile.windows))
        if 0 in shape:
            blocks[number] = da.empty(shape)
            continue
        part = tile.cut(data)
        without_arrays = part.map(lambda _: np.zeros(0))
        task = dask.delayed(_core_results)(
            shared, opaque(tile), number, opaque(without_arrays), *part.raw
        )
        blocks[number] = da.from_delayed(task, shape, float)
    joined = da.block(blocks.reshape(list(map(len, tiling.windows))).tolist())
    supplied = [
        np.concatenate([window.rows[window.core_rows] for window in windows])
        for windows in tiling.windows
    ]
    in_order = _take_all(joined, [np.argsort(rows) for rows in supplied])
    return da.rechunk(in_order, (1, *data.observations.chunks))


def by_tile(function: TileFunction, count: int, data: Panel) -> CellValues:
    """The function's `count` arrays for all the cells, shaped (count, *cells); lazy if they are."""
    tiling = Tiling(data.lattice)
    if data.is_lazy:
        return _lazily(function, count, data, tiling)
    if len(tiling.tiles) == 1:
        return function(data, 0)
    results = np.empty((count, *data.shape))

    def put(number: int, tile: Tile) -> None:
        core = [window.core_rows for window in tile.windows]
        if all(map(len, core)):
            places = np.ix_(np.arange(count), *(rows[k] for rows, k in zip(tile.rows, core)))
            results[places] = _take_all(function(tile.cut(data), number), core)

    parallel([functools.partial(put, *numbered) for numbered in enumerate(tiling.tiles)])
    return results
