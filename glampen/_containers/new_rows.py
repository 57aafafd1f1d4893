"""The option `step`: adding the rows that are absent from a table or a labelled array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from glampen._axes.absent import absent_coordinates, read_step
from glampen._axes.coordinates import as_positions
from glampen._axes.date_text import written_like
from glampen._base import Array
from glampen._containers.frames import Frame, dates_like
from glampen._containers.table_roles import coordinates, group_codes


class NewRows(NamedTuple):
    """The rows that a table lacks along one axis."""

    coords: Array
    sources: Array  # for each, the row before it in its own group


def new_rows(name: str, coords: Array, groups: Array, step: object, zone: object = None) -> NewRows:
    """The rows that are absent at this `step`.

    `coords` and `groups` have an entry for each row. Each group is completed within its own record.
    """
    order = np.argsort(groups, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    distinct = [np.unique(coords[rows], return_index=True) for rows in members]
    if (span := read_step(name, step, [values for values, _ in distinct])) is None:
        return NewRows(coords[:0], np.zeros(0, int))
    absent = [absent_coordinates(values, span, zone) for values, _ in distinct]
    sources = [
        rows[first[found.after]] for rows, (_, first), found in zip(members, distinct, absent)
    ]
    return NewRows(np.concatenate([found.coords for found in absent]), np.concatenate(sources))


def merged_order(coords: Array, groups: Array, new: NewRows) -> Array:
    """An order for the old rows followed by the new, in which the old ones keep theirs.

    A table that is sorted by this axis stays so. Otherwise a new row stands beside the one before
    it.
    """
    ranks = np.unique(np.concatenate([coords, new.coords]), return_inverse=True)[1]
    steps = np.diff(ranks[: len(coords)])
    within = steps[np.diff(groups) == 0]
    direction = -1 if np.count_nonzero(within < 0) > np.count_nonzero(within > 0) else 1
    rows = np.concatenate([np.arange(len(coords)), new.sources])
    if (steps >= 0).all() or (steps <= 0).all():
        direction = 1 if (steps >= 0).all() else -1
        first_rows = np.unique(groups, return_index=True)[1]
        is_new = np.arange(len(rows)) >= len(coords)
        by_group = np.lexsort([first_rows[groups[rows]], direction * ranks])
        keeps_order = (np.diff(by_group[~is_new[by_group]]) > 0).all()
        return by_group if keeps_order else np.argsort(direction * ranks, kind="stable")
    return np.lexsort([direction * ranks, rows])


def with_absent_rows(
    frame: Frame, axes: Sequence[int], axis: int, step: object
) -> tuple[Frame, Array]:
    """The frame with its absent rows, and for each row the old one that it is, or -1.

    A new row begins as a copy of the one before it, with its own coordinate in the column `axis`.
    """
    coords = coordinates(frame, axis)
    groups = group_codes([coordinates(frame, k) for k in axes if k != axis], len(frame))
    name = "the index" if frame.names[axis] is None else repr(frame.names[axis])
    zone = frame.zone(axis) if coords.dtype.kind == "M" else None
    new = new_rows(name, coords, groups, step, zone)
    if not len(new.coords):
        return frame, np.arange(len(frame))
    values = new.coords
    if frame.content(axis) in ("text", "category"):
        if coords.dtype.kind != "M":
            raise ValueError(f"{name} holds labels, so no new ones can be made for a step")
        texts = written_like(values, new.sources, frame.labels(axis).tolist(), coords)
        values = np.array(texts, object)
    order = merged_order(coords, groups, new)
    longer = frame.take(np.concatenate([np.arange(len(frame)), new.sources])[order])
    is_new = order >= len(frame)
    longer = longer.changed({axis: (np.flatnonzero(is_new), values[order[is_new] - len(frame)])})
    return longer, np.where(is_new, -1, order)


def reindexed(labelled: Any, dim: str, step: object) -> Any:
    """A DataArray or a Dataset, with NaN at the coordinates that were absent along a dimension."""
    if dim not in labelled.indexes or not labelled.indexes[dim].is_unique:
        raise ValueError(f"a step needs distinct coordinates along {dim!r}")
    index = labelled.indexes[dim]
    coords, groups = as_positions(index), np.zeros(len(index), int)
    new = new_rows(repr(dim), coords, groups, step, getattr(index, "tz", None))
    if not len(new.coords):
        return labelled
    if index.dtype.kind in "iuf":
        is_kept = index.dtype.kind == "f" or not (new.coords % 1).any()
        values = np.append(coords, new.coords).astype(index.dtype if is_kept else float)
    elif coords.dtype == object:
        values = np.append(coords, new.coords)
    else:
        values = index.append(dates_like(new.coords, index))
    longer = labelled.reindex({dim: values[merged_order(coords, groups, new)]})
    longer[dim].attrs, longer[dim].encoding = labelled[dim].attrs, labelled[dim].encoding
    return longer
