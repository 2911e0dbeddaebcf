"""Where tasks run: on this machine's cores, or on a Dask cluster. Both yield each task with its record as it ends."""

import contextlib
import queue
import threading
from collections.abc import Generator
from typing import Any

import numpy as np

from brexbench.errors import InputError
from brexbench.experiment.plan import Task
from brexbench.experiment.records import record
from brexbench.experiment.sandbox import Sandbox
from brexbench.search.result import Result
from brexbench.solvers import api

Finished = Generator[tuple[Task, dict[str, Any]], None, None]
_per_thread = threading.local()


def run_locally(tasks: list[Task], jobs: int) -> Finished:
    api.compile_kernels()  # once here, rather than once in each worker
    waiting, stopped = iter(tasks), threading.Event()
    finished: queue.Queue[Any] = queue.Queue()
    sandboxes = [Sandbox() for _ in range(min(jobs, len(tasks)))]

    def serve(sandbox: Sandbox) -> None:
        try:
            for task in waiting:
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


def _run_on_worker(task: Task) -> dict[str, Any]:
    if not hasattr(_per_thread, "sandbox"):
        _per_thread.sandbox = Sandbox()
    return _per_thread.sandbox.run(task)


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler: needs Dask; install brexbench with its dask extra") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: cannot connect to {address}: {' '.join(str(error).split())}") from None


def run_on_cluster(tasks: list[Task], client: Any) -> Finished:
    """Dask gives the tasks of a worker that dies to another."""
    from distributed import KilledWorker, as_completed

    futures = {client.submit(_run_on_worker, task, pure=False): task for task in tasks}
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
