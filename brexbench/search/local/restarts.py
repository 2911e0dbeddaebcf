"""Iterated local search: descents from a start, and from perturbations of where they end."""

import math
from typing import Any

import numpy as np

from brexbench.kernels.jit import Floats, Ints
from brexbench.model import brex, checks, losses
from brexbench.model.design import Design
from brexbench.search.clock import Clock
from brexbench.search.local.fit import Fit, fit, fit_point
from brexbench.search.local.moves import Neighbourhood, apply
from brexbench.search.proximal.descent import BREX, Descent, ProximalOptions

_NOTHING = np.empty(0, np.int64)
_PATIENCE, SPELL = 80, 150
_REMEMBERED = 500_000


def _key(support: list[int]) -> int:
    """A hash that ignores order and is the same in every process. A collision only hides one candidate."""
    return hash(frozenset(support))


class LocalSearch:
    """Iterated local search. `best` is the lowest J0 met so far."""

    def __init__(self, design: Design, clock: Clock, seed: int) -> None:
        self.design, self.clock, self.rng = design, clock, np.random.default_rng(seed)
        self.neighbourhood = Neighbourhood(design)
        self.best = self._current = fit_point(design, design.empty(), clock)
        self.moves = self.effort = self.returns = self.idle = self._stalled = 0
        self._floors: dict[int, float] = {}  # for each support tried, a J0 that it does not beat
        self._ends: dict[int, float] = {}  # for each support that a free descent passed, the J0 at which it ended
        # Second-order predictions can be wrong in sign, so for curved losses a predicted small loss is tried too.
        self._ceiling = 0.0 if design.loss.kind == losses.LS else 0.15 * design.lambda0

    def begin(self, start: Any = None) -> None:
        """Descend from the user's `start`, or else from where FBS ends on the relaxation."""
        design = self.design
        if start is None and design.lambda0 > 0:
            penalty = brex.build(design, brex.BRexOptions())[0]
            descent = Descent(
                design, BREX, penalty, design.empty(), ProximalOptions(tolerance=1e-3, max_iterations=200)
            )
            descent.run(self.clock)
            # Where FBS all but interpolates the data, growing a model is cheaper and better than pruning that one.
            if np.count_nonzero(descent.x) <= max(design.rows / 2, 50):
                self.descend_from(descent.x)
        elif start is not None:
            self.descend_from(design.from_user(checks.floats("start", start)))
        if self.best.size == 0:
            self.descend_from(design.empty())

    def descend_from(self, x: Floats) -> None:
        """Descend from the support of x, less its weakest columns if it has too many."""
        design = self.design
        strength = np.abs(x) * design.norms * design.paid
        surplus = np.argsort(-strength)[design.most :]
        x = x.copy()
        x[surplus[design.paid[surplus]]] = 0.0
        self._descend(fit_point(design, x, self.clock))

    def _improve(self, at: Fit, banned: Ints) -> Fit | None:
        """The first of the ranked moves that lowers J0 after a refit."""
        target = at.j0 * (1 - 1e-11)
        for dropped, added in self.neighbourhood.ranked(at, banned, self._ceiling, at.size < self.design.most):
            support, start = apply(at, dropped, added)
            key = _key(support)
            if self._floors.get(key, -math.inf) >= target:
                continue
            trial = fit(self.design, np.array(support, np.int64), np.array(start), self.clock, target)
            if trial.j0 < target:
                return trial
            self._floors[key] = target
            if self.clock.expired():
                break
        return None

    def _step(self, at: Fit, banned: Ints) -> Fit | None:
        """A better neighbour. A would-be new best is checked again with up-to-date curvature."""
        if self.clock.expired():
            return None
        self.effort += at.support.size**2
        self.neighbourhood.reweight(at, 0.5)
        better = self._improve(at, banned)
        if better is None and at.j0 < self.best.j0 and self.neighbourhood.reweight(at, 0.02):
            better = self._improve(at, banned)
        self.moves += better is not None
        return better

    def _descend(self, at: Fit) -> None:
        """Descend to a local minimum, or until the way on is known from an earlier descent."""
        passed = []
        while (key := _key(at.support.tolist())) not in self._ends:
            passed.append(key)
            self.idle = 0
            if (better := self._step(at, _NOTHING)) is None:
                break
            at = better
        end = min(self._ends.get(key, math.inf), at.j0)
        self._ends.update(dict.fromkeys(passed, end))
        self.returns += end <= self.best.j0 * (1 + 1e-11)
        if at.j0 < self.best.j0 * (1 - 1e-11):
            self.best, self.returns, self._stalled = at, 0, 0
        # Restarts go on from a slightly worse point too, to cross ridges, and from farther once progress has stalled.
        slack = (0.3 if self._stalled < _PATIENCE else 1.0) * self.design.lambda0
        if at.j0 < max(self._current.j0, self.best.j0 + slack):
            self._current = at

    def restart(self) -> None:
        """Drop a few coordinates and add a few, descend without the dropped ones, then descend freely."""
        design, rng, at = self.design, self.rng, self._current
        if len(self._floors) + len(self._ends) > _REMEMBERED:
            self._floors, self._ends = {}, {}
        self.idle += 1
        movable = np.flatnonzero(design.paid[at.support])
        # After a long spell without progress, leave the region: drop about half, and go on from wherever that ends.
        self._stalled += 1
        leaving = self._stalled % SPELL == 0
        dropped = rng.permutation(movable)[: movable.size // 2 + 1 if leaving else rng.integers(1, 5)]
        outside = design.usable.copy()
        outside[at.support] = False
        pool = np.flatnonzero(outside)
        room = design.most - at.size + dropped.size
        added = rng.choice(pool, min(int(rng.integers(0, 4)), pool.size, room), replace=False)
        support = np.append(np.delete(at.support, dropped), added)
        start = np.append(np.delete(at.coefficients, dropped), np.zeros(added.size))
        banned, at = at.support[dropped], fit(design, support, start, self.clock)
        while (better := self._step(at, banned)) is not None:
            at = better
        if leaving:
            self._current = at
        self._descend(at)
