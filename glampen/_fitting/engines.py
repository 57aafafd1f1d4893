"""Which algorithm runs: one table of the kind of penalty against the solver that was asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from glampen._base import choice
from glampen._fitting.counting import CountingEngine, has_only_plain_counts
from glampen._penalties.pieces import Part, Piece
from glampen._penalties.polyhedral import Polyhedral, is_polyhedral
from glampen._penalties.proximal import NoProx, Proximal
from glampen._penalties.quadratic import Approximation
from glampen._penalties.shapes import Square
from glampen._penalties.variation import is_total_variation
from glampen._solvers.gdpg import GDPG
from glampen._solvers.hand_over import HandOver
from glampen._solvers.interface import Engine, Loss
from glampen._solvers.lqa import LQA, LQAEngine
from glampen._solvers.pirls import PIRLS, QuadraticEngine
from glampen._solvers.polyhedral_engine import PolyhedralEngine
from glampen._solvers.proximal_engine import ProximalEngine
from glampen._solvers.two_starts import TwoStartsEngine, flattens_on_a_map
from glampen._solvers.variation_engine import VariationEngine

Settings: TypeAlias = GDPG | PIRLS | LQA
SolverLike: TypeAlias = str | Settings

_SETTINGS = {"gdpg": GDPG, "pirls": PIRLS, "lqa": LQA}
_PATIENCE = 20_000  # inner iterations; a well-conditioned problem takes a few hundred
_SHORT_PATIENCE = 3_000  # where a slow start shows that GD-PG's residual cannot be trusted
# A residual understates what is left to gain by up to the condition number of X'WX. The usual `tol`
# allows for this much in GD-PG, and for this much in Newton's steps by the normal equations.
HARMLESS_CONDITION, SQUARABLE_CONDITION = 3e3, 1e8
_HOPELESS_CONDITION = 1e18  # from here on, rounding alone hides what GD-PG has left to gain


class Task(NamedTuple):
    """What the choice of an engine rests on."""

    parts: list[Part]
    size: int
    tol: float
    settings: Settings | None = None  # None under "auto"
    condition: float = 1.0
    is_rooted: bool = False  # whether the loss solves its systems without the normal equations
    suits_newton: bool = False  # the design or the link would defeat a first-order method
    weight_range: float = 1.0  # what the link may add to the condition number
    is_costly_to_factor: Callable[[], bool] = lambda: False  # finding out takes time

    @property
    def pieces(self) -> list[Piece]:
        return [part for part in self.parts if isinstance(part, Piece)]

    @property
    def first_order_tol(self) -> float:
        """`tol` for GD-PG, tightened for a badly conditioned design."""
        return self.tol * math.sqrt(
            min(HARMLESS_CONDITION / (self.condition * self.weight_range), 1)
        )

    @property
    def newton_tol(self) -> float:
        """`tol` for Newton's steps, tightened where the normal equations square a bad condition."""
        excess = 1 if self.is_rooted else max(self.condition / SQUARABLE_CONDITION, 1)
        return self.tol / math.sqrt(excess)


def read_solver(asked: SolverLike) -> Settings | None:
    """The settings that the user's `solver` stands for; None for "auto"."""
    if isinstance(asked, Settings):
        return asked
    what = "solver, if it is not gp.GDPG(), gp.PIRLS() or gp.LQA(),"
    name = choice(what, asked, ("auto", *_SETTINGS))
    return None if name == "auto" else _SETTINGS[name]()


def _gdpg(task: Task) -> Engine:
    settings = task.settings if isinstance(task.settings, GDPG) else GDPG()
    penalty = Proximal(task.parts, task.size)
    if settings.steps is not None and penalty.is_convex:
        raise ValueError("GDPG(steps=...) applies to SCAD and MCP only; leave it out")
    return ProximalEngine(settings, penalty, task.first_order_tol)


def _variation(task: Task) -> Engine:
    settings = task.settings if isinstance(task.settings, GDPG) else None
    penalty = Polyhedral(task.parts, task.size)
    return VariationEngine(settings, penalty, task.first_order_tol)


def _newton_settings(task: Task) -> PIRLS:
    return task.settings if isinstance(task.settings, PIRLS) else PIRLS()


def _pirls(task: Task) -> QuadraticEngine:
    penalty = Approximation(task.pieces, task.size)
    return QuadraticEngine(_newton_settings(task), penalty, task.newton_tol)


def _two_starts(task: Task) -> QuadraticEngine:
    penalty = Approximation(task.pieces, task.size)
    return TwoStartsEngine(_newton_settings(task), penalty, task.newton_tol)


def _interior(task: Task) -> PolyhedralEngine:
    penalty = Polyhedral(task.parts, task.size)
    return PolyhedralEngine(_newton_settings(task), penalty, task.newton_tol)


def _counting(task: Task) -> Engine:
    if task.is_costly_to_factor():
        return CountingEngine(task.parts, task.size, task.first_order_tol)
    return _pirls(task)


def _lqa(task: Task) -> Engine:
    assert isinstance(task.settings, LQA)
    return LQAEngine(task.settings, _pirls(task))


class _Row(NamedTuple):
    """How each solver takes one kind of penalty; None if it cannot."""

    auto: Callable[[Task], Engine]
    gdpg: Callable[[Task], Engine] | None
    pirls: Callable[[Task], QuadraticEngine | PolyhedralEngine] | None
    lqa: Callable[[Task], Engine] | None
    hands_over: bool  # whether the engine of "pirls" finishes what GD-PG cannot


