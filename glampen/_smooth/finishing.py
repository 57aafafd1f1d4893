"""From the choices of a smooth to its `Fit`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from glampen._base import Array, ConvergenceWarning, warn
from glampen._data.data import Data
from glampen._data.observations import Observations
from glampen._designs.design import as_design
from glampen._families.robust import Quantile
from glampen._fitting.continuation import Fitted, settle_family
from glampen._fitting.loss import DataLoss, predictor
from glampen._fitting.problem import Problem
from glampen._inference.covariance import Covariance
from glampen._inference.design import DesignInference
from glampen._inference.interface import Draws
from glampen._models.fitting import check_path
from glampen._penalties.penalty import Penalty
from glampen._psplines.axes import roughness_penalty
from glampen._psplines.quantile import without_far_values, without_wild_values, working_problem
from glampen._results.fit import Fit, make_fit
from glampen._results.grid import PredictionGrid
from glampen._results.path import Path
from glampen._smooth.choice import Choice, SplineRequest
from glampen._smooth.notes import chosen_details, shortfall
from glampen._smooth.settings import chosen_settings
from glampen._solvers.interface import Point, Solution
from glampen._solvers.pirls import PIRLS

_TOL = 1e-6
_LEAST_DISPERSION_DF, _FEW_DISPERSION_DF = 2, 50  # with so few, intervals are Student's


@dataclass
class _StandInInference(DesignInference):
    """The inference of a bounded or quantile fit, from a least-squares fit that it is like."""

    stand_in: DesignInference | None = None

    @property
    def _errors(self) -> DesignInference:
        assert self.stand_in is not None
        return self.stand_in

    def degrees_of_freedom(self) -> float:
        if isinstance(self.loss.family, Quantile):
            return self._errors.degrees_of_freedom()
        return super().degrees_of_freedom()

    def dispersion(self, df: float) -> float:
        return self._errors.dispersion(df)

    def refusal(self) -> str:
        return ""

    def covariance(self) -> Covariance:
        return self._errors.covariance()

    def posterior_draws(self, count: int, seed: int, dispersion: float) -> Draws:
        return self._errors.posterior_draws(count, seed, dispersion)

    def refit(self) -> NoReturn:
        raise ValueError("a monotone, bounded or quantile smooth has no refit; use lam=0")


class _Finisher:
    """A maker of problems on the chosen basis, which share the search's design and its loss."""

    def __init__(self, given: Observations, choice: Choice, tol: float | None, seed: int) -> None:
        self._given = given
        self._smoother = choice.estimate.smoother
        self._tol = tol or _TOL
        self._seed = seed
        self.is_by_hand = not np.isnan(choice.search.lambdas).any()
        self.is_iterated = self._smoother.plan.method == "cg" and not self.is_by_hand

    def problem(self, data: Data, penalty: Penalty, is_plain: bool = True) -> Problem:
        loss = self._smoother.loss
        solver = PIRLS(linear="cg" if self.is_iterated and is_plain else "auto")
        design = [axis.basis for axis in self._smoother.axes]
        observations = self._given.with_data(data)
        return Problem(
            observations, design, penalty, False, solver, self._tol, base=loss.level(), like=loss
        )

    def solve(self, problem: Problem, coef: Array) -> Fitted:
        def again(loss: DataLoss, start: Solution) -> Solution:
            return problem.engine.solve(loss, 1.0, start)

        first = again(problem.loss, Solution.starting_at(problem.loss.first(coef, 0.0)))
        return settle_family(Fitted(first, problem.loss), again)

    def inference(self, problem: Problem, loss: DataLoss, point: Point) -> DesignInference:
        point = point.without_curvature()
        return DesignInference(problem, loss, 1.0, point, overdispersed=True, seed=self._seed)


def dispersion_df(count: int, df: float) -> float | None:
    """The degrees of freedom behind the dispersion, if they are few enough to widen intervals.

    A fit that interpolates still learns its scale from the roughness, so they have a floor.
    """
    residual_df = float(max(count - df, count / 4, _LEAST_DISPERSION_DF))
    return residual_df if residual_df < _FEW_DISPERSION_DF else None


def _solve(
    finisher: _Finisher, choice: Choice, request: SplineRequest
) -> tuple[Solution, DesignInference]:
    """The final fit, under its constraints or the check loss, and the inference that suits it."""
    estimate, data = choice.estimate, choice.data
    axes, link = estimate.smoother.axes, data.family.link
    roughness = roughness_penalty(axes, choice.lambdas)
    if request.constraints.is_free and request.quantile is None:
        problem = finisher.problem(data, roughness)
        solution, loss = finisher.solve(problem, estimate.point.coef)
        return solution, finisher.inference(problem, loss, solution.point)

    if request.quantile is not None:
        data = data.with_family(Quantile(quantile=request.quantile))
    penalty = roughness + request.constraints.penalty(axes, link)
    problem = finisher.problem(data, penalty, is_plain=False)
    near = data if request.quantile is None else without_far_values(data)
    if near is data:
        solution, loss = finisher.solve(problem, estimate.point.coef)
    else:
        moved_in = finisher.problem(near, penalty, is_plain=False)
        solution, _ = finisher.solve(moved_in, estimate.point.coef)
        loss = problem.loss
        solution = solution.at(loss.evaluate(solution.point.coef, 0.0))
    coef = solution.point.coef
    if request.quantile is None:
        stand_in = finisher.inference(finisher.problem(data, roughness), loss, solution.point)
    else:
        eta = predictor(data.in_memory("a quantile fit"), loss.operator, loss.family, coef, 0.0)
        working = working_problem(without_wild_values(data), eta, request.quantile)
        like = finisher.problem(working.data, (1 / working.density) * roughness)
        stand_in = finisher.inference(like, like.loss, like.loss.evaluate(coef, 0.0))
    return solution, _StandInInference(problem, loss, 1.0, solution.point, stand_in=stand_in)


def finish_splines(
    given: Observations, choice: Choice, request: SplineRequest, tol: float | None
) -> Fit:
    """The fit to the tolerance, started where the search ended."""
    estimate, effort = choice.estimate, choice.search.effort
    finisher = _Finisher(given, choice, tol, request.seed)
    solution, inference = _solve(finisher, choice, request)
    solution.outer += effort.steps
    solution.inner += effort.iterations
    details = chosen_details(given, choice, request)
    known: dict[str, object] = {"settings": chosen_settings(choice, request)}
    if not isinstance(inference, _StandInInference) and inference.is_by_probes:
        known["df"] = estimate.df
    if "df" in known or (effort.has_probed and not finisher.is_by_hand):
        details["traces"] = "from seeded random probes"
    if not (finisher.is_by_hand or given.family.fixed_dispersion):
        known["dispersion_df"] = dispersion_df(choice.data.summary.observed, estimate.df)
    if request.constraints.bounds is not None:
        known["limits"] = request.constraints.link_limits(given.family.link)
    grid = PredictionGrid.of(given, as_design([axis.basis for axis in choice.given_axes]))
    fit = make_fit(solution, inference, grid, known)
    fit.details = details
    _ = fit.dispersion  # for the printout

    if not estimate.settled:
        warn(
            "the search for lambda did not settle; the fit is at its last value", ConvergenceWarning
        )
    if np.isnan(choice.search.lambdas).all() and request.blocks is None and not request.is_rival:
        is_sized = any(a.n_basis is not None or a.knots is not None for a in request.options)
        if found := shortfall(estimate, choice.search.budget, given.names, is_sized):
            details["note"] = found.text
            if found.is_surprise:
                warn(found.text)
    check_path(Path([fit]))
    return fit
