"""The vectors of the kernels: their size, their storage, and the names of their operations.

`_compile/vectors.py` defines those, and is imported only when a kernel is built.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from glampen._base import Array
from glampen._compile import VectorOperation
from glampen._compile.sources import VECTOR_BYTES as BYTES

Vector: TypeAlias = Any  # it exists only in compiled code


def _operation(name: str) -> Any:
    return VectorOperation(name)


load = _operation("load")
load_at = _operation("load_at")
store = _operation("store")
store_at = _operation("store_at")
prefetch = _operation("prefetch")
splat = _operation("splat")
where_greater = _operation("where_greater")
rounded = _operation("rounded")
power_of_two = _operation("power_of_two")
total = _operation("total")


def lanes_of(dtype: DTypeLike) -> int:
    """How many numbers of this type a vector holds."""
    return BYTES // np.dtype(dtype).itemsize


def aligned(size: int, dtype: DTypeLike) -> Array:
    """An empty array whose vectors do not straddle cache lines."""
    raw = np.empty(size + BYTES, dtype)
    start = -raw.__array_interface__["data"][0] % BYTES // raw.itemsize
    return raw[start : start + size]
