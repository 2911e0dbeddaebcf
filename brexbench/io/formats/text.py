"""A text file that is decoded as it is read, so that a large one is never held whole."""

import io
from collections.abc import Iterator
from typing import BinaryIO

from brexbench.core import files, messages
from brexbench.core.errors import InputError

# The length of a block. It is large enough that a parser's set-up costs little, and small beside a table's memory.
_BLOCK = 1 << 18
_UNKNOWN_ENCODING = messages.either(
    f"{files.UNKNOWN_ENCODING}, or name its encoding",
    f"{files.UNKNOWN_ENCODING}, or name its encoding with --encoding, such as shift_jis or gbk",
)


def _sample(stream: BinaryIO) -> bytes:
    """The bytes from which the encoding is detected: the first block that is not all ASCII, or else the first."""
    stream.seek(0)
    first = stream.read(_BLOCK)
    block = first
    while block and block.isascii():
        block = stream.read(_BLOCK)
    if not block:
        return first
    # The sample must not end inside a character. In UTF-8 and UTF-16, none continues after an aligned ASCII pair.
    sample = bytearray(block)
    while not sample[-2:].isascii() and len(sample) < 2 * _BLOCK and (pair := stream.read(2)):
        sample += pair
    return bytes(sample)


class Text:
    """The text of a seekable stream. It is checked once, after which `blocks` can go through it any number of times.

    Decoding is strict, since replacement characters could make two levels of a factor equal.

    Args:
        stream: the bytes.
        encoding: the encoding that the user named, or None to detect it.

    Attributes:
        assumed: whether the text is not Unicode, and was assumed to be Windows-1252.
        lines: an upper bound on the number of lines.
        marks: which of the point, the comma and the quotation mark occur.
    """

    def __init__(self, stream: BinaryIO, encoding: str | None) -> None:
        self._stream = stream
        self._encoding = encoding or files.detect_encoding(_sample(stream))
        if self._encoding is None:
            raise InputError(_UNKNOWN_ENCODING)
        self.assumed = not encoding and self._encoding == files.WINDOWS_1252
        try:
            self._scan()
        except LookupError:
            raise InputError(f"encoding: unknown value {encoding!r}") from None
        except UnicodeError as error:
            raise InputError(f"is not {encoding} text ({error})" if encoding else _UNKNOWN_ENCODING) from None

    def _scan(self) -> None:
        self.lines = 1
        self.marks = set[str]()
        for block in self.blocks():
            self.lines += block.count("\n")
            self.marks.update(mark for mark in '.,"' if mark in block)

    def blocks(self) -> Iterator[str]:
        """The text from its start, with plain newlines, in pieces of whole lines. Use only one iterator at a time."""
        self._stream.seek(0)
        reader = io.TextIOWrapper(self._stream, self._encoding)
        try:
            for block in iter(lambda: reader.read(_BLOCK), ""):
                block = (block + reader.readline()).replace("\ufeff", "").rstrip(files.PADDING)
                if "\0" in block:
                    raise InputError("is a binary file, not text")
                yield block
        finally:
            if not self._stream.closed:
                reader.detach()  # or it would close the stream

    def head(self, size: int) -> str:
        """Whole lines from the start, of at least `size` characters if there are as many."""
        found = ""
        for block in self.blocks():
            found += block
            if len(found) >= size:
                break
        return found
