"""The rows of a long table on their grid: from columns to arrays, and from estimates to rows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from glampen._base import Array, warn
from glampen._containers.grid import Grid
from glampen._families.family import as_family
from glampen._families.links import Identity, Log
from glampen._files.options import ReadOptions


def _combined_offsets(grid: Grid, read: Mapping[str, Array], options: ReadOptions) -> Array:
    """The offset of each cell that has several rows. It is the rows' means that add up."""
    link, offset, weights = as_family(options.family).link, read["offset"], read.get("weights")
    if isinstance(link, Identity):
        return grid.spread(offset, weights=weights)
    if not isinstance(link, Log):
        raise ValueError(f"--repeats cannot combine offsets under the {link.name} link")
    exposure, level = (
        read.get("exposure", np.where(np.isfinite(offset), 1.0, np.nan)),
        np.nanmean(offset),
    )
    totals = grid.spread(exposure * np.exp(offset - level), weights=weights)
    with np.errstate(divide="ignore", invalid="ignore"):
        if "exposure" in read:
            totals /= grid.spread(exposure, weights=weights)
        return level + np.log(totals)


def to_arrays(
    grid: Grid, values: Array, sides: Mapping[str, Array], options: ReadOptions
) -> dict[str, Array]:
    """The columns on the grid, by role. `sides` hold a column for each role beside the values."""
    read = {"value": values, **sides}
    where = read.pop("where", None)
    absent = np.isnan(np.array(list(read.values()))).any(axis=0)
    if count := int((absent & ~np.isnan(values)).sum()):
        warn(
            f"{count} row(s) have a value but no weight, offset or exposure; no fill leans on them"
            if options.is_filling
            else f"{count} row(s) have a value but no weight, offset or exposure, and were left out"
        )
    read["value"] = np.where(absent, np.nan, values)
    if grid.has_repeats:
        if options.repeats == "sum" and ("weights" in read or options.family == "binomial"):
            raise ValueError("proportions and weighted values do not add up; use --repeats mean")
        # A row without a value must not add its exposure to that of a row with one.
        has_value = ~np.isnan(grid.spread(read["value"]).ravel()[grid.places])
        read = {role: np.where(absent & has_value, np.nan, column) for role, column in read.items()}
    weights = read.get("weights")
    arrays = {
        role: grid.spread(column, role == "weights", weights) for role, column in read.items()
    }
    if grid.has_repeats and "offset" in read:
        arrays["offset"] = _combined_offsets(grid, read, options)
    if where is not None:
        arrays["where"] = grid.first_of(where)
    return arrays


def row_values(places: Array, is_hole: Array, y: Array, estimates: Array) -> Array:
    """The new values of the rows at these places, with NaN where a row stays as it is.

    The old rows come first, and then the new. A hole in one of several rows for a cell gets the
    value of the others.
    """
    values = np.where(np.isnan(estimates), y, estimates).ravel()[places]
    old = values[: len(is_hole)]
    old[~is_hole] = np.nan
    values[len(is_hole) :] = estimates.ravel()[places[len(is_hole) :]]
    return values


def new_row_order(grid: Grid, new_places: Array) -> tuple[Array, Array]:
    """An order for the new rows, and in that order the row that each follows.

    In a sorted table a new row goes into its place, and otherwise at the end.
    """
    codes, new_codes = (
        np.array(np.unravel_index(places, grid.shape)) for places in (grid.places, new_places)
    )
    steps = np.diff(codes, axis=1)
    order = np.argsort(np.count_nonzero(steps, axis=1), kind="stable")  # the slowest axis first
    ranks = [_ranks(along, n) for along, n in zip(codes, grid.shape)]
    keys, new_keys = (
        np.ravel_multi_index([ranks[j][index[j]] for j in order], [grid.shape[j] for j in order])
        for index in (codes, new_codes)
    )
    is_sorted = (np.diff(keys) >= 0).all()
    after = np.searchsorted(keys, new_keys) - 1
    if not is_sorted:
        after[:] = len(keys) - 1
    by_key = np.argsort(new_keys)
    return by_key, after[by_key]


def _ranks(codes: Array, count: int) -> Array:
    """The order in which a table takes an axis: upward, downward, or as its labels first appear."""
    steps = np.diff(np.unique(codes, return_inverse=True)[1])
    upward, downward = np.count_nonzero(steps == 1), np.count_nonzero(steps == -1)
    if max(upward, downward) >= np.count_nonzero(steps) / 2:
        return np.arange(count)[:: 1 if upward >= downward else -1]
    first = np.full(count, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return np.argsort(np.argsort(first, kind="stable"))
