"""The spectral penalty behind `smooth` and `fill`, alone or in contest with P-splines."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells
from glampen._data.data import MemoryData
from glampen._data.observations import Observations
from glampen._data.trial_holes import trial_holes
from glampen._families.family import Family
from glampen._psplines.axes import AxisOptions, can_have_splines
from glampen._results.fit import Fit, grid_of, with_details
from glampen._runtime import Tick, progress_bar, require_memory
from glampen._smooth.contest import SpectralEntry, Trial, consider_outliers, judge_splines
from glampen._smooth.finishing import finish_splines
from glampen._smooth.settings import Settings
from glampen._spectral.fitting import spectral_fit
from glampen._spectral.lattice import lattice_axis
from glampen._spectral.model import TOL, sample_patches, train
from glampen._spectral.tiles import BYTES_PER_NODE, Tile, Tiling


class Sampled(NamedTuple):
    entry: SpectralEntry
    trial: Trial | None


def make_tiling(options: Sequence[AxisOptions]) -> Tiling:
    axes = []
    for number, own in enumerate(options):
        try:
            axes.append(lattice_axis(own.coords, own.period, own.domain))
        except ValueError as error:
            raise ValueError(f"on axis {number}: {error}") from None
    tiling = Tiling(axes)
    remedy = "cyclic and categorical axes cannot be cut, so use fewer or shorter ones"
    require_memory(BYTES_PER_NODE * tiling.nodes_per_tile, "the spectral penalty", remedy)
    return tiling


def learn_from_sample(
    tiling: Tiling,
    read: Callable[[Tile], Cells],
    family: Family,
    settings: Settings,
    wanted: Array | None,
    tick: Tick,
) -> Sampled:
    """`wanted` marks the holes that matter, if the array is one tile; by default all do."""
    seed, is_robust = settings.seed, settings.splines.robust
    patches = sample_patches(tiling, read, seed)
    trained = train(tiling, patches, family, settings.tol or TOL, seed, tick)
    trial = None
    if settings.penalty == "auto":
        ordered = [number for number, axis in enumerate(tiling.axes) if axis.kind == "ordered"]
        data = MemoryData(patches[0].cells, family)
        holes = trial_holes(data, ordered, wanted if len(tiling.tiles) == 1 else None)
        trial = Trial(patches[0], holes, trained.model.scaling.unit)
    if trial is None and not is_robust:
        return Sampled(SpectralEntry(trained, None), None)
    entry = consider_outliers(trained, None if is_robust else trial, family, seed, tick)
    return Sampled(entry, trial)


def spectral_smooth(observations: Observations, settings: Settings, wanted: Array | None) -> Fit:
    if observations.lazy:
        raise ValueError(
            "a spectral fit has a coefficient for each cell, so it cannot be held by chunk; "
            "gp.fill fills a Dask array lazily, and penalty='pspline' smooths one"
        )
    tiling, seed = make_tiling(settings.options), settings.seed
    cells = observations.data.in_memory("the spectral penalty")
    with progress_bar(None, "smoothing", settings.progress) as tick:
        entry, trial = learn_from_sample(
            tiling, lambda tile: tile.cut(cells), observations.family, settings, wanted, tick
        )
        finish = functools.partial(spectral_fit, observations, entry.trained, seed, tick)
        if trial is None or len(tiling.tiles) > 1 or not can_have_splines(settings.options):
            return _with_discounts(finish(), settings)
        request = settings.splines._replace(is_rival=True)
        verdict = judge_splines(observations, request, trial, entry, tick)
        if verdict.winner == "spectral":
            fit = finish()
        else:
            fit = finish_splines(observations, verdict.splines, request, settings.tol)
        if verdict.winner == "both":
            fit = finish(averaged_with=fit)
    return with_details(_with_discounts(fit, settings), {"auto": verdict.reason})


def _with_discounts(fit: Fit, settings: Settings) -> Fit:
    """A robust fit always says which cells it discounted, even if there are none."""
    if settings.splines.robust and "discounted" not in fit.details:
        return with_details(fit, {"discounted": np.zeros(grid_of(fit).shape, bool)})
    return fit
