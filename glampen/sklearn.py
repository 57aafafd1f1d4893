"""A scikit-learn regressor for scattered points."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, PerAxis, integer, optional, per_axis, warn
from glampen._designs.binning import bin_points
from glampen._designs.spacing import is_even, spread_points
from glampen._families.family import FamilyLike
from glampen._smooth.smoothing import smooth

optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SmoothRegressor"]


def _explained(x: Array, y: Array, weights: Array) -> float:
    """The weighted sum of squares that a few bins of one feature account for."""
    binned = bin_points(x, y - np.average(y, weights=weights), bins=6, weights=weights)
    return float(np.nansum(binned.weights * binned.y**2))


def _edges(x: Array, asked: Any, usual: int) -> Any:
    """A bin for each value, if there are few; or bins that follow a feature far from even."""
    distinct = np.unique(x)
    if asked is None and 1 < len(distinct) <= usual:
        return np.concatenate([distinct[:1], (distinct[1:] + distinct[:-1]) / 2, distinct[-1:]])
    bins = usual if asked is None else asked
    if not isinstance(bins, numbers.Integral) or is_even(distinct):
        return bins
    return spread_points(distinct, integer("bins", bins, 1) + 1)


def _centres(x: Array, weights: Array, bins: Array, middles: Array) -> Array:
    """Unequal bins stand at the mean of their points, which a wide one may hold at one end."""
    totals = np.histogram(x, bins, weights=weights)[0]
    sums = np.histogram(x, bins, weights=weights * x)[0]
    means = np.divide(sums, totals, out=middles.copy(), where=totals > 0)
    return np.clip(means, bins[:-1], bins[1:])


class SmoothRegressor(RegressorMixin, BaseEstimator):
    """Bin scattered points to a grid, and smooth their means with `glampen.smooth`.

    Parameters
    ----------
    bins : int or sequence of int, optional
        The number of bins for each feature. By default about four cells for each distinct point,
        and at most 200,000 in all. They are equal, or follow a feature that is far from even.
    family, n_basis, order, lam, period, penalty
        As for `glampen.smooth`, with an axis for each feature.
    max_axes : int
        A grid grows exponentially with its axes. Of more features than this, those that explain
        most on their own are kept, with a warning.

    Attributes
    ----------
    model_ : Fit
    features_ : ndarray of int
        The columns that are the axes of `model_`.
    n_features_in_ : int

    Examples
    --------
    >>> import numpy as np
    >>> from glampen.sklearn import SmoothRegressor
    >>> x = np.random.default_rng(0).random((500, 2))
    >>> y = np.sin(6 * x[:, 0]) * x[:, 1]
    >>> SmoothRegressor().fit(x, y).score(x, y) > 0.95
    True
    """

    def __init__(
        self,
        *,
        bins: PerAxis[int] | None = None,
        family: FamilyLike = "gaussian",
        n_basis: PerAxis[int] | None = None,
        order: PerAxis[int] | None = None,
        lam: PerAxis[float] | None = None,
        period: PerAxis[float] | None = None,
        penalty: str = "pspline",
        max_axes: int = 4,
    ) -> None:
        self.bins = bins
        self.family = family
        self.n_basis = n_basis
        self.order = order
        self.lam = lam
        self.period = period
        self.penalty = penalty
        self.max_axes = max_axes

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> SmoothRegressor:
        """Fit the smooth.

        Parameters
        ----------
        X : array_like, shape (m, d)
        y, sample_weight : array_like, shape (m,)

        Returns
        -------
        self
        """
        points, values = validate_data(self, X, y, dtype=float, y_numeric=True)
        weights = _check_sample_weight(sample_weight, points, ensure_non_negative=True)
        if not weights.any():
            raise ValueError("every sample weight is zero")
        points, values, weights = (own[weights > 0] for own in (points, values, weights))
        d, most = points.shape[1], integer("max_axes", self.max_axes, 1)
        self.features_ = kept = np.arange(d)
        if d > most:
            scores = np.array([_explained(x, values, weights) for x in points.T])
            self.features_ = kept = np.sort(np.argsort(-scores, kind="stable")[:most])
            warn(f"of the {d} features only {kept.tolist()} are used, as max_axes is {most}")

        def own(name: str, default: int | None = None) -> list[Any]:
            names = tuple(getattr(self, "feature_names_in_", ()))
            settings = per_axis(name, getattr(self, name), d, names, default)
            return [settings[j] for j in kept]

        points = points[:, kept]
        usual = int(min(4 * len(np.unique(points, axis=0)), 200_000) ** (1 / len(kept)))
        usual = min(max(usual, 2), 1000)
        bins = own("bins", usual)
        if self.lam is None:  # a lambda is read on equal bins
            bins = [_edges(x, asked, usual) for x, asked in zip(points.T, own("bins"))]
        binned = bin_points(points, values, bins=bins, weights=weights)
        coords = list(binned.coords)
        for j, (x, edges) in enumerate(zip(points.T, bins)):
            if self.lam is None and np.ndim(edges):
                coords[j] = _centres(x, weights, edges, coords[j])
        options: dict[str, Any] = {name: own(name) for name in ("n_basis", "period")}
        options |= {
            k: own(k) if self.penalty == "pspline" else getattr(self, k) for k in ("order", "lam")
        }
        self.model_ = smooth(
            binned.y,
            coords=coords,
            weights=binned.weights,
            family=self.family,
            penalty=self.penalty,
            progress=False,
            **options,
        )
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The fitted mean at each point.

        Parameters
        ----------
        X : array_like, shape (m, d)

        Returns
        -------
        ndarray, shape (m,)
        """
        check_is_fitted(self)
        points = validate_data(self, X, dtype=float, reset=False)
        return self.model_.predict(points=points[:, self.features_])
