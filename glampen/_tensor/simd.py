"""A 64-byte vector type for the kernels. LLVM splits it where the processor's are narrower.

numba vectorizes only a plain innermost loop, and the fused product has none worth the name.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

BYTES = 64
_FLAGS = ("contract", "reassoc", "nsz")
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(f"glampen.Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Vector(kind.dtype))
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """Vector number `index` of a flat array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """Overwrite vector number `index` of a flat array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), emit


@intrinsic
def splat(typer: Any, array: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of `array`."""
    kind = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = cgutils.get_null_value(context.get_value_type(kind))
        return _shuffle(
            builder, builder.insert_element(empty, args[1], _INDEX(0)), [0] * kind.lanes
        )

    return kind(array, array.dtype), emit


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(builder.fmul(*args[:2], flags=_FLAGS), args[2], flags=_FLAGS)

    return a(a, b, c), emit


@intrinsic
def times(typer: Any, a: Any, b: Any) -> Any:
    """a * b."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(*args, flags=_FLAGS)

    return a(a, b), emit


@intrinsic
def total(typer: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, lanes = args[0], list(range(vector.lanes))
        while (half := len(lanes) // 2) > 0:
            low, high = (_shuffle(builder, value, part) for part in (lanes[:half], lanes[half:]))
            value, lanes = builder.fadd(low, high), lanes[:half]
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), emit
