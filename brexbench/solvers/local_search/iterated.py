"""Iterated local search over supports, with add, drop and swap moves.

A descent refits the moves in the order of their predicted change in the objective J0, and takes the first that
improves, until none does. A restart perturbs the current local minimum at random and descends again. Its result becomes
the current one if it is not much worse than the best. See Lourenço, Martin and Stützle, "Iterated local search" (2003).

The predictions can miss a useful column. The *check of additions* is an exact forward step, which finds any column
whose addition lowers J0.

A `Design` is the whole problem after centring and scaling. Its `usable` columns are those that can change a fit, and
its `penalised` ones count toward the size.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline
from brexbench.solvers.local_search.addition_check import AdditionCheck, heavy_tailed
from brexbench.solvers.local_search.fit import Fit, fit, fit_point, to_beat
from brexbench.solvers.local_search.moves import NO_COLUMNS, NONE, Move, Neighbourhood, apply
from brexbench.solvers.local_search.moves import SETTINGS as MOVE_SETTINGS


class IteratedSearchSettings(NamedTuple):
    """The tuning settings of iterated local search.

    Margins are multiples of the fall in the loss that justifies one more column. That is λ0, or more where the limit on
    the support size binds.
    """

    # A restart drops up to `max_dropped` columns and adds up to `max_added`. That is enough to leave a local minimum,
    # and few enough for the next descent to be short.
    max_dropped: int = 4
    max_added: int = 3
    # A local minimum within this margin of the best one is accepted, so that the search can cross barriers.
    acceptance_margin: float = 0.3
    # After `patience` restarts without an improvement, the margin widens, so that the search ranges farther.
    patience: int = 80
    wide_acceptance_margin: float = 1.0
    # After each run of this many restarts without an improvement, one drops half of the support, to reach a new region.
    diversification_period: int = 150

    # Except for least squares, a prediction can have the wrong sign, so moves predicted to lose this margin are tried.
    prediction_margin: float = 0.15
    # The predictions' Hessian is rebuilt when the rows' curvatures have changed by this fraction. A smaller value gives
    # better predictions, but discards the cached rows of the Hessian more often.
    max_curvature_change: float = 0.5
    # This tighter limit applies before a descent ends at a new best model, where a missed move would matter most.
    max_curvature_change_at_best: float = 0.02
    # From this support size, a fit is so expensive that several moves are tried in one.
    min_size_for_batches: int = 40
    # Such a batch may have one more move for every so many columns of the support. Larger batches fail more often.
    columns_per_batched_move: int = 4
    # The exact check of additions stops once it has found this many, since only the best of them is used.
    max_checked_additions: int = 8
    # The tables of visited supports are cleared at this many entries, which take about 50 MB.
    max_remembered_supports: int = 500_000

    # Without a time limit, the search stops after this many restarts. More trade time for better models.
    max_restarts: int = 250
    # It stops sooner if this many descents have led back to the best support, a sign that no better one is near.
    max_returns_to_best: int = 35
    # It also stops at this sum of squared support sizes over its steps. Only models of about 100 columns reach that.
    max_effort: float = 1e7


SETTINGS = IteratedSearchSettings()
# After this many restarts in a row that met no new support, a small problem has nothing left to visit.
MAX_RESTARTS_SINCE_NEW_SUPPORT = 4 * SETTINGS.diversification_period


def _key(support: list[int]) -> int:
    """Return a hash that ignores order and is the same in every process. A collision only hides one candidate."""
    return hash(frozenset(support))


@dataclass
class SearchCounts:
    """Counts of what a search has done, from which its caller decides when to stop it."""

    moves: int = 0
    effort: int = 0  # the sum of the squared support size over all steps
    returns_to_best: int = 0  # descents that led back to the best support since it was found
    restarts_since_new_support: int = 0  # since a descent last met a support for the first time
    restarts_since_best: int = 0  # since the best model was found

    def has_settled(self, restarts: int) -> bool:
        """Return whether the default stopping rule is met after this many restarts."""
        return (
            restarts >= SETTINGS.max_restarts
            or self.returns_to_best >= SETTINGS.max_returns_to_best
            or self.effort >= SETTINGS.max_effort
        )


class IteratedSearch:
    """Iterated local search on all the columns of one design.

    Attributes:
        best: the fit of lowest J0 so far that obeys the limit on the support size. At the start it is `first`.
        always_checks_additions: whether the predictions are so unreliable that each new best gets `check_additions`.
        check_was_complete: whether the last `check_additions` could afford to try every column.
    """

    def __init__(
        self, design: Design, first: Fit, clock: Clock, tally: SearchCounts, neighbourhood: Neighbourhood | None = None
    ) -> None:
        self.design = design
        self.clock = clock
        self.tally = tally
        if neighbourhood:
            self.neighbourhood = neighbourhood
        self.best = first
        self.always_checks_additions = heavy_tailed(design)
        self.check_was_complete = True
        self._accepted = first  # the local minimum that the next restart perturbs
        self._last_checked: Fit | None = None
        # What a column is worth: λ0, or at the size limit the loss that the best model's weakest column saves.
        self._column_worth = design.lambda0
        self._failed_targets: dict[int, float] = {}  # for each support tried, a J0 that it did not beat
        self._descent_ends: dict[int, float] = {}  # for each support that a descent passed, the J0 at which it ended

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self.design)

    def set_best(self, best: Fit) -> None:
        self.best = best
        self.tally.returns_to_best = 0
        self.tally.restarts_since_best = 0

    def _try_moves(self, current: Fit, moves: list[Move], target: float) -> Fit | None:
        """Return the fit after these moves if its J0 is below `target`, and otherwise None."""
        support, start = apply(current, moves)
        key = _key(support)
        if self._failed_targets.get(key, -math.inf) >= target:
            return None
        trial = fit(self.design, np.array(support, np.int64), np.array(start), self.clock, target)
        if trial.j0 < target:
            return trial
        self._failed_targets[key] = target
        return None

    def _batches(self, current: Fit, moves: list[Move]) -> list[list[Move]]:
        """Return the improving moves that can be made together, then the better half of them, and so on."""
        batch = []
        added = set()
        free_places = self.design.max_support - current.size
        for move in moves:
            is_addition = move.dropped == NONE
            if move.change < 0 and move.added not in added and (free_places > 0 or not is_addition):
                batch.append(move)
                if move.added != NONE:
                    added.add(move.added)
                if is_addition:
                    free_places -= 1
        batches = []
        while len(batch) > 1:
            batches.append(batch)
            batch = batch[: len(batch) // 2]
        return batches

    def _first_improvement(self, current: Fit, banned: Ints) -> Fit | None:
        """Refit the ranked moves that add no `banned` column, and return the first fit with a lower J0."""
        design = self.design
        target = to_beat(design, current.j0)
        if not target > 0:
            return None
        max_change = 0.0 if design.loss.quadratic else SETTINGS.prediction_margin * self._column_worth
        may_add = current.size < design.max_support
        uses_batches = current.size >= SETTINGS.min_size_for_batches
        count = MOVE_SETTINGS.n_candidates
        if uses_batches:
            count += current.size // SETTINGS.columns_per_batched_move
        try:
            with deadline.binding(self.clock):  # long computations raise `Expired` once the time is up
                moves = self.neighbourhood.ranked(current, banned, max_change, may_add, count)
        except deadline.Expired:
            return None
        trials = self._batches(current, moves) if uses_batches else []
        trials += [[move] for move in moves[: MOVE_SETTINGS.n_candidates]]
        for trial in trials:
            better = self._try_moves(current, trial, target)
            if better is not None or self.clock.expired():
                return better
        return None

    def _step(self, current: Fit, banned: Ints) -> Fit | None:
        """Return a better neighbour, or None at a local minimum or when the time is up."""
        if self.clock.expired():
            return None
        self.tally.effort += current.support.size**2
        self.neighbourhood.reweight(current, SETTINGS.max_curvature_change)
        better = self._first_improvement(current, banned)
        ends_at_new_best = better is None and current.j0 < self.best.j0
        if ends_at_new_best and self.neighbourhood.reweight(current, SETTINGS.max_curvature_change_at_best):
            better = self._first_improvement(current, banned)
        if better is not None:
            self.tally.moves += 1
        return better

    def shrink_to_limit(self, current: Fit) -> Fit:
        """Drop the weakest columns of a fit until it obeys the limit on the support size (backward elimination)."""
        while (surplus := current.size - self.design.max_support) > 0:
            self.neighbourhood.reweight(current, SETTINGS.max_curvature_change)
            weakest = np.argsort(self.neighbourhood.drop_costs(current))[: current.size]
            if self.clock.expired():
                choices = [weakest[:surplus]]
            elif surplus > 1:
                choices = [weakest[: surplus // 2]]
            else:  # the last column to drop is chosen by refitting a few candidates
                choices = list(weakest[: SETTINGS.max_dropped, None])
            fits = [
                fit(self.design, np.delete(current.support, drop), np.delete(current.coefficients, drop), self.clock)
                for drop in choices
            ]
            current = min(fits, key=lambda trial: trial.j0)
        return current

    def _local_minimum(self, current: Fit) -> tuple[Fit, float]:
        """Descend to a local minimum, or to a support from which an earlier descent has already continued.

        Return the last fit, and the J0 at which this descent or that earlier one ended.
        """
        passed = []
        while (key := _key(current.support.tolist())) not in self._descent_ends:
            passed.append(key)
            self.tally.restarts_since_new_support = 0
            better = self._step(current, NO_COLUMNS)
            if better is None:
                break
            current = better
        final_j0 = min(self._descent_ends.get(key, math.inf), current.j0)
        self._descent_ends.update(dict.fromkeys(passed, final_j0))
        return current, final_j0

    def _descend_and_accept(self, start: Fit) -> bool:
        """Descend from `start`, and apply the acceptance criterion. Return whether the result is a new best model."""
        design = self.design
        result, final_j0 = self._local_minimum(start)
        if to_beat(design, final_j0) <= self.best.j0:
            self.tally.returns_to_best += 1
        improved = result.j0 < to_beat(design, self.best.j0)
        if improved:
            self.set_best(result)
        if result is self.best and result.size == design.max_support > 0 and not self.clock.expired():
            self._column_worth = max(design.lambda0, float(self.neighbourhood.drop_costs(result).min()))
        is_patient = self.tally.restarts_since_best < SETTINGS.patience
        margin = SETTINGS.acceptance_margin if is_patient else SETTINGS.wide_acceptance_margin
        if result.j0 < max(self._accepted.j0, self.best.j0 + margin * self._column_worth):
            self._accepted = result
        return improved

    def descend(self, start: Fit) -> None:
        """Descend from a fit, which may exceed the limit on the support size."""
        if self._descend_and_accept(self.shrink_to_limit(start)) and self.always_checks_additions:
            self.check_additions()

    def descend_from(self, x: Floats) -> None:
        """Descend from the fit on the support of x."""
        self.descend(fit_point(self.design, x, self.clock))

    def check_additions(self) -> bool:
        """Improve `best` until no added column lowers its J0, whatever is predicted. Return whether it changed."""
        design = self.design
        before = self.best
        while self._last_checked is not self.best and design.max_support and not self.clock.expired():
            best = self._last_checked = self.best
            # At the size limit an added column must replace one, so it should be worth a good part of the weakest.
            worth = design.lambda0 if best.size < design.max_support else max(design.lambda0, self._column_worth / 2)
            check = AdditionCheck(design, best, self.clock)
            additions = check.additions(min_decrease=worth + best.j0 - to_beat(design, best.j0))
            found = list(islice(additions, SETTINGS.max_checked_additions))
            self.check_was_complete = check.complete
            better = min(map(self.shrink_to_limit, found), key=lambda trial: trial.j0, default=best)
            if better.j0 < to_beat(design, best.j0):
                self.always_checks_additions = True
                self.tally.moves += 1
                self._descend_and_accept(better)
        return self.best is not before

    def _perturb(self, current: Fit, diversify: bool, rng: np.random.Generator) -> tuple[Fit, Ints]:
        """Drop a few random columns, or half to `diversify`, and add a few. Return the fit, and the dropped columns."""
        design = self.design
        droppable = rng.permutation(np.flatnonzero(design.penalised[current.support]))
        n_dropped = droppable.size // 2 + 1 if diversify else rng.integers(1, SETTINGS.max_dropped + 1)
        dropped = droppable[:n_dropped]
        is_addable = design.usable.copy()
        is_addable[current.support] = False
        addable = np.flatnonzero(is_addable)
        free_places = design.max_support - current.size + dropped.size
        n_added = min(int(rng.integers(0, SETTINGS.max_added + 1)), addable.size, free_places)
        added = rng.choice(addable, n_added, replace=False)
        support = np.append(np.delete(current.support, dropped), added)
        start = np.append(np.delete(current.coefficients, dropped), np.zeros(added.size))
        return fit(design, support, start, self.clock), current.support[dropped]

    def restart(self, rng: np.random.Generator) -> None:
        """Perturb the accepted model, descend with its dropped columns banned, and then descend with all columns."""
        if len(self._failed_targets) + len(self._descent_ends) > SETTINGS.max_remembered_supports:
            self._failed_targets = {}
            self._descent_ends = {}
        self.tally.restarts_since_new_support += 1
        self.tally.restarts_since_best += 1
        diversify = self.tally.restarts_since_best % SETTINGS.diversification_period == 0
        current, banned = self._perturb(self._accepted, diversify, rng)
        while (better := self._step(current, banned)) is not None:
            current = better
        if diversify:  # the new region is accepted however high its J0 is
            self._accepted = current
        self.descend(current)
