"""The linear system of the spectral penalty.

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
from glampen._linear.bands import Bands
from glampen._linear.conjugate import conjugate_gradients
from glampen._runtime import thread_count
from glampen._tensor.transforms import Transform

_FIRST_SHIFT = 0.1  # of the mean of 1 / T; the first band holds the precisions above it
_SPREAD_SHARE = 0.1  # the bands overlap, so each may overshoot a little
# Of more unknowns than this, the error is averaged over only a share. What converges last is a few
# long waves across the deepest holes, which a mean over very many unknowns would hide.
_ALL_COUNTED, _COUNTED_SHARE = 10_000, 0.25


class Kriged(NamedTuple):
    """The solution g of the system, and how the iteration went."""

    cells: Array  # g
    iterations: int
    residual: float  # the root mean square error of the unknowns, in posterior deviations
    converged: bool


class Kriging:
    """The system for one spectrum and one pattern of holes, solved by conjugate gradients."""

    def __init__(
        self,
        transform: Transform,
        variances: Array,
        precision: Array | None,
        unknown: Array,
        earlier: Kriging | None = None,
    ) -> None:
        """`variances` is T, and `unknown` is 1 or 0 for each cell.

        `precision` is None if it is zero throughout. The preconditioner of an `earlier` system for
        the same cells may be used again.
        """
        self.transform = transform
        self.precisions = 1 / variances
        self.precision = precision
        self.unknown = unknown
        count = max(int(np.count_nonzero(unknown)), 1)
        self._count = max(min(count, _ALL_COUNTED), int(_COUNTED_SHARE * count))
        mean = float(self.precisions.mean())
        shift = _FIRST_SHIFT * mean
        taper = unknown
        if precision is not None:  # scaled to the system's diagonal
            taper = taper * np.sqrt((mean + shift) / (mean + np.maximum(precision, shift)))
        self._bands: Bands = Bands(transform, self.precisions, 1.0, taper, shift)
        if earlier is None or not self._bands.adopt(earlier._bands):
            self._bands.deepen(self._product, unknown, self._spread)

    def _spread(self, taper: Array) -> Array:
        """The precisions of tapered waves.

        A taper spreads a wave over its neighbours in frequency, so a narrow peak in T is worth
        less.
        """
        window = np.square(self.transform.forward(taper), dtype=float).sum(axis=0)
        spread = _convolved(self.precisions, window).astype(self.precisions.dtype)
        return np.maximum(self.precisions, _SPREAD_SHARE * spread)

    def _product(self, cells: Array) -> Array:
        result = self.transform.filter(self.precisions, cells)
        if self.precision is not None:
            result += self.precision * cells
        result *= self.unknown
        return result

    def solve(self, start: Array, forcing: Array | None, tol: float, max_iter: int) -> Kriged:
        """Solve for the unknown cells, to an error of `tol` posterior deviations.

        `start` holds the known cells, and a guess at the others. `forcing` is precision * z. Both
        may have a leading axis of several problems.
        """
        residual = self._product(start)
        np.negative(residual, out=residual)
        if forcing is not None:
            residual += forcing * self.unknown
        count = self._count * (start.size // self.unknown.size)
        result = conjugate_gradients(
            self._product, self._bands, residual, max_iter, energy_tol=tol**2 * count
        )
        error = math.sqrt(result.energy / count)
        return Kriged(start + result.step, result.iterations, error, result.converged)

    def duals(self, cells: Array) -> Array:
        """Q g by frequency. Times S it is the field's estimate, and its square gives the score."""
        coefficients = self.transform.forward(cells)
        coefficients *= self.precisions
        return coefficients


def _convolved(values: Array, window: Array) -> Array:
    """The mean of `values` under a window around each frequency.

    Both are even functions, and are given from frequency zero upward.
    """
    one_more = [(0, 1)] * values.ndim  # the highest frequency, which makes the transforms fast
    window = np.pad(window, one_more)
    for axis in range(window.ndim):
        np.moveaxis(window, axis, 0)[0] *= 2  # frequency zero has no mirror image to share with
    options = {"type": 1, "overwrite_x": True, "workers": thread_count()}
    correlations = fft.dctn(window, **options)
    lags = fft.dctn(np.pad(values.astype(float), one_more, mode="edge"), **options)
    lags *= correlations / correlations.flat[0]
    return fft.idctn(lags, **options)[(slice(-1),) * values.ndim]
