"""The inner loop of GD-PG: FISTA on a quadratic model h, as in Lund's (13) and (14).

By default it departs from the paper in three ways: each coefficient has a step of its own, their
common factor is found by backtracking, and the momentum restarts when it points uphill.

It works on the displacement from its start, in the precision of the product with X'WX.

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
from numpy.typing import DTypeLike

from glampen._base import Array
from glampen._compile import kernel
from glampen._penalties.proximal import Elementwise, Prox
from glampen._penalties.steps import Momentum, Step, coefficients, make_step, take_step
from glampen._runtime import checkpoint
from glampen._tensor.gram import Packed, Product, multiply, precision_of, product_cost, restricted
from glampen._tensor.simd import BYTES, aligned

_BACKTRACKING = 1.5  # the least growth of the Lipschitz estimate after a step that was too long
_CURVATURE_SLACK = 1 + 1e-6  # so that rounding alone does not reject a step
_LEAST_LIPSCHITZ = 1e-3  # keeps the steps finite where the model is flat
# A zero joins the working set if its gradient is this near its threshold, since it may get there.
_NEARLY_ACTIVE = 0.7
# Compiled code does not see Ctrl-C, so it runs in bursts. They do not alter the result.
_BURST_SECONDS = 0.03
_FIRST_BURST_OPERATIONS = 2e7


class Scaling(NamedTuple):
    """The parts of the model that stay while the working weights do."""

    cross: Array  # X' w
    metric: Array  # a diagonal stand-in for the Hessian
    steps: Array  # 1 / metric
    residual_weights: Array  # of each entry in the squared optimality residual

    def restricted(self, index: Array) -> Scaling:
        return Scaling(*(field[index] for field in self))


class QuadraticModel(NamedTuple):
    """h(x) = gradient' d + weight_scale * d' (X'WX - cross cross' / total) d / 2, d = x - anchor.

    The intercept is profiled out. As a column it would be collinear with B-splines.
    """

    anchor: Array
    gradient: Array
    total: float  # the sum of w; infinite without an intercept
    weight_scale: float
    scaling: Scaling  # in the precision of the product
    exact_steps: Array  # in double precision

    def restricted(self, index: Array) -> QuadraticModel:
        """The model in some of the coefficients, the others staying at the anchor."""
        return self._replace(
            anchor=self.anchor[index],
            gradient=self.gradient[index],
            scaling=self.scaling.restricted(index),
            exact_steps=self.exact_steps[index],
        )


class StepRule(NamedTuple):
    """Lund's step delta is 1 / (lipschitz * metric). This says how `lipschitz` may move."""

    decay: float  # it shrinks by this after each accepted step
    safe: float  # it never has to grow beyond this
    is_published: bool = False  # whether the momentum is Lund's, which never restarts


class InnerGoal(NamedTuple):
    """The loop stops at whichever comes first."""

    squared_residual: float
    products: int


class InnerSolution(NamedTuple):
    """The minimizer of the quadratic model, with the work that it took and the step's constant."""

    coef: Array
    products: int
    lipschitz: float


class Progress(NamedTuple):
    """The state of FISTA between two calls of its compiled loop."""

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


@kernel
def _profile_intercept(cross: Array, total: float, d: Array, h: Array) -> None:
    """Take from h = X'WX d what the intercept makes up for."""
    # A sum in a loop that also stores would be ordered by where the arrays happen to lie.
    weighted_sum = h.dtype.type(0)
    for j in range(len(d)):
        weighted_sum += cross[j] * d[j]
    mean = h.dtype.type(weighted_sum / total)
    for j in range(len(d)):
        h[j] -= mean * cross[j]


@kernel
def _check_step(
    scaling: Scaling, last: Momentum, omega: float, lipschitz: float, d_new: Array, h_new: Array
) -> tuple[float, float, float, float]:
    """The fields of `StepCheck` for the step to `d_new`."""
    metric, residual_weights = scaling.metric, scaling.residual_weights
    d, d_old, h, h_old = last
    real = d.dtype.type
    momentum, bound = real(omega), real(lipschitz)
    curvature = squared_length = uphill = squared_residual = real(0)
    for j in range(len(d)):
        step = d_new[j] - (d[j] + momentum * (d[j] - d_old[j]))
        change = h_new[j] - (h[j] + momentum * (h[j] - h_old[j]))
        scaled_step = step * metric[j]
        curvature += step * change
        squared_length += step * scaled_step
        uphill += scaled_step * (d[j] - d_new[j])
        subgradient = change - bound * scaled_step  # of h + lam * J
        squared_residual += subgradient * subgradient * residual_weights[j]
    return float(curvature), float(squared_length), float(uphill), float(squared_residual)


