"""Run tasks on this machine's cores, or on a Dask cluster.

A task is one solver on one instance. Both executors yield each task as it ends, with its record: the result in the form
in which it is stored. Each task runs in a `Sandbox`, which isolates it in a child process.
"""

import contextlib
import queue
import threading
import uuid
from collections.abc import Callable, Generator
from itertools import chain, groupby
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from brexbench.bench.planning.plan import Task
from brexbench.bench.running.sandbox import Sandbox
from brexbench.bench.storage.records import record
from brexbench.core.result import Result
from brexbench.solvers import compiling

if TYPE_CHECKING:
    from distributed import Client

_Answer = TypeVar("_Answer")
Finished = Generator[tuple[Task, dict[str, Any]], None, None]
# A Dask worker's thread keeps its processes for this many seconds after a run, in case the command sends another.
_IDLE_SECONDS = 10.0
_per_thread = threading.local()


def run_locally(tasks: list[Task], jobs: int) -> Finished:
    """Run the tasks on this machine, `jobs` at a time."""
    for solver in dict.fromkeys("" if task.plugin else task.solver for task in tasks):
        compiling.for_solver(solver)  # once here, rather than once in each worker
    # A worker keeps the instance that it has drawn, so it takes all the tasks of one. Once no instance is left
    # untouched, it helps with the tasks that others have not yet begun.
    by_instance = [iter(list(group)) for _, group in groupby(tasks, lambda task: (id(task.settings), task.instance))]
    untouched = iter(by_instance)
    stopped = threading.Event()
    finished: queue.Queue[tuple[Task, dict[str, Any]] | Exception] = queue.Queue()
    sandboxes = [Sandbox() for _ in range(min(jobs, len(tasks)))]

    def serve(sandbox: Sandbox) -> None:
        try:
            for task in chain.from_iterable(chain(untouched, by_instance)):
                if not stopped.is_set():
                    finished.put((task, sandbox.run(task)))
        except Exception as error:
            finished.put(error)

    try:
        for sandbox in sandboxes:
            threading.Thread(target=serve, args=(sandbox,), daemon=True).start()
        for _ in tasks:
            outcome = finished.get()
            if isinstance(outcome, Exception):
                raise outcome
            yield outcome
    finally:
        stopped.set()
        for sandbox in sandboxes:
            sandbox.close()


def _still_wanted() -> bool:
    """Return whether the current task is not cancelled. Dask only marks a running task, as it cannot stop one."""
    from distributed import get_worker

    worker = get_worker()
    state = worker.state.tasks.get(worker.get_current_task())
    return state is not None and state.state != "cancelled"


def _run_on_worker(task: Task, command: str) -> dict[str, Any]:
    """Each command gets new processes: those of an earlier one may hold modules that have since been edited."""
    if hasattr(_per_thread, "closer"):
        _per_thread.closer.cancel()
        _per_thread.closer.join()
        if _per_thread.command != command:
            _per_thread.sandbox.close()
    if not hasattr(_per_thread, "sandbox") or _per_thread.sandbox.closed:
        _per_thread.sandbox = Sandbox(_still_wanted)
        _per_thread.command = command
    try:
        return _per_thread.sandbox.run(task)
    finally:
        _per_thread.closer = threading.Timer(_IDLE_SECONDS, _per_thread.sandbox.close)
        _per_thread.closer.daemon = True
        _per_thread.closer.start()


def ask_locally(function: Callable[..., _Answer], *arguments: object) -> list[_Answer]:
    """Call the function here, and return its answer in a list, as `ask_cluster` would."""
    return [function(*arguments)]


def ask_cluster(client: "Client", function: Callable[..., _Answer], *arguments: object) -> list[_Answer]:
    """Call the function on every worker, once there is one, and return the distinct answers."""
    answers: list[_Answer] = []
    while not answers:
        client.wait_for_workers(1)
        replies = list(client.run(function, *arguments, on_error="return").values())
        answers = [reply for reply in replies if not isinstance(reply, Exception)]
        if replies and not answers:
            raise ConnectionError(f"the cluster could not run a task: {type(replies[0]).__name__}: {replies[0]}")
    return [answer for place, answer in enumerate(answers) if answer not in answers[:place]]


def run_on_cluster(tasks: list[Task], client: "Client") -> Finished:
    """Run the tasks on a Dask cluster, which gives the tasks of a worker that dies to another."""
    from distributed import KilledWorker, as_completed

    command = uuid.uuid4().hex
    futures = {client.submit(_run_on_worker, task, command, pure=False): task for task in tasks}
    try:
        for future in as_completed(futures, loop=client.loop):
            task = futures.pop(future)
            try:
                finished = future.result()
            except KilledWorker:
                finished = record(task, Result(np.empty(0), status="failed", message="its Dask workers kept dying"))
            except Exception as error:
                raise ConnectionError(f"the cluster could not run a task: {type(error).__name__}: {error}") from None
            yield task, finished
    finally:
        with contextlib.suppress(Exception):  # the scheduler may be what has gone
            client.cancel(list(futures))
