"""One tree spread over a Dask cluster.

The caller keeps the open nodes. A task takes a few of the best and the incumbent, searches depth-first for a second or
more, and returns what is still open, which rebalances the tree. Its nodes count as open until it has returned, so those
of a task that is lost are searched again.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. The `Goal` is the objective, as a function of a model's loss and size. The *cutoff*,
at which a node is pruned, is the incumbent's value less the tolerance. *Work* is a deterministic measure of time,
counted in multiplications.
"""

import contextlib
import copy
import pickle
import threading
import time
import uuid
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Derived
from brexbench.core.errors import InputError
from brexbench.core.kernels.cache import source_digest
from brexbench.core.kernels.matrix import as_matrix
from brexbench.core.scheduler import connect
from brexbench.solvers.branch_and_bound.job import Incumbent, Job
from brexbench.solvers.branch_and_bound.nodes import pool
from brexbench.solvers.branch_and_bound.nodes.pool import Batch, Frontier
from brexbench.solvers.branch_and_bound.parallel import blas, team
from brexbench.solvers.branch_and_bound.relax.planner import Planner
from brexbench.solvers.branch_and_bound.worker import Worker
from brexbench.solvers.local_search.fit import Fit

if TYPE_CHECKING:
    from distributed import Future


class ClusterSettings(NamedTuple):
    """The length and the number of a cluster's tasks."""

    # A task lasts this long once every thread has one. Longer tasks have less overhead, and rebalance less often.
    task_seconds: float = 1.0
    # A task lasts only this share of that while other threads wait for the nodes that it will return.
    short_task_share: float = 0.1
    # Handing out a task takes up to 20 ms, so on a large cluster tasks last this long for each of its threads.
    seconds_per_thread: float = 0.03
    # What is unfinished at the time limit is lost, so a task takes at most this share of the time that is left.
    deadline_share: float = 0.25
    # Each of the cluster's threads has a second task waiting, which hides the round trip.
    tasks_per_thread: int = 2
    # A task starts from at most this many nodes, which keeps its message small.
    max_nodes_in_task: int = 64
    # The caller looks for finished tasks at this interval.
    poll_seconds: float = 0.01
    # It counts the cluster's threads at this interval, as that takes a request to the scheduler.
    recount_seconds: float = 1.0
    # A finished task whose result does not arrive within this time counts as lost.
    fetch_seconds: float = 10.0
    # A thread of the cluster frees its worker, with its Gram matrix, once it has had no task for this long.
    idle_seconds: float = 10.0


SETTINGS = ClusterSettings()


# By thread: the name of its last search, its worker, and the timer that will free them.
_cached_workers: dict[int, tuple[str, Worker, threading.Timer]] = {}


class _Task(NamedTuple):
    """Nodes to search on the cluster, with the incumbent and the time to spend."""

    search: str  # a name of its own, under which a thread keeps its worker from one task to the next
    source: str | None  # a hash of the caller's source code, which the cluster's must match
    nodes: Batch
    best: Fit
    seconds: float


class _Answer(NamedTuple):
    """What a task returns: the nodes that are still open, its incumbent, and the work that it did."""

    left: Frontier
    best: Fit
    work: float


def task_seconds(threads: int) -> float:
    """Return the usual length of a task, on a cluster with this many threads."""
    return max(SETTINGS.task_seconds, SETTINGS.seconds_per_thread * threads)


def _packed(job: Job) -> bytes:
    """The job without what a worker can build again. It is sent, never stored."""
    design = copy.copy(job.design)
    design.derived = Derived()
    design.user_data = ()
    del design.matrix
    return pickle.dumps(job._replace(design=design, depth_first=True, memory=job.memory._replace(threads=1)))


@blas.one_thread()
def _search(packed: bytes, task: _Task) -> _Answer:
    """Run one task, on a thread of the cluster."""
    if source_digest(__name__) != task.source:
        raise InputError("its workers have another version of brexbench")
    # A task that fails leaves no worker behind, as the state of that one is unknown.
    cached = _cached_workers.pop(threading.get_ident(), None)
    if cached:
        cached[2].cancel()
    if cached and cached[0] == task.search:
        worker = cached[1]
    else:
        job = pickle.loads(packed)
        job.design.matrix = as_matrix(job.design.A, job.design.shift)
        worker = Worker(job, Incumbent(job.goal, task.best), Planner(job), Clock())
    worker.best.offer(task.best)
    worker.adopt(Frontier(task.nodes, np.inf, 0))
    clock = Clock(task.seconds)
    before = worker.meter.work
    while not (worker.work(team.SETTINGS.slice_work) or (clock.expired() and worker.tree.nodes > 1)):
        pass
    answer = _Answer(worker.hand_over(), worker.best.fit, worker.meter.work - before)
    eviction = threading.Timer(SETTINGS.idle_seconds, _cached_workers.pop, (threading.get_ident(), None))
    eviction.daemon = True
    _cached_workers[threading.get_ident()] = task.search, worker, eviction
    eviction.start()
    return answer


