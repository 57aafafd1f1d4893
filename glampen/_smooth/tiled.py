"""The spectral fit of a Dask array: learned on a sample of tiles, then one task for each tile."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Sequence

import numpy as np

from glampen._base import Array, ConvergenceWarning, DaskArray, optional, warn
from glampen._containers.lazy import like_chunks
from glampen._data.cells import Cells, RawCells, clean
from glampen._data.observations import Observations
from glampen._families.family import Family
from glampen._results.grid import Shifts
from glampen._runtime import progress_bar, thread_limit
from glampen._smooth.settings import Settings
from glampen._smooth.spectral import learn_from_sample
from glampen._spectral.model import SpectralModel
from glampen._spectral.tiles import Tile, Tiling, take
from glampen._spectral.working import Patch


def _cells(family: Family, tile: Tile, *arrays: Array) -> Cells:
    origin = tuple(int(rows[0]) for rows in tile.rows)
    cells, faults = clean(RawCells(*arrays), family, origin)
    faults.report()
    return cells


def _tile_means(
    model: SpectralModel, family: Family, number: int, core: Sequence[Array], *arrays: Array
) -> Array:
    """The fitted means of the rows `core`, which count from the tile's first."""
    tile = model.tiling.tiles[number]
    patch = Patch(_cells(family, tile, *arrays), model.tiling.selection(tile))
    with thread_limit(1):  # Dask has threads of its own
        solved = model.solve(patch)
        field = patch.selection.forward(solved.posterior.field[0])
    if not solved.outcome.converged:
        warn(f"the tile at index {patch.cells.origin} did not converge", ConvergenceWarning)
    raw = RawCells(*arrays)
    eta = (
        model.scaling.level + model.scaling.scale * field + Shifts(raw.offset, raw.exposure).total()
    )
    return take(family.link.mu(eta), core)


def lazy_means(observations: Observations, tiling: Tiling, settings: Settings) -> DaskArray:
    dask, da = optional("dask", "dask"), optional("dask.array", "dask")
    family = observations.family
    arrays = [like_chunks(own, observations.chunks) for own in observations.raw]

    def parts(tile: Tile) -> list[DaskArray | None]:
        return [None if own is None else take(own, tile.rows) for own in arrays]

    def read(tile: Tile) -> Cells:
        return _cells(family, tile, *dask.compute(*parts(tile)))

    with progress_bar(None, "learning", settings.progress) as tick:
        trained = learn_from_sample(tiling, read, family, settings, None, tick).entry.trained
    if not trained.settled:
        warn("the spectrum did not settle; the fill is at its last value", ConvergenceWarning)
    model = dask.delayed(trained.model, name=f"spectrum-{uuid.uuid4().hex}", traverse=False)

    shared_family = dask.delayed(family, traverse=False)

    # For each window of each axis, the rows that it supplies, counted within the window.
    cores = [
        [window.core_rows(axis) for window in windows]
        for axis, windows in zip(tiling.axes, tiling.windows)
    ]
    blocks = np.empty(len(tiling.tiles), object)
    for number, (tile, core) in enumerate(zip(tiling.tiles, itertools.product(*cores))):
        shape = tuple(map(len, core))
        if 0 in shape:
            blocks[number] = da.empty(shape)
            continue
        task = dask.delayed(_tile_means)(model, shared_family, number, core, *parts(tile))
        blocks[number] = da.from_delayed(task, shape, float)
    joined = da.block(blocks.reshape(list(map(len, cores))).tolist())
    supplied = [
        np.concatenate([window.rows[core] for window, core in zip(windows, own)])
        for windows, own in zip(tiling.windows, cores)
    ]
    return da.rechunk(take(joined, [np.argsort(rows) for rows in supplied]), observations.chunks)
