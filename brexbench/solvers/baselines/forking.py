"""Call compiled code that cannot be interrupted, and may crash, in a forked copy of this process."""

import ctypes
import os
import signal
import warnings
from collections.abc import Callable
from multiprocessing import Pipe
from typing import TypeVar

from brexbench.core.clock import Clock

T = TypeVar("T")
# The clock is checked at this interval while the child runs.
_POLL_SECONDS = 0.05
# These are glibc's numbers for two settings of malloc.
_M_TOP_PAD = -2
_M_MMAP_MAX = -4
# This much address space is reserved after the heap, and never touched.
_PADDING_BYTES = 2**26


class CrashError(RuntimeError):
    """The child process ended without an answer."""


def _pad_heap() -> None:
    """Keep unused memory after the heap. Without it, fastsparsegams 0.2.0 crashes on about half of its longer paths."""
    library = ctypes.CDLL(None)
    if hasattr(library, "mallopt"):
        library.mallopt(_M_TOP_PAD, _PADDING_BYTES)
        library.mallopt(_M_MMAP_MAX, 0)


def call(work: Callable[[], T], clock: Clock) -> T | None:
    """Run `work` in a child process, and return or raise what it does. On a system without fork, simply call it.

    Returns:
        The result of `work`, or None if the clock expires first.

    Raises:
        CrashError: if the child dies.
    """
    if not hasattr(os, "fork"):
        return work()
    reader, writer = Pipe(duplex=False)
    with warnings.catch_warnings():
        # Python warns against forking a process that has threads, but the child takes none of their locks.
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if child == 0:
        try:
            reader.close()
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
            _pad_heap()
            writer.send(work())
        except Exception as error:
            writer.send(error)
        finally:
            os._exit(0)
    try:
        writer.close()
        while not reader.poll(min(_POLL_SECONDS, clock.remaining())):
            if clock.expired():
                return None
        answer = reader.recv()
    except EOFError:
        raise CrashError("its process crashed") from None
    finally:
        reader.close()
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    if isinstance(answer, Exception):
        raise answer
    return answer
