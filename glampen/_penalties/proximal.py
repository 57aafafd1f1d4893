"""A penalty as the proximal solver sees it: a value, and a convex stand-in with an exact prox.

The prox of J at v, with steps s, is the x that minimizes sum((x - v)^2 / (2 s)) + J(x). For the
lasso it is soft thresholding. A concave penalty is replaced by its tangent, which is a weighted
lasso.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from glampen._base import Array
from glampen._compile import dispatch, kernel
from glampen._penalties.groups import Groups, shrink_groups
from glampen._penalties.pieces import Box, Custom, Part, Piece
from glampen._penalties.shapes import Absolute, Square
from glampen._tensor.kronecker import flat

_VERTICAL = 1e300  # stands for an infinite slope, and is still zero when multiplied by zero


class Elementwise(NamedTuple):
    """l1 |x| + l2 x^2 / 2 on [lower, upper], for each coefficient."""

    l1: Array
    l2: Array
    lower: Array
    upper: Array
    plain: bool  # l1 is all there is

    def restricted(self, index: Array) -> Elementwise:
        """The penalty on some of the coefficients."""
        l1, l2, lower, upper, plain = self
        return Elementwise(l1[index], l2[index], lower[index], upper[index], plain)


class Groupwise(NamedTuple):
    """An `Elementwise` penalty plus the norms of groups."""

    each: Elementwise
    groups: Groups


# One of those, or a Python function with the last four arguments of `prox`.
Prox: TypeAlias = Elementwise | Groupwise | Callable[[Array, Array, float, Array], None]


class ConvexPenalty(NamedTuple):
    """lam * J, or a convex function above it, as one outer step sees it."""

    prox: Prox
    value: Callable[[Array], float]


class LambdaMax(NamedTuple):
    """Where a path starts."""

    lam: float
    exact: bool  # whether the null fit is the solution from there upward


@kernel
def _weighted_size(weights: Array, x: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        total += weights[j] * abs(x[j])
    return total


@kernel
def _elementwise_prox(
    penalty: Elementwise, v: Array, steps: Array, scale: float, out: Array
) -> None:
    l1, l2, lower, upper, plain = penalty
    for j in range(len(v)):
        threshold = scale * steps[j] * l1[j]
        out[j] = v[j] - min(max(v[j], -threshold), threshold)
    if not plain:
        for j in range(len(v)):
            out[j] = min(max(out[j] / (1 + scale * steps[j] * l2[j]), lower[j]), upper[j])


@kernel
def _groupwise_prox(penalty: Groupwise, v: Array, steps: Array, scale: float, out: Array) -> None:
    _elementwise_prox(penalty.each, v, steps, scale, out)
    shrink_groups(penalty.groups, steps, scale, penalty.each.l2, out)


def prox(penalty: Prox, v: Array, steps: Array, scale: float, out: Array) -> None:
    """out = the prox at v with steps `scale * steps`. Compiled code can call it too."""
    if isinstance(penalty, Elementwise):
        _elementwise_prox(penalty, v, steps, scale, out)
    elif isinstance(penalty, Groupwise):
        _groupwise_prox(penalty, v, steps, scale, out)
    else:
        penalty(v, steps, scale, out)


dispatch(prox, {Elementwise: _elementwise_prox, Groupwise: _groupwise_prox})


def _overlap(a: slice, b: slice) -> bool:
    return a.start < b.stop and b.start < a.stop


class NoProx(ValueError):
    """The penalty has no exact prox; the message says why."""


class Proximal:
    """A sum of penalties on the coefficients themselves."""

    def __init__(self, parts: Sequence[Part], size: int, allows_counts: bool = False) -> None:
        """Raises `NoProx` if the sum has no exact prox.

        L0 and Lq need `allows_counts`. Their tangent at zero is vertical, so the solver must know
        not to start there.
        """
        self._allows_counts = allows_counts
        self.l1, self.l2 = np.zeros(size), np.zeros(size)
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.concave: list[Piece] = []
        self.groups: list[Piece] = []
        self.custom = [part for part in parts if isinstance(part, Custom)]
        self.penalized, self._selected = np.zeros(size, bool), np.zeros(size, bool)
        for part in parts:
            if isinstance(part, Box):
                if not part.map.identity:
                    raise NoProx("it bounds a linear map of the coefficients")
                self._limit(part.span, part.lower, part.upper)
            elif isinstance(part, Piece):
                self._add(part)
        for custom in self.custom:
            if sum(_overlap(custom.span, part.span) for part in parts) > 1:
                raise NoProx("a penalty of your own shares its term with another penalty")
            self.penalized[custom.span] = self._selected[custom.span] = True
        if (self.lower > self.upper).any():
            raise ValueError("the bounds and the infinite penalty factors leave no allowed value")
        for piece in self.groups:
            self._check_groups(piece)
        self._groups = Groups.of(self.groups)
        self._smooth = bool(self.l2.any())
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.is_convex = not self.concave
        self.is_lasso = not any(
            (self.concave, self.groups, self.custom, self._smooth, self.bounded)
        )

    def _limit(self, span: slice, lower: Array, upper: Array) -> None:
        self.lower[span] = np.maximum(self.lower[span], lower)
        self.upper[span] = np.minimum(self.upper[span], upper)

    def _add(self, piece: Piece) -> None:
        """Take in one piece: as lasso or ridge weights, as a group, or as a concave part."""
        shape, span = piece.shape, piece.span
        if not piece.map.identity:
            raise NoProx("it acts on a linear map of the coefficients")
        has_tangents = shape.reweighted or (shape.upward and self._allows_counts)
        has_prox = isinstance(shape, Absolute | Square) or has_tangents
        if not (has_prox if piece.labels is None else isinstance(shape, Absolute)):
            raise NoProx("it has an L0, Lq or concave group part")
        held = np.isinf(piece.factors)
        room = np.where(piece.by_row(held), 0.0, np.inf)
        self._limit(span, -room, room)
        piece = Piece(shape, piece.map, span, np.where(held, 0.0, piece.factors), piece.labels)
        positive = piece.by_row(piece.factors > 0)
        self.penalized[span] |= positive
        self._selected[span] |= positive & shape.sparse
        if piece.labels is not None:
            self.groups.append(piece)
        elif has_tangents:
            self.concave.append(piece)
        else:
            (self.l1 if shape.sparse else self.l2)[span] += piece.factors

    def _check_groups(self, piece: Piece) -> None:
        span = piece.span
        if sum(_overlap(span, other.span) for other in self.groups) > 1:
            raise NoProx("it has two group penalties on one term")
        limits = np.concatenate([self.lower[span], self.upper[span]])
        if (np.isfinite(limits) & (limits != 0)).any():
            raise NoProx("it has a group penalty with bounds other than zero")

    def _beside_lassos(self, coef: Array, lam: float) -> float:
        """The value of the ridges, the groups and the user's own penalties."""
        total = self.l2 @ (coef * coef) / 2 if self._smooth else 0.0
        for custom in self.custom:
            of_term = coef[custom.span].reshape(custom.shape).copy()
            total += custom.scale * custom.penalty.value(of_term)
        for piece in self.groups:
            total += piece.factors @ piece.norms(coef[piece.span])
        return float(lam * total) if lam else 0.0

    def value(self, coef: Array, lam: float) -> float:
        """lam * J, inside the bounds."""
        total = lam * _weighted_size(self.l1, flat(coef)) + self._beside_lassos(coef, lam)
        for piece in self.concave:
            total += piece.shape.value(np.abs(coef[piece.span]), lam * piece.factors).sum()
        return float(total)

    def _lasso_weights(self, coef: Array, lam: float) -> Array:
        """The weights of |x|, with those of the tangents to the concave parts at `coef`."""
        l1 = lam * self.l1
        for piece in self.concave:
            strength = lam * piece.factors
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                slopes = piece.shape.derivative(np.abs(coef[piece.span]), strength)
            l1[piece.span] += np.where(strength > 0, np.minimum(slopes, _VERTICAL), 0.0)
        return l1

    def tangent(self, coef: Array, lam: float) -> ConvexPenalty:
        """The convex penalty that touches this one at `coef` from above."""
        l1 = self._lasso_weights(coef, lam)
        plain = not (self.bounded or self._smooth)
        each = Elementwise(l1, self.l2 if plain else lam * self.l2, self.lower, self.upper, plain)

        def value(x: Array) -> float:
            return _weighted_size(l1, flat(x)) + self._beside_lassos(x, lam)

        built_in = Groupwise(each, self._groups.times(lam)) if self.groups else each

        def with_custom(v: Array, steps: Array, scale: float, out: Array) -> None:
            prox(built_in, v, steps, scale, out)
            for custom in self.custom:
                step = (lam * scale * custom.scale * steps[custom.span]).reshape(custom.shape)
                point = v[custom.span].reshape(custom.shape).copy()
                result = custom.penalty.prox(
                    point, step if custom.penalty.separable else step.flat[0]
                )
                if np.shape(result) != custom.shape or not np.isfinite(result).all():
                    raise ValueError(
                        f"{type(custom.penalty).__name__}.prox must return finite values of shape "
                        f"{custom.shape}"
                    )
                out[custom.span] = np.ravel(result)

        return ConvexPenalty(with_custom if self.custom else built_in, value)

    @property
    def rest(self) -> Array:
        """The allowed coefficients that are nearest to zero."""
        return np.clip(0.0, self.lower, self.upper)

    def held(self) -> Elementwise:
        """The limit of a huge lambda: bounds that hold what is penalized at `rest`."""
        lower = np.where(self.penalized, self.rest, self.lower)
        upper = np.where(self.penalized, self.rest, self.upper)
        return Elementwise(np.zeros(len(lower)), np.zeros(len(lower)), lower, upper, False)

    def metric(self, diagonal: Array) -> Array:
        """The diagonal, evened out where the prox needs one step for several coefficients."""
        if self.custom:
            diagonal = diagonal.copy()
        for custom in self.custom:
            if not custom.penalty.separable:
                diagonal[custom.span] = diagonal[custom.span].mean()
        return diagonal

    def lambda_max(self, rest: Array, gradient: Array) -> LambdaMax | None:
        """The least lambda at which `rest` is optimal, given the loss's gradient there.

        That is where it becomes a fixed point of the prox. None if it never does.
        """
        selected = self._selected
        if not selected.any():
            return None
        exact = bool((selected == self.penalized).all() and not rest[selected].any())
        if not (self.groups or self.custom):
            # A gradient that points out of the bounds moves nothing.
            feasible = np.maximum(-gradient * (rest < self.upper), gradient * (rest > self.lower))
            weights = self._lasso_weights(np.zeros(len(rest)), 1.0)
            return LambdaMax(float((feasible[selected] / weights[selected]).max()), exact)

        out, steps, origin = np.empty(len(rest)), np.ones(len(rest)), np.zeros(len(rest))

        def rests(lam: float) -> bool:
            prox(self.tangent(origin, lam).prox, rest - gradient, steps, 1.0, out)
            return bool((out == rest)[selected].all())

        # Bisection in the logarithm of lambda.
        middle = float(np.abs(gradient).max())
        low, high = 1e-14 * middle, 1e14 * middle
        if middle == 0 or rests(low):
            return LambdaMax(0.0, exact)
        if not rests(high):
            return None
        for _ in range(60):
            middle = np.sqrt(low) * np.sqrt(high)
            low, high = (low, middle) if rests(middle) else (middle, high)
        return LambdaMax(float(high), exact)
