"""A numba type for a SIMD vector of eight float64 lanes, with which kernels keep their sums in registers.

`+`, `-` and `*` work lane by lane, and a scalar on the left of `*` multiplies every lane. Indices are not checked. The
functions named `emit_*` generate LLVM instructions, and are for use inside other intrinsics.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
FAST = ("reassoc", "contract")
LANES = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_TYPE = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, LANES)


def emit_splat(builder: Any, value: Any) -> Any:
    """Emit a vector that has this scalar in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def emit_call(builder: Any, name: str, result: Any, *arguments: Any, fastmath: tuple[str, ...] = ()) -> Any:
    """Emit a call of the LLVM intrinsic of this name."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, fastmath=fastmath)


def emit_total(builder: Any, vector: Any) -> Any:
    """Emit the sum of a vector's lanes."""
    double = ir.DoubleType()
    return emit_call(builder, "llvm.vector.reduce.fadd.v8f64", double, double(-0.0), vector, fastmath=FAST)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Implement a Python operator on vectors with this LLVM instruction."""

    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda left, right: _TYPE if right == _TYPE and left in (_TYPE, types.float64) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, types.Float, _Lanes)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left = values[0] if signature.args[0] == _TYPE else emit_splat(builder, values[0])
        # Without reassociation, which would merge the sums that a kernel keeps apart to hide their latency.
        return getattr(builder, instruction)(left, values[1], flags=("contract",))


for _operations, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul,), "fmul"),
):
    for _operation in _operations:
        _define(_operation, _instruction)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), ir.VectorType(data.type.pointee, WIDTH).as_pointer())


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    """Return array.flat[at:at + 8] as a vector. The array may be of single or double precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.load(_address(context, builder, signature, values), align=4)
        return vector if array.dtype == types.float64 else builder.fpext(vector, LANES)

    return (_TYPE(array, types.int64), emit) if array.layout == "C" and isinstance(array.dtype, types.Float) else None


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write a vector to array.flat[at:at + 8]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return (
        (types.void(array, types.int64, _TYPE), emit) if array.layout == "C" and array.dtype == types.float64 else None
    )


@intrinsic
def item(typing: Any, array: Any, at: Any) -> Any:
    """Return array.flat[at] as a float64, without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return context.cast(builder, builder.load(builder.gep(data, [values[1]])), array.dtype, types.float64)

    return (types.float64(array, types.int64), emit) if array.layout == "C" else None


@intrinsic
def zeros(typing: Any) -> Any:
    """Return a vector of zeros."""
    return _TYPE(), lambda *_: ir.Constant(LANES, None)


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    """Return one lane of a vector."""
    return types.float64(_TYPE, types.int64), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def after(typing: Any, vector: Any, index: Any) -> Any:
    """Return the vector with 0 in the lanes up to and including `index`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = ir.Constant(ir.VectorType(ir.IntType(64), WIDTH), list(range(WIDTH)))
        later = builder.icmp_signed(">", numbers, emit_splat(builder, values[1]))
        return builder.select(later, values[0], ir.Constant(LANES, None))

    return _TYPE(_TYPE, types.int64), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Return the sum of a vector's lanes."""
    return types.float64(_TYPE), lambda context, builder, _, values: emit_total(builder, values[0])
