"""How kernels are compiled, cached on disk and announced."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])


_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (brexbench[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """A module's source, and the names that it imports from this package. A name that is no module has neither."""
    file = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    source = file.read_bytes() if file.is_file() else b""
    imported = []
    for parent, names in _IMPORT.findall(source.decode()):
        imported += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return source, imported


def source_digest(module: str) -> str:
    """A hash of a module and of all that it imports from this package, however indirectly.

    numba checks only the file that defines a function. It would keep code with stale callees, layouts or constants.
    """
    seen, waiting = set(), [module, __name__]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += _read(name)[1]
    return hashlib.sha256(b"".join(_read(name)[0] for name in sorted(seen))).hexdigest()[:16]


@cache
def _cache_folder(module: str) -> Path | None:
    """Where the module's compiled code is kept, or None if that cannot be written."""
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(root, "brexbench", source_digest(module))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


class _Announcer(event.Listener):
    announced = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""  # others' generated functions have none
        if not self.announced and module.startswith("brexbench."):
            self.announced = True
            when = "once for this installation"
            if _cache_folder(module) is None:
                when = "in every process until NUMBA_CACHE_DIR names a folder that can be written"
            print(f"brexbench: compiling the solvers (30 s to 2 min), {when}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Only the start is announced."""


event.register("numba:compile", _Announcer())
# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning. `_nrt=False` forbids
# allocation, which frees the kernels from counting references to the dozens of arrays that they pass around.
_njit = partial(numba.njit, fastmath={"reassoc", "contract"}, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)


def kernel(function: _Function) -> _Function:
    """Compile a function that only other compiled functions call."""
    return cast(_Function, _njit(no_cpython_wrapper=True)(function))


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk."""
    folder = _cache_folder(function.__module__)
    if folder is None:
        return cast(_Function, _njit(nogil=True)(function))
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return cast(_Function, _njit(cache=True, nogil=True)(function))
    finally:
        numba.config.CACHE_DIR = previous


def scalars(**values: float) -> Any:
    """A record of named numbers that kernels can change in place."""
    dtype = np.dtype([(name, np.int64 if isinstance(value, int) else np.float64) for name, value in values.items()])
    return np.rec.array([tuple(values.values())], dtype=dtype)[0]
