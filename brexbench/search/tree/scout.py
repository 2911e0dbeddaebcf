"""The local search that runs beside a tree: it polishes each new incumbent, and restarts ever more rarely."""

from brexbench.search.clock import Clock
from brexbench.search.local.restarts import LocalSearch
from brexbench.search.tree.job import Incumbent

# Restart r waits for (r² + _HEAD_START) times the work of one, as restarts pay most early. One takes about this many
# passes over A, and this much besides.
_HEAD_START, _RESTART_PASSES, _RESTART_WORK = 4, 100, 1e6


class Scout:
    def __init__(self, local: LocalSearch, best: Incumbent, clock: Clock) -> None:
        self._local, self._best, self._clock = local, best, clock
        self._restarts, self._polished = 0, best.fit

    def keep_up(self, work: float) -> None:
        """Do what is due once the tree has done this much work."""
        local, best, design = self._local, self._best, self._local.design
        if best.fit is not self._polished:
            local.descend_from(best.fit.point(design.size))
        due = work / (_RESTART_PASSES * design.matrix.values.size + _RESTART_WORK) - _HEAD_START
        while self._restarts**2 < due and not self._clock.expired():
            local.restart()
            self._restarts += 1
        best.offer(local.best)
        self._polished = best.fit
