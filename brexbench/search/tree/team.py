"""The workers of a search in this process."""

from brexbench.search.clock import Clock
from brexbench.search.local.restarts import LocalSearch
from brexbench.search.tree.job import Incumbent, Job
from brexbench.search.tree.relaxations import Relaxations
from brexbench.search.tree.worker import Worker

# Multiplications between two looks at the clock and at Ctrl-C.
SLICE = 5e7
# Restart r of the local search waits for (r² + _HEAD_START) times the work of one, as restarts pay most early. One
# takes about this many passes over A, and this much besides.
_HEAD_START, _RESTART_PASSES, _RESTART_WORK = 4, 100, 1e6


class Team:
    def __init__(self, job: Job, best: Incumbent, clock: Clock, local: LocalSearch | None, nodes: int | None) -> None:
        self.job, self.best, self.clock, self.local, self._restarts = job, best, clock, local, 0
        self.first = Worker(job, best, Relaxations(job.design, job.tuned), clock)
        self.first.tree.last_node = min(2**62 if nodes is None else nodes, 2**62)
        self._polished = best.fit

    def plant(self) -> None:
        self.first.plant()

    def nodes(self) -> int:
        return self.first.tree.nodes

    def lower_bound(self) -> float:
        cutoff = self.job.goal.cutoff(self.best.value)
        return max(min(cutoff, self.first.closed_bound(), self.first.open_bound()), 0.0)

    def step(self) -> str:
        """Search for a moment. Return the status if the search has ended."""
        if self.first.work(SLICE):
            return "converged"
        if self.first.at_last_node():
            return "iteration_limit"
        self._search_locally()
        return ""

    def _search_locally(self) -> None:
        local, best, design = self.local, self.best, self.job.design
        if local is None:
            return
        if best.fit is not self._polished:
            local.descend_from(best.fit.point(design.size))
        due = self.first.meter.work / (_RESTART_PASSES * design.matrix.values.size + _RESTART_WORK) - _HEAD_START
        while self._restarts**2 < due and not self.clock.expired():
            local.restart()
            self._restarts += 1
        best.offer(local.best)
        self._polished = best.fit
