"""How a filled value is written as text: with the digits that its neighbours have, and one more."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from glampen._base import TINY, Array

_RESOLUTION = 1e-7  # of the spread of the values; finer digits say nothing
_SAMPLE = 100_000
_MOST_DECIMALS = 300
_LEAST_PLAIN = 1e-9  # a smaller number is written with an exponent


def _decimals(observed: Array) -> int:
    """One more decimal than the observed values have, or as many as say something."""
    known = observed[np.isfinite(observed)]
    known = known[:: len(known) // _SAMPLE + 1]
    if not known.any():
        return 1
    size = float(np.quantile(np.abs(known[known != 0]), 0.01))
    with np.errstate(over="ignore", invalid="ignore"):
        scale = max(min(size, known.std() or size), TINY)
        telling = min(-math.floor(math.log10(_RESOLUTION * scale)), _MOST_DECIMALS)
        counts = (count for count in range(telling) if (np.round(known, count) == known).all())
        return min(next(counts, telling) + 1, telling)


def rounded_like(values: Array, observed: Array, codes: Collection[float] = ()) -> Array:
    """The values, rounded to one more decimal than the observed ones have.

    None is rounded to one of the `codes`, which would make it a hole again.
    """
    decimals = _decimals(observed)
    rounded = np.round(values, decimals) + 0.0  # without negative zeros
    step = np.where(values < rounded, -1, 1) * 10.0**-decimals
    return np.where(np.isin(rounded, list(codes)), np.round(rounded + step, decimals), rounded)


def number_text(value: float) -> str:
    """The shortest text that gives the number back, with an exponent only if it is extreme."""
    text = repr(value)
    if "e-" in text and abs(value) >= _LEAST_PLAIN:
        return np.format_float_positional(value)
    return text.removesuffix(".0")
