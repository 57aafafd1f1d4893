"""A cache of compiled kernels that is safe across upgrades. It builds on numba's internals.

numba keys a cached kernel on its own file alone, but compiles into it the kernels, constants and
named tuples that it takes from other files. Here each cache file is named after all of them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

from glampen._compile.sources import DIGEST


class _DigestNames(caching.CompileResultCacheImpl):
    """The names of cache files, with the digest of all the kernels' sources in them."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{super().get_filename_base(fullname, abiflags)}.{DIGEST}"


class _Cache(caching.FunctionCache):
    """A cache whose failures cost only the time to compile."""

    _impl_class = _DigestNames

    def __init__(self, function: Callable[..., object], is_tested: bool) -> None:
        super().__init__(function)
        self.is_tested = is_tested  # whether this numba's internals are known

    def load_overload(self, signature: object, context: object) -> object:
        try:
            if not self.is_tested:
                return super().load_overload(signature, context)
            # numba would first import all that it can compile. To run, a kernel needs only this.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            self._remove(lambda name: name.startswith(self._impl.filename_base))
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        self._remove(lambda name: f".{DIGEST}." not in name)
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)

    def _remove(self, unwanted: Callable[[str], bool]) -> None:
        """Delete some of the cache files of this kernel's module."""
        module = self._impl.filename_base.partition(".")[0]
        with contextlib.suppress(OSError):
            for file in Path(self.cache_path).glob(f"{module}.*.nb[ic]"):
                if unwanted(file.name):
                    file.unlink()


def attach_cache(dispatcher: Any, function: Callable[..., object], is_tested: bool) -> None:
    """Let a compiled function keep its code on disk, if there is a place for it."""
    if DIGEST is not None:
        with contextlib.suppress(RuntimeError, OSError):  # no folder that numba may write to
            dispatcher._cache = _Cache(function, is_tested)
