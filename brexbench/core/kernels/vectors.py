"""Operations on vectors, like those of level-1 BLAS, written with explicit SIMD instructions.

The solvers work on rows of 10 to 200 numbers, where the loops that LLVM vectorises by itself spend most of their time
in a scalar remainder. These loops take eight numbers at a time, and finish with one masked step.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from brexbench.core.kernels.jit import Floats
from brexbench.core.kernels.lanes import FAST, LANES, WIDTH, Implementation, emit_call, emit_splat, emit_total

_INT = ir.IntType(64)
_ALIGN = ir.IntType(32)(8)
_LINE = 64  # the bytes in a cache line


def _emit_loop(
    context: BaseContext,
    builder: ir.IRBuilder,
    arrays: list[tuple[types.Array, ir.Value]],
    step: Callable[..., dict[int, ir.Value]],
) -> None:
    """Emit a loop over `arrays`, (type, value) pairs of which the first gives the length.

    `step` receives a vector from each and returns the vectors to store, by the position of their array.
    """
    structs = [context.make_array(kind)(context, builder, value) for kind, value in arrays]
    length = structs[0].nitems
    whole = builder.and_(length, _INT(-WIDTH))

    def addresses(offset: ir.Value) -> list[ir.Value]:
        return [builder.bitcast(builder.gep(struct.data, [offset]), LANES.as_pointer()) for struct in structs]

    with cgutils.for_range_slice(builder, _INT(0), whole, _INT(WIDTH)) as (offset, _):
        pointers = addresses(offset)
        for position, vector in step(*(builder.load(pointer, align=8) for pointer in pointers)).items():
            builder.store(vector, pointers[position], align=8)

    lanes = ir.Constant(ir.VectorType(_INT, WIDTH), list(range(WIDTH)))
    mask = builder.icmp_signed("<", lanes, emit_splat(builder, builder.sub(length, whole)))
    pointers, zero = addresses(whole), ir.Constant(LANES, None)
    loaded = [
        emit_call(builder, "llvm.masked.load.v8f64.p0", LANES, pointer, _ALIGN, mask, zero) for pointer in pointers
    ]
    for position, vector in step(*loaded).items():
        emit_call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), vector, pointers[position], _ALIGN, mask)


def _multiply_add(builder: ir.IRBuilder, total: ir.Value, factor: ir.Value, vector: ir.Value) -> ir.Value:
    return builder.fadd(total, builder.fmul(factor, vector, flags=FAST), flags=FAST)


def _contiguous(*kinds: types.Array) -> bool:
    return all(kind.ndim == 1 and kind.layout == "C" and kind.dtype == types.float64 for kind in kinds)


def _dots(
    context: BaseContext, builder: ir.IRBuilder, kinds: Sequence[types.Array], values: Sequence[ir.Value]
) -> list[ir.Value]:
    """Emit the products of the first array with each of the others."""
    totals = [cgutils.alloca_once_value(builder, ir.Constant(LANES, None)) for _ in values[1:]]

    def step(first: ir.Value, *others: ir.Value) -> dict[int, ir.Value]:
        for total, other in zip(totals, others, strict=True):
            builder.store(_multiply_add(builder, builder.load(total), first, other), total)
        return {}

    _emit_loop(context, builder, list(zip(kinds, values, strict=True)), step)
    return [emit_total(builder, builder.load(total)) for total in totals]


def _add_scaled(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> None:
    """Emit out += Σ factor·array, for the arguments (out, factor, array, factor, array, …)."""
    factors = [emit_splat(builder, factor) for factor in values[1::2]]

    def step(total: ir.Value, *vectors: ir.Value) -> dict[int, ir.Value]:
        for factor, vector in zip(factors, vectors, strict=True):
            total = _multiply_add(builder, total, factor, vector)
        return {0: total}

    _emit_loop(context, builder, list(zip(signature.args[::2], values[::2], strict=True)), step)


@intrinsic
def dot(typing: Context, v: types.Array, a: types.Array) -> Implementation:
    """Return ⟨v, a⟩ over the length of v."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        return _dots(context, builder, signature.args, values)[0]

    return (types.float64(v, a), emit) if _contiguous(v, a) else None


@intrinsic
def dot4(
    typing: Context, v: types.Array, a: types.Array, b: types.Array, c: types.Array, d: types.Array
) -> Implementation:
    """Return ⟨v, a⟩, ⟨v, b⟩, ⟨v, c⟩ and ⟨v, d⟩, computed in one pass over v."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        return context.make_tuple(builder, signature.return_type, _dots(context, builder, signature.args, values))

    return (types.UniTuple(types.float64, 4)(v, a, b, c, d), emit) if _contiguous(v, a, b, c, d) else None


@intrinsic
def add_scaled(typing: Context, out: types.Array, factor: types.Number, a: types.Array) -> Implementation:
    """out += factor·a over the length of out."""
    return (types.void(out, types.float64, a), _add_scaled) if _contiguous(out, a) else None


@intrinsic
def add_scaled4(
    typing: Context,
    out: types.Array,
    p: types.Number,
    a: types.Array,
    q: types.Number,
    b: types.Array,
    r: types.Number,
    c: types.Array,
    s: types.Number,
    d: types.Array,
) -> Implementation:
    """out += p·a + q·b + r·c + s·d in one pass over out."""
    real = types.float64
    signature = types.void(out, real, a, real, b, real, c, real, d)
    return (signature, _add_scaled) if _contiguous(out, a, b, c, d) else None


@intrinsic
def copy(typing: Context, out: types.Array, a: types.Array) -> Implementation:
    """Copy a into out, over the length of out. It runs front to back, so a may be a later part of the same array."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> None:
        _emit_loop(context, builder, list(zip(signature.args, values, strict=True)), lambda _, vector: {0: vector})

    return (types.void(out, a), emit) if _contiguous(out, a) else None


@intrinsic
def rotate(
    typing: Context, out: types.Array, a: types.Array, b: types.Array, cos: types.Number, sin: types.Number
) -> Implementation:
    """Apply a Givens rotation over the length of out: out, b = cos·a + sin·b, cos·b − sin·a."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> None:
        c, s = emit_splat(builder, values[3]), emit_splat(builder, values[4])

        def step(_: ir.Value, left: ir.Value, right: ir.Value) -> dict[int, ir.Value]:
            rotated = _multiply_add(builder, builder.fmul(c, right), builder.fneg(s), left)
            return {0: _multiply_add(builder, builder.fmul(c, left), s, right), 2: rotated}

        _emit_loop(context, builder, list(zip(signature.args[:3], values[:3], strict=True)), step)

    return (types.void(out, a, b, types.float64, types.float64), emit) if _contiguous(out, a, b) else None


def aligned(rows: int, columns: int, kind: type = np.float64) -> Floats:
    """Return an uninitialised array whose rows start on cache lines.

    Each row is padded to an odd number of lines, so that the entries of a column do not compete for a few cache sets.
    """
    size = np.dtype(kind).itemsize
    line = _LINE // size
    n_lines = (columns + line - 1) // line
    width = line * (n_lines if n_lines % 2 else n_lines + 1)
    memory: Floats = np.empty(rows * width + line, kind)
    start = -memory.ctypes.data % _LINE // size
    return memory[start : start + rows * width].reshape(rows, width)
