"""FISTA on a quadratic model, with a step for each coefficient, backtracking and restarts.

The loop is written once. It runs compiled when the product and the prox both are, and as plain
Python around the same kernels when either is a Python function.
"""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array
from glampen._compile import kernel
from glampen._penalties.proximal import Elementwise, prox
from glampen._runtime import checkpoint
from glampen._tensor.gram import Restricted, multiply


class Model(NamedTuple):
    """gradient' d + gain * d' (H - cross cross' / total) d / 2, for d = x - anchor.

    The intercept is profiled out. As a column it would be collinear with B-splines.
    """

    anchor: Array
    gradient: Array
    cross: Array
    total: float  # infinite without an intercept
    gain: float
    metric: Array
    steps: Array  # 1 / metric
    measure: Array  # the weights of the squared residual


class StepRule(NamedTuple):
    """A step is 1 / (scale * metric). The scale grows when a step was too long."""

    decay: float  # the scale shrinks by this after each accepted step
    limit: float  # a scale that is known to be safe


@kernel
def _advance(model: Model, work: Array, now: int, momentum: float, scale: float) -> None:
    """Extrapolate the iterate and, as it is linear, the gradient; then step along it."""
    x, old = work[now % 3], work[(now + 2) % 3]
    g, g_old = work[3 + now % 3], work[3 + (now + 2) % 3]
    y, v, steps, length = work[6], work[7], model.steps, 1 / scale
    for j in range(len(x)):
        y[j] = x[j] + momentum * (x[j] - old[j])
    for j in range(len(x)):
        v[j] = y[j] - length * steps[j] * (g[j] + momentum * (g[j] - g_old[j]))


@kernel
def _displace(model: Model, new: Array, d: Array) -> float:
    anchor, cross, overlap = model.anchor, model.cross, 0.0
    for j in range(len(new)):
        d[j] = new[j] - anchor[j]
    # A sum in a loop that also stores would be ordered by where the arrays happen to lie.
    for j in range(len(new)):
        overlap += cross[j] * d[j]
    return overlap / model.total


@kernel
def _assess(model: Model, work: Array, now: int, shift: float, scale: float) -> Any:
    """Finish the gradient at the new iterate, and measure the step that led there."""
    x, new, g, y, v = work[now % 3], work[(now + 1) % 3], work[3 + (now + 1) % 3], work[6], work[7]
    gradient, cross, metric, measure = model.gradient, model.cross, model.metric, model.measure
    for j in range(len(x)):
        g[j] = gradient[j] + model.gain * (g[j] - shift * cross[j])
    bend = length = uphill = squared = 0.0
    for j in range(len(x)):
        d, stiffness = new[j] - y[j], scale * metric[j]
        bend += d * (g[j] - stiffness * (y[j] - v[j]))
        length += d * d * metric[j]
        uphill += d * metric[j] * (x[j] - new[j])
        residual = g[j] + stiffness * (v[j] - new[j])  # a subgradient of the whole model
        squared += residual * residual * measure[j]
    return bend, length, uphill, squared


def _iterate(
    operator: Any, penalty: Any, model: Model, rule: StepRule, work: Array, state: Any, goal: float,
    count: int,
) -> Any:  # fmt: skip
    now, used, t, scale, squared = state
    for _ in range(count):
        t_next = (1 + math.sqrt(1 + 4 * t * t)) / 2
        _advance(model, work, now, (t - 1) / t_next, scale)
        new = work[(now + 1) % 3]
        prox(penalty, work[7], model.steps, 1 / scale, new)
        shift = _displace(model, new, work[8])
        multiply(operator, work[8], work[3 + (now + 1) % 3])
        bend, length, uphill, residual = _assess(model, work, now, shift, scale)
        used += 1
        if bend > scale * length * (1 + 1e-6) and length > 0 and scale < rule.limit:
            scale = min(max(1.5 * scale, bend / length), rule.limit)
            continue
        now, t, squared = now + 1, 1.0 if uphill > 0 else t_next, residual
        scale = max(scale * rule.decay, 1e-3) if rule.decay < 1 else scale
        if not squared > goal:
            break
    return now, used, t, scale, squared


_compiled = kernel(_iterate)


def fista_on_working_set(
    operator: Any, penalty: Any, model: Model, *arguments: Any
) -> tuple[Array, int, float]:
    """`fista` on the coefficients that are not zero, or would leave zero at a somewhat weaker
    penalty. The others stay, and the caller's next step takes up any that should not have."""
    if not (isinstance(operator, tuple) and isinstance(penalty, Elementwise)):
        return fista(operator, penalty, model, *arguments)
    index = np.flatnonzero((model.anchor != 0) | (np.abs(model.gradient) >= 0.7 * penalty.l1))
    if not len(index):
        return model.anchor, 0, arguments[1]

    def part(whole: Any) -> Any:
        return whole._make(own[index] if isinstance(own, np.ndarray) else own for own in whole)

    restricted = Restricted(operator, index, np.zeros((2, len(model.anchor))))
    target = model.anchor.copy()
    target[index], used, scale = fista(restricted, part(penalty), part(model), *arguments)
    return target, used, scale


def fista(
    operator: Any, penalty: Any, model: Model, rule: StepRule, scale: float, goal: float, limit: int
) -> tuple[Array, int, float]:
    """Iterate until the squared residual is at most `goal`, or `limit` products are spent.

    Returns the iterate, the number of products and the scale for the next call.
    """
    work = np.empty((9, len(model.anchor)))
    work[0] = work[2] = model.anchor
    work[3] = work[5] = model.gradient
    run = _compiled if isinstance(operator, tuple) and isinstance(penalty, tuple) else _iterate
    state = (0, 0, 1.0, float(scale), math.inf)
    # Compiled code does not see Ctrl-C, so it runs in short bursts. They do not alter the result.
    whole = operator.whole if isinstance(operator, Restricted) else operator
    size = 100 * getattr(operator, "work", work).shape[-1] + len(getattr(whole, "weights", ()))
    burst = max(1, int(2e7 / (size + 100 * len(model.anchor))))
    while state[4] > goal and state[1] < limit:
        checkpoint()
        began = time.perf_counter()
        state = run(operator, penalty, model, rule, work, state, goal, min(burst, limit - state[1]))
        burst = 2 * burst if time.perf_counter() - began < 0.03 else max(1, burst // 2)
    return work[state[0] % 3].copy(), state[1], state[3]
