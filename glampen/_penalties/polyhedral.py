"""A penalty as the interior-point method sees it: a ridge, and kinks on the rows of a stack."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import EPS, Array
from glampen._penalties.pieces import Box, Part, Piece
from glampen._penalties.quadratic import Approximation
from glampen._penalties.shapes import Absolute, Square
from glampen._penalties.stack import join

_ROUNDING = 1e3 * EPS  # of a row's terms; so small a step over a limit is none


class Kinks(NamedTuple):
    """max(low * r, high * r), where r is a row of the stack less its level."""

    row: Array
    level: Array
    low: Array
    high: Array


def is_polyhedral(parts: Sequence[Part]) -> bool:
    """Whether the parts are all bounds, ridges and lassos, on any maps."""
    return all(
        isinstance(part, Box)
        or (
            isinstance(part, Piece)
            and isinstance(part.shape, Absolute | Square)
            and part.labels is None
        )
        for part in parts
    )


class Polyhedral:
    """A sum of ridges, lassos and bounds on linear maps.

    A lasso is a kink with finite slopes, and a bound is one with an infinite slope.
    """

    def __init__(self, parts: Sequence[Part], size: int) -> None:
        pieces = [part for part in parts if isinstance(part, Piece)]
        self.boxes = [part for part in parts if isinstance(part, Box)]
        self.unbounded = Approximation(pieces, size)
        on_boxes = [box.as_piece(np.zeros(box.map.size)) for box in self.boxes]
        self.all_rows = Approximation(pieces + on_boxes, size) if on_boxes else self.unbounded
        self.stack = self.all_rows.stack
        self._held = np.isinf(self.all_rows.factors)
        self._factors = np.where(self._held, 0.0, self.all_rows.factors)
        free = np.full(len(self.unbounded.factors), np.inf)
        self._lower = join([-free, *(box.lower for box in self.boxes)])
        self._upper = join([free, *(box.upper for box in self.boxes)])
        self._lower[self._held] = self._upper[self._held] = 0

    def ridge_weights(self, lam: float) -> Array:
        """The weight of the ridge on each row of the stack."""
        return lam * self._factors * self.all_rows.squares

    def kinks(self, lam: float) -> Kinks:
        """The kinks of the lassos and of the limits, at this lambda."""
        lower, upper = self._lower, self._upper
        strength = lam * self._factors * self.all_rows.selecting
        fixed = lower == upper
        kinds: list[tuple[Array, Array | float, Array | float, Array | float]] = [
            (strength > 0, 0.0, -strength, strength),
            (fixed, lower, -np.inf, np.inf),
            (np.isfinite(lower) & ~fixed, lower, -np.inf, 0.0),
            (np.isfinite(upper) & ~fixed, upper, 0.0, np.inf),
        ]
        chosen = [
            [
                np.flatnonzero(where),
                *(np.broadcast_to(field, where.shape)[where] for field in fields),
            ]
            for where, *fields in kinds
        ]
        return Kinks(*map(np.concatenate, zip(*chosen)))

    def value(self, coef: Array, lam: float) -> float:
        """lam * J, whether or not the limits hold."""
        return self.all_rows.value(coef, lam)

    def violations(self, coef: Array) -> Array:
        """How far each row is beyond its limits, apart from rounding."""
        rows = self.stack.apply(coef)
        rounding = _ROUNDING * np.sqrt(self.stack.row_squares) * np.abs(coef).max(initial=0)
        return np.maximum(np.maximum(self._lower - rows, rows - self._upper) - rounding, 0)

    def clipped(self, coef: Array) -> Array:
        """The coefficients, moved within those limits that are on the coefficients themselves."""
        coef = coef.copy()
        for box in self.boxes:
            if box.map.identity:
                coef[box.span] = np.clip(coef[box.span], box.lower, box.upper)
        return coef

    def require_feasible(self) -> None:
        """Raise an error if no coefficients satisfy all the bounds."""
        from scipy import optimize  # slow to import

        limits = optimize.LinearConstraint(self.stack.matrix, self._lower, self._upper)
        free = optimize.Bounds(-np.inf, np.inf)
        if optimize.milp(np.zeros(self.stack.size), constraints=limits, bounds=free).status == 2:
            raise ValueError("the bounds contradict each other: no coefficients satisfy them all")
