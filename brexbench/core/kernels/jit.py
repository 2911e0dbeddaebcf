"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from brexbench.core.kernels import cache, progress
from brexbench.core.kernels.pipeline import Entry, LinkOnly, compiler_enabled

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

OPTIONS = {
    "fastmath": {"reassoc", "contract"},  # sums may be reordered, so that they vectorise; ∞ and NaN keep their meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no allocation, which frees kernels from counting references to the many arrays that they pass
}
progress.install()


def compiled(function: Any, **options: Any) -> Any:
    """numba.njit, even where NUMBA_DISABLE_JIT is set: Python cannot interpret our vector instructions and pointers."""
    with compiler_enabled():
        return numba.njit(**options)(function)


def kernel(function: _Function) -> _Function:
    """Compile a function that only other compiled functions call."""
    return cast(_Function, compiled(function, **OPTIONS, no_cpython_wrapper=True, pipeline_class=LinkOnly))


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk."""
    dispatcher = compiled(function, **OPTIONS, nogil=True, pipeline_class=Entry)
    if cache.folder(function.__module__) is not None:
        dispatcher._cache = cache.KernelCache(function)
    return cast(_Function, dispatcher)


def shared(function: _Function) -> _Function:
    """A small function that kernels can call, and that Python runs as it is."""
    return cast(_Function, register_jitable(function))
