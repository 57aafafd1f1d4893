"""The weights of a blend, from the candidates' residuals in trial holes.

With R the residuals, a column for each candidate, the blend's loss is w'R'Rw. Cells of one hole err
together, so the evidence is counted in holes: H of them. The weights minimize

    H log(w'R'Rw) + pull * |w - prior|^2,    w >= 0,  sum(w) = 1,

which is a Gaussian likelihood with one observation for each hole, and a normal prior. Through the
logarithm a few holes suffice where one candidate is far better, and units do not matter.

All variables first share their evidence. These common weights are the prior of those for each
variable and for each situation of a cell, and the two together that of a variable in a situation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array

_PULL, _VARIABLE_PULL, _SITUATION_PULL = 1.0, 8.0, 16.0
_FIRM_PULL = 3.0  # toward a prior that names one candidate
_LEAST_SHARE, _LEAST_IN_ONE_VARIABLE = 0.05, 0.2  # less gains too little for a run on the whole
_MAJORIZATIONS = 20
_SETTLED = 1e-4
_EXACT = 1e-12  # of the worst candidate's loss; no loss is known more closely
_LEAST_HOLES = 5  # for weights of a variable in a situation
# A hole's mean loss counts up to so many times that of the worst hole outside this share.
_MOST_LOSS, _WORST_SHARE, _LEAST_WORST = 30.0, 0.05, 3


class Residuals(NamedTuple):
    """The candidates' residuals in the hidden cells that are judged."""

    values: Array  # shaped (cells, candidates)
    variable: Array
    situation: Array
    hole: Array
    company: Array  # how many variables are hidden in the same place

    def rows(self, chosen: Array) -> Residuals:
        return Residuals(*(array[chosen] for array in self))

    @classmethod
    def joined(cls, tables: Sequence[Residuals]) -> Residuals:
        """The residuals of several trials, whose holes have numbers of their own."""
        return cls(*map(np.concatenate, zip(*tables)))

    def by_variable(self, count: int) -> list[Residuals]:
        order = np.argsort(self.variable, kind="stable")
        starts = np.searchsorted(self.variable[order], np.arange(1, count))
        return list(map(self.rows, np.split(order, starts)))


