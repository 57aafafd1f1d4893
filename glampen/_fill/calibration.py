"""Intervals that can be believed: a model's errors, corrected by those in the trial holes.

    y = mean + sd * ratio * Q(z),    z standard normal

A model's deviation, sd, knows the pattern of the holes, but little of the level, and nothing of its
own faults. The ratio is that of real absolute errors to simulated ones. Its logarithm is a sum of
broken lines in the fill's level, the roughness around it, and its depth in the hole. Q maps normal
scores to the quantiles of the real errors, so skewed data get skewed intervals. Draws pass through
the same map cell by cell, and so keep their dependence.

Variables share their evidence first. With few trial holes, the ratio stays near one and Q straight.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.surroundings import Surroundings
from glampen._storable import storable

_LEVEL_QUANTILES = (0.02, 0.3, 0.6, 0.85, 0.98)
_ROUGHNESS_QUANTILES = (0.05, 0.35, 0.65, 0.95)
_LOG_DEPTHS = np.log([1, 3, 10, 30, 100])
_SHAPE_KNOTS = [1, 3, 4]  # the knots of the level at which Q is tabulated
_SCORES = np.linspace(-3, 3, 19)
_MEAN_SIZE = math.sqrt(2 / math.pi)  # of a standard normal number
_GAMMA_SHAPE = 1.75  # that has the same relative variance as its size
# Prior precisions in the logarithm of the ratio: of its mean, and of a rise between two knots.
_MEAN_PRECISION, _RISE_PRECISION = 8.0, 10.0
_TAIL_PRIOR = 3.0  # cells beyond a quantile, at which it gets half its say
_STEPS, _SETTLED = 30, 1e-3


class Features(NamedTuple):
    """What the size of an error may depend on."""

    level: Array
    roughness: Array
    log_depth: Array
    is_alone: Array

    @classmethod
    def of(cls, data: Panel, mean: Array) -> Features:
        around = Surroundings(data)
        log_depth = np.log(np.maximum(around.depth, 1))
        return cls(*np.broadcast_arrays(mean, around.roughness, log_depth, around.is_alone))


class Errors(NamedTuple):
    """The errors in the trial holes of one variable."""

    real: Array
    simulated: Array  # the mean absolute error of some draws from the model
    features: Features
    hole: Array

    @classmethod
    def joined(cls, parts: Sequence[Errors]) -> Errors:
        """The errors of several trials as one."""
        real, simulated, features, hole = zip(*parts)
        joined = Features(*map(np.concatenate, zip(*features)))
        return cls(np.concatenate(real), np.concatenate(simulated), joined, np.concatenate(hole))

    @property
    def effective_count(self) -> float:
        """How many independent cells they are worth: for each hole, the root of its size."""
        return float(np.sqrt(np.unique(self.hole, return_counts=True)[1]).sum())


def _hats(x: Array, knots: Array) -> Array:
    """The broken lines at x that are one at a single knot, in a column each."""
    place = np.interp(x, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(place[..., None] - np.arange(len(knots))), 0)


def _knots(features: Features) -> list[Array]:
    levels = np.quantile(features.level, _LEVEL_QUANTILES)
    return [
        levels,
        np.quantile(features.roughness, _ROUGHNESS_QUANTILES),
        _LOG_DEPTHS,
        np.arange(2.0),
    ]


def _prior_precision(knots: Sequence[Array]) -> Array:
    def block(count: int) -> Array:
        rises = np.diff(np.eye(count), axis=0)
        return _RISE_PRECISION * rises.T @ rises + len(knots) * _MEAN_PRECISION / count**2

    return linalg.block_diag(*(block(len(each)) for each in knots))


def _gamma_regression(
    design: Array, sizes: Array, weights: Array, prior: Array, precision: Array
) -> Array:
    """The posterior mode of a gamma regression under the log link.

    The Hessian is bounded from above, for safe steps.
    """
    coef = prior
    for _ in range(_STEPS):
        ratios = sizes * np.exp(-design @ coef)
        score = design.T @ (weights * (ratios - 1)) - precision @ (coef - prior)
        hessian = design.T @ ((weights * np.maximum(ratios, 1))[:, None] * design) + precision
        step = np.linalg.solve(hessian, score)
        coef = coef + step
        if np.abs(step).max() < _SETTLED:
            break
    return coef


class _Sizes:
    """One variable's real errors, in units of the deviation that the model gives them."""

    def __init__(self, errors: Errors) -> None:
        self.knots = _knots(errors.features)
        self.design = np.hstack(list(map(_hats, errors.features, self.knots)))
        self.precision = _prior_precision(self.knots)
        self.count = errors.effective_count
        self.weights = np.full(len(errors.real), _GAMMA_SHAPE * self.count / len(errors.real))
        scale, zeros = errors.simulated.mean(), np.zeros(len(self.precision))
        coef = _gamma_regression(
            self.design, errors.simulated / scale, self.weights, zeros, self.precision
        )
        self.standardized = _MEAN_SIZE * errors.real / (scale * np.exp(self.design @ coef))
        self.shape_hats = _hats(errors.features.level, self.knots[0][_SHAPE_KNOTS])


