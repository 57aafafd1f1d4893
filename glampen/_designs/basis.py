"""Bases for one axis: the common interface, and matrices, polynomials, waves and indicators.

A basis is a set of functions that can be evaluated again at new coordinates.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from glampen._axes.coordinates import (
    Coordinates,
    Period,
    as_labels,
    as_numbers,
    as_period,
    level_codes,
    like_axis,
    origin_of,
)
from glampen._base import Array, Matrix, Sparse, cached_property, choice, integer, reals
from glampen._storable import storable
from glampen._tensor.kronecker import as_dense

RULES = ("constant", "linear", "error")


class Basis:
    """Functions of one axis. ``np.asarray(basis)`` is their matrix, shaped ``(n, p)``.

    Make one with `bspline_basis`, `polynomial_basis`, `fourier_basis` or `indicator_basis`.

    Attributes
    ----------
    shape : tuple of int
        ``(n, p)``: the number of coordinates and of functions.
    """

    x: Array

    def evaluate(self, x: Coordinates, derivative: int = 0) -> Matrix:
        """Evaluate the functions, or one of their derivatives.

        Parameters
        ----------
        x : array_like, shape (m,)
            Coordinates, of the same kind as those the basis was built on.
        derivative : int
            Order of the derivative. For dates it is per day.

        Returns
        -------
        ndarray or sparse array, shape (m, p)
        """
        return self._evaluate(self._read(x), integer("derivative", derivative, 0))

    def _read(self, x: Coordinates) -> Matrix:
        """New coordinates in the form that `_evaluate` takes."""
        return as_numbers("coordinates", x, getattr(self, "origin", None))

    def _coordinates(self) -> Array | None:
        return like_axis(self.x, getattr(self, "origin", None))

    def _evaluate(self, x: Array, derivative: int) -> Matrix:
        raise NotImplementedError

    @cached_property
    def _matrix(self) -> Matrix:
        return self._evaluate(self.x, 0)

    @property
    def _cyclic(self) -> bool:
        return False

    def _overlap(self) -> Sparse:
        return sparse.csr_array(np.ones((self.shape[1],) * 2))

    @property
    def shape(self) -> tuple[int, int]:
        n, p = self._matrix.shape
        return n, p

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(as_dense(self._matrix), dtype=dtype)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.shape[1]} functions at {self.shape[0]} points>"


# What stands for one axis of a design: a basis, or its matrix.
FactorLike: TypeAlias = Basis | ArrayLike | sparse.sparray | sparse.spmatrix


def basis_matrix(basis: Basis, derivative: int = 0, x: Array | None = None) -> Matrix:
    """The functions at the basis's own coordinates, or at `x`, in which dates count as days."""
    if x is None and derivative == 0:
        return basis._matrix
    return basis._evaluate(basis.x if x is None else x, derivative)


def basis_coordinates(basis: Basis) -> Array | None:
    """The coordinates as the user gave them; None for a plain matrix."""
    return basis._coordinates()


def is_cyclic(basis: Basis | None) -> bool:
    """Whether the last coefficient is a neighbour of the first."""
    return basis is not None and basis._cyclic


def overlap_pattern(basis: Basis) -> Sparse:
    """Non-zero for the pairs of functions that can be non-zero at one point, anywhere."""
    return basis._overlap()


def _no_derivative(derivative: int, what: str) -> None:
    """Refuse a derivative of a basis that has none."""
    if derivative:
        raise ValueError(f"{what} has no derivative; use a B-spline, polynomial or Fourier basis")


@storable("matrix")
@dataclass(eq=False, repr=False)
class MatrixBasis(Basis):
    """A factor given as a matrix. In place of new coordinates it takes new rows."""

    x: Matrix

    def _coordinates(self) -> None:
        return None

    def _read(self, x: Any) -> Matrix:
        if np.ndim(x) != 2 or np.shape(x)[1] != self.shape[1]:
            raise ValueError(
                "this factor was given as a matrix and knows no coordinates: pass its new rows, "
                f"shaped (m, {self.shape[1]}), or build it with bspline_basis"
            )
        return as_basis("the new rows", x)._matrix

    def _evaluate(self, x: Array, derivative: int) -> Matrix:
        _no_derivative(derivative, "a factor given as a matrix")
        return x


