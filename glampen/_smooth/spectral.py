"""The spectral penalty behind `smooth` and `fill`, alone or in contest with P-splines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from glampen._base import Array
from glampen._data.cells import Cells
from glampen._data.observations import Observations
from glampen._families.family import Family
from glampen._results.fit import Fit, with_details
from glampen._runtime import Tick, progress_bar, require_memory
from glampen._smooth.axes import AxisOptions, can_have_splines, spline_axes
from glampen._smooth.contest import (
    SpectralEntry,
    Trial,
    consider_outliers,
    judge_splines,
    trial_holes,
)
from glampen._smooth.psplines import SplineChoice, finish_splines
from glampen._spectral.fitting import spectral_fit
from glampen._spectral.lattice import lattice_axis
from glampen._spectral.model import TOL, sample_patches, train
from glampen._spectral.tiles import BYTES_PER_NODE, Tile, Tiling


class Request(NamedTuple):
    """What `smooth` was asked for, beyond the data."""

    options: Sequence[AxisOptions]
    automatic: bool  # whether outliers and P-splines are considered
    tol: float | None
    seed: int
    progress: bool | None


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
    request: Request,
    wanted: Array | None,
    tick: Tick,
) -> Sampled:
    """`wanted` marks the holes that matter, if the array is one tile; by default all do."""
    patches = sample_patches(tiling, read, request.seed)
    trained = train(tiling, patches, family, request.tol or TOL, request.seed, tick)
    if not request.automatic:
        return Sampled(SpectralEntry(trained, None), None)
    observed = patches[0].cells.observed
    if wanted is None or len(tiling.tiles) > 1:
        wanted = ~observed
    ordered = [number for number, axis in enumerate(tiling.axes) if axis.kind == "ordered"]
    holes = trial_holes(observed, wanted, ordered, request.seed)
    trial = Trial(patches[0], holes, trained.model.scaling.unit)
    return Sampled(consider_outliers(trained, trial, family, request.seed, tick), trial)


def spectral_smooth(observations: Observations, request: Request, wanted: Array | None) -> Fit:
    if observations.lazy:
        raise ValueError(
            "a spectral fit has a coefficient for each cell, so it cannot be held by chunk; "
            "gp.fill fills a Dask array lazily, and penalty='pspline' smooths one"
        )
    tiling = make_tiling(request.options)
    cells = observations.data.in_memory("the spectral penalty")
    with progress_bar(None, "smoothing", request.progress) as tick:
        entry, trial = learn_from_sample(
            tiling, lambda tile: tile.cut(cells), observations.family, request, wanted, tick
        )
        if trial is None or len(tiling.tiles) > 1 or not can_have_splines(request.options):
            return spectral_fit(observations, entry.trained, request.seed, tick)
        axes = spline_axes(request.options)
        verdict = judge_splines(observations, axes, trial, entry, request.seed, tick)
        if verdict.winner == "spectral":
            fit = spectral_fit(observations, entry.trained, request.seed, tick)
        else:
            choice = SplineChoice.of(verdict.splines, axes)
            fit = finish_splines(observations, choice, request.tol, None, request.progress)
        if verdict.winner == "both":
            fit = spectral_fit(observations, entry.trained, request.seed, tick, averaged_with=fit)
    return with_details(fit, {"auto": verdict.reason})
