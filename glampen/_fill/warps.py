"""Scales on which a variable is about equally rough at all levels, and the choice among them.

    z = f((y - origin) / width),    f the root, the logarithm or the inverse hyperbolic sine

The origin comes from the data, so a shift of y changes nothing. Far beyond the values that were
seen, f goes on as a straight line, so that neither direction can fail or explode.

A scale is judged as Box and Cox do, by a normal likelihood with the Jacobian. The residuals are the
second differences along one axis, which costs next to nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import TINY, Array
from glampen._storable import storable

# How far the origin lies below the floor, in units of the mean above it.
_ROOT_SHIFT, _LOG_SHIFTS = 0.02, (0.1, 0.3, 1.0)
_BULK, _BULK_WIDTHS = 0.6, 2.0  # the width of the sine's linear part, from this share of the values
_HEADROOM = 2.0  # times the range, up to which a scale keeps its curve
_LEAST_TRIPLES, _MOST_TRIPLES, _LEAST_DISTINCT = 30, 20_000, 8
# In log-likelihood for each cell. Errors are judged in the units of y, where a milder scale does
# better than its likelihood says, so each stronger one must win by a margin.
_MARGINS = {"root": 0.0, "logarithmic": 0.15, "inverse hyperbolic sine": 0.3}
_LEAST_GAIN = 0.05
_WORTH_A_TRIAL = 0.08  # the root mean square of the variables' gains
_LEAST_TOTAL_GAIN = 4.0
_FLOOR_SHARE = 0.05  # with more ties at the floor, the Jacobian would reward any steepness there


class _Curve(NamedTuple):
    function: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]


_CURVES = {
    "root": _Curve(np.sqrt, np.square, lambda u: 0.5 / np.sqrt(u)),
    "logarithmic": _Curve(np.log, np.exp, np.reciprocal),
    "inverse hyperbolic sine": _Curve(np.arcsinh, np.sinh, lambda u: 1 / np.hypot(1, u)),
}


@storable("warp")
@dataclass(eq=False)
class Warp:
    """One of the scales. Its `width` is negative for a variable that is skewed to the left."""

    name: str
    number: int  # among `possible_warps`
    origin: float
    width: float
    low: float  # the limits of the curved part, in (y - origin) / width
    high: float

    def forward(self, y: Array) -> Array:
        curve, u = _CURVES[self.name], (y - self.origin) / self.width
        inside = np.clip(u, self.low, self.high)
        return curve.function(inside) + curve.slope(inside) * (u - inside)

    def inverse(self, z: Array) -> Array:
        curve = _CURVES[self.name]
        inside = np.clip(z, *curve.function(np.array([self.low, self.high])))
        u = curve.inverse(inside)
        return self.origin + self.width * (u + (z - inside) / curve.slope(u))

    def slope(self, y: Array) -> Array:
        """The derivative of z in y."""
        u = np.clip((y - self.origin) / self.width, self.low, self.high)
        return _CURVES[self.name].slope(u) / self.width


def possible_warps(values: Array) -> list[Warp]:
    """All the scales for these values, which vary. The roots come first."""
    ends = np.array([values.min(), values.max()])
    shifts = [("root", _ROOT_SHIFT), *(("logarithmic", shift) for shift in _LOG_SHIFTS)]
    warps: list[Warp] = []
    for name, shift in shifts:
        for floor, top in (ends, ends[::-1]):
            width = float(values.mean() - floor)
            high = float(shift + _HEADROOM * (top - floor) / width)
            warps.append(Warp(name, len(warps), float(floor - shift * width), width, shift, high))
    centre = float(np.median(values))
    width = _BULK_WIDTHS * float(np.quantile(np.abs(values - centre), _BULK)) or float(values.std())
    low, high = map(float, _HEADROOM * (ends - centre) / width)
    return [*warps, Warp("inverse hyperbolic sine", len(warps), centre, width, low, high)]


def triples(values: Array, axes: Sequence[int]) -> Array:
    """Three rows: a cell's neighbour, itself, and its other neighbour, along the smoothest axis."""
    found = []
    for axis in axes:
        along = np.moveaxis(values, axis, -1)
        rows = np.array([along[..., :-2], along[..., 1:-1], along[..., 2:]]).reshape(3, -1)
        rows = rows[:, ~np.isnan(rows).any(axis=0)]
        if rows.shape[1] >= _LEAST_TRIPLES:
            found.append(rows[:, :: 1 + rows.shape[1] // _MOST_TRIPLES])
    return min(found, key=lambda rows: np.abs(np.diff(rows, 2, 0)).mean(), default=np.zeros((3, 0)))


def _log_likelihood(rows: Array) -> float:
    """The normal log-likelihood of a second difference, up to a constant."""
    return -math.log(max(float(np.mean(np.diff(rows, 2, 0) ** 2)), TINY)) / 2


def _best_warp(values: Array, axes: Sequence[int]) -> tuple[Warp | None, float]:
    """One variable's best scale and its gain. None if its values are best left as they are."""
    rows = triples(values, axes)
    middle = rows[1]
    if len(np.unique(middle)) < _LEAST_DISTINCT:
        return None, 0.0
    observed = values[~np.isnan(values)]
    warps = possible_warps(observed)
    if max(np.mean(observed == end) for end in (observed.min(), observed.max())) > _FLOOR_SHARE:
        warps = [warp for warp in warps if warp.name == "root"]
    plain = _log_likelihood(rows)

    def merit(warp: Warp) -> float:
        jacobian = float(np.mean(np.log(np.abs(warp.slope(middle)))))
        gain = _log_likelihood(warp.forward(rows)) + jacobian - plain
        return gain - _MARGINS[warp.name]

    best = max(warps, key=merit)
    is_clear = merit(best) > max(_LEAST_GAIN, _LEAST_TOTAL_GAIN / len(middle))
    return (best, merit(best)) if is_clear else (None, 0.0)


def choose_warps(variables: Sequence[Array], axes: Sequence[int]) -> list[Warp | None]:
    """Each variable's scale, from its values at the nodes, which have neighbours along `axes`."""
    warps, gains = zip(*(_best_warp(values, axes) for values in variables))
    is_worthwhile = np.mean(np.square(gains)) >= _WORTH_A_TRIAL**2
    return list(warps) if is_worthwhile else [None] * len(warps)
