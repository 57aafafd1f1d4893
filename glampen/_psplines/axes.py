"""The axes of a smooth: their bases and their difference penalties."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glampen._axes.coordinates import (
    Coordinates,
    Period,
    as_labels,
    as_numbers,
    as_period,
    like_axis,
)
from glampen._axes.steps import usual_step
from glampen._base import Array, cached_property, choice, integer
from glampen._designs.basis import Basis, basis_matrix, indicator_basis, read_axis
from glampen._designs.bspline import BSplineBasis, bspline_basis
from glampen._designs.interpolating import InterpolatingBasis
from glampen._designs.spacing import divided_differences, is_even, spread_points
from glampen._penalties.maps import Contrasts, Differences, Map, SpacedDifferences
from glampen._penalties.penalty import Penalty, Ridge, Sum
from glampen._runtime import require_memory

CUBIC = 3  # the degree of B-splines, unless another is given
CELLS = "cells"  # as n_basis, a coefficient for each coordinate
MOST_LEVELS = 200  # of a categorical axis, whose penalty ties each level to all the others
# The basis on which a `lam` is read unless another is named: a function for every two coordinates,
# within these limits.
_STANDARD_LIMITS = (12, 1024)
_FOLDING_SLACK = 1e-7  # of the period
_ROUNDING_UP = 0.43  # not a half, where whole coordinates would tie and their units would decide
_LONGEST_LINEAR_AXIS = 4  # so few coordinates get a coefficient each, joined by straight lines


class AxisOptions(NamedTuple):
    """What the user said about one axis."""

    coords: Coordinates
    period: Period | None
    domain: Coordinates | None
    n_basis: int | str | None
    knots: Coordinates | None
    degree: int
    separate: bool  # each index is a series of its own

    @property
    def is_categorical(self) -> bool:
        return as_labels(self.coords).dtype.kind in "US"


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a smooth: its basis at the current size, and the order of its differences."""

    number: int
    kind: str  # "spline", "categorical" or "separate"
    coords: Coordinates
    least: int  # the range from which `size` is chosen
    most: int
    size: int
    degree: int = 0
    order: int = 2
    period: Period | None = None
    domain: Coordinates | None = None
    given_knots: Coordinates | None = None
    support: Array | None = None  # the coordinates that the knots follow; None for even knots
    may_be_cellwise: bool = True
    is_cellwise: bool = False  # the coefficients are its values at `size` equally spaced nodes
    is_held: bool = False  # whether it stays constant beyond its range, whatever the order

    def resized(self, size: float) -> Axis:
        """The axis with this many functions, as far as its range allows."""
        size = min(max(round(size), self.least), self.most)
        return self if size == self.size else dataclasses.replace(self, size=size)

    def fixed(self) -> Axis:
        """The axis with its size no longer open to the search."""
        return dataclasses.replace(self, least=self.size, most=self.size)

    def cellwise(self) -> Axis:
        """If the axis is at its finest, the same with a coefficient for each coordinate.

        X is then the identity, and conjugate gradients do not mind how little is penalized.
        """
        is_plain = self.is_spline and self.support is None and self.degree > 1
        has_grown_fully = self.least < self.most == self.size
        if not (is_plain and self.may_be_cellwise and has_grown_fully):
            return self
        nodes = self.intervals + (self.period is None)
        return dataclasses.replace(
            self, least=nodes, most=nodes, size=nodes, degree=1, is_cellwise=True
        )

    @property
    def is_spline(self) -> bool:
        return self.kind == "spline"

    @property
    def beyond(self) -> str | None:
        """How the smooth goes on outside its range: as the polynomial that its penalty favours."""
        if not self.is_spline:
            return None
        if self.period is not None:
            return "cyclic"
        return "linear" if self.order > 1 and not self.is_held else "constant"

    @property
    def intervals(self) -> int:
        return self.size - self.degree * (self.period is None)

    @cached_property
    def knots(self) -> Coordinates | None:
        """The interior knots, in the units of the coordinates; None if they are equally spaced."""
        if self.support is None:
            return self.given_knots
        inner = spread_points(self.support, self.intervals + 1)[1:-1]
        return like_axis(inner, read_axis(self.coords).origin)

    def make_basis(self, clamped: bool = False) -> Basis:
        if not self.is_spline:
            return indicator_basis(self.coords)
        basis = bspline_basis(
            self.coords,
            self.size if self.knots is None else None,
            knots=self.knots,
            degree=self.degree,
            period=self.period,
            domain=self.domain,
            clamped=clamped,
            extrapolate="linear" if self.beyond == "linear" and not clamped else "constant",
        )
        if not self.is_cellwise:
            return basis
        assert isinstance(basis, BSplineBasis)
        nodes = basis.knots[1 : 1 + self.size]
        return InterpolatingBasis(basis.x, basis.origin, nodes, basis.period, basis.extrapolate)

    @cached_property
    def basis(self) -> Basis:
        return self.make_basis()

    @property
    def centres(self) -> Array:
        """Greville's abscissae: the coefficients of a straight line are its values there."""
        assert isinstance(self.basis, BSplineBasis)
        count = self.degree or 2
        knots = self.basis.knots[1:-1] if self.degree else self.basis.knots
        return np.convolve(knots, np.full(count, 1 / count), "valid")[: self.size]

    @cached_property
    def map(self) -> Map:
        """The map whose squares are the roughness: differences, or contrasts of categories."""
        if self.kind == "categorical":
            return Contrasts(self.number)
        if self.knots is None:
            return Differences(self.number, self.order, self.period is not None)
        period = None if self.period is None else as_period(self.period)
        matrix = divided_differences(self.centres, self.order, period)
        return SpacedDifferences(self.number, self.order, matrix)

    @property
    def nullity(self) -> int:
        """How many functions the penalty leaves alone."""
        if self.kind == "separate":
            return self.size
        return min(self.order if self.is_spline and self.period is None else 1, self.size)

    @property
    def penalized(self) -> bool:
        return self.size > self.nullity


