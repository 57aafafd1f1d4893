"""Which missing cells are to be filled."""

from __future__ import annotations

import functools
import math
import numbers

import numpy as np
from numpy.typing import ArrayLike

from glampen._axes.coordinates import Period, as_period, as_times, origin_of
from glampen._axes.steps import usual_step
from glampen._base import Array, CellValues, PerAxis, check_shape, integer, is_lazy, per_axis, reals
from glampen._containers.containers import Container
from glampen._designs.basis import read_axis


def _allowed(container: Container, where: ArrayLike) -> CellValues:
    shape = container.values.shape
    aligned = container.align("where", where)
    if is_lazy(aligned):
        allowed = aligned.astype(bool)
    else:
        values = reals("where", aligned)
        if not ((values == 0) | (values == 1)).all():
            raise ValueError("where must hold True for the cells to fill, and False elsewhere")
        allowed = values == 1
    allowed = allowed[(None,) * (len(shape) - allowed.ndim)]  # a map serves for every time
    check_shape("where", allowed.shape, shape)
    return allowed


def _cells_in(gap: int | Period, coords: Array | None) -> int:
    """A limit on a gap, in cells."""
    if isinstance(gap, numbers.Number) and not isinstance(gap, np.timedelta64):
        return integer("max_gap", gap, 0)
    is_timed = coords is not None and (coords.dtype.kind == "m" or origin_of(coords))
    if coords is None or not is_timed or as_times(gap) is None:
        raise ValueError("max_gap is a number of cells, or along an axis of times a time span")
    gaps = np.diff(np.unique(read_axis(coords).x))
    return math.floor(as_period(gap) / usual_step(gaps) + 1e-6) if len(gaps) else 1


def _in_longer_run(missing: Array, axis: int, most: int) -> Array:
    from scipy import ndimage  # slow to import

    size = [most + 1 if own == axis else 1 for own in range(missing.ndim)]
    return ndimage.grey_opening(missing.astype(np.uint8), size=size, mode="constant") > 0


def holes_to_fill(
    container: Container,
    missing: CellValues,
    where: ArrayLike | None,
    max_gap: PerAxis[int | Period] | None,
) -> CellValues:
    """The missing cells inside `where`, but for those in a run that `max_gap` rules out."""
    holes = missing if where is None else missing & _allowed(container, where)
    labels = container.labels
    gaps = per_axis("max_gap", max_gap, missing.ndim, () if labels is None else labels.names)
    for axis, gap in enumerate(gaps):
        if gap is None:
            continue
        most = _cells_in(gap, None if labels is None else labels.coords[axis])
        if most >= missing.shape[axis]:
            continue
        too_long = functools.partial(_in_longer_run, axis=axis, most=most)
        if is_lazy(missing):
            holes = holes & ~missing.map_overlap(too_long, {axis: most}, "none", dtype=bool)
        else:
            holes = holes & ~too_long(missing)
    return holes