def as_basis(name: str, factor: Any) -> Basis:
    """A basis from what the user gave for one axis."""
    if isinstance(factor, Basis):
        return factor
    if np.ndim(factor) != 2 or 0 in np.shape(factor):
        raise ValueError(
            f"{name} must be a basis or a matrix with a row for each index of its axis; got shape "
            f"{np.shape(factor)}"
        )
    if sparse.issparse(factor):
        matrix = sparse.csr_array(factor, copy=True)
        values = matrix.data = reals(name, matrix.data)
        matrix.sum_duplicates()
    else:
        values = matrix = np.array(reals(name, factor))
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(f"{name} has {bad} missing or infinite entries")
    return MatrixBasis(matrix)


class AxisNumbers(NamedTuple):
    """The coordinates of an axis as numbers."""

    x: Array
    origin: str | None  # the day from which dates are counted


def read_axis(x: Coordinates) -> AxisNumbers:
    """Coordinates as numbers, and the origin of dates. An integer stands for 0, 1, ..."""
    if isinstance(x, numbers.Integral):
        x = np.arange(integer("x", x, 1))
    origin = origin_of(x)
    return AxisNumbers(as_numbers("x", x, origin), origin)


def read_domain(domain: Coordinates, x: Array, origin: str | None) -> Array:
    """The two ends of a `domain` as numbers, which must cover the coordinates x."""
    limits = np.sort(as_numbers("domain", domain, origin))
    if len(limits) != 2 or limits[0] == limits[1] or x.min() < limits[0] or x.max() > limits[1]:
        raise ValueError(f"domain must be (low, high) and cover every coordinate; got {domain!r}")
    return limits


def extend(
    evaluate: Callable[[Array, int], Matrix], x: Array, derivative: int, domain: Array, rule: str
) -> Matrix:
    """Evaluate functions that are defined on `domain`, by `rule` beyond it."""
    inside = np.clip(x, *domain)
    beyond = x - inside
    beyond[np.abs(beyond) <= 1e-10 * (domain[1] - domain[0])] = 0
    values = evaluate(inside, derivative)
    if not beyond.any():
        return values
    if rule == "error":
        raise ValueError(
            f"{np.count_nonzero(beyond)} coordinates lie outside the basis's range "
            f"[{domain[0]:g}, {domain[1]:g}], the first at index {(beyond != 0).argmax()}; build "
            "the basis with a wider `domain`, or with extrapolate='constant' or 'linear'"
        )
    degree_beyond = 1 if rule == "linear" else 0
    if derivative > degree_beyond:
        return sparse.diags_array(1.0 * (beyond == 0)) @ values
    if rule == "linear" and derivative == 0:
        return values + sparse.diags_array(beyond) @ evaluate(inside, 1)
    return values


def span(x: Array) -> Array:
    """The range of the coordinates, widened if it is a single point."""
    low, high = x.min(), x.max()
    pad = max(0.5, 1e-6 * abs(low)) if low == high else 0.0
    return np.array([low - pad, high + pad])


@storable("polynomial")
@dataclass(eq=False, repr=False)
class PolynomialBasis(Basis):
    """Legendre polynomials, with the range of `x` mapped to [-1, 1]."""

    x: Array
    origin: str | None
    degree: int
    constant: bool
    extrapolate: str

    def _evaluate(self, x: Array, derivative: int) -> Matrix:
        low, high = domain = span(self.x)

        def inside(points: Array, order: int) -> Array:
            series = legendre.legder(np.eye(self.degree + 1), order, scl=2 / (high - low))
            values = legendre.legval((2 * points - low - high) / (high - low), series).T
            return values[:, 0 if self.constant else 1 :]

        if self.extrapolate == "polynomial":
            return inside(x, derivative)
        return extend(inside, x, derivative, domain, self.extrapolate)


