"""Open a file or standard input, decompress it, find its format and enforce the size limits."""

import bz2
import gzip
import importlib
import lzma
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import IO, Any, BinaryIO, cast

from brexbench.core import files
from brexbench.core.errors import InputError

# The largest files that are read, in bytes after decompression.
TEXT_LIMIT = 500e6
BINARY_LIMIT = 8e9
STANDARD_INPUT = Path("-")
_CHUNK = 1 << 22
_BINARY = (".npz", ".mat", ".npy", ".parquet")
_ALIASES = {".pq": ".parquet", ".xlsm": ".xlsx"}
_UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# The magic numbers with which files of each format begin.
_SIGNATURES = {
    b"\x1f\x8b": ".gz",
    b"\xfd7zXZ\0": ".xz",
    **{b"BZh%d1AY&SY" % level: ".bz2" for level in range(1, 10)},
    b"\x28\xb5\x2f\xfd": ".zst",
    b"PK\x03\x04": ".zip",
    b"PAR1\x15": ".parquet",
    b"\x93NUMPY": ".npy",
    b"MATLAB 5.0 MAT-file": ".mat",
    b"MATLAB 7.3 MAT-file": ".mat",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"%%MatrixMarket": ".mtx",
    b"ARROW1\0\0": ".feather",
}
_UNSUPPORTED = (
    *(".pkl", ".pickle", ".joblib", ".rds", ".rdata", ".mtx", ".feather"),
    *(".xls", ".xlsb", ".ods", ".zst", ".tar", ".tgz", ".7z"),
)


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn the many types of exception that a library raises on a damaged file into an InputError."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"is not a readable {kind} file ({type(error).__name__}: {error})") from None


def require_module(name: str, purpose: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the extra which installs it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.split(".")[0]
        raise InputError(f"reading {purpose} needs {package}; install brexbench with its {extra} extra") from None


def require_size(unpacked: float, limit: float) -> None:
    if unpacked > limit:
        raise InputError(f"unpacked, it is past the size limit of {limit / 1e6:,.0f} MB for this kind of file")


def _suffix(name: str) -> str:
    suffix = PurePosixPath(name).suffix.lower()
    return _ALIASES.get(suffix, suffix)


def _signature(head: bytes) -> str | None:
    return next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None)


def _limit(name: str, head: bytes) -> float:
    return BINARY_LIMIT if _suffix(name) in _BINARY or _signature(head) in (*_BINARY, ".zip") else TEXT_LIMIT


def _kind(stream: BinaryIO, name: str) -> str:
    """The file's format, as a suffix. The magic number decides where there is one, and otherwise the name does."""
    stream.seek(0)
    suffix = _suffix(name)
    kind = _signature(stream.read(32))
    if kind == ".zip" and suffix not in (".npz", ".xlsx", *_UNSUPPORTED):
        with reading("ZIP"):
            members = zipfile.ZipFile(stream).namelist()
        if "xl/workbook.xml" in members:
            kind = ".xlsx"
        elif len(members) > 1 and all(member.endswith(".npy") for member in members):
            kind = ".npz"
    elif kind == ".zip":
        kind = suffix
    stream.seek(0)
    if kind is None and suffix in (*_UNPACKERS, ".zip"):
        return _suffix(name[: -len(suffix)])  # a browser may decompress a download and keep its name
    return kind or suffix


def _spool(source: IO[bytes], name: str, stack: ExitStack) -> BinaryIO:
    """Copy a stream to a temporary file, so that it can be read more than once. Copying stops at the size limit."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    chunk = source.read(_CHUNK)
    limit = _limit(name, chunk)
    if not chunk:
        raise InputError("is empty")
    while chunk:
        require_size(copy.tell() + len(chunk), limit)
        copy.write(chunk)
        chunk = source.read(_CHUNK)
    return cast(BinaryIO, copy)


def _unpack(stream: BinaryIO, kind: str, name: str, stack: ExitStack) -> tuple[BinaryIO, str]:
    """Decompress a file, or extract the only member of a ZIP archive. Returns the content and its name."""
    with reading(kind):
        if kind in _UNPACKERS:
            name = name[: -len(kind)] if _suffix(name) == kind else name
            return _spool(_UNPACKERS[kind](stream), name, stack), name
        archive = zipfile.ZipFile(stream)
        # macOS adds hidden files of its own to an archive.
        members = [
            m for m in archive.infolist() if not m.is_dir() and not PurePosixPath(m.filename).name.startswith(".")
        ]
        if len(members) != 1:
            listed = ", ".join(member.filename for member in members[:5])
            raise InputError(f"holds {len(members)} files ({listed}), not one; unpack the one that you want")
        name = members[0].filename
        require_size(members[0].file_size, _limit(name, b""))
        return _spool(archive.open(members[0]), name, stack), name


@contextmanager
def opened(path: Path) -> Iterator[tuple[BinaryIO, str]]:
    """Yield a seekable stream of the decompressed content, and its format as a suffix. "-" is standard input."""
    with ExitStack() as stack:
        stream: BinaryIO
        if path == STANDARD_INPUT:
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("nothing is piped into it")
            stream = _spool(sys.stdin.buffer, "", stack)
        elif path.is_fifo():  # as a shell's <(command) gives
            stream = _spool(stack.enter_context(path.open("rb")), path.name, stack)
        else:
            files.require_file(path, BINARY_LIMIT)
            stream = stack.enter_context(path.open("rb"))
            files.require_file(path, _limit(path.name, stream.read(32)))
        kind = _kind(stream, path.name)
        if kind in (*_UNPACKERS, ".zip"):
            stream, name = _unpack(stream, kind, path.name, stack)
            kind = _kind(stream, name)
        if kind in (*_UNSUPPORTED, *_UNPACKERS, ".zip"):
            fault = "is packed twice" if kind not in _UNSUPPORTED else f"{kind} files are not read"
            raise InputError(f"{fault}; save the data as CSV, .xlsx, Parquet, NPZ, .mat or LIBSVM")
        yield stream, kind
