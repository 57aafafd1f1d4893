"""How `smooth` chooses the size of its bases, the order of its differences, and its lambdas."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glampen._base import TINY, Array
from glampen._data.data import Data
from glampen._data.trial_holes import trial_holes
from glampen._psplines.axes import Axis, transfer
from glampen._psplines.holes import HoleTrial, Tried, stiffening_directions
from glampen._psplines.patterns import autocorrelations
from glampen._psplines.reml import FINE, FIRST_LAMBDA, ROUGH, Estimate, Start, reml
from glampen._psplines.sizes import Budget, coarse, refined
from glampen._psplines.smoother import Effort, Smoother
from glampen._runtime import Tick, parallel

_FIRST_DF = 100.0
_SLIGHT_CORRELATION = 0.01  # of neighbouring residuals; it asks for a finer axis
_PLAIN_CORRELATION = 0.1  # then a finer axis is tried even if the last one gained nothing
_FAST_GROWTH_RANGE = 16  # an axis this far from its finest grows by four, and others by two
# A finer basis has gained if GCV falls by this share of the fit's own error, which is df / n.
_GAIN_SHARE, _LEAST_GAIN = 0.05, 4.0


@dataclass(frozen=True)
class Search:
    """The search for a smooth: what the user has given, and what is left open."""

    lambdas: Array  # NaN where open
    open_orders: Sequence[bool]
    stiffen: bool
    budget: Budget
    seed: int
    tick: Tick
    effort: Effort = dataclasses.field(default_factory=Effort)

    def estimate(self, smoother: Smoother, start: Start, precision: float = ROUGH) -> Estimate:
        """REML on one basis, with the given lambdas held."""
        fixed = ~np.isnan(self.lambdas)
        start = start._replace(lambdas=np.where(fixed, self.lambdas, start.lambdas))
        return reml(smoother, start, fixed, precision, self.seed, self.tick)

    def first(self, data: Data, axes: Sequence[Axis]) -> Estimate:
        smoother = Smoother.on(data, axes, data.family, self.effort)
        return self.estimate(smoother, Start(smoother.constant(), self.lambdas, _FIRST_DF))

    def moved(self, old: Estimate, axes: Sequence[Axis], from_rough: Array) -> Estimate:
        """The estimate on other axes, started from the old one.

        Along the axes marked `from_rough` it starts afresh, since REML has a second optimum at
        which all that the old basis missed is noise.
        """
        loss = old.smoother.loss
        smoother = Smoother.on(loss.data, axes, loss.family, self.effort)
        coef = old.point.coef.reshape(old.smoother.shape)
        for before, after in zip(old.smoother.axes, axes):
            coef = transfer(before, after, coef)
        finer = np.array([a.intervals / b.intervals for a, b in zip(axes, old.smoother.axes)])
        lambdas = old.lambdas * finer ** [2 * axis.order for axis in axes] / finer.prod()
        rough = FIRST_LAMBDA * old.smoother.data_weight(old.point) / finer.prod()
        lambdas = np.where(from_rough, np.minimum(lambdas, rough), lambdas)
        lambdas = np.where(old.smoother.penalized, lambdas, np.nan)
        return self.estimate(smoother, Start(coef.ravel(), lambdas, old.df))


def lets_short_waves_through(estimate: Estimate) -> Array:
    """For each axis, whether its penalty is too weak to halve a wave four functions long."""
    smoother = estimate.smoother
    curvature = smoother.loss.curvature(estimate.point)
    diagonal = smoother.plan.diagonal(curvature)
    share = diagonal / (diagonal.sum() or 1.0)
    data = curvature.total * float(share @ share)  # behind a coefficient, where the data are
    return estimate.lambdas * [2**axis.order for axis in smoother.axes] < data


def _neighbour_correlations(estimate: Estimate) -> Array:
    smoother = estimate.smoother
    return autocorrelations(smoother.loss, estimate.point, 1)[:, 0] * smoother.penalized


def _gain(new: Estimate, old: Estimate) -> float:
    """The fall in GCV, over the least that counts."""
    n = new.smoother.loss.data.summary.observed
    least = (_GAIN_SHARE * min(new.df, old.df) + _LEAST_GAIN) / n
    return (old.gcv - new.gcv) / max(least * old.gcv, TINY)


def _growth(axes: Sequence[Axis], wanted: Array, correlations: Array) -> list[int]:
    """The factor by which each axis is to grow next."""
    can_grow = np.array([axis.size < axis.most for axis in axes])
    if (correlations > _PLAIN_CORRELATION).any() and not (wanted & can_grow).any():
        wanted = can_grow  # a sharp map, missed, shows as a correlation along time
    is_alone = np.count_nonzero(can_grow) == 1
    return [
        (4 if is_alone and axis.most > _FAST_GROWTH_RANGE * axis.size else 2) if is_wanted else 1
        for axis, is_wanted in zip(axes, wanted)
    ]


def _grown(search: Search, latest: Estimate) -> Estimate:
    """The best estimate on finer and finer bases, for as long as the data want them."""
    best, is_gaining = latest, True
    while any(axis.size < axis.most for axis in latest.smoother.axes):
        axes = latest.smoother.axes
        if latest.point.value <= latest.point.rounding:
            break
        correlations = _neighbour_correlations(latest)
        is_plain = correlations > _PLAIN_CORRELATION
        wanted = lets_short_waves_through(latest) | (correlations > _SLIGHT_CORRELATION)
        finer = refined(axes, _growth(axes, wanted, correlations), search.budget)
        if finer is None or not (is_gaining or is_plain.any()):
            break
        latest = search.moved(latest, finer, is_plain)
        gain = _gain(latest, best)
        is_gaining = gain > 1
        if gain > -1:
            best = latest
    return best


def on_best_basis(search: Search, data: Data, axes: Sequence[Axis]) -> Estimate:
    """The estimate on the best basis, with rough lambdas, and the orders as they are."""
    if not np.isnan(search.lambdas).all():  # a given lambda fixes the basis
        return search.first(data, axes)
    # A basis of a given size is reached from a coarse one too, which gives it a start.
    loosened = [
        dataclasses.replace(axis, least=min(axis.least, axis.degree + 2))
        if axis.is_spline and axis.given_knots is None
        else axis
        for axis in axes
    ]
    estimate = search.first(data, coarse(loosened))
    sized = [axis.resized(first.size) for axis, first in zip(axes, estimate.smoother.axes)]
    if [axis.size for axis in sized] != list(estimate.smoother.shape):
        correlations = _neighbour_correlations(estimate)
        estimate = search.moved(estimate, sized, correlations > _PLAIN_CORRELATION)
    estimate.smoother.axes = sized
    return _grown(search, estimate)


def with_first_differences(search: Search, estimate: Estimate, changed: Sequence[bool]) -> Estimate:
    """The estimate with first differences along the `changed` axes."""
    smoother = estimate.smoother
    rival = smoother.with_orders(
        [1 if is_changed else a.order for a, is_changed in zip(smoother.axes, changed)]
    )
    # The two penalties then halve the same wave.
    halving = np.sqrt(estimate.lambdas * smoother.data_weight(estimate.point))
    lambdas = np.where(changed, np.minimum(estimate.lambdas, halving), estimate.lambdas)
    start = Start(estimate.point.coef, np.where(lambdas > 0, lambdas, np.nan), estimate.df)
    return search.estimate(rival, start)


def at_lambdas(search: Search, estimate: Estimate) -> Estimate:
    """The estimate with coefficients and df for its lambdas, where REML did not choose those."""
    held = dataclasses.replace(search, lambdas=estimate.lambdas)
    start = Start(estimate.point.coef, estimate.lambdas, estimate.df)
    fitted = held.estimate(estimate.smoother, start)
    return dataclasses.replace(fitted, lambdas=estimate.lambdas, stiffened=estimate.stiffened)


def _best_filler(search: Search, estimate: Estimate, data: Data) -> Estimate:
    """The estimate, unless first differences or stiffer lambdas fill trial holes better."""
    axes = estimate.smoother.axes
    may_stiffen = np.isnan(search.lambdas) & estimate.smoother.penalized & search.stiffen
    if not (any(search.open_orders) or may_stiffen.any()):
        return estimate
    ordered = [axis.number for axis in axes if axis.is_spline and axis.period is None]
    holes = trial_holes(data, ordered)
    trial = HoleTrial(estimate.smoother.loss, holes)
    if not trial.is_usable or estimate.point.value <= estimate.point.rounding:
        return estimate

    def tried(estimate: Estimate) -> Tried:
        directions = stiffening_directions(estimate, may_stiffen, holes)
        return trial.stiffened(trial.fit(estimate), directions, search.tick)

    # A forecast needs the trend, which first differences would drop.
    changed = [
        is_open and j not in holes.forecast_axes for j, is_open in enumerate(search.open_orders)
    ]
    if not any(changed):
        return tried(estimate).estimate
    best, rival = parallel(
        [lambda: tried(estimate), lambda: tried(with_first_differences(search, estimate, changed))]
    )
    return (rival if trial.is_better(rival, best) else best).estimate


def tune(search: Search, data: Data, axes: Sequence[Axis]) -> Estimate:
    """Choose all that the search leaves open."""
    best = _best_filler(search, on_best_basis(search, data, axes), data)
    if best.stiffened:
        return at_lambdas(search, best)
    return search.estimate(best.smoother, Start(best.point.coef, best.lambdas, best.df), FINE)
