"""`State`, a mutable record of typed fields that Python and compiled kernels share.

A kernel receives a `State` as one pointer to a block of 8-byte words, whatever it holds. A named tuple of arrays would
be copied word by word at every call, and a kernel could not change a number in it. The second half of this file teaches
numba to read and write the fields.
"""

import struct
import zlib
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache
from typing import Any, ClassVar, TypeVar, cast, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import imputils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, models, register_model, unbox
from numba.np.arrayobj import populate_array

from brexbench.core.kernels.jit import compiled

_WORD = ir.IntType(64)
_NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean}
_FLOAT = struct.Struct("d")
_BITS = struct.Struct("q")
_STATE_TYPES: dict[str, "_StateType"] = {}  # by name
_Description = tuple[Any, ...]  # a Python type, followed by the details that decide numba's type
_Function = TypeVar("_Function", bound=Callable[..., Any])


def view(function: _Function) -> _Function:
    """Compile a function that returns a slice of a State's array. It is inlined, as kernels cannot return arrays."""
    return cast(_Function, compiled(function, inline="always"))


class _StateType(types.Type):
    """The compiler's view of a State: the type of each field, and the word at which it starts."""

    def __init__(self, name: str, fields: tuple[tuple[str, types.Type], ...]) -> None:
        self.fields = {}
        self.words = 0
        for field, kind in fields:
            self.fields[field] = kind, self.words
            self.words += _width(kind)
        super().__init__(f"{name}_{zlib.crc32(repr(fields).encode()):x}")


register_model(_StateType)(models.OpaqueModel)


def _width(kind: types.Type) -> int:
    """Return the number of words that a field occupies. An array needs one for its address and one for each axis."""
    if isinstance(kind, types.BaseTuple):
        return sum(map(_width, kind))
    return 1 + kind.ndim if isinstance(kind, types.Array) else 1


