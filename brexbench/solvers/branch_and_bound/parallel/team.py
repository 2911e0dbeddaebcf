"""Search one tree with the threads of this process. The first worker runs in the caller's thread.

Each worker searches for a *slice* of work, and then donates nodes to the one that needs them most. A node is always in
one worker's pool or in one inbox. It moves only under the lock, and each worker publishes a bound for all that it
holds, so the least of those is a bound for the whole tree at any moment.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. *Work* is a
deterministic measure of time, counted in multiplications.
"""

import math
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

from brexbench.core.clock import Clock, Follower
from brexbench.solvers.branch_and_bound.job import Incumbent, Job
from brexbench.solvers.branch_and_bound.nodes import pool
from brexbench.solvers.branch_and_bound.nodes.pool import Batch, Frontier
from brexbench.solvers.branch_and_bound.relax.planner import Planner
from brexbench.solvers.branch_and_bound.worker import Worker


class TeamSettings(NamedTuple):
    """The tuning of load balancing among threads."""

    # A worker does this many multiplications between two checks of the clock and of the other workers.
    slice_work: float = 5e7
    # A slice is this short while another worker is idle, so that it soon gets nodes.
    short_slice_work: float = 5e6
    # A worker donates this many nodes at a time. More would cost more copying, and fewer would run out sooner.
    donated_nodes: int = 8
    # A busy worker gets nodes too if its best bound is this many times λ0 above the donor's, which keeps the search
    # near best-first.
    max_lag: float = 0.05
    # An idle first worker waits this long for nodes before it checks the clock again.
    wait_seconds: float = 0.01


SETTINGS = TeamSettings()


@dataclass(eq=False)
class _WorkerSlot:
    """A worker with its thread, the nodes that were sent to it, and the bounds that it last published."""

    worker: Worker | None = None  # made by its thread, once there is work for it
    thread: threading.Thread | None = None
    inbox: list[Batch] = field(default_factory=list)
    open_bound: float = math.inf
    abandoned_bound: float = math.inf
    exhausted: bool = True

    @property
    def idle(self) -> bool:
        return self.exhausted and not self.inbox

    def least_open(self) -> float:
        return min([self.open_bound, *(batch.least_bound() for batch in self.inbox)])


class Team:
    """The workers of one search in this process.

    Call `begin`, then `step` until it returns a status, and then `halt`.
    """

    def __init__(self, job: Job, best: Incumbent, clock: Clock, max_nodes: int | None) -> None:
        self.job = job
        self.best = best
        self._clock = clock
        self.max_nodes = max_nodes
        self._planner = Planner(job)
        self.first = Worker(job, best, self._planner, clock)
        self._slots = [_WorkerSlot(self.first), *(_WorkerSlot() for _ in range(job.threads - 1))]
        self._changed = threading.Condition()
        self._halting = False
        self._over = False
        self._error: BaseException | None = None

    def begin(self, frontier: Frontier | None) -> None:
        """Start at the root, or go on from where an earlier search stood."""
        if frontier is None:
            self.first.start_at_root()
        else:
            self.first.adopt(frontier)
        self._publish(self._slots[0], self.first, exhausted=False)

    def _workers(self) -> list[Worker]:
        return [slot.worker for slot in self._slots if slot.worker]

    def nodes(self) -> int:
        """Return the number of nodes that all workers have searched."""
        return sum(worker.tree.nodes for worker in self._workers())

    def work(self) -> float:
        """Return the work that all workers have done, in multiplications."""
        return sum(worker.meter.work for worker in self._workers())

    def lower_bound(self) -> float:
        """Return a bound on the value of every model."""
        with self._changed:
            least = min(min(slot.abandoned_bound, slot.least_open()) for slot in self._slots)
        return max(min(self.job.goal.cutoff(self.best.value), least), 0.0)

    def step(self) -> str:
        """Search for one slice of work. Return the status if the search has ended, and otherwise an empty string."""
        mine = self._slots[0]
        with self._changed:
            for slot in self._slots[1:]:
                if slot.thread is None and not slot.idle:
                    slot.thread = threading.Thread(target=self._run_thread, args=(slot,), daemon=True)
                    slot.thread.start()
            if mine.idle:
                self._changed.wait(SETTINGS.wait_seconds)
        if not mine.idle:
            self._work_one_slice(mine, self.first)
        with self._changed:
            if self._error:
                raise self._error
            if all(slot.idle for slot in self._slots):
                return "converged"
        spent = self.max_nodes is not None and self.nodes() >= self.max_nodes
        return "iteration_limit" if spent and (mine.idle or self.first.at_last_node()) else ""

    def halt(self) -> None:
        """End the search. The other threads give up whatever long step they are in."""
        self._over = True
        self._pause()

    def _pause(self) -> None:
        """End the other threads after their slices. `step` starts them again."""
        with self._changed:
            self._halting = True
            self._changed.notify_all()
        for slot in self._slots:
            if slot.thread:
                slot.thread.join()
            slot.thread = None
        self._halting = False

    def frontier(self) -> Frontier:
        """A copy of where the search stands."""
        self._pause()
        if self._error:
            raise self._error
        waiting = [Frontier(batch, math.inf, 0) for slot in self._slots for batch in slot.inbox]
        return pool.merged([*waiting, *(worker.frontier() for worker in self._workers())])

    def _run_thread(self, slot: _WorkerSlot) -> None:
        """Search in a thread of its own until the team pauses. An error is raised again in the caller's thread."""
        try:
            clock = Follower(self._clock, lambda: self._over)
            slot.worker = slot.worker or Worker(self.job, self.best, self._planner, clock)
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._halting or not slot.idle)
                    if self._halting:
                        return
                self._work_one_slice(slot, slot.worker)
        except BaseException as error:
            self._error = error

    def _publish(self, slot: _WorkerSlot, worker: Worker, exhausted: bool) -> None:
        slot.open_bound = worker.open_bound()
        slot.abandoned_bound = worker.abandoned_bound()
        slot.exhausted = exhausted

    def _work_one_slice(self, slot: _WorkerSlot, worker: Worker) -> None:
        """Take what others have sent, search for a slice, and give nodes to the worker that needs them most."""
        with self._changed:
            if slot.inbox:
                worker.receive(pool.joined(slot.inbox))
                self._publish(slot, worker, exhausted=False)
                slot.inbox.clear()
            wanted = any(other.idle for other in self._slots)
        if self.max_nodes is not None:
            remaining = max(self.max_nodes - self.nodes(), 0)
            share = (remaining + len(self._slots) - 1) // len(self._slots)
            worker.tree.last_node = min(worker.tree.nodes + share, pool.NO_LIMIT)
        exhausted = worker.work(SETTINGS.short_slice_work if wanted else SETTINGS.slice_work)
        with self._changed:
            if not exhausted:
                self._donate(slot, worker)
            self._publish(slot, worker, exhausted)
            if exhausted:
                self._changed.notify_all()

    def _donate(self, slot: _WorkerSlot, worker: Worker) -> None:
        """Send nodes to a worker that has none, or whose best node is clearly worse. The caller holds the lock."""
        others = [other for other in self._slots if other is not slot and not other.inbox]
        if not others:
            return
        taker = max(others, key=lambda other: (other.exhausted, other.open_bound))
        behind = taker.open_bound > worker.open_bound() + SETTINGS.max_lag * worker.column_cost()
        if taker.exhausted or (behind and worker.best_first()):
            donation = worker.donate(SETTINGS.donated_nodes)
            if donation.bounds.size:
                taker.inbox.append(donation)
                self._changed.notify_all()
