"""A numba type for a SIMD vector of eight float64 lanes, with which kernels keep their sums in registers.

`+`, `-` and `*` work lane by lane, and a scalar on the left of `*` multiplies every lane. Indices are not checked. The
functions named `emit_*` generate LLVM instructions, and are for use inside other intrinsics.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# An intrinsic receives the types of its arguments. It returns its signature and a function that emits its instructions,
# or None if it does not accept those types.
Implementation: TypeAlias = tuple[Signature, Callable[..., ir.Value | None]] | None

WIDTH = 8
# The fast-math flags that let LLVM reorder a sum, and fuse a multiplication with an addition.
FAST = ("reassoc", "contract")
LANES = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_TYPE = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, LANES)


def emit_splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit a vector that has this scalar in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def emit_call(
    builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value, fastmath: tuple[str, ...] = ()
) -> ir.Value:
    """Emit a call of the LLVM intrinsic of this name."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, fastmath=fastmath)


def emit_total(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Emit the sum of a vector's lanes."""
    double = ir.DoubleType()
    return emit_call(builder, "llvm.vector.reduce.fadd.v8f64", double, double(-0.0), vector, fastmath=FAST)


def _define(operation: Callable[..., object], instruction: str) -> None:
    """Implement a Python operator on vectors with this LLVM instruction."""

    @type_callable(operation)
    def typing(context: Context) -> Callable[[types.Type, types.Type], types.Type | None]:
        return lambda left, right: _TYPE if right == _TYPE and left in (_TYPE, types.float64) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, types.Float, _Lanes)
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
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


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), ir.VectorType(data.type.pointee, WIDTH).as_pointer())


@intrinsic
def load(typing: Context, array: types.Array, at: types.Integer) -> Implementation:
    """Return array.flat[at:at + 8] as a vector. The array may be of single or double precision."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        vector = builder.load(_address(context, builder, signature, values), align=4)
        return vector if array.dtype == types.float64 else builder.fpext(vector, LANES)

    return (_TYPE(array, types.int64), emit) if array.layout == "C" and isinstance(array.dtype, types.Float) else None


@intrinsic
def store(typing: Context, array: types.Array, at: types.Integer, vector: types.Type) -> Implementation:
    """Write a vector to array.flat[at:at + 8]."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return (
        (types.void(array, types.int64, _TYPE), emit) if array.layout == "C" and array.dtype == types.float64 else None
    )


@intrinsic
def item(typing: Context, array: types.Array, at: types.Integer) -> Implementation:
    """Return array.flat[at] as a float64, without numba's test for a negative index."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        return context.cast(builder, builder.load(builder.gep(data, [values[1]])), array.dtype, types.float64)

    return (types.float64(array, types.int64), emit) if array.layout == "C" else None


@intrinsic
def zeros(typing: Context) -> Implementation:
    """Return a vector of zeros."""
    return _TYPE(), lambda *_: ir.Constant(LANES, None)


@intrinsic
def lane(typing: Context, vector: types.Type, index: types.Integer) -> Implementation:
    """Return one lane of a vector."""
    return types.float64(_TYPE, types.int64), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def after(typing: Context, vector: types.Type, index: types.Integer) -> Implementation:
    """Return the vector with 0 in the lanes up to and including `index`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        numbers = ir.Constant(ir.VectorType(ir.IntType(64), WIDTH), list(range(WIDTH)))
        later = builder.icmp_signed(">", numbers, emit_splat(builder, values[1]))
        return builder.select(later, values[0], ir.Constant(LANES, None))

    return _TYPE(_TYPE, types.int64), emit


@intrinsic
def total(typing: Context, vector: types.Type) -> Implementation:
    """Return the sum of a vector's lanes."""
    return types.float64(_TYPE), lambda context, builder, _, values: emit_total(builder, values[0])
