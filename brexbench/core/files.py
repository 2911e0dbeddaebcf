"""Read text files, and write files atomically, so that a reader never sees half of one."""

import math
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from brexbench.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# The encodings that are read without being named, in order of preference. "utf_32" and "utf_16" start with a byte
# order mark (BOM).
_UNMARKED_UTF_16 = ("utf_16_le", "utf_16_be")
WINDOWS_1252 = "cp1252"
_ENCODINGS = ("utf_8", "utf_32", "utf_16", *_UNMARKED_UTF_16, WINDOWS_1252)
_SEPARATOR = re.compile(r"[\t\n\r ,;]")
PADDING = "\x1a\0"  # DOS ends a file with the first, and some transfers fill it up with the second
UNKNOWN_ENCODING = "holds NUL bytes, or is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8"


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


def detect_encoding(data: bytes) -> str | None:
    """The first of UTF-8, UTF-16 and Windows-1252 in which these bytes are text, or None if there is none.

    charset_normalizer finds the encodings that decode every byte. Its threshold and its ranking are not used, as they
    judge how much the result looks like prose. On tables of numbers and short labels they reject valid files, and
    can prefer Windows-1252 or UTF-16 for valid UTF-8.
    """
    import charset_normalizer  # imported here so that --help stays quick

    matches = charset_normalizer.from_bytes(
        data, cp_isolation=list(_ENCODINGS), threshold=math.inf, preemptive_behaviour=False
    )
    texts = {name: str(match).rstrip(PADDING) for match in matches for name in match.could_be_from_charset}
    return next((name for name in _ENCODINGS if name in texts and _is_text(texts[name], name)), None)


def _is_text(decoded: str, encoding: str) -> bool:
    """Text has no NUL. Nearly any bytes decode as UTF-16, so without a BOM it must also have a space or the like."""
    return "\0" not in decoded and (encoding not in _UNMARKED_UTF_16 or _SEPARATOR.search(decoded) is not None)


def read_text(path: Path) -> tuple[str, bool]:
    """The file's text with plain newlines, and whether it was assumed to be Windows-1252 as it is not Unicode."""
    data = path.read_bytes()
    encoding = detect_encoding(data)
    if encoding is None:
        raise InputError.about(str(path), UNKNOWN_ENCODING)
    text = data.decode(encoding).replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip(PADDING)
    return text, encoding == WINDOWS_1252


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


def as_cell(value: object) -> object:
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


def json_safe(value: object) -> Any:
    """Convert a value to what strict JSON can hold: an infinity becomes "inf" or "-inf", and NaN becomes null."""
    if isinstance(value, dict):
        return {str(key): json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return json_safe(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()  # a file's name may hold bytes that are not UTF-8
    return value if value is None or isinstance(value, int | float) else repr(value)
