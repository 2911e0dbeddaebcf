"""How kernels are compiled, cached on disk and announced."""

import hashlib
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _cache_folder() -> Path:
    """A folder named after the kernels' source.

    numba checks only the file that defines a function, so it would keep stale copies of callees from other files.
    """
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        source = file.read_bytes()
        if any(word in source for word in (b"@kernel", b"@entry", b"@intrinsic")):
            digest.update(source)
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "brexbench", digest.hexdigest()[:16])


class _Announcer(event.Listener):
    announced = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""  # others' generated functions have none
        if not self.announced and module.startswith("brexbench."):
            self.announced = True
            print("brexbench: compiling the solvers, once for this installation (30 s to 2 min)", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Only the start is announced."""


_FOLDER = _cache_folder()
event.register("numba:compile", _Announcer())
# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning. `_nrt=False` forbids
# allocation, which frees the kernels from counting references to the dozens of arrays that they pass around.
_njit = partial(numba.njit, fastmath={"reassoc", "contract"}, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)


def kernel(function: _Function) -> _Function:
    """Compile a function that only other compiled functions call."""
    return cast(_Function, _njit(no_cpython_wrapper=True)(function))


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_FOLDER)
    try:
        return cast(_Function, _njit(cache=True, nogil=True)(function))
    finally:
        numba.config.CACHE_DIR = previous


def scalars(**values: float) -> Any:
    """A record of named numbers that kernels can change in place."""
    dtype = np.dtype([(name, type(value)) for name, value in values.items()], align=True)
    return np.rec.array([tuple(values.values())], dtype=dtype)[0]
