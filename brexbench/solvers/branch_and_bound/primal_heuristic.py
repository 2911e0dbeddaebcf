"""The primal heuristic: a local search that runs between the tree's slices of work.

It descends from each new incumbent, and it restarts now and then to look for better models. A *restart* perturbs the
current model at random and descends again. A *slice* is the stretch of tree search between two checks of the clock.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. The *multiplier* is the cost of one nonzero in a relaxation, which is usually λ0.
*Work* is a deterministic measure of time, counted in multiplications.
"""

from typing import NamedTuple

from brexbench.core.clock import Clock
from brexbench.solvers.branch_and_bound.job import Incumbent
from brexbench.solvers.local_search.driver import LocalSearch
from brexbench.solvers.local_search.iterated import MAX_RESTARTS_SINCE_NEW_SUPPORT


class HeuristicSettings(NamedTuple):
    """How much of the time the local search gets."""

    # Restart r waits until the tree has done (r² + head_start) times the work of a restart, as early restarts pay most.
    head_start: int = 4
    # A restart takes about this many passes over A, and `restart_work` more.
    restart_passes: int = 100
    restart_work: float = 1e6
    # A search counts as long if, after this much work (about half a second), its gap is still above large_gap·λ0.
    long_search_work: float = 2e9
    large_gap: float = 5.0
    # In a long search a better model is worth more than a few more nodes. So each slice is followed by this many
    # restarts, for as long as the solver `swap` itself would go on.
    long_search_restarts: int = 4
    # With more columns than rows, and a bound below this share of the value, the model is all that the search will
    # deliver.
    weak_bound_share: float = 0.5
    # Each slice is then followed by this many restarts, which take nearly all of the time.
    weak_bound_restarts: int = 64
    # That ends once this many restarts in a row have failed.
    max_failures: int = 5000


SETTINGS = HeuristicSettings()


class PrimalHeuristic:
    """Schedules the restarts of a local search beside the tree, and offers its models as incumbents."""

    def __init__(self, local: LocalSearch, best: Incumbent, clock: Clock) -> None:
        self._local = local
        self._best = best
        self._clock = clock
        self._last_descended = best.fit
        self._scheduled = 0
        self._extra = 0

    def run_due_restarts(self, work: float, bound: float) -> None:
        """Do what is due once the tree has done this much work, and proved this bound."""
        local = self._local
        best = self._best
        design = self._local.design
        if best.fit is not self._last_descended:
            local.descend_from(best.fit.point(design.n_columns))
        due = work / (SETTINGS.restart_passes * design.matrix.values.size + SETTINGS.restart_work) - SETTINGS.head_start
        while self._scheduled**2 < due and not self._clock.expired():
            local.restart()
            self._scheduled += 1
        if work > SETTINGS.long_search_work and due > 0:
            for _ in range(self._extra_restarts(bound)):
                if not self._clock.expired():
                    local.restart()
                    self._extra += 1
        best.offer(local.best)
        self._last_descended = best.fit

    def _extra_restarts(self, bound: float) -> int:
        """Return how many restarts to add after this slice of a long search."""
        best = self._best
        design = self._local.design
        tally = self._local.tally
        multiplier = best.goal.multiplier(best.fit.loss, best.fit.size) * best.goal.factor[best.fit.size]
        if (
            best.value - bound < SETTINGS.large_gap * multiplier
            or tally.restarts_since_new_support >= MAX_RESTARTS_SINCE_NEW_SUPPORT
        ):
            return 0
        has_weak_bound = design.n_columns > design.n_rows and bound < SETTINGS.weak_bound_share * best.value
        if has_weak_bound and tally.restarts_since_best < SETTINGS.max_failures:
            return SETTINGS.weak_bound_restarts
        return 0 if tally.has_settled(self._scheduled + self._extra) else SETTINGS.long_search_restarts
