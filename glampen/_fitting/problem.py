"""A loss with its penalty, and the choice of a solver for them."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from glampen._base import Array, cached_property, choice, number
from glampen._data.data import Data
from glampen._data.observations import Observations
from glampen._designs.conditioning import collinearity
from glampen._designs.design import DesignLike, as_design, structure_of
from glampen._designs.operator import Operator
from glampen._families.boundary import can_touch_boundary
from glampen._families.family import Family
from glampen._families.robust import Quantile
from glampen._fitting.barrier import BarrierEngine
from glampen._fitting.binding import bind_penalty
from glampen._fitting.chunked_loss import ChunkedLoss
from glampen._fitting.collinear_loss import CollinearLoss, can_write_out
from glampen._fitting.counting import CountingEngine, has_only_plain_counts
from glampen._fitting.loss import DataLoss, require_room
from glampen._fitting.pilot import is_costly_to_factor, pilot_estimate
from glampen._fitting.quantile_loss import CollinearQuantileLoss, QuantileLoss
from glampen._fitting.screening import screened
from glampen._penalties.penalty import Penalties, as_penalty
from glampen._penalties.pieces import Part, Piece
from glampen._penalties.polyhedral import Polyhedral, is_polyhedral
from glampen._penalties.proximal import NoProx, Proximal
from glampen._penalties.quadratic import Approximation
from glampen._penalties.variation import is_total_variation
from glampen._solvers.automatic import AutomaticEngine
from glampen._solvers.gdpg import GDPG
from glampen._solvers.interface import Engine
from glampen._solvers.pirls import PIRLS, QuadraticEngine
from glampen._solvers.polyhedral_engine import PolyhedralEngine
from glampen._solvers.proximal_engine import ProximalEngine
from glampen._solvers.variation_engine import VariationEngine

SolverLike: TypeAlias = str | GDPG | PIRLS


# Condition numbers of a factor's Gram matrix. GD-PG's residual looks at one coefficient at a time,
# and understates what is left to gain by up to that number.
_COLLINEAR = 3e3


def make_loss(
    data: Data,
    operator: Operator,
    family: Family,
    intercept: bool,
    base: float = 0.0,
    is_collinear: bool = False,
) -> DataLoss:
    kind: type[DataLoss] = DataLoss if data.chunks is None else ChunkedLoss
    by_columns = is_collinear and data.chunks is None and can_write_out(operator)
    if isinstance(family, Quantile):
        kind = CollinearQuantileLoss if by_columns else QuantileLoss
    elif by_columns:
        kind = CollinearLoss
    return kind(data, operator, family, intercept, base)


def _newton_engine(settings: PIRLS, parts: list[Part], size: int, tol: float) -> Engine:
    """By interior points where there are only kinks and ridges, and otherwise by smoothing."""
    pieces = [part for part in parts if isinstance(part, Piece)]
    smoothed = Approximation(pieces, size)
    if is_polyhedral(parts) and (len(pieces) < len(parts) or not smoothed.is_quadratic):
        return PolyhedralEngine(settings, Polyhedral(parts, size), tol)
    return QuadraticEngine(settings, smoothed, tol)


def make_engine(
    asked: SolverLike,
    parts: list[Part],
    size: int,
    tol: float,
    condition: float = 1.0,
    prefers_newton: bool = False,
) -> Engine:
    """The solver asked for, or the proximal one where the penalty has an exact prox."""
    solver = asked if isinstance(asked, GDPG | PIRLS) else _named_solver(asked)
    has_newton = is_polyhedral(parts) or all(isinstance(part, Piece) for part in parts)
    if is_total_variation(parts, size) and not (
        isinstance(solver, PIRLS) or (prefers_newton and solver is None)
    ):
        return VariationEngine(
            solver, Polyhedral(parts, size), tol * math.sqrt(min(_COLLINEAR / condition, 1))
        )
    reason = ""
    if not isinstance(solver, PIRLS):
        try:
            proximal = Proximal(parts, size)
        except NoProx as error:
            reason = str(error)
            if solver is not None:
                raise ValueError(
                    f"the solver 'gdpg' needs an exact prox, which this penalty lacks: {reason}; "
                    "use solver='pirls' or 'auto'"
                ) from None
        else:
            if solver is not None and solver.steps is not None and proximal.is_convex:
                raise ValueError("GDPG(steps=...) applies to SCAD and MCP only; leave it out")
            stricter = tol * math.sqrt(min(_COLLINEAR / condition, 1))
            if solver is not None or not has_newton:
                return ProximalEngine(solver or GDPG(), proximal, stricter)
            if not prefers_newton and proximal.is_convex:
                second = functools.partial(_newton_engine, PIRLS(), parts, size, tol)
                return AutomaticEngine(proximal, second, stricter)
            if not prefers_newton:
                return ProximalEngine(GDPG(), proximal, stricter)
    if not has_newton:
        raise ValueError(
            "bounds add to lasso, ridge and elastic net penalties on any maps. Otherwise they, "
            "like penalties of your own, need the solver 'gdpg'"
            + (f", which cannot take this penalty: {reason}" if reason else "")
            + ". With it, bounds also add to SCAD, MCP and (at zero) group penalties on the "
            "coefficients themselves"
        )
    return _newton_engine(solver if isinstance(solver, PIRLS) else PIRLS(), parts, size, tol)


def _named_solver(name: str) -> GDPG | PIRLS | None:
    named: dict[str, GDPG | PIRLS | None] = {"auto": None, "gdpg": GDPG(), "pirls": PIRLS()}
    return named[choice("solver, if it is not gp.GDPG() or gp.PIRLS(),", name, named)]


class Problem:
    """A loss with a penalty and a solver. `on` gives the same problem on other data."""

    def __init__(
        self,
        observations: Observations,
        design: DesignLike,
        penalty: Penalties,
        intercept: bool,
        solver: SolverLike,
        tol: float,
        fits: int = 1,
        base: float = 0.0,
        like: DataLoss | None = None,
    ) -> None:
        """`fits` will be kept at once, and `base` is every coefficient's value at the start. A loss
        on the same design lends its operator, and on the same data all that it has worked out."""
        self.observations = observations
        self.design = as_design(design)
        self.structure = structure_of(self.design)
        self.structure.check(observations.shape)
        self.penalty = penalty
        self.solver = solver
        self.tol = number("tol", tol, 0, 1, strict=True)
        self.intercept = bool(intercept) and not self.structure.has_intercepts
        self.operator = like.operator if like else self.structure.operator(observations.shape)
        self._base = base
        self._condition = 1.0 if like else collinearity(self.operator, self.intercept)
        require_room(self.operator, fits, not observations.lazy)
        if observations.lazy and any(term.by is not None for term in self.design.terms.values()):
            raise ValueError("a term with `by` cannot work by chunk; call .compute() on the arrays")
        # A stand-in for the pilot lets a bad combination fail before any work on the data.
        self._is_adaptive = self._is_screened = False
        self._bind(self._stand_in_pilot)
        if like is not None and like.data is observations.data:
            self.loss = like.starting_from(base)
        else:
            self._attach(observations.data)

    def _stand_in_pilot(self) -> Array:
        self._is_adaptive = True
        return np.arange(1.0, self.operator.size + 1) ** 0.5

    def _bind(self, pilot: Callable[[], Array]) -> None:
        self.parts = bind_penalty(self.penalty, self.structure, self.observations.names, pilot)
        self.engine = self._new_engine()

    def _new_engine(self) -> Engine:
        if isinstance(self.observations.family, Quantile):  # only this solver takes its kinks
            return PolyhedralEngine(PIRLS(), Polyhedral(self.parts, self.operator.size), self.tol)
        has_boundary = can_touch_boundary(self.observations.family)
        is_small = can_write_out(self.operator)
        prefers_newton = has_boundary or (self._condition > _COLLINEAR and is_small)
        size = self.operator.size
        may_count = (
            self.solver == "auto" and not prefers_newton and has_only_plain_counts(self.parts)
        )
        if may_count and not self._is_screened and is_costly_to_factor(self.operator):
            return CountingEngine(self.parts, size, self.tol)
        engine = make_engine(
            self.solver, self.parts, size, self.tol, self._condition, prefers_newton
        )
        return self.wrapped(engine)

    def wrapped(self, engine: Engine) -> Engine:
        """Kept off the boundary of the link, if it has one."""
        return BarrierEngine(engine) if can_touch_boundary(self.observations.family) else engine

    def _attach(self, data: Data) -> None:
        family = self.observations.family
        self.loss = make_loss(
            data, self.operator, family, self.intercept, self._base, self._condition > _COLLINEAR
        )
        if self._is_adaptive or self._is_screened:
            self._bind(functools.cache(functools.partial(pilot_estimate, self.loss)))
        parts = screened(self.parts, self.loss)
        if parts is not self.parts:
            self.parts, self._is_screened = parts, True
            self.engine = self._new_engine()

    def on(self, data: Data) -> Problem:
        twin = copy.copy(self)
        # An engine keeps what it has learned of the data, so the twin needs its own.
        twin.engine = self._new_engine()
        twin._attach(data)
        return twin

    @cached_property
    def description(self) -> str:
        if isinstance(self.penalty, Mapping):
            return "; ".join(f"{name}: {as_penalty(own)!r}" for name, own in self.penalty.items())
        return repr(as_penalty(self.penalty))
