"""One fit: its numbers, its predictions and their uncertainty."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

from glampen._base import (
    TINY,
    Array,
    ConvergenceWarning,
    choice,
    number,
    warn,
)
from glampen._families.family import Family
from glampen._inference.bootstrap import Bootstrap, bootstrap
from glampen._inference.design import DesignInference
from glampen._inference.interface import Inference
from glampen._inference.likelihood import Saturated
from glampen._phrases import first_few
from glampen._results import printing, storage
from glampen._results.grid import PredictionGrid
from glampen._results.surface import Surface, live_inference, shallow_copy
from glampen._runtime import thread_limit
from glampen._solvers.interface import CONVERGED, Solution
from glampen._storable import storable

CRITERIA = ("aic", "bic", "mbic", "gcv")
MOST_NAMED_LAMBDAS = 12  # in a warning


@storable("fit")
@dataclass(eq=False, repr=False)
class Fit(Surface):
    """A fitted model. `fit`, `smooth` and indexing a `Path` return one.

    Attributes
    ----------
    coef : ndarray, shape (p1, ..., pd)
        With several terms, all coefficients in one vector; see `coefs`.
    coefs : dict of ndarray
        The coefficients of each term, by name.
    intercept : float
    lam : float
        A smooth has a lambda for each axis, in ``details["lambdas"]``, and `lam` is then 1.
    objective : float
        The mean weighted half deviance plus ``lam * J``.
    deviance : float
        The weighted sum of unit deviances.
    df : float
        Effective degrees of freedom, the intercept included. Computed when first used.
    dispersion : float
        Pearson's estimate. For counts it is 1, or from `smooth` Fletcher's estimate if that is
        more. Of a spectral fit, its nugget.
    converged : bool
    status : str
        "converged", "iteration limit" or "stalled".
    residual : float
        The optimality residual that `tol` bounds.
    iterations : tuple of int
        Outer steps and inner iterations, those of any search for lambda included.
    solver : str
        "gdpg", "pirls" or "lqa": the solver that gave the result.
    algorithm : str
        What really ran, in words, such as "GD-PG, then an interior-point method".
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
    algorithm: str = "not recorded"

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    @property
    def coefs(self) -> dict[str, Array]:
        return self._model.structure.split(self._theta)

    @property
    def coef(self) -> Array:
        coefs = self.coefs
        return self._theta if len(coefs) > 1 else coefs.popitem()[1]

    @property
    def settings(self) -> dict[str, Any]:
        """The options with which ``gp.smooth(y, **fit.settings)`` makes this fit again.

        P-splines then need no search. The family, coordinates, offset, exposure and weights are
        among them; a loaded fit lacks the weights.
        """
        settings = self._known.get("settings")
        if not isinstance(settings, dict):
            raise AttributeError(
                "this fit has no settings: it is not from gp.smooth, or was saved without them"
            )
        return {**settings, **self._model.data_keywords()}

    def criterion(self, name: str, *, dispersion: float | None = None) -> float:
        """An information criterion; smaller is better.

        Parameters
        ----------
        name : {"aic", "bic", "mbic", "gcv"}
            GCV is ``n * deviance / (n - df)**2``. The others are minus twice the log-likelihood,
            which can be compared between families, plus ``df`` times 2, ``log(n)`` and
            ``log(n * p**2 / 16)``. AIC also counts a negative binomial's estimated dispersion.
        dispersion : float, optional
            The dispersion, if it is known: for Gaussian data, the variance. By default it is 1 for
            counts, and otherwise ``deviance / n``.
        """
        n, df = self.n_observed, self.df
        if dispersion is not None:
            dispersion = number("dispersion", dispersion, strict=True)
        if choice("criterion", name, CRITERIA) == "gcv":
            return n * self.deviance / (n - df) ** 2 if df < n - 1e-6 else math.inf
        if (saturated := self._saturated()) is None:
            misfit = self._misfit_without_constants(dispersion)
        else:
            misfit = saturated.misfit(self.deviance, dispersion)
            if name == "aic" and saturated.has_estimated_family:
                misfit += 2
        if dispersion is None and estimates_dispersion(self) and df >= n - 1e-6:
            return math.inf
        return misfit + price_of_df(self, name) * df

    def _saturated(self) -> Saturated | None:
        if self._inference is None and "likelihood" not in self._known:
            return None
        return Saturated(
            **self._get("likelihood", lambda inference: inference.saturated()._asdict())
        )

    def _misfit_without_constants(self, dispersion: float | None) -> float:
        """Minus twice the log-likelihood, for a file that does not hold its constants.

        The fits of such a file can still be compared with each other.
        """
        if dispersion is None and not self.family.fixed_dispersion:
            return self.n_observed * math.log(max(self.deviance / self.n_observed, TINY))
        return self.deviance / (dispersion or 1) + cast(float, self._known.get("saturated", 0.0))

    def refit(self) -> Fit:
        """The unpenalized fit of the selected structure: zeros stay zero, and fused stay fused."""
        with thread_limit(self._model.threads):
            fit = make_fit(*inference_of(self, "refit").refit(), self._model)
        fit.lam, fit.penalty = self.lam, f"refit of {self.penalty}"
        warn_of_failures([fit])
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
            By default those of the fit.

        Returns
        -------
        Bootstrap
        """
        with thread_limit(self._model.threads if threads is None else threads):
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
            _ = self.dispersion, self._saturated()
            self._predictive()
            if self.has_standard_errors and with_covariance:
                self._errors()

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

    def __copy__(self) -> Fit:
        return shallow_copy(self)

    def __deepcopy__(self, memo: dict[int, object]) -> Fit:
        """A copy that keeps the data, unlike a pickle. They never change, so the two share them."""
        twin = memo[id(self)] = shallow_copy(self)
        twin._theta, twin._known = self._theta.copy(), dict(self._known)
        twin.family, twin.details = copy.deepcopy((self.family, self.details), memo)
        return twin

    def __repr__(self) -> str:
        return printing.overview(self, self._model, self._known)


def make_fit(
    solution: Solution,
    inference: DesignInference,
    grid: PredictionGrid | None = None,
    known: Mapping[str, object] | None = None,
) -> Fit:
    """A `Fit` from a solver's result.

    The fits of a path pass the `grid` that they share. `known` holds results that the inference is
    not to work out: "df", or the "refusal" of standard errors.
    """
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
        algorithm=", then ".join(solution.algorithm) or "none, since the start is optimal",
    )
    inference.point = point.without_curvature()._replace(coef=fit._theta)
    return with_inference(fit, inference)


def price_of_df(fit: Fit, criterion: str) -> float:
    """What one degree of freedom costs under an information criterion."""
    n = fit.n_observed
    prices = {"aic": 2, "bic": math.log(n), "mbic": math.log(n * len(fit._theta) ** 2 / 16)}
    return prices[criterion]


def estimates_dispersion(fit: Fit) -> bool:
    """Whether the dispersion is estimated.

    A user's family loads without its class, so the fit's own record comes first.
    """
    saturated = fit._saturated()
    return not fit.family.fixed_dispersion if saturated is None else saturated.cells > 0


def grid_of(fit: Fit) -> PredictionGrid:
    """The fit's design, axes, offset and exposure."""
    return fit._model