def roughness_penalty(axes: Sequence[Axis], lambdas: Array) -> Penalty:
    """The P-spline penalty: a ridge on each axis's map, at that axis's lambda."""
    pairs = zip(lambdas.tolist(), axes)
    return Sum([(lam, Ridge(on=axis.map)) for lam, axis in pairs if axis.penalized])


def can_have_splines(options: Sequence[AxisOptions]) -> bool:
    """Whether no categorical axis has too many levels."""
    levels = (len(np.unique(as_labels(axis.coords))) for axis in options if axis.is_categorical)
    return max(levels, default=0) <= MOST_LEVELS


def spline_axes(options: Sequence[AxisOptions], standard: bool = False) -> list[Axis]:
    """The axes, each at its largest size. The `standard` bases have equally spaced knots."""
    axes = [_make_axis(number, axis, standard) for number, axis in enumerate(options)]
    total = math.prod(axis.least for axis in axes)
    require_memory(400.0 * total, f"a smooth with {total:,} coefficients", "lower n_basis")
    return axes


def _axis_of_levels(number: int, options: AxisOptions) -> Axis:
    labels = as_labels(options.coords)
    count = len(np.unique(labels))
    of_splines = (options.period, options.domain, options.knots)
    if options.separate:
        coords = labels if count == len(labels) else np.arange(len(labels))
        return Axis(number, "separate", coords, len(labels), len(labels), len(labels))
    if count > MOST_LEVELS or any(option is not None for option in of_splines):
        raise ValueError(
            f"axis {number} has text for coordinates; as categories it may have up to "
            f"{MOST_LEVELS}, and no period, domain or knots. Convert it to numbers or dates"
        )
    return Axis(number, "categorical", options.coords, count, count, count)


