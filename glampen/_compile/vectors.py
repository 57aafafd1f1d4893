"""A 64-byte vector type for the kernels. LLVM splits it where the processor's are narrower.

numba vectorizes only a plain innermost loop, and the fused products have none worth the name.
Vectors take + - * / with each other and with numbers.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from glampen._compile.sources import VECTOR_BYTES

_FLAGS = ("contract", "reassoc", "nsz")
_INDEX = ir.IntType(32)
_READ_DATA_INTO_L1 = (0, 3, 1)  # the arguments of llvm.prefetch
_EXPONENT_BIAS, _MANTISSA_BITS = 1023, 52  # of a double


class Vector(types.Type):
    """numba's type for 64 bytes of numbers of one precision."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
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


def _unaligned_address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Vector(kind.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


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
def load_at(typer: Any, array: Any, index: Any) -> Any:
    """The vector that starts at entry `index` of a flat array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_unaligned_address(context, builder, array, *args), align=4)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store_at(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """Overwrite the vector that starts at entry `index` of a flat array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _unaligned_address(context, builder, array, *args[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), emit


@intrinsic
def prefetch(typer: Any, array: Any, index: Any) -> Any:
    """Start to bring that entry of a flat array into the cache. It may lie past the end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _unaligned_address(context, builder, array, *args)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, *map(_INDEX, _READ_DATA_INTO_L1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


def _as_vector(context: Any, builder: Any, value: Any, given: Any, kind: Vector) -> Any:
    """A value as a vector. A number goes into every lane."""
    if isinstance(given, Vector):
        return value
    empty = cgutils.get_null_value(context.get_value_type(kind))
    number = context.cast(builder, value, given, kind.dtype)
    return _shuffle(builder, builder.insert_element(empty, number, _INDEX(0)), [0] * kind.lanes)


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    kind = signature.return_type
    return [_as_vector(context, builder, *pair, kind) for pair in zip(args, signature.args)]


@intrinsic
def splat(typer: Any, array: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of `array`."""
    kind = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], value, kind)

    return kind(array, value), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: next(
            (operand for operand in (a, b) if isinstance(operand, Vector)), None
        )

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _operands(context, builder, signature, args)
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(operation, *kinds)(emit)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def where_greater(typer: Any, a: Any, b: Any, chosen: Any, otherwise: Any) -> Any:
    """`np.where(a > b, chosen, otherwise)`, for a vector `a`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, *choices = _operands(context, builder, signature, args)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return a(a, b, chosen, otherwise), emit


@intrinsic
def rounded(typer: Any, vector: Any) -> Any:
    """The nearest integers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.rint.v{vector.lanes}f{vector.dtype.bitwidth}"
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return vector(vector), emit


@intrinsic
def power_of_two(typer: Any, exponents: Any) -> Any:
    """2 to the power of each lane, for whole doubles that are exponents of normal numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Added to 2^52, an integer lies in the lowest bits.
        shifter = float(2**_MANTISSA_BITS + _EXPONENT_BIAS)
        biased = builder.fadd(args[0], ir.Constant(args[0].type, [shifter] * exponents.lanes))
        integers = ir.VectorType(ir.IntType(64), exponents.lanes)
        shift = ir.Constant(integers, [_MANTISSA_BITS] * exponents.lanes)
        bits = builder.shl(builder.bitcast(biased, integers), shift)
        return builder.bitcast(bits, args[0].type)

    return exponents(exponents), emit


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
