"""One interface to the two branch-and-bound searches, and the choice between them.

`ColumnTree` is the compiled search of the solver "exact", which finds one best model of single columns. `TermTree` is
the search in the package `terms`, which also handles terms of several columns and finds the runners-up. Both fill a
*table of sizes*, which holds the best model found of each size.

This is part of `select`, the best-subset selection. A *term* is a set of columns that enter a model together, such as
the dummies of a factor. *Kept* columns are those that the user forces into every model. A `Design` is the whole problem
after centring and scaling, and its `separable` part holds the penalties and the box. Its `usable` columns are those
that can change a fit, and its `penalised` ones count toward the size. The `Goal` is the objective, as a function of a
model's loss and size. The *noise level* is the loss below which a fit counts as exact, as only rounding error is left.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from brexbench.core import checks
from brexbench.core.clock import Clock
from brexbench.core.design import Design, design_of
from brexbench.core.numerics.fractions import LinearDependency
from brexbench.core.problem import Problem
from brexbench.core.terms import Terms
from brexbench.selection import exact_fits
from brexbench.selection.terms import absorption, rank_analysis
from brexbench.selection.terms import checkpoint as terms_checkpoint
from brexbench.selection.terms import search as terms_search
from brexbench.solvers import api, compiling, exact
from brexbench.solvers.branch_and_bound import search as columns_search
from brexbench.solvers.local_search import sweep
from brexbench.solvers.local_search.by_size import BestBySize
from brexbench.solvers.local_search.fit import fit
from brexbench.solvers.search import checkpoints
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.options import ExactOptions
from brexbench.solvers.search.outcome import Model, Outcome
from brexbench.solvers.search.running import Control
from brexbench.solvers.search.sizes import Sizes


class TreeSettings(NamedTuple):
    """Tuning settings for the choice of a tree, and for the effort that goes into the table of sizes."""

    # Local search tries every size for up to this many columns, if it can use the sweep operator.
    all_sizes_by_sweeps: int = 250
    # The same limit for the general local search, whose steps cost more.
    all_sizes_by_refitting: int = 64
    # The same limit for the tree over terms. With more columns, the table could take longer than the proof.
    all_sizes_by_terms: int = 120
    # With more columns than that, the table goes past the best size by this many sizes.
    sizes_beyond_best: int = 10
    # It goes past the best size by this share of it, if that is more.
    share_beyond_best: float = 0.25
    # By default, every size is proved for up to this many columns with least squares.
    proved_columns_ls: int = 30
    # The same limit for the other losses, whose nodes cost more.
    proved_columns: int = 15
    # The same limit on the number of terms, for the tree over terms with least squares.
    proved_terms_ls: int = 15
    # The same limit on the number of terms for the other losses.
    proved_terms: int = 8
    # The nodes that these proofs may take for one table. Hard tables of 30 columns need a third of them.
    nodes: int = 100_000
    # With dependent columns, a node costs ten times as much and has a weaker bound, so only the smallest sizes are
    # tried.
    nodes_if_dependent: int = 150
    # The same budget for the tree over terms, whose nodes are not compiled.
    nodes_by_terms: int = 400
    # With up to this many columns, local search reaches the last size unless the columns are dependent.
    always_filled: int = 32
    # With up to this many columns, the tree over terms takes less time than compiling the other tree.
    small_columns: int = 13
    # That holds only while the matrix has at most this many entries.
    small_entries: int = 200_000
    # With up to this many columns, the tree over terms is the faster one if some columns depend on others.
    few_dependent_columns: int = 30
    # The time for finding linear dependencies that are only reported to the user.
    naming_seconds: float = 0.5
    # The time for the rank analysis that decides which tree is used.
    choosing_seconds: float = 2.0


SETTINGS = TreeSettings()


def is_plain(design: Design) -> bool:
    """Return whether there is no ridge and no box, so that a model's loss depends only on the span of its columns."""
    _, ridge, lower, upper = (part[design.usable] for part in design.separable)
    return not ridge.any() and bool((lower == -math.inf).all() and (upper == math.inf).all())