def polynomial_basis(
    x: Coordinates, degree: int, *, constant: bool = True, extrapolate: str = "polynomial"
) -> Basis:
    """Legendre polynomials on the range of the coordinates.

    Parameters
    ----------
    x : array_like, shape (n,), or int
        Coordinates: numbers or dates. An integer stands for ``range(x)``.
    degree : int
        The highest degree.
    constant : bool
        Whether to include the polynomial of degree 0.
    extrapolate : {"polynomial", "constant", "linear", "error"}
        What the functions do outside the range of `x`.

    Returns
    -------
    Basis, shape (n, degree + constant)
    """
    rule = choice("extrapolate", extrapolate, ("polynomial", *RULES))
    degree = integer("degree", degree, 0 if constant else 1)
    return PolynomialBasis(*read_axis(x), degree, bool(constant), rule)


@storable("fourier")
@dataclass(eq=False, repr=False)
class FourierBasis(Basis):
    """The cosine and the sine of each harmonic of a period."""

    x: Array
    origin: str | None
    harmonics: int
    period: float
    constant: bool

    def _evaluate(self, x: Array, derivative: int) -> Matrix:
        rates = 2 * np.pi / self.period * np.arange(self.harmonics + 1)
        waves = np.exp(1j * np.outer(x % self.period, rates)) * (1j * rates) ** derivative
        pairs = np.stack([waves.real, waves.imag], axis=2).reshape(len(x), -1)
        return np.delete(pairs, [1] if self.constant else [0, 1], axis=1)


def fourier_basis(
    x: Coordinates, harmonics: int, *, period: Period, constant: bool = True
) -> Basis:
    """A constant, then the cosine and the sine of each harmonic.

    Parameters
    ----------
    x : array_like, shape (n,), or int
        Coordinates: numbers or dates. An integer stands for ``range(x)``.
    harmonics : int
        The number of frequencies.
    period : float or time span
        In the units of `x`; days for dates.
    constant : bool
        Whether to include the constant.

    Returns
    -------
    Basis, shape (n, 2 * harmonics + constant)
    """
    harmonics = integer("harmonics", harmonics, 1)
    return FourierBasis(*read_axis(x), harmonics, as_period(period), bool(constant))


@storable("indicator")
@dataclass(eq=False, repr=False)
class IndicatorBasis(Basis):
    """One function for each level, which is one at that level and zero at the others."""

    x: Array  # the position of each label among the levels
    levels: Array
    drop_first: bool

    def _coordinates(self) -> Array:
        return self.levels[self.x]

    def _read(self, x: Coordinates) -> Array:
        return level_codes("the axis", x, self.levels)

    def _evaluate(self, x: Array, derivative: int) -> Matrix:
        _no_derivative(derivative, "an indicator basis")
        return sparse.eye_array(len(self.levels), format="csr")[:, int(self.drop_first) :][x]

    def _overlap(self) -> Sparse:
        return sparse.eye_array(self.shape[1], format="csr")


def indicator_basis(
    x: Coordinates, *, levels: Coordinates | None = None, drop_first: bool = False
) -> Basis:
    """One function for each level of a categorical axis.

    Parameters
    ----------
    x : array_like, shape (n,), or int
        The label of each index. An integer gives the identity matrix of that size.
    levels : array_like, shape (k,), optional
        The levels in order; by default the sorted labels.
    drop_first : bool
        Make the first level the reference, with no function of its own.

    Returns
    -------
    Basis, shape (n, k - drop_first)
    """
    labels = np.arange(integer("x", x, 1)) if isinstance(x, numbers.Integral) else as_labels(x)
    if labels.ndim != 1 or (labels != labels).any():
        raise ValueError("x must be a vector of labels, none of them missing")
    levels = np.unique(labels) if levels is None else as_labels(levels)
    if len(np.unique(levels)) != len(levels) or len(levels) <= drop_first:
        raise ValueError(f"the levels must be distinct, and at least {1 + drop_first} of them")
    return IndicatorBasis(level_codes("x", labels, levels), levels, bool(drop_first))
