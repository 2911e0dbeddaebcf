"""Read text files, and write files atomically, so that a reader never sees half of one."""

import codecs
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from brexbench.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path, limit: float) -> None:
    """Refuse a file that is missing, empty or larger than `limit` bytes, without reading it."""
    if not path.is_file():
        raise InputError.about(str(path), "is not a regular file" if path.exists() else "no such file")
    size = path.stat().st_size
    if size == 0:
        raise InputError.about(str(path), "the file is empty")
    if size > limit:
        raise InputError.about(
            str(path), f"{size / 1e6:,.0f} MB is past the size limit of {limit / 1e6:,.0f} MB for this kind of file"
        )


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show: by a byte-order mark, or by the zeros of UTF-16."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if marked:
        return marked
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def read_text(path: Path) -> tuple[str, bool]:
    """The file's text with plain newlines, and whether its code page had to be assumed."""
    data = path.read_bytes()
    assumed = False
    encoding = marked_encoding(data[:4096])
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise InputError.about(str(path), f"is not {encoding} text ({error})") from None
        text = data.decode("cp1252", errors="replace")
        assumed = True
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError.about(str(path), "is a binary file, not text")
    return text, assumed


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file atomically: the stream's content replaces `path` only once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def as_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value


def csv_text(table: "pd.DataFrame", separator: str = ",") -> str:
    """A DataFrame as CSV, in which no text can run as a spreadsheet formula."""
    safe = table.rename(columns=as_cell)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(as_cell)
    return safe.to_csv(index=False, sep=separator, lineterminator="\n")


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a DataFrame. A .tsv file gets tabs."""
    write_text(path, csv_text(table, "\t" if path.suffix.lower() == ".tsv" else ","))


def plain(value: Any) -> Any:
    """Convert a value to what strict JSON can hold: an infinity becomes "inf" or "-inf", and NaN becomes null."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()  # a file's name may hold bytes that are not UTF-8
    return value if value is None or isinstance(value, int | float) else repr(value)
