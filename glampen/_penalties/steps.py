"""FISTA's proximal step (14), on displacements from the point where the inner loop began.

A displacement is small and needs few digits, so the loop can work in single precision while the
coefficients stay in double. The arrays of a step are in the precision of the loop.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from glampen._base import Array
from glampen._compile import dispatch, kernel
from glampen._penalties.proximal import Elementwise, Prox, prox


class Momentum(NamedTuple):
    """The last two displacements, and the Hessian times each."""

    d: Array
    d_old: Array
    h: Array
    h_old: Array


class ElementwiseStep(NamedTuple):
    """What the step needs of a penalty on single coefficients.

    The loss's gradient at the anchor nearly cancels the penalty's, so they are added beforehand.
    """

    steps: Array
    above: Array  # the gradient at the anchor, with that of |x| for a positive x
    below: Array  # and for a negative one
    zero: Array  # the displacement at which x is zero
    l2: Array  # this and the limits are empty for a plain lasso
    lower: Array
    upper: Array


class GeneralStep(NamedTuple):
    """What the step needs of any other prox, which gets the coefficients in double precision."""

    steps: Array
    penalty: Prox
    anchor: Array
    gradient: Array
    work: Array  # the argument of the prox, and its result for each slot of FISTA's ring


Step: TypeAlias = ElementwiseStep | GeneralStep


@kernel
def _slopes(anchor: Array, gradient: Array, l1: Array, out: Array) -> None:
    """Fill the arrays `above`, `below` and `zero` of an `ElementwiseStep`."""
    above, below, zero = out[0], out[1], out[2]
    for j in range(len(anchor)):
        above[j] = gradient[j] + l1[j]
        below[j] = gradient[j] - l1[j]
        zero[j] = -anchor[j]


def make_step(penalty: Prox, anchor: Array, gradient: Array, steps: Array, exact: Array) -> Step:
    """The step for a penalty.

    `steps` are in the loop's precision, and `exact` are the same in double precision.
    """
    if not isinstance(penalty, Elementwise):
        return GeneralStep(exact, penalty, anchor, gradient, np.tile(anchor, (4, 1)))
    slopes = np.empty((3, len(anchor)), steps.dtype)
    if penalty.plain:
        rest = [steps[:0]] * 3
    else:
        gradient = gradient + penalty.l2 * anchor
        limits = (penalty.l2, penalty.lower - anchor, penalty.upper - anchor)
        with np.errstate(over="ignore"):  # a limit beyond single precision is as good as none
            rest = [limit.astype(steps.dtype) for limit in limits]
    _slopes(anchor, gradient, penalty.l1, slopes)
    return ElementwiseStep(steps, slopes[0], slopes[1], slopes[2], *rest)


@kernel
def _elementwise_step(
    step: ElementwiseStep,
    last: Momentum,
    omega: float,
    delta: float,
    weight_scale: float,
    slot: int,
    out: Array,
) -> None:
    """`take_step` for a lasso, an elastic net, and bounds."""
    steps, above, below, zero, l2, lower, upper = step
    d, d_old, h, h_old = last
    real = out.dtype.type
    momentum, length, scale, one = real(omega), real(delta), real(weight_scale), real(1)
    if len(l2) == 0:
        for j in range(len(out)):
            y = d[j] + momentum * (d[j] - d_old[j])
            change = scale * (h[j] + momentum * (h[j] - h_old[j]))
            if_positive = y - length * steps[j] * (above[j] + change)
            if_negative = y - length * steps[j] * (below[j] + change)
            out[j] = min(max(zero[j], if_positive), if_negative)
        return
    for j in range(len(out)):
        y = d[j] + momentum * (d[j] - d_old[j])
        change = scale * (h[j] + momentum * (h[j] - h_old[j]))
        shrinkage = one / (one + length * steps[j] * l2[j])
        if_positive = (y - length * steps[j] * (above[j] + change)) * shrinkage
        if_negative = (y - length * steps[j] * (below[j] + change)) * shrinkage
        out[j] = min(max(min(max(zero[j], if_positive), if_negative), lower[j]), upper[j])


@kernel
def _descend(
    steps: Array,
    anchor: Array,
    gradient: Array,
    last: Momentum,
    omega: float,
    delta: float,
    weight_scale: float,
    out: Array,
) -> None:
    """The argument of the prox: the extrapolated point, less a step along the gradient."""
    d, d_old, h, h_old = last
    for j in range(len(out)):
        y = anchor[j] + d[j] + omega * (d[j] - d_old[j])
        change = weight_scale * (h[j] + omega * (h[j] - h_old[j]))
        out[j] = y - delta * steps[j] * (gradient[j] + change)


@kernel
def _displace(x: Array, anchor: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = x[j] - anchor[j]


def _general_step(
    step: GeneralStep,
    last: Momentum,
    omega: float,
    delta: float,
    weight_scale: float,
    slot: int,
    out: Array,
) -> None:
    """`take_step` for any prox."""
    _descend(step.steps, step.anchor, step.gradient, last, omega, delta, weight_scale, step.work[3])
    prox(step.penalty, step.work[3], step.steps, delta, step.work[slot])
    _displace(step.work[slot], step.anchor, out)


def take_step(
    step: Step,
    last: Momentum,
    omega: float,
    delta: float,
    weight_scale: float,
    slot: int,
    out: Array,
) -> None:
    """Extrapolate by `omega`, go `delta` steps down the gradient, and apply the prox.

    The model's Hessian is multiplied by `weight_scale`. Compiled code can call this too.
    """
    if isinstance(step, ElementwiseStep):
        _elementwise_step(step, last, omega, delta, weight_scale, slot, out)
    else:
        _general_step(step, last, omega, delta, weight_scale, slot, out)


dispatch(take_step, {ElementwiseStep: _elementwise_step, GeneralStep: kernel(_general_step)})


@kernel
def displaced(anchor: Array, d: Array, zero: Array, out: Array) -> None:
    """out = anchor + d, and exactly zero where d is the displacement to zero."""
    for j in range(len(out)):
        out[j] = 0.0 if d[j] == zero[j] else anchor[j] + d[j]


def coefficients(step: Step, penalty: Prox, anchor: Array, d: Array, slot: int) -> Array:
    """The coefficients at the displacement in this slot, with their zeros and limits exact."""
    if isinstance(step, GeneralStep):
        return step.work[slot].copy()
    assert isinstance(penalty, Elementwise)
    coef = np.empty(len(anchor))
    displaced(anchor, d, step.zero, coef)
    if penalty.plain:
        return coef
    coef = np.where(d == step.lower, penalty.lower, np.where(d == step.upper, penalty.upper, coef))
    return np.clip(coef, penalty.lower, penalty.upper)
