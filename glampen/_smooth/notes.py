"""What a user should know of a smooth: how it was chosen, and where it falls short."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._axes.coordinates import as_period
from glampen._base import Array
from glampen._data.observations import Observations
from glampen._data.outliers import are_outliers
from glampen._designs.basis import read_axis
from glampen._psplines.axes import Axis
from glampen._psplines.patterns import autocorrelations
from glampen._psplines.reml import Estimate
from glampen._psplines.sizes import Budget, refined
from glampen._psplines.tuning import lets_short_waves_through
from glampen._smooth.choice import Choice, SplineRequest

_LAGS = 7  # which shows a cycle that is too short for neighbouring residuals to be alike
_PLAIN_PATTERN, _FOLDED_PATTERN = 0.25, 0.1  # autocorrelations
_MOST_LEVERAGE = 0.5  # a fit that is closer to the data has left little, whatever its pattern
_NEGLIGIBLE_MISFIT = 1e-4  # of the deviance of a constant
_ALTERNATION = -0.8  # at lag one; nobody expects a smoother to keep a zigzag
_ROUNDING = 1e-13
_MANY_CYCLES = 1.5
_REMEDY = 'try penalty="auto", which follows cycles and fine detail'


class Shortfall(NamedTuple):
    """A way in which a smooth misses the data."""

    text: str
    is_surprise: bool  # the user did not ask for it, and gets a warning


def axis_name(number: int, names: Sequence[str]) -> str:
    return f"axis {names[number] if names else number}"


def _edges(estimate: Estimate, names: Sequence[str]) -> str:
    """The axes whose lambda ended at a limit of the search, in words."""
    ends = {-1: "rough", 1: "smooth"}
    return "; ".join(
        f"{axis_name(number, names)} is as {ends[end]} as the search allows"
        for number, end in enumerate(estimate.at_edge)
        if end
    )


def _how_chosen(choice: Choice, request: SplineRequest, names: tuple[str, ...]) -> dict[str, str]:
    if not np.isnan(choice.search.lambdas).any():
        return {"chosen_by": "hand"}
    if request.blocks is not None:
        return {"chosen_by": "block cross-validation"}
    how = {"chosen_by": "REML, stiffened on trial holes" if choice.estimate.stiffened else "REML"}
    if at_edge := _edges(choice.estimate, names):
        how["at_edge"] = at_edge
    return how


def _shape_text(request: SplineRequest, names: tuple[str, ...]) -> str:
    parts = [
        f"{monotone if isinstance(monotone, str) else monotone[0]} along {axis_name(j, names)}"
        for j, monotone in enumerate(request.constraints.monotone)
        if monotone is not None
    ]
    if request.constraints.bounds is not None:
        parts.append(f"within {tuple(request.constraints.bounds)}")
    return "; ".join(parts)


def chosen_details(
    given: Observations, choice: Choice, request: SplineRequest
) -> dict[str, object]:
    """The choices in words and numbers, for `Fit.details`."""
    axes = choice.given_axes
    details: dict[str, object] = {
        "n_basis": tuple(axis.size for axis in axes),
        "order": tuple(axis.order if axis.penalized and axis.is_spline else None for axis in axes),
        "beyond_range": tuple(axis.beyond for axis in axes),
        "lambdas": tuple(choice.lambdas.tolist()),
        **_how_chosen(choice, request, given.names),
    }
    if any(axis.support is not None for axis in axes):
        details["knots"] = "placed by the coordinates"
    if shape := _shape_text(request, given.names):
        details["shape"] = shape
    if choice.discounts is not None:
        is_discounted = are_outliers(choice.discounts) & given.data.observed
        details["outliers"] = f"{np.count_nonzero(is_discounted):,} cells were discounted"
        details["discounted"] = is_discounted
    return details


def _is_folded(axis: Axis) -> bool:
    if axis.period is None:
        return False
    return bool(np.ptp(read_axis(axis.coords).x) > _MANY_CYCLES * as_period(axis.period))


def _limited_axes(estimate: Estimate, budget: Budget) -> Array:
    """The axes that the data want finer than the budget allows."""
    axes = estimate.smoother.axes
    wanted = lets_short_waves_through(estimate) & [axis.size < axis.most for axis in axes]
    return wanted & (refined(axes, (1 + wanted).tolist(), budget) is None)


def shortfall(
    estimate: Estimate, budget: Budget, names: Sequence[str], sized: bool
) -> Shortfall | None:
    """What the smooth misses, if anything. `sized` says whether the user set a basis's size."""
    smoother, point = estimate.smoother, estimate.point
    loss = smoother.loss
    null = loss.evaluate(smoother.constant(), 0.0)
    is_constant = null.value <= max(null.rounding, (_ROUNDING * loss.level()) ** 2)
    if point.value <= max(_NEGLIGIBLE_MISFIT * null.value, point.rounding) or is_constant:
        return None
    by_lag = autocorrelations(loss, point, _LAGS)
    correlations = by_lag.max(axis=1) * [axis.is_spline for axis in smoother.axes]
    if estimate.df > _MOST_LEVERAGE * loss.data.summary.observed:
        correlations[:] = 0
    for axis, correlation in zip(smoother.axes, correlations):
        if correlation > _FOLDED_PATTERN and _is_folded(axis):
            text = (
                f"`period` makes all cycles along {axis_name(axis.number, names)} the same, and "
                f"the residuals keep a trend (autocorrelation {correlation:.2f}); without "
                '`period`, penalty="auto" fits both'
            )
            return Shortfall(text, True)
    is_surprise = not (sized or estimate.stiffened)
    if (limited := np.flatnonzero(_limited_axes(estimate, budget))).size:
        listed = ", ".join(axis_name(number, names) for number in limited.tolist())
        text = f"a limit on size kept {listed} coarser than the data want"
        return Shortfall(f"{text}; raise n_basis, or {_REMEDY}", is_surprise)
    if correlations.max() > _PLAIN_PATTERN:
        name = axis_name(int(correlations.argmax()), names)
        is_surprise &= bool(by_lag[correlations.argmax(), 0] > _ALTERNATION)
        text = (
            f"the residuals keep a pattern along {name} (autocorrelation {correlations.max():.2f})"
        )
        return Shortfall(f"{text}; {_REMEDY}", is_surprise)
    return None
