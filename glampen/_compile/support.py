"""What the installed numba can do. Whatever it cannot makes glampen slower, with a warning."""

from __future__ import annotations

import functools
import importlib
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from glampen._base import warn
from glampen._compile.sources import VECTOR_BYTES

_NEWEST_TESTED = (0, 68)  # the internals of a later numba are tried out before they are trusted


def _lacking(what: str, consequence: str, error: Exception) -> None:
    cause = str(error).strip().partition("\n")[0]
    warn(f"{what}, so {consequence} ({type(error).__name__}: {cause}); see docs/limits.md")


@functools.cache
def compiler() -> ModuleType | None:
    """numba, unless it is switched off or cannot be imported."""
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        _lacking("numba cannot be imported", "large fits are far slower", error)
        return None
    return None if numba.config.DISABLE_JIT else numba


def is_tested_numba() -> bool:
    return bool(importlib.import_module("numba").version_info.short <= _NEWEST_TESTED)


@functools.cache
def cache() -> ModuleType | None:
    """The module of the cache, if it works with this numba."""
    try:
        module = importlib.import_module("glampen._compile.cache")
        module.attach_cache(importlib.import_module("numba").njit(_lacking), _lacking, False)
    except Exception as error:  # changed internals can raise anything
        _lacking("this numba has another cache", "each process compiles anew", error)
        return None
    return module


class _Twice(NamedTuple):
    factor: float = 2.0


def _scaled_sum(by: _Twice, x: Any) -> float:
    """What the trial dispatches on. numba looks for it in a module."""
    raise NotImplementedError


def _try_internals(numba: Any, vectors: Any, dispatching: Any) -> None:
    """Compile and run a little of each."""
    load, total, rounded = vectors.load, vectors.total, vectors.rounded

    def chosen(by: _Twice, x: Any) -> float:
        return float(total(rounded(load(x, 0) * by.factor)))

    dispatching.register(_scaled_sum, {_Twice: numba.njit(_nrt=False, forceinline=True)(chosen)})
    lanes = VECTOR_BYTES // 8
    if numba.njit(lambda by, x: _scaled_sum(by, x))(_Twice(), np.ones(lanes)) != 2 * lanes:
        raise ArithmeticError("a sum of vectors is wrong")


@functools.cache
def has_vectors() -> bool:
    """Whether kernels may use the vector type, and dispatch to each other.

    If not, products with the cells go through NumPy, and the loops around kernels run as Python.
    """
    if (numba := compiler()) is None:
        return False
    try:
        vectors = importlib.import_module("glampen._compile.vectors")
        dispatching = importlib.import_module("glampen._compile.dispatching")
        if not is_tested_numba():
            _try_internals(numba, vectors, dispatching)
    except Exception as error:  # changed internals can raise anything
        _lacking("this numba has other internals", "large fits are slower", error)
        return False
    return True
