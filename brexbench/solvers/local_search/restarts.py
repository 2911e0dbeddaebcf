"""Iterated local search on a whole design. The walk itself runs on a smaller copy, where there is one."""

from functools import cache
from typing import Any

import numpy as np

from brexbench.core import checks
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline
from brexbench.core.problem import Problem
from brexbench.solvers.brex import methods, relaxation
from brexbench.solvers.brex.descent import DescentOptions
from brexbench.solvers.brex.screened import ScreenedDescent
from brexbench.solvers.local_search import reduced, slabs, widths
from brexbench.solvers.local_search.addition_check import AdditionCheck
from brexbench.solvers.local_search.fit import Fit, evaluated, fit_point
from brexbench.solvers.local_search.walk import Tally, Walk

# FBS only has to come near a good support, and less near where a tree search follows.
_ROUGH = DescentOptions(tolerance=1e-3, max_iterations=200)
_HASTY = DescentOptions(tolerance=1e-3, max_iterations=20)
# A choice of columns costs several passes over A, so after a new best it is renewed only every so many restarts.
_RENEWAL = 40
# The share of a renewed choice that is drawn at random, so that a stalled search meets every column in the end.
_DRAWN = 0.25


def warm_up(*_: object) -> None:
    """Compile or load what an ordinary problem does not reach: the fit for dependent columns, and scrutiny."""
    _exercise()


@cache
def _exercise() -> None:
    design = Design(Problem(np.ones((2, 2)), [0.0, 1.0], lambda0=1.0))
    AdditionCheck(design, fit_point(design, np.ones(2), Clock()), Clock())


def _fbs(design: Design, at: Fit, options: DescentOptions, clock: Clock) -> Floats:
    beta = relaxation.build(design, relaxation.BRexOptions())[0]
    descent = ScreenedDescent(design, options, clock.child())
    descent.restart(at.point(design.size))
    methods.fbs(descent, beta, options.tolerance)
    return descent.x


def _hasty_fbs(design: Design, at: Fit, clock: Clock) -> Floats:
    """Its first steps read all of A, so on a large design it keeps to the columns most correlated with the residual."""
    if design.size < widths.FEWEST_FOR_HASTY_SHARE or design.matrix.values.size < widths.FEWEST_ENTRIES_FOR_HASTY_SHARE:
        return _fbs(design, at, _HASTY, clock)
    cosines = np.abs(design.correlations(at.residual)) / np.where(design.usable, design.norms, np.inf)
    strongest = np.argsort(-cosines)[: int(widths.HASTY_SHARE * design.size)]
    columns = np.unique(np.concatenate([at.support, strongest, np.flatnonzero(~design.penalised)]))
    first = at._replace(support=np.searchsorted(columns, at.support))
    x = np.zeros(design.size)
    x[columns] = _fbs(reduced.narrowed(design, columns), first, _HASTY, clock)
    return x


