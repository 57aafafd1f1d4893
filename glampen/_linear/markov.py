"""Kriging a series whose covariance is a sum of exponentials plus noise.

    cov(lag) = sum_k variance_k * exp(-lag / range_k) + nugget * (lag == 0)

Each term is a first-order autoregression, with a tridiagonal precision. With the terms interleaved
the whole system is banded, so the cost is linear in the length.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, linalg

from glampen._base import Array

_RANGES = np.array([2.0, 8.0, 32.0, 128.0, 512.0])
_LAGS, _LONGEST_LAG = 40, 0.1  # of the length
_LEAST_TERM, _LEAST_NUGGET = 1e-4, 0.02  # of the variance


def _variances(values: Array, seen: Array) -> Array:
    """The variances of the terms and last the nugget, fitted to the sample covariances."""
    from scipy import optimize  # slow to import

    length = values.shape[1]
    padded = fft.next_fast_len(2 * length, real=True)
    lags = np.unique(np.geomspace(1, 2 + _LONGEST_LAG * length, _LAGS).astype(int)) - 1
    spectra = np.square(np.abs(fft.rfft([values, seen], padded))).sum(axis=1)
    products, pairs = fft.irfft(spectra, padded)[:, lags]
    lags, covariances = lags[pairs > 0.5], products[pairs > 0.5] / pairs[pairs > 0.5]
    terms = np.column_stack([np.exp(-lags[:, None] / _RANGES), lags == 0])
    return optimize.nnls(terms, covariances / covariances[0], maxiter=100)[0]


def krige_series(series: Array) -> Array:
    """The signal in each row. The rows have mean zero, the same covariance, and NaN for holes."""
    seen, values = ~np.isnan(series), np.nan_to_num(series)
    if not values.any():
        return values
    *variances, nugget = _variances(values, seen)
    kept = np.greater(variances, _LEAST_TERM)
    if not (count := np.count_nonzero(kept)):
        return np.zeros(series.shape)
    nugget = max(nugget, _LEAST_NUGGET)
    correlations = np.exp(-1 / _RANGES[kept])
    precisions = 1 / (np.array(variances)[kept] * (1 - correlations**2))
    # The posterior precision of all terms, in LAPACK's lower bands: each term's autoregression
    # links it to itself one step on, and each observation links the terms of its own step.
    bands = np.zeros((count + 1, *series.shape, count))
    bands[0] = precisions * (1 + correlations**2)
    bands[0][:, [0, -1]] = precisions
    bands[count][:, :-1] = -correlations * precisions
    for distance in range(count):
        bands[distance, ..., : count - distance] += seen[..., None] / nugget
    right = np.repeat(values.ravel() / nugget, count)
    terms = linalg.solveh_banded(bands.reshape(count + 1, -1), right, lower=True)
    return terms.reshape(*series.shape, count).sum(axis=-1)
