"""`smooth`: from an array with holes to a smooth one."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from glampen._api.labelled import accepts_labels
from glampen._api.options import Options, read_settings
from glampen._axes.coordinates import Coordinates, Period
from glampen._base import Axes, AxisKey, PerAxis
from glampen._data.folds import Folds
from glampen._data.observations import Observations
from glampen._families.family import FamilyLike
from glampen._psplines.constraints import Limits, Monotone
from glampen._results.fit import Fit, remember, with_details, worked_out
from glampen._runtime import thread_limit
from glampen._smooth.settings import Settings, without_unset
from glampen._smooth.smoothing import spline_smooth


@accepts_labels
def smooth(
    y: ArrayLike,
    *,
    coords: PerAxis[Coordinates] | None = None,
    family: FamilyLike = "gaussian",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    period: PerAxis[Period] | None = None,
    domain: PerAxis[Coordinates] | None = None,
    along: Axes | None = None,
    variables: AxisKey | Literal[False] | None = None,
    n_basis: PerAxis[int | str] | None = None,
    knots: PerAxis[Coordinates] | None = None,
    degree: PerAxis[int] = 3,
    order: PerAxis[int] | None = None,
    lam: PerAxis[float] | None = None,
    penalty: str = "pspline",
    monotone: PerAxis[Monotone] | None = None,
    bounds: Limits | None = None,
    robust: bool = False,
    quantile: float | None = None,
    select: str | None = None,
    stiffen: bool = True,
    folds: Folds = 5,
    block: PerAxis[int] | None = None,
    seed: int = 0,
    tol: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Smooth an array and fill its holes, with tensor-product P-splines or a learned spectrum.

    Whatever is left open is chosen from the data, and shown in ``fit.details``. An option marked
    "per axis" takes one value for all axes, a sequence with one for each (None leaves it open), or
    a dict by the axis's number or name.

    Parameters
    ----------
    y : array_like, shape (n1, ..., nd)
        NaN and masked cells are missing. It may be an xarray, pandas or Dask array.
    coords : list or dict of array_like, shapes (n_j,), optional
        Numbers or dates, in any order and spacing; by default those of a DataArray or a pandas
        index, or else 0, 1, ... Month names, age bands and the like are ordered. Other text makes
        an axis categorical: its levels are drawn toward each other.
    family, weights, offset, exposure, threads, progress
        As for `fit_path`.
    period : float or time span, per axis, optional
        Makes an axis cyclic.
    domain : (low, high), per axis, optional
        A range wider than the coordinates, to forecast into with ``fit.predict(at=...)``.
    along : int or str, or several, optional
        Smooth along these axes only. Each index of the others is a series of its own, and all
        series share one smoothness.
    variables : int, str or False, optional
        For the penalties "auto" and "spectral": the axis that lists variables, as for `fill`.
    n_basis : int or "cells", per axis, optional
        The number of B-splines. By default it grows while the fit can use more, up to one for each
        coordinate. With "cells" the coefficients are the values at the coordinates.
    knots : array_like, per axis, optional
        The interior knots, in place of `n_basis`. By default they are equally spaced, or follow
        coordinates that are far from that.
    degree : int, per axis
    order : int, per axis, optional
        The order of the differences. By default 2, or 1 if that fills trial holes better.
    lam : float, per axis, optional
        The penalty is ``sum(lam[j] * Ridge(on=Differences(j, order[j])))``. For "lasso" and "scad"
        it is one number. Without `n_basis` or `knots`, it is read on equally spaced knots with one
        B-spline for every two coordinates; to repeat a fit, use ``fit.settings``.
    penalty : {"pspline", "spectral", "auto", "lasso", "scad"}
        "spectral" has a coefficient for each cell, and learns the variance of each frequency. It
        follows fine detail, cycles and fixed patterns, and is usually better in holes. "auto" is
        the blend that `fill` uses: of these two and others, by how they predict trial holes. The
        options that only P-splines have make "auto" take those. "lasso" and "scad" penalize the
        coefficients of B-splines themselves, as Lund does.
    monotone : {"increasing", "decreasing"}, per axis, optional
        ``("increasing", 30, None)`` holds from the coordinate 30 onward.
    bounds : (lower, upper), optional
        Limits on the mean; with an exposure or offset, on the rate. None sets no limit.
    robust : bool
        Discount outliers. ``fit.details["discounted"]`` marks them.
    quantile : float, optional
        Fit this quantile in place of the mean, by the weighted mean of the check loss.
    select : {"reml", "cv"}, optional
        How lambda is chosen. By default REML for P-splines; "cv" then rescales its lambdas by
        block cross-validation, which suits correlated noise. The others always use "cv".
    stiffen : bool
        Whether REML's lambdas may be raised where that fills trial holes better.
    folds, block, seed
        As for `cross_validate`. For P-splines a block is by default a tenth of each axis.
    tol : float, optional
        By default 1e-6 for P-splines, 3e-3 posterior deviations for the spectral penalty, and
        otherwise as for `fit_path`.

    Returns
    -------
    Fit

    Warns
    -----
    GlampenWarning
        If a limit on size binds, or the residuals keep a plain pattern.

    References
    ----------
    Lund, Vincent and Hansen (2017). Penalized estimation in large-scale generalized linear array
    models.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> x = np.linspace(0, 6, 200)
    >>> y = np.sin(x) + 0.2 * np.random.default_rng(0).standard_normal(200)
    >>> fit = gp.smooth(y, coords=x)
    >>> fit.predict([1.5, 4.5]).round()
    array([ 1., -1.])
    """
    keywords = dict(locals())
    options = Options(**{name: value for name, value in keywords.items() if name != "y"})
    with thread_limit(threads):
        given = options.observations(y)
        settings = read_settings(given, options)
        if settings.is_spectral:
            fit = _filler_as_fit(given, options, settings)
        elif variables is not None:
            raise ValueError(
                "`variables` needs penalty='auto' or 'spectral', without options of P-splines"
            )
        else:
            fit = spline_smooth(given, settings)
    chosen = worked_out(fit, "settings")
    repeated = settings.as_keywords(given) | (chosen if isinstance(chosen, dict) else {})
    if repeated["penalty"] != "pspline":
        repeated["variables"] = variables
    remember(fit, "settings", without_unset(repeated))
    return fit


def _filler_as_fit(given: Observations, options: Options, settings: Settings) -> Fit:
    """A filler's model of all the cells, as the `Fit` that `smooth` returns."""
    from glampen._api.learning import Request  # slow to import, and P-splines do without
    from glampen._fill.as_fit import as_fit

    if given.lazy:
        raise ValueError(
            "a spectral fit has a coefficient for each cell, so it cannot be held by chunk; "
            "gp.fill fills a Dask array lazily, and penalty='pspline' smooths one"
        )
    request = Request(given, options, settings)
    state, data = request.learn(~request.data.observed)
    state.warn_of_empty_variables()
    fit = as_fit(given, settings.options, state.model, data, settings.penalty == "auto")
    if settings.splines.robust and "discounted" not in fit.details:  # even if there are none
        return with_details(fit, {"discounted": np.zeros(given.shape, bool)})
    return fit
