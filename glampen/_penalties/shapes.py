"""Shapes: the value of a penalty at a magnitude t >= 0, at strength lam."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glampen._base import Array


class Shape:
    """A function of a magnitude t, with what the solvers need to know of it."""

    sparse: ClassVar[bool] = True  # it makes exact zeros
    convex: ClassVar[bool] = False
    upward: ClassVar[bool] = False  # it never leaves zero, so a path starts at the full model
    reweighted: ClassVar[bool] = False  # a reweighted lasso reaches it from zero
    selects_only: ClassVar[bool] = False  # it does not shrink what it keeps
    # The second derivative that the solver assumes is (1 - bend) * derivative / t. With 0 a step is
    # the plain local quadratic approximation, and with 1 it is Newton's on the tangent.
    bend: float = 1.0

    def value(self, t: Array, lam: Array) -> Array:
        raise NotImplementedError

    def surrogate(self, t: Array, lam: Array) -> Array:
        """What the quadratic approximation minimizes in place of `value`."""
        return self.value(t, lam)

    def derivative(self, t: Array, lam: Array) -> Array:
        """The derivative of the surrogate."""
        raise NotImplementedError

    def weight(self, t: Array, lam: Array) -> Array:
        """The weight of the parabola that touches the surrogate at t > 0."""
        return self.derivative(t, lam) / t


@dataclass(frozen=True)
class Absolute(Shape):
    """The lasso, lam * t."""

    convex = True

    def value(self, t: Array, lam: Array) -> Array:
        return lam * t

    def derivative(self, t: Array, lam: Array) -> Array:
        return lam


@dataclass(frozen=True)
class Square(Shape):
    """The ridge, lam * t^2 / 2."""

    sparse, convex, bend = False, True, 0.0

    def value(self, t: Array, lam: Array) -> Array:
        return lam * t * t / 2

    def weight(self, t: Array, lam: Array) -> Array:
        return lam


@dataclass(frozen=True)
class Root(Shape):
    """A power below one."""

    q: float
    upward, bend = True, 0.0

    def value(self, t: Array, lam: Array) -> Array:
        return lam * t**self.q

    def derivative(self, t: Array, lam: Array) -> Array:
        return lam * self.q * t ** (self.q - 1)


@dataclass(frozen=True)
class Power(Root):
    """A power above one."""

    sparse, convex, upward = False, True, False

    def __post_init__(self) -> None:
        object.__setattr__(self, "bend", 2 - self.q)


@dataclass(frozen=True)
class L0(Shape):
    """The count, by the adaptive ridge. The factor 1/4 is from Frommlet and Nuel's theorem 1."""

    upward, selects_only, bend = True, True, 0.0

    def value(self, t: Array, lam: Array) -> Array:
        return lam * (t > 0)

    def surrogate(self, t: Array, lam: Array) -> Array:
        return lam / 4 * np.log(t * t)

    def derivative(self, t: Array, lam: Array) -> Array:
        return lam / (2 * t)


@dataclass(frozen=True)
class Logistic(Shape):
    """A smooth stand-in for the count, lam * tanh(gamma * t / 2)."""

    gamma: float
    upward = True

    def value(self, t: Array, lam: Array) -> Array:
        return lam * np.tanh(self.gamma * t / 2)

    def derivative(self, t: Array, lam: Array) -> Array:
        decay = np.exp(-self.gamma * t)
        return 2 * self.gamma * lam * decay / (1 + decay) ** 2


@dataclass(frozen=True)
class SCAD(Shape):
    """The smoothly clipped absolute deviation."""

    a: float
    reweighted = True

    def value(self, t: Array, lam: Array) -> Array:
        t = np.minimum(t, self.a * lam)
        return lam * t - np.maximum(t - lam, 0) ** 2 / (2 * (self.a - 1))

    def derivative(self, t: Array, lam: Array) -> Array:
        return np.minimum(lam, np.maximum(self.a * lam - t, 0) / (self.a - 1))


@dataclass(frozen=True)
class MCP(Shape):
    """The minimax concave penalty."""

    gamma: float
    reweighted = True

    def value(self, t: Array, lam: Array) -> Array:
        t = np.minimum(t, self.gamma * lam)
        return lam * t - t * t / (2 * self.gamma)

    def derivative(self, t: Array, lam: Array) -> Array:
        return np.maximum(lam - t / self.gamma, 0)