class Cluster:
    """A search on a cluster, with the interface of a `Team`.

    While the cluster has no worker, it goes on in this process.
    """

    def __init__(self, job: Job, best: Incumbent, clock: Clock, max_nodes: int | None, address: str) -> None:
        self.job = job
        self.best = best
        self._max_nodes = max_nodes
        self._local = Worker(job, best, Planner(job), clock)
        self._client = connect(address)
        self._name = uuid.uuid4().hex
        self._source = source_digest(__name__)
        self._packed: Future | None = None
        self._running: dict[Future, Batch] = {}
        self._threads = 0
        self._counted = -np.inf

    def begin(self, frontier: Frontier | None) -> None:
        if frontier is None:
            self._local.start_at_root()
        else:
            self._local.adopt(frontier)

    def nodes(self) -> int:
        return self._local.tree.nodes

    def work(self) -> float:
        return self._local.meter.work

    def lower_bound(self) -> float:
        """Return a bound on the value of every model. The nodes of unfinished tasks count as open."""
        running = (batch.least_bound() for batch in self._running.values())
        cutoff = self.job.goal.cutoff(self.best.value)
        return max(min(cutoff, self._local.abandoned_bound(), self._local.open_bound(), *running), 0.0)

    def frontier(self) -> Frontier:
        return pool.merged([self._local.frontier(), *(Frontier(batch, np.inf, 0) for batch in self._running.values())])

    def step(self) -> str:
        """Collect finished tasks and hand out new ones. Return the status if the search has ended."""
        self._count_threads()
        for future in [future for future in self._running if future.done() or not self._threads]:
            self._collect(future)
        if self._max_nodes is not None and self.nodes() >= self._max_nodes:
            return "iteration_limit"
        # A tree that one slice of work can finish is not worth a round trip.
        if not self._running and (not self._threads or self.work() < team.SETTINGS.slice_work or not self._is_open()):
            return "converged" if self._local.work(team.SETTINGS.slice_work) else ""
        self._hand_out()
        time.sleep(SETTINGS.poll_seconds)
        return ""

    def halt(self) -> None:
        """Leave the cluster, which cancels the unfinished tasks. Their nodes stay open."""
        if self._client.status != "closed":
            self._client.close()

    def _is_open(self) -> bool:
        return self._local.open_bound() < self.job.goal.cutoff(self.best.value)

    def _count_threads(self) -> None:
        if time.monotonic() > self._counted + SETTINGS.recount_seconds:
            try:
                self._threads = sum(self._client.nthreads().values()) if self._client.status == "running" else 0
            except OSError:
                self._threads = 0
            self._counted = time.monotonic()

    def _hand_out(self) -> None:
        """Submit tasks until every thread has its share, or no open node is left here."""
        slots = SETTINGS.tasks_per_thread * self._threads
        local = self._local
        local.store_current_node()
        while len(self._running) < slots and self._is_open():
            waiting = local.waiting
            batch = local.donate(min(max(waiting // (2 * slots), 1), SETTINGS.max_nodes_in_task))
            seconds = task_seconds(self._threads)
            if waiting + len(self._running) < slots:
                seconds *= SETTINGS.short_task_share
            seconds = min(seconds, max(SETTINGS.deadline_share * local.clock.remaining(), SETTINGS.task_seconds))
            task = _Task(self._name, self._source, batch, self.best.fit, seconds)
            try:
                self._running[self._submit(task)] = batch
            except Exception:
                local.receive(batch)
                if self._client.status == "running":
                    raise
                self._threads = 0
                return

    def _submit(self, task: _Task) -> "Future":
        if self._packed is None:
            # Scattered data would be lost with its worker. The result of a task is computed again.
            with warnings.catch_warnings(action="ignore"):
                self._packed = self._client.submit(bytes, _packed(self.job), pure=False)
        return self._client.submit(_search, self._packed, task, pure=False)

    def _collect(self, future: "Future") -> None:
        """Take a task's answer or, if there is none to be had, its nodes as they were sent."""
        from distributed import KilledWorker

        answer = None
        if future.status == "error" and not isinstance(error := future.exception(), KilledWorker):
            raise InputError.about("scheduler", f"the cluster could not run a task: {type(error).__name__}: {error}")
        with contextlib.suppress(Exception):  # its worker or the scheduler has gone since
            answer = future.result(SETTINGS.fetch_seconds) if future.status == "finished" else None
        if answer is None:
            self._local.receive(self._running[future])
        else:
            self.best.offer(answer.best)
            self._local.adopt(answer.left)
            self._local.meter.work += answer.work
        del self._running[future]
