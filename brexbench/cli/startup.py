"""Load the solvers quickly. For a small table, that is nearly all of a command's time."""

import gc
from functools import cache
from importlib import import_module


@cache
def load_solvers() -> None:
    # Modules leave many objects and no garbage, which the collector would search as they load and again at exit.
    gc.disable()
    try:
        import_module("brexbench.solvers.api")
    finally:
        gc.freeze()
        gc.enable()
