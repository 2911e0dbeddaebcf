"""The proof checker's reader of a file's blocks, each of which is a JSON object, some raw arrays and a checksum.

Every length, count and type in the file is validated before it is used.
"""

import json
import os
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

Array = np.ndarray
FIRST_LINE = b"brexbench proof 2\n"
_EARLIER_LINE = b"brexbench proof 1\n"  # version 1 is version 2 without `replaced`
_TYPES = ("u1", "u2", "u4", "u8", "i1", "i2", "f4", "f8", "g1")
_MAX_JSON_BYTES = 2**27  # enough for the names of millions of columns


class InvalidProof(ValueError):
    """The file is not a valid proof. The message says why, and never quotes text from the file."""


def require(condition: object, fault: str) -> None:
    """Raise InvalidProof with the message `fault` unless the condition holds."""
    if not condition:
        raise InvalidProof(fault)


@dataclass
class Block:
    """A block's JSON fields and arrays. Each accessor validates what it returns, and an absent array is empty."""

    fields: dict[str, Any]
    arrays: dict[str, Array]
    start: int = 0  # its offset in the file

    @property
    def kind(self) -> str:
        return self.fields["kind"]

    def choice(self, name: str, choices: Collection[str]) -> str:
        value = self.fields.get(name)
        require(isinstance(value, str) and value in choices, f"`{name}` should be one of {', '.join(choices)}")
        return str(value)

    def flag(self, name: str) -> bool:
        require(isinstance(self.fields.get(name), bool), f"`{name}` should be true or false")
        return self.fields[name]

    def integer(self, name: str) -> int:
        value = self.fields.get(name)
        require(type(value) is int and 0 <= value < 2**64, f"`{name}` should be a whole number")
        return self.fields[name]

    def number(self, name: str, least: float = 0.0, most: float = 1e300) -> float:
        value = self.fields.get(name, "")
        require(type(value) in (int, float) and least <= value <= most, f"`{name}` should be a number in its range")
        return float(value)

    def floats(self, name: str, count: int | None = None) -> Array:
        return self._array(name, count).astype(float, copy=False)

    def integers(self, name: str, below: int, count: int | None = None) -> Array:
        """Return an array of integers from 0 to `below` − 1, which must have `count` entries if that is given."""
        array = self._array(name, count)
        if array.size:
            valid = array.dtype.kind in "ui" and array.min() >= 0 and int(array.max()) < below
            require(valid, f"`{name}` should hold whole numbers below {below}")
        return array.astype(np.int64)

    def distinct(self, name: str, below: int) -> Array:
        """Return an array of integers from 0 to `below` − 1, none of which may occur twice."""
        array = self.integers(name, below)
        require(np.unique(array).size == array.size, f"`{name}` lists an entry twice")
        return array

    def _array(self, name: str, count: int | None) -> Array:
        array = self.arrays.get(name, np.empty(0))
        require(count in (None, array.size), f"`{name}` should have {count} entries, not {array.size}")
        return array


def read(file: BinaryIO) -> Iterator[Block]:
    """Yield the file's blocks, checking that the only `problem` comes first and the only `model` comes last."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    line = file.read(len(FIRST_LINE))
    require(line.startswith(FIRST_LINE[:-2]), "it does not start as a proof file does")
    require(line in (FIRST_LINE, _EARLIER_LINE), "it is not of version 1 or 2, the ones that this checker reads")
    while file.tell() < size:
        first = file.tell() == len(FIRST_LINE)
        block = _block(file, size)
        require((block.kind == "problem") == first, "one `problem` should come first")
        require(block.kind != "model" or file.tell() == size, "it goes on after its model")
        yield block
        if block.kind == "model":
            return
    raise InvalidProof("it is unfinished: it ends before its model")


def read_again(file: BinaryIO, start: int) -> Block:
    """Read the earlier block at this offset again, and restore the file's position."""
    position = file.tell()
    file.seek(start)
    block = _block(file, position)
    file.seek(position)
    return block


def _block(file: BinaryIO, size: int) -> Block:
    start = file.tell()
    checksum = 0

    def take(count: int) -> bytes:
        nonlocal checksum
        data = file.read(count) if count <= size - file.tell() else b""
        require(len(data) == count, "it is cut short or damaged: a block runs past its end")
        checksum = zlib.crc32(data, checksum)
        return data

    length = int.from_bytes(take(4), "little")
    require(length <= _MAX_JSON_BYTES, "it is damaged: a block's description is too long")
    text = take(length)
    try:
        fields = json.loads(text.decode())
    except (ValueError, RecursionError):
        raise InvalidProof("it is damaged: a block's description is not JSON") from None
    require(isinstance(fields, dict) and isinstance(fields.get("kind"), str), "a block has no `kind`")
    require(isinstance(fields.get("arrays"), list), "a block has no `arrays`")
    arrays: dict[str, Array] = {}
    for entry in fields["arrays"]:
        require(isinstance(entry, list) and list(map(type, entry)) == [str, str, int], "an array is listed wrongly")
        name, code, count = entry
        require(name not in arrays and code in _TYPES and count >= 0, "an array is listed wrongly")
        data = take(count * int(code[1]))
        arrays[name] = _delta_decoded(data) if code == "g1" else np.frombuffer(data, "<" + code)
    expected = checksum
    require(int.from_bytes(take(4), "little") == expected, "it is damaged: a block fails its CRC")
    return Block(fields, arrays, start)


def _delta_decoded(data: bytes) -> Array:
    """Decode an array of type `g1`, which is a modulus followed by bytes whose running sums are the entries."""
    modulus = int.from_bytes(data[:4], "little")
    require(modulus > 0, "a list of differences has no modulus")
    deltas = np.frombuffer(data[4:], np.uint8)
    return np.cumsum(deltas, dtype=np.uint64)[deltas < 255] % np.uint64(modulus)
