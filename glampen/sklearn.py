"""For scikit-learn: a regressor for scattered points, and an imputer for rows in order."""

from __future__ import annotations

import numbers
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from glampen._api.filler import Filler
from glampen._api.smoothing import smooth
from glampen._axes.coordinates import Period, as_times
from glampen._base import Array, PerAxis, integer, optional, per_axis, warn
from glampen._containers.labels import Labelled, Labels, is_pandas
from glampen._designs.binning import bin_points
from glampen._designs.spacing import is_even, spread_points
from glampen._families.family import FamilyLike

optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin  # noqa: E402
from sklearn.impute import MissingIndicator  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    _check_feature_names_in,
    _check_sample_weight,
    check_is_fitted,
    validate_data,
)

__all__ = ["GapFiller", "SmoothRegressor"]


_CELLS_PER_POINT, _MOST_CELLS, _MOST_BINS = 4, 200_000, 1000  # of the default grid


def _explained(x: Array, y: Array, weights: Array) -> float:
    """The weighted sum of squares that a few bins of one feature account for."""
    binned = bin_points(x, y - np.average(y, weights=weights), bins=6, weights=weights)
    return float(np.nansum(binned.weights * binned.y**2))


def _edges(x: Array, asked: Any, usual: int) -> Any:
    """The bins of a feature, as their edges or as a number of equal ones.

    A feature with few values gets a bin for each. One that is far from even gets edges that follow
    it.
    """
    distinct = np.unique(x)
    if asked is None and 1 < len(distinct) <= usual:
        return np.concatenate([distinct[:1], (distinct[1:] + distinct[:-1]) / 2, distinct[-1:]])
    bins = usual if asked is None else asked
    if not isinstance(bins, numbers.Integral) or is_even(distinct):
        return bins
    return spread_points(distinct, integer("bins", bins, 1) + 1)


def _centres(x: Array, weights: Array, bins: Array, middles: Array) -> Array:
    """The positions of unequal bins: the mean of each one's points.

    A wide bin may hold them all at one end.
    """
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
        has_weight = weights > 0
        points, values, weights = points[has_weight], values[has_weight], weights[has_weight]
        d, most = points.shape[1], integer("max_axes", self.max_axes, 1)
        self.features_ = kept = np.arange(d)
        if d > most:
            scores = np.array([_explained(x, values, weights) for x in points.T])
            self.features_ = kept = np.sort(np.argsort(-scores, kind="stable")[:most])
            warn(f"of the {d} features only {kept.tolist()} are used, as max_axes is {most}")

        def of_kept(name: str, default: int | None = None) -> list[Any]:
            """A setting per axis, for the features that are kept."""
            names = tuple(getattr(self, "feature_names_in_", ()))
            settings = per_axis(name, getattr(self, name), d, names, default)
            return [settings[j] for j in kept]

        points = points[:, kept]
        cells = min(_CELLS_PER_POINT * len(np.unique(points, axis=0)), _MOST_CELLS)
        usual = min(max(int(cells ** (1 / len(kept))), 2), _MOST_BINS)
        bins = of_kept("bins", usual)
        if self.lam is None:  # a lambda is read on equal bins
            bins = [_edges(x, asked, usual) for x, asked in zip(points.T, of_kept("bins"))]
        binned = bin_points(points, values, bins=bins, weights=weights)
        coords = list(binned.coords)
        for j, (x, edges) in enumerate(zip(points.T, bins)):
            if self.lam is None and np.ndim(edges):
                coords[j] = _centres(x, weights, edges, coords[j])
        options: dict[str, Any] = {name: of_kept(name) for name in ("n_basis", "period")}
        options |= {
            k: of_kept(k) if self.penalty == "pspline" else getattr(self, k)
            for k in ("order", "lam")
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


class GapFiller(TransformerMixin, BaseEstimator):
    """An imputer for a table whose rows are in order, such as the readings of some sensors.

    `fit` learns a `glampen.Filler`, with a variable for each column. `transform` fills a table from
    that table's own observed cells: the rows before and after a hole, and the other columns. So its
    rows are not independent, and a hole's value depends on later rows too.

    Parameters
    ----------
    add_indicator : bool
        Append a column of 0 and 1 for each feature that had holes in `fit`, as
        `sklearn.impute.MissingIndicator` does.
    max_gap : int or time span, optional
        Leave longer runs of missing rows as NaN.
    seed : int

    Attributes
    ----------
    filler_ : Filler
    indicator_ : MissingIndicator or None
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Notes
    -----
    The dates in a DataFrame's index place its rows. Otherwise they are one step apart. A column
    that has no value in `fit` stays NaN, with a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from glampen.sklearn import GapFiller
    >>> time = np.arange(300)
    >>> x = np.column_stack([np.sin(time / 9), 1000 + 50 * np.cos(time / 20)])
    >>> x[250, 1] = np.nan
    >>> GapFiller().fit(x[:200]).transform(x[200:])[50].round()
    array([   0., 1050.])
    """

    def __init__(
        self, *, add_indicator: bool = False, max_gap: int | Period | None = None, seed: int = 0
    ) -> None:
        self.add_indicator = add_indicator
        self.max_gap = max_gap
        self.seed = seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _table(self, X: Any, reset: bool) -> Labelled:
        values = validate_data(
            self, X, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan", reset=reset
        )
        dates = as_times(X.index) if is_pandas(X) else None
        names = _check_feature_names_in(self, None).astype(str)
        return Labelled(values, Labels(("rows", "columns"), [dates, names]))

    def fit(self, X: ArrayLike, y: object = None) -> GapFiller:
        """Learn how to fill such tables.

        Parameters
        ----------
        X : array_like, shape (m, d)
        y : ignored

        Returns
        -------
        self
        """
        table = self._table(X, reset=True)
        self.filler_ = Filler.learn(
            cast(ArrayLike, table),
            variables="columns",
            max_gap={"rows": self.max_gap},  # type: ignore[arg-type]
            seed=self.seed,
            progress=False,
        )
        self._means = np.ma.masked_invalid(table.values).mean(axis=0).filled(np.nan)
        self.indicator_ = None
        if self.add_indicator:
            indicator = MissingIndicator(error_on_new=False).set_output(transform="default")
            self.indicator_ = indicator.fit(table.values)
        return self

    def transform(self, X: ArrayLike) -> Array:
        """The table with its holes filled. One without any value gets the means of `fit`.

        Parameters
        ----------
        X : array_like, shape (m, d)

        Returns
        -------
        ndarray, shape (m, d), and wider by the indicators if there are some
        """
        check_is_fitted(self)
        table = self._table(X, reset=False)
        if np.isnan(table.values).all():
            filled = np.broadcast_to(self._means, table.values.shape).astype(table.values.dtype)
        else:
            filled = cast(Array, self.filler_.fill(cast(ArrayLike, table)))
        if self.indicator_ is None:
            return filled
        return np.hstack([filled, self.indicator_.transform(table.values)])

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """The names of the columns that `transform` returns.

        Parameters
        ----------
        input_features : array_like of str, shape (d,), optional

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        names = _check_feature_names_in(self, input_features)
        if self.indicator_ is None:
            return names
        return np.concatenate([names, self.indicator_.get_feature_names_out(names)])
