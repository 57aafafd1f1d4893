"""The step of an axis, and the rows that are absent from it."""

from __future__ import annotations

import numpy as np

from glampen._base import Array

# Gaps count as whole steps within this, which lets months and jittered clocks pass as even.
STEP_SLACK = 0.2
MOST_STEPS_PER_ROW = 8  # on average; a sparser series would be nearly all absent rows
_LEAST_SINGLE_STEPS = 0.25  # of the gaps, for a series to be even with absent rows


def _rounded(gaps: Array, step: float) -> Array:
    return np.maximum(np.round(gaps / step), 1).astype(int)


def in_steps_of(gaps: Array, step: float) -> Array | None:
    """Each gap between coordinates as a number of these steps; None if some gap is not whole."""
    counts = _rounded(gaps, step)
    is_whole = np.abs(gaps / step - counts) <= STEP_SLACK * np.sqrt(counts)
    return counts if is_whole.all() else None


def shortest_step(gaps: Array) -> float:
    """The typical length of the shortest gaps between coordinates."""
    return float(np.median(gaps[gaps <= (1 + 2 * STEP_SLACK) * gaps.min()]))


def whole_steps(gaps: Array) -> Array | None:
    """Each gap as a number of the axis's steps, if the axis is even apart from absent rows."""
    counts = in_steps_of(gaps, gaps.sum() / _rounded(gaps, shortest_step(gaps)).sum())
    if counts is None or counts.mean() > MOST_STEPS_PER_ROW:
        return None
    return counts if np.mean(counts == 1) >= _LEAST_SINGLE_STEPS else None


def usual_step(gaps: Array) -> float:
    """The step of an even axis, however many rows are absent; of any other, the median gap."""
    counts = whole_steps(gaps)
    return float(np.median(gaps) if counts is None else gaps.sum() / counts.sum())
