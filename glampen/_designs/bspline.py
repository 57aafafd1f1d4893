"""B-spline bases, open or cyclic, with their derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glampen._axes.coordinates import Coordinates, Period, as_numbers, as_period
from glampen._base import Array, Sparse, choice, integer
from glampen._designs.basis import RULES, Basis, extend, read_axis, read_domain, span
from glampen._storable import storable


def _de_boor(x: Array, knots: Array, degree: int) -> Sparse:
    """The B-splines at x, by de Boor's recurrence.

    SciPy has this too, but importing its module takes longer than a small fit.
    """
    count = len(knots) - degree - 1
    interval = np.clip(np.searchsorted(knots, x, "right") - 1, degree, count - 1)[:, None]
    values = np.ones((len(x), 1))
    for k in range(1, degree + 1):
        left, right = (knots[interval + np.arange(k) + shift] for shift in (1 - k, 1))
        rising = values * (x[:, None] - left) / (right - left)
        values = np.pad(values - rising, ((0, 0), (0, 1))) + np.pad(rising, ((0, 0), (1, 0)))
    columns, starts = interval + np.arange(-degree, 1), (degree + 1) * np.arange(len(x) + 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(x), count))


def _design_matrix(x: Array, knots: Array, degree: int, derivative: int) -> Sparse:
    """A derivative of the B-splines at x, which must lie inside the knots."""
    count = len(knots) - degree - 1
    if derivative > degree:
        return sparse.csr_array((len(x), count))
    if derivative == 0:
        return _de_boor(x, knots, degree)
    # The derivative is a spline of one degree less, on scaled differences of the coefficients.
    widths = knots[degree + 1 : -1] - knots[1:count]
    scale = np.divide(degree, widths, out=np.zeros(count - 1), where=widths > 0)
    differences = sparse.diags_array([-scale, scale], offsets=[0, 1], shape=(count - 1, count))
    return _design_matrix(x, knots[1:-1], degree - 1, derivative - 1) @ differences


@storable("bspline")
@dataclass(eq=False, repr=False)
class BSplineBasis(Basis):
    """B-splines on a given sequence of knots."""

    x: Array
    origin: str | None
    knots: Array  # all of them, those at and beyond the ends too
    degree: int
    period: float | None
    extrapolate: str

    @property
    def _cyclic(self) -> bool:
        return self.period is not None

    def _wrap(self) -> Sparse:
        """The matrix that adds each function that runs past the period to its twin at the start."""
        count = len(self.knots) - self.degree - 1
        size = count - self.degree * self._cyclic
        return sparse.eye_array(size, format="csr")[np.arange(count) % size]

    def _evaluate(self, x: Array, derivative: int) -> Sparse:
        domain = self.knots[[self.degree, -self.degree - 1]]

        def inside(points: Array, order: int) -> Sparse:
            return _design_matrix(points, self.knots, self.degree, order)

        if self.period is None:
            return sparse.csr_array(extend(inside, x, derivative, domain, self.extrapolate))
        return inside(domain[0] + (x - domain[0]) % self.period, derivative) @ self._wrap()

    def _overlap(self) -> Sparse:
        wrap, offsets = self._wrap(), range(-self.degree, self.degree + 1)
        band = sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(wrap.shape[0],) * 2)
        return sparse.csr_array(wrap.T @ band @ wrap)


def _all_knots(breaks: Array, degree: int, clamped: bool, period: float | None) -> Array:
    """The breaks, and `degree` more knots at either end."""
    if period is not None:
        turns, place = np.divmod(np.arange(-degree, len(breaks) + degree), len(breaks) - 1)
        return breaks[place] + turns * period
    gaps = np.diff(breaks)
    steps = np.zeros(degree, int) if clamped else np.arange(1, degree + 1)
    return np.concatenate(
        [breaks[0] - gaps[0] * steps[::-1], breaks, breaks[-1] + gaps[-1] * steps]
    )


def bspline_basis(
    x: Coordinates,
    n_basis: int | None = None,
    *,
    degree: int = 3,
    knots: Coordinates | None = None,
    domain: Coordinates | None = None,
    period: Period | None = None,
    clamped: bool = True,
    extrapolate: str = "constant",
) -> Basis:
    """B-splines at the coordinates of one axis. They sum to one everywhere.

    Parameters
    ----------
    x : array_like, shape (n,), or int
        Coordinates: numbers or dates, in any order and spacing. An integer stands for
        ``range(x)``.
    n_basis : int, optional
        The number of functions, on equally spaced knots. Give this or `knots`.
    degree : int
        3 is cubic, 1 piecewise linear, 0 piecewise constant.
    knots : array_like, shape (k,), optional
        The interior knots, in the units of `x`. They give ``k + degree + 1`` functions, or
        ``k + 1`` on a cyclic axis. A repeated knot lowers the smoothness there.
    domain : (low, high), optional
        The range that the knots cover; by default that of `x`.
    period : float or time span, optional
        Makes the axis cyclic, starting at the least coordinate. In days for dates.
    clamped : bool
        Repeat the end knots. With False they continue outward, so that a polynomial in the
        coefficients is a polynomial in `x`, as a difference penalty assumes.
    extrapolate : {"constant", "linear", "error"}
        Outside the domain: hold the value at the edge, continue its slope, or refuse.

    Returns
    -------
    Basis, shape (n, n_basis)
        It keeps the whole knot sequence as ``knots``, and ``degree``.
    """
    x, origin = read_axis(x)
    degree = integer("degree", degree, 0)
    choice("extrapolate", extrapolate, RULES)
    if (n_basis is None) == (knots is None):
        raise ValueError("give either n_basis or knots")
    limits = span(x)
    if period is not None:
        if domain is not None:
            raise ValueError("give either domain or period: a cyclic axis covers every coordinate")
        period = as_period(period)
        limits = np.array([x.min(), x.min() + period])
    elif domain is not None:
        limits = read_domain(domain, x, origin)

    if knots is None:
        count = integer(f"n_basis, for degree {degree},", n_basis, degree + 1)
        breaks = np.linspace(limits[0], limits[1], count + 1 - degree * (period is None))
    else:
        has_knots = np.asarray(knots).size > 0
        inner = np.sort(as_numbers("knots", knots, origin)) if has_knots else np.empty(0)
        if ((inner <= limits[0]) | (inner >= limits[1])).any():
            raise ValueError(
                f"knots are the interior ones, strictly between {limits[0]:g} and {limits[1]:g}; "
                "set the ends with `domain`"
            )
        breaks = np.concatenate([limits[:1], inner, limits[1:]])
    sequence = _all_knots(breaks, degree, clamped, period)
    return BSplineBasis(x, origin, sequence, degree, period, extrapolate)
