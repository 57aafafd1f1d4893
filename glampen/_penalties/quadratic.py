"""A penalty as the second solver sees it: smoothed, and approximated locally by a quadratic.

Each norm t is replaced by N = sqrt(t^2 + width^2), as by Oelker and Tutz. Their parabola, of
weight slope(N) / N, is too steep along the row itself and converges slowly. The curvature used
here corrects it with an estimate of the row's sign, carried from step to step (Chan, Golub and
Mulet 1999). That estimate starts at zero, where the two agree.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from glampen._base import EPS, TINY, Array, cached_property
from glampen._penalties.pieces import Piece
from glampen._penalties.shapes import Square
from glampen._penalties.stack import Form, Stack, join

# No weight exceeds the loss's curvature by more than this: a factorization could not tell the
# loss from rounding error. Such a weight holds its row at zero to eleven digits.
STIFF = 1e11
# A ridge may go further, since its rows are rotated into the factor: as far as this, or until the
# rounding errors of the coefficients would cost this share of the loss.
RIGID, _ROUNDING_SHARE = 1e24, 1e-9


# A weight that holds rows outweighs the loss by the first, even on the longest wave.
_HELD, _UTMOST, _HIGHEST_ORDER = 1e5, 1e40, 6
_LONG_TREND = 50  # coefficients
_WIDTH_PER_STRENGTH = 0.01
# Of a count's price over the whole loss, and of a kink's slope over the loss's steepest.
_AMPLE_PRICE, _AMPLE_SLOPE = 1e3, 1e6
_VANISHED = 100  # widths, within which a group counts as zero


class Approximation:
    """A sum of shapes on linear maps."""

    def __init__(self, pieces: Sequence[Piece], size: int, stack: Stack | None = None) -> None:
        self.pieces = pieces
        self.stack = stack or Stack(pieces, size)
        self.factors = join([piece.factors for piece in pieces])
        shapes = [piece.shape for piece in pieces]
        self.is_convex = all(shape.convex for shape in shapes)
        self.upward = any(shape.upward for shape in shapes)
        self.is_quadratic = all(isinstance(shape, Square) for shape in shapes)
        self.squares = self.mark([isinstance(shape, Square) for shape in shapes]) > 0
        self.selecting = (self.mark([shape.sparse for shape in shapes]) > 0) & (self.factors > 0)
        self.counts = self.mark([shape.selects_only for shape in shapes]) > 0
        self.bend = self.mark([shape.bend for shape in shapes])

    @cached_property
    def is_long_trend(self) -> bool:
        """Whether it may hold second or higher differences at zero over long runs."""
        may_hold = self.stack.by_row(self.selecting | np.isinf(self.factors))
        is_long = self.stack.size > _LONG_TREND and self.stack.labels is None
        return is_long and bool((np.diff(self.stack.matrix.indptr)[may_hold] > 2).any())

    @cached_property
    def holding_weight(self) -> float:
        """A weight that holds the highest differences at zero along all the coefficients.

        Any more would only magnify rounding.
        """
        order = min(np.diff(self.stack.matrix.indptr).max(initial=2) - 1, _HIGHEST_ORDER)
        longest_wave = (order / self.stack.size) ** (2 * order)  # its squared differences
        ample = min(10 * _HELD * float(self.stack.size) ** 6, RIGID)  # where it costs nothing
        return float(np.clip(max(_HELD / longest_wave, ample), STIFF, _UTMOST))

    def mark(self, values: Sequence[float]) -> Array:
        """A value of each piece, repeated for its groups."""
        return np.repeat(np.array(values, float), [len(piece.factors) for piece in self.pieces])

    def each(
        self, method: Literal["value", "surrogate", "weight"], t: Array, strength: Array
    ) -> Array:
        """A method of each piece's shape, on that piece's groups."""
        parts = zip(self.pieces, self.stack.groups)
        return join([getattr(piece.shape, method)(t[g], strength[g]) for piece, g in parts])

    def sizes(self, coef: Array) -> Array:
        """The norm of each group."""
        return np.sqrt(self.stack.by_group(self.stack.apply(coef) ** 2))

    def magnitudes(self, coef: Array) -> Array:
        """The norm of each group, with rounding error counted as zero."""
        return join([piece.magnitudes(coef) for piece in self.pieces])

    def value(self, coef: Array, lam: float) -> float:
        """lam * J, without the groups that are held at zero."""
        strength = lam * np.where(np.isinf(self.factors), 0.0, self.factors)
        return float(self.each("value", self.magnitudes(coef), strength).sum())

    def zeros(self, coef: Array) -> Array:
        """The groups that the penalty has set to zero."""
        return np.isinf(self.factors) | (self.selecting & (self.magnitudes(coef) == 0))

    def curvatures(self, diagonal: Array) -> Array:
        """About how the loss curves along each group, given the diagonal of X' W X."""
        parts = []
        for piece in self.pieces:
            of_term = diagonal[piece.span]
            typical = of_term.mean() or diagonal.mean() or 1.0
            if piece.map.identity and piece.labels is None:
                parts.append(np.where(of_term > 0, of_term, typical))
            else:
                parts.append(np.full(len(piece.factors), typical / (piece.map.gain or 1.0) ** 2))
        return join(parts)

    def restricted(self, zero: Array, keep: bool) -> Approximation:
        """The penalty that holds the groups marked `zero`.

        On the other groups it charges nothing. With `keep` it charges them as before, apart from
        shapes that only select.
        """
        pieces = []
        for piece, groups in zip(self.pieces, self.stack.groups):
            if keep and not piece.shape.selects_only:
                pieces.append(piece)
            else:
                factors = np.where(zero[groups], np.inf, 0.0)
                pieces.append(dataclasses.replace(piece, shape=Square(), factors=factors))
        return Approximation(pieces, self.stack.size, self.stack)


