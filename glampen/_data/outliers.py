"""What an outlier is: a cell whose residual is far larger than is usual, overall and around it.

With r the size of a residual and s the larger of the two scales, a cell has the weight

    (1 - u^2)^2,    u = clip((r / s - 3.5) / (7 - 3.5), 0, 1).

Unlike the bisquare, that costs clean data nothing. Below a weight of a half it is an outlier.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glampen._base import Array

_WHOLE_UNTIL, _NONE_FROM = 3.5, 7.0
_MEDIAN_TO_DEVIATION, _MEAN_TO_DEVIATION = 1.4826, 1.2533  # of absolute normal residuals
_NEIGHBOURS = 24  # about so many cells give the local scale


def overall_scale(sizes: Array) -> float:
    """A robust standard deviation, from the sizes of the observed cells' residuals."""
    return _MEDIAN_TO_DEVIATION * float(np.median(sizes))


def local_scale(
    sizes: Array, weights: Array, has_order: Sequence[bool], neighbours: int = _NEIGHBOURS
) -> Array:
    """A robust standard deviation for each cell, from its neighbours along the ordered axes.

    They count as far as their `weights` let them. It keeps a rough region from passing for
    outliers.
    """
    from scipy import ndimage  # slow to import

    width = int((neighbours + 1) ** (1 / max(sum(has_order), 1)) + 0.5) | 1
    box = [max(width, 3) if is_ordered else 1 for is_ordered in has_order]

    def of_neighbours(values: Array) -> Array:
        return np.prod(box) * ndimage.uniform_filter(values, box, mode="constant") - values

    mean_size = of_neighbours(weights * sizes) / np.maximum(of_neighbours(weights), 1)
    return _MEAN_TO_DEVIATION * mean_size


def robust_weights(sizes: Array, scale: Array | float) -> Array:
    """The weight of each cell, from 1 for an ordinary residual down to 0."""
    excess = np.clip((sizes / scale - _WHOLE_UNTIL) / (_NONE_FROM - _WHOLE_UNTIL), 0, 1)
    return (1 - excess**2) ** 2


def are_outliers(weights: Array) -> Array:
    return weights < 0.5