class LocalSearch:
    """`best` is the lowest J0 met so far with at most `design.most` penalised columns."""

    def __init__(self, design: Design, clock: Clock, seed: int) -> None:
        self.design = design
        self.clock = clock
        self.rng = np.random.default_rng(seed)
        self.tally = Tally()
        inner = reduced.compressed(design, clock)
        self._full = self._walk = Walk(inner, fit_point(inner, inner.empty(), clock), clock, self.tally)
        self._columns: Ints | None = None  # those of `_walk`, if it has only some
        self._chosen_at = self._full.best
        self._working = widths.WORKING_SET
        self._restarts = 0
        self._source: Fit | None = None
        self._best = self._full.best

    @property
    def j0(self) -> float:
        """That of `best`, to rounding error and at no cost."""
        return self._full.best.j0

    @property
    def best(self) -> Fit:
        at = self._full.best
        if self._full.design is self.design:
            return at
        if self._source is not at:  # it needs the residuals of the real rows, but no further steps
            self._source, self._best = at, evaluated(self.design, at)
        return self._best

    @property
    def complete(self) -> bool:
        """Whether `confirm` could afford to try every column."""
        return self._full.complete

    def ask(self, question: slabs.Question, at: Fit) -> Floats:
        """About every column. The rows of AᵀWA that this search has are used, and new ones are kept."""
        return slabs.ask(question, self._full.design, at, lambda: self._full.neighbourhood)

    def _narrow(self, drawn: float = 0.0) -> None:
        """Start a walk among the columns that promise most at the best model, unless time runs out first."""
        full = self._full
        at = self._full.best
        try:
            with deadline.binding(self.clock):
                merits = self.ask(lambda moves, fit, _: moves.merits(fit), at)
        except deadline.Expired:
            return
        count = min(self._working + 2 * at.size, full.design.size)
        chosen = np.argsort(merits)[: int(count * (1 - drawn))]
        others = self.rng.integers(full.design.size, size=int(count * drawn))
        self._columns = np.unique(np.concatenate([at.support, chosen, others]))
        self._chosen_at = at
        first = at._replace(support=np.searchsorted(self._columns, at.support))
        self._walk = Walk(reduced.narrowed(full.design, self._columns), first, self.clock, self.tally)

    def _collect(self) -> None:
        at = self._walk.best
        if self._columns is not None and at.j0 < self._full.best.j0:
            self._full.best = at._replace(support=self._columns[at.support])

    def _settle(self) -> None:
        """Choose columns and descend among them, until a choice made at the best model cannot improve it."""
        self._collect()
        while self._columns is not None and self._chosen_at is not self._full.best and not self.clock.expired():
            self._narrow()
            self._walk.descend(self._walk.best)
            self._collect()

    def begin(self, start: Any = None, hasty: bool = False) -> None:
        """Descend from the user's `start`, or else from where FBS ends on the relaxation."""
        self._working = widths.HASTY_WORKING_SET if hasty else widths.WORKING_SET
        if start is not None:
            self._full.descend_from(self.design.from_user(checks.floats("start", start)))
        if self.design.size > widths.MOST_WITHOUT_WORKING_SET and not self.clock.expired():
            self._narrow()
        walk = self._walk
        design = self._walk.design
        if start is None and design.lambda0 > 0 and design.loss.bounded_curvature:
            x = _hasty_fbs(design, walk.best, self.clock) if hasty else _fbs(design, walk.best, _ROUGH, self.clock)
            # Where FBS all but interpolates the data, growing a model is cheaper and better than pruning that one.
            if np.count_nonzero(x) <= max(self.design.rows / 2, widths.MOST_TO_PRUNE):
                walk.descend_from(x)
        if walk.best.size == 0:
            walk.descend(walk.best)
        if walk.careful:
            walk.confirm()
        self._settle()

    def descend_from(self, x: Floats) -> None:
        """Descend from the support of x, less its weakest columns if it has too many."""
        full = self._full
        before = full.best
        at = full.shrunk(fit_point(full.design, x, self.clock))
        if self._columns is not None and at.j0 < before.j0 and not full.careful:
            full.adopt(at)  # and the descent keeps to the columns that promise most there
        else:
            full.descend(at)
        if full.best is not before:
            self._settle()

    def restart(self) -> None:
        """Perturb the current model, and descend again."""
        self._restarts += 1
        if self._columns is not None and self._working < widths.WORKING_SET:
            self._working = widths.WORKING_SET
            self._narrow()
        if self._columns is not None and self._restarts % _RENEWAL == 0:
            stalled = self.tally.stalled > 0 and self._restarts % (4 * _RENEWAL) == 0
            if stalled or self._chosen_at is not self._full.best:
                self._narrow(_DRAWN)
                self._walk.descend(self._walk.best)
        self._walk.restart(self.rng)
        self._collect()

    def confirm(self) -> bool:
        """Go on until no added column lowers J0. Return whether that found a better model."""
        before = self._full.best
        self._settle()
        while self._full.confirm():
            self._settle()
        return self._full.best is not before
