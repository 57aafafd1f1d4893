"""`segment`: a piecewise constant fit to a sequence."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, ConvergenceWarning, choice, number, warn
from glampen._data.cells import NOTHING_OBSERVED
from glampen._data.observations import Observations
from glampen._penalties.breakpoints import BINOMIAL, GAUSSIAN, POISSON, breakpoints
from glampen._results.segmentation import Segmentation

_KINDS = {"gaussian": GAUSSIAN, "poisson": POISSON, "binomial": BINOMIAL}
# Noise that is rounded off shows as blips: a step, and within this many places the step back.
_LONGEST_BLIP = 2
_LEAST_BLIPS, _BLIP_SHARE = 3, 0.5
# Shares of a value. The first allows for long sums, as when readings come from a running total.
_ROUNDING, _SINGLE_ROUNDING = 1e-12, 3e-7
_NORMAL_QUARTILE = 0.6745
_JUMP = 4  # typical steps; a larger one is no noise
_SAMPLE = 10_000  # values, which tell the size and the precision of all


def _changes(y: Array) -> Array:
    """The differences of neighbours, with those that are only rounding error as zero."""
    changes, sizes = np.diff(y), np.abs(y)
    sample = y[:: len(y) // _SAMPLE + 1]
    with np.errstate(over="ignore"):
        is_single = (sample.astype(np.float32) == sample).all() and (sample % 1).any()
    # What is left of a difference has the rounding of its terms, even where it is near zero.
    sizes = np.maximum(sizes[1:], np.quantile(np.abs(sample), 0.9))
    changes[np.abs(changes) <= (_SINGLE_ROUNDING if is_single else _ROUNDING) * sizes] = 0
    return changes


def _noise_of_ties(y: Array, steps: Array) -> float:
    """The noise where most neighbours are equal: in rare counts, coarse readings or clean steps."""
    places = np.flatnonzero(steps)
    if not len(places):
        return 1.0
    comes_back = np.abs(y[places[:-1]] - y[places[1:] + 1]) <= _ROUNDING * np.abs(y[places[:-1]])
    is_blip = (np.diff(places) <= _LONGEST_BLIP) & comes_back
    in_blips = np.append(is_blip, False) | np.append(False, is_blip)
    is_dense = len(places) > 0.2 * len(steps) + 2
    if not is_dense and (is_blip.sum() < _LEAST_BLIPS or in_blips.mean() < _BLIP_SHARE):
        return float(1e-2 * steps[places].min())  # every jump counts
    noise = steps[steps <= _JUMP * np.median(steps[places])]
    # Such noise has heavy tails for its variance, and one ordinary blip must not pay for two cuts.
    of_a_blip = np.sqrt(2) * np.quantile(steps[places], 0.9) / np.sqrt(2 * np.log(len(y)))
    return float(max(np.sqrt(np.mean(noise**2)), of_a_blip))


def noise_level(y: Array, w: Array) -> float:
    """The noise's standard deviation, from differences of neighbours.

    The median sets the jumps aside, and the root mean square of the others is then nearly as
    efficient as a variance.
    """
    if len(y) < 2:
        return 1.0
    steps = np.abs(_changes(y)) / np.sqrt(1 / w[1:] + 1 / w[:-1])
    rough = np.median(steps) / _NORMAL_QUARTILE
    if rough == 0:
        return _noise_of_ties(y, steps)
    steps = steps[steps <= _JUMP * rough]
    return float(np.sqrt(steps @ steps / len(steps)))


def segment(
    y: ArrayLike,
    *,
    family: str = "gaussian",
    weights: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    sigma: float | None = None,
    lam: float | None = None,
) -> Segmentation:
    """Split a sequence into constant segments, in time proportional to its length.

    It minimizes ``sum(w * (y - fitted)**2) / sigma**2 + lam * (number of breakpoints)``, closely
    but not always exactly: by the adaptive ridge, then a local search. For counts the deviance
    takes the place of the sum of squares.

    Parameters
    ----------
    y : array_like, shape (n,)
        NaN and masked values are missing, and take their segment's mean.
    family : {"gaussian", "poisson", "binomial"}
        For the last, `y` is the proportion.
    weights : array_like, shape (n,), optional
        Proportional to the inverse variances; for the binomial family, the trials.
    exposure : array_like, shape (n,), optional
        For Poisson counts. The segments' means are then rates.
    sigma : float, optional
        The standard deviation of the noise at weight one. By default it is estimated from the
        differences of neighbours. For counts it is the root of the dispersion, by default 1.
    lam : float, optional
        The price of a breakpoint; by default ``2 * log(n)``, for n observed values.

    Returns
    -------
    Segmentation

    References
    ----------
    Frommlet and Nuel (2016). An adaptive ridge procedure for L0 regularization.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> y = np.repeat([0.0, 3, 1], 100) + 0.3 * np.random.default_rng(0).standard_normal(300)
    >>> gp.segment(y).breakpoints.tolist()
    [100, 200]
    """
    kind = _KINDS[choice("family", family, _KINDS)]
    given = Observations(y, family, weights, exposure=exposure)
    if len(given.shape) != 1:
        raise ValueError(f"y must have one axis; got shape {given.shape}")
    cells = given.data.in_memory("segmentation")
    if not (count := given.data.summary.observed):
        raise ValueError(NOTHING_OBSERVED)
    place: slice | Array = slice(None) if cells.weights is None else np.flatnonzero(cells.weights)
    values, w = cells.y[place], np.ones(count) if cells.weights is None else cells.weights[place]
    if cells.offset is not None:
        exposures = np.exp(cells.offset[place])
        values, w = values / exposures, w * exposures
    if sigma is None:
        sigma = noise_level(values, w) if kind == GAUSSIAN else 1.0
    sigma = number("sigma", sigma, strict=True)
    lam = 2 * math.log(max(count, 2)) if lam is None else number("lam", lam)

    price, centre = max(lam, 1e-9), 0.0
    if kind == GAUSSIAN:
        unit, centre = w.mean(), values @ w / w.sum()
        values = values - centre
        cuts, converged = breakpoints(values * (math.sqrt(unit) / sigma), w / unit, price)
    else:
        cuts, converged = breakpoints(values, w / sigma**2, price, kind)
    if not converged:
        warn("the search for breakpoints did not come to rest", ConvergenceWarning)
    starts = np.append(0, cuts)
    means = np.add.reduceat(w * values, starts) / np.add.reduceat(w, starts)
    fitted = np.repeat(means, np.diff(starts, append=count))
    if kind == GAUSSIAN:  # scaled first, so that no square overflows
        deviances = ((values - fitted) / sigma) ** 2
    else:
        deviances = given.family.deviance(values, fitted) / sigma**2
    objective = float(w @ deviances + lam * len(cuts))
    cuts = cuts if isinstance(place, slice) else place[cuts]
    return Segmentation(
        cuts, means + centre, sigma, lam, objective, converged, given.shape[0], given.labels
    )
