"""Tensor P-splines on given axes (Eilers and Marx 1996), and their fits at given lambdas.

    minimize  loss(theta) + sum_j lambda_j |D_j theta|^2 / 2

D_j takes differences of the coefficients along axis j.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import TINY, Array, cached_property
from glampen._data.data import Data
from glampen._designs.design import structure_of
from glampen._families.family import Family
from glampen._fitting.binding import bind_penalty
from glampen._fitting.loss import DataLoss
from glampen._fitting.problem import make_loss
from glampen._linear.preconditioners import Eigenbasis
from glampen._linear.system import Plan, System, make_plan
from glampen._penalties.pieces import Piece
from glampen._penalties.stack import Form, Stack
from glampen._psplines.axes import Axis, roughness_penalty
from glampen._psplines.sizes import SEARCH_WORK
from glampen._solvers.interface import LEAST_OBJECTIVE, Point
from glampen._solvers.newton import newton_step

_RTOL = 3e-3
_CLOSE_ENOUGH = 1e-3  # of the objective, in what is left to gain
_MOST_NEWTON_STEPS = 50


@dataclasses.dataclass
class Effort:
    """The work of a whole search."""

    steps: int = 0
    iterations: int = 0
    has_probed: bool = False


class Stepped(NamedTuple):
    """The point after some Newton steps, and the last system that was solved."""

    point: Point
    system: System  # at the point before the last step


class Smoother:
    """The loss and the penalty of a smooth.

    It shares the penalty and the plan of one that it is `like` in all but the data.
    """

    def __init__(
        self, axes: Sequence[Axis], loss: DataLoss, effort: Effort, like: Smoother | None = None
    ) -> None:
        self.axes = list(axes)
        self.loss = loss
        self.effort = effort
        self.shape = tuple(axis.size for axis in axes)
        self.penalized = np.array([axis.penalized for axis in axes])
        self.stack: Stack = self._unit_penalty() if like is None else like.stack
        self.plan: Plan = self._new_plan() if like is None else like.plan
        self._system: System | None = None

    @classmethod
    def on(cls, data: Data, axes: Sequence[Axis], family: Family, effort: Effort) -> Smoother:
        operator = structure_of([axis.basis for axis in axes]).operator(data.shape)
        return cls(axes, make_loss(data, operator, family, False), effort)

    def with_data(self, data: Data) -> Smoother:
        loss = make_loss(data, self.loss.operator, self.loss.family, False)
        return Smoother(self.axes, loss, self.effort, like=self)

    def with_orders(self, orders: Sequence[int]) -> Smoother:
        axes = [dataclasses.replace(axis, order=order) for axis, order in zip(self.axes, orders)]
        return Smoother(axes, self.loss, self.effort)

    def _new_plan(self) -> Plan:
        return make_plan(self.loss.operator, self.stack, stiff=False, work=2 * SEARCH_WORK)

    def _unit_penalty(self) -> Stack:
        structure = structure_of([axis.basis for axis in self.axes])
        penalty = roughness_penalty(self.axes, np.ones(len(self.axes)))
        parts = bind_penalty(penalty, structure, (), self.constant)
        return Stack([part for part in parts if isinstance(part, Piece)], math.prod(self.shape))

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        return self.plan.eigenbasis or Eigenbasis(self.loss.operator.blocks[0].x, self.stack)

    def constant(self) -> Array:
        """The coefficients of the best constant."""
        return np.full(self.loss.operator.size, self.loss.level())

    def data_weight(self, point: Point) -> float:
        """The mean weight of the data behind a coefficient: the unit of lambda."""
        return self.loss.curvature(point).total / self.loss.operator.size

    def roughness(self, coef: Array) -> Array:
        """The sum of squared differences along each axis."""
        sums = np.zeros(len(self.axes))
        for piece in self.stack.pieces:
            rows = piece.map.apply(coef)
            sums[piece.map.axis] = rows @ rows
        return sums

    def solve(self, point: Point, lambdas: Array, closeness: float = _CLOSE_ENOUGH) -> Stepped:
        """Newton steps, until about this share of the objective is left to gain."""
        loss, first_value = self.loss, point.value
        sizes = [piece.map.size for piece in self.stack.pieces]
        form = Form(self.stack, np.repeat(lambdas[self.penalized], sizes))

        def penalty(coef: Array) -> float:
            return float(lambdas @ self.roughness(coef)) / 2

        for count in range(_MOST_NEWTON_STEPS):
            if count == 0 or not loss.quadratic:
                system = System(self.plan, loss.curvature(point), form, False, self._system)
                self._system = None if system.exact else system
            before = system.iterations
            step = newton_step(loss, point, system, form.apply(point.coef), penalty, _RTOL)
            self.effort.steps += 1
            self.effort.iterations += system.iterations - before
            if step.taken is None:
                break
            point = step.taken.point
            gained = step.decrement / max(2 * (point.value + penalty(point.coef)), TINY)
            is_exact_fit = point.value <= max(point.rounding, LEAST_OBJECTIVE * first_value)
            if is_exact_fit or _left_to_gain(gained, loss.quadratic, system.exact) < closeness:
                break
        return Stepped(point, system)


def _left_to_gain(gained: float, is_quadratic: bool, is_exact: bool) -> float:
    """The share of the objective that is left after a Newton step that gained this share."""
    from_solver = 0.0 if is_exact else 10 * _RTOL**2 * gained
    return from_solver if is_quadratic else from_solver + gained * min(1, 10 * gained)