class Local(NamedTuple):
    """The smoothed penalty around a point: its gradient, and its curvature as a `form`."""

    gradient: Array
    form: Form
    rows: Array
    norms: Array


class Smoothed:
    """The penalty at one lambda, with widths that the solver drives down."""

    def __init__(
        self,
        penalty: Approximation,
        lam: float,
        diagonal: Array,
        loss: float,
        coef: Array,
        rotates: bool,
    ) -> None:
        """`diagonal` is that of X' W X, and `loss` and `coef` are of typical size.

        If the factorization `rotates` heavy rows in, those that are held can be heavier still.
        """
        self.penalty, self.stack = penalty, penalty.stack
        self.curvatures = h = penalty.curvatures(diagonal)  # of the loss, along each group
        self.held = np.isinf(penalty.factors)
        # The strength, lam * f, is limited: where it selects, to one that holds a group at zero
        # anyway, and otherwise to one that leaves the loss its digits.
        decisive = np.where(penalty.counts, _AMPLE_PRICE * loss, _AMPLE_SLOPE * np.sqrt(loss * h))
        rounding = float(diagonal.sum()) * (EPS * float(np.abs(coef).max(initial=0))) ** 2
        rigid = min(max(_ROUNDING_SHARE * loss / max(rounding, TINY), STIFF), RIGID)
        limit = np.where(penalty.selecting, decisive, np.where(penalty.squares, rigid, STIFF) * h)
        with np.errstate(over="ignore"):
            wanted = lam * np.where(self.held, 0.0, penalty.factors)
        self.strength = np.minimum(wanted, limit)
        self._weakened = (wanted > limit) & ~penalty.selecting
        holding = penalty.holding_weight if rotates else STIFF
        self._holding = holding * h
        self._stiffness = min(rigid, holding) * h * self.held
        self.widths = np.full(len(h), np.inf)
        self.signs = np.zeros(sum(piece.map.size for piece in penalty.pieces))

    def narrow(self, share: float, objective: float) -> None:
        """Set the widths to a share of the change that would double the objective.

        That is the change if every coefficient made it. So the widths follow the units of y and of
        X. They never grow.
        """
        penalty, h = self.penalty, self.curvatures
        widths = share * np.sqrt(2 * objective / (self.stack.size * h))
        kinked = penalty.selecting & (penalty.bend == 1)
        # SCAD and MCP are flat from a few times their strength, and would let such a width go free.
        is_folded = penalty.mark([piece.shape.reweighted for piece in penalty.pieces]) > 0
        flattens = is_folded & (self.strength > 0)
        widths = np.where(flattens, np.minimum(widths, _WIDTH_PER_STRENGTH * self.strength), widths)
        widths = np.maximum(widths, kinked * self.strength / (100 * STIFF * h))
        self.widths = np.where(penalty.squares, 0.0, np.clip(widths, 1e-150, self.widths))

    def _norms(self, rows: Array) -> tuple[Array, Array]:
        """Each group's squared norm t^2, and its smoothed norm N."""
        squares = self.stack.by_group(rows * rows)
        return squares, np.sqrt(squares + self.widths**2)

    def value(self, coef: Array) -> float:
        """The smoothed penalty."""
        squares, norms = self._norms(self.stack.apply(coef))
        charged = self.penalty.each("surrogate", norms, self.strength).sum()
        return float(charged + self._stiffness @ squares / 2)

    def floor(self, coef: Array) -> float:
        """The value at `coef` of a function below lam * J that has the smoothed gradient there."""
        squares, norms = self._norms(self.stack.apply(coef))
        kinked = self.penalty.selecting
        below = self.penalty.each("value", np.sqrt(squares), self.strength)
        below[kinked] = self.strength[kinked] * squares[kinked] / norms[kinked]
        return float(below.sum())

    def exact(self, coef: Array) -> float:
        """lam * J, without the smoothing."""
        return float(self.penalty.each("value", self.penalty.magnitudes(coef), self.strength).sum())

    def held_back(self, coef: Array) -> float:
        """What the weakened groups still cost. The true optimum is about that much higher."""
        if not self._weakened.any():
            return 0.0
        values = self.penalty.each("value", self.penalty.magnitudes(coef), self.strength)
        return float(values[self._weakened].sum())

    def local(self, coef: Array) -> Local:
        """The gradient and the curvature at `coef`."""
        stack, rows = self.stack, self.stack.apply(coef)
        norms = self._norms(rows)[1]
        parabolas = self.penalty.each("weight", norms, self.strength)  # slope(N) / N
        weights = stack.by_row(parabolas + self._stiffness)
        gradient = stack.adjoint(weights * rows)
        if self.penalty.is_quadratic:
            return Local(gradient, Form(stack, weights), rows, norms)
        norms = np.maximum(norms, TINY)
        # Along the row itself the curvature is less, by bend * weight * sign * row / N.
        along = stack.by_row(self.penalty.bend * parabolas / norms) * rows
        along_row = np.where(self._alone, along * self.signs, 0.0)
        form = Form(stack, np.maximum(weights - along_row, 1e-12 * weights))
        if stack.labels is not None:
            form.u, form.v = np.where(self._alone, 0.0, self.signs), along
        return Local(gradient, form, rows, norms)

    @cached_property
    def _alone(self) -> Array:
        """Whether each row is a group by itself."""
        return self.stack.by_row(self.stack.by_group(np.ones(len(self.signs)))) == 1

    def update_signs(self, local: Local, step: Array) -> None:
        """Take the Newton step on `N * sign = row` that goes with this step in the coefficients."""
        if self.penalty.is_quadratic:
            return
        stack = self.stack
        change, norms = stack.apply(step), stack.by_row(np.maximum(local.norms, 1e-150))
        growth = stack.by_row(stack.by_group(local.rows * change)) / norms
        signs = np.clip((local.rows + change - self.signs * growth) / norms, -1e100, 1e100)
        self.signs = signs / stack.by_row(np.maximum(np.sqrt(stack.by_group(signs * signs)), 1))

    def vanished(self, coef: Array) -> Array:
        """The groups that only the smoothing keeps away from zero."""
        small = self.penalty.sizes(coef) <= _VANISHED * self.widths
        return self.held | (self.penalty.selecting & (self.strength > 0) & small)

    def settled(self, coef: Array) -> Form:
        """The curvature at a solution, for the hat matrix.

        Zeros are held, and a row that is away from its kink adds only what its shape curves.
        """
        penalty = self.penalty
        sizes = penalty.magnitudes(coef)
        away = np.where(sizes > 0, sizes, 1.0)
        grouped = self.stack.by_group(~self._alone) > 0
        weights = penalty.each("weight", away, self.strength)
        weights = weights * np.where(grouped & (penalty.bend == 1), 1, 1 - penalty.bend)
        weights[penalty.selecting & (penalty.bend == 0)] = 0
        stiff = STIFF * self.curvatures
        held = self.held | (penalty.selecting & (sizes == 0) & (self.strength > 0))
        weights = np.where(penalty.squares, weights, np.minimum(weights, stiff))
        return Form(self.stack, self.stack.by_row(np.where(held, self._holding, weights)))