class SearchTree(Protocol):
    """A branch-and-bound search, together with the local search that goes with it.

    Attributes:
        terms: which columns enter together, and how a model's size is counted.
        starts_from_table: whether a search starts from the table's model, and so needs no local search of its own.
        lists_runners_up: whether it can find more than one best model.
    """

    terms: Terms
    starts_from_table: ClassVar[bool]
    lists_runners_up: ClassVar[bool]

    def ready(self) -> AbstractContextManager[None]:
        """Compile what the search needs. Inside this context nothing is compiled, and BLAS has one thread."""

    def by_size(self, design: Design, clock: Clock) -> Sizes:
        """Find a good model of every size by local search."""

    def begin(self, design: Design, goal: Goal, control: Control) -> tuple[Sizes, list[LinearDependency]]:
        """Return the table of sizes that a search starts from, and any linear dependencies that were noticed."""

    def search(self, table: Sizes, goal: Goal, count: int, control: Control) -> Outcome:
        """Find the `count` best models, with a lower bound."""

    def start_from(self, table: Sizes, models: list[Model]) -> None:
        """Give the next search these models as incumbents."""

    def complete(self, table: Sizes, outcome: Outcome, clock: Clock, every_size: bool) -> Outcome:
        """Enter the outcome of the main search in the table, and improve the other sizes in the time that is left."""

    def fill_up(self, table: Sizes, best: Model, clock: Clock) -> None:
        """Add to the table a model of the largest size that contains `best`."""

    def is_small(self, design: Design) -> bool:
        """Return whether proving the best model of every size is quick."""

    def nodes(self, table: Sizes) -> int:
        """Return the node budget for proving the sizes, for when the user has not asked for those proofs."""

    def nodes_to_start(self, design: Design) -> int:
        """Return the cost of setting up one search, as a number of nodes."""


