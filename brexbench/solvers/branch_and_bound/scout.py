"""The local search that runs beside a tree: it polishes each new incumbent, and keeps looking for better models."""

from brexbench.core.clock import Clock
from brexbench.solvers.branch_and_bound.job import Incumbent
from brexbench.solvers.local_search.restarts import LocalSearch
from brexbench.solvers.local_search.walk import EXHAUSTED

# Restart r waits for (r² + _HEAD_START) times the work of one, as restarts pay most early. One takes about this many
# passes over A, and this much besides.
_HEAD_START, _RESTART_PASSES, _RESTART_WORK = 4, 100, 1e6
# A tree that is this many prices from its end after this much work, about half a second, is a long search. A better
# model is then worth more than a few more nodes, so each of the tree's slices is followed by this many restarts, for
# as long as `swap` itself would go on.
_FAR, _LONG_WORK, _EAGER = 5.0, 2e9, 4
# With more columns than rows and a bound below this share of the value, the model is all that the search will deliver.
# It then takes this many restarts a slice, nearly all of the time, until so many in a row have failed.
_HOPELESS, _VERY_EAGER, _FAILURES = 0.5, 64, 5000


class Scout:
    def __init__(self, local: LocalSearch, best: Incumbent, clock: Clock) -> None:
        self._local = local
        self._best = best
        self._clock = clock
        self._polished = best.fit
        self._scheduled = 0
        self._extra = 0

    def keep_up(self, work: float, bound: float) -> None:
        """Do what is due once the tree has done this much work, and proved this bound."""
        local = self._local
        best = self._best
        design = self._local.design
        if best.fit is not self._polished:
            local.descend_from(best.fit.point(design.size))
        due = work / (_RESTART_PASSES * design.matrix.values.size + _RESTART_WORK) - _HEAD_START
        while self._scheduled**2 < due and not self._clock.expired():
            local.restart()
            self._scheduled += 1
        for _ in range(self._eagerness(bound) if work > _LONG_WORK and due > 0 else 0):
            if not self._clock.expired():
                local.restart()
                self._extra += 1
        best.offer(local.best)
        self._polished = best.fit

    def _eagerness(self, bound: float) -> int:
        best = self._best
        design = self._local.design
        tally = self._local.tally
        price = best.goal.price(best.fit.loss, best.fit.size) * best.goal.factor[best.fit.size]
        if best.value - bound < _FAR * price or tally.idle >= EXHAUSTED:
            return 0
        if design.size > design.rows and bound < _HOPELESS * best.value and tally.stalled < _FAILURES:
            return _VERY_EAGER
        return 0 if tally.has_settled(self._scheduled + self._extra) else _EAGER
