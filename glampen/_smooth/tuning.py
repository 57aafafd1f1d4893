"""How `smooth` chooses the size of its bases and the order of its differences."""

from __future__ import annotations

import dataclasses

import numpy as np

from glampen._base import Array
from glampen._data.cells import Cells
from glampen._data.data import Data
from glampen._designs.operator import Operator
from glampen._fitting.loss import predictor
from glampen._runtime import Tick
from glampen._smooth.axes import Axis, coarse, refined, transfer
from glampen._smooth.holes import best_filler
from glampen._smooth.reml import FINE, ROUGH, Estimate, Smoother
from glampen._tensor.kronecker import Factor, Kronecker


def _residual_correlations(estimate: Estimate) -> Array:
    """For each axis, whether neighbouring residuals are plainly alike."""
    loss, coef = estimate.smoother.loss, estimate.point.coef
    family = loss.family

    def sums(cells: Cells, rows: Operator) -> tuple[Array, float]:
        mu = family.link.mu(predictor(cells, rows, family, coef, 0.0))
        weights = 1.0 if cells.weights is None else cells.weights
        r = (cells.y - mu) * np.sqrt(weights / np.maximum(family.variance(mu), 1e-300))
        pairs = [np.moveaxis(r, axis, 0) for axis in range(r.ndim)]
        products = (own[1:] * own[:-1] for own in pairs)
        return np.array([[p.sum(), np.square(p, out=p).sum()] for p in products]), float(
            (r * r).sum()
        )

    totals, squares = loss.data.reduce(sums, loss.operator)
    return totals[:, 0] > np.maximum(3 * np.sqrt(totals[:, 1]), 0.01 * squares)


def _too_coarse(estimate: Estimate) -> list[bool]:
    """An axis wants more functions if its penalty lets through a wave that is only four
    functions long, or if the fit leaves a pattern along it."""
    smoother = estimate.smoother
    curvature = smoother.loss.curvature(estimate.point)
    diagonal = smoother.plan.diagonal(curvature)
    share = diagonal / (diagonal.sum() or 1.0)
    data = curvature.total * float(share @ share)  # behind a coefficient, where the data are
    weak = [lam * 2**axis.order < data for lam, axis in zip(estimate.lambdas, smoother.axes)]
    return list(weak | _residual_correlations(estimate))


def _carried(estimate: Estimate, axes: list[Axis]) -> tuple[Array, Array]:
    """Coefficients and lambdas on other axes that give about the same smooth."""
    old = estimate.smoother.axes
    coef = Kronecker(list(map(Factor, map(transfer, old, axes)))).forward(estimate.point.coef)
    finer = np.array([new.intervals / own.intervals for new, own in zip(axes, old)])
    lambdas = estimate.lambdas * finer ** [2 * axis.order for axis in axes] / finer.prod()
    return coef.ravel(), np.where(estimate.smoother.penalized, lambdas, np.nan)


def tune(
    data: Data,
    axes: list[Axis],
    open_orders: list[bool],
    given: Array,
    seed: int,
    tick: Tick,
) -> Estimate:
    """Choose what was left open. `given` holds each axis's lambda, or NaN."""
    fixed = ~np.isnan(given)

    def estimate(
        smoother: Smoother, coef: Array, lambdas: Array, df: float, precision: float
    ) -> Estimate:
        return smoother.estimate(coef, np.where(fixed, given, lambdas), df, precision, tick, fixed)

    smoother = Smoother(data, coarse(axes), data.family, seed)
    best = estimate(smoother, smoother.constant(), given, 100.0, ROUGH)
    while any(axis.size < axis.most for axis in smoother.axes) and (
        finer := refined(smoother.axes, _too_coarse(best), data.chunks is not None)
    ):
        smoother = Smoother(data, finer, smoother.loss.family, seed)
        best = estimate(smoother, *_carried(best, finer), best.df, ROUGH)
    candidates = [best]
    if any(open_orders):
        steps = [
            dataclasses.replace(a, order=1) if own else a
            for a, own in zip(smoother.axes, open_orders)
        ]
        rival = Smoother(data, steps, smoother.loss.family, seed, smoother.loss)
        # The two penalties then halve the same wave.
        unit = smoother.loss.curvature(best.point).total / smoother.loss.operator.size
        start = np.where(
            open_orders, np.minimum(best.lambdas, np.sqrt(best.lambdas * unit)), best.lambdas
        )
        candidates.append(
            estimate(rival, best.point.coef, np.where(start > 0, start, np.nan), best.df, ROUGH)
        )
    best = best_filler(candidates, ~fixed, seed, tick)
    if best.stiffened:
        final = best.smoother.estimate(
            best.point.coef, best.lambdas, best.df, FINE, tick, fixed | True
        )
        return dataclasses.replace(final, stiffened=True)
    return estimate(best.smoother, best.point.coef, best.lambdas, best.df, FINE)
