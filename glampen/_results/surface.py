"""The fitted surface: its values anywhere, their uncertainty, and the data beside them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from glampen._base import (
    Array,
    CellResult,
    PerAxis,
    T,
    check_shape,
    choice,
    integer,
    number,
    reals,
)
from glampen._containers.filling import fill_holes
from glampen._containers.gaps import Extent, Gap, holes_to_fill
from glampen._containers.labels import Labelled, is_data_array, renamed, stack
from glampen._containers.parts import take_apart
from glampen._designs.operator import Operator
from glampen._designs.structure import Multipliers
from glampen._families.boundary import eta_domain
from glampen._families.family import Family, describe
from glampen._families.links import Identity, Log
from glampen._inference.bootstrap import Bootstrap
from glampen._inference.interface import Inference
from glampen._inference.predictive import Predictive, student_widening
from glampen._results.grid import At, PredictionGrid, RowFunction, Shifts
from glampen._results.uncertainty import (
    RESIDUALS,
    cell_residuals,
    new_observations,
    prediction_interval,
)
from glampen._runtime import require_memory, thread_limit
from glampen._storable import copy_of
from glampen._tables.columns import Columns

Grid = TypeVar("Grid", bound=ArrayLike)
Same = TypeVar("Same", bound="Surface")

_ROUNDING = 1e-9  # of a basis function that vanishes at a node


class Surface:
    """The half of a `Fit` that predicts."""

    _model: PredictionGrid
    _theta: Array
    _known: dict[str, object]  # what was worked out from the data
    intercept: float
    family: Family

    # The data, which neither a file nor a pickle holds.
    _inference: Inference | None = None

    def _get(self, name: str, compute: Callable[[Inference], T]) -> T:
        """A result that needs the data, worked out on first use."""
        if name not in self._known:
            with thread_limit(self._model.threads):
                self._known[name] = compute(live_inference(self, name))
        return cast(T, self._known[name])

    @property
    def df(self) -> float:
        return self._get("df", lambda inference: inference.degrees_of_freedom())

    @property
    def dispersion(self) -> float:
        return self._get("dispersion", lambda inference: inference.dispersion(self.df))

    def _predictor(self, scale: str, exposure: ArrayLike | None, z: float = 0.0) -> RowFunction:
        """The function that predicts a block of cells, moved by `z` standard errors."""
        theta, intercept, link = self._theta, self.intercept, self.family.link
        choice("scale", scale, ("response", "link"))
        if exposure is not None and not isinstance(link, Log):
            raise ValueError(
                f"exposure needs the log link, and the family is {describe(self.family)}"
            )
        errors = self._errors() if z else None
        domain = eta_domain(self.family)
        limits = self._known.get("limits")  # of a bounded smooth
        is_empty = self._known.get("is_empty")  # the coefficients of variables without a value

        def predict(rows: Operator, offset: Array | float) -> Array:
            eta = rows.forward(theta)
            if errors is not None:
                eta += z * errors(rows, 0.0)
            if isinstance(is_empty, np.ndarray):
                eta[np.abs(rows.forward(is_empty * 1.0)) > _ROUNDING] = np.nan
            if isinstance(limits, np.ndarray):
                np.clip(eta, *limits, out=eta)
            eta += intercept + offset
            if errors is not None:  # beyond the domain an inverse or a square would turn back
                np.clip(eta, *domain, out=eta)
            with np.errstate(over="ignore", divide="ignore"):
                return eta if scale == "link" else link.mu(eta)

        return predict

    def predict(
        self,
        at: At | None = None,
        *,
        points: ArrayLike | Columns | None = None,
        scale: str = "response",
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        by: Multipliers | None = None,
    ) -> CellResult:
        """The fitted mean in every cell, missing ones too, or at new coordinates.

        Parameters
        ----------
        at : list or dict, optional
            A new grid: coordinates for each axis, or a dict by the axis's number or name. None
            keeps an axis, and a single axis needs no list. A factor given as a matrix takes its
            new rows, and a `Table` new data.
        points : array_like, shape (m, d), optional
            Scattered points, in place of a grid.
        scale : {"response", "link"}
            The mean, or the linear predictor.
        offset, exposure : array_like, optional
            On the original grid they default to those of the fit, and ``exposure=1`` gives the
            rate. At new coordinates they default to 0 and 1.
        by : dict, optional
            For each term with a multiplier, its values at the new coordinates.

        Returns
        -------
        ndarray, shape (n1, ..., nd), that of the new grid, or (m,)
            A DataArray if `y` was one, and lazy if `y` was.
        """
        function = self._predictor(scale, exposure)
        result = self._model.evaluate(function, at, points, by, shifts=Shifts(offset, exposure))
        return self._on_scale(result, scale)

    def _on_scale(self, result: CellResult, scale: str) -> CellResult:
        is_like_y = scale == "response" or isinstance(self.family.link, Identity)
        return result if is_like_y else renamed(result, "linear_predictor")

    def derivative(
        self,
        order: PerAxis[int],
        at: At | None = None,
        *,
        points: ArrayLike | Columns | None = None,
        by: Multipliers | None = None,
    ) -> CellResult:
        """A derivative of the linear predictor with respect to the coordinates.

        The offset and any multipliers count as constant.

        Parameters
        ----------
        order : sequence or dict of int
            How often to differentiate along each axis: ``(0, 1)``, or ``{"year": 1}``.
        at, points, by
            As for `predict`.

        Returns
        -------
        ndarray, shaped like the result of `predict`
        """
        theta = self._theta
        orders = np.array(list(order.values()) if isinstance(order, Mapping) else order)
        if orders.ndim == 0 and len(self._model.shape) > 1:
            raise ValueError("order must say how often along each axis, such as {0: 1}")
        if not orders.any():
            raise ValueError("order must be positive along some axis; for the surface use predict")
        result = self._model.evaluate(lambda rows, _: rows.forward(theta), at, points, by, order)
        return renamed(result, "derivative")

    @property
    def has_standard_errors(self) -> bool:
        """Whether `standard_errors` and `interval` are available."""
        return not self._refusal()

    def _refusal(self) -> str:
        reason = self._get("refusal", lambda inference: inference.refusal())
        if not reason and self._inference is None and "covariance" not in self._known:
            return "a saved path holds no standard errors; save the one fit, path[k], instead"
        return reason

    def _errors(self) -> RowFunction:
        """The function that gives the standard errors of a block of cells."""
        if not self.has_standard_errors:
            raise ValueError(self._refusal())
        covariance = self._get("covariance", lambda inference: inference.covariance())
        dispersion = self.dispersion
        return lambda rows, _: np.sqrt(dispersion * covariance.variances(rows))

    def standard_errors(
        self,
        at: At | None = None,
        *,
        points: ArrayLike | Columns | None = None,
        by: Multipliers | None = None,
    ) -> CellResult:
        """Standard errors of the linear predictor, for a fit with quadratic penalties only.

        They come from the posterior covariance ``dispersion * inv(X'WX + penalty)``, so they grow
        inside holes. Where that matrix is too large to factor they are estimated from 64 seeded
        random draws, each to about 9%; the fit's printout then says so.

        Parameters
        ----------
        at, points, by
            As for `predict`.

        Returns
        -------
        ndarray, shaped like the result of `predict`
        """
        return renamed(self._model.evaluate(self._errors(), at, points, by), "standard_error")

    def interval(
        self,
        at: At | None = None,
        *,
        level: float = 0.95,
        points: ArrayLike | Columns | None = None,
        scale: str = "response",
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        by: Multipliers | None = None,
        kind: str = "mean",
        weights: ArrayLike | None = None,
        bootstrap: Bootstrap | None = None,
    ) -> tuple[CellResult, CellResult]:
        """Pointwise intervals for the mean, or for a new observation.

        Parameters
        ----------
        level : float
        kind : {"mean", "prediction"}
            For the mean, from `standard_errors` on the scale of the link. Or for a new observation,
            such as the value that a hole lacks: quantiles of the family's own distribution, widened
            by those errors. For counts they are whole numbers, so they cover a little more.
        weights : array_like, optional
            Those of the new observations, by default 1. For the binomial family, the trials.
        bootstrap : Bootstrap, optional
            From this fit's `bootstrap`. The limits for the mean are then percentiles of the
            replicates' curves, which also works for lasso, median and mode fits.
        at, points, scale, offset, exposure, by
            As for `predict`.

        Returns
        -------
        lower, upper : ndarray, shaped like the result of `predict`
        """
        level = number("level", level, 0, 1, strict=True)
        if bootstrap is not None:
            if kind != "mean" or weights is not None:
                raise ValueError("a bootstrap gives limits for the mean only")
            shares = (1 - level) / 2, (1 + level) / 2
            limits = [self._percentile(bootstrap, share, scale) for share in shares]
        elif predictive := self._observed_kind(kind, scale, weights):
            errors = self.standard_errors(at, points=points, by=by)
            eta = self.predict(
                at, points=points, scale="link", offset=offset, exposure=exposure, by=by
            )
            weights = self._new_weights_at(weights, at, points)
            return self._observation_limits(predictive, level, eta, errors, weights)
        else:
            limits = self._normal_limits(level, scale, exposure)
        shifts = Shifts(offset, exposure)
        lower, upper = (self._model.evaluate(f, at, points, by, shifts=shifts) for f in limits)
        return self._on_scale(lower, scale), self._on_scale(upper, scale)

    def _normal_limits(
        self, level: float, scale: str, exposure: ArrayLike | None
    ) -> list[RowFunction]:
        """The functions that give the lower and the upper limit, from the standard errors."""
        z = float(special.ndtri((1 + level) / 2)) * self._widening(level)
        is_falling = scale == "response" and self.family.link.slope(np.ones(1))[0] < 0
        return [self._predictor(scale, exposure, k) for k in ((z, -z) if is_falling else (-z, z))]

    def _observation_limits(
        self,
        predictive: Predictive,
        level: float,
        eta: CellResult,
        errors: CellResult,
        weights: ArrayLike | None,
    ) -> tuple[CellResult, CellResult]:
        """The limits for new observations, from eta and its standard errors."""
        if (widening := self._widening(level)) > 1:
            errors = errors * widening
            predictive = predictive._replace(dispersion=predictive.dispersion * widening**2)
        lower, upper = prediction_interval(predictive, level, eta, errors, weights)
        return self._model.like_y(lower), self._model.like_y(upper)

    def _percentile(self, bootstrap: Bootstrap, share: float, scale: str) -> RowFunction:
        """The function that gives a percentile of the bootstrap's curves in a block of cells."""
        link, intercepts = self.family.link, bootstrap.intercepts
        coefs = np.hstack(
            [samples.reshape(len(samples), -1) for samples in bootstrap.samples.values()]
        )
        if intercepts is None or coefs.shape[1] != len(self._theta):
            raise ValueError("bootstrap must be the result of this fit's bootstrap()")
        choice("scale", scale, ("response", "link"))

        def percentile(rows: Operator, offset: Array | float) -> Array:
            require_memory(
                24.0 * len(coefs) * rows.cells, "the band", "take part of the grid with `at`"
            )
            etas = np.array(
                [rows.forward(coef) + level + offset for coef, level in zip(coefs, intercepts)]
            )
            return np.quantile(etas if scale == "link" else link.mu(etas), share, axis=0)

        return percentile

    def _widening(self, level: float) -> float:
        """Student's quantile over the normal one, if the dispersion rests on few cells."""
        return student_widening(cast(float, self._known.get("dispersion_df") or math.inf), level)

    def _new_weights_at(
        self, weights: ArrayLike | None, at: At | None, points: ArrayLike | Columns | None
    ) -> ArrayLike | None:
        """The weights of new observations, aligned.

        Where variables differ in their noise, each cell's weight is divided by its own dispersion
        over the fit's.
        """
        weights = weights if points is not None else self._model.align("weights", weights, at)
        if not isinstance(ratios := self._known.get("log_dispersion_ratios"), np.ndarray):
            return weights
        logs = self._model.evaluate(lambda rows, _: rows.forward(ratios.astype(float)), at, points)
        if weights is None:
            return np.exp(-np.asarray(logs))
        check_shape("weights", np.shape(weights), logs.shape)
        return reals("weights", weights) * np.exp(-np.asarray(logs))

    def _predictive(self) -> Predictive:
        if self._inference is not None:
            self._known["overdispersion"] = self._inference.overdispersion()
        overdispersion = cast(float, self._known.get("overdispersion", 0.0))
        return Predictive(self.family, self.dispersion, overdispersion)

    def _observed_kind(self, kind: str, scale: str, weights: ArrayLike | None) -> Predictive | None:
        """The distribution of a new observation, if that and not the mean is asked for."""
        if choice("kind", kind, ("mean", "prediction")) == "mean":
            if weights is not None:
                raise ValueError(
                    "weights are those of new observations, and need kind='prediction'"
                )
            return None
        if scale != "response":
            raise ValueError("a new observation has only scale='response'")
        predictive = self._predictive()
        predictive.check()
        return predictive

    def sample(
        self,
        count: int,
        at: At | None = None,
        *,
        seed: int = 0,
        kind: str = "mean",
        points: ArrayLike | Columns | None = None,
        scale: str = "response",
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        by: Multipliers | None = None,
        weights: ArrayLike | None = None,
    ) -> CellResult:
        """Draws from the posterior, for a fit with quadratic penalties that still has its data.

        Unlike intervals, they show how the errors of neighbouring cells go together.

        Parameters
        ----------
        count : int
        seed : int
        kind : {"mean", "prediction"}
            Draws of the mean; or of new observations, which is what multiple imputation needs.
        at, points, scale, offset, exposure, by, weights
            As for `interval`.

        Returns
        -------
        ndarray, shape (count, ...)
            Each shaped like the result of `predict`. In a DataArray the new dimension is "draw".
        """
        count = integer("count", count, 1)
        if not self.has_standard_errors:
            raise ValueError(self._refusal())
        predictive = self._observed_kind(kind, scale, weights)
        cells = math.prod(self._model.shape) if self._model.chunks is None else 0
        require_memory(16.0 * count * (len(self._theta) + cells), f"{count} draws", "take fewer")
        with thread_limit(self._model.threads):
            draws = live_inference(self, "sample").posterior_draws(count, seed, self.dispersion)
        weights = self._new_weights_at(weights, at, points)
        results = []
        for k, (coef, intercept) in enumerate(zip(*draws)):
            drawn = shallow_copy(self)
            drawn._theta = self._theta + coef
            drawn.intercept = self.intercept + float(intercept)
            wanted = scale if predictive is None else "link"
            result = drawn.predict(
                at, points=points, scale=wanted, offset=offset, exposure=exposure, by=by
            )
            if predictive is not None:
                result = self._model.like_y(
                    new_observations(predictive, result, weights, [seed, 3, k])
                )
            results.append(result)
        return stack(results, "draw", np.arange(count))

    def fill(
        self,
        y: Grid,
        *,
        where: ArrayLike | None = None,
        max_gap: PerAxis[Gap] | None = None,
    ) -> Grid:
        """`y` with the fitted means in its NaN and masked cells, and nothing else changed.

        The means are those of the data that were fitted. To fill other data from their own
        observed cells, use a `Filler`.

        Parameters
        ----------
        y, where, max_gap
            As for `glampen.fill`.

        Returns
        -------
        Like `y`, in type, dtype and labels
        """
        container = take_apart(y).single()
        holes = holes_to_fill(container, container.missing(), Extent(where, max_gap))
        means, labels = self.predict(), self._model.labels
        if labels is not None and not is_data_array(means):
            return cast(Grid, fill_holes(container, holes, Labelled(means, labels)))
        return cast(Grid, fill_holes(container, holes, means))

    def residuals(
        self, y: ArrayLike, kind: str = "pearson", *, weights: ArrayLike | None = None
    ) -> CellResult:
        """The residual of each cell, and NaN in the holes.

        Parameters
        ----------
        y : array_like, shape (n1, ..., nd)
            The data, or others on the same grid.
        kind : {"pearson", "deviance", "response"}
            The first two are multiplied by the root of the cell's weight, and not divided by the
            dispersion. The last is ``y - mu``.
        weights : array_like, optional
            By default those of the fit. A saved or pickled fit does not hold them.

        Returns
        -------
        ndarray, shape (n1, ..., nd)
        """
        grid = self._model
        if choice("kind", kind, RESIDUALS) != "response" and weights is None and grid.lacks_weights:
            raise ValueError("a saved or pickled fit does not hold its weights; pass `weights`")
        weights = grid.weights if weights is None else grid.align("weights", weights)
        y = cast(ArrayLike, grid.align("y", y))
        return renamed(cell_residuals(self.family, kind, self.predict(), y, weights), "residual")


def shallow_copy(fit: Same) -> Same:
    """A copy that shares the fit's data. What either of them works out serves both."""
    return copy_of(fit, None)


def predictive_of(fit: Surface) -> Predictive:
    """The distribution of a new observation around the fit."""
    return fit._predictive()


def live_inference(fit: Surface, feature: str) -> Inference:
    """The fit's data, or an error that names the `feature` that needs them."""
    if fit._inference is None:
        raise ValueError(
            f"{feature} needs the data, which saved, pickled and reduced-rank fits lack"
        )
    return fit._inference
