"""Run iterated local search on a whole problem: find a starting point, and keep a large problem cheap.

The search starts from a few steps of forward-backward splitting (FBS) on the B-rex relaxation, which replaces the ℓ0
term by a continuous, nonconvex penalty. A least-squares problem with many rows is first compressed to an equivalent one
with few. With many columns, the search runs on a working set of the most promising ones, which is chosen again as the
best model changes.

Moves are ranked by a quadratic model of the loss, which can miss a useful column. The *check of additions* is an exact
forward step, which finds any column whose addition lowers the objective. Where the model is unreliable
(`always_checks_additions`), each new best fit gets that check. A *restart* perturbs the current fit at random, and
descends again.

A `Design` is the whole problem after centring and scaling. Its `usable` columns are those that can change a fit, and
its `penalised` ones count toward the size. J0 is the objective: the loss, with any ridge term, plus λ0 for each
nonzero.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from brexbench.core import checks
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline
from brexbench.core.problem import Problem
from brexbench.solvers.brex import methods, relaxation
from brexbench.solvers.brex.descent import DescentOptions
from brexbench.solvers.brex.screened import ScreenedDescent
from brexbench.solvers.local_search import column_blocks, reduced
from brexbench.solvers.local_search.addition_check import AdditionCheck
from brexbench.solvers.local_search.fit import Fit, evaluated, fit_point
from brexbench.solvers.local_search.iterated import IteratedSearch, SearchCounts


class LocalSearchSettings(NamedTuple):
    """The tuning settings of the start and of the working set.

    A truncated start is a cheaper one, for use where branch-and-bound follows and will improve the model anyway.
    """

    # FBS only has to come near a good support, since the descent refits it.
    fbs: DescentOptions = DescentOptions(tolerance=1e-3, max_iterations=200)
    truncated_fbs: DescentOptions = DescentOptions(tolerance=1e-3, max_iterations=20)
    # The first steps of FBS read all of A, so on a large problem a truncated start uses this fraction of the columns.
    truncated_fbs_fraction: float = 0.2
    # A problem is large in that sense if it has at least this many columns and this many entries.
    truncated_fbs_min_columns: int = 1000
    truncated_fbs_min_entries: float = 1e6
    # A support from FBS with more columns than half the rows is discarded, unless it has at most this many, which are
    # cheap to prune.
    max_size_always_pruned: int = 50

    # Ranking the moves takes time in proportion to the number of columns, so beyond this many a working set is used.
    max_columns_without_working_set: int = 6000
    # Its size, besides two columns for each one in the model. A larger set misses fewer moves, but slows every step.
    working_set_size: int = 2000
    # Its size after a truncated start, until the first restart.
    truncated_working_set_size: int = 500
    # Choosing it costs several passes over A, so after an improvement it is chosen again only every so many restarts.
    reselection_period: int = 40
    # Without an improvement there is less to gain, so it is chosen again only every so many.
    stalled_reselection_period: int = 160
    # This fraction of such a set is drawn at random, so that a stalled search meets every column in the end.
    random_fraction: float = 0.25


SETTINGS = LocalSearchSettings()


@cache
def warm_up() -> None:
    """Compile or load the kernels that few problems reach, for dependent columns and the check of additions."""
    design = Design(Problem(np.ones((2, 2)), [0.0, 1.0], lambda0=1.0))
    AdditionCheck(design, fit_point(design, np.ones(2), Clock()), Clock())


def _fbs(design: Design, start: Fit, options: DescentOptions, clock: Clock) -> Floats:
    brex_penalty = relaxation.build(design, relaxation.BRexOptions())[0]
    descent = ScreenedDescent(design, options, clock.child())
    descent.restart(start.point(design.n_columns))
    methods.fbs(descent, brex_penalty, options.tolerance)
    return descent.x


def _truncated_fbs(design: Design, start: Fit, clock: Clock) -> Floats:
    """Take a few steps of FBS. On a large problem, use only the columns most correlated with the residual."""
    n_entries = design.matrix.values.size
    if design.n_columns < SETTINGS.truncated_fbs_min_columns or n_entries < SETTINGS.truncated_fbs_min_entries:
        return _fbs(design, start, SETTINGS.truncated_fbs, clock)
    correlations = np.abs(design.correlations(start.residual)) / np.where(design.usable, design.norms, np.inf)
    strongest = np.argsort(-correlations)[: int(SETTINGS.truncated_fbs_fraction * design.n_columns)]
    columns = np.unique(np.concatenate([start.support, strongest, np.flatnonzero(~design.penalised)]))
    renumbered = start._replace(support=np.searchsorted(columns, start.support))
    x = np.zeros(design.n_columns)
    x[columns] = _fbs(reduced.restrict_columns(design, columns), renumbered, SETTINGS.truncated_fbs, clock)
    return x


class LocalSearch:
    """The local search of one problem. Call `initialise` or `descend_from`, and then `restart` as often as wanted."""

    def __init__(self, design: Design, clock: Clock, seed: int) -> None:
        self.design = design
        self.clock = clock
        self.rng = np.random.default_rng(seed)
        self.tally = SearchCounts()
        compressed = reduced.compressed(design, clock)
        # `_full` has all the columns, and holds the best model. `_active` is the search on the working set, if there
        # is one, and otherwise the same object.
        self._full = IteratedSearch(compressed, fit_point(compressed, compressed.empty(), clock), clock, self.tally)
        self._active = self._full
        self._working_set: Ints | None = None
        self._working_set_size = SETTINGS.working_set_size
        self._working_set_chosen_at = self._full.best
        self._restarts = 0
        # The last best fit to the compressed rows that was asked for, and the same fit on the original rows.
        self._compressed_best: Fit | None = None
        self._uncompressed_best = self._full.best

    @property
    def j0(self) -> float:
        """The objective value of `best`, to within rounding error. Unlike `best`, it takes no computation."""
        return self._full.best.j0

    @property
    def best(self) -> Fit:
        """The fit of lowest J0 so far within the size limit, with the residuals of the original rows."""
        best = self._full.best
        if self._full.design is self.design:
            return best
        if self._compressed_best is not best:
            self._compressed_best, self._uncompressed_best = best, evaluated(self.design, best)
        return self._uncompressed_best

    @property
    def check_was_complete(self) -> bool:
        """Whether the last `check_additions` could afford to try every column."""
        return self._full.check_was_complete

    def score_columns(self, score: column_blocks.ColumnScore, fitted: Fit) -> Floats:
        """Return the `score` of every column at a fit. This shares the search's cached rows of the Hessian."""
        return column_blocks.score_columns(score, self._full.design, fitted, lambda: self._full.neighbourhood)

    def _choose_working_set(self, random_fraction: float = 0.0) -> None:
        """Start a search on the columns whose moves are most promising at the best model, unless the time runs out."""
        design, best = self._full.design, self._full.best
        try:
            with deadline.binding(self.clock):  # long products raise `Expired` once the time is up
                changes = self.score_columns(
                    lambda neighbourhood, fitted, _: neighbourhood.best_change_by_column(fitted), best
                )
        except deadline.Expired:
            return
        count = min(self._working_set_size + 2 * best.size, design.n_columns)
        promising = np.argsort(changes)[: int(count * (1 - random_fraction))]
        drawn = self.rng.integers(design.n_columns, size=int(count * random_fraction))
        self._working_set = np.unique(np.concatenate([best.support, promising, drawn]))
        self._working_set_chosen_at = best
        renumbered = best._replace(support=np.searchsorted(self._working_set, best.support))
        self._active = IteratedSearch(
            reduced.restrict_columns(design, self._working_set), renumbered, self.clock, self.tally
        )

    def _working_set_is_stale(self) -> bool:
        return self._working_set is not None and self._working_set_chosen_at is not self._full.best

    def _update_best(self) -> None:
        """Copy the best model on the working set to the full search, if it is better."""
        found = self._active.best
        if self._working_set is not None and found.j0 < self._full.best.j0:
            self._full.best = found._replace(support=self._working_set[found.support])

    def _descend_on_working_sets(self) -> None:
        """Choose a working set and descend on it, until a set chosen at the best model cannot improve that model."""
        self._update_best()
        while self._working_set_is_stale() and not self.clock.expired():
            self._choose_working_set()
            self._active.descend(self._active.best)
            self._update_best()

    def _descend_from_relaxation(self, truncated: bool) -> None:
        search = self._active
        if truncated:
            x = _truncated_fbs(search.design, search.best, self.clock)
        else:
            x = _fbs(search.design, search.best, SETTINGS.fbs, self.clock)
        # If FBS nearly interpolates the data, growing a model from nothing is cheaper and better than pruning this one.
        if np.count_nonzero(x) <= max(self.design.n_rows / 2, SETTINGS.max_size_always_pruned):
            search.descend_from(x)

    def initialise(self, start: ArrayLike | None = None, truncated: bool = False) -> None:
        """Make the first descent: from the user's `start`, or else from the result of FBS or the empty model."""
        self._working_set_size = SETTINGS.truncated_working_set_size if truncated else SETTINGS.working_set_size
        if start is not None:
            self._full.descend_from(self.design.from_user(checks.floats("start", start)))
        if self.design.n_columns > SETTINGS.max_columns_without_working_set and not self.clock.expired():
            self._choose_working_set()
        search = self._active
        if start is None and search.design.lambda0 > 0 and search.design.loss.bounded_curvature:
            self._descend_from_relaxation(truncated)
        if search.best.size == 0:
            search.descend(search.best)
        if search.always_checks_additions:
            search.check_additions()
        self._descend_on_working_sets()

    def descend_from(self, x: Floats) -> None:
        """Descend from the support of x, without its weakest columns if it exceeds the limit on the support size."""
        full = self._full
        before = full.best
        start = full.shrink_to_limit(fit_point(full.design, x, self.clock))
        if self._working_set is not None and start.j0 < before.j0 and not full.always_checks_additions:
            full.set_best(start)  # the descent follows below, on a working set that is chosen for this model
        else:
            full.descend(start)
        if full.best is not before:
            self._descend_on_working_sets()

    def _maintain_working_set(self) -> None:
        """Enlarge the working set after a truncated start, and choose it again when that is due."""
        if self._working_set_size < SETTINGS.working_set_size:
            self._working_set_size = SETTINGS.working_set_size
            self._choose_working_set()
        due_if_improved = self._restarts % SETTINGS.reselection_period == 0
        due_if_stalled = self._restarts % SETTINGS.stalled_reselection_period == 0
        if (due_if_improved and self._working_set_is_stale()) or (
            due_if_stalled and self.tally.restarts_since_best > 0
        ):
            self._choose_working_set(SETTINGS.random_fraction)
            self._active.descend(self._active.best)

    def restart(self) -> None:
        """Perturb the current model, and descend again."""
        self._restarts += 1
        if self._working_set is not None:
            self._maintain_working_set()
        self._active.restart(self.rng)
        self._update_best()

    def check_additions(self) -> bool:
        """Improve `best` until no added column, in the working set or not, lowers J0. Return whether it changed."""
        before = self._full.best
        self._descend_on_working_sets()
        while self._full.check_additions():
            self._descend_on_working_sets()
        return self._full.best is not before
