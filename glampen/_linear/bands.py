"""A preconditioner for a penalty that is diagonal by frequency, beside data with holes.

The system is U' diag(P) U plus the data's part, which is about (local weight) * U' diag(G) U. The
preconditioner is a sum over bands of P / G. Each acts only where the data are too weak for its
wavelengths, and tapers off toward stronger data. Cut off sharply, the long waves of a steep
spectrum would take twenty times the iterations.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._linear.conjugate import conjugate_gradients
from glampen._runtime import parallel
from glampen._tensor.gram import Product
from glampen._tensor.transforms import Transform

_BAND_RATIO = 50  # between the precisions of one band and the next
_MOST_BANDS = 10
_TAPER_ITERATIONS, _TAPER_REDUCTION = 4, 1e-4  # a taper need only have the right shape
_LEAST_TAPER = 0.3  # if it stays below this, no hole is deep enough for the band
_MOST_DRIFT = 1.2  # the mean change in logarithms up to which old bands still serve
_THREADED_CELLS = 100_000  # from here on, the bands are applied side by side
_SAMPLE = 5000  # entries, by which that change is judged
_NEGLIGIBLE_GAIN = 0.05  # of 1 / P; a band leaves out the frequencies where it adds less


class _Band(NamedTuple):
    """One term of the preconditioner: taper * U' diag(gains) U * taper."""

    transform: Transform
    taper: Array
    gains: Array
    shift: float  # the least P / G that it covers

    def apply(self, residual: Array) -> Array:
        filtered = self.transform.filter(self.gains, self.taper * residual)
        filtered *= self.taper
        return filtered


def _sample(values: Array) -> Array:
    return values.ravel()[:: 1 + values.size // _SAMPLE]


class Bands:
    """The preconditioner. It starts with one band, and `deepen` adds the others.

    `precisions` is P and `gram` is G. The first band is for data of the weight `shift`, where
    `taper` is one.
    """

    def __init__(
        self,
        transform: Transform,
        precisions: Array,
        gram: Array | float,
        taper: Array,
        shift: float,
    ) -> None:
        self._transform = transform
        self._precisions = precisions
        self._gram = gram
        self._bands = [_Band(transform, taper, 1 / (precisions + shift * gram), shift)]
        self._fingerprint = np.log(_sample(precisions) + shift * _BAND_RATIO**-_MOST_BANDS)

    def __call__(self, residual: Array) -> Array:
        tasks = [functools.partial(band.apply, residual) for band in self._bands]
        is_large = residual.size >= _THREADED_CELLS
        total, *others = parallel(tasks) if is_large else (task() for task in tasks)
        for part in others:
            total += part
        return total

    def adopt(self, earlier: Bands) -> bool:
        """Take the deeper bands of a system with the same holes, if its spectrum was like this."""
        drift = float(np.abs(self._fingerprint - earlier._fingerprint).mean())
        if drift >= _MOST_DRIFT:
            return False
        self._fingerprint = earlier._fingerprint
        self._bands += earlier._bands[1:]
        return True

    def deepen(
        self, product: Product, unknown: Array, spread: Callable[[Array], Array] | None = None
    ) -> None:
        """Add bands for as long as some hole is deep enough.

        `product` is the system's, and `unknown` is 1 where it has an unknown. `spread` gives the
        precisions that waves have under a taper, if those differ.
        """
        least = float(np.min(self._precisions / self._gram))
        while len(self._bands) < _MOST_BANDS and self._bands[-1].shift > least:
            taper = self._next_taper(product, unknown)
            if taper.max() < _LEAST_TAPER:
                break
            precisions = self._precisions if spread is None else spread(taper)
            self._bands.append(self._next_band(taper, precisions))

    def _next_taper(self, product: Product, unknown: Array) -> Array:
        """The next band's taper: how far the unknowns follow a pull toward one, of its strength.

        That vanishes at the data as smoothly as the field does, along each axis at its own range.
        """
        pull = 1.5 * self._bands[-1].shift / math.sqrt(_BAND_RATIO)
        right = pull * unknown
        return conjugate_gradients(
            lambda cells: product(cells) + pull * cells,
            self,
            right,
            _TAPER_ITERATIONS,
            norm_tol=_TAPER_REDUCTION * float(np.linalg.norm(right)),
        ).step

    def _next_band(self, taper: Array, precisions: Array) -> _Band:
        """The band for weights `_BAND_RATIO` times weaker, which adds what the others lack."""
        shift = self._bands[-1].shift / _BAND_RATIO
        upper, lower = _BAND_RATIO * shift * self._gram, shift * self._gram
        share = (upper - lower) / (precisions + upper)
        matters = share > _NEGLIGIBLE_GAIN
        axes = []
        for number, axis in enumerate(self._transform.axes):
            others = tuple(other for other in range(matters.ndim) if other != number)
            axes.append(axis.lowest(1 + int(np.flatnonzero(matters.any(others)).max(initial=0))))
        transform = Transform(axes)
        gains = (share / (precisions + lower))[tuple(map(slice, transform.shape))]
        return _Band(transform, taper, np.ascontiguousarray(gains), shift)
