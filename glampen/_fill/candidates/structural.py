"""A structural model of a short series: a trend, seasons that drift, a short memory, and noise.

    cov(y) = sum_k v_k K_k + (vague priors on a level and a slope)

This is Harvey's basic structural model, with an autoregression added. A hundred values say little
of a whole spectrum, but enough of a few variances. These are estimated by maximum likelihood, which
is exact here, since the covariance matrix is small enough to be factored.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import linalg

from glampen._base import Array, cached_property
from glampen._fill.candidates.damped import damped
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Noise, Prediction, Predictor, Report
from glampen._storable import storable

_LEAST_VALUES, _LEAST_CYCLES = 20, 3
_LEARNED_LENGTH, _PREDICTED_LENGTH = 600, 2000  # of one series; the cost grows as the cube
_LEAST_ROWS = 1 / 3  # of the steps; the trend is for a series, not for scattered stretches
_MEMORY = 3.0  # steps
_VAGUE = 100.0  # times the variance of the series
_LEAST_NOISE = 1e-6
_MOST_STEPS, _LEAST_GAIN = 60, 0.01  # in twice the log-likelihood
_MOST_FACTOR = 10.0  # of one update


def _kernels(steps: Array, period: float | None) -> Array:
    """The K_k of the signal, between these steps."""
    lags = np.abs(np.subtract.outer(steps, steps))
    walk = np.minimum.outer(steps, steps) + 1.0
    integrated_walk = walk**2 * (walk / 3 + lags / 2)
    kernels = [np.exp(-lags / _MEMORY), walk, integrated_walk]  # the memory, the level, the slope
    if period is not None:
        harmonics = np.arange(1, period // 2 + 1)
        waves = np.cos(np.outer(np.arange(steps.max() + 1), harmonics) * (2 * np.pi / period))
        for strengths in (np.ones(len(harmonics)), harmonics**-2):  # jagged seasons, and smooth
            season = (waves @ strengths / strengths.sum())[lags]
            kernels += [season, season * walk]
    return np.array(kernels)


def _vague(steps: Array) -> Array:
    """The covariance of the vague priors on a level and a slope."""
    places = steps / max(steps.max(), 1)
    return _VAGUE * (1 + np.outer(places, places))


def _traces(kernels: Array, factor: Array) -> Array:
    """tr(K_k C^-1) for each kernel, from the lower Cholesky factor of C, which is overwritten."""
    triangle = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    triangle[np.diag_indices_from(triangle)] /= 2
    return 2 * (kernels.reshape(len(kernels), -1) @ triangle.ravel("K"))


def _estimate_variances(
    z: Array, weights: Array, period: float | None, start: Array | None
) -> Array:
    """The v_k, and last that of the noise, by multiplicative updates of the score equations."""
    steps = np.flatnonzero(~np.isnan(z))
    z, vague = z[steps], _vague(steps)
    kernels = np.concatenate([_kernels(steps, period), np.diag(1 / weights[steps])[None]])
    even = 1 / (len(kernels) * kernels.diagonal(axis1=1, axis2=2).mean(axis=1))
    # A variance that has nearly vanished would take long to come back.
    variances = even if start is None else np.maximum(start, 1e-4 * even)
    best, least, power = variances, math.inf, 1.0
    for _ in range(_MOST_STEPS):
        covariance = vague + np.tensordot(variances, kernels, 1)
        factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        duals = linalg.cho_solve((factor, True), z, check_finite=False)
        deviance = z @ duals + 2 * np.log(factor.diagonal()).sum()
        if (gain := least - deviance) > 0:
            best, least = variances, deviance
            expected = _traces(kernels, factor)
            ratios = np.clip(kernels @ duals @ duals / expected, 1 / _MOST_FACTOR, _MOST_FACTOR)
        else:
            power /= 2  # at one half, a step cannot fail
        if abs(gain) < _LEAST_GAIN:
            break
        variances = best * ratios**power
        variances[-1] = max(variances[-1], _LEAST_NOISE)
    return best


class _Posterior:
    """The posterior of one series' signal."""

    def __init__(self, y: Array, weights: Array, prior: Array, noise: float) -> None:
        seen = ~np.isnan(y)
        level, noises = y[seen].mean(), noise / weights[seen]
        root = linalg.cholesky(prior[np.ix_(seen, seen)] + np.diag(noises), lower=True)
        whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        self._prior, self._gains = prior, whitening @ prior[seen]
        self.mean = level + self._gains.T @ (whitening @ (y[seen] - level))
        self.df = float(len(root) - np.square(whitening).sum(axis=0) @ noises)

    @property
    def variances(self) -> Array:
        return np.maximum(self._prior.diagonal() - np.square(self._gains).sum(axis=0), 0)

    @cached_property
    def root(self) -> Array:
        values, vectors = np.linalg.eigh(self._prior - self._gains.T @ self._gains)
        return vectors * np.sqrt(np.maximum(values, 0))


