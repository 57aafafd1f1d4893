"""The inner problem of GD-PG for a lasso with few cells, solved exactly on a working set.

    minimize  g'd + d'Hd / 2 + sum_j l1_j |x_j|,      d = x - anchor

With more coefficients than cells H is singular, and FISTA takes thousands of iterations. But the
support A is no larger than the number of cells. With the signs s of x fixed on it, the minimum is
at the Newton step -H_AA^-1 (gradient_A + l1_A s_A). A coefficient leaves where that step would
change its sign, and at the minimum the worst violator of |gradient_j| <= l1_j enters (Osborne,
Presnell and Turlach 2000). Each change updates the Cholesky factor of H_AA.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from glampen._base import TINY, Array
from glampen._compile import kernel
from glampen._linear.curvature import Curvature
from glampen._linear.grouped import GroupedCurvature
from glampen._penalties.proximal import Elementwise, Prox
from glampen._runtime import checkpoint
from glampen._solvers.fista import InnerGoal, QuadraticModel

# Multiplications to form H, beyond which FISTA is faster. It needs fewer iterations for a quadratic
# loss than under the uneven weights of another.
_MOST_WORK, _MOST_WORK_IF_QUADRATIC = 4e9, 1.5e8
_LEAST_CANDIDATES, _CANDIDATE_SHARE = 40, 0.2  # zeros in the working set; and as a share of A
_RIDGE = 1e-11  # beside H's unit diagonal, so that a dependent column can enter and push one out
_CHANGES_PER_BURST = 200  # between two looks for Ctrl-C


@kernel
def _forward_solve(factor: Array, count: int, right: Array) -> None:
    """Solve in place with the first `count` rows of the lower triangular factor."""
    for i in range(count):
        row, total = factor[i], right[i]
        for j in range(i):
            total -= row[j] * right[j]
        right[i] = total / row[i]


@kernel
def _backward_solve(factor: Array, count: int, right: Array) -> None:
    """Solve in place with the transpose of those rows."""
    for i in range(count - 1, -1, -1):
        row = factor[i]
        value = right[i] = right[i] / row[i]
        for j in range(i):
            right[j] -= value * row[j]


@kernel
def _enter(hessian: Array, factor: Array, support: Array, count: int, new: int) -> None:
    """Add a coefficient to the support, and its row to the factor."""
    support[count], row = new, factor[count]
    for j in range(count):
        row[j] = hessian[new, support[j]]
    _forward_solve(factor, count, row)
    pivot = hessian[new, new]
    for j in range(count):
        pivot -= row[j] * row[j]
    row[count] = math.sqrt(max(pivot, _RIDGE))


@kernel
def _leave(factor: Array, support: Array, count: int, place: int, rotations: Array) -> None:
    """Take a coefficient out. The later rows move up, and Givens rotations make them triangular."""
    for i in range(place, count - 1):
        support[i], row = support[i + 1], factor[i]
        for j in range(i + 2):
            row[j] = factor[i + 1, j]
        for j in range(place, i):
            cosine, sine, a, b = rotations[0, j], rotations[1, j], row[j], row[j + 1]
            row[j], row[j + 1] = cosine * a + sine * b, cosine * b - sine * a
        size = math.sqrt(row[i] ** 2 + row[i + 1] ** 2)
        rotations[0, i], rotations[1, i] = row[i] / size, row[i + 1] / size
        row[i], row[i + 1] = size, 0.0


@kernel
def _change_support(
    hessian: Array, factor: Array, support: Array, count: int, state: Array, least: float
) -> tuple[int, int]:
    """Make up to one burst of changes. Return the size of the support and their number.

    Fewer changes than a burst mean the optimum. The rows of `state` are x, the gradient, l1, the
    signs, and work space.
    """
    x, gradient, l1, signs, step = state[0], state[1], state[2], state[3], state[4]
    for changes in range(_CHANGES_PER_BURST):
        for i in range(count):
            step[i] = -gradient[support[i]] - l1[support[i]] * signs[support[i]]
        _forward_solve(factor, count, step)
        _backward_solve(factor, count, step)

        length, leaving = 1.0, -1
        for i in range(count):
            j = support[i]
            if l1[j] > 0 and signs[j] * (x[j] + length * step[i]) < 0:
                length, leaving = -x[j] / step[i], i
        for i in range(count):
            move, column = length * step[i], hessian[support[i]]
            x[support[i]] += move
            for j in range(len(x)):
                gradient[j] += move * column[j]
        if leaving >= 0:
            x[support[leaving]] = signs[support[leaving]] = 0.0
            _leave(factor, support, count, leaving, state[5:])
            count -= 1
            continue

        violation, entering = least, -1
        for j in range(len(x)):
            if signs[j] == 0 and abs(gradient[j]) - l1[j] > violation:
                violation, entering = abs(gradient[j]) - l1[j], j
        if entering < 0:
            return count, changes
        signs[entering] = -1.0 if gradient[entering] > 0 else 1.0
        _enter(hessian, factor, support, count, entering)
        count += 1
    return count, _CHANGES_PER_BURST


def _working_set(model: QuadraticModel, l1: Array) -> tuple[Array, int]:
    """The support, then the zeros that are nearest to leaving zero; and the size of the first."""
    support = np.flatnonzero(model.anchor != 0)
    nearness = np.abs(model.gradient) / np.maximum(l1, TINY)
    nearness[support] = 0
    count = min(_LEAST_CANDIDATES + int(_CANDIDATE_SHARE * len(support)), len(l1) - 1)
    candidates = np.argpartition(-nearness, count)[:count]
    return np.append(support, candidates[nearness[candidates] > 0]), len(support)


def exact_lasso(
    curvature: Curvature, penalty: Prox, model: QuadraticModel, goal: InnerGoal, is_quadratic: bool
) -> tuple[Array, int] | None:
    """The minimizer on the working set, and the number of changes of the support that it took.

    It is None for a penalty other than the lasso, or where it would take too long. The next outer
    step takes up any coefficient that should have been in the set.
    """
    is_lasso = isinstance(penalty, Elementwise) and penalty.plain
    if not (is_lasso and isinstance(curvature, GroupedCurvature)):
        return None
    assert isinstance(penalty, Elementwise)
    with np.errstate(over="ignore"):
        index, count = _working_set(model, penalty.l1)
    work = len(index) ** 2 * curvature.operator.cells
    if not 0 < work <= (_MOST_WORK_IF_QUADRATIC if is_quadratic else _MOST_WORK):
        return None

    # The columns of the weighted design, centred if there is an intercept, and of unit length.
    columns = curvature.weighted_columns(index, is_centred=model.total < math.inf)
    hessian = columns @ columns.T
    lengths = np.sqrt(model.weight_scale * hessian.diagonal())
    if not lengths.all():
        return None
    hessian *= np.outer(model.weight_scale / lengths, 1 / lengths)
    hessian.flat[:: len(index) + 1] += _RIDGE

    factor = np.zeros(hessian.shape)
    factor[:count, :count], failed = lapack.dpotrf(hessian[:count, :count], lower=1)
    if failed:
        return None
    state, support = np.zeros((7, len(index))), np.arange(len(index))
    state[0], state[1] = model.anchor[index] * lengths, model.gradient[index] / lengths
    state[2], state[3] = penalty.l1[index] / lengths, np.sign(state[0])
    least = math.sqrt(goal.squared_residual / len(index))
    steps, changes = 1, _CHANGES_PER_BURST
    while changes == _CHANGES_PER_BURST and steps < goal.products:
        checkpoint()
        count, changes = _change_support(hessian, factor, support, count, state, least)
        steps += changes
    coef = model.anchor.copy()
    coef[index] = state[0] / lengths
    return coef, steps
