"""Load the solvers quickly. For a small table, that is nearly all of a command's time."""

import gc
from functools import cache
from importlib import import_module
from typing import Any


def _skip_the_compiler() -> None:
    """Before numba reads cached code, it imports its whole compiler, which our cached kernels do not need.

    A kernel that is not cached still gets it, as compiling starts with the same step. These names are numba's own
    affair, so a version that lacks one is left as it is.
    """
    try:
        from numba.core.caching import Cache
        from numba.core.runtime import rtsys

        usual, load, guard = Cache.load_overload, Cache._load_overload, Cache._guard_against_spurious_io_errors
    except (ImportError, AttributeError):
        return

    def load_overload(self: Any, signature: Any, context: Any) -> Any:
        if not str(getattr(getattr(self, "_py_func", None), "__module__", "")).startswith("brexbench."):
            return usual(self, signature, context)
        rtsys.initialize(context)
        with guard(self):
            return load(self, signature, context)

    Cache.load_overload = load_overload


@cache
def load_solvers() -> None:
    # Modules leave many objects and no garbage, which the collector would search as they load and again at exit.
    gc.disable()
    try:
        import_module("brexbench.solvers.api")
    finally:
        gc.freeze()
        gc.enable()
    _skip_the_compiler()
