"""The inner loop of GD-PG: FISTA on a quadratic model h, as in Lund's (13) and (14).

It departs from the paper in three ways: each coefficient has a step of its own, their common
factor is found by backtracking, and the momentum restarts when it points uphill.

The loop is written once. It runs compiled when the product and the prox both are, and as plain
Python around the same kernels when either is a Python function.

Kernels return plain tuples. To build a named one for its caller a kernel would have to call Python,
and a Ctrl-C that was waiting would then crash the process.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._compile import inlined, kernel
from glampen._penalties.proximal import Elementwise, Prox, prox
from glampen._runtime import checkpoint
from glampen._tensor.gram import Packed, Product, Restricted, multiply, product_cost

_BACKTRACKING = 1.5  # the least growth of the Lipschitz estimate after a step that was too long
_CURVATURE_SLACK = 1 + 1e-6  # so that rounding alone does not reject a step
_LEAST_LIPSCHITZ = 1e-3  # keeps the steps finite where the model is flat
# A zero joins the working set if its gradient is this near its threshold, since it may get there.
_NEARLY_ACTIVE = 0.7
# Compiled code does not see Ctrl-C, so it runs in bursts. They do not alter the result.
_BURST_SECONDS = 0.03
_FIRST_BURST_OPERATIONS = 2e7


class QuadraticModel(NamedTuple):
    """h(x) = gradient' d + weight_scale * d' (X'WX - cross cross' / total) d / 2, d = x - anchor.

    The intercept is profiled out. As a column it would be collinear with B-splines.
    """

    anchor: Array
    gradient: Array
    cross: Array  # X' w
    total: float  # the sum of w; infinite without an intercept
    weight_scale: float
    metric: Array  # a diagonal stand-in for the Hessian
    steps: Array  # 1 / metric
    residual_weights: Array  # of each entry in the squared optimality residual

    def restricted(self, index: Array) -> QuadraticModel:
        """The model in some of the coefficients, the others staying at the anchor."""
        return self._replace(
            anchor=self.anchor[index],
            gradient=self.gradient[index],
            cross=self.cross[index],
            metric=self.metric[index],
            steps=self.steps[index],
            residual_weights=self.residual_weights[index],
        )


class StepRule(NamedTuple):
    """Lund's step delta is 1 / (lipschitz * metric). This says how `lipschitz` may move."""

    decay: float  # it shrinks by this after each accepted step
    safe: float  # it never has to grow beyond this


class InnerGoal(NamedTuple):
    """The loop stops at whichever comes first."""

    squared_residual: float
    products: int


class InnerSolution(NamedTuple):
    coef: Array
    products: int
    lipschitz: float


class Workspace(NamedTuple):
    x: Array  # three iterates in a ring, which `_slots` indexes
    gradients: Array  # of h, at those
    y: Array  # the extrapolated point
    descended: Array  # y - delta * gradient, before the prox
    displacement: Array  # the new iterate less the anchor


class Progress(NamedTuple):
    iteration: int  # Lund's l
    products: int  # with X'WX, those of rejected steps too
    t: float  # Beck and Teboulle's sequence, which gives the momentum
    lipschitz: float
    squared_residual: float


class StepCheck(NamedTuple):
    """Sums over a step d = x(l + 1) - y."""

    curvature: float  # d' Hessian d
    squared_length: float  # d' metric d
    uphill: float  # positive if the momentum worked against the step
    squared_residual: float


@inlined
def _slots(iteration: int) -> tuple[int, int, int]:
    """Where the previous, the current and the next iterate lie in the ring."""
    return (iteration + 2) % 3, iteration % 3, (iteration + 1) % 3


@kernel
def _extrapolate(
    model: QuadraticModel, work: Workspace, iteration: int, momentum: float, lipschitz: float
) -> None:
    """(13), and the gradient step inside (14). The gradient is linear, so it extrapolates too."""
    previous, current, _ = _slots(iteration)
    x, x_old = work.x[current], work.x[previous]
    g, g_old = work.gradients[current], work.gradients[previous]
    y, descended, steps = work.y, work.descended, model.steps
    length = 1 / lipschitz
    for j in range(len(x)):
        y[j] = x[j] + momentum * (x[j] - x_old[j])
    for j in range(len(x)):
        descended[j] = y[j] - length * steps[j] * (g[j] + momentum * (g[j] - g_old[j]))


@kernel
def _displace(model: QuadraticModel, x: Array, displacement: Array) -> float:
    """Fill in x - anchor, and return its weighted mean over the cells."""
    anchor, cross = model.anchor, model.cross
    for j in range(len(x)):
        displacement[j] = x[j] - anchor[j]
    # A sum in a loop that also stores would be ordered by where the arrays happen to lie.
    weighted_sum = 0.0
    for j in range(len(x)):
        weighted_sum += cross[j] * displacement[j]
    return weighted_sum / model.total


