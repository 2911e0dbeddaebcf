"""Import the solvers quickly. For a small table, importing takes nearly all of a command's time."""

import gc
from functools import cache
from importlib import import_module


@cache
def load_solvers() -> None:
    """Import the solvers with the garbage collector off, and exempt their objects from later collections.

    Importing creates many objects and no garbage, so scanning them during the import and at exit would be wasted.
    """
    gc.disable()
    try:
        import_module("brexbench.solvers.api")
    finally:
        gc.freeze()
        gc.enable()
