"""Run tasks in a child process, so that a crash or a hang costs one run.

A process pool would not do: the deadline has to start after the warm-up, one worker has to be killed without breaking
the others, and Dask's workers are daemons, which may not start `multiprocessing` children.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from typing import IO, Any

import numpy as np
import psutil

from brexbench.experiment.plan import Task
from brexbench.experiment.records import record
from brexbench.search.clock import Clock
from brexbench.search.result import Result

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_SETUP_SECONDS, _WARM_UP_SECONDS = 1800.0, 30.0


def deadline(time_limit: float) -> float:
    """When a solver that has not returned is killed."""
    return time_limit + max(5.0, 0.1 * time_limit)


def _relay(stream: IO[bytes], replies: "queue.Queue[Any]") -> None:
    with stream, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            replies.put(pickle.load(stream))
    replies.put(None)


class Sandbox:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._replies: queue.Queue[Any] = queue.Queue()
        self._cold: set[str] = set()  # solvers that did not survive a warm-up

    def _send(self, message: Any) -> "subprocess.Popen[bytes]":
        if self._process is None or self._process.poll() is not None:
            environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
            environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", "from brexbench.experiment.worker import main; main()"],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True,
            )  # fmt: skip
            self._replies = queue.Queue()
            threading.Thread(target=_relay, args=(self._process.stdout, self._replies), daemon=True).start()
        process = self._process
        assert process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            pickle.dump(message, process.stdin)
            process.stdin.flush()
        return process

    def close(self) -> None:
        """Kill the child, and any process that its solver started."""
        process, self._process = self._process, None
        if process is None:
            return
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        process.kill()
        process.wait()
        with contextlib.suppress(OSError):
            assert process.stdin is not None
            process.stdin.close()

    def run(self, task: Task) -> dict[str, Any]:
        """The run's record, which says `failed` and why if the child died or hung."""
        identity = task.plugin.digest() if task.plugin else ""
        warm_up = identity not in self._cold
        process, stage, clock = self._send((task, warm_up)), "setup", Clock()
        waits = {"setup": _SETUP_SECONDS, "warming": max(_WARM_UP_SECONDS, task.time_limit)}
        while True:
            try:
                reply = self._replies.get(timeout=min(waits.get(stage, deadline(task.time_limit)), 1e7))
            except queue.Empty:
                reason = f"hung: killed after {clock.elapsed():.0f} s, with a time limit of {task.time_limit:g} s"
                break
            if isinstance(reply, dict):
                if not warm_up and reply["status"] != "failed":
                    reply["message"] = f"timed without a warm-up, which crashed or hung. {reply['message']}".strip()
                return reply
            if reply is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(5)
                code = process.returncode or 0
                reason = f"crashed: the process ended with {f'signal {-code}' if code < 0 else f'exit status {code}'}"
                break
            stage, clock = reply, Clock()
        self.close()
        if stage == "warming" and warm_up:
            self._cold.add(identity)
            return self.run(task)
        return record(task, Result(np.empty(0), status="failed", seconds=clock.elapsed(), message=reason))
