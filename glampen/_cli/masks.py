"""Which places --where lets `fill` touch."""

from __future__ import annotations

import numpy as np

from glampen._axes.maps import map_axes, time_axis
from glampen._base import CellValues, warn
from glampen._containers.labels import Labels

EVER_OBSERVED = "ever-observed"
_LEAST_STEPS = 3  # at which a place is empty, for that to look like land


def mask_name(text: str | None) -> str | None:
    """The column, variable or file that has to be read."""
    return None if text is None or text == EVER_OBSERVED else text.partition("=")[0]


def _over_time(labels: Labels) -> tuple[int, ...]:
    """The axes that leave a place when they are taken away."""
    if (axis := time_axis(labels.names, labels.coords)) is not None:
        return (axis,)
    spatial = map_axes(labels.names)
    return () if spatial is None else tuple(set(range(len(labels.names))) - set(spatial))


def allowed_cells(
    text: str | None, mask: CellValues | None, y: CellValues, labels: Labels
) -> CellValues | None:
    """The cells that --where allows, from its forms ever-observed, NAME and NAME=A,B."""
    if text == EVER_OBSERVED:
        if not (axes := _over_time(labels)):
            raise ValueError(f"--where {text} needs an axis of dates, or one that is called time")
        return ~np.isnan(y).all(axis=axes, keepdims=True)
    if text is None or mask is None:
        return None
    name, _, listed = text.partition("=")
    if listed:
        try:
            return np.isin(mask, [float(number) for number in listed.split(",")])
        except ValueError:
            raise ValueError(f"in --where {text}: list numbers after the = sign") from None
    values = np.asarray(np.unique(np.where(np.isnan(mask), 0, mask)))
    if np.count_nonzero(values) > 1:
        shown = ", ".join(f"{value:g}" for value in values[:6])
        raise ValueError(f"{name} has the values {shown}; say which to fill, as --where {name}=1")
    return (mask != 0) & ~np.isnan(mask)


def warn_of_land(y: CellValues, holes: CellValues, labels: Labels) -> None:
    """Warn of places on a map that were filled although they are never observed."""
    axes = _over_time(labels)
    has_map = map_axes(labels.names) is not None
    are_categories = any(np.asarray(labels.coords[j]).dtype.kind == "U" for j in axes)
    if not has_map or are_categories or np.prod([y.shape[j] for j in axes]) < _LEAST_STEPS:
        return
    if count := int((np.isnan(y).all(axis=axes) & holes.any(axis=axes)).sum()):
        warn(
            f"{count:,} place(s) are never observed, as land is in a map of the sea, and were "
            f"filled too; to leave them, pass --where {EVER_OBSERVED} or a mask"
        )
