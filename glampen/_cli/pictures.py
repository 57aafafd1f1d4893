"""The picture of --plot: which slice it shows, and writing it."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

from glampen import _drawing, plot
from glampen._axes.coordinates import as_numbers, level_codes, origin_of
from glampen._base import CellValues, optional
from glampen._cli.model_options import axis_named, axis_values, by_axis
from glampen._containers.labels import Labels
from glampen._results.fit import Fit
from glampen._results.replacing import replacing

_DOTS_PER_INCH = 110


def _nearest(text: str, labels: Labels, axis: int, length: int) -> int:
    """The index of a coordinate."""
    x, wanted = labels.coords[axis], axis_values(text, labels, axis)
    x = np.arange(length) if x is None else x
    if len(wanted) != 1:
        raise ValueError("give one coordinate")
    if x.dtype.kind == "U":
        return int(level_codes("the slice", wanted, x)[0])
    known, (place,) = (as_numbers("the slice", values, origin_of(x)) for values in (x, wanted))
    margin = np.ptp(known) / max(length - 1, 1) or 1.0
    if not known.min() - margin <= place <= known.max() + margin:
        raise ValueError("that lies outside the axis")
    return int(np.abs(known - place).argmin())


class Picture:
    """The picture that the flags ask for. Their choice of a slice is checked before the fit."""

    def __init__(self, flags: Namespace, labels: Labels, shape: tuple[int, ...]) -> None:
        self._path, self._labels, self._shape, names = flags.plot, labels, shape, labels.names

        def nearest(text: str, axis: int) -> int:
            return _nearest(text, labels, axis, shape[axis])

        self._held = by_axis("--plot-at", flags.plot_at, names, nearest) or {}
        self._shown = [axis_named(name, names) for name in flags.plot_axes or ()]
        if len(self._shown) > 2 or len({*self._shown} - {*self._held}) < len(self._shown):
            raise ValueError("--plot-axes names one or two axes that --plot-at does not hold")
        self._shown = self._shown or _drawing.telling_axes(names, shape, self._held)
        if not self._shown and flags.plot is not None:
            raise ValueError("--plot-at must leave an axis to show")

    def _index(self, observed: CellValues, holes: CellValues) -> dict[int, int]:
        return _drawing.telling_index(observed, holes, self._shown, self._held)

    def _save(self, axes: Any) -> None:
        pyplot = optional("matplotlib.pyplot", "plot")
        with replacing(self._path) as temporary:
            axes.figure.savefig(temporary, dpi=_DOTS_PER_INCH)
        pyplot.close(axes.figure)

    def draw_fit(self, fit: Fit, y: CellValues) -> None:
        if self._path is None:
            return
        index = self._index(~np.isnan(y), np.isnan(y))
        if len(self._shown) == 1:
            self._save(plot.profile(fit, self._shown[0], index, y=y))
        else:
            self._save(plot.slices(fit, y, index)[0])

    def draw_filling(self, y: CellValues, estimates: CellValues) -> None:
        if self._path is None:
            return
        coords = [
            np.arange(n) if x is None else x for x, n in zip(self._labels.coords, self._shape)
        ]
        index = self._index(~np.isnan(y), ~np.isnan(estimates))
        view = _drawing.View(self._labels.names, coords, index, len(self._shown))
        self._save(_drawing.before_and_after(view, view.cut(y), view.cut(estimates))[0])
