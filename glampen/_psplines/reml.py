"""One lambda for each axis by restricted maximum likelihood, on a fixed basis.

The update is Fellner and Schall's (Wood and Fasiolo 2017): lambda becomes the dispersion times
the degrees of freedom that the axis's penalty governs, over the roughness along that axis. It
alternates with the Newton steps for the coefficients.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._axes.coordinates import as_labels
from glampen._base import TINY, Array
from glampen._inference.dispersion import smoothing_dispersion
from glampen._psplines.axes import Axis
from glampen._psplines.smoother import Smoother
from glampen._psplines.traces import Governed, Traces
from glampen._runtime import Tick
from glampen._solvers.interface import Point

ROUGH, FINE = 0.3, 0.05  # precisions of log(lambda), while comparing smooths and at the end
_MOST_UPDATES = 100
# The next are multiples of the data's weight behind a coefficient.
FIRST_LAMBDA = 0.1
_LEAST_LAMBDA = 1e-7  # the penalty has stopped mattering
# Hardly penalized B-splines take long to iterate, and a rough search only needs to know that they
# are too coarse. The fine search has no such floor.
_LEAST_ROUGH_LAMBDA = 1e-2
_LEAST_SURPLUS_LAMBDA = 1e-3  # the same for broken lines with more knots than coordinates
_POLYNOMIAL_LIMIT = 1e3  # for the slowest wave; only the null space is left
_MOST_LAMBDA = 1e9  # the traces would be lost to rounding
_LEAST_RESIDUAL_SHARE = 0.01  # of n, in n - df; a fit this close to the data need not get closer
_FLAT_SLOPE = 0.01  # of twice the criterion in log(lambda)
_NO_DF_LEFT = 0.05
_AT_LIMIT = 1.01  # a lambda within this factor of a limit is at it
_LONGEST_UPDATE = 3.0  # of log(lambda)
_LEAST_BOOST, _MOST_BOOST, _MOST_BOOST_GROWTH = 0.1, 30.0, 3.0


@dataclass(frozen=True)
class Estimate:
    """A smooth on one basis, with its lambdas and coefficients."""

    smoother: Smoother
    lambdas: Array  # for every axis; zero where there is nothing to penalize
    point: Point
    df: float
    at_edge: Array  # -1 at the least lambda, 1 at the polynomial limit, else 0
    settled: bool
    stiffened: bool = False

    @property
    def gcv(self) -> float:
        n = self.smoother.loss.data.summary.observed
        return self.point.value / max(1 - self.df / n, _LEAST_RESIDUAL_SHARE / 10) ** 2


class Start(NamedTuple):
    """Where the updates begin."""

    coef: Array
    lambdas: Array  # NaN where there is no guess
    df: float


class _Limits(NamedTuple):
    low: float
    high: Array


def polynomial_lambdas(smoother: Smoother, point: Point) -> Array:
    """For each axis, a lambda that leaves only the null space of its penalty."""
    slowest = [
        (math.pi / axis.size) ** (2 * axis.order) if axis.is_spline else 1.0
        for axis in smoother.axes
    ]
    return _POLYNOMIAL_LIMIT / np.array(slowest) * smoother.data_weight(point)


def _least_rough_lambda(axis: Axis) -> float:
    if axis.degree > 1:
        return _LEAST_ROUGH_LAMBDA
    return _LEAST_SURPLUS_LAMBDA if axis.size > len(as_labels(axis.coords)) else _LEAST_LAMBDA


def _limits(smoother: Smoother, point: Point, precision: float) -> _Limits:
    """The range within which each lambda is sought."""
    unit = smoother.data_weight(point)
    least = _LEAST_LAMBDA
    if smoother.plan.method == "cg" and precision == ROUGH:
        least = max(map(_least_rough_lambda, smoother.axes))
    high = np.minimum(polynomial_lambdas(smoother, point), _MOST_LAMBDA * unit)
    return _Limits(least * unit, high)


class _Secant:
    """A secant rule that lengthens the update.

    The plain update crawls toward a distant optimum, and its last two steps say how far that is.
    """

    def __init__(self, count: int) -> None:
        self._last = np.zeros(count)
        self._boost = np.ones(count)

    def lengthened(self, step: Array) -> Array:
        ratio = np.divide(step, self._last, out=np.zeros(len(step)), where=self._last != 0)
        growth = 1 / np.maximum(1 - ratio, 1 / _MOST_BOOST_GROWTH)
        self._boost = np.clip(self._boost * growth, _LEAST_BOOST, _MOST_BOOST)
        self._last = step
        return np.clip(self._boost * step, -_LONGEST_UPDATE, _LONGEST_UPDATE)


def _charged(smoother: Smoother, point: Point, lambdas: Array, governed: Governed) -> Array:
    """Each axis's lambda times its roughness, over the dispersion.

    At the optimum this equals the degrees of freedom that the axis governs.
    """
    loss = smoother.loss
    penalties = np.maximum(lambdas * smoother.roughness(point.coef), TINY)
    noise = smoothing_dispersion(loss, point, governed.df) * loss.scale
    is_interpolating = governed.df > (1 - _LEAST_RESIDUAL_SHARE) * loss.data.summary.observed
    if is_interpolating and governed.by_axis.any():
        noise = max(noise, penalties.sum() / governed.by_axis.sum())  # only the ratios may move
    return penalties / max(noise, 1e-290)


def _with_family_updated(smoother: Smoother, point: Point) -> Point:
    if not smoother.loss.has_free_parameter:
        return point
    smoother.loss = smoother.loss.with_family(smoother.loss.reestimated_family(point))
    return smoother.loss.evaluate(point.coef, 0.0)


def reml(
    smoother: Smoother, start: Start, fixed: Array, precision: float, seed: int, tick: Tick
) -> Estimate:
    """The REML estimate of the lambdas that are not `fixed`.

    The updates end when none would change the logarithm of a lambda by more than `precision`.
    """
    free = smoother.penalized & ~fixed
    point = smoother.loss.first(start.coef, 0.0)
    low, high = _limits(smoother, point, precision)
    unit = smoother.data_weight(point)
    lambdas = np.where(np.isnan(start.lambdas), FIRST_LAMBDA * unit, start.lambdas)
    lambdas = np.clip(lambdas, low * free, np.where(free, high, 10 * _MOST_LAMBDA * unit))
    lambdas *= smoother.penalized
    traces, secant, df = Traces(smoother, seed, precision == ROUGH), _Secant(len(lambdas)), start.df
    for _ in range(_MOST_UPDATES):
        tick()
        stepped = smoother.solve(point, lambdas)
        governed = traces.at(stepped, lambdas, df)
        point, df = _with_family_updated(smoother, stepped.point), governed.df
        del stepped  # its factor may be large
        charged = _charged(smoother, point, lambdas, governed)
        # Fellner and Schall's update multiplies lambda by governed / charged.
        step = np.where(free, np.log(np.maximum(governed.by_axis, TINY)) - np.log(charged), 0.0)
        updated = np.clip(lambdas * np.exp(secant.lengthened(step)), low, high)
        target = np.where(free, updated, lambdas)
        is_still = np.abs(np.log(target[free] / lambdas[free])) < precision
        is_flat = np.abs(governed.by_axis - charged)[free] < _FLAT_SLOPE
        is_exact = point.value <= point.rounding  # which leaves nothing to estimate
        if settled := bool((is_still | is_flat).all() or is_exact):
            break
        lambdas = target
    is_stiff = (lambdas >= high / _AT_LIMIT) | (governed.by_axis < _NO_DF_LEFT)
    at_edge = free * np.where(lambdas <= _AT_LIMIT * low, -1, is_stiff)
    return Estimate(smoother, lambdas, point, df, at_edge, settled)
