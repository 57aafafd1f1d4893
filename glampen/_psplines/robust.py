"""robust=True: weights that discount the cells which their neighbours do not bear out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glampen._base import TINY, Array
from glampen._data.data import Data
from glampen._data.outliers import local_scale, overall_scale, robust_weights
from glampen._fitting.loss import predictor
from glampen._psplines.reml import Estimate
from glampen._psplines.smoother import Smoother, Stepped
from glampen._psplines.traces import Traces
from glampen._psplines.tuning import Search

# A fit bends to an outlier of high leverage and hides it, so the first look is at a stiffer one.
_FIRST_LEVERAGE, _RELAXATION, _MOST_RELAXATIONS = 0.1, 10, 10
_MOST_LEVERAGE = 0.99
_MOST_REWEIGHTINGS, _SETTLED_CHANGE = 15, 0.05
_MOST_SEARCHES = 4
_MEDIAN_STEPS, _MEDIAN_CORNER = 6, 0.5  # of Huber's loss, in robust deviations
_MEDIAN_GAIN = 0.6  # the scale must fall below this share
_CLOSENESS = 1e-6
_ROUNDING = 1e-9  # of the size of y; no residual that small marks an outlier


class Discounted(NamedTuple):
    """A robust smooth, and the weight that it left to each cell."""

    estimate: Estimate
    weights: Array  # from 0 to 1, for each cell


class _Reweighting:
    """Fits and weights in turn, on one basis."""

    def __init__(self, data: Data, smoother: Smoother, seed: int) -> None:
        self._data = data
        self._cells = data.in_memory("robust=True")
        self._smoother = smoother
        self._seed = seed
        self._coef = smoother.constant()
        self._leverage = _FIRST_LEVERAGE
        self.weights = self._cells.observed * 1.0

    def _solve(self, lambdas: Array) -> tuple[Smoother, Stepped]:
        smoother = self._smoother.with_data(self._data.scaled(self.weights))
        stepped = smoother.solve(smoother.loss.first(self._coef, 0.0), lambdas, _CLOSENESS)
        self._coef = stepped.point.coef
        return smoother, stepped

    def fit(self, lambdas: Array) -> float:
        """Fit at the current weights, and return the mean leverage."""
        smoother, stepped = self._solve(lambdas)
        count = smoother.loss.data.summary.observed
        df = Traces(smoother, self._seed).at(stepped, lambdas, self._leverage * count).df
        self._leverage = min(df / count, _MOST_LEVERAGE)
        return self._leverage

    def approach_median(self, lambdas: Array) -> None:
        """Move the fit toward the median by Huber's weights, if that shrinks the residuals much.

        Many outliers on one side pull a mean so far that none of them stands out. Without them the
        fit stays as it was, since a median would also cut off the peaks of clean data.
        """
        before = (self.weights, self._coef)
        sizes = self._left_out_residuals()
        first_scale = self._overall_scale(sizes)
        for _ in range(_MEDIAN_STEPS):
            corner = _MEDIAN_CORNER * self._overall_scale(sizes)
            self.weights = self._cells.observed * corner / np.maximum(sizes, corner)
            self._solve(lambdas)
            sizes = self._left_out_residuals()
        if self._overall_scale(sizes) > _MEDIAN_GAIN * first_scale:
            self.weights, self._coef = before

    def _left_out_residuals(self) -> Array:
        """The size that each cell's deviance residual would have if the cell were not fitted."""
        cells, loss = self._cells, self._smoother.loss
        eta = predictor(cells, loss.operator, loss.family, self._coef, 0.0)
        deviances = np.maximum(loss.family.deviance(cells.y, loss.family.link.mu(eta)), 0)
        sizes = np.sqrt(deviances * (1.0 if cells.weights is None else cells.weights))
        w, h = self.weights, self._leverage  # h is the mean leverage
        return sizes * (1 + w * h / (1 - h))

    def _overall_scale(self, sizes: Array) -> float:
        cells, loss = self._cells, self._smoother.loss
        least = _ROUNDING * float(np.abs(cells.y).max()) if loss.quadratic else _ROUNDING
        if loss.family.fixed_dispersion:
            least = 1.0
        return max(overall_scale(sizes[cells.observed]), least, TINY)

    def reweight(self, locally: bool) -> float:
        """Set the weights from the residuals, and return the greatest change of one."""
        sizes = self._left_out_residuals()
        scale: Array | float = self._overall_scale(sizes)
        if locally:
            has_order = [axis.is_spline and axis.size > 1 for axis in self._smoother.axes]
            scale = np.maximum(scale, local_scale(sizes, self.weights, has_order))
        old, self.weights = self.weights, self._cells.observed * robust_weights(sizes, scale)
        return float(np.abs(self.weights - old).max())


def discounts(data: Data, smoother: Smoother, lambdas: Array, seed: int) -> Array:
    """The weights at these lambdas. They do not depend on how the lambdas were found."""
    reweighting = _Reweighting(data, smoother, seed)
    stiffness = 0
    while reweighting.fit(lambdas * _RELAXATION**stiffness) > _FIRST_LEVERAGE:
        if stiffness == _MOST_RELAXATIONS:
            break
        stiffness += 1
    reweighting.approach_median(lambdas * _RELAXATION**stiffness)
    reweighting.reweight(locally=False)
    for step in range(stiffness + _MOST_REWEIGHTINGS):
        reweighting.fit(lambdas * _RELAXATION ** max(stiffness - step, 0))
        if reweighting.reweight(locally=True) < _SETTLED_CHANGE and step >= stiffness:
            break
    return reweighting.weights


def robustly(search: Search, data: Data, choose: Callable[[Data], Estimate]) -> Discounted:
    """A smooth and its weights, found in turns. `choose` makes the estimate for some data."""
    weights = data.in_memory("robust=True").observed * 1.0
    for _ in range(_MOST_SEARCHES if np.isnan(search.lambdas).any() else 1):
        estimate = choose(data.scaled(weights))
        old, weights = weights, discounts(data, estimate.smoother, estimate.lambdas, search.seed)
        changed = np.abs(weights - old).sum()
        if changed <= _SETTLED_CHANGE * (data.summary.observed - weights.sum() + 1):
            break
    return Discounted(estimate, weights)