def _ratio_coefficients(sizes: Sequence[_Sizes], prior: Array) -> Array:
    """The logarithm of the ratio at the knots, from some variables together."""
    design = np.vstack([each.design for each in sizes])
    relative = np.concatenate([np.abs(each.standardized) / _MEAN_SIZE for each in sizes])
    weights = np.concatenate([each.weights for each in sizes])
    return _gamma_regression(design, relative, weights, prior, sizes[0].precision)


def _quantiles(values: Array, hats: Array, count: float, prior: Array) -> Array:
    """Q at the `_SCORES`, in a row for each column of `hats`.

    The rarer a score, the nearer its quantile stays to the `prior`.
    """
    order, shares = np.argsort(values), special.ndtr(_SCORES)
    rows = prior.copy()
    for row, weights in zip(rows, hats[order].T):
        if (total := weights.sum()) > 0:
            has_weight = weights > 0
            ranks = (np.cumsum(weights) - weights / 2) / total
            found = np.interp(shares, ranks[has_weight], values[order][has_weight])
            beyond = count * total / len(values) * np.minimum(shares, 1 - shares)
            row += beyond / (beyond + _TAIL_PRIOR) * (found - row)
    return np.sort(rows, axis=1)


@storable("calibration")
@dataclass(eq=False)
class Calibration:
    """The ratio and Q of one variable."""

    knots: list[Array]  # for each of the `Features`
    log_ratios: list[Array]  # at those knots
    quantiles: Array  # Q at the `_SCORES`, in a row for each of the `_SHAPE_KNOTS`

    def errors(self, scores: Array, features: Features) -> Array:
        """``ratio * Q(z)``. Beyond its table Q goes on as the normal one does."""
        log_ratio = sum(map(np.interp, features, self.knots, self.log_ratios))
        place = np.interp(features.level, self.knots[0][_SHAPE_KNOTS], range(len(_SHAPE_KNOTS)))
        shaped = scores - np.clip(scores, _SCORES[0], _SCORES[-1])
        for knot, row in enumerate(self.quantiles):
            shaped += np.maximum(1 - np.abs(place - knot), 0) * np.interp(scores, _SCORES, row)
        return np.exp(log_ratio) * shaped


def calibrate(errors: Sequence[Errors]) -> list[Calibration | None]:
    """The calibration of each variable; None for one without trial holes, or without any error."""
    sizes = {
        k: _Sizes(each) for k, each in enumerate(errors) if each.real.any() and each.simulated.any()
    }
    calibrations: list[Calibration | None] = [None] * len(errors)
    if not sizes:
        return calibrations
    everyone = list(sizes.values())
    shared = _ratio_coefficients(everyone, np.zeros(len(everyone[0].precision)))
    coefs = [
        shared if len(sizes) == 1 else _ratio_coefficients([each], shared) for each in everyone
    ]
    scaled = [
        each.standardized * np.exp(-each.design @ coef) for each, coef in zip(everyone, coefs)
    ]
    shapes = _quantiles(
        np.concatenate(scaled),
        np.vstack([each.shape_hats for each in everyone]),
        sum(each.count for each in everyone),
        np.tile(_SCORES, (len(_SHAPE_KNOTS), 1)),
    )
    for (variable, each), coef, values in zip(sizes.items(), coefs, scaled):
        quantiles = shapes
        if len(sizes) > 1:
            quantiles = _quantiles(values, each.shape_hats, each.count, shapes)
        log_ratios = np.split(coef, np.cumsum(list(map(len, each.knots)))[:-1])
        calibrations[variable] = Calibration(each.knots, log_ratios, quantiles)
    return calibrations


def calibrated(
    calibrations: Sequence[Calibration | None], data: Panel, features: Features, scores: Array
) -> Array:
    """The errors of all cells in units of the model's deviation, from their normal `scores`."""
    by_variable = zip(calibrations, data.by_variable(scores), *map(data.by_variable, features))
    return data.joined(
        z if each is None else each.errors(z, Features(*rest)) for each, z, *rest in by_variable
    )
