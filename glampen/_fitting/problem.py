"""A loss with its penalty, and the choice of a solver for them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import Array, choice, number
from glampen._data.data import Data
from glampen._data.observations import Observations
from glampen._designs.design import Design, as_design
from glampen._designs.operator import Operator
from glampen._families.family import Family
from glampen._fitting.chunked_loss import ChunkedLoss
from glampen._fitting.loss import Loss, require_room
from glampen._fitting.pilot import pilot_estimate
from glampen._penalties.penalty import as_penalty
from glampen._penalties.pieces import Part, Piece, Target
from glampen._penalties.proximal import NoProx, Proximal
from glampen._penalties.quadratic import Approximation
from glampen._solvers.automatic import AutomaticEngine
from glampen._solvers.gdpg import GDPG, ProximalEngine
from glampen._solvers.interface import Engine
from glampen._solvers.pirls import PIRLS, QuadraticEngine


def make_loss(
    data: Data, operator: Operator, family: Family, intercept: bool, base: float = 0.0
) -> Loss:
    return (Loss if data.chunks is None else ChunkedLoss)(data, operator, family, intercept, base)


def bind_penalty(penalty: Any, design: Design, names: tuple[str, ...], pilot: Any) -> list[Part]:
    """Tie a penalty, or a dict with one for each term, to the design's coefficients."""
    if isinstance(penalty, Mapping) and set(penalty) != set(design.terms):
        raise ValueError(
            f"penalty must have one entry for each term, {list(design.terms)}, with None for no "
            f"penalty; got {list(penalty)}"
        )

    def bind(name: str, summand: Any, scale: float) -> list[Part]:
        shape, cyclic = design._shapes[name], design._cyclic(name)
        return design._bind(
            name, summand, Target(design._spans[name], shape, cyclic, names, pilot), scale
        )

    def summands(given: Any) -> list[tuple[float, Any]]:
        return [(scale, summand) for scale, summand in as_penalty(given)._summands() if scale > 0]

    if isinstance(penalty, Mapping):
        own = ((name, *pair) for name in design.terms for pair in summands(penalty[name]))
        return [part for name, scale, summand in own for part in bind(name, summand, scale)]
    parts: list[Part] = []
    whole = Target(slice(0, design._size), (design._size,), (False,), (), pilot)
    for scale, summand in summands(penalty):
        if summand._uses_axes or len(design.terms) == 1 or design._structured(summand):
            parts += [part for name in design.terms for part in bind(name, summand, scale)]
        else:
            parts += summand._bind(whole, scale)
    return parts


def make_engine(solver: Any, parts: list[Part], size: int, tol: float) -> Engine:
    """The solver asked for, or the proximal one where the penalty has an exact prox."""
    if not isinstance(solver, GDPG | PIRLS):
        named = {"auto": None, "gdpg": GDPG(), "pirls": PIRLS()}
        solver = named[choice("solver, if it is not gp.GDPG() or gp.PIRLS(),", solver, named)]
    reason, pieces = "", [part for part in parts if isinstance(part, Piece)]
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
            if solver is None and proximal.is_convex and len(pieces) == len(parts):
                return AutomaticEngine(proximal, pieces, tol)
            return ProximalEngine(solver or GDPG(), proximal, tol)
    if len(pieces) < len(parts):
        raise ValueError(
            "bounds and penalties of your own need the solver 'gdpg'"
            + (f", which cannot take this penalty: {reason}" if reason else "")
            + ". With it, bounds add to lasso, ridge, elastic net, SCAD, MCP and (at zero) group "
            "penalties on the coefficients themselves"
        )
    return QuadraticEngine(solver or PIRLS(), Approximation(pieces, size), tol)


@dataclass
class Problem:
    """A loss with a penalty and a solver. `on` gives the same problem on other data."""

    observations: Observations
    design: Any
    penalty: Any
    intercept: bool
    solver: Any
    tol: float
    fits: int = 1
    subset: Data | None = None
    operator: Any = None
    base: float = 0.0  # the value of every coefficient at the start

    def __post_init__(self) -> None:
        given = self.observations
        self.design = as_design(self.design)
        self.design._check(given.shape)
        self.tol = number("tol", self.tol, 0, 1, strict=True)
        self.intercept = bool(self.intercept) and not self.design._has_intercepts
        if self.operator is None:
            self.operator = self.design._operator(given.shape)
        require_room(self.operator, self.fits, not given.lazy)
        if given.lazy and any(term.by is not None for term in self.design.terms.values()):
            raise ValueError("a term with `by` cannot work by chunk; call .compute() on the arrays")
        # A stand-in for the pilot lets a bad combination fail before any work on the data.
        asked: list[bool] = []

        def stand_in() -> Array:
            asked.append(True)
            return np.arange(1.0, self.operator.size + 1) ** 0.5

        self._bind(stand_in)
        data = self.subset or given.data
        self.loss = make_loss(data, self.operator, given.family, self.intercept, self.base)
        if asked:
            self._bind(functools.cache(functools.partial(pilot_estimate, self.loss)))

    def _bind(self, pilot: Any) -> None:
        self.parts = bind_penalty(self.penalty, self.design, self.observations.names, pilot)
        self.engine = make_engine(self.solver, self.parts, self.operator.size, self.tol)

    def on(self, data: Data) -> Problem:
        return dataclasses.replace(self, subset=data)

    @functools.cached_property
    def description(self) -> str:
        if isinstance(self.penalty, Mapping):
            return "; ".join(f"{name}: {as_penalty(own)!r}" for name, own in self.penalty.items())
        return repr(as_penalty(self.penalty))
