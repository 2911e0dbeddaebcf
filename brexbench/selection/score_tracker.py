"""From a search's values to scores, and from its bounds to bounds on the true score."""

import math

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.selection.criteria import Criterion
from brexbench.selection.terms import rank_analysis
from brexbench.solvers.search.sizes import Sizes

# The fit of all columns is tried once a search has run for each of these seconds, or for a share of its limit.
_PATIENCE = (0.25, 5.0)
_PATIENT_SHARE = 0.25
# The first try takes at most this long, and so does one after the time is up. The second gets half of the time left.
_BRIEF = 0.7


class ScoreTracker:
    """No model's loss is below that of the fit of all columns, and no bound that the user's `clock` hears is either.

    That fit is made only once a search is slow, or has ended with a gap.
    """

    def __init__(self, criterion: Criterion, design: Design, clock: Clock) -> None:
        self.criterion = criterion
        self.clock = clock
        self._design = design
        self._lowest_loss = math.inf  # of any model found. A bound above its score needs no help from the full fit
        self._full_fit_bound: float | None = None  # a bound on the full fit's, once that is settled
        self._has_bound = False
        self._attempts = 0

    def note_losses(self, table: Sizes) -> None:
        self._lowest_loss = min(model.loss for model in table.models.values())

    def hear(self, value: float, lower_bound: float | None, iterations: int | None) -> None:
        """Pass on a value and a bound of the goal."""
        bound = -math.inf
        if lower_bound is not None and (self._full_fit_bound is not None or self._needs_no_full_fit(lower_bound)):
            bound = self._bound(lower_bound)
        self._has_bound = bound > -math.inf
        self.clock.report(self.criterion.from_goal(value), bound if self._has_bound else None, iterations=iterations)

    def bound_if_slow(self) -> None:
        """For the time between two steps of the search."""
        clock = self.clock
        if self._full_fit_bound is not None or self._has_bound or (self._attempts and clock.remaining() < 2 * _BRIEF):
            return
        if clock.elapsed() >= min(_PATIENCE[self._attempts], _PATIENT_SHARE * clock.limit):
            self._attempt_full_fit()

    def final_bound(self, value: float) -> float:
        """A bound on every model's score without the floor, from a bound on the goal. It is −∞ if there is none."""
        has_time = not self._attempts or self.clock.remaining() > 2 * _BRIEF
        if self._full_fit_bound is None and not self._needs_no_full_fit(value) and has_time:
            self._attempt_full_fit()
        return float(self._bound(value))

    def noise_level_matters(self, value: float) -> bool:
        """Whether this bound on the goal may owe something to the floor."""
        return self.criterion.is_near_noise_level(value) and (self._full_fit_bound or 0.0) < self.criterion.noise_level

    def _needs_no_full_fit(self, value: float) -> bool:
        goal = self.criterion.goal
        return value >= goal.cutoff(goal.value(self._lowest_loss, 0)) and not self.criterion.is_near_noise_level(value)

    def _bound(self, value: float) -> float:
        criterion = self.criterion
        of_full_fit = criterion.from_goal(self._full_fit_bound or 0.0) + float(criterion.costs[0])
        return of_full_fit if self.noise_level_matters(value) else max(criterion.from_goal(value), of_full_fit)

    def _attempt_full_fit(self) -> None:
        """Fit all columns. The first try gets its time even if that goes past the limit."""
        if self._lowest_loss <= self.criterion.noise_level:
            self._full_fit_bound = 0.0  # only rounding error is left to bound
            return
        seconds = self.clock.remaining() / 2 if self._attempts else _BRIEF
        clock = self.clock.child(seconds) if seconds < self.clock.remaining() else Clock(seconds)
        self._attempts += 1
        bound = rank_analysis.loss_bound(self._design, clock)
        if bound > 0 or not clock.expired() or self._attempts == len(_PATIENCE):
            self._full_fit_bound = bound
