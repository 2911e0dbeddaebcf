"""Convert a search's objective values and lower bounds to scores, and report them to the user.

The search treats all losses below the noise level as equal, so its bound need not hold for the true score. The loss of
the *full fit*, which has all columns, is a lower bound on every model's loss. It shows whether any model can be below
the noise level, and it gives a bound while the search has none. It is computed only once a search turns out to be slow,
or ends with a gap.

This is part of `select`, the best-subset selection. The *table* holds the best model found of each size. The `Goal` is
the objective, as a function of a model's loss and size. The *noise level* is the loss below which a fit counts as
exact, as only rounding error is left.
"""

import math
from typing import NamedTuple

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.selection.criteria import Criterion
from brexbench.selection.terms import rank_analysis
from brexbench.solvers.search.sizes import Sizes


class FullFitSettings(NamedTuple):
    """When the full fit is attempted, and for how long."""

    # One attempt is made after each of these numbers of seconds, so that a quick search never pays for it.
    attempt_after: tuple[float, ...] = (0.25, 5.0)
    # An attempt is made sooner if this share of the time limit has passed.
    attempt_after_share: float = 0.25
    # The time for the first attempt, even past the limit. The second gets half of the time that is left.
    first_attempt_seconds: float = 0.7


SETTINGS = FullFitSettings()


class ScoreTracker:
    """Reports scores and valid bounds to the user's `clock`, and computes the full fit when it is needed."""

    def __init__(self, criterion: Criterion, design: Design, clock: Clock) -> None:
        self.criterion = criterion
        self.clock = clock
        self._design = design
        self._lowest_loss = math.inf  # the lowest loss of any model found
        self._full_fit_bound: float | None = None  # a lower bound on the full fit's loss, once known
        self._has_bound = False
        self._attempts = 0

    def note_losses(self, table: Sizes) -> None:
        """Record the lowest loss of the models found so far."""
        self._lowest_loss = min(model.loss for model in table.models.values())

    def report(self, value: float, lower_bound: float | None, iterations: int | None) -> None:
        """Receive an objective value and a bound from the search, and report them as scores."""
        bound = -math.inf
        if lower_bound is not None and (self._full_fit_bound is not None or self._needs_no_full_fit(lower_bound)):
            bound = self._bound(lower_bound)
        self._has_bound = bound > -math.inf
        self.clock.report(self.criterion.from_goal(value), bound if self._has_bound else None, iterations=iterations)

    def bound_if_slow(self) -> None:
        """Attempt the full fit if the search has run for a while with no bound. Call this between two of its steps."""
        clock = self.clock
        if (
            self._full_fit_bound is not None
            or self._has_bound
            or (self._attempts and clock.remaining() < 2 * SETTINGS.first_attempt_seconds)
        ):
            return
        if clock.elapsed() >= min(SETTINGS.attempt_after[self._attempts], SETTINGS.attempt_after_share * clock.limit):
            self._attempt_full_fit()

    def final_bound(self, value: float) -> float:
        """Convert a bound on the objective to a bound on every model's true score, which is −∞ if there is none."""
        has_time = not self._attempts or self.clock.remaining() > 2 * SETTINGS.first_attempt_seconds
        if self._full_fit_bound is None and not self._needs_no_full_fit(value) and has_time:
            self._attempt_full_fit()
        return float(self._bound(value))

    def noise_level_matters(self, value: float) -> bool:
        """Return whether this bound on the objective may rely on treating losses below the noise level as equal."""
        return self.criterion.is_near_noise_level(value) and (self._full_fit_bound or 0.0) < self.criterion.noise_level

    def _needs_no_full_fit(self, value: float) -> bool:
        """Return whether this bound is so high that the full fit could neither raise it nor be needed to justify it."""
        goal = self.criterion.goal
        return value >= goal.cutoff(goal.value(self._lowest_loss, 0)) and not self.criterion.is_near_noise_level(value)

    def _bound(self, value: float) -> float:
        """Return the better of the search's bound and that of the full fit, as a score."""
        criterion = self.criterion
        of_full_fit = criterion.from_goal(self._full_fit_bound or 0.0) + float(criterion.costs[0])
        return of_full_fit if self.noise_level_matters(value) else max(criterion.from_goal(value), of_full_fit)

    def _attempt_full_fit(self) -> None:
        """Bound the loss of the full fit. The first attempt gets its time even if that goes past the limit."""
        if self._lowest_loss <= self.criterion.noise_level:
            self._full_fit_bound = 0.0  # only rounding error is left to bound
            return
        seconds = self.clock.remaining() / 2 if self._attempts else SETTINGS.first_attempt_seconds
        clock = self.clock.child(seconds) if seconds < self.clock.remaining() else Clock(seconds)
        self._attempts += 1
        bound = rank_analysis.loss_bound(self._design, clock)
        if bound > 0 or not clock.expired() or self._attempts == len(SETTINGS.attempt_after):
            self._full_fit_bound = bound