@dataclass
class ColumnTree:
    """The compiled search for one best model of single columns. Local search gives it its first incumbent.

    Attributes:
        simplifies: whether models with the same span count as one. The best model is then replaced by the
            representative of its span, which does not depend on the order of the columns.
    """

    problem: Problem
    terms: Terms
    simplifies: bool = False
    starts_from_table: ClassVar[bool] = True
    lists_runners_up: ClassVar[bool] = False

    @contextmanager
    def ready(self) -> Iterator[None]:
        with api.warmed_up(exact.SOLVER, self.problem, ExactOptions()):
            sweep.warm_up()
            yield

    def by_size(self, design: Design, clock: Clock) -> BestBySize:
        table = BestBySize(design, clock)
        table.fill(lambda size: True, clock)
        exact_fits.search(table, clock)
        return table

    def begin(self, design: Design, goal: Goal, control: Control) -> tuple[Sizes, list[LinearDependency]]:
        columns_search.warn_if_no_bound(design, stacklevel=7)  # The warning points at the caller of `select`.
        clock = control.clock
        table = BestBySize(design, clock)
        tries_all_sizes = design.n_candidates <= (
            SETTINGS.all_sizes_by_sweeps if table.swept else SETTINGS.all_sizes_by_refitting
        )

        def wanted(size: int) -> bool:
            best = table.best(goal)
            clock.report(goal.value(best.loss, best.size))
            control.between()
            return tries_all_sizes or size <= best.size + max(
                SETTINGS.sizes_beyond_best, SETTINGS.share_beyond_best * best.size
            )

        wanted(0)
        table.fill(wanted, clock)
        exact_fits.search(table, clock)
        start = getattr(control.options, "start", None)
        if start is not None:
            table.offer_point(design.from_user(checks.floats("start", start)), clock)
        if tries_all_sizes and not self.simplifies:
            return table, self._dependencies(table, clock)
        return table, []

    def _dependencies(self, table: BestBySize, clock: Clock) -> list[LinearDependency]:
        """Find the linear dependencies, if the table of sizes ends early.

        They are only reported, and no proof uses them.
        """
        design = table.design
        if not self._ends_early(table) or design.n_candidates >= design.n_rows or design.separable.lambda2.any():
            return []
        if table.at_most(design.max_support).loss <= design.noise:
            return []
        up_to_rounding = Terms(design.terms.owner, by_rank=True)  # This also finds dependencies up to rounding.
        found = rank_analysis.dependence(design, up_to_rounding, clock.child(SETTINGS.naming_seconds)).dependencies
        return [dependency._replace(remainder=None) for dependency in found]  # This tree recomputes no column.

    def search(self, table: Sizes, goal: Goal, count: int, control: Control) -> Outcome:
        assert isinstance(table, BestBySize) and count == 1
        first = table.fit(table.best(goal).size)
        return columns_search.minimise(table.design.with_max_support(goal.max_support), goal, first, control)

    def start_from(self, table: Sizes, models: list[Model]) -> None:
        table.update(models)

    def complete(self, table: Sizes, outcome: Outcome, clock: Clock, every_size: bool) -> Outcome:
        assert isinstance(table, BestBySize)
        if self.simplifies:
            outcome = terms_search.simplified(table.design, self.terms, outcome, clock)
        best = outcome.models[0]
        is_new = table.offer(best)
        table.models[best.size] = best  # Its loss is from the original rows, and the table's may be from reduced ones.
        if is_new:
            table.spread(best.size, clock, max(table.models))
            exact_fits.search(table, clock)
        return outcome

    def fill_up(self, table: Sizes, best: Model, clock: Clock) -> None:
        """Add unused columns to `best` up to the largest size, which cannot raise its loss."""
        design = table.design
        spare = np.flatnonzero((best.x == 0) & design.penalised & design.usable)
        support = np.union1d(np.flatnonzero(best.x), spare[: design.max_support - best.size])
        table.offer(fit(design, support, design.empty()[support], clock).model(design.n_columns))

    def is_small(self, design: Design) -> bool:
        return design.n_candidates <= (SETTINGS.proved_columns_ls if design.loss.quadratic else SETTINGS.proved_columns)

    def _ends_early(self, table: Sizes) -> bool:
        """Return whether the table stops short of the largest size, because further columns did not lower the loss."""
        return max(table.models) < min(table.design.max_support, table.design.n_candidates)

    def nodes(self, table: Sizes) -> int:
        columns = table.design.n_candidates
        is_dependent = columns >= table.design.n_rows or (columns <= SETTINGS.always_filled and self._ends_early(table))
        return SETTINGS.nodes_if_dependent if is_dependent else SETTINGS.nodes

    def nodes_to_start(self, design: Design) -> int:
        return 0


@dataclass
class TermTree:
    """The search over terms, which also finds runners-up. The table of sizes gets the time that the proof leaves.

    Attributes:
        stands_in: whether it is used only to avoid compiling the other tree. It then proves as many sizes as that tree
            would.
        incumbents: the models that the next search starts with.
    """

    problem: Problem
    terms: Terms
    stands_in: bool = False
    incumbents: Sequence[Model] = ()
    starts_from_table: ClassVar[bool] = False
    lists_runners_up: ClassVar[bool] = True

    @contextmanager
    def ready(self) -> Iterator[None]:
        compiling.for_selection()
        if exact_fits.expected(design_of(self.problem)):
            compiling.ready("swap")
            sweep.warm_up()
        with threadpool_limits(1):
            yield

    def by_size(self, design: Design, clock: Clock) -> Sizes:
        return Sizes(design, terms_search.by_size(design, self.terms, design.max_support, clock))

    def begin(self, design: Design, goal: Goal, control: Control) -> tuple[Sizes, list[LinearDependency]]:
        return Sizes(design), []

    def search(self, table: Sizes, goal: Goal, count: int, control: Control) -> Outcome:
        design = table.design
        options = control.options
        if not table.models and getattr(options, "start", None) is None and exact_fits.expected(design):
            start = exact_fits.smallest(design, control.clock.child())  # Stepwise search would not find it.
            control = control._replace(options=options.model_copy(update={"start": start}))
        incumbents = self.incumbents
        self.incumbents = ()
        return terms_search.best_models(design, self.terms, goal, count, control, incumbents)

    def start_from(self, table: Sizes, models: list[Model]) -> None:
        self.incumbents = models

    def complete(self, table: Sizes, outcome: Outcome, clock: Clock, every_size: bool) -> Outcome:
        if not clock.expired() and (every_size or table.design.n_columns <= SETTINGS.all_sizes_by_terms):
            table.update(self.by_size(table.design, clock).models.values())
        table.update(outcome.other_sizes)
        return outcome

    def fill_up(self, table: Sizes, best: Model, clock: Clock) -> None:
        """Do nothing, since a longer list of runners-up has already found that model."""

    def is_small(self, design: Design) -> bool:
        limit = SETTINGS.proved_terms_ls if design.loss.quadratic else SETTINGS.proved_terms
        return self.stands_in or self.terms.count <= limit

    def nodes(self, table: Sizes) -> int:
        return SETTINGS.nodes if self.stands_in else SETTINGS.nodes_by_terms

    def nodes_to_start(self, design: Design) -> int:
        return design.n_columns


