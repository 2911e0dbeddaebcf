"""Hold BLAS to one thread while tasks run in a process that is not ours, such as a Dask worker.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits = ExitStack()
_tasks = 0


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds, which is too long for each task."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, and tasks overlap. So the first to start sets it, and the last lifts it."""
    global _tasks
    with _lock:
        if not _tasks:
            _limits.enter_context(_libraries().limit(limits=1))
        _tasks += 1
    try:
        yield
    finally:
        with _lock:
            _tasks -= 1
            if not _tasks:
                _limits.close()
