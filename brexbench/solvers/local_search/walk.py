"""Descents by add, drop and swap on one design, from given starts and from perturbations of where they end."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline
from brexbench.solvers.local_search import widths
from brexbench.solvers.local_search.addition_check import AdditionCheck, heavy_tailed
from brexbench.solvers.local_search.fit import Fit, fit, fit_point, to_beat
from brexbench.solvers.local_search.moves import CANDIDATES, NONE, NOTHING, Move, Neighbourhood, apply

# A restart drops up to this many columns and adds up to this many: enough to leave a minimum, and few to repair.
_MOST_DROPPED, _MOST_ADDED = 4, 3
# Restarts go on from a point this many prices above the best, to cross ridges, and from farther once progress stalls.
_SLACK, _STALLED_SLACK = 0.3, 1.0
# After this many restarts without progress it has stalled. After each SPELL of them, the walk leaves its region.
_PATIENCE, SPELL = 80, 150
# Second-order predictions can be wrong in sign, so for curved losses a predicted rise of this many prices is tried.
_CEILING = 0.15
# AᵀWA is renewed when W has drifted by the first share; and by the second, before a new best is accepted.
_DRIFT, _FINAL_DRIFT = 0.5, 0.02
# A batch has up to one move for this many columns.
_COLUMNS_PER_MOVE = 4
# AdditionCheck stops at this many hidden columns, and takes the best.
_HIDDEN = 8
# The supports that are remembered, about 50 MB.
_REMEMBERED = 500_000
# A search has settled after this many restarts, or once so many have led straight back to the best support.
_RESTARTS, _RETURNS = 250, 35
# Also once the steps' squared support sizes add up to this, which only models of about 100 or more reach.
_EFFORT = 1e7
# After this many restarts that met no new support, a small problem has nothing left to visit.
EXHAUSTED = 4 * SPELL


def _key(support: list[int]) -> int:
    """A hash that ignores order and is the same in every process. A collision only hides one candidate."""
    return hash(frozenset(support))


@dataclass
class Tally:
    """What a search has done, for deciding when to stop it."""

    moves: int = 0
    effort: int = 0  # the steps' squared support sizes
    returns: int = 0  # descents that led back to the best support since it was found
    idle: int = 0  # restarts since one met a new support
    stalled: int = 0  # restarts since the best was found

    def has_settled(self, restarts: int) -> bool:
        return restarts >= _RESTARTS or self.returns >= _RETURNS or self.effort >= _EFFORT


class Walk:
    """`best` is the lowest J0 met so far, within `design.most`. It starts as `first`."""

    def __init__(
        self, design: Design, first: Fit, clock: Clock, tally: Tally, neighbourhood: Neighbourhood | None = None
    ) -> None:
        self.design = design
        self.clock = clock
        self.tally = tally
        if neighbourhood:
            self.neighbourhood = neighbourhood
        self.best = self._current = first
        self.careful = heavy_tailed(design)  # whether each new best is scrutinised
        self.complete = True  # whether the last scrutiny tried every column
        self._scrutinised: Fit | None = None
        self._price = design.lambda0  # what a column is worth near the best model: λ0, or more at the size limit
        self._floors: dict[int, float] = {}  # for each support tried, a J0 that it does not beat
        self._ends: dict[int, float] = {}  # for each support that a free descent passed, the J0 at which it ended

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self.design)

    def adopt(self, best: Fit) -> None:
        self.best = best
        self.tally.returns = 0
        self.tally.stalled = 0

    def _refit(self, at: Fit, moves: list[Move], target: float) -> Fit | None:
        """The fit after these moves, if its J0 is below `target`."""
        support, start = apply(at, moves)
        key = _key(support)
        if self._floors.get(key, -math.inf) >= target:
            return None
        trial = fit(self.design, np.array(support, np.int64), np.array(start), self.clock, target)
        if trial.j0 < target:
            return trial
        self._floors[key] = target
        return None

    def _batches(self, at: Fit, moves: list[Move]) -> list[list[Move]]:
        """The gainful moves that can be made together, then the better half of them, and so on."""
        together = []
        added = set()
        room = self.design.most - at.size
        for move in moves:
            if move.change < 0 and move.added not in added and (move.dropped != NONE or room > 0):
                together.append(move)
                added |= {move.added} - {NONE}
                room -= move.dropped == NONE
        return [together[: len(together) >> halvings] for halvings in range(len(together).bit_length() - 1)]

    def _improve(self, at: Fit, banned: Ints) -> Fit | None:
        """The first of the ranked moves that lowers J0 after a refit."""
        design = self.design
        large = at.size >= widths.FEWEST_FOR_BATCHES
        target = to_beat(design, at.j0)
        ceiling = 0.0 if design.loss.quadratic else _CEILING * self._price
        count = CANDIDATES + large * (at.size // _COLUMNS_PER_MOVE)
        if not target > 0:
            return None
        try:
            with deadline.binding(self.clock):
                moves = self.neighbourhood.ranked(at, banned, ceiling, at.size < design.most, count)
        except deadline.Expired:
            return None
        for batch in (self._batches(at, moves) if large else []) + [[move] for move in moves[:CANDIDATES]]:
            better = self._refit(at, batch, target)
            if better is not None or self.clock.expired():
                return better
        return None

    def _step(self, at: Fit, banned: Ints) -> Fit | None:
        """A better neighbour. A would-be new best is checked again with up-to-date curvature."""
        if self.clock.expired():
            return None
        self.tally.effort += at.support.size**2
        self.neighbourhood.reweight(at, _DRIFT)
        better = self._improve(at, banned)
        if better is None and at.j0 < self.best.j0 and self.neighbourhood.reweight(at, _FINAL_DRIFT):
            better = self._improve(at, banned)
        self.tally.moves += better is not None
        return better

    def shrunk(self, at: Fit) -> Fit:
        """`at` less its weakest columns, until it is within the size limit."""
        while (surplus := at.size - self.design.most) > 0:
            self.neighbourhood.reweight(at, _DRIFT)
            weakest = np.argsort(self.neighbourhood.drop_costs(at))[: at.size]
            # Far above the limit, drop half of the surplus at once. The last drop is chosen by refitting.
            if self.clock.expired():
                choices = [weakest[:surplus]]
            else:
                choices = [weakest[: surplus // 2]] if surplus > 1 else list(weakest[:_MOST_DROPPED, None])
            fits = [
                fit(self.design, np.delete(at.support, i), np.delete(at.coefficients, i), self.clock) for i in choices
            ]
            at = min(fits, key=lambda trial: trial.j0)
        return at

    def _descend(self, at: Fit) -> bool:
        """Descend to a local minimum, or until the way on is known. Return whether that is a new best."""
        design = self.design
        tally = self.tally
        passed = []
        while (key := _key(at.support.tolist())) not in self._ends:
            passed.append(key)
            tally.idle = 0
            better = self._step(at, NOTHING)
            if better is None:
                break
            at = better
        end = min(self._ends.get(key, math.inf), at.j0)
        self._ends.update(dict.fromkeys(passed, end))
        tally.returns += to_beat(design, end) <= self.best.j0
        improved = at.j0 < to_beat(design, self.best.j0)
        if improved:
            self.adopt(at)
        if at is self.best and at.size == design.most > 0 and not self.clock.expired():
            self._price = max(design.lambda0, float(self.neighbourhood.drop_costs(at).min()))
        slack = _SLACK if tally.stalled < _PATIENCE else _STALLED_SLACK
        if at.j0 < max(self._current.j0, self.best.j0 + slack * self._price):
            self._current = at
        return improved

    def descend(self, at: Fit) -> None:
        if self._descend(self.shrunk(at)) and self.careful:
            self.confirm()

    def descend_from(self, x: Floats) -> None:
        self.descend(fit_point(self.design, x, self.clock))

    def confirm(self) -> bool:
        """Go on until no added column lowers J0, whatever the predictions say. Return whether one did."""
        design = self.design
        before = self.best
        while self._scrutinised is not self.best and design.most and not self.clock.expired():
            at = self._scrutinised = self.best
            # At the size limit an added column must replace one, so it should be worth a good part of the weakest.
            price = design.lambda0 if at.size < design.most else max(design.lambda0, self._price / 2)
            scrutiny = AdditionCheck(design, at, self.clock)
            found = list(islice(scrutiny.additions(price + at.j0 - to_beat(design, at.j0)), _HIDDEN))
            self.complete = scrutiny.complete
            better = min(map(self.shrunk, found), key=lambda trial: trial.j0, default=at)
            if better.j0 < to_beat(design, at.j0):
                self.careful = True
                self.tally.moves += 1
                self._descend(better)
        return self.best is not before

    def restart(self, rng: np.random.Generator) -> None:
        """Drop a few coordinates and add a few, descend without the dropped ones, then descend freely."""
        design = self.design
        tally = self.tally
        at = self._current
        if len(self._floors) + len(self._ends) > _REMEMBERED:
            self._floors = {}
            self._ends = {}
        tally.idle += 1
        tally.stalled += 1
        movable = np.flatnonzero(design.penalised[at.support])
        # After a long spell without progress, leave the region: drop about half, and go on from wherever that ends.
        leaving = tally.stalled % SPELL == 0
        dropped = rng.permutation(movable)[: movable.size // 2 + 1 if leaving else rng.integers(1, _MOST_DROPPED + 1)]
        outside = design.usable.copy()
        outside[at.support] = False
        pool = np.flatnonzero(outside)
        room = design.most - at.size + dropped.size
        added = rng.choice(pool, min(int(rng.integers(0, _MOST_ADDED + 1)), pool.size, room), replace=False)
        support = np.append(np.delete(at.support, dropped), added)
        start = np.append(np.delete(at.coefficients, dropped), np.zeros(added.size))
        banned = at.support[dropped]
        at = fit(design, support, start, self.clock)
        while (better := self._step(at, banned)) is not None:
            at = better
        if leaving:
            self._current = at
        self.descend(at)
