"""`monotone` and `bounds`, as limits on the coefficients.

B-splines are positive and sum to one, so the surface then obeys them everywhere, between the cells
too.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from glampen._axes.coordinates import Coordinates, as_numbers
from glampen._base import Array, choice
from glampen._designs.bspline import BSplineBasis
from glampen._families.links import Link, ProbabilityLink
from glampen._penalties.maps import Differences
from glampen._penalties.penalty import Bounds, Penalty, Sum
from glampen._psplines.axes import Axis

DIRECTIONS = ("increasing", "decreasing")

# A direction, alone or with the coordinates from and to which it holds.
Monotone: TypeAlias = str | tuple[str, Coordinates | None, Coordinates | None]
Limits: TypeAlias = tuple[float | None, float | None]


class Constraints(NamedTuple):
    """The constraints on a smooth."""

    monotone: Sequence[Monotone | None]  # for each axis
    bounds: Limits | None

    @property
    def is_monotone(self) -> bool:
        return any(direction is not None for direction in self.monotone)

    @property
    def is_free(self) -> bool:
        return self.bounds is None and not self.is_monotone

    def held_beyond(self, axes: Sequence[Axis]) -> list[Axis]:
        """The axes, held constant beyond their range where the constraints need it.

        A surface that went on linearly would leave its bounds, and its curves would cross.
        """
        rising = {number for number, direction in enumerate(self.monotone) if direction is not None}
        return [
            dataclasses.replace(a, is_held=self.bounds is not None or bool(rising - {a.number}))
            for a in axes
        ]

    def link_limits(self, link: Link) -> Array:
        """The bounds on the scale of the link."""
        limits = np.array([-np.inf, np.inf])
        least = -np.inf if link.name == "identity" else 0.0
        greatest = 1.0 if isinstance(link, ProbabilityLink) else np.inf
        lower, upper = self.bounds or (None, None)
        if (upper is not None and upper <= least) or (lower is not None and lower >= greatest):
            raise ValueError(f"the {link.name} link allows no mean within the bounds {self.bounds}")
        for side, mean in enumerate((lower, upper)):
            if mean is not None and least < mean < greatest:
                limits[side if _rises(link) else 1 - side] = link.eta(np.array(float(mean)))
        return limits

    def penalty(self, axes: Sequence[Axis], link: Link) -> Penalty:
        """The constraints as bounds on the coefficients and their differences."""
        total: Penalty = Sum([])
        if np.isfinite(limits := self.link_limits(link)).any():
            total += Bounds(*limits)
        for axis, monotone in zip(axes, self.monotone):
            if monotone is not None:
                total += _monotone(axis, monotone, link, len(axes))
        return total


def _rises(link: Link) -> bool:
    return bool(link.slope(np.ones(1))[0] > 0)


def check_monotone(given: object, axis: Axis) -> None:
    direction = given[0] if isinstance(given, tuple | list) and len(given) == 3 else given
    choice("monotone, or the first of (direction, start, stop),", direction, DIRECTIONS)
    if not axis.is_spline or axis.period is not None or axis.is_cellwise:
        raise ValueError(
            f"axis {axis.number} cannot be monotone: it must be ordered, smoothed with B-splines "
            "and not cyclic. Name the axes, as in monotone={0: 'increasing'}"
        )


def _monotone(axis: Axis, monotone: Monotone, link: Link, d: int) -> Penalty:
    """Bounds on the first differences along one axis, within the stretch that was named."""
    direction, *ends = (monotone, None, None) if isinstance(monotone, str) else monotone
    basis = axis.basis
    assert isinstance(basis, BSplineBasis)
    start, stop = (
        default if end is None else as_numbers("monotone", end, basis.origin).item()
        for end, default in zip(ends, (-np.inf, np.inf))
    )
    if not start < stop:
        raise ValueError(f"monotone needs a start below its stop; got {monotone}")
    # Difference k is the coefficient of a B-spline of the derivative, which lives between these.
    begins, finishes = basis.knots[1 : axis.size], basis.knots[1 + axis.degree : -1]
    room = np.where((begins <= stop) & (finishes > start), 0.0, np.inf)
    room = room.reshape([-1 if number == axis.number else 1 for number in range(d)])
    if (direction == "increasing") == _rises(link):
        return Bounds(lower=-room, on=Differences(axis.number))
    return Bounds(upper=room, on=Differences(axis.number))
