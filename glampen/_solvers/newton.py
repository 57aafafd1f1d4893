"""One step of penalized IRLS: a Newton direction, and an Armijo search along it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from glampen._base import Array
from glampen._linear.orthogonal import OrthogonalSystem
from glampen._linear.system import System
from glampen._solvers.interface import Loss, Point
from glampen._solvers.search import LineStep, armijo


class NewtonStep(NamedTuple):
    """A Newton direction, and the step that was taken along it."""

    direction: Array
    decrement: float  # twice the decrease that the quadratic model predicts
    taken: LineStep | None  # None if no length along the direction would do


def newton_step(
    loss: Loss,
    point: Point,
    system: System | OrthogonalSystem,
    penalty_gradient: Array,
    penalty: Callable[[Array], float],
    rtol: float,
) -> NewtonStep:
    """One step. `system` holds the Hessian of the loss and the penalty, and is solved to `rtol`."""
    gradient = point.gradient + penalty_gradient
    direction, intercept_step = system.solve(-gradient, -point.intercept_gradient, rtol)
    slope = float(gradient @ direction + point.intercept_gradient * intercept_step)
    taken = armijo(loss, point, point.coef + direction, intercept_step, penalty, slope)
    return NewtonStep(direction, -slope, taken)
