"""A loss with its penalty and its solver."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping

import numpy as np

from glampen._base import Array, cached_property, number
from glampen._data.data import Data
from glampen._data.observations import Observations
from glampen._designs.conditioning import collinearity
from glampen._designs.design import DesignLike, as_design, structure_of
from glampen._designs.operator import Operator
from glampen._families.boundary import can_touch_boundary
from glampen._families.family import Family
from glampen._families.robust import Quantile
from glampen._fitting.barrier import WEIGHT_RANGE, BarrierEngine
from glampen._fitting.binding import bind_penalty
from glampen._fitting.chunked_loss import ChunkedLoss
from glampen._fitting.collinear_loss import CollinearLoss
from glampen._fitting.engines import (
    HARMLESS_CONDITION,
    SQUARABLE_CONDITION,
    SolverLike,
    Task,
    make_engine,
    read_solver,
)
from glampen._fitting.loss import DataLoss, require_room
from glampen._fitting.pilot import is_costly_to_factor, pilot_estimate
from glampen._fitting.quantile_loss import CollinearQuantileLoss, QuantileLoss
from glampen._fitting.screening import screened
from glampen._penalties.penalty import Penalties, as_penalty
from glampen._penalties.polyhedral import Polyhedral
from glampen._solvers.interface import Engine
from glampen._solvers.lqa import LQA
from glampen._solvers.pirls import PIRLS
from glampen._solvers.polyhedral_engine import PolyhedralEngine

_SIZE_AT_PAR = 5  # at which the two kinds of solver would cost the same on orthogonal columns
_MOST_ROOTED = 3000  # coefficients, up to which dense systems are affordable
_MOST_FOR_NEWTON = 600  # beyond this many, GD-PG is tried first even on collinear columns


def make_loss(
    data: Data,
    operator: Operator,
    family: Family,
    intercept: bool,
    base: float = 0.0,
    is_collinear: bool = False,
) -> DataLoss:
    """The kind of loss that suits the data, the family and the design."""
    kind: type[DataLoss] = DataLoss if data.chunks is None else ChunkedLoss
    by_columns = is_collinear and data.chunks is None
    if isinstance(family, Quantile):
        kind = CollinearQuantileLoss if by_columns else QuantileLoss
    elif by_columns:
        kind = CollinearLoss
    return kind(data, operator, family, intercept, base)


def _is_collinear(condition: float, size: int) -> bool:
    """Whether to solve in an orthonormal basis.

    That takes size^3 operations, and GD-PG takes about size times the root of the condition number.
    """
    least = np.clip((size / _SIZE_AT_PAR) ** 4, HARMLESS_CONDITION, SQUARABLE_CONDITION)
    return bool(condition > least) and size <= _MOST_ROOTED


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
        """`fits` will be kept at once, and `base` is every coefficient's value at the start.

        `like` is a loss on the same design. It lends its operator, and if it is on the same data,
        all that it has worked out.
        """
        self.observations = observations
        self.design = as_design(design)
        self.structure = structure_of(self.design)
        self.structure.check(observations.shape)
        self.penalty = penalty
        self.settings = read_solver(solver)
        self.tol = number("tol", tol, 0, 1, strict=True)
        self.intercept = bool(intercept) and not self.structure.has_intercepts
        self.operator = like.operator if like else self.structure.operator(observations.shape)
        self._base = base
        require_room(self.operator, fits, not observations.lazy)
        self.condition = 1.0 if like else collinearity(self.operator, self.intercept)
        self._is_collinear = _is_collinear(self.condition, self.operator.size)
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
        """Tie the penalty to the design, and make the engine for it."""
        self.parts = bind_penalty(self.penalty, self.structure, self.observations.names, pilot)
        self.engine = self._new_engine()

    def _new_engine(self) -> Engine:
        if isinstance(self.observations.family, Quantile):  # only this solver takes its kinks
            return PolyhedralEngine(PIRLS(), Polyhedral(self.parts, self.operator.size), self.tol)
        size, is_rooted = self.operator.size, self._is_collinear and not self.observations.lazy
        has_boundary = can_touch_boundary(self.observations.family)
        operator, is_screened = self.operator, self._is_screened  # an engine must not hold `self`
        task = Task(
            self.parts,
            size,
            self.tol,
            self.settings,
            self.condition,
            is_rooted,
            suits_newton=has_boundary or (self._is_collinear and size <= _MOST_FOR_NEWTON),
            weight_range=WEIGHT_RANGE if has_boundary else 1.0,
            is_costly_to_factor=lambda: not is_screened and is_costly_to_factor(operator),
        )
        return self.wrapped(make_engine(task))

    def wrapped(self, engine: Engine) -> Engine:
        """The engine, kept off the boundary of the link if that has one."""
        return BarrierEngine(engine) if can_touch_boundary(self.observations.family) else engine

    def _attach(self, data: Data) -> None:
        """Make the loss on these data, and whatever part of the penalty depends on them."""
        family = self.observations.family
        self.loss = make_loss(
            data, self.operator, family, self.intercept, self._base, self._is_collinear
        )
        if self._is_adaptive or self._is_screened:
            self._bind(functools.cache(functools.partial(pilot_estimate, self.loss)))
        parts = self.parts if isinstance(self.settings, LQA) else screened(self.parts, self.loss)
        if parts is not self.parts:
            self.parts, self._is_screened = parts, True
            self.engine = self._new_engine()

    def on(self, data: Data) -> Problem:
        """The same problem on other data."""
        twin = copy.copy(self)
        # An engine keeps what it has learned of the data, so the twin needs its own.
        twin.engine = self._new_engine()
        twin._attach(data)
        return twin

    @cached_property
    def description(self) -> str:
        if isinstance(self.penalty, Mapping):
            return "; ".join(
                f"{name}: {as_penalty(penalty)!r}" for name, penalty in self.penalty.items()
            )
        return repr(as_penalty(self.penalty))
