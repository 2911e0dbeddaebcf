"""Start a worker process from the main process, send it functions to call, and kill it.

A process pool would not do: the deadline has to start after the warm-up, one worker has to be killed without breaking
the others, and Dask's workers are daemons, which may not start `multiprocessing` children.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

import psutil

from brexbench.bench.running import supervisor

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# The supervisor needs milliseconds to clear up, unless the system is slow to release a large worker's memory.
_CLOSING_SECONDS = 10.0


class Child:
    """A worker under its supervisor. `replies` gets ("stage", name), ("returned", value) and ("ended", exit status)."""

    def __init__(self, threads: int = 1) -> None:
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads))
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        environment["PYTHONFAULTHANDLER"] = "1"  # a solver that crashes its process still shows where
        self._supervisor = subprocess.Popen(
            supervisor.python_calling("supervise"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,
        )
        self._worker: psutil.Process | None = None
        self._initial_bytes = 0
        self.replies: queue.Queue[tuple[str, Any]] = queue.Queue()
        threading.Thread(target=self._relay, daemon=True).start()

    def _relay(self) -> None:
        assert self._supervisor.stdout is not None
        with self._supervisor.stdout as stream, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self.replies.put(pickle.load(stream))
        self.replies.put(("ended", None))

    def alive(self) -> bool:
        return self._supervisor.poll() is None

    def growth(self) -> float:
        """The bytes of memory that the worker has gained since this was first asked."""
        try:
            self._worker = self._worker or psutil.Process(self._supervisor.pid).children()[0]
            held = self._worker.memory_info().rss
        except (psutil.Error, IndexError):  # it has ended
            return 0.0
        self._initial_bytes = self._initial_bytes or held
        return float(held - self._initial_bytes)

    def call(self, function: Callable[[Callable[[str], None]], object]) -> None:
        """Have the worker call `function` with a function that announces a stage."""
        assert self._supervisor.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # if it has ended or been closed, `replies` says so
            pickle.dump(function, self._supervisor.stdin)
            self._supervisor.stdin.flush()

    def close(self) -> None:
        """Kill the worker, and every process that its solver started."""
        assert self._supervisor.stdin is not None
        with contextlib.suppress(OSError):
            self._supervisor.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._supervisor.wait(_CLOSING_SECONDS)
        if self._supervisor.returncode != 0:  # the supervisor is stuck, or was killed itself
            with contextlib.suppress(OSError, AttributeError):
                os.killpg(self._supervisor.pid, signal.SIGKILL)
            self._supervisor.kill()
            self._supervisor.wait()
