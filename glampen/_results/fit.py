"""One fit: its numbers, its predictions and their uncertainty."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from glampen._base import (
    Array,
    CellResult,
    ConvergenceWarning,
    PerAxis,
    T,
    choice,
    integer,
    number,
    warn,
)
from glampen._data.containers import container_of
from glampen._data.gaps import holes_to_fill
from glampen._data.labels import stack
from glampen._designs.coordinates import Period
from glampen._designs.operator import Operator
from glampen._designs.structure import Multipliers
from glampen._families.family import Family, describe
from glampen._families.links import Log
from glampen._inference.bootstrap import Bootstrap, bootstrap
from glampen._inference.design import DesignInference
from glampen._inference.interface import Inference
from glampen._inference.predictive import Predictive
from glampen._results import printing, storage
from glampen._results.filling import fill_holes
from glampen._results.grid import At, PredictionGrid, RowFunction, Shifts
from glampen._results.uncertainty import new_observations, prediction_interval
from glampen._runtime import require_memory, thread_limit
from glampen._solvers.interface import Solution
from glampen._storable import storable
from glampen._tables.columns import Columns

CRITERIA = ("aic", "bic", "mbic", "gcv")

Grid = TypeVar("Grid", bound=ArrayLike)


@storable("fit")
@dataclass(eq=False, repr=False)
class Fit:
    """A fitted model. `fit`, `smooth` and indexing a `Path` return one.

    Attributes
    ----------
    coef : ndarray, shape (p1, ..., pd)
        With several terms, all coefficients in one vector; see `coefs`.
    coefs : dict of ndarray
        The coefficients of each term, by name.
    intercept, lam : float
    objective : float
        The mean weighted half deviance plus ``lam * J``.
    deviance : float
        The weighted sum of unit deviances.
    df : float
        Effective degrees of freedom, the intercept included. Computed when first used.
    dispersion : float
        Pearson's estimate. For counts it is 1, or from `smooth` the deviance for each residual
        degree of freedom if that is more. Of a spectral fit, its nugget.
    converged : bool
    status : str
        "converged", "iteration limit" or "stalled".
    residual : float
        The optimality residual that `tol` bounds.
    iterations : tuple of int
        Outer steps and inner iterations.
    solver : str
        "gdpg" or "pirls".
    family : Family
    penalty : str
    n_observed : int
        The number of cells that were fitted.
    details : dict
        What `smooth` chose, or the factors of a reduced-rank fit.
    """

    _model: PredictionGrid
    _theta: Array
    intercept: float
    lam: float
    objective: float
    deviance: float
    status: str
    residual: float
    iterations: tuple[int, int]
    solver: str
    family: Family
    penalty: str
    n_observed: int
    details: dict[str, Any] = field(default_factory=dict)
    _known: dict[str, object] = field(default_factory=dict)  # what was worked out from the data

    # The data, which neither a file nor a pickle holds. It is no field, so it has no annotation.
    _inference = cast(Inference | None, None)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def coefs(self) -> dict[str, Array]:
        return self._model.structure.split(self._theta)

    @property
    def coef(self) -> Array:
        coefs = self.coefs
        return self._theta if len(coefs) > 1 else coefs.popitem()[1]

    def _live(self, feature: str) -> Inference:
        if self._inference is None:
            raise ValueError(
                f"{feature} needs the data, which saved, pickled and reduced-rank fits lack"
            )
        return self._inference

    def _get(self, name: str, compute: Callable[[Inference], T]) -> T:
        if name not in self._known:
            with thread_limit(None):
                self._known[name] = compute(self._live(name))
        return cast(T, self._known[name])

    @property
    def df(self) -> float:
        return self._get("df", lambda inference: inference.degrees_of_freedom())

    @property
    def dispersion(self) -> float:
        return self._get("dispersion", lambda inference: inference.dispersion(self.df))

    def criterion(self, name: str, *, dispersion: float | None = None) -> float:
        """An information criterion; smaller is better.

        Parameters
        ----------
        name : {"aic", "bic", "mbic", "gcv"}
            GCV is ``n * deviance / (n - df)**2``. The others are a measure of misfit plus ``df``
            times 2, ``log(n)`` and ``log(n * p**2 / 16)``. The misfit is the deviance over the
            dispersion, or ``n * log(deviance / n)`` where that is not known.
        dispersion : float, optional
            The dispersion, if it is known: for Gaussian data, the variance.
        """
        n, df = self.n_observed, self.df
        if choice("criterion", name, CRITERIA) == "gcv":
            return n * self.deviance / (n - df) ** 2 if df < n - 1e-6 else math.inf
        if dispersion is not None or self.family.fixed_dispersion:
            misfit = self.deviance / number("dispersion", dispersion or 1, strict=True)
            misfit += self._get("saturated", lambda inference: inference.saturated())
        elif df < n - 1e-6:
            misfit = n * math.log(max(self.deviance / n, 1e-300))
        else:
            return math.inf
        per_df = {"aic": 2, "bic": math.log(n), "mbic": math.log(n * len(self._theta) ** 2 / 16)}
        return misfit + per_df[name] * df

    def _predictor(self, scale: str, exposure: ArrayLike | None, z: float = 0.0) -> RowFunction:
        """The function that predicts a block of cells, moved by `z` standard errors."""
        theta, intercept, link = self._theta, self.intercept, self.family.link
        choice("scale", scale, ("response", "link"))
        if exposure is not None and not isinstance(link, Log):
            raise ValueError(
                f"exposure needs the log link, and the family is {describe(self.family)}"
            )
        errors = self._errors() if z else None

        def predict(rows: Operator, offset: Array | float) -> Array:
            eta = rows.forward(theta)
            eta += intercept + offset
            if errors is not None:
                eta += z * errors(rows, 0.0)
            with np.errstate(over="ignore"):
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
            keeps an axis. A factor given as a matrix takes its new rows, and a `Table` new data.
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
        return self._model.evaluate(function, at, points, by, shifts=Shifts(offset, exposure))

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
        return self._model.evaluate(lambda rows, _: rows.forward(theta), at, points, by, order)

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
        if not self.has_standard_errors:
            raise ValueError(self._refusal())
        covariance, dispersion = (
            self._get("covariance", lambda inference: inference.covariance()),
            self.dispersion,
        )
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
        return self._model.evaluate(self._errors(), at, points, by)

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
        at, points, scale, offset, exposure, by
            As for `predict`.

        Returns
        -------
        lower, upper : ndarray, shaped like the result of `predict`
        """
        level = number("level", level, 0, 1, strict=True)
        if predictive := self._observed_kind(kind, scale, weights):
            errors = self.standard_errors(at, points=points, by=by)
            eta = self.predict(
                at, points=points, scale="link", offset=offset, exposure=exposure, by=by
            )
            return prediction_interval(predictive, level, eta, errors, weights)
        z = float(special.ndtri((1 + level) / 2))
        if scale == "response" and self.family.link.slope(np.ones(1))[0] < 0:
            z = -z
        lower, upper = (
            self._model.evaluate(
                self._predictor(scale, exposure, k), at, points, by, None, Shifts(offset, exposure)
            )
            for k in (-z, z)
        )
        return lower, upper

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
        with thread_limit(None):
            draws = self._live("sample").posterior_draws(count, seed, self.dispersion)
        results = []
        for k, (coef, intercept) in enumerate(zip(*draws)):
            drawn = self._copy()
            drawn._theta = self._theta + coef
            drawn.intercept = self.intercept + float(intercept)
            wanted = scale if predictive is None else "link"
            result = drawn.predict(
                at, points=points, scale=wanted, offset=offset, exposure=exposure, by=by
            )
            if predictive is not None:
                result = new_observations(predictive, result, weights, [seed, 3, k])
            results.append(result)
        return stack(results, "draw", np.arange(count))

    def fill(
        self,
        y: Grid,
        *,
        where: ArrayLike | None = None,
        max_gap: PerAxis[int | Period] | None = None,
    ) -> Grid:
        """`y` with the fitted means in its NaN and masked cells, and nothing else changed.

        Parameters
        ----------
        y, where, max_gap
            As for `glampen.fill`.

        Returns
        -------
        Like `y`, in type, dtype and labels
        """
        container = container_of(y)
        holes = holes_to_fill(container, container.missing(), where, max_gap)
        return cast(Grid, fill_holes(container, holes, self.predict()))

    def refit(self) -> Fit:
        """The unpenalized fit of the selected structure: zeros stay zero, and fused stay fused."""
        with thread_limit(None):
            fit = make_fit(*inference_of(self, "refit").refit(), self._model)
        fit.lam, fit.penalty = self.lam, f"refit of {self.penalty}"
        report([fit])
        return fit

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        level: float = 0.95,
        seed: int = 0,
        threads: int | None = None,
    ) -> Bootstrap:
        """Percentile intervals for the coefficients, from fits to resampled data at this lambda.

        Cells get random exponential weights, so no level ever drops out. Binomial cells of several
        trials have their trials resampled, and mode and median fits their residuals.

        Parameters
        ----------
        replicates : int
        level : float
        seed : int
        threads : int, optional

        Returns
        -------
        Bootstrap
        """
        with thread_limit(threads):
            return bootstrap(inference_of(self, "bootstrap"), replicates, level, seed)

    def by_name(self) -> dict[str, Any]:
        """The coefficients by term: a number, an array, or a dict by level."""
        named: dict[str, Any] = {}
        for name, coef in self.coefs.items():
            if (levels := self._model.structure.levels(name, coef)) is None:
                named[name] = coef.item() if coef.size == 1 else coef
            else:
                named[name] = {k: row.item() if row.size == 1 else row for k, row in zip(*levels)}
        return named

    def clusters(self) -> dict[str, list[list[Hashable]]]:
        """For each categorical term, the sets of levels with equal coefficients, lowest first."""
        found = {}
        for name, coef in self.coefs.items():
            if (levels := self._model.structure.levels(name, coef)) is not None:
                groups: dict[tuple[float, ...], list[Hashable]] = {}
                for label, row in zip(*levels):
                    groups.setdefault(tuple(row), []).append(label)
                found[name] = [groups[key] for key in sorted(groups)]
        return found

    def summary(self) -> str:
        """The printout of the fit, and each term's coefficients or clusters."""
        return printing.summary(self, self._model, self._known)

    def _settle(self, with_covariance: bool = True) -> None:
        """Work out what needs the data, before parting from them."""
        if self._inference is not None:
            _ = self.dispersion, self._get("saturated", lambda inference: inference.saturated())
            self._predictive()
            if self.has_standard_errors and with_covariance:
                self._errors()

    def _copy(self) -> Fit:
        twin = Fit.__new__(Fit)
        vars(twin).update(vars(self))
        return twin

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the model to an .npz file that `load` reads. It does not hold the response.

        Parameters
        ----------
        file : path
        """
        self._settle()
        storage.save(self, file)

    def __getstate__(self) -> dict[str, object]:
        self._settle()
        return {key: value for key, value in vars(self).items() if key != "_inference"}

    def __repr__(self) -> str:
        return printing.overview(self, self._model, self._known)


def make_fit(
    solution: Solution,
    inference: DesignInference,
    grid: PredictionGrid | None = None,
    known: Mapping[str, object] | None = None,
) -> Fit:
    """The fits of a path pass the `grid` that they share. `known` holds results that the inference
    is not to work out: "df", or the "refusal" of standard errors."""
    problem, loss, point = inference.problem, inference.loss, solution.point
    summary = loss.data.summary
    fit = Fit(
        grid or PredictionGrid.of(problem.observations, problem.design),
        point.coef + 0.0,  # a copy, and without negative zeros
        intercept=float(point.intercept),
        lam=float(inference.lam),
        objective=float(solution.objective),
        deviance=float(2 * point.value * summary.weight),
        status=solution.status,
        residual=float(solution.residual),
        iterations=(int(solution.outer), int(solution.inner)),
        solver=solution.solver,
        family=loss.family,
        penalty=problem.description,
        n_observed=summary.observed,
        _known=dict(known or {}),
    )
    inference.point = point.without_curvature()._replace(coef=fit._theta)
    return with_inference(fit, inference)


def grid_of(fit: Fit) -> PredictionGrid:
    """The fit's design, axes, offset and exposure."""
    return fit._model


