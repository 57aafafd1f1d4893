"""The linear system of the spectral penalty, and its preconditioner.

The noise that all cells have at least is counted with the field: their sum g has the diagonal
precision Q = U' diag(1 / T) U. Cells with no more noise than that fix g. At the others

    (Q + diag(precision)) g = precision * z,

where `precision` is that of the rest of the noise, and zero in a hole. With equal weights, then,
only the holes are unknown.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from glampen._base import Array
from glampen._linear.conjugate import conjugate_gradients
from glampen._tensor.transforms import Transform

# The preconditioner is a sum over bands of the spectrum. Each acts only where a hole is deep
# enough for its wavelengths, and tapers off toward the data. Cut off sharply, the long waves of
# a steep spectrum would take twenty times the iterations.
_FIRST_SHIFT = 0.1  # of the mean of 1 / T; the first band holds the precisions above it
_BAND_RATIO = 50  # between the precisions of one band and the next
_MOST_BANDS = 10
_TAPER_ITERATIONS, _TAPER_REDUCTION = 6, 1e-4  # a taper need only have the right shape
_SPREAD_SHARE = 0.1  # the bands overlap, so each may overshoot a little
_LEAST_TAPER = 0.3  # if it stays below this, no hole is deep enough for the band
_TAPER_DRIFT = 1.2  # the mean change in log T up to which old bands still serve
# The error is averaged over no more unknowns than this. What converges last is a few long waves
# across the deepest holes, which a mean over very many unknowns would hide.
_MOST_COUNTED = 10_000


class Kriged(NamedTuple):
    cells: Array  # g
    iterations: int
    residual: float  # the root mean square error of the unknowns, in posterior deviations
    converged: bool


class _Band(NamedTuple):
    taper: Array
    gains: Array
    shift: float  # the least precision that it covers


class Kriging:
    def __init__(
        self,
        transform: Transform,
        variances: Array,
        precision: Array | None,
        unknown: Array,
        earlier: Kriging | None = None,
    ) -> None:
        """`variances` is T. `unknown` is 1 or 0 for each cell, and `precision` None if it is zero
        throughout. The bands of an `earlier` system for the same cells may be used again."""
        self.transform = transform
        self.precisions = 1 / variances
        self.precision = precision
        self.unknown = unknown
        self._count = min(max(int(np.count_nonzero(unknown)), 1), _MOST_COUNTED)
        self._fingerprint = np.log(variances.ravel()[:: 1 + variances.size // 5000])
        self._bands: list[_Band]
        if earlier is not None and self._is_like(earlier):
            self._fingerprint = earlier._fingerprint
            self._bands = [self._first_band(earlier._bands[0].shift), *earlier._bands[1:]]
        else:
            self._bands = [self._first_band(_FIRST_SHIFT * float(self.precisions.mean()))]
            while (taper := self._next_taper()) is not None:
                self._bands.append(self._next_band(taper))

    def _is_like(self, earlier: Kriging) -> bool:
        return bool(np.abs(self._fingerprint - earlier._fingerprint).mean() < _TAPER_DRIFT)

    def _first_band(self, shift: float) -> _Band:
        taper = self.unknown
        if self.precision is not None:  # scaled to the system's diagonal
            mean = float(self.precisions.mean())
            taper = taper * np.sqrt((mean + shift) / (mean + np.maximum(self.precision, shift)))
        return _Band(taper, 1 / (self.precisions + shift), shift)

    def _next_band(self, taper: Array) -> _Band:
        upper = self._bands[-1].shift
        lower = upper / _BAND_RATIO
        # Tapering a wave spreads it over its neighbours, so a narrow peak in T is worth less.
        window = np.square(self.transform.forward(taper), dtype=float).sum(axis=0)
        spread = _convolved(self.precisions, window).astype(self.precisions.dtype)
        precisions = np.maximum(self.precisions, _SPREAD_SHARE * spread)
        return _Band(taper, (upper - lower) / (precisions + upper) / (precisions + lower), lower)

    def _next_taper(self) -> Array | None:
        """How far the unknowns follow a pull toward one, of the next band's strength. That vanishes
        at the data as smoothly as the field does, along each axis at its own range."""
        upper = self._bands[-1].shift
        if len(self._bands) == _MOST_BANDS or upper <= self.precisions.min():
            return None
        pull = 1.5 * upper / math.sqrt(_BAND_RATIO)
        right = pull * self.unknown
        taper = conjugate_gradients(
            lambda cells: self._product(cells) + pull * cells,
            self._precondition,
            right,
            _TAPER_ITERATIONS,
            norm_tol=_TAPER_REDUCTION * float(np.linalg.norm(right)),
        ).step
        return taper if taper.max() >= _LEAST_TAPER else None

    def _product(self, cells: Array) -> Array:
        result = self.transform.filter(self.precisions, cells)
        if self.precision is not None:
            result += self.precision * cells
        result *= self.unknown
        return result

    def _precondition(self, residual: Array) -> Array:
        total = np.zeros_like(residual)
        for taper, gains, _ in self._bands:
            part = self.transform.filter(gains, taper * residual)
            part *= taper
            total += part
        return total

    def solve(self, start: Array, forcing: Array | None, tol: float, max_iter: int) -> Kriged:
        """`start` holds the known cells, and a guess at the others. `forcing` is precision * z.
        Both may have a leading axis of several problems."""
        residual = self._product(start)
        np.negative(residual, out=residual)
        if forcing is not None:
            residual += forcing * self.unknown
        count = self._count * (start.size // self.unknown.size)
        result = conjugate_gradients(
            self._product, self._precondition, residual, max_iter, energy_tol=tol**2 * count
        )
        error = math.sqrt(result.energy / count)
        return Kriged(start + result.step, result.iterations, error, result.converged)

    def duals(self, cells: Array) -> Array:
        """Q g by frequency. Times S it is the field's estimate, and its square gives the score."""
        coefficients = self.transform.forward(cells)
        coefficients *= self.precisions
        return coefficients


def _convolved(values: Array, window: Array) -> Array:
    """The mean of `values` under a window around each frequency. Both are even functions, given
    from frequency zero upward."""
    one_more = [(0, 1)] * values.ndim  # the highest frequency, which makes the transforms fast
    window = np.pad(window, one_more)
    for axis in range(window.ndim):
        np.moveaxis(window, axis, 0)[0] *= 2  # frequency zero has no mirror image to share with
    correlations = fft.dctn(window, type=1, overwrite_x=True)
    lags = fft.dctn(np.pad(values.astype(float), one_more, mode="edge"), type=1, overwrite_x=True)
    lags *= correlations / correlations.flat[0]
    return fft.idctn(lags, type=1, overwrite_x=True)[(slice(-1),) * values.ndim]