def _iterate(
    operator: Packed | Product,
    prox_step: Step,
    scaling: Scaling,
    total: float,
    weight_scale: float,
    rule: StepRule,
    ring: Array,
    start: Progress,
    goal: InnerGoal,
) -> tuple[int, int, float, float, float]:
    """Run FISTA from `start` until the goal is met, and return the fields of `Progress`.

    The ring holds three displacements, and then their products with the Hessian.
    """
    iteration, products, t, lipschitz, squared_residual = start
    size = len(scaling.metric)
    while products < goal.products and squared_residual > goal.squared_residual:
        previous, current, following = (iteration + 2) % 3, iteration % 3, (iteration + 1) % 3
        d, d_old, d_new = ring[current][:size], ring[previous][:size], ring[following][:size]
        h, h_old = ring[3 + current][:size], ring[3 + previous][:size]
        h_new, last = ring[3 + following][:size], Momentum(d, d_old, h, h_old)
        t_next = (1 + math.sqrt(1 + 4 * t * t)) / 2
        omega, delta = (t - 1) / t_next, 1 / (lipschitz * weight_scale)
        if rule.is_published:
            omega = iteration / (iteration + 3)  # his (l - 1) / (l + 2), with l from one

        # (13) and (14): extrapolate, step along the gradient, apply the prox. The gradient is
        # linear, so it extrapolates too.
        take_step(prox_step, last, omega, delta, weight_scale, following, d_new)

        # (16): the gradient there takes the iteration's one product.
        multiply(operator, d_new, h_new)
        if total < math.inf:
            _profile_intercept(scaling.cross, total, d_new, h_new)
        step = StepCheck(*_check_step(scaling, last, omega, lipschitz, d_new, h_new))
        products += 1

        too_long = step.curvature > lipschitz * step.squared_length * _CURVATURE_SLACK
        if too_long and step.squared_length > 0 and lipschitz < rule.safe:
            needed = step.curvature / step.squared_length
            lipschitz = min(max(_BACKTRACKING * lipschitz, needed), rule.safe)
            continue
        iteration += 1
        t = 1.0 if step.uphill > 0 else t_next
        squared_residual = step.squared_residual * weight_scale * weight_scale
        if rule.decay < 1:
            lipschitz = max(lipschitz * rule.decay, _LEAST_LIPSCHITZ)
    return iteration, products, t, lipschitz, squared_residual


compiled_loop = kernel(_iterate)


def new_ring(size: int, dtype: DTypeLike) -> Array:
    """The loop's work space, at rest. Each row begins where a vector can be loaded fast."""
    ring = aligned(6 * (size // BYTES + 1) * BYTES, dtype).reshape(6, -1)
    ring[:] = 0
    return ring


def fista(
    operator: Packed | Product,
    penalty: Prox,
    model: QuadraticModel,
    rule: StepRule,
    lipschitz: float,
    goal: InnerGoal,
) -> InnerSolution:
    """Minimize h + lam * J from the model's anchor. `operator` multiplies by X'WX."""
    anchor, scaling = model.anchor, model.scaling
    ring = new_ring(len(anchor), precision_of(operator))
    step = make_step(penalty, anchor, model.gradient, scaling.steps, model.exact_steps)
    fixed = (operator, step, scaling, model.total, model.weight_scale, rule, ring)
    compiled = not callable(operator) and not callable(penalty)
    iterate = compiled_loop if compiled else _iterate
    progress = Progress(0, 0, 1.0, float(lipschitz), math.inf)
    burst = max(1, int(_FIRST_BURST_OPERATIONS / product_cost(operator, len(model.anchor))))
    while progress.products < goal.products and progress.squared_residual > goal.squared_residual:
        checkpoint()
        began = time.perf_counter()
        pause = InnerGoal(goal.squared_residual, min(progress.products + burst, goal.products))
        progress = Progress(*iterate(*fixed, progress, pause))
        was_quick = time.perf_counter() - began < _BURST_SECONDS
        burst = 2 * burst if was_quick else max(1, burst // 2)
    slot = progress.iteration % 3
    coef = coefficients(step, penalty, anchor, ring[slot, : len(anchor)], slot)
    return InnerSolution(coef, progress.products, progress.lipschitz)


def fista_on_working_set(
    operator: Packed | Product,
    penalty: Prox,
    model: QuadraticModel,
    rule: StepRule,
    lipschitz: float,
    goal: InnerGoal,
) -> InnerSolution:
    """`fista` on the coefficients that are not zero, or are near to leaving zero.

    The others stay, and the next outer step takes up any that should not have.
    """
    if callable(operator) or not isinstance(penalty, Elementwise):
        return fista(operator, penalty, model, rule, lipschitz, goal)
    nearly_active = np.abs(model.gradient) >= _NEARLY_ACTIVE * penalty.l1
    index = np.flatnonzero((model.anchor != 0) | nearly_active)
    if not len(index):
        return InnerSolution(model.anchor, 0, lipschitz)
    narrow = restricted(operator, len(model.anchor), index)
    part = fista(narrow, penalty.restricted(index), model.restricted(index), rule, lipschitz, goal)
    coef = model.anchor.copy()
    coef[index] = part.coef
    return part._replace(coef=coef)
