"""The rows of a long table on their grid: from columns to arrays, and from estimates to rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from glampen._base import Array, warn
from glampen._containers.grid import Grid
from glampen._families.family import as_family
from glampen._families.links import Identity, Log
from glampen._files.options import ReadOptions
from glampen._files.source import FLAG, Filled

_RESOLUTION = 1e-7  # of the spread of the values, to which a filled one is written as text


def _combined_offsets(grid: Grid, read: Mapping[str, Array], options: ReadOptions) -> Array:
    """Of repeated rows: it is their means that add up."""
    link, offset, weights = as_family(options.family).link, read["offset"], read.get("weights")
    if isinstance(link, Identity):
        return grid.spread(offset, weights=weights)
    if not isinstance(link, Log):
        raise ValueError(f"--repeats cannot combine offsets under the {link.name} link")
    exposure, level = read.get("exposure", offset * 0 + 1), np.nanmean(offset)
    totals = grid.spread(exposure * np.exp(offset - level), weights=weights)
    with np.errstate(divide="ignore", invalid="ignore"):
        if "exposure" in read:
            totals /= grid.spread(exposure, weights=weights)
        return level + np.log(totals)


def to_arrays(grid: Grid, read: dict[str, Array], options: ReadOptions) -> dict[str, Array]:
    """`read` holds a column for each role."""
    where = read.pop("where", None)
    absent = np.isnan(np.array(list(read.values()))).any(axis=0)
    if count := int((absent & ~np.isnan(read["value"])).sum()):
        warn(f"{count} row(s) have a value but no weight, offset or exposure, and were left out")
    read["value"] = np.where(absent, np.nan, read["value"])
    if grid.has_repeats:
        if options.repeats == "sum" and ("weights" in read or options.family == "binomial"):
            raise ValueError("proportions and weighted values do not add up; use --repeats mean")
        # A row without a value must not add its exposure to that of a row with one.
        has_value = ~np.isnan(grid.spread(read["value"]).ravel()[grid.places])
        read = {role: np.where(absent & has_value, np.nan, own) for role, own in read.items()}
    weights = read.get("weights")
    arrays = {role: grid.spread(own, role == "weights", weights) for role, own in read.items()}
    if grid.has_repeats and "offset" in read:
        arrays["offset"] = _combined_offsets(grid, read, options)
    if where is not None:
        arrays["where"] = grid.first_of(where)
    return arrays


def rounded(values: Array, observed: Array) -> Array:
    """Without the digits that say nothing."""
    known = observed[np.isfinite(observed)]
    size = float(np.quantile(np.abs(known[known != 0]), 0.01)) if known.any() else 1.0
    scale = min(size, known.std() or size)
    return np.round(values, min(-math.floor(math.log10(_RESOLUTION * scale)), 300))


class RowChanges(NamedTuple):
    """With an entry for each row of the table, and then one for each cell that had no row."""

    values: Array  # NaN where a row stays as it is
    extras: dict[str, Array]
    new_places: Array  # on the grid


def row_changes(grid: Grid, is_missing: Array, y: Array, filled: Filled) -> RowChanges:
    """A hole in one of several rows for a cell gets the value of the others."""
    estimates = np.asarray(filled.estimates).ravel()
    has_row = np.zeros(len(estimates), bool)
    has_row[grid.places] = True
    new = np.flatnonzero(~has_row & ~np.isnan(estimates))
    places = np.append(grid.places, new)
    values = estimates[places]
    from_twin = np.flatnonzero(is_missing & np.isnan(values[: len(is_missing)]))
    values[from_twin] = y.ravel()[places[from_twin]]
    extras = {name: np.asarray(own).ravel()[places] for name, own in filled.extras.items()}
    if FLAG in extras:
        extras[FLAG] = (~np.isnan(values)).astype(np.int8)
    return RowChanges(values, extras, new)


def new_row_order(grid: Grid, new_places: Array) -> list[tuple[int, int]]:
    """Each new row, and the row that it follows: in its place if the table is sorted, or else at
    the end."""
    codes, new_codes = (
        np.array(np.unravel_index(own, grid.shape)) for own in (grid.places, new_places)
    )
    steps = np.diff(codes, axis=1)
    order = np.argsort(np.count_nonzero(steps, axis=1), kind="stable")  # the slowest axis first
    ranks = [_ranks(own, n) for own, n in zip(codes, grid.shape)]
    keys, new_keys = (
        np.ravel_multi_index([ranks[j][own[j]] for j in order], [grid.shape[j] for j in order])
        for own in (codes, new_codes)
    )
    is_sorted = (np.diff(keys) >= 0).all()
    after = (
        np.searchsorted(keys, new_keys) - 1 if is_sorted else np.full(len(new_keys), len(keys) - 1)
    )
    return [(k, int(after[k])) for k in np.argsort(new_keys).tolist()]


def _ranks(codes: Array, count: int) -> Array:
    """The order in which a table takes an axis: upward, downward, or as its labels first appear."""
    steps = np.diff(codes)
    upward, downward = np.count_nonzero(steps == 1), np.count_nonzero(steps == -1)
    if max(upward, downward) >= np.count_nonzero(steps) / 2:
        return np.arange(count)[:: 1 if upward >= downward else -1]
    return np.argsort(np.argsort(np.unique(codes, return_index=True)[1]))
