"""Slices of arrays, and drawing them: what `plot` and the command line's pictures share."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from glampen._axes import calendars
from glampen._axes.maps import map_axes
from glampen._base import Array, CellValues, optional, reals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.colors import Normalize

_MOST_NAMED_TICKS = 30
_MOST_MARKED_POINTS = 400  # of a series; more get smaller marks


def pyplot() -> ModuleType:
    return optional("matplotlib.pyplot", "plot")


def one_axes(ax: Axes | None) -> Axes:
    return pyplot().subplots(figsize=(7, 4), layout="constrained")[1] if ax is None else ax


def telling_axes(names: Sequence[str], shape: Sequence[int], held: Collection[int]) -> list[int]:
    """The axes to show, at most two: those of a map, or else the first that are longer than one."""
    free = [axis for axis in range(len(shape)) if axis not in held]
    long = [axis for axis in free if shape[axis] > 1]
    if (spatial := map_axes(names)) is not None and set(spatial) <= set(long):
        return list(spatial)
    return long[:2] or free[:1]


def _text(coordinate: object) -> str:
    if isinstance(coordinate, float | np.floating):
        return f"{coordinate:g}"
    text = str(coordinate)
    if text[:1].isdigit():  # a date
        text = text.replace("T", " ", 1)
    return re.sub(r"( 00:00)?:00(\.0+)?$", "", text) if re.search(r"\d \d\d:", text) else text


def _drawable(x: Array) -> Array:
    if calendars.calendar_of(x):
        return calendars.as_years(x)
    return x / np.timedelta64(1, "D") if x.dtype.kind == "m" else x


class View:
    """A slice of a grid: `count` axes are shown, and the others are held at one index."""

    def __init__(
        self, names: Sequence[str], coords: Sequence[Array], held: Mapping[int, int], count: int
    ) -> None:
        self.names, self._given, self.fixed = names, coords, dict(held)
        self.coords = list(map(_drawable, coords))
        self.shape = tuple(map(len, coords))
        others = [axis for axis in range(len(coords)) if axis not in held]
        self.free = list(dict.fromkeys([*telling_axes(names, self.shape, held), *others]))[:count]
        if len(self.free) < count:
            raise ValueError(f"this plot needs {count} free axes; for one axis use plot.profile")
        for axis, n in enumerate(self.shape):
            if axis not in self.free and not -n <= self.fixed.setdefault(axis, n // 2) < n:
                raise ValueError(f"index {self.fixed[axis]} is outside axis {axis}, of length {n}")

    def cut(self, array: Any) -> Array:
        """The part of an array of cells that is shown. Only that part is loaded."""
        if hasattr(array, "dims"):
            array = array.data
        elif not hasattr(array, "shape") or hasattr(array, "iloc"):
            array = reals("y", array)
        index = [
            slice(None) if axis in self.free else self.fixed[axis] if length > 1 else 0
            for axis, length in enumerate(array.shape)
        ]
        array = array[tuple(index)]
        array = array.compute() if hasattr(array, "compute") else array
        in_order = np.broadcast_to(reals("y", array), [self.shape[j] for j in sorted(self.free)])
        return in_order if self.free == sorted(self.free) else in_order.T

    @property
    def title(self) -> str:
        held = sorted(self.fixed.items())
        return ", ".join(f"{self.names[j]} = {_text(self._given[j][k])}" for j, k in held)


def short_dates(ax: Axes, x: Array) -> None:
    if x.dtype.kind == "M":
        dates = optional("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _edges(x: Array) -> Array:
    """The edges of the cells around sorted coordinates. A single one gets a width too."""
    if x.dtype.kind == "U":
        return np.arange(len(x) + 1) - 0.5
    x = x.astype(np.result_type(x, "M8[s]" if x.dtype.kind == "M" else float))
    unit = np.timedelta64(43_200, "s") if x.dtype.kind == "M" else 0.5
    halves = np.diff(x) / 2 if len(x) > 1 else np.array([unit])
    return np.concatenate([x[:1] - halves[:1], x[:-1] + halves[: len(x) - 1], x[-1:] + halves[-1:]])


def image(
    ax: Axes, view: View, values: Array, norm: Normalize, title: str, cmap: str = "viridis"
) -> QuadMesh:
    down, across = (view.coords[j] for j in view.free)
    rows, columns = np.argsort(down), np.argsort(across)
    colours = pyplot().get_cmap(cmap).with_extremes(bad="0.75")
    shown = np.clip(values, norm.vmin, norm.vmax)[rows][:, columns]
    edges = _edges(across[columns]), _edges(down[rows])
    mesh = ax.pcolormesh(*edges, shown, norm=norm, cmap=colours, rasterized=True)
    for ticks, labels in ((ax.xaxis, across[columns]), (ax.yaxis, down[rows])):
        if labels.dtype.kind == "U":
            step = 1 + len(labels) // _MOST_NAMED_TICKS
            ticks.set_ticks(np.arange(len(labels))[::step], labels[::step].tolist())
    if across.dtype.kind == "U":
        ax.tick_params(axis="x", labelrotation=90)
    ax.set(title=title, xlabel=view.names[view.free[1]])
    short_dates(ax, across)
    return mesh


def filled_series(
    ax: Axes, x: Array, y: Array, estimates: Array, band: tuple[Array, Array, str] | None = None
) -> None:
    """Observed values and the estimates in their holes. `band` is two limits and their name."""
    order = np.argsort(x)
    x, y, estimates = x[order], y[order], estimates[order]
    size = 3 if len(x) < _MOST_MARKED_POINTS else 1
    ax.plot(x, np.where(np.isnan(estimates), y, estimates), color="C1", linewidth=1)
    ax.plot(x, y, ".-", color="0.3", linewidth=1, markersize=size, label="observed")
    ax.plot(x, estimates, ".", color="C1", markersize=size + 1, label="filled")
    if band is not None:
        lower, upper, name = band
        ax.fill_between(x, lower[order], upper[order], color="C1", alpha=0.3, lw=0, label=name)
    short_dates(ax, x)


def telling_index(
    observed: CellValues, holes: CellValues, shown: Sequence[int], held: Mapping[int, int]
) -> dict[int, int]:
    """An index for each axis that is not shown: as `held`, or of a slice with many of both."""
    counts = [cells.sum(axis=tuple(shown), keepdims=True) for cells in (observed, holes)]
    seen, missed = map(np.asarray, counts)
    merit = np.minimum(seen, missed) + seen / (seen.max() + 1)
    for axis, k in held.items():
        merit = merit.take([k], axis)
    best = np.argwhere(merit == merit.max())
    index = enumerate(best[len(best) // 2].tolist())
    return {j: held.get(j, k) for j, k in index if j not in shown}


def before_and_after(view: View, y: Array, estimates: Array) -> Array:
    """A slice with its holes, and with them filled. Returns its one or two Axes."""
    whole = np.where(np.isnan(estimates), y, estimates)
    if len(view.free) == 1:
        ax = one_axes(None)
        filled_series(ax, view.coords[view.free[0]], y, estimates)
        ax.set(xlabel=view.names[view.free[0]], title=view.title)
        ax.legend()
        return np.array([ax])
    figure, axes = pyplot().subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    known = whole[np.isfinite(whole)]
    ends = np.quantile(known, [0.002, 0.998]) if len(known) else (0, 1)
    norm = optional("matplotlib.colors", "plot").Normalize(*ends)
    image(axes[0], view, y, norm, "observed (holes in grey)")
    figure.colorbar(image(axes[1], view, whole, norm, "filled"), ax=axes[1])
    axes[0].set_ylabel(view.names[view.free[0]])
    figure.suptitle(view.title)
    return axes
