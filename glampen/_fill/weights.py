"""The weights of a blend, from the candidates' residuals in trial holes.

With R the residuals, a column for each candidate, the blend's loss is w'R'Rw. Cells of one hole err
together, so the evidence is counted in holes: H of them. The weights minimize

    H log(w'R'Rw) + PULL * |w - prior|^2,    w >= 0,  sum(w) = 1,

which is a Gaussian likelihood with one observation for each hole, and a normal prior. Through the
logarithm a few holes suffice where one candidate is far better, and units do not matter. Several
variables first share their evidence, and each one's weights are then drawn toward the common ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array

_PULL = 2.0
_LEAST_WEIGHT = 0.05  # a smaller one gains too little for a run on the whole array
_MAJORIZATIONS = 20
_SETTLED = 1e-4
_EXACT = 1e-12  # of the worst candidate's loss; no loss is known more closely


class Evidence(NamedTuple):
    """What the trial holes of one variable say."""

    gram: Array  # R'R
    holes: float

    @classmethod
    def of(cls, residuals: Array, hole: Array) -> Evidence:
        """`hole` numbers the hole of each row of residuals. Holes count by Kish's effective number,
        so that one hole with most of the loss counts as one."""
        gram = residuals.T @ residuals
        best = residuals[:, np.argmin(gram.diagonal())]
        losses: Array = np.bincount(np.unique(hole, return_inverse=True)[1], best**2)
        losses = losses / losses.max() if losses.any() else np.ones(len(losses))
        gram = gram / (gram.diagonal().max() or 1.0)
        return cls(gram + _EXACT * np.eye(len(gram)), float(losses.sum() ** 2 / (losses @ losses)))


def _least_on_simplex(quadratic: Array) -> Array:
    """The minimizer of w'Qw. That of w'Qw - 2 sum(w) over w >= 0 is a multiple of it."""
    from scipy import optimize  # slow to import

    sizes = np.sqrt(quadratic.diagonal())
    root = np.linalg.cholesky(quadratic / np.outer(sizes, sizes) + _EXACT * np.eye(len(sizes)))
    weights = optimize.nnls(root.T, np.linalg.solve(root, sizes.min() / sizes))[0] / sizes
    return weights / weights.sum()


def _posterior_mode(evidence: Sequence[Evidence], prior: Array) -> Array:
    """By majorization: the logarithm lies below its tangent, which leaves a quadratic program."""
    grams, holes = np.array([e.gram for e in evidence]), np.array([e.holes for e in evidence])
    away = np.eye(len(prior)) - prior[:, None]  # on the simplex, w - prior = away @ w
    pull = _PULL * away.T @ away

    def losses(weights: Array) -> Array:
        return grams @ weights @ weights

    def descend(weights: Array) -> Array:
        for _ in range(_MAJORIZATIONS):
            before = weights
            weights = _least_on_simplex(np.tensordot(holes / losses(weights), grams, 1) + pull)
            if np.abs(weights - before).max() < _SETTLED:
                break
        return weights

    best_alone = np.argmin(holes @ np.log(grams.diagonal(axis1=1, axis2=2)))
    modes = map(descend, (prior, np.eye(len(prior))[best_alone]))
    return min(modes, key=lambda w: holes @ np.log(losses(w)) + w @ pull @ w)


def _without_small(weights: Array) -> Array:
    kept = np.where(weights >= min(_LEAST_WEIGHT, weights.max()), weights, 0)
    return kept / kept.sum()


def blend_weights(evidence: Sequence[Evidence | None], prior: Array) -> Array:
    """Shaped (candidates, variables). A variable without trial holes gets the common weights."""
    tried = [each for each in evidence if each is not None]
    common = _posterior_mode(tried, prior) if tried else prior
    if len(tried) <= 1:
        return np.repeat(_without_small(common)[:, None], len(evidence), axis=1)
    by_variable = (common if each is None else _posterior_mode([each], common) for each in evidence)
    return np.column_stack(list(map(_without_small, by_variable)))
