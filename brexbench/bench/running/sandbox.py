"""Run tasks in child processes, so that a crash or a hang costs one run, and solvers cannot affect each other.

A task is one solver on one instance. The child announces each stage of a run (warming up, solving, scoring), and is
killed if a stage takes too long.
"""

import math
import queue
import threading
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from brexbench.bench.planning.plan import Task
from brexbench.bench.running import supervisor, worker
from brexbench.bench.running.child import Child
from brexbench.bench.storage import provenance
from brexbench.bench.storage.records import record
from brexbench.core.clock import Clock
from brexbench.core.result import Result
from brexbench.solvers.plugins import importing

# The time allowed for making an instance, and the least time allowed for the untimed call that warms a solver up.
_SETUP_SECONDS = 1800.0
_WARM_UP_SECONDS = 30.0
# Starting a process takes seconds, so those of a few solvers wait for their next run. Each holds about 200 MB.
_MAX_CHILDREN = 4
# A process that holds this many bytes more than after its first call has a solver that leaks, and is replaced.
_MAX_LEAKED_BYTES = 300e6
# How often, in seconds, a waiting sandbox asks whether its run is still wanted.
_POLL_SECONDS = 0.5


def deadline(time_limit: float) -> float:
    """Return the seconds after which a solver that has not returned is killed."""
    return time_limit + max(5.0, 0.1 * time_limit)


class LostError(Exception):
    """The child died or hung in `stage`, after `seconds`."""

    def __init__(self, reason: str, stage: str = "", seconds: float = 0.0) -> None:
        super().__init__(reason)
        self.stage = stage
        self.seconds = seconds


def _crash(status: int | None) -> str:
    if status is None:
        return "crashed: the process was killed"
    return f"crashed: the process ended with {f'signal {-status}' if status < 0 else f'exit status {status}'}"


class Sandbox:
    """A few child processes that run one task at a time. It closes itself once `wanted` returns False."""

    def __init__(self, wanted: Callable[[], bool] = lambda: True) -> None:
        self._wanted = wanted
        self.closed = False
        self._children: dict[Hashable, Child] = {}
        self._lock = threading.Lock()  # `close` can come from another thread
        self._failed_warm_up: set[str] = set()  # solvers that did not survive a warm-up

    def _child(self, task: Task) -> Child:
        """The process for this solver's file and number of threads. Our own solvers share one."""
        plugin = task.plugin
        owner = (task.threads, plugin and (plugin.folder, plugin.module))
        with self._lock:
            if self.closed:
                raise LostError("cancelled")
            child = self._children.pop(owner, None)
            if child is None or not child.alive():
                if child is not None:
                    child.close()
                if len(self._children) >= _MAX_CHILDREN:
                    self._children.popitem()[1].close()  # solvers take turns, so the last used is needed last
                child = Child(task.threads)
            self._children[owner] = child
            return child

    def close(self) -> None:
        """Kill the child processes. A run that is in progress fails."""
        with self._lock:
            self.closed = True
            while self._children:
                self._children.popitem()[1].close()

    def _call(self, task: Task, function: Callable[..., Any], waits: dict[str, float]) -> Any:
        """What `function` returns in the task's process, given `waits` seconds for each stage that it announces."""
        child = self._child(task)
        stage = "setup"
        clock = Clock(waits["setup"])
        child.call(function)
        while True:
            try:
                kind, content = child.replies.get(timeout=min(clock.remaining(), _POLL_SECONDS))
            except queue.Empty:
                if not self._wanted():
                    self.close()
                if not clock.expired():
                    continue
                reason = f"hung: killed after {clock.elapsed():.0f} s, with a time limit of {task.time_limit:g} s"
                break
            if kind == "returned":
                if child.growth() > _MAX_LEAKED_BYTES:
                    child.close()
                return content
            if kind == "ended":
                reason = _crash(content)
                break
            stage = content
            clock = Clock(waits[content])
        lost = LostError(reason, stage, clock.elapsed())
        child.close()
        raise lost

    def mismatch(self, task: Task) -> str:
        """Why a user's solver cannot be called with the task's options, or ""."""
        assert task.plugin is not None
        question = partial(supervisor.unstaged, importing.mismatch, task.plugin, task.plugin_options)
        try:
            return self._call(task, question, {"setup": _WARM_UP_SECONDS})
        except LostError:
            return ""  # its runs will say what is wrong

    def run(self, task: Task) -> dict[str, Any]:
        """The run's record, which says `failed` and why if the child died or hung."""
        # On a cluster, the versions can differ from those of the machine that made the plan.
        task = task._replace(key=task.key_with(provenance.versions(*task.keyed_packages)))
        identity = task.plugin.digest() if task.plugin else ""
        warm_up = identity not in self._failed_warm_up
        warming = max(_WARM_UP_SECONDS, task.time_limit)
        waits = {"setup": _SETUP_SECONDS, "warming": warming, "started": deadline(task.time_limit), "scoring": math.inf}
        try:
            run = self._call(task, partial(worker.execute, task, warm_up), waits)
        except LostError as lost:
            if lost.stage == "warming" and warm_up:
                self._failed_warm_up.add(identity)
                return self.run(task)
            return record(task, Result(np.empty(0), status="failed", seconds=lost.seconds, message=str(lost)))
        if not warm_up and run["status"] != "failed":
            run["message"] = f"timed without a warm-up, which crashed or hung. {run['message']}".strip()
        return run
