"""Kernels: functions that numba compiles when they are first called.

Small jobs call none, and so never wait for numba to be imported. Until then a `Deferred` stands
under a kernel's name. The first call builds that kernel and all that it uses, and puts them under
their names, where numba looks for them.
"""

from __future__ import annotations

import importlib
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar, cast

from glampen._compile import support
from glampen._compile.support import has_vectors

Function = TypeVar("Function", bound=Callable[..., object])

# Reordering sums lets loops vectorize. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}

_building = threading.RLock()
_dispatches: dict[object, Deferred] = {}  # by the Python function that each stands for


class Deferred:
    """Something that compiled code calls, and that is made only when it is needed."""

    is_internal = True  # whether it needs `has_vectors`

    def __init__(self) -> None:
        self.built: Any = None
        self._is_ready = False

    def uses(self) -> list[Deferred]:
        """The other deferred things that it calls directly."""
        return []

    def make(self) -> Any:
        """What takes its place. It may not yet be called."""
        raise NotImplementedError

    def link(self) -> None:
        """Point it at what it `uses`, all of which has been made."""

    def reachable(self) -> list[Deferred]:
        """Itself, and all that it calls directly or not."""
        found: list[Deferred] = [self]
        for item in found:  # it grows
            found += [used for used in item.uses() if used not in found]
        return found

    def build(self) -> None:
        """Make and link whatever it reaches that is not ready yet."""
        with _building:
            new = [item for item in self.reachable() if not item._is_ready]
            for item in new:
                item.built = item.make()
            for item in new:
                item.link()
            for item in new:  # only now, since other threads call them without the lock
                item._is_ready = True


class VectorOperation(Deferred):
    """A function of the module `vectors`, by name."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def make(self) -> Any:
        if not has_vectors():
            return None
        return getattr(importlib.import_module("glampen._compile.vectors"), self._name)


class _Dispatch(Deferred):
    """A function that compiled code resolves to one of several kernels."""

    def __init__(self, function: Callable[..., object], kernels: Mapping[type, Any]) -> None:
        super().__init__()
        self._function, self._kernels = function, kernels

    def uses(self) -> list[Deferred]:
        return list(self._kernels.values())

    def make(self) -> Any:
        return self._function

    def link(self) -> None:
        if has_vectors():
            built = {kind: kernel.built for kind, kernel in self._kernels.items()}
            importlib.import_module("glampen._compile.dispatching").register(self._function, built)


class _Kernel(Deferred):
    """A function that numba compiles, or that runs as Python where numba cannot."""

    is_internal = False

    def __init__(self, function: Any, is_cached: bool, **options: object) -> None:
        super().__init__()
        self._function, self._is_cached, self._options = function, is_cached, options
        self._is_compiled = False

    def __call__(self, *arguments: Any) -> Any:
        if not self._is_ready:
            self.build()
        return self.built(*arguments)

    def _named(self) -> Iterator[tuple[str, Deferred]]:
        """The globals of the function that are deferred, or were."""
        scope = self._function.__globals__
        for name in filter(scope.__contains__, self._function.__code__.co_names):
            value = scope[name]
            if isinstance(value, Deferred):
                yield name, value
            elif callable(value) and value in _dispatches:
                yield name, _dispatches[value]

    def uses(self) -> list[Deferred]:
        return [used for _, used in self._named()]

    def make(self) -> Any:
        numba = support.compiler()
        needs_vectors = any(item.is_internal for item in self.reachable())
        if numba is None or (needs_vectors and not has_vectors()):
            return self._function
        self._is_compiled = True
        dispatcher = numba.njit(**_OPTIONS, **self._options)(self._function)
        if self._is_cached and (cache := support.cache()) is not None:
            cache.attach_cache(dispatcher, self._function, support.is_tested_numba())
        return dispatcher

    def link(self) -> None:
        if self._is_compiled:
            self._function.__globals__.update({name: used.built for name, used in self._named()})


def kernel(function: Function) -> Function:
    """Compile `function` on first use, without the GIL, and cached on disk where possible.

    It counts no references to its arrays. That would take an atomic operation for each array of
    each named tuple in each call, and much of the time to compile.
    """
    return cast(Function, _Kernel(function, True, _nrt=False))


def allocating(function: Function) -> Function:
    """A kernel that makes arrays."""
    return cast(Function, _Kernel(function, True, _nrt=True))


def inlined(function: Function) -> Function:
    """A small helper, whose compiled code is pasted into the kernels that call it."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, _Kernel(function, False, **options))


def stage(function: Function) -> Function:
    """A part of a kernel that calls it once. It is pasted in first, and so compiled only there."""
    return cast(Function, _Kernel(function, False, inline="always"))


def dispatch(function: Callable[..., object], kernels: Mapping[type, Callable[..., Any]]) -> None:
    """Let kernels call `function`. The class of its first argument picks one of these kernels."""
    _dispatches[function] = _Dispatch(function, kernels)