def inference_of(fit: Fit, feature: str) -> DesignInference:
    """The data and the penalty behind the fit, which `feature` needs."""
    inference = fit._live(feature)
    if not isinstance(inference, DesignInference):
        raise ValueError(f"a spectral fit has no {feature}; for its uncertainty use fit.sample")
    return inference


def with_inference(fit: Fit, inference: Inference) -> Fit:
    """Give a new fit its data."""
    fit._inference = inference
    return fit


def worked_out(fit: Fit, name: str) -> object | None:
    """What the fit holds under this name, such as its "spectrum"."""
    return fit._known.get(name)


def with_details(fit: Fit, details: Mapping[str, object]) -> Fit:
    """The same fit, saying more about itself. What either works out serves both."""
    twin = fit._copy()
    twin.details = {**fit.details, **details}
    return twin


def detached(fit: Fit, with_covariance: bool) -> Fit:
    """The fit without its data. The covariance is far larger than the coefficients."""
    fit._settle(with_covariance)
    twin = fit._copy()
    twin._inference = None
    return twin


def report(fits: list[Fit], where: str = "") -> None:
    """One warning that names the fits that did not converge."""
    failed = [(k, fit) for k, fit in enumerate(fits) if not fit.converged]
    if not failed:
        return
    shown = ", ".join(f"{fit.lam:.4g} (index {k})" for k, fit in failed[:12])
    warn(
        f"{len(failed)} of {len(fits)} fit(s){where} did not converge "
        f"({', '.join(sorted({fit.status for _, fit in failed}))}), at lambda {shown}"
        f"{' and more' * (len(failed) > 12)}; the largest residual is "
        f"{max(fit.residual for _, fit in failed):.2g}. Raise the solver's limits, `tol` or lambda",
        ConvergenceWarning,
    )
