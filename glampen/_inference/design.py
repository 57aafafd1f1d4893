"""What the fit of a design works out from its data: degrees of freedom, dispersion, covariance."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array, cached_property
from glampen._data.data import Data
from glampen._fitting.continuation import Continuation, Fitted, find_start, settle_family
from glampen._fitting.loss import DataLoss
from glampen._fitting.problem import Problem
from glampen._inference.covariance import (
    Covariance,
    exact_covariance,
    needed_entries,
    posterior_solutions,
    sampled_covariance,
)
from glampen._inference.dispersion import count_dispersion, deviance_dispersion, pearson_dispersion
from glampen._inference.interface import Draws, Inference
from glampen._inference.likelihood import Saturated, saturated_sums
from glampen._linear.orthogonal import OrthogonalSystem
from glampen._penalties.pieces import Box, Custom, Piece, holding
from glampen._penalties.quadratic import Approximation
from glampen._penalties.shapes import Square
from glampen._penalties.variation import count_regions, is_total_variation
from glampen._solvers.interface import Point, Solution
from glampen._solvers.lqa import LQA, LQAEngine
from glampen._solvers.pirls import PIRLS, QuadraticEngine
from glampen._solvers.polyhedral_engine import holding_engine
from glampen._tensor.banded import half_width

_MOST_RANKED = 300  # coefficients, up to which the rank of a lasso's columns is worked out


@dataclass
class DesignInference(Inference):
    """The data and the penalty behind one fit."""

    problem: Problem
    loss: DataLoss
    lam: float
    point: Point
    held: Array | None = None  # for a refit: the groups held at zero, the rest being free
    overdispersed: bool = False  # whether counts may vary more than their family says
    seed: int = 0
    resampling = "cases"  # what the bootstrap draws

    @cached_property
    def _pieces(self) -> list[Piece]:
        return [part for part in self.problem.parts if isinstance(part, Piece)]

    @property
    def _mapped_bounds(self) -> list[Box]:
        return [
            part for part in self.problem.parts if isinstance(part, Box) and not part.map.identity
        ]

    def _stuck(self) -> Array:
        """The coefficients that sit on a bound, or that a user's penalty has set to zero."""
        coef = self.point.coef
        stuck = np.zeros(len(coef), bool)
        for part in self.problem.parts:
            if isinstance(part, Box) and part.map.identity:
                stuck[part.span] |= part.at_limit(coef)
            elif isinstance(part, Custom):
                stuck[part.span] |= coef[part.span] == 0
        return stuck

    def _engine(self) -> QuadraticEngine:
        """An engine whose system is the Hessian at this fit, with what is at a limit held there."""
        engine, size = self.problem.engine, len(self.point.coef)
        if not isinstance(engine, QuadraticEngine):
            pieces = list(self._pieces)
            if (stuck := self._stuck()).any():
                pieces.append(holding(stuck))
            for box in self._mapped_bounds:
                pieces.append(box.as_piece(np.where(box.at_limit(self.point.coef), np.inf, 0.0)))
            settings = self.problem.settings
            settings = settings if isinstance(settings, PIRLS) else PIRLS()
            engine = QuadraticEngine(settings, Approximation(pieces, size), self.problem.tol)
        if self.held is None:
            return engine
        return QuadraticEngine(
            engine.settings, engine.penalty.restricted(self.held, False), engine.tol
        )

    @property
    def is_by_probes(self) -> bool:
        """Whether its system is too large to factor."""
        return self._engine().plan(self.loss).method == "cg"

    def degrees_of_freedom(self) -> float:
        """The trace of the hat matrix. For a lasso that is the number of active coefficients."""
        settings = self.problem.settings
        if isinstance(settings, LQA) and self.held is None:
            engine = LQAEngine(settings, self._engine())
            return self._within_range(engine.degrees_of_freedom(self.loss, self.lam, self.point))
        if self.lam > 0 and self._counts_regions:
            return self._at_most_n(count_regions(self._pieces, self.point.coef))
        if self.lam > 0 and self._only_selects_coefficients:
            return self._active_rank()
        return self._trace(self._engine())

    @property
    def _counts_regions(self) -> bool:
        """Whether the penalty is total variation on every edge, and the trace would be costly."""
        size = len(self.point.coef)
        if not is_total_variation(self.problem.parts, size):
            return False
        return size > _MOST_RANKED and all((piece.factors > 0).all() for piece in self._pieces)

    @property
    def _only_selects_coefficients(self) -> bool:
        """Whether each piece sets single coefficients to zero, as the lasso and SCAD do."""
        selects = (p.shape.sparse and p.map.identity and p.labels is None for p in self._pieces)
        return bool(self._pieces) and all(selects) and not self._mapped_bounds

    def _active_rank(self) -> float:
        """The rank of the intercept and the columns whose coefficients are free and not zero."""
        active = (self.point.coef != 0) & ~self._stuck()
        if len(active) <= _MOST_RANKED:
            return float(round(self._trace(self._engine())))
        # The lasso's own columns are independent, but those that it leaves free need not be.
        penalized = np.zeros(len(active), bool)
        for piece in self._pieces:
            penalized[piece.span] |= piece.factors > 0
        free_rank = float(self.loss.has_intercept)
        if (free := active & ~penalized).any():
            held = Approximation([holding(~free)], len(free))
            free_rank = round(self._trace(QuadraticEngine(PIRLS(), held, self.problem.tol)))
        return self._at_most_n(free_rank + np.count_nonzero(active & penalized))

    def _at_most_n(self, count: float) -> float:
        return float(min(count, self.loss.data.summary.observed))

    def _trace(self, engine: QuadraticEngine) -> float:
        system = engine.system(self.loss, self.lam, self.point, "expected")
        return self._within_range(system.degrees_of_freedom())

    def _within_range(self, df: float) -> float:
        return float(np.clip(df, 0, len(self.point.coef) + self.loss.has_intercept))

    def dispersion(self, df: float) -> float:
        loss = self.loss
        if loss.family.fixed_dispersion:
            return count_dispersion(loss, self.point, df) if self.overdispersed else 1.0
        return (deviance_dispersion if loss.quadratic else pearson_dispersion)(loss, self.point, df)

    def saturated(self) -> Saturated:
        loss = self.loss
        family = loss.family
        sums = loss.data.reduce(lambda cells, _: saturated_sums(cells, family), loss.operator)
        return Saturated.of(sums, family, loss.has_free_parameter)

    def refusal(self) -> str:
        """Why the fit has no standard errors; empty if its penalty is quadratic."""
        parts = self.problem.parts
        linear = all(isinstance(part, Piece) and isinstance(part.shape, Square) for part in parts)
        if linear or (self.lam == 0 and len(parts) == len(self._pieces) and self.held is None):
            return ""
        return (
            "this fit has no standard errors: a penalty that selects, such as the lasso or SCAD, "
            "makes the estimate biased and far from normal, so the usual formula would mislead. "
            "Use a quadratic penalty (the default of gp.smooth), or fit.bootstrap()"
        )

    def _default_engine(self) -> QuadraticEngine:
        """An engine that factors the system where it can, whatever the fit itself did."""
        engine = self._engine()
        return QuadraticEngine(PIRLS(), engine.penalty, engine.tol)

    def posterior_draws(self, count: int, seed: int, dispersion: float) -> Draws:
        loss = self.loss
        system = self._default_engine().system(loss, self.lam, self.point, "expected")
        if isinstance(system, OrthogonalSystem):
            white = np.random.default_rng(seed).standard_normal((count, len(system.inverse_root)))
            both = np.sqrt(dispersion * loss.scale) * white @ system.inverse_root.T
            first = int(loss.has_intercept)
            return Draws(both[:, first:], both[:, :first].sum(axis=1))
        coef = posterior_solutions(system, loss, self.point, count, seed, normal=True)
        along, weight = system.border
        shifts = np.random.default_rng([seed, 2]).normal(0, np.sqrt(loss.scale * weight), count)
        coef -= np.outer(shifts, along)
        return Draws(np.sqrt(dispersion) * coef, np.sqrt(dispersion) * shifts)

    def covariance(self) -> Covariance:
        engine, loss = self._default_engine(), self.loss
        plan = engine.plan(loss)
        pattern = None if plan.method == "cg" else needed_entries(self.problem.structure)
        if pattern is not None and plan.method == "banded":
            plan = dataclasses.replace(
                plan, width=max(plan.width, half_width(pattern, plan.position))
            )
        system = engine.system(loss, self.lam, self.point, "expected", plan)
        if isinstance(system, OrthogonalSystem):
            root = np.sqrt(loss.scale) * system.inverse_root.T
            if not loss.has_intercept:
                root = np.pad(root, ((0, 0), (1, 0)))
            return Covariance(np.zeros(0), 0.0, root=root)
        if pattern is None:
            return sampled_covariance(system, loss, self.point, self.seed)
        return exact_covariance(system, pattern, loss.scale)

    def refit(self) -> Refit:
        """The unpenalized fit, with the groups that this one set to zero held there."""
        if len(self._pieces) < len(self.problem.parts):
            raise ValueError("a fit with bounds or a penalty of your own has no unpenalized refit")
        engine, loss = self._engine(), self.loss
        zero = engine.penalty.zeros(self.point.coef) if self.held is None else self.held
        free = self.problem.wrapped(
            holding_engine(engine.settings, engine.penalty.restricted(zero, False), engine.tol)
        )

        def solve(loss: DataLoss, start: Solution) -> Solution:
            return free.solve(loss, 0.0, start)

        point = loss.evaluate(self.point.coef, self.point.intercept)
        first = solve(loss, Solution.starting_at(point))
        solution, loss = settle_family(Fitted(first, loss), solve)
        point = solution.point.without_curvature()
        inference = dataclasses.replace(self, loss=loss, lam=0.0, point=point, held=zero)
        return Refit(solution, inference)

    def repeat(self, data: Data) -> Solution:
        """The same fit on other data."""
        problem = self.problem.on(data)
        if self.held is not None:
            return self._engine().refit(problem.loss, problem.loss.start, self.held)
        start = find_start(problem.engine, problem.loss, lambda_max_wanted=False)
        return Continuation(problem.engine, start).solve(self.lam).solution


class Refit(NamedTuple):
    """The unpenalized solution on what a fit selected, with its inference."""

    solution: Solution
    inference: DesignInference
