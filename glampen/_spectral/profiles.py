"""Denoising a profile of the spectrum along one axis: keep its peaks, and smooth the rest.

Each column of `raw` estimates one profile, as a gamma variable with about `counts` degrees of
freedom at each frequency. Left as it is, its noise would be learned as cycles.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import sparse

from glampen._base import Array, Sparse

_KNOT_SPACING = 0.35  # of the smooth curve, in log frequency
_MOST_WEIGHT = 3  # so that well-known frequencies do not bend the curve away from the others
_LEAST_WEIGHT = 1e-3  # without evidence, the curve stays where it was
_BENDING = 0.1  # a ridge on its bends, for the lowest frequencies, which have a knot each
_NOTCH_WIDTH, _NOTCH_DEPTH = 5, 0.2  # a narrower dip stays above this share of its lower rim
_CURVE_COUNT = 40  # how many degrees of freedom the curve is worth at each frequency
_PEAK_THRESHOLD = 3  # times log(length), for twice the log-likelihood ratio of one frequency
# Bumps and the skirts of peaks are sought in windows of these widths, with this threshold.
_BUMP_WIDTHS, _BUMP_THRESHOLD = (27, 9, 3), 6
_WINDOWS_PER_AXIS = 8  # a wider window would only repeat the curve
# Real fibres are neither Gaussian nor independent, so the counts overstate the evidence.
_MOST_OVERDISPERSION = 8
_LEAST_LENGTH_FOR_OVERDISPERSION = 16
_MEDIAN_SQUARE = 0.6  # of a difference of two log gamma variables, over its nominal variance


@functools.lru_cache(maxsize=16)
def _hats(length: int) -> Sparse:
    """Broken lines in log frequency."""
    position = np.log(np.arange(length) + 1.5)
    count = max(3, int(np.ptp(position) / _KNOT_SPACING))
    place = (position - position[0]) / np.ptp(position) * (count - 1)
    left = np.minimum(place.astype(int), count - 2)
    values = np.column_stack([left + 1 - place, place - left]).ravel()
    columns = np.column_stack([left, left + 1]).ravel()
    return sparse.csr_array((values, columns, 2 * np.arange(length + 1)), shape=(length, count))


class _Lines:
    """Weighted least squares with broken lines, for all columns at once."""

    def __init__(self, length: int) -> None:
        self._hats = _hats(length)
        self._sums = self._hats.T
        self._squares = (self._hats * self._hats).T
        self._neighbours = (self._hats[:, 1:] * self._hats[:, :-1]).T

    def fit(self, values: Array, weights: Array) -> Array:
        diagonal = (self._squares @ weights).T
        knots = np.arange(diagonal.shape[1])
        gram = np.zeros((*diagonal.shape, len(knots)))
        gram[:, knots, knots] = diagonal + 1e-9
        beside = (self._neighbours @ weights).T
        gram[:, knots[1:], knots[:-1]] = gram[:, knots[:-1], knots[1:]] = beside
        bends = np.diff(np.eye(len(knots)), 2, axis=0)
        gram += _BENDING * bends.T @ bends
        heights = np.linalg.solve(gram, (self._sums @ (weights * values)).T[..., None])
        return self._hats @ heights[..., 0].T


_lines = functools.lru_cache(maxsize=16)(_Lines)


def _likelihood_ratio(ratio: Array, counts: Array) -> Array:
    """Twice the log-likelihood ratio of an estimate that is `ratio` times what was expected."""
    return counts * (ratio - 1 - np.log(ratio)) + 1e-30


def _overdispersion(log_ratio: Array, counts: Array) -> Array:
    """How much more neighbouring frequencies differ than their counts allow, for each column."""
    precision = 1 / (2 / counts[1:] + 2 / counts[:-1])
    squares = np.diff(log_ratio, axis=0) ** 2 * precision
    informative = precision > 0.25  # a count of one on either side
    medians = [
        np.median(column[keep]) if keep.any() else 0
        for column, keep in zip(squares.T, informative.T)
    ]
    return np.clip(np.array(medians) / _MEDIAN_SQUARE, 1, _MOST_OVERDISPERSION)


def _window_mean(values: Array, width: int) -> Array:
    """The running mean under a triangle."""
    from scipy import ndimage  # slow to import

    once = ndimage.uniform_filter1d(values, width, axis=0)
    return ndimage.uniform_filter1d(once, width, axis=0)


def denoise(raw: Array, counts: Array) -> Array:
    """The profiles of an ordered axis, denoised. Both arrays are shaped (frequencies, terms)."""
    length = len(raw)
    lines = _lines(length)

    # A first curve through the logarithms; the second pass discounts peaks.
    logs = np.log(raw)
    weights = np.minimum(counts, _MOST_WEIGHT) + _LEAST_WEIGHT
    curve = lines.fit(logs, weights)
    curve = lines.fit(logs, weights / np.maximum(1, (logs - curve) ** 2))
    if length >= _LEAST_LENGTH_FOR_OVERDISPERSION:
        counts = counts / _overdispersion(logs - curve, counts)

    # Logarithms of gamma variables are biased downward, so finish on the ratios, capped at peaks.
    threshold = _PEAK_THRESHOLD * math.log(length)
    reach = threshold / (counts + 0.5)
    cap = 1 + 2 * np.sqrt(reach) + reach / 2
    background = np.exp(curve)
    weights = np.minimum(counts, _MOST_WEIGHT) + _LEAST_WEIGHT
    for _ in range(2):
        excess = np.minimum(raw / background, cap) - 1
        background *= np.exp(np.clip(lines.fit(excess, weights), -1, 1))

    for width in _BUMP_WIDTHS:
        if length < _WINDOWS_PER_AXIS * width:
            continue
        mean_count = np.maximum(_window_mean(counts, width), 1e-12)
        for _ in range(2):
            capped = np.minimum(raw / background, cap)
            ratio = np.maximum(_window_mean(counts * capped, width) / mean_count, 1e-3)
            significance = _likelihood_ratio(ratio, 1.5 * width * mean_count)
            background *= ratio ** np.maximum(0, 1 - _BUMP_THRESHOLD / significance)

    as_peak = 1 - (threshold / _likelihood_ratio(raw / background, counts)) ** 2
    kept = np.maximum(counts / (counts + _CURVE_COUNT), as_peak)
    return _without_notches(background + kept * (raw - background))


def _without_notches(profiles: Array) -> Array:
    """The profiles with their narrow dips filled in.

    A frequency that happens to be weak would be learned as impossible, and then stay so.
    """
    from scipy import ndimage  # slow to import

    padded = np.pad(profiles, ((0, _NOTCH_WIDTH), (0, 0)), mode="edge")  # a low end is no notch
    closed = ndimage.grey_closing(padded, size=(_NOTCH_WIDTH, 1), mode="mirror")[: len(profiles)]
    return np.maximum(profiles, _NOTCH_DEPTH * closed)


def pool_contrasts(raw: Array, counts: Array) -> Array:
    """The profiles of levels in no order: one value for their mean, and one for all contrasts."""
    pooled = (counts[1:] * raw[1:]).sum(axis=0) / counts[1:].sum(axis=0)
    return np.vstack([raw[:1], np.broadcast_to(pooled, raw[1:].shape)])
