"""A clock that turns a search's values into scores, and its bounds into bounds on the true score."""

import math

from brexbench.model.design import Design
from brexbench.search.clock import Callback, Clock
from brexbench.search.tree.bounds.floor import least_loss
from brexbench.selection.criteria import Criterion

# A search that has run for this many seconds, or for this share of its limit, can afford the fit of all columns.
_PATIENCE, _PATIENT_SHARE = 0.25, 0.25
# That fit may take half of the time left, or these seconds if that is more, which keeps a stop within a second.
_GRACE = 0.7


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
        self._least_loss: float | None = None

    def report(self, j0: float, lower_bound: float | None = None, seconds: float | None = None) -> None:
        bound = None
        if lower_bound is not None and (self._least_loss is not None or self._is_ample(lower_bound)):
            bound = self._bound(lower_bound)
        super().report(self.criterion.from_goal(j0), None if bound == -math.inf else bound, seconds)
        slow = self.elapsed() >= min(_PATIENCE, _PATIENT_SHARE * self.limit)
        if slow and not (lower_bound is not None and self._is_ample(lower_bound)):
            self._fit_all()

    def final_bound(self, value: float) -> float:
        """A bound on every model's score without the floor, from a bound on the goal. It is −∞ if there is none."""
        if not self._is_ample(value):
            self._fit_all()
        return self._bound(value)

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
        if self._least_loss is not None:
            return
        self._least_loss = least_loss(self._design)
