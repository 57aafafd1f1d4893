"""Uneven coordinates: their local scale, points that follow it, and differences that respect it."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from glampen._base import Array, Sparse

# The local scale is a running median of the gaps. It follows a graded axis, such as ocean depths,
# and passes over the single long gaps between bursts of measurements.
_LEAST_WINDOW, _MOST_WINDOW, _WINDOWS_PER_AXIS = 9, 101, 4
# Neighbouring gaps of a graded axis typically differ by less than this factor. Those of random
# times differ by about 3.
_GRADED_RATIO = 1.6
_TIE = 0.01  # gaps that differ by this share are equal
_KNOTS_PER_GAP = 2  # a long gap has no data to spend more on
_LONG_GAP = 8  # local scales
# Of the local scale, and of the span over what the gaps count for. It is no ratio of small whole
# numbers, at which the rounding of the coordinates would decide.
_EVEN_RANGE = 2.55
_MOST_STRETCH = 30  # of a gap over its scale; beyond, the weights of differences would vanish


def is_graded(gaps: Array) -> bool:
    """Whether the gaps between coordinates change smoothly, if at all."""
    return len(gaps) > 1 and np.median(np.abs(np.diff(np.log(gaps)))) < math.log(_GRADED_RATIO)


def local_scale(gaps: Array, cyclic: bool = False) -> Array:
    """The typical size of the gaps around each gap."""
    from scipy import ndimage  # slow to import

    window = min(max(len(gaps) // _WINDOWS_PER_AXIS, _LEAST_WINDOW), _MOST_WINDOW) | 1
    padded = np.pad(gaps, window // 2, mode="wrap" if cyclic else "reflect")
    scale = ndimage.median_filter(padded, window)[window // 2 : -(window // 2)]
    if is_graded(gaps) and not cyclic:
        # An axis may end in ever finer steps, as age groups do, which a median would pass over.
        for from_end, gaps_from_end in ((scale, gaps), (scale[::-1], gaps[::-1])):
            run = np.argmin(np.append(np.diff(gaps_from_end) > _TIE * gaps_from_end[1:], False))
            from_end[:run] = np.minimum(from_end[:run], gaps_from_end[:run])
    return scale


def steps_between(x: Array, most: float) -> Array:
    """What each gap between distinct, ascending coordinates counts for, in its local scale."""
    gaps = np.diff(x)
    return np.minimum(gaps / local_scale(gaps), most)


def is_even(x: Array) -> bool:
    """Whether equally spaced points would serve these distinct, ascending coordinates."""
    gaps = np.diff(x)
    if len(gaps) < 2 or gaps.max() <= _EVEN_RANGE * gaps.min():
        return True
    scale = local_scale(gaps)
    covered = float(np.minimum(gaps, _LONG_GAP * scale).sum())
    return bool(scale.max() <= _EVEN_RANGE * scale.min() and np.ptp(x) <= _EVEN_RANGE * covered)


def spread_points(x: Array, count: int, most_per_gap: float = _KNOTS_PER_GAP) -> Array:
    """So many points from the first of x to the last, as dense as x is around each."""
    positions = np.append(0, np.cumsum(steps_between(x, most_per_gap)))
    return np.interp(np.linspace(0, positions[-1], count), positions, x)


def divided_differences(x: Array, order: int, period: float | None = None) -> Sparse:
    """Differences of values at x that vanish for polynomials in x of a lower degree.

    Their sum of squares approximates the integral of the squared derivative, in units of the local
    scale. So they are the plain differences where x is even, and nearly so where it is graded.
    """
    count = len(x)
    gaps = np.diff(x if period is None else np.append(x, x[0] + period))
    scale = local_scale(gaps, period is not None)
    matrix = sparse.eye_array(count, format="csr")
    if period is not None:
        around = np.arange(count + order) % count
        matrix, gaps, scale = matrix[around], gaps[around[:-1]], scale[around[:-1]]
    for k in range(1, order + 1):
        widths = np.convolve(gaps, np.full(k, 1 / k), "valid")
        matrix = sparse.diags_array(1 / widths) @ (matrix[1:] - matrix[:-1])
    stretch = widths / np.convolve(scale, np.full(order, 1 / order), "valid")
    stretch = np.clip(stretch, 1 / _MOST_STRETCH, _MOST_STRETCH)
    return sparse.csr_array(sparse.diags_array(widths**order * stretch ** (0.5 - order)) @ matrix)
