"""Estimates of the dispersion."""

from __future__ import annotations

import numpy as np

from glampen._base import TINY, Array
from glampen._fitting.loss import DataLoss
from glampen._solvers.interface import Point

_LEAST_RESIDUAL_DF = 1e-3
_RELATIVE_STEP = 1e-6  # for the derivative of the variance function
_LEAST_CORRECTION = 0.1
# Of the mean of a cell's variance over the array. Where a smooth expects next to nothing, one event
# would otherwise outweigh all other cells.
_LEAST_VARIANCE_SHARE = 1e-3


def _residual_df(loss: DataLoss, df: float) -> float:
    return max(loss.data.summary.observed - df, _LEAST_RESIDUAL_DF)


def deviance_dispersion(loss: DataLoss, point: Point, df: float) -> float:
    """The deviance over the residual degrees of freedom."""
    return 2 * point.value * loss.data.summary.weight / _residual_df(loss, df)


def pearson_dispersion(loss: DataLoss, point: Point, df: float) -> float:
    """Pearson's statistic over the residual degrees of freedom."""
    family = loss.family

    def squares(y: Array, eta: Array) -> Array:
        mu = family.link.mu(eta)
        return (y - mu) ** 2 / np.maximum(family.variance(mu), TINY)

    return float(loss.total(squares, point)) / _residual_df(loss, df)


def count_dispersion(loss: DataLoss, point: Point, df: float) -> float:
    """Fletcher's correction of Pearson's estimate, and at least one.

    For small counts the deviance is biased both ways, and Pearson's statistic alone is at the mercy
    of a few cells.
    """
    family, summary = loss.family, loss.data.summary
    is_binary = not (summary.not_binary or summary.not_unit)
    if is_binary or loss.has_free_parameter:
        return 1.0
    mean = np.array(summary.response / summary.weight)
    least = _LEAST_VARIANCE_SHARE * min(float(family.variance(mean)), 1.0)

    def squares_and_skews(y: Array, eta: Array) -> Array:
        mu = family.link.mu(eta)
        variance = family.variance(mu)
        step = _RELATIVE_STEP * mu
        slope = (variance - family.variance(mu - step)) / np.where(step != 0, step, 1.0)
        scaled = (y - mu) / np.maximum(variance, max(least, TINY))
        return np.stack([scaled * (y - mu), scaled * slope])

    squares, skews = loss.total(squares_and_skews, point)
    correction = max(1 + skews * loss.scale, _LEAST_CORRECTION)
    return max(float(squares / _residual_df(loss, df) / correction), 1.0)


def smoothing_dispersion(loss: DataLoss, point: Point, df: float) -> float:
    """The dispersion by which a smooth's lambda is chosen."""
    estimate = count_dispersion if loss.family.fixed_dispersion else deviance_dispersion
    return estimate(loss, point, df)
