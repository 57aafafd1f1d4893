"""What lies around each cell: how far the nearest value is, and how rough the data are there."""

from __future__ import annotations

import numpy as np

from glampen._base import TINY, Array, cached_property
from glampen._fill.panel import Panel

# A cell's situation is one of these depths, with the other variables or alone.
_LOG_DEPTHS = np.log([1, 3, 12])
SITUATIONS = 2 * len(_LOG_DEPTHS)
# Of the windows in which roughness is averaged: along a series, and along each of several axes.
_SERIES_WIDTHS, _WIDTHS = (15, 75, 375), (5, 25, 125)
_WIDER_WINDOW = 0.1  # its weight beside the one before, so that it counts only deep in a hole


def depths(observed: Array, axes: list[int]) -> Array:
    """The steps along these axes to the nearest observed node. Without any, the array's size."""
    from scipy import ndimage  # slow to import

    neighbours = np.zeros((3,) * observed.ndim, bool)
    neighbours[tuple(slice(None) if j in axes else 1 for j in range(observed.ndim))] = True
    steps = ndimage.distance_transform_cdt(~observed, neighbours)
    return np.where(steps < 0, observed.size, steps)


class Surroundings:
    """Features of each cell's surroundings. Each broadcasts against a prediction for the data."""

    def __init__(self, data: Panel) -> None:
        self._nodes = data.on_nodes
        self._place = data.from_nearest_nodes

    @cached_property
    def depth(self) -> Array:
        """The steps to the nearest observed cell of the same variable."""
        return self._place(depths(self._nodes.observed, self._nodes.smooth_axes))

    @cached_property
    def is_alone(self) -> Array:
        """Whether most of the other variables are missing in the same place."""
        observed, axis = self._nodes.observed, self._nodes.variable_axis
        if axis is None:
            return np.array(False)
        others = observed.sum(axis, keepdims=True) - observed
        return self._place(2 * others < observed.shape[axis] - 1)

    @cached_property
    def situation(self) -> Array:
        """A number below `SITUATIONS`. It has a fraction for a depth between two of theirs."""
        place = np.interp(np.log(np.maximum(self.depth, 1)), _LOG_DEPTHS, range(len(_LOG_DEPTHS)))
        return place + len(_LOG_DEPTHS) * self.is_alone

    @cached_property
    def roughness(self) -> Array:
        """The local mean of the absolute differences between neighbours. For Gaussian data."""
        from scipy import ndimage  # slow to import

        values, axes = self._nodes.node_means, self._nodes.smooth_axes
        totals = np.zeros((2, *values.shape))
        for axis in axes:
            sizes = np.abs(np.diff(values, axis=axis, prepend=np.nan))
            totals += np.nan_to_num(sizes), ~np.isnan(sizes)
        along = tuple(axis + 1 for axis in axes)
        pooled = totals.mean(along, keepdims=True)
        for width in reversed(_SERIES_WIDTHS if len(axes) == 1 else _WIDTHS):
            pooled = _WIDER_WINDOW * pooled + ndimage.uniform_filter(totals, width, axes=along)
        sums, counts = np.maximum(pooled, 0)
        return self._place(sums / np.maximum(counts, TINY))