def _capped(residuals: Residuals) -> Residuals:
    """The residuals, scaled down in any hole that hit a flood, which no candidate can foresee.

    Otherwise that hole would decide the weights for all the calm ones.
    """
    values = residuals.values
    _, hole, sizes = np.unique(residuals.hole, return_inverse=True, return_counts=True)
    if not len(sizes):
        return residuals
    losses = np.array([np.bincount(hole, column**2) / sizes for column in values.T])
    typical = losses[np.argmin(np.median(losses, axis=1))]
    worst = max(math.floor(_WORST_SHARE * len(sizes)), min(_LEAST_WORST, len(sizes) // 3))
    if (most := _MOST_LOSS * np.sort(typical)[-1 - worst]) == 0:
        return residuals
    return residuals._replace(values=values * np.sqrt(most / np.maximum(typical, most))[hole, None])


class Evidence(NamedTuple):
    """What some trial holes of one variable say."""

    gram: Array  # R'R
    holes: float

    @classmethod
    def of(cls, residuals: Array, hole: Array) -> Evidence:
        """The evidence of some residuals. `hole` numbers the hole of each row.

        Holes count by Kish's effective number, so that one hole with most of the loss counts as
        one.
        """
        gram = residuals.T @ residuals
        best = residuals[:, np.argmin(gram.diagonal())]
        losses: Array = np.bincount(np.unique(hole, return_inverse=True)[1], best**2)
        losses = losses / losses.max() if losses.any() else np.ones(len(losses))
        effective_holes = float(losses.sum() ** 2 / (losses @ losses))
        gram = gram / (gram.diagonal().max() or 1.0)
        return cls(gram + _EXACT * np.eye(len(gram)), effective_holes)


def _evidence(parts: Sequence[Residuals]) -> list[Evidence]:
    """The evidence of each variable that has any.

    Variables that are hidden together err partly alike, so k of them count as the root of k.
    """
    evidence = []
    for part in parts:
        if part.values.any():
            gram, holes = Evidence.of(part.values, part.hole)
            evidence.append(Evidence(gram, holes / math.sqrt(min(part.company.mean(), len(parts)))))
    return evidence


def _least_on_simplex(quadratic: Array) -> Array:
    """The minimizer of w'Qw. That of w'Qw - 2 sum(w) over w >= 0 is a multiple of it."""
    from scipy import optimize  # slow to import

    sizes = np.sqrt(quadratic.diagonal())
    root = np.linalg.cholesky(quadratic / np.outer(sizes, sizes) + _EXACT * np.eye(len(sizes)))
    target = np.linalg.solve(root, sizes.min() / sizes)
    weights = optimize.nnls(root.T, target, maxiter=30 * len(sizes))[0] / sizes
    return weights / weights.sum()


def _posterior_mode(evidence: Sequence[Evidence], prior: Array, pull: float) -> Array:
    """The weights that minimize the objective, by majorization.

    The logarithm lies below its tangent, which leaves a quadratic program for each step.
    """
    if not evidence or len(prior) == 1:
        return prior
    grams, holes = np.array([e.gram for e in evidence]), np.array([e.holes for e in evidence])
    away = np.eye(len(prior)) - prior[:, None]  # on the simplex, w - prior = away @ w
    precision = pull * away.T @ away

    def losses(weights: Array) -> Array:
        return grams @ weights @ weights

    def descend(weights: Array) -> Array:
        for _ in range(_MAJORIZATIONS):
            before = weights
            weights = _least_on_simplex(np.tensordot(holes / losses(weights), grams, 1) + precision)
            if np.abs(weights - before).max() < _SETTLED:
                break
        return weights

    best_alone = np.argmin(holes @ np.log(grams.diagonal(axis1=1, axis2=2)))
    modes = map(descend, (prior, np.eye(len(prior))[best_alone]))
    return min(modes, key=lambda w: holes @ np.log(losses(w)) + w @ precision @ w)


def _by_variable(parts: Sequence[Residuals], prior: Array, pull: float) -> tuple[Array, Array]:
    """The common weights, and a row for each variable."""
    evidence = _evidence(parts)
    common = _posterior_mode(evidence, prior, pull)
    if len(evidence) <= 1:
        return common, np.tile(common, (len(parts), 1))
    rows = [_posterior_mode(_evidence([part]), common, _VARIABLE_PULL) for part in parts]
    return common, np.array(rows)


def _by_situation(parts: Sequence[Residuals], common: Array, rows: Array, situation: int) -> Array:
    """The variables' `rows` of weights, for the cells in one situation."""
    parts = [part.rows(part.situation == situation) for part in parts]
    evidence = _evidence(parts)
    rows = np.maximum(rows + _posterior_mode(evidence, common, _SITUATION_PULL) - common, 0)
    rows /= rows.sum(axis=1, keepdims=True)
    if len(evidence) > 1:
        for row, part in zip(rows, parts):
            telling = [each for each in _evidence([part]) if each.holes >= _LEAST_HOLES]
            row[:] = _posterior_mode(telling, row.copy(), _SITUATION_PULL)
    return rows


def _normalized(prior: Array) -> Array:
    return prior / prior.sum() if prior.any() else np.full(len(prior), 1 / len(prior))


def blend_weights(residuals: Residuals, prior: Array, variables: int, situations: int) -> Array:
    """The weights, shaped (candidates, variables, situations).

    A variable without trial holes gets the common weights. A candidate that would get little gets
    none, and the others are weighed again.
    """
    parts = list(map(_capped, residuals.by_variable(variables)))
    pull = _FIRM_PULL if np.count_nonzero(prior) == 1 else _PULL
    common, rows = _by_variable(parts, _normalized(prior), pull)
    is_kept = np.maximum(common, rows.mean(axis=0)) >= min(_LEAST_SHARE, common.max())
    is_kept |= rows.max(axis=0) >= _LEAST_IN_ONE_VARIABLE
    if not is_kept.all():
        parts = [part._replace(values=part.values[:, is_kept]) for part in parts]
        common, rows = _by_variable(parts, _normalized(prior[is_kept]), pull)
    weights = np.zeros((len(prior), variables, situations))
    occurring = np.unique(residuals.situation)
    for situation in range(situations):
        differs = situation in occurring and len(occurring) > 1
        here = _by_situation(parts, common, rows, situation) if differs else rows
        weights[is_kept, :, situation] = here.T
    return weights
