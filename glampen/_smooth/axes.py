"""The axes of a smooth: their bases, their difference penalties, and how fine they may get."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array, integer
from glampen._designs.basis import Basis, basis_matrix, indicator_basis, read_axis
from glampen._designs.bspline import BSplineBasis, bspline_basis
from glampen._designs.coordinates import Coordinates, Period, as_labels, as_numbers, as_period
from glampen._penalties.maps import Differences, Map, Pairs
from glampen._runtime import require_memory
from glampen._tensor.kronecker import as_dense

MOST_LEVELS = 200  # of a categorical axis, whose penalty has a row for each pair
MOST = 1024  # functions on one axis; beyond, a smooth fit's system is too ill-conditioned


@dataclass(frozen=True, eq=False)
class Axis:
    number: int
    coords: Coordinates
    degree: int
    period: Period | None
    domain: Coordinates | None
    categorical: bool
    least: int  # the range from which `size` is chosen
    most: int
    size: int
    order: int = 2

    def resized(self, size: float) -> Axis:
        return dataclasses.replace(self, size=min(max(round(size), self.least), self.most))

    def fixed(self) -> Axis:
        return dataclasses.replace(self, least=self.size, most=self.size)

    @property
    def beyond(self) -> str | None:
        """How the smooth goes on outside its range: as the polynomial that its penalty favours."""
        if self.categorical or self.period is not None:
            return None if self.categorical else "cyclic"
        return "linear" if self.order > 1 else "constant"

    def basis(self, clamped: bool = False) -> Basis:
        if self.categorical:
            return indicator_basis(self.coords)
        return bspline_basis(
            self.coords,
            self.size,
            degree=self.degree,
            period=self.period,
            domain=self.domain,
            clamped=clamped,
            extrapolate="linear" if self.beyond == "linear" and not clamped else "constant",
        )

    @property
    def map(self) -> Map:
        if self.categorical:
            return Pairs(self.number)
        return Differences(self.number, self.order, self.period is not None)

    @property
    def penalized(self) -> bool:
        return self.size > self.nullity

    @property
    def nullity(self) -> int:
        """How many functions the penalty leaves alone."""
        return 1 if self.categorical or self.period is not None else self.order

    @property
    def intervals(self) -> int:
        return self.size - self.degree * (self.period is None)


class AxisOptions(NamedTuple):
    """What the user said about one axis."""

    coords: Coordinates
    period: Period | None
    domain: Coordinates | None
    n_basis: int | None
    degree: int

    @property
    def is_categorical(self) -> bool:
        return as_labels(self.coords).dtype.kind in "US"


def can_have_splines(options: Sequence[AxisOptions]) -> bool:
    levels = (len(np.unique(as_labels(own.coords))) for own in options if own.is_categorical)
    return max(levels, default=0) <= MOST_LEVELS


def spline_axes(options: Sequence[AxisOptions]) -> list[Axis]:
    axes = [_make_axis(number, own) for number, own in enumerate(options)]
    total = math.prod(axis.least for axis in axes)
    size = 400.0 * total + 24.0 * max(axis.least for axis in axes) ** 2
    require_memory(size, f"a smooth with {total:,} coefficients", "lower n_basis")
    return axes


def _make_axis(number: int, options: AxisOptions) -> Axis:
    coords, period, domain, size, degree = options
    if options.is_categorical:
        count = len(np.unique(as_labels(coords)))
        if count > MOST_LEVELS or any(option is not None for option in (period, domain)):
            raise ValueError(
                f"axis {number} has text for coordinates; as categories it may have up to "
                f"{MOST_LEVELS}, and no period or domain. Convert it to numbers or dates"
            )
        return Axis(number, coords, 0, None, None, True, count, count, count)
    try:
        x, origin = read_axis(coords)
    except ValueError as error:
        raise ValueError(f"in the coords of axis {number}: {error}") from None
    distinct = len(np.unique(x if period is None else (x - x.min()) % as_period(period)))
    if size is not None:
        degree = min(degree, integer("n_basis", size, 1) - 1)
        return Axis(number, coords, degree, period, domain, False, size, size, size)
    most = min(distinct, max(math.ceil(distinct / 2), 12))
    if domain is not None and distinct > 1:
        most = math.ceil(most * np.ptp(as_numbers("domain", domain, origin)) / np.ptp(x))
    most = max(min(most, MOST), 1)
    degree = min(degree, most - 1)
    return Axis(number, coords, degree, period, domain, False, min(degree + 2, most), most, most)


def _affordable(axes: list[Axis], chunked: bool) -> bool:
    """Whether a basis is small enough to choose its smoothness in seconds."""
    sizes = [axis.size for axis in axes if axis.size > 1] or [1]
    total = math.prod(sizes)
    if chunked and math.prod(a.size * min(2 * a.degree + 1, a.size) for a in axes) > 3e6:
        return False
    if len(sizes) == 2:  # by the cost of a banded factorization
        return total * (3 * min(sizes)) ** 2 <= 1.5e9
    return total <= 100_000


def _shrunk(axes: list[Axis], floors: list[int], fits: Callable[[list[Axis]], bool]) -> list[Axis]:
    """The axes, all made coarser by one ratio until they fit or reach their floors."""
    for ratio in 0.95 ** np.arange(150):
        result = [a.resized(max(a.size * ratio, floor)) for a, floor in zip(axes, floors)]
        if fits(result):
            break
    return result


def finest(axes: list[Axis], chunked: bool) -> list[Axis]:
    """The largest basis that a search could end at."""
    return _shrunk(axes, [0] * len(axes), lambda r: _affordable(r, chunked))


def coarse(axes: list[Axis]) -> list[Axis]:
    """Where the search for the basis starts."""
    return _shrunk(axes, [0] * len(axes), lambda r: math.prod(a.size for a in r) <= 1000)


def refined(axes: list[Axis], wanted: list[bool], chunked: bool) -> list[Axis] | None:
    """The wanted axes made about twice as fine; None if that would gain little."""
    larger = [
        axis.resized(axis.most if 3 * axis.size > axis.most else 2 * axis.size) if want else axis
        for axis, want in zip(axes, wanted)
    ]
    result = _shrunk(larger, [axis.size for axis in axes], lambda r: _affordable(r, chunked))
    return result if any(new.size > 1.1 * old.size for new, old in zip(result, axes)) else None


def transfer(old: Axis, new: Axis) -> Array:
    """The matrix that takes coefficients on one basis to the nearest on the other."""
    if old.size == new.size:
        return np.eye(old.size)
    basis = new.basis()
    assert isinstance(basis, BSplineBasis)
    x = np.linspace(basis.knots[new.degree], basis.knots[-new.degree - 1], 3 * new.size)
    source = basis_matrix(old.basis(), x=x)
    target = basis_matrix(basis, x=x)
    return np.linalg.solve(as_dense(target.T @ target), as_dense(target.T @ source))