def inference_of(fit: Fit, feature: str) -> DesignInference:
    """The data and the penalty behind the fit, which `feature` needs."""
    inference = live_inference(fit, feature)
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


def remember(fit: Fit, name: str, value: object) -> None:
    """Store a result in the fit, where a file and a pickle will keep it."""
    fit._known[name] = value


def with_grid(fit: Fit, grid: PredictionGrid) -> Fit:
    """The same coefficients, on cells in another order."""
    twin = shallow_copy(fit)
    twin._model = grid
    return twin


def with_details(fit: Fit, details: Mapping[str, object]) -> Fit:
    """The same fit, saying more about itself."""
    twin = shallow_copy(fit)
    twin.details = {**fit.details, **details}
    return twin


def detached(fit: Fit, with_covariance: bool) -> Fit:
    """The fit without its data. The covariance is far larger than the coefficients."""
    fit._settle(with_covariance)
    twin = shallow_copy(fit)
    twin._inference = None
    return twin


def strength(fit: Fit) -> str:
    """The fit's lambda in words, for a message."""
    if fit.penalty == "spectral":
        return "the learned spectrum"
    return "lambda " + ", ".join(f"{lam:.4g}" for lam in fit.details.get("lambdas", [fit.lam]))


def warn_of_failures(fits: list[Fit]) -> None:
    """One warning that names the fits that did not converge."""
    failed = [(k, fit) for k, fit in enumerate(fits) if not fit.converged]
    if not failed:
        return
    lambdas = first_few([f"{fit.lam:.4g} (index {k})" for k, fit in failed], MOST_NAMED_LAMBDAS)
    where = f"lambda {lambdas}" if len(fits) > 1 else strength(fits[0])
    statuses = ", ".join(sorted({fit.status for _, fit in failed}))
    residual = max(fit.residual for _, fit in failed)
    warn(
        f"{len(failed)} of {len(fits)} fit(s) did not converge ({statuses}), at {where}; "
        f"the largest residual is {residual:.2g}. Raise the solver's limits, `tol` or lambda",
        ConvergenceWarning,
    )