def _series(data: Panel) -> list[tuple[Array, Array]]:
    """Each variable's values at the nodes, and their weights."""
    nodes = data.on_nodes
    weights = np.broadcast_to(1.0 if nodes.weights is None else nodes.weights, nodes.shape)
    pairs = zip(nodes.by_variable(nodes.node_means), nodes.by_variable(weights))
    return [(values.ravel(), each.ravel()) for values, each in pairs]


@storable("structural_predictor")
@dataclass(eq=False)
class StructuralPredictor(Predictor):
    """Kriging with known variances. It abstains for long series, and with too few values."""

    axis: int
    period: float | None
    deviations: Array  # of each variable; NaN if it had too few values
    variances: Array  # shaped (variables, terms), for the standardized series
    mean_weight: float

    @property
    def label(self) -> str:
        return "a trend" if self.period is None else "a trend with seasons"

    def predict(self, data: Panel) -> Prediction:
        nodes = data.on_nodes
        length = nodes.shape[self.axis]
        if length > _PREDICTED_LENGTH:
            return Prediction.abstention(data)
        kernels, vague = _kernels(np.arange(length), self.period), _vague(np.arange(length))
        noises = self.mean_weight * self.deviations**2 * self.variances[:, -1]
        posteriors = []
        for (y, weights), deviation, variances, noise in zip(
            _series(data), self.deviations, self.variances, noises
        ):
            applies = np.isfinite(deviation) and np.count_nonzero(~np.isnan(y)) >= _LEAST_VALUES / 2
            prior = deviation**2 * (vague + np.tensordot(variances[:-1], kernels, 1))
            posteriors.append(_Posterior(y, weights, prior, noise) if applies else None)

        def gathered(part: Callable[[_Posterior], Array]) -> Array:
            series = (np.full(length, np.nan) if p is None else part(p) for p in posteriors)
            return nodes.joined(nodes.along(self.axis, values) for values in series)

        def errors(count: int, seed: int) -> Iterator[Array]:
            rng = np.random.default_rng(seed)
            return (gathered(lambda p: p.root @ rng.standard_normal(length)) for _ in range(count))

        prediction = Prediction(
            gathered(lambda p: p.mean),
            Noise(data.family, nodes.along(nodes.variable_axis, noises)),
            lambda: gathered(lambda p: p.variances),
            errors,
            Report(df=sum(p.df for p in posteriors if p is not None)),
        )
        return prediction.from_nodes(data)


@dataclass(frozen=True)
class Structural(Candidate):
    """The structural model along one axis, with seasons if there is a `period`."""

    axis: int
    period: float | None  # in steps

    def learn(self, data: Panel, start: Predictor | None = None) -> Predictor | None:
        length, count = data.lattice[self.axis].length, data.variable_count
        are_series = math.prod(axis.length for axis in data.lattice) == length * count
        has_rows = data.shape[self.axis] >= _LEAST_ROWS * length
        if not (are_series and has_rows) or count * length**3 > _LEARNED_LENGTH**3:
            return None
        period = self.period if self.period and _LEAST_CYCLES * self.period <= length else None
        earlier = cast("StructuralPredictor | None", start and start.parts()[-1])
        deviations = np.full(count, np.nan)
        variances = np.ones((count, len(_kernels(np.arange(1), period)) + 1))
        for k, (y, weights) in enumerate(_series(data)):
            if np.count_nonzero(~np.isnan(y)) >= _LEAST_VALUES and np.nanmin(y) < np.nanmax(y):
                deviations[k] = np.nanstd(y)
                z = (y - np.nanmean(y)) / deviations[k]
                first = earlier.variances[k] if earlier and earlier.deviations[k] > 0 else None
                variances[k] = _estimate_variances(z, weights / data.mean_weight, period, first)
        if np.isnan(deviations).all():
            return None
        predictor = StructuralPredictor(self.axis, period, deviations, variances, data.mean_weight)
        return damped(predictor, data)
