"""Call compiled code that cannot be interrupted, and may crash, in a copy of this process."""

import ctypes
import os
import signal
import warnings
from collections.abc import Callable
from multiprocessing import Pipe
from typing import TypeVar

from brexbench.core.clock import Clock

T = TypeVar("T")
# Seconds between two looks at the clock.
_POLL = 0.05
# glibc's numbers for two of malloc's settings, and the bytes of room, which are reserved but never touched.
_M_TOP_PAD = -2
_M_MMAP_MAX = -4
_ROOM = 2**26


class CrashError(RuntimeError):
    """The copy ended without an answer."""


def _pad_heap() -> None:
    """Keep room after the heap. Without it, fastsparsegams 0.2.0 crashes on about half of its longer paths."""
    library = ctypes.CDLL(None)
    if hasattr(library, "mallopt"):
        library.mallopt(_M_TOP_PAD, _ROOM)
        library.mallopt(_M_MMAP_MAX, 0)


def call(work: Callable[[], T], clock: Clock) -> T | None:
    """What `work` returns or raises, or None if the clock expires first. Without fork, it is a plain call."""
    if not hasattr(os, "fork"):
        return work()
    reader, writer = Pipe(duplex=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of threads, whose locks the copy does not take
        child = os.fork()
    if child == 0:
        try:
            reader.close()
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
            _pad_heap()
            writer.send(work())
        except Exception as error:
            writer.send(error)
        finally:
            os._exit(0)
    try:
        writer.close()
        while not reader.poll(min(_POLL, clock.remaining())):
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