def _flatten(value: Any, words: list[int]) -> _Description:
    """Append the words of `value`, and return a description of its type that is quick to hash, as numba's are not."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        if not flags.c_contiguous:
            raise TypeError("the arrays of a State must be contiguous")
        words += (value.ctypes.data, *value.shape)
        return np.ndarray, value.dtype, value.ndim, not flags.writeable
    if isinstance(value, State):
        words.append(vars(value)["_address"])
        return State, vars(value)["_numba_type_"].name
    if isinstance(value, tuple):
        return tuple, type(value), tuple([_flatten(member, words) for member in value])
    words.append(_BITS.unpack(_FLOAT.pack(value))[0] if isinstance(value, float) else int(value))
    return (float if isinstance(value, float) else type(value),)


def _compiled_type(description: _Description) -> types.Type:
    """Return the numba type for a description that `_flatten` made."""
    kind, *details = description
    if kind is np.ndarray:
        dtype, ndim, readonly = details
        return types.Array(from_dtype(dtype), ndim, "C", readonly)
    if kind is State:
        return _STATE_TYPES[details[0]]
    if kind is tuple:
        return types.BaseTuple.from_types(tuple(map(_compiled_type, details[1])), details[0])
    return types.IntEnumMember(kind, types.int64) if issubclass(kind, IntEnum) else _NUMBERS[kind]


@cache
def _state_type(name: str, fields: tuple[tuple[str, _Description], ...]) -> _StateType:
    layout = _StateType(name, tuple((field, _compiled_type(description)) for field, description in fields))
    return _STATE_TYPES.setdefault(layout.name, layout)


class _Number:
    """A descriptor for a scalar field. Its value is stored in the block, so that Python sees what a kernel writes."""

    def __init__(self, name: str, kind: type) -> None:
        self.name = name
        self.kind = kind
        self.view = "_floats" if kind is float else "_ints"

    def __get__(self, state: Any, owner: type) -> float:
        return self.kind(getattr(state, self.view)[state._numba_type_.fields[self.name][1]])

    def __set__(self, state: Any, value: float) -> None:
        getattr(state, self.view)[state._numba_type_.fields[self.name][1]] = value


@dataclass_transform(kw_only_default=True, eq_default=False)
class State:
    """The base class of records that kernels share. Declare the fields as in a dataclass, and pass them by keyword.

    Both Python and kernels can assign to numbers and enums. Arrays, named tuples and other States cannot be replaced
    after construction, although their contents can change.
    """

    _defaults: ClassVar[dict[str, Any]]
    _numbers: ClassVar[dict[str, type]]

    def __init_subclass__(cls) -> None:
        fields = cls.__annotations__
        cls._defaults = {name: vars(cls)[name] for name in fields if name in vars(cls)}
        cls._numbers = {
            name: kind
            for name, kind in fields.items()
            if kind in _NUMBERS or (isinstance(kind, type) and issubclass(kind, IntEnum))
        }
        for name, kind in cls._numbers.items():
            setattr(cls, name, _Number(name, kind))

    def __init__(self, **given: Any) -> None:
        values = self._defaults | given
        declared = type(self).__annotations__
        words = list[int]()
        if values.keys() != declared.keys():
            raise TypeError(f"{type(self).__name__}: missing or unknown fields {values.keys() ^ declared.keys()}")
        values |= {name: kind(values[name]) for name, kind in self._numbers.items()}
        layout = _state_type(type(self).__name__, tuple([(name, _flatten(values[name], words)) for name in declared]))
        block = np.array(words, np.int64)
        vars(self).update({name: value for name, value in values.items() if name not in self._numbers})
        vars(self).update(
            _numba_type_=layout, _address=block.ctypes.data, _ints=block.data, _floats=block.view(np.float64).data
        )

    def __setattr__(self, name: str, value: object) -> None:
        if name not in self._numbers:
            raise AttributeError(f"{type(self).__name__}.{name} cannot be bound again")
        super().__setattr__(name, value)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StateType

    def generic_resolve(self, state: _StateType, name: str) -> types.Type | None:
        return state.fields[name][0] if name in state.fields else None


def _field_pointer(builder: ir.IRBuilder, block: ir.Value, word: int, stored: ir.Type) -> ir.Value:
    return builder.bitcast(builder.gep(builder.bitcast(block, _WORD.as_pointer()), [_WORD(word)]), stored.as_pointer())


def _load(context: BaseContext, builder: ir.IRBuilder, block: ir.Value, kind: types.Type, word: int) -> ir.Value:
    """Emit the instructions that read a field of this type, which starts at this word of the block."""

    def fixed(stored: ir.Type, at: int) -> ir.Value:
        """Load an address or a shape. These never change, so the compiler may hoist the load out of a loop."""
        value = builder.load(_field_pointer(builder, block, at, stored))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, types.BaseTuple):
        starts = np.cumsum([word, *map(_width, kind)]).tolist()
        members = [_load(context, builder, block, *member) for member in zip(kind, starts, strict=False)]
        return context.make_tuple(builder, kind, members)
    if isinstance(kind, types.Array):
        item = context.get_data_type(kind.dtype)
        shape = [fixed(_WORD, word + 1 + axis) for axis in range(kind.ndim)]
        strides = [_WORD(context.get_abi_sizeof(item))]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(kind)(context, builder)
        return populate_array(array, fixed(item.as_pointer(), word), shape, strides, strides[-1], None)._getvalue()
    if isinstance(kind, _StateType):
        return fixed(context.get_value_type(kind), word)
    if kind == types.boolean:
        return builder.icmp_signed("!=", builder.load(_field_pointer(builder, block, word, _WORD)), _WORD(0))
    return builder.load(_field_pointer(builder, block, word, context.get_value_type(kind)))


@imputils.lower_getattr_generic(_StateType)
def _get(context: BaseContext, builder: ir.IRBuilder, state: _StateType, block: ir.Value, name: str) -> ir.Value:
    return _load(context, builder, block, *state.fields[name])


@imputils.lower_setattr_generic(_StateType)
def _set(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value], name: str
) -> None:
    kind, word = signature.args[0].fields[name]
    if not isinstance(kind, types.Number | types.Boolean | types.IntEnumMember):
        raise TypeError(f"{name} cannot be bound again")
    value = context.cast(builder, values[1], signature.args[1], kind)
    value = builder.zext(value, _WORD) if kind == types.boolean else value
    builder.store(value, _field_pointer(builder, values[0], word, value.type))


@unbox(_StateType)
def _unbox(kind: _StateType, state: ir.Value, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(state, "_address")
    block = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(block)