# fmt: off
_TABLE = {
    #                             auto         gdpg        pirls        lqa   hands_over
    "ridge":                 _Row(_gdpg,       _gdpg,      _pirls,      _lqa, True),
    "lasso":                 _Row(_gdpg,       _gdpg,      _interior,   _lqa, True),
    "bounds":                _Row(_gdpg,       _gdpg,      _interior,   None, True),
    "group lasso":           _Row(_gdpg,       _gdpg,      _pirls,      _lqa, True),
    "SCAD or MCP":           _Row(_gdpg,       _gdpg,      _pirls,      _lqa, False),
    "any other with a prox": _Row(_gdpg,       _gdpg,      None,        None, False),
    "total variation":       _Row(_variation,  _variation, _interior,   _lqa, True),
    "ridge on maps":         _Row(_pirls,      None,       _pirls,      _lqa, False),
    "lasso on maps":         _Row(_interior,   None,       _interior,   _lqa, False),
    "bounds with maps":      _Row(_interior,   None,       _interior,   None, False),
    "SCAD or MCP on maps":   _Row(_two_starts, None,       _two_starts, _lqa, False),
    "L0 or Lq":              _Row(_counting,   None,       _pirls,      _lqa, False),
    "any other sum":         _Row(_pirls,      None,       _pirls,      _lqa, False),
}
# fmt: on


def _why_no_prox(task: Task) -> str:
    """Why the penalty has no exact prox; empty if it has one."""
    try:
        Proximal(task.parts, task.size)
    except NoProx as error:
        return str(error)
    return ""


def _kind(task: Task, has_prox: bool) -> str | None:
    """The penalty's row of the table; None if no solver takes it."""
    parts, pieces = task.parts, task.pieces
    if is_total_variation(parts, task.size):
        return "total variation"
    if is_polyhedral(parts):
        if len(pieces) < len(parts):
            return "bounds" if has_prox else "bounds with maps"
        if all(isinstance(piece.shape, Square) for piece in pieces):
            return "ridge" if has_prox else "ridge on maps"
        return "lasso" if has_prox else "lasso on maps"
    if len(pieces) < len(parts):
        return "any other with a prox" if has_prox else None
    if has_prox:
        return "group lasso" if all(piece.shape.convex for piece in pieces) else "SCAD or MCP"
    if any(map(flattens_on_a_map, pieces)) and not any(piece.shape.upward for piece in pieces):
        return "SCAD or MCP on maps"
    return "L0 or Lq" if has_only_plain_counts(parts) else "any other sum"


def _refusal(settings: Settings | None, why_no_prox: str) -> ValueError:
    """The error for a solver that cannot take the penalty."""
    if isinstance(settings, GDPG):
        return ValueError(
            f"the solver 'gdpg' needs an exact prox, which this penalty lacks: {why_no_prox}; "
            "use solver='pirls' or 'auto'"
        )
    if isinstance(settings, LQA):
        return ValueError(
            "the solver 'lqa' needs the derivative of a penalty, which bounds and penalties of "
            "your own lack; use solver='auto'"
        )
    return ValueError(
        "bounds add to lasso, ridge and elastic net penalties on any maps. Otherwise they, "
        "like penalties of your own, need the solver 'gdpg'"
        + (f", which cannot take this penalty: {why_no_prox}" if why_no_prox else "")
        + ". With it, bounds also add to SCAD, MCP and (at zero) group penalties on the "
        "coefficients themselves"
    )


def _may_hand_over(task: Task) -> bool:
    """Whether another engine may finish what GD-PG cannot.

    If GD-PG was asked for, that happens only on a design that defeats it, and never if it was given
    a step rule or a limit.
    """
    settings = task.settings
    if not isinstance(settings, GDPG):
        return settings is None
    is_plain = settings == GDPG(weights=settings.weights)
    is_hard = task.suits_newton or task.condition > HARMLESS_CONDITION
    # The prox of total variation takes one step for all columns, whatever their sizes.
    return is_plain and (is_hard or is_total_variation(task.parts, task.size))


def _with_hand_over(build: Callable[[Task], Engine], row: _Row, task: Task) -> Engine:
    """The first-order engine with a limit on its work, and Newton's steps behind it."""

    def successor(loss: Loss) -> Engine:
        assert row.pirls is not None
        newton = row.pirls(task)
        return build(task) if newton.plan(loss).method == "cg" else newton

    if task.suits_newton and task.condition * task.weight_range > _HOPELESS_CONDITION:
        assert row.pirls is not None
        return row.pirls(task)
    first, patience = build(task), _SHORT_PATIENCE if task.suits_newton else _PATIENCE
    assert isinstance(first, ProximalEngine | VariationEngine)
    return HandOver(first.limited_to(patience), successor)


def make_engine(task: Task) -> Engine:
    """The engine for a task, from the table."""
    why_no_prox, settings = _why_no_prox(task), task.settings
    if (kind := _kind(task, not why_no_prox)) is None:
        raise _refusal(settings, why_no_prox)
    row = _TABLE[kind]
    if settings is None and task.suits_newton and row.pirls is not None:
        return row.pirls(task)
    columns = {type(None): row.auto, GDPG: row.gdpg, PIRLS: row.pirls, LQA: row.lqa}
    build = next(entry for key, entry in columns.items() if isinstance(settings, key))
    if build is None:
        raise _refusal(settings, why_no_prox)
    if row.hands_over and _may_hand_over(task):
        return _with_hand_over(build, row, task)
    return build(task)
