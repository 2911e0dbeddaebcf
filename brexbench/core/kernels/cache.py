"""The on-disk cache of compiled kernels.

numba's own cache is keyed on the file that defines a function. It therefore keeps stale code when a callee, a data
layout or a constant changes in another file, and it compiles again for each copy of the package. This cache is keyed on
a hash of all the source that a kernel depends on, and on the processor. It extends private classes of numba, so
pyproject.toml bounds numba's version on both sides.
"""

import ast
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import decode_source, resolve_name
from pathlib import Path
from types import FunctionType

import numba
from numba.core import caching, registry
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.typing import Signature

_PACKAGE = Path(__file__).parents[2]
# An import statement, wherever a statement can start. Parsing whole files would add a tenth of a second to every start.
# The lookahead consumes no text, so a false match in a comment or a string cannot hide a real statement after it.
_IMPORT = re.compile(
    r"""
    [\n;:] [ \t]*+
    (?= (
        (?: from \b (?: [\w.\ \t] | \\\n )+? )?
        \b import \b
        (?: [\w.,*\ \t] | \\\n )*+                  # names, on continued lines too
        (?: \( (?: [\w,\s] | \#.* )*+ \) )?         # or names and comments in parentheses
    ) )
    """,
    re.VERBOSE,
)


@cache
def _source(module: str) -> tuple[bytes, str] | None:
    """Return a module's source and the package for its relative imports, or None if it has no file, as in a zip."""
    path = _PACKAGE.parent.joinpath(*module.split("."))
    for file, package in ((path / "__init__.py", module), (path.with_suffix(".py"), module.rpartition(".")[0])):
        with suppress(OSError):
            return file.read_bytes(), package
    return None


@cache
def _imports(source: bytes, package: str) -> list[str]:
    """Return the modules of brexbench that this source imports, at any place and at any depth of nesting."""
    modules = []
    for statement in _import_statements(source):
        if isinstance(statement, ast.Import):
            modules += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            parent = resolve_name("." * statement.level + (statement.module or ""), package)
            members = (f"{parent}.{alias.name}" for alias in statement.names)
            modules += [parent, *(name for name in members if name.startswith("brexbench.") and _source(name))]
    return [name for name in modules if name.startswith("brexbench.")]


def _import_statements(source: bytes) -> Iterator[ast.stmt]:
    """Yield every import statement that is relative or that names brexbench, without parsing the rest of the file."""
    for text in _IMPORT.findall("\n" + decode_source(source)):
        if "brexbench" in text or re.match(r"from[\s\\]*\.", text):
            with suppress(SyntaxError):  # prose in a comment or a docstring
                yield from ast.parse(text).body


def source_digest(module: str) -> str | None:
    """Return a hash of a module and of all the package's modules that it imports, directly or not.

    The result is None if one of them has no source file.
    """
    sources = {}
    waiting = [module, __name__]
    while waiting:
        name = waiting.pop()
        if name not in sources:
            if (found := _source(name)) is None:
                return None
            sources[name] = found[0]
            waiting += _imports(*found)
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:16]


@cache
def _toolchain() -> str:
    """Return a hash of the processor and the compiler, as machines that share a home folder must not share code."""
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(repr((processor, numba.__version__)).encode()).hexdigest()[:8]


@cache
def folder(module: str) -> Path | None:
    """Return the folder for a module's compiled code, or None if it is not writable or the source cannot be hashed."""
    if (digest := source_digest(module)) is None:
        return None
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(root, "brexbench", _toolchain(), digest)
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError:
        return None
    return path


class _Locator(caching._CacheLocator):
    """Tells numba to keep a function's compiled code in its module's `folder`."""

    def __init__(self, function: FunctionType, file: str) -> None:
        self._function = function
        self._py_file = file

    @classmethod
    def from_function(cls, function: FunctionType, file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(folder(self._function.__module__))

    def get_source_stamp(self) -> str:
        return ""  # the folder's name already depends on the source

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)


class _Files(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]


class KernelCache(caching.FunctionCache):
    _impl_class = _Files

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        """Load compiled code without importing numba's whole compiler, which would take longer than a small fit."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
