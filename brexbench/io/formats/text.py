"""A text file that is decoded as it is read, so that a large one is never held whole."""

import io
from collections.abc import Iterator
from typing import BinaryIO

from brexbench.core import files
from brexbench.core.errors import InputError

# Characters in a block: enough that a parser's set-up does not show, and little beside the table's own memory.
_BLOCK = 1 << 18
_PADDING = "\x1a\0"  # DOS ends a file with the first, and some transfers fill it up with the second


class Text:
    """Checks the whole stream once. After that, `blocks` gives its lines any number of times.

    Attributes:
        assumed: whether the code page had to be assumed.
        lines: an upper limit on the number of lines.
        marks: which of the point, the comma and the quotation mark occur.
    """

    def __init__(self, stream: BinaryIO, encoding: str | None) -> None:
        self._stream = stream
        stream.seek(0)
        stated = encoding or files.marked_encoding(stream.read(4096))
        self._encoding = stated or "utf-8"
        self.assumed = False
        try:
            self._survey()
        except LookupError:
            raise InputError(f"encoding: unknown value {encoding!r}") from None
        except UnicodeError as error:
            if stated is not None:
                raise InputError(f"is not {stated} text ({error})") from None
            self._encoding = "cp1252"
            self.assumed = True
            self._survey()

    def _survey(self) -> None:
        self.lines = 1
        self.marks = set[str]()
        for block in self.blocks():
            self.lines += block.count("\n")
            self.marks.update(mark for mark in '.,"' if mark in block)

    def blocks(self) -> Iterator[str]:
        """The text from its start, with plain newlines, in pieces that end where lines end. Use one at a time."""
        self._stream.seek(0)
        reader = io.TextIOWrapper(self._stream, self._encoding, "replace" if self.assumed else "strict")
        try:
            for block in iter(lambda: reader.read(_BLOCK), ""):
                block = (block + reader.readline()).replace("\ufeff", "").rstrip(_PADDING)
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