def _dependence(design: Design, terms: Terms, time_limit: float | None) -> rank_analysis.Dependence:
    """Analyse the rank of the columns, within a small part of the time limit."""
    compiling.for_selection()
    return rank_analysis.dependence(design, terms, Clock(min(SETTINGS.choosing_seconds, (time_limit or math.inf) / 4)))


def _spares_compiling(design: Design, terms: Terms, options: ExactOptions, time_limit: float | None) -> bool:
    """Return whether the tree over terms would finish this problem before the other tree is compiled."""
    is_small = (
        design.n_candidates <= SETTINGS.small_columns and design.n_rows * design.n_columns <= SETTINGS.small_entries
    )
    if not is_small or options.checkpoint or options.scheduler or compiling.has_tree():
        return False
    return not exact_fits.expected(design) and _dependence(design, terms, time_limit).well_conditioned


def choose(problem: Problem, terms: Terms, count: int, options: ExactOptions, time_limit: float | None) -> SearchTree:
    """Return the faster of the trees that can search this problem. Both minimise the same objective."""
    design = design_of(problem)
    if count > 1 or not terms.single:
        return TermTree(problem, terms)
    has_few_choices = design.n_candidates <= SETTINGS.few_dependent_columns
    if absorption.kept_factor(design, terms) and (has_few_choices or absorption.has_too_many_columns(design)):
        return TermTree(problem, terms)
    if _spares_compiling(design, terms, options, time_limit):
        return TermTree(problem, terms, stands_in=True)
    if not terms.by_rank:
        return ColumnTree(problem, terms)
    if str(checkpoints.peek(options.checkpoint, "format")) == terms_checkpoint.FORMAT:
        return TermTree(problem, terms)
    if _dependence(design, terms, time_limit).well_conditioned:  # Each count is then a rank.
        return ColumnTree(problem, terms)
    # Without a ridge or a box the best model has independent columns.
    if is_plain(design) and design.n_candidates > SETTINGS.few_dependent_columns:
        return ColumnTree(problem, terms, simplifies=True)
    return TermTree(problem, terms)


def for_proof(tree: SearchTree, problem: Problem, criterion: str, time_limit: float | None) -> SearchTree:
    """Return the tree whose proof file states this problem.

    A proof by the tree over terms measures sizes as ranks, so it cannot be used where sizes are counts that may differ
    from the ranks.
    """
    design = design_of(problem)
    if isinstance(tree, ColumnTree) and tree.simplifies and problem.keep.size and criterion == "aicc":
        return TermTree(problem, tree.terms)  # AICc then counts the kept columns by their rank.
    if isinstance(tree, ColumnTree) or tree.terms.by_rank or is_plain(design):
        return tree
    return tree if _dependence(design, tree.terms, time_limit).well_conditioned else ColumnTree(problem, tree.terms)
