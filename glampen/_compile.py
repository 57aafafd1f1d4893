"""Compiled kernels, and a cache for them that is safe across upgrades.

numba keys a cached kernel on its own file alone, but compiles into it the kernels, constants and
named tuples that it takes from other files. Here each cache file is named after all of them.
"""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import caching
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., object])

# False under NUMBA_DISABLE_JIT=1. Products with the cells then go through NumPy, since the
# kernels' loops would take hours as Python, and their vector type exists only when compiled.
COMPILED = not numba.config.DISABLE_JIT

# The packages that may hold kernels. Imports point down, so they hold all that a kernel can use.
KERNEL_PACKAGES = ("_tensor", "_designs", "_families", "_penalties", "_solvers")

# Reordering sums lets loops vectorize. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def _sources_digest() -> str | None:
    """A fingerprint of those sources and of the modules under them; None if they cannot be read."""
    top = Path(__file__).parent
    files = [top / "_base.py", top / "_compile.py"]
    for package in KERNEL_PACKAGES:
        files += sorted((top / package).glob("*.py"))
    digest = hashlib.sha256()
    try:
        for file in files:
            digest.update(file.read_bytes())
    except OSError:
        return None
    return digest.hexdigest()[:16]


# Taken at import: after an upgrade under a running process, the files are no longer its code.
_DIGEST = _sources_digest()


class _DigestNames(caching.CompileResultCacheImpl):
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{super().get_filename_base(fullname, abiflags)}.{_DIGEST}"


class _Cache(caching.FunctionCache):
    """A cache whose failures cost only the time to compile."""

    _impl_class = _DigestNames

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            own = self._impl.filename_base
            self._remove(lambda name: name.startswith(own))
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        self._remove(lambda name: f".{_DIGEST}." not in name)
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)

    def _remove(self, unwanted: Callable[[str], bool]) -> None:
        """Delete some of the cache files of this kernel's module."""
        module = self._impl.filename_base.partition(".")[0]
        with contextlib.suppress(OSError):
            for file in Path(self.cache_path).glob(f"{module}.*.nb[ic]"):
                if unwanted(file.name):
                    file.unlink()


def kernel(function: Function, allocates: bool = False) -> Function:
    """Compile `function` on first use, without the GIL, cached on disk where possible.

    Unless it allocates, it counts no references to its arrays. That would take an atomic operation
    for each array of each named tuple in each call, and much of the time to compile.
    """
    dispatcher = numba.njit(**_OPTIONS, _nrt=allocates)(function)
    if COMPILED and _DIGEST is not None:
        with contextlib.suppress(RuntimeError, OSError):  # no folder that numba may write to
            dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def allocating(function: Function) -> Function:
    """A kernel that makes arrays."""
    return kernel(function, allocates=True)


def inlined(function: Function) -> Function:
    """A small helper, whose compiled code is pasted into the kernels that call it."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def stage(function: Function) -> Function:
    """A part of a kernel that calls it once. It is pasted in first, and so compiled only there."""
    return cast(Function, numba.njit(**_OPTIONS, inline="always")(function))


def dispatch(function: Callable[..., object], kernels: Mapping[type, Callable[..., Any]]) -> None:
    """Let kernels call `function`. The class of its first argument picks the kernel.

    numba's `overload` would put a wrapper between them, and optimize the whole kernel again in it.
    """

    def callee(arguments: Sequence[Any]) -> Any:
        return types.Dispatcher(kernels[arguments[0].instance_class])

    def typing(template: Any, arguments: Sequence[Any], keywords: Any) -> Any:
        return callee(arguments).get_call_type(template.context, arguments, keywords)

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_function(callee(signature.args), signature)(builder, values)

    infer_global(function)(type("Dispatch", (AbstractTemplate,), {"generic": typing}))
    lower_builtin(function, types.VarArg(types.Any))(call)
