"""When GD-PG stops, and in what precision its inner loop can get there."""

from __future__ import annotations

from glampen._solvers.geometry import CoordinateResiduals
from glampen._solvers.interface import ResidualScale

TOL_MARGIN = 0.8  # the inner loop aims a little under `tol`, so that the outer test then passes
SLOW_INNER_LOOP = 400  # products

# A share of the objective. The gain in a flat direction is at most the penalty.
_NEGLIGIBLE_PENALTY = 1e-4
_TIGHTEST_IF_PENALIZED, _TIGHTEST_IF_SLOW = 1e-8, 1e-3  # shares of the residual's scale
_FIRST_ORDER_ALLOWANCE = 3  # times `tol`, as a share of the objective

_SINGLE_LEAST_TOL = 1e-7
_SINGLE_RANGE = 1e12  # of the objective and the curvature, within which nothing over- or underflows


def tightened(
    scale: ResidualScale,
    objective: float,
    penalty: float,
    residuals: CoordinateResiduals,
    is_slow: bool,
) -> ResidualScale:
    """The scale on which the residual is judged, made smaller where the loss may be flat.

    Along a direction in which only the penalty has a gradient, what is left to gain is of first
    order in the residual. B-splines beside an intercept have such a direction, and so do wide
    designs. It is looked for unless the penalty is negligible and the inner loop was quick.
    """
    squared, first_order = residuals
    is_penalized = penalty > _NEGLIGIBLE_PENALTY * objective
    if not ((is_penalized or is_slow) and penalty > 0 and objective > 0 and first_order > 0):
        return scale
    # On this scale the residual is the first-order term over its allowance.
    tighter = squared * (_FIRST_ORDER_ALLOWANCE * objective / first_order) ** 2
    tightest = scale.size * (_TIGHTEST_IF_PENALIZED if is_penalized else _TIGHTEST_IF_SLOW)
    return ResidualScale(min(scale.size, max(tighter, tightest)), scale.rounding)


def fits_single(tol: float, scale: float, largest_curvature: float) -> bool:
    """Whether single precision has the digits for this tolerance, and the range for these sizes."""
    in_range = all(1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in (scale, largest_curvature))
    return in_range and tol >= _SINGLE_LEAST_TOL
