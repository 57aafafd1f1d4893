"""Calls from one kernel to another that the class of an argument picks. It uses numba's internals.

numba's `overload` would put a wrapper between the two, and optimize the whole callee again in it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


def register(function: Callable[..., object], kernels: Mapping[type, Any]) -> None:
    """In compiled code, `function` becomes the kernel for the class of its first argument."""

    def callee(arguments: Sequence[Any]) -> Any:
        return types.Dispatcher(kernels[arguments[0].instance_class])

    def typing(template: Any, arguments: Sequence[Any], keywords: Any) -> Any:
        return callee(arguments).get_call_type(template.context, arguments, keywords)

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_function(callee(signature.args), signature)(builder, values)

    infer_global(function)(type("Dispatch", (AbstractTemplate,), {"generic": typing}))
    lower_builtin(function, types.VarArg(types.Any))(call)
