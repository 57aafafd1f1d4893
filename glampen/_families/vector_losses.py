"""The common unit losses on vectors of cells, for the compiled pass.

Each named tuple stands for a loss and holds its parameter. The tests hold them to `UnitLoss`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from numpy.polynomial import Chebyshev, Polynomial

from glampen._compile import dispatch, inlined
from glampen._tensor.simd import Vector, power_of_two, rounded, where_greater

Derivatives: TypeAlias = tuple[Vector, Vector, Vector]  # the loss, its gradient and its curvature

_LOG_2, _INVERSE_LOG_2 = math.log(2), 1 / math.log(2)
_LEAST_EXPONENT, _MOST_EXPONENT = -690.0, 709.0  # beyond, doubles lose digits or overflow


def _economized(taylor: list[float], reach: float, terms: int) -> tuple[float, ...]:
    """A series on [0, reach] without its higher Chebyshev terms; the highest power comes first."""
    series = Polynomial(taylor)
    dropped = series.convert([0, reach], Chebyshev)
    dropped.coef[:terms] = 0
    shorter = series - dropped.convert(kind=Polynomial)
    return tuple(shorter.coef[:terms][::-1].tolist())


# Of cosh(r), sinh(r) / r and 2 atanh(z) / z in the square of the argument, to double precision.
_COSH = _economized([1 / math.factorial(k) for k in range(0, 18, 2)], _LOG_2**2 / 4, 6)
_SINH = _economized([1 / math.factorial(k) for k in range(1, 18, 2)], _LOG_2**2 / 4, 5)
_ATANH = _economized([2 / k for k in range(1, 40, 2)], 1 / 9, 10)
_ATANH_ODD, _ATANH_EVEN = _ATANH[::2], _ATANH[1::2]


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    total = x * coefficients[0] + coefficients[1]
    for k in range(2, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def _exp(x: Vector) -> Vector:
    """exp(x) as 2^k exp(r), with |r| at most log(2) / 2. numba's own takes one number at a time."""
    x = where_greater(x, _LEAST_EXPONENT, x, _LEAST_EXPONENT)
    x = where_greater(x, _MOST_EXPONENT, _MOST_EXPONENT, x)
    k = rounded(x * _INVERSE_LOG_2)
    r = x - k * _LOG_2
    square = r * r
    return (_polynomial(_COSH, square) + r * _polynomial(_SINH, square)) * power_of_two(k)


@inlined
def _logistic(x: Vector) -> tuple[Vector, Vector, Vector]:
    """log(1 + exp(x)), the logistic function, and one less that; all accurate in the tails."""
    tail = _exp(where_greater(x, 0.0, 0.0 - x, x))
    inverse = 1.0 / ((1.0 + tail) * (2.0 + tail))
    larger = (2.0 + tail) * inverse
    smaller = tail * larger
    z = tail * (1.0 + tail) * inverse  # log(1 + tail) = 2 atanh(z)
    square = z * z
    fourth = square * square
    log1p = z * (_polynomial(_ATANH_EVEN, fourth) + square * _polynomial(_ATANH_ODD, fourth))
    yes, no = where_greater(x, 0.0, larger, smaller), where_greater(x, 0.0, smaller, larger)
    return log1p + where_greater(x, 0.0, x, 0.0), yes, no


class PoissonCells(NamedTuple):
    """The Poisson loss without its term -y eta, whose sum is linear in the coefficients.

    So y is never read.
    """

    unused: float = 0.0


@inlined
def _poisson(_: PoissonCells, y: Vector, eta: Vector) -> Derivatives:
    mu = _exp(eta)
    return mu, mu, mu


class BinomialCells(NamedTuple):
    """The binomial loss with the logit link."""

    unused: float = 0.0


@inlined
def _binomial(_: BinomialCells, y: Vector, eta: Vector) -> Derivatives:
    softplus, yes, no = _logistic(eta)
    return softplus - y * eta, (1.0 - y) * yes - y * no, yes * no


class GammaCells(NamedTuple):
    """The gamma loss with the log link."""

    unused: float = 0.0


@inlined
def _gamma(_: GammaCells, y: Vector, eta: Vector) -> Derivatives:
    ratio = y * _exp(0.0 - eta)
    return ratio + eta, 1.0 - ratio, ratio


class NegativeBinomialCells(NamedTuple):
    """The negative binomial loss with the log link."""

    size: float
    log_size: float


@inlined
def _negative_binomial(loss: NegativeBinomialCells, y: Vector, eta: Vector) -> Derivatives:
    softplus, yes, no = _logistic(eta - loss.log_size)
    trials = y + loss.size
    return trials * softplus - y * eta, loss.size * yes - y * no, trials * yes * no


class SizeScoreCells(NamedTuple):
    """The negative binomial log-likelihood's first two derivatives in the size.

    Their parts that depend on eta stand in the places of the loss and of its gradient.
    """

    size: float
    log_size: float


@inlined
def _size_score(loss: SizeScoreCells, y: Vector, eta: Vector) -> Derivatives:
    softplus, yes, no = _logistic(eta - loss.log_size)
    inverse_size = 1 / loss.size
    ratio = yes - y * no * inverse_size
    return ratio - softplus, (yes - ratio * no) * inverse_size, yes


VectorLoss: TypeAlias = (
    PoissonCells | BinomialCells | GammaCells | NegativeBinomialCells | SizeScoreCells
)
_KERNELS: dict[type, Callable[..., Derivatives]] = {
    PoissonCells: _poisson,
    BinomialCells: _binomial,
    GammaCells: _gamma,
    NegativeBinomialCells: _negative_binomial,
    SizeScoreCells: _size_score,
}


def derivatives(loss: VectorLoss, y: Vector, eta: Vector) -> Derivatives:
    """The loss, its gradient and its curvature in a vector of cells. Only kernels can call it."""
    raise NotImplementedError("vectors exist only in compiled code")


dispatch(derivatives, _KERNELS)
