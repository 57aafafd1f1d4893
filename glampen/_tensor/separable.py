"""Separable weights: finding them, and approximating other weights by them.

Weights are separable if they are an outer product of smaller arrays, each over a group of axes. X'
W X is then a Kronecker product with one factor for each group.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from glampen._base import Array

# Weights as a product: groups of axes, each with an array over those axes.
Groups = list[tuple[tuple[int, ...], Array]]

TOLERANCE = 1e-13
SEPARABLE_WEIGHTS = ("tensor", "geometric")
_SAMPLED_ROWS, _MOST_UNSAMPLED = 6, 4096  # of each axis in a thin sample; cells that need none


def uniform(shape: Sequence[int], value: float = 1.0) -> Groups:
    """The same weight in every cell."""
    return [((j,), np.full(n, value if j == 0 else 1.0)) for j, n in enumerate(shape)]


def together(weights: Array) -> Groups:
    """Weights that do not separate, as one group of all axes."""
    return [(tuple(range(weights.ndim)), weights)]


def expand(groups: Groups) -> Array:
    """The weights of every cell."""
    product = functools.reduce(np.multiply.outer, [values for _, values in groups])
    return np.transpose(product, np.argsort([j for axes, _ in groups for j in axes]))


def _split(weights: Array, part: tuple[int, ...], pivot: tuple[int, ...]) -> Groups | None:
    """Weights as an array over the axes `part` times one over the others, if they are."""
    rest = tuple(j for j in range(weights.ndim) if j not in part)
    # One cell rejects most weights that are not separable, before any array is touched.
    along_part = weights[tuple(0 if j in part else k for j, k in enumerate(pivot))]
    along_rest = weights[tuple(k if j in part else 0 for j, k in enumerate(pivot))]
    corner = along_part / weights[pivot] * along_rest
    if not abs(weights.flat[0] - corner) <= TOLERANCE * abs(corner):
        return None
    a, b = (
        weights[tuple(slice(None) if j in axes else slice(k, k + 1) for j, k in enumerate(pivot))]
        for axes in (part, rest)
    )
    a = a / weights[pivot]
    # A thin sample rejects nearly all the others.
    thin = tuple(slice(None, None, 1 + n // _SAMPLED_ROWS) for n in weights.shape)
    for cells in (thin, ...) if weights.size > _MOST_UNSAMPLED else (...,):
        product = a[cells] * b[cells]
        if not (np.abs(weights[cells] - product) <= TOLERANCE * np.abs(product)).all():
            return None
    return [(part, a.squeeze(rest)), (rest, b.squeeze(part))]


def separate(weights: Array) -> Groups:
    """Split weights into as many groups of axes as they allow: one group if not at all."""
    d = weights.ndim
    middle = tuple(n // 2 for n in weights.shape)  # any cell that is not zero will do
    pivot = middle
    if not weights[middle]:
        pivot = tuple(map(int, np.unravel_index(weights.argmax(), weights.shape)))
    if weights[pivot] != 0:
        for size in range(1, d // 2 + 1):
            for part in itertools.combinations(range(d), size):
                if (halves := _split(weights, part, pivot)) is not None:
                    first, (rest, values) = halves
                    others = [(tuple(rest[j] for j in axes), v) for axes, v in separate(values)]
                    return sorted([first, *others], key=lambda group: group[0])
    return together(weights)


def marginals(cells: Array) -> list[Array]:
    """The sums over all axes but one, for each axis."""
    rest = cells.sum(axis=0)
    return [cells.reshape(len(cells), -1).sum(axis=1), *(marginals(rest) if rest.ndim else [])]


def from_marginals(sums: Sequence[Array]) -> Groups:
    """The product of one vector for each axis that has these marginal sums.

    It equals separable weights, and approximates others.
    """
    total = sums[0].sum() or 1.0
    return [((j,), values / total if j else values) for j, values in enumerate(sums)]


def approximating_sums(weights: Array, kind: str) -> list[Array]:
    """The marginal sums that `approximation` needs. Those of blocks of cells add up."""
    if kind == "tensor":
        return marginals(weights)
    is_positive = weights > 0
    return marginals(np.log(np.where(is_positive, weights, 1.0))) + marginals(1.0 * is_positive)


def approximation(sums: Sequence[Array], kind: str) -> Groups:
    """Separable weights of one of the kinds `SEPARABLE_WEIGHTS`, from their `approximating_sums`.

    The geometric ones are Lund's (43), with the overall factor that it lacks. Their means are over
    the positive weights, since one zero would wipe them out.
    """
    if kind == "tensor":
        return from_marginals(sums)
    logs, counts = sums[: len(sums) // 2], sums[len(sums) // 2 :]
    overall = logs[0].sum() / max(counts[0].sum(), 1)
    return [
        ((j,), (count > 0) * np.exp(total / np.maximum(count, 1) - (j > 0) * overall))
        for j, (total, count) in enumerate(zip(logs, counts))
    ]
