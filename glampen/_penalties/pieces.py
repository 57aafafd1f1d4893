"""A penalty once it is tied to a design: the parts that the solvers' views are built from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from glampen._base import EPS, Array
from glampen._penalties.maps import AxisMap
from glampen._penalties.shapes import Shape, Square

_DIFFERENCE_ROUNDING = 32 * EPS
_ON_LIMIT = 1e-10
_ROUNDING = 1e-12  # of the coefficients, by which a difference may pass its bound


class Target(NamedTuple):
    """The coefficients that a penalty acts on."""

    span: slice
    shape: tuple[int, ...]
    cyclic: tuple[bool, ...]
    names: tuple[str, ...]  # of the axes, if they have any
    pilot: Callable[[], Array]  # a first estimate of all coefficients, for adaptive factors


@dataclass(frozen=True, eq=False)
class Piece:
    """The sum over groups g of shape(norm of the map's rows in g), at strength lam * factors[g]."""

    shape: Shape
    map: AxisMap
    span: slice
    factors: Array
    labels: Array | None = None  # the group of each row; None if every row is its own

    def norms(self, rows: Array) -> Array:
        """The norm of each group of the map's rows."""
        if self.labels is None:
            return np.abs(rows)
        return np.sqrt(np.bincount(self.labels, rows * rows, len(self.factors)))

    def by_row(self, values: Array) -> Array:
        """A value for each group, repeated for its rows."""
        return values if self.labels is None else values[self.labels]

    def magnitudes(self, coef: Array) -> Array:
        """The norm of each group, with the rounding error of a difference counted as zero."""
        term = coef[self.span]
        norms = self.norms(self.map.apply(term))
        if self.shape.sparse and not self.map.identity:
            norms[norms <= _DIFFERENCE_ROUNDING * self.map.gain * np.abs(term).max()] = 0
        return norms

    def value(self, coef: Array) -> float:
        """The penalty at lambda one. It is infinite if a group that is held at zero is not."""
        norms, is_held = self.norms(self.map.apply(coef[self.span])), np.isinf(self.factors)
        if norms[is_held].any():
            return np.inf
        return float(self.shape.value(norms[~is_held], self.factors[~is_held]).sum())

    def adapted(self, pilot: Array) -> Array:
        """The factors, divided by the magnitudes of a first estimate of its own coefficients."""
        sizes = self.norms(self.map.apply(pilot))
        limit = np.where(self.factors > 0, np.inf, 0.0)
        return np.divide(self.factors, sizes, out=limit, where=sizes > 0)


def on_coefficients(shape: Shape, factors: Array) -> Piece:
    """A shape on all the coefficients themselves, with a factor for each."""
    return Piece(shape, AxisMap((len(factors),)), slice(0, len(factors)), factors)


def holding(is_held: Array) -> Piece:
    """A piece that holds the marked coefficients at zero, and leaves the others free."""
    return on_coefficients(Square(), np.where(is_held, np.inf, 0.0))


class Box(NamedTuple):
    """Limits on the rows of a map."""

    span: slice
    lower: Array
    upper: Array
    map: AxisMap

    def at_limit(self, coef: Array) -> Array:
        """The rows that sit on a limit; those of a difference, to the precision of the solver."""
        term = coef[self.span]
        rows = self.map.apply(term)
        slack = 0.0 if self.map.identity else _ON_LIMIT * self.map.gain * np.abs(term).max()
        return (rows <= self.lower + slack) | (rows >= self.upper - slack)

    def value(self, coef: Array) -> float:
        """The penalty: zero within the limits, and infinite beyond."""
        term = coef[self.span]
        rows = self.map.apply(term)
        slack = 0.0 if self.map.identity else _ROUNDING * np.abs(term).max()
        is_inside = (self.lower - slack <= rows) & (rows <= self.upper + slack)
        return 0.0 if is_inside.all() else np.inf

    def as_piece(self, factors: Array) -> Piece:
        """A ridge on its rows."""
        return Piece(Square(), self.map, self.span, factors)


class UserPenalty(Protocol):
    """What a user's subclass of `Penalty` supplies."""

    @property
    def separable(self) -> bool: ...

    def value(self, coef: Array) -> float: ...

    def prox(self, coef: Array, step: float | Array) -> Array: ...


class Custom(NamedTuple):
    """A user's own penalty on one term, with its multiplier."""

    penalty: UserPenalty
    span: slice
    shape: tuple[int, ...]
    scale: float


Part = Piece | Box | Custom
