"""Numbers such as -9999 that stand for "missing" in data that do not say so."""

from __future__ import annotations

import numpy as np

from glampen._base import Array

_NINES = [10**digits - 1 for digits in range(2, 9)]
_SIZES = [*_NINES, *(nines + part for nines in _NINES[:3] for part in (0.9, 0.99))]
_SIZES += [7777, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31, 9.969209968386869e36]
_SIZES += [1e20, 1e30, 1e36, 1e37, 1e38, float(np.finfo(np.float32).max)]
_ROUNDING = 1e-7  # of single precision
_LEAST_OTHER_VALUES = 10


def _is_code(value: float) -> bool:
    return bool(np.isclose(abs(value), _SIZES, rtol=_ROUNDING, atol=0).any())


def likely_codes(values: Array) -> list[float]:
    """The extreme values that look like codes for "missing".

    Such a value is among the usual codes, and lies further from all the others than those spread.
    Above, it must also repeat, since a single flood may happen to read 999.
    """
    codes: list[float] = []
    rest = values
    while len(rest) and (ends := [end for end in {rest.min(), rest.max()} if _is_code(end)]):
        codes += map(float, ends)
        rest = rest[~np.isin(rest, ends)]
    if not codes or len(rest) < _LEAST_OTHER_VALUES:
        return []
    low, high = rest.min(), rest.max()
    # Data that are never negative leave no doubt of a negative code, however close it is.
    below = min(low - (high - low), 0) if low < 0 else 0
    above = high + (high - low) / 2
    return sorted(
        code
        for code in codes
        if code < below or (code > above and (np.count_nonzero(values == code) > 1 or code > 1e4))
    )