@kernel
def _check_step(
    model: QuadraticModel, work: Workspace, iteration: int, mean: float, lipschitz: float
) -> tuple[float, float, float, float]:
    """Turn the product with X'WX into the gradient (16) at the new iterate, and judge the step."""
    _, current, following = _slots(iteration)
    x, x_new, g_new = work.x[current], work.x[following], work.gradients[following]
    y, descended = work.y, work.descended
    gradient, cross, metric = model.gradient, model.cross, model.metric
    residual_weights = model.residual_weights
    for j in range(len(x)):
        g_new[j] = gradient[j] + model.weight_scale * (g_new[j] - mean * cross[j])
    curvature = squared_length = uphill = squared_residual = 0.0
    for j in range(len(x)):
        d = x_new[j] - y[j]
        inverse_step = lipschitz * metric[j]
        curvature += d * (g_new[j] - inverse_step * (y[j] - descended[j]))
        squared_length += d * d * metric[j]
        uphill += d * metric[j] * (x[j] - x_new[j])
        subgradient = g_new[j] + inverse_step * (descended[j] - x_new[j])  # of h + lam * J
        squared_residual += subgradient * subgradient * residual_weights[j]
    return curvature, squared_length, uphill, squared_residual


def _iterate(
    operator: Packed | Restricted | Product,
    penalty: Prox,
    model: QuadraticModel,
    rule: StepRule,
    work: Workspace,
    start: Progress,
    goal: InnerGoal,
) -> tuple[int, int, float, float, float]:
    """Returns the fields of `Progress`."""
    iteration, products, t, lipschitz, squared_residual = start
    while products < goal.products and squared_residual > goal.squared_residual:
        _, _, following = _slots(iteration)
        t_next = (1 + math.sqrt(1 + 4 * t * t)) / 2

        # (13) and (14): extrapolate, step along the gradient, apply the prox.
        _extrapolate(model, work, iteration, (t - 1) / t_next, lipschitz)
        prox(penalty, work.descended, model.steps, 1 / lipschitz, work.x[following])

        # (16): the gradient there takes the iteration's one product.
        mean = _displace(model, work.x[following], work.displacement)
        multiply(operator, work.displacement, work.gradients[following])
        step = StepCheck(*_check_step(model, work, iteration, mean, lipschitz))
        products += 1

        too_long = step.curvature > lipschitz * step.squared_length * _CURVATURE_SLACK
        if too_long and step.squared_length > 0 and lipschitz < rule.safe:
            needed = step.curvature / step.squared_length
            lipschitz = min(max(_BACKTRACKING * lipschitz, needed), rule.safe)
            continue
        iteration += 1
        t = 1.0 if step.uphill > 0 else t_next
        squared_residual = step.squared_residual
        if rule.decay < 1:
            lipschitz = max(lipschitz * rule.decay, _LEAST_LIPSCHITZ)
    return iteration, products, t, lipschitz, squared_residual


_iterate_compiled = kernel(_iterate)


def fista(
    operator: Packed | Restricted | Product,
    penalty: Prox,
    model: QuadraticModel,
    rule: StepRule,
    lipschitz: float,
    goal: InnerGoal,
) -> InnerSolution:
    """Minimize h + lam * J from the model's anchor. `operator` multiplies by X'WX."""
    vectors = np.empty((9, len(model.anchor)))
    work = Workspace(vectors[:3], vectors[3:6], *vectors[6:])
    work.x[::2] = model.anchor  # the previous and the current slot of iteration 0
    work.gradients[::2] = model.gradient
    compiled = not callable(operator) and not callable(penalty)
    iterate = _iterate_compiled if compiled else _iterate
    progress = Progress(0, 0, 1.0, float(lipschitz), math.inf)
    burst = max(1, int(_FIRST_BURST_OPERATIONS / product_cost(operator, len(model.anchor))))
    while progress.products < goal.products and progress.squared_residual > goal.squared_residual:
        checkpoint()
        began = time.perf_counter()
        pause = InnerGoal(goal.squared_residual, min(progress.products + burst, goal.products))
        progress = Progress(*iterate(operator, penalty, model, rule, work, progress, pause))
        was_quick = time.perf_counter() - began < _BURST_SECONDS
        burst = 2 * burst if was_quick else max(1, burst // 2)
    return InnerSolution(
        work.x[progress.iteration % 3].copy(), progress.products, progress.lipschitz
    )


def fista_on_working_set(
    operator: Packed | Product,
    penalty: Prox,
    model: QuadraticModel,
    rule: StepRule,
    lipschitz: float,
    goal: InnerGoal,
) -> InnerSolution:
    """`fista` on the coefficients that are not zero, or are near to leaving zero. The others stay,
    and the next outer step takes up any that should not have."""
    if callable(operator) or not isinstance(penalty, Elementwise):
        return fista(operator, penalty, model, rule, lipschitz, goal)
    nearly_active = np.abs(model.gradient) >= _NEARLY_ACTIVE * penalty.l1
    index = np.flatnonzero((model.anchor != 0) | nearly_active)
    if not len(index):
        return InnerSolution(model.anchor, 0, lipschitz)
    restricted = Restricted(operator, index, np.zeros((2, len(model.anchor))))
    part = fista(
        restricted, penalty.restricted(index), model.restricted(index), rule, lipschitz, goal
    )
    coef = model.anchor.copy()
    coef[index] = part.coef
    return part._replace(coef=coef)
