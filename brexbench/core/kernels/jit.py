"""The decorators that compile functions with numba, and the package's names for array types.

A kernel is a compiled function. Use `entry` for one that Python calls, and `kernel` for one that only other kernels
call, which is much cheaper to compile.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from brexbench.core.kernels import cache, progress
from brexbench.core.kernels.pipeline import Entry, LinkOnly, compiler_enabled

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
# SciPy has no type annotations, so these two names inform only the reader.
SparseMatrix: TypeAlias = Any
AnyMatrix: TypeAlias = Any  # a two-dimensional NumPy array or a SciPy sparse array
_Function = TypeVar("_Function", bound=Callable[..., Any])

OPTIONS = {
    "fastmath": {"reassoc", "contract"},  # sums may be reordered, so that they vectorise; ∞ and NaN keep their meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no allocation, which frees kernels from counting references to the many arrays that they pass
}
progress.install()


def compiled(function: Callable[..., object], **options: object) -> Any:
    """Apply numba.njit even if NUMBA_DISABLE_JIT is set, as Python cannot run our vector instructions and pointers."""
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
    """Let kernels call a small function, which Python itself runs without compiling it."""
    return cast(_Function, register_jitable(function))
