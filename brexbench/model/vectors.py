"""Vector kernels, written with explicit SIMD.

The solvers work on rows of 10 to 200 numbers, where the loops that LLVM vectorises by itself spend most of their time
in a scalar remainder. These take eight numbers at a time and finish with one masked step.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WIDTH = 8
_INT, _DOUBLE = ir.IntType(64), ir.DoubleType()
_LANES = ir.VectorType(_DOUBLE, _WIDTH)
_MASK = ir.VectorType(ir.IntType(1), _WIDTH)
_ALIGN = ir.IntType(32)(8)
_FAST = ("reassoc", "contract")


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, _WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), _WIDTH), None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _sweep(context: Any, builder: Any, arrays: list[Any], step: Callable[..., dict[int, Any]]) -> None:
    """Emit a loop over `arrays`, (type, value) pairs of which the first gives the length.

    `step` receives a vector from each and returns the vectors to store, by the position of their array.
    """
    structs = [context.make_array(kind)(context, builder, value) for kind, value in arrays]
    length = structs[0].nitems
    whole = builder.and_(length, _INT(-_WIDTH))

    def addresses(offset: Any) -> list[Any]:
        return [builder.bitcast(builder.gep(struct.data, [offset]), _LANES.as_pointer()) for struct in structs]

    with cgutils.for_range_slice(builder, _INT(0), whole, _INT(_WIDTH)) as (offset, _):
        places = addresses(offset)
        for position, vector in step(*(builder.load(place, align=8) for place in places)).items():
            builder.store(vector, places[position], align=8)

    lanes = ir.Constant(ir.VectorType(_INT, _WIDTH), list(range(_WIDTH)))
    mask = builder.icmp_signed("<", lanes, _splat(builder, builder.sub(length, whole)))
    places, zero = addresses(whole), ir.Constant(_LANES, None)
    loaded = [_call(builder, "llvm.masked.load.v8f64.p0", _LANES, place, _ALIGN, mask, zero) for place in places]
    for position, vector in step(*loaded).items():
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), vector, places[position], _ALIGN, mask)


def _combine(builder: Any, total: Any, factor: Any, vector: Any) -> Any:
    return builder.fadd(total, builder.fmul(factor, vector, flags=_FAST), flags=_FAST)


def _contiguous(*kinds: Any) -> bool:
    return all(kind.ndim == 1 and kind.layout == "C" and kind.dtype == types.float64 for kind in kinds)


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """Σ a_i·b_i over the length of a."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = cgutils.alloca_once_value(builder, ir.Constant(_LANES, None))

        def step(left: Any, right: Any) -> dict[int, Any]:
            builder.store(_combine(builder, builder.load(total), left, right), total)
            return {}

        _sweep(context, builder, list(zip(signature.args, values, strict=True)), step)
        parts = [builder.extract_element(builder.load(total), _INT(lane)) for lane in range(_WIDTH)]
        while len(parts) > 1:
            half = len(parts) // 2
            parts = [builder.fadd(parts[i], parts[half + i], flags=_FAST) for i in range(half)]
        return parts[0]

    return (types.float64(a, b), emit) if _contiguous(a, b) else None


@intrinsic
def add_scaled(typing: Any, out: Any, factor: Any, a: Any) -> Any:
    """out += factor·a over the length of out."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        scale = _splat(builder, values[1])
        arrays = [(out, values[0]), (a, values[2])]
        _sweep(context, builder, arrays, lambda total, vector: {0: _combine(builder, total, scale, vector)})

    return (types.void(out, types.float64, a), emit) if _contiguous(out, a) else None
