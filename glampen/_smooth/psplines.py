"""The P-spline fit behind `smooth`: choose what was left open, then fit and say what was chosen."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glampen._base import (
    Array,
    CellValues,
    ConvergenceWarning,
    PerAxis,
    integer,
    number,
    per_axis,
    warn,
)
from glampen._data.data import Data
from glampen._data.observations import Observations
from glampen._designs.coordinates import as_labels
from glampen._fitting.continuation import Fitted, settle_family
from glampen._fitting.loss import DataLoss
from glampen._fitting.problem import Problem
from glampen._inference.design import DesignInference
from glampen._models.fitting import TOL, check_path
from glampen._models.validation import validate
from glampen._penalties.penalty import Ridge, Sum
from glampen._results.fit import Fit, make_fit
from glampen._results.path import Path
from glampen._runtime import Tick
from glampen._smooth.axes import Axis, finest
from glampen._smooth.reml import Estimate
from glampen._smooth.tuning import tune
from glampen._solvers.interface import Solution
from glampen._solvers.pirls import PIRLS, QuadraticEngine

_TOL = 1e-6


def _ascending(data: Data, axes: list[Axis]) -> tuple[Data, list[Axis]]:
    """The data with every axis sorted, so that the choices do not depend on their order."""
    axes = list(axes)
    for j, axis in enumerate(axes):
        order = np.argsort(labels := as_labels(axis.coords), kind="stable")
        if (np.diff(order) < 0).any():
            data, axes[j] = (
                data.reordered(j, order),
                dataclasses.replace(axis, coords=labels[order]),
            )
    return data, axes


def _read_choices(
    given: Observations, axes: list[Axis], order: PerAxis[int] | None, lam: PerAxis[float] | None
) -> tuple[list[Axis], list[bool], Array]:
    """The axes with their orders, which of those are open, and the lambdas with NaN where open."""
    orders, lams = (
        per_axis(k, v, len(axes), given.names) for k, v in (("order", order), ("lam", lam))
    )
    lambdas = np.array([np.nan if own is None else number("lam", own) for own in lams])
    axes = [
        axis if own is None else dataclasses.replace(axis, order=integer("order", own, 1))
        for axis, own in zip(axes, orders)
    ]
    if not np.isnan(lambdas).all():  # a lambda means something only on a known basis
        axes = [axis.fixed() for axis in finest(axes, given.lazy)]
    # A forecast needs the trend, which first differences would drop.
    free = [axis.domain is None and not axis.categorical and axis.most > 2 for axis in axes]
    return axes, [may and a is None and b is None for may, a, b in zip(free, orders, lams)], lambdas


def _how_chosen(chosen: Estimate, names: tuple[str, ...]) -> dict[str, str]:
    ends = {-1: "rough", 1: "smooth"}
    edges = [
        f"axis {names[j] if names else j} is as {ends[end]} as the search allows"
        for j, end in enumerate(chosen.at_edge)
        if end
    ]
    how = {"chosen_by": "REML" + ", stiffened on trial holes" * chosen.stiffened}
    return how | ({"at_edge": "; ".join(edges)} if edges else {})


def _finish(problem: Problem, chosen: Estimate, seed: int, df: float | None) -> Fit:
    """The fit to the tolerance, started where the search ended. `df` is given if it is known."""

    def solve(loss: DataLoss, start: Solution) -> Solution:
        return problem.engine.solve(loss, 1.0, start)

    loss = problem.loss.with_family(chosen.smoother.loss.family)
    first = solve(loss, Solution.starting_at(loss.evaluate(chosen.point.coef, 0.0)))
    solution, loss = settle_family(Fitted(first, loss), solve)
    inference = DesignInference(problem, loss, 1.0, solution.point, overdispersed=True, seed=seed)
    return make_fit(solution, inference, known=None if df is None else {"df": df})


class SplineChoice(NamedTuple):
    estimate: Estimate
    axes: list[Axis]  # as chosen, with the coordinates in the user's order
    given_lambdas: Array  # NaN where they were left open

    @classmethod
    def of(cls, estimate: Estimate, axes: list[Axis], given: Array | None = None) -> SplineChoice:
        pairs = zip(estimate.smoother.axes, axes)
        chosen = [dataclasses.replace(new, coords=old.coords) for new, old in pairs]
        return cls(estimate, chosen, np.full(len(axes), np.nan) if given is None else given)


def choose_splines(
    given: Observations,
    axes: list[Axis],
    order: PerAxis[int] | None,
    lam: PerAxis[float] | None,
    seed: int,
    tick: Tick,
) -> SplineChoice:
    """The sizes, orders and lambdas that were left open."""
    axes, open_orders, lambdas = _read_choices(given, axes, order, lam)
    estimate = tune(*_ascending(given.data, axes), open_orders, lambdas, seed, tick)
    return SplineChoice.of(estimate, axes, lambdas)


def finish_splines(
    given: Observations,
    choice: SplineChoice,
    tol: float | None,
    masks: Callable[[], list[CellValues]] | None,
    progress: bool | None,
) -> Fit:
    """`masks` makes the folds if lambda is to be cross-validated, and is otherwise None."""
    chosen, axes = choice.estimate, choice.axes
    smoother = chosen.smoother
    tol = tol or _TOL
    by_hand = ~np.isnan(choice.given_lambdas)
    lambdas = np.where(by_hand, choice.given_lambdas, chosen.lambdas)
    how = {"chosen_by": "hand"} if by_hand.all() else _how_chosen(chosen, given.names)
    searched_by_cg = smoother.plan.method == "cg" and not by_hand.all()

    def problem_at(values: Array, tol: float) -> Problem:
        penalty = Sum([(float(v), Ridge(on=a.map)) for v, a in zip(values, axes) if a.penalized])
        design, solver = (
            [axis.basis() for axis in axes],
            PIRLS(linear="cg" if searched_by_cg else "auto"),
        )
        return Problem(given, design, penalty, False, solver, tol, base=smoother.loss.level())

    if masks is not None:
        factors = np.geomspace(1e6, 0.1, 15)
        best = validate(
            problem_at(lambdas, max(tol, TOL)), masks(), factors, "deviance", progress
        ).best
        lambdas, how = best.lam * lambdas, {**best.details, "chosen_by": "block cross-validation"}
    problem = problem_at(lambdas, tol)
    assert isinstance(problem.engine, QuadraticEngine)
    by_probes = problem.engine.plan(problem.loss).method == "cg"
    if by_probes:
        how["traces"] = "from seeded random probes"
    df_is_known = by_probes and masks is None and math.isfinite(chosen.df)
    fit = _finish(problem, chosen, smoother.seed, chosen.df if df_is_known else None)
    fit.details = {
        "n_basis": smoother.shape,
        "order": tuple(a.order if a.penalized and not a.categorical else None for a in axes),
        "beyond_range": tuple(axis.beyond for axis in axes),
        "lambdas": tuple(lambdas.tolist()),
        **how,
    }
    _ = fit.dispersion  # for the printout
    if not chosen.settled:
        warn(
            "the search for lambda did not settle; the fit is at its last value", ConvergenceWarning
        )
    check_path(Path([fit]))
    return fit
