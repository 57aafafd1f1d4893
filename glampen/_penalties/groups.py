"""The prox of a group penalty, when the members of a group have steps of their own.

One step for a whole group would suit only its largest column, and the others would hardly move.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._compile import allocating, inlined
from glampen._penalties.pieces import Piece

_MOST_NEWTON_STEPS = 100  # three or four are usual
# Convergence is quadratic, so after a step this small the norm is right to rounding.
_LAST_STEP = 1e-7


class Groups(NamedTuple):
    """The groups of a penalty, in arrays that a kernel can read."""

    members: Array  # the coefficients, group by group
    starts: Array  # of each group among those, and then their number
    factors: Array  # of each group's norm

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> Groups:
        members, sizes = [np.zeros(0, np.int64)], [np.zeros(1, np.int64)]
        for piece in pieces:
            assert piece.labels is not None
            members.append(piece.span.start + np.argsort(piece.labels, kind="stable"))
            sizes.append(np.bincount(piece.labels, minlength=len(piece.factors)))
        factors = np.concatenate([np.zeros(0), *(piece.factors for piece in pieces)])
        return cls(np.concatenate(members), np.cumsum(np.concatenate(sizes)), factors)

    def times(self, lam: float) -> Groups:
        return self._replace(factors=lam * self.factors)


@inlined
def _norm_after(u: Array, curvatures: Array, threshold: float) -> float:
    """The s with |u / (curvatures * s + threshold)| = 1, or 0 if |u| is under the threshold.

    The inverse of that norm is concave in s, so Newton's method rises to the root from zero.
    """
    s = 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        squares = derivative = 0.0
        for k in range(len(u)):
            inverse = 1 / (curvatures[k] * s + threshold)
            square = (u[k] * inverse) ** 2
            squares += square
            derivative += square * curvatures[k] * inverse
        if squares <= 1:
            break
        step = (math.sqrt(squares) - 1) * squares / derivative
        s += step
        if step <= _LAST_STEP * s:
            break
    return s


@allocating
def shrink_groups(groups: Groups, steps: Array, scale: float, l2: Array, x: Array) -> None:
    """Turn x, the prox of the penalties on single coefficients, into that with the groups too."""
    members, starts, factors = groups
    u, curvatures = np.empty(len(members)), np.empty(len(members))
    for k, j in enumerate(members):
        curvatures[k] = 1 / (scale * steps[j]) + l2[j]
        u[k] = curvatures[k] * x[j]
    for group, threshold in enumerate(factors):
        if threshold > 0:
            start, stop = starts[group], starts[group + 1]
            s = _norm_after(u[start:stop], curvatures[start:stop], threshold)
            for k in range(start, stop):
                x[members[k]] = u[k] * s / (curvatures[k] * s + threshold)