def _make_axis(number: int, options: AxisOptions, standard: bool) -> Axis:
    """One axis from the user's options, with the range of sizes that the search may try."""
    if options.separate or options.is_categorical:
        return _axis_of_levels(number, options)
    coords, period, domain, size, knots, degree, _ = options
    try:
        x, origin = read_axis(coords)
    except ValueError as error:
        raise ValueError(f"in the coords of axis {number}: {error}") from None
    spline = functools.partial(Axis, number, "spline", coords, period=period, domain=domain)
    if knots is not None:
        if size is not None:
            raise ValueError(f"give axis {number} either n_basis or knots")
        count = np.asarray(knots).size
        if count and len(np.unique(as_numbers("knots", knots, origin))) < count:
            raise ValueError(f"the knots of axis {number} must be distinct")
        size = count + 1 + degree * (period is None)
        return spline(size, size, size, degree, given_knots=knots)

    distinct = np.unique(x if period is None else x.min() + (x - x.min()) % as_period(period))
    ends = distinct[[0, -1]]
    if period is not None:
        ends[1] = ends[0] + as_period(period)
    elif domain is not None:
        ends = np.sort(as_numbers("domain", domain, origin))
    covered = np.union1d(distinct, ends)
    if period is not None:  # folding leaves coordinates that differ only by rounding
        covered = covered[np.append(np.diff(covered) > _FOLDING_SLACK * np.ptp(ends), True)]
    observed = distinct if period is None else covered
    support = None if standard or is_even(observed) else covered
    if isinstance(size, str):
        choice("n_basis, if it is not a number,", size, (CELLS,))
        return _make_axis(number, options._replace(n_basis=None), False).cellwise().fixed()
    if size is not None:
        degree = min(degree, integer("n_basis", size, 1) - 1)
        return spline(size, size, size, degree, support=support)

    widening = np.ptp(ends) / np.ptp(x) if domain is not None and len(distinct) > 1 else 1
    if standard:
        least, most = _STANDARD_LIMITS
        size = min(len(distinct), max(math.ceil(len(distinct) / 2), least))
        size = max(min(math.ceil(size * widening), most), 1)
        degree = min(degree, size - 1)
    else:
        intervals = _finest_intervals(covered, observed, support is None)
        if intervals < _LONGEST_LINEAR_AXIS:
            degree = min(degree, 1, intervals - (period is not None))
        size = max(intervals + degree * (period is None), 1)
    return spline(min(degree + 2, size), size, size, degree, support=support)


def _finest_intervals(covered: Array, observed: Array, even: bool) -> int:
    """The most intervals worth having.

    There is a knot for each coordinate, and on an even axis for each absent one too.
    """
    if not even or len(covered) < 3:
        return len(covered) - 1
    gaps = np.diff(observed if len(observed) > 1 else covered)
    step = max(usual_step(gaps), gaps.mean() / 2)
    return max(math.floor(np.ptp(covered) / step + _ROUNDING_UP), len(covered) - 1)


def transfer(old: Axis, new: Axis, coef: Array) -> Array:
    """Coefficients on the new axis that give about the same smooth."""
    if (old.size, old.degree) == (new.size, new.degree):
        return coef
    fibres = np.moveaxis(coef, new.number, 0)
    columns = fibres.reshape(old.size, -1)
    if isinstance(new.basis, InterpolatingBasis):
        moved = basis_matrix(old.basis, x=new.basis.nodes) @ columns
    else:
        moved = _projected(old, new, columns)
    return np.moveaxis(moved.reshape(new.size, *fibres.shape[1:]), 0, new.number)


def _projected(old: Axis, new: Axis, columns: Array) -> Array:
    """The old smooths in the new basis, by least squares on a fine grid."""
    assert isinstance(new.basis, BSplineBasis)
    breaks = new.basis.knots[new.degree : len(new.basis.knots) - new.degree]
    per_interval = 2 + new.degree // len(breaks)
    places = np.linspace(0, len(breaks) - 1, per_interval * len(breaks) + new.degree)
    x = np.interp(places, np.arange(len(breaks)), breaks)
    source, target = basis_matrix(old.basis, x=x), basis_matrix(new.basis, x=x)
    normal = splu(sparse.csc_array(target.T @ target), permc_spec="NATURAL")
    return normal.solve(target.T @ (source @ columns))
