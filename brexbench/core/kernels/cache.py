"""Where compiled kernels are kept on disk.

numba names its cache after a function's own file. It would keep code with stale callees, layouts or constants, and
compile again in each copy of the package. This one is named after all the source that a kernel depends on, and the
processor. It extends private classes of numba, so pyproject.toml bounds that version on both sides.
"""

import ast
import hashlib
import os
import tempfile
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, registry
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[2]


@cache
def _source(module: str) -> tuple[bytes, str] | None:
    """A module's source and the package that its relative imports start from. None if it has no file, as in a zip."""
    path = _PACKAGE.parent.joinpath(*module.split("."))
    for file, package in ((path / "__init__.py", module), (path.with_suffix(".py"), module.rpartition(".")[0])):
        with suppress(OSError):
            return file.read_bytes(), package
    return None


@cache
def _imports(source: bytes, package: str) -> list[str]:
    """The modules of brexbench that this source imports at its top, which are all that its kernels can see."""
    # Imports precede the first two blank lines. To parse the rest would add a tenth of a second to every start.
    head = source.replace(b"\r\n", b"\n").partition(b"\n\n\n")[0]
    modules = []
    for statement in ast.parse(head).body:
        if isinstance(statement, ast.Import):
            modules += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            parent = resolve_name("." * statement.level + (statement.module or ""), package)
            members = (f"{parent}.{alias.name}" for alias in statement.names)
            modules += [parent, *(name for name in members if name.startswith("brexbench.") and _source(name))]
    return [name for name in modules if name.startswith("brexbench.")]


def source_digest(module: str) -> str | None:
    """A hash of a module and of all that it imports from this package, however indirectly. None if one has no file."""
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
    """A hash of the processor and the compiler. Two machines that share a home folder must not share machine code."""
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(repr((processor, numba.__version__)).encode()).hexdigest()[:8]


@cache
def folder(module: str) -> Path | None:
    """Where the module's compiled code is kept, or None if that cannot be written or its source cannot be hashed."""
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
    def __init__(self, function: Any, file: str) -> None:
        self._function = function
        self._py_file = file

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(folder(self._function.__module__))

    def get_source_stamp(self) -> str:
        return ""  # the folder's name says it all

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)


class _Files(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]


class KernelCache(caching.FunctionCache):
    _impl_class = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        """As numba's, without importing the whole compiler first, which is most of the time that a small fit takes."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
