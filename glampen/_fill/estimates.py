"""From a prediction to what goes into the holes: means, limits of intervals, and draws."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import Array, CellValues, ConvergenceWarning, is_lazy, warn
from glampen._containers.lazy import lazy_cells
from glampen._fill.calibration import Features, calibrated
from glampen._fill.model import FillModel
from glampen._fill.panel import Panel
from glampen._fill.protocol import Prediction, subseed
from glampen._fill.tiles import by_tile
from glampen._inference.predictive import Predictive, student_widening
from glampen._results.grid import Shifts
from glampen._runtime import require_memory


def _new_weights(data: Panel) -> CellValues | None:
    """A hole's own weight, or if it has none the mean of the others."""
    if data.weights is None:
        return None
    has_one = data.weights > 0
    mean = np.where(has_one, data.weights, 0).sum() / np.maximum(has_one.sum(), 1)
    return np.where(has_one, data.weights, np.where(mean > 0, mean, 1.0))


class _Block:
    """Some cells, with what turns their linear predictor into observations."""

    def __init__(self, predictive: Predictive, *arrays: Any) -> None:
        y, weights, offset, exposure, dispersion, overdispersion = arrays
        self._link = predictive.family.link
        self._shift = Shifts(offset, exposure).total()
        self._is_hole = True if y is None else np.isnan(y)
        self._weights = np.ones(()) if weights is None else weights
        self._predictive = predictive._replace(dispersion=dispersion, overdispersion=overdispersion)

    def _eta(self, rate: Array) -> Array:
        return rate + self._shift

    def mean(self, rate: Array) -> Array:
        with np.errstate(over="ignore", divide="ignore"):
            return self._link.mu(self._eta(rate))

    def limit(self, rate: Array, variance: Array, *, level: float, is_upper: bool) -> Array:
        eta = np.where(self._is_hole, self._eta(rate), np.nan)  # quantiles of counts are slow
        side = self._predictive.upper if is_upper else self._predictive.lower
        return side(level, eta, variance, self._weights)

    def draw(self, rate: Array, *, seed: int) -> Array:
        eta = np.where(self._is_hole, self._eta(rate), np.nan)
        uniform = np.random.default_rng(seed).random(eta.shape)
        return self._predictive.quantile(uniform, eta, 0.0, self._weights)


@dataclass(frozen=True)
class Estimates:
    """What is asked of a model: the means, then two limits if there is a `level`, then draws."""

    model: FillModel
    level: float | None = None
    draws: int = 0
    seed: int = 0

    @property
    def count(self) -> int:
        return 1 + 2 * (self.level is not None) + self.draws

    def of(self, data: Panel) -> CellValues:
        """The estimates, shaped (count, *cells), and lazy if the data are."""
        if self.count > 1:
            Predictive(data.family, 1.0, 0.0).check()
        if not data.is_lazy:
            size = 16.0 * self.count * math.prod(data.shape)
            require_memory(size, f"{self.count} copies of the array", "take fewer draws")
        return by_tile(self, self.count, data) if self.model.needs_tiles else self(data, 0)

    def __call__(self, data: Panel, tile: int) -> CellValues:
        """The estimates for one tile."""
        prediction = self.model.predict(data)
        if not prediction.report.converged:
            residual = prediction.report.residual
            warn(f"the fill did not converge; its residual is {residual:.2g}", ConvergenceWarning)
        cellwise = functools.partial(self._cellwise, data, prediction)
        results = [cellwise(_Block.mean, prediction.mean)]
        if self.level is not None:
            widening = student_widening(prediction.noise.df, self.level) ** 2
            variance = widening * prediction.variance()
            for is_upper in (False, True):
                limit = functools.partial(_Block.limit, level=self.level, is_upper=is_upper)
                results.append(cellwise(limit, prediction.mean, variance, widening=widening))
        if self.draws:
            for k, errors in enumerate(prediction.errors(self.draws, subseed(self.seed, tile))):
                seed = subseed(self.seed, tile, k + 1)
                results.append(cellwise(_Block.draw, prediction.mean + errors, seed=seed))
        return np.stack(self._calibrated(results, data, prediction))

    def _calibrated(
        self, results: list[CellValues], data: Panel, prediction: Prediction
    ) -> list[CellValues]:
        """From the normal limits and draws, those that the trial holes bear out."""
        mean, *others = results
        calibrations = self.model.calibrations
        if calibrations is None or not others:
            return results
        weights = _new_weights(data)
        noise = prediction.noise.dispersion / (1.0 if weights is None else weights)
        sd = np.maximum(np.sqrt(prediction.variance() + noise), np.finfo(float).tiny)
        features = Features.of(data, prediction.mean)
        errors = [
            calibrated(calibrations, data, features, (values - mean) / sd) for values in others
        ]
        if self.level is not None:  # the mean of a very skewed value can lie beyond a quantile
            errors[:2] = np.minimum(errors[0], 0), np.maximum(errors[1], 0)
        return [mean, *(mean + sd * each for each in errors)]

    def _cellwise(
        self,
        data: Panel,
        prediction: Prediction,
        method: Callable[..., Array],
        *arrays: CellValues,
        widening: float = 1.0,
        seed: int | None = None,
    ) -> CellValues:
        """A method of `_Block` on these arrays of cells, in memory or chunk by chunk."""
        noise = prediction.noise
        predictive = Predictive(noise.family, 1.0, 0.0)
        # A lazy y still holds the values of cells whose weight is zero.
        y = None if data.is_lazy else data.y
        shared = [y, _new_weights(data), data.offset, data.exposure]
        shared += [widening * noise.dispersion, noise.overdispersion]

        def on_block(slices: tuple[slice, ...], *blocks: Any) -> Array:
            block = _Block(predictive, *blocks[: len(shared)])
            if seed is None:
                return method(block, *blocks[len(shared) :])
            origin = (part.start for part in slices)
            return method(block, *blocks[len(shared) :], seed=subseed(seed, *origin))

        if is_lazy(prediction.mean):
            return lazy_cells(on_block, prediction.mean.chunks, float, [*shared, *arrays])
        return on_block((), *shared, *arrays)
