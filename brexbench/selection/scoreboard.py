"""A clock that turns a search's values into scores, and its bounds into bounds on the true score."""

import math

from brexbench.model.design import Design
from brexbench.search.clock import Callback, Clock
from brexbench.search.terms.search import full_fit_bound
from brexbench.selection.criteria import Criterion

# The fit of all columns is tried once a search has run for each of these seconds, or for a share of its limit.
_PATIENCE = (0.25, 5.0)
_PATIENT_SHARE = 0.25
# The first try takes at most this long, which keeps a stop within a second. The second gets half of the time left.
_BRIEF = 0.7


class Scoreboard(Clock):
    """No model's loss is below that of the fit of all columns, and no bound that this clock passes on is either.

    That fit is made only once a search is slow, or has ended with a gap.

    Attributes:
        lowest_loss: of any model found. A bound above its score needs no help from the full fit.
    """

    def __init__(self, criterion: Criterion, design: Design, limit: float | None, callback: Callback | None) -> None:
        super().__init__(limit, callback)
        self.criterion = criterion
        self.lowest_loss = math.inf
        self._design = design
        self._least_loss: float | None = None  # until the full fit is settled
        self._tries = 0

    def report(
        self, j0: float, lower_bound: float | None = None, seconds: float | None = None, iterations: int | None = None
    ) -> None:
        bound = None
        if lower_bound is not None and (self._least_loss is not None or self._is_ample(lower_bound)):
            bound = self._bound(lower_bound)
        super().report(self.criterion.from_goal(j0), None if bound == -math.inf else bound, seconds, iterations)
        if self._least_loss is None and bound is None and not (self._tries and self.remaining() < 2 * _BRIEF):
            due = min(_PATIENCE[self._tries], _PATIENT_SHARE * self.limit)
            if self.elapsed() >= due:
                self._fit_all()

    def final_bound(self, value: float) -> float:
        """A bound on every model's score without the floor, from a bound on the goal. It is −∞ if there is none."""
        if self._least_loss is None and not self._is_ample(value) and (not self._tries or self.remaining() > _BRIEF):
            self._fit_all()
        return float(self._bound(value))

    def floor_matters(self, value: float) -> bool:
        """Whether this bound on the goal may owe something to the floor."""
        return self.criterion.rests_on_floor(value) and (self._least_loss or 0.0) < self.criterion.floor

    def _is_ample(self, value: float) -> bool:
        goal = self.criterion.goal
        return value >= goal.cutoff(goal.value(self.lowest_loss, 0)) and not self.criterion.rests_on_floor(value)

    def _bound(self, value: float) -> float:
        criterion = self.criterion
        of_full_fit = criterion.from_goal(self._least_loss or 0.0) + float(criterion.costs[0])
        return of_full_fit if self.floor_matters(value) else max(criterion.from_goal(value), of_full_fit)

    def _fit_all(self) -> None:
        if self.lowest_loss <= self.criterion.floor:
            self._least_loss = 0.0  # only rounding error is left to bound
            return
        was_stopped = self.stopped
        seconds = max(self.remaining() / 2, _BRIEF) if self._tries else _BRIEF
        clock = Clock(seconds, lambda _: self.expired() and self.stopped and not was_stopped)
        clock.report(0.0)  # a clock asks its callback only once it has a point
        self._tries += 1
        bound = full_fit_bound(self._design, clock)
        if bound > 0 or not clock.expired() or self._tries == len(_PATIENCE):
            self._least_loss = bound
