"""Where compiled kernels are kept on disk.

numba names its cache after a function's own file. It would keep code with stale callees, layouts or constants, and
compile again in each copy of the package. This one is named after all the source that a kernel depends on, and the
processor. It extends private classes of numba, so pyproject.toml bounds that version on both sides.
"""

import hashlib
import os
import re
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, registry
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (brexbench[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """A module's source, and the names that it imports from this package. A name that is no module has neither."""
    path = _PACKAGE.parent.joinpath(*module.split("."))
    files = [file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()]
    source = files[0].read_bytes() if files and module != "brexbench" else b""
    imported = []
    for parent, names in _IMPORT.findall(source.decode()):
        imported += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return source, imported


def source_digest(module: str) -> str:
    """A hash of a module and of all that it imports from this package, however indirectly."""
    seen = set()
    waiting = [module, __name__]
    while waiting:
        name = waiting.pop()
        if name not in seen:
            seen.add(name)
            waiting += _read(name)[1]
    return hashlib.sha256(b"".join(_read(name)[0] for name in sorted(seen))).hexdigest()[:16]


@cache
def _toolchain() -> str:
    """A hash of the processor and the compiler. Two machines that share a home folder must not share machine code."""
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(repr((processor, numba.__version__)).encode()).hexdigest()[:8]


@cache
def folder(module: str) -> Path | None:
    """Where the module's compiled code is kept, or None if that cannot be written."""
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(root, "brexbench", _toolchain(), source_digest(module))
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
