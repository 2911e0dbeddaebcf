"""The two trees behind one interface, and which of them suits a problem."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from brexbench.core import checks
from brexbench.core.clock import Clock
from brexbench.core.design import Design, design_of
from brexbench.core.numerics.fractions import Relation
from brexbench.core.problem import Problem
from brexbench.core.terms import Terms
from brexbench.selection import exact_fits
from brexbench.selection.terms import absorption, rank_analysis
from brexbench.selection.terms import checkpoint as terms_checkpoint
from brexbench.selection.terms import search as terms_search
from brexbench.solvers import api, compiling, exact
from brexbench.solvers.branch_and_bound import search as columns_search
from brexbench.solvers.local_search import sweep
from brexbench.solvers.local_search.fit import fit
from brexbench.solvers.local_search.sized import BySize
from brexbench.solvers.search import checkpoints
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.options import ExactOptions
from brexbench.solvers.search.outcome import Model, Outcome
from brexbench.solvers.search.running import Control
from brexbench.solvers.search.sizes import Sizes

# Every size is searched up to this many columns: by sweeps, by the general walk, whose steps are dearer, and by terms.
_ALL_SIZES_SWEPT, _ALL_SIZES_WALKED, _ALL_SIZES_BY_TERMS = 250, 64, 120
# With more columns, the sizes go on past the best one by this many, or by this share of it.
_BEYOND, _BEYOND_SHARE = 10, 0.25
# Unasked, every size is proved for up to this many columns: for least squares, and for the losses with dearer nodes.
_FEW_COLUMNS, _FEW_TERMS = {True: 30, False: 15}, {True: 15, False: 8}
# The nodes that such proofs may take for one table. Hard tables of 30 columns need a third of the first number. Where
# columns are dependent a node costs ten times as much and bounds less, so only the smallest sizes are tried.
_NODES, _NODES_IF_DEPENDENT, _NODES_BY_TERMS = 100_000, 150, 400
# A table of up to this many columns is always filled to its last size, unless they are dependent.
_FILLED = 32
# Up to this many columns and entries, the tree over terms takes less time than compiling the other one does.
_SMALL_COLUMNS, _SMALL_ENTRIES = 13, 200_000
# Up to this many columns, the tree over terms is the faster one if some depend on others.
_FEW_DEPENDENT = 30
# Seconds for naming the dependent columns, and for looking at them before a tree is chosen.
_NAMING_SECONDS, _CHOOSING_SECONDS = 0.5, 2.0


def is_plain(design: Design) -> bool:
    """Whether there is no ridge and no box, so that a model's loss depends on its span alone."""
    _, ridge, lower, upper = (part[design.usable] for part in design.separable)
    return not ridge.any() and bool((lower == -math.inf).all() and (upper == math.inf).all())


class SearchTree(Protocol):
    """Attributes:
    terms: what enters together, and how a size is counted.
        starts_from_table: whether a search begins at the table's model, and so needs no local search of its own.
        lists_runners_up: whether it can find more than one best model.
    """

    terms: Terms
    starts_from_table: ClassVar[bool]
    lists_runners_up: ClassVar[bool]

    def ready(self) -> AbstractContextManager[None]:
        """Within this block nothing is compiled, and BLAS has one thread."""

    def by_size(self, design: Design, clock: Clock) -> Sizes:
        """A good model of every size up to `design.most`, by local search."""

    def begin(self, design: Design, goal: Goal, control: Control) -> tuple[Sizes, list[Relation]]:
        """The table that a search for this goal starts from, and any dependences that showed in making it."""

    def search(self, table: Sizes, goal: Goal, count: int, control: Control) -> Outcome:
        """The `count` best models, with a bound."""

    def complete(self, table: Sizes, outcome: Outcome, clock: Clock, every_size: bool) -> Outcome:
        """Enter the outcome of the main search in the table, and improve the other sizes in the time that is left."""

    def fill_up(self, table: Sizes, best: Model, clock: Clock) -> None:
        """Offer a model of the largest size that holds this one, unless a longer list of runners-up has shown it."""

    def is_small(self, design: Design) -> bool:
        """Whether proving every size is quick."""

    def nodes(self, table: Sizes) -> int:
        """The budget for proofs of sizes that nobody asked for."""

    def nodes_to_start(self, design: Design) -> int:
        """What setting up one search costs, in nodes."""


@dataclass
class ColumnTree:
    """The compiled tree, for one best model of single columns. Local search comes first, and gives it a start.

    Attributes:
        simplifies: whether a model is a span, so that the terms that stand for it must not depend on their order.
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

    def by_size(self, design: Design, clock: Clock) -> BySize:
        table = BySize(design, clock)
        table.fill(lambda size: True, clock)
        exact_fits.search(table, clock)
        return table

    def begin(self, design: Design, goal: Goal, control: Control) -> tuple[Sizes, list[Relation]]:
        columns_search.warn_if_no_bound(design, stacklevel=7)  # the caller of select
        clock = control.clock
        table = BySize(design, clock)
        tries_all_sizes = design.choices <= (_ALL_SIZES_SWEPT if table.swept else _ALL_SIZES_WALKED)

        def wanted(size: int) -> bool:
            best = table.best(goal)
            clock.report(goal.value(best.loss, best.size))
            control.between()
            return tries_all_sizes or size <= best.size + max(_BEYOND, _BEYOND_SHARE * best.size)

        wanted(0)
        table.fill(wanted, clock)
        exact_fits.search(table, clock)
        start = getattr(control.options, "start", None)
        if start is not None:
            table.offer_point(design.from_user(checks.floats("start", start)), clock)
        return table, self._dependencies(table, clock) if tries_all_sizes and not self.simplifies else []

    def _dependencies(self, table: BySize, clock: Clock) -> list[Relation]:
        """For the user's information, where the table ends early. The proof takes nothing from this."""
        design = table.design
        if not self._ends_early(table) or design.choices >= design.rows or design.separable.lambda2.any():
            return []
        if table.at_most(design.most).loss <= design.noise:
            return []
        up_to_rounding = Terms(design.terms.owner, by_rank=True)  # so that those up to rounding are named too
        found = rank_analysis.dependence(design, up_to_rounding, clock.child(_NAMING_SECONDS)).dependencies
        return [dependency._replace(left=None) for dependency in found]  # as this tree recomputes no column

    def search(self, table: Sizes, goal: Goal, count: int, control: Control) -> Outcome:
        assert isinstance(table, BySize) and count == 1
        first = table.fit(table.best(goal).size)
        return columns_search.minimise(table.design.with_most(goal.most), goal, first, control)

    def complete(self, table: Sizes, outcome: Outcome, clock: Clock, every_size: bool) -> Outcome:
        assert isinstance(table, BySize)
        if self.simplifies:
            outcome = terms_search.simplified(table.design, self.terms, outcome, clock)
        best = outcome.models[0]
        is_new = table.offer(best)
        table.models[best.size] = best  # its loss is from the rows themselves, and the table's may be from fewer
        if is_new:
            table.spread(best.size, clock, max(table.models))
            exact_fits.search(table, clock)
        return outcome

    def fill_up(self, table: Sizes, best: Model, clock: Clock) -> None:
        """Adding columns raises no loss."""
        design = table.design
        spare = np.flatnonzero((best.x == 0) & design.penalised & design.usable)
        support = np.union1d(np.flatnonzero(best.x), spare[: design.most - best.size])
        table.offer(fit(design, support, design.empty()[support], clock).model(design.size))

    def is_small(self, design: Design) -> bool:
        return design.choices <= _FEW_COLUMNS[design.loss.quadratic]

    def _ends_early(self, table: Sizes) -> bool:
        """Whether the last columns lowered the loss no further."""
        return max(table.models) < min(table.design.most, table.design.choices)

    def nodes(self, table: Sizes) -> int:
        columns = table.design.choices
        is_dependent = columns >= table.design.rows or (columns <= _FILLED and self._ends_early(table))
        return _NODES_IF_DEPENDENT if is_dependent else _NODES

    def nodes_to_start(self, design: Design) -> int:
        return 0


@dataclass
class TermTree:
    """The tree over terms, which also finds runners-up. The table of sizes gets whatever time the proof leaves.

    Attributes:
        stands_in: whether it is there only to spare the other tree's compilation. It then proves as many sizes.
    """

    problem: Problem
    terms: Terms
    stands_in: bool = False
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
        return Sizes(design, terms_search.by_size(design, self.terms, design.most, clock))

    def begin(self, design: Design, goal: Goal, control: Control) -> tuple[Sizes, list[Relation]]:
        return Sizes(design), []

    def search(self, table: Sizes, goal: Goal, count: int, control: Control) -> Outcome:
        design = table.design
        options = control.options
        if not table.models and getattr(options, "start", None) is None and exact_fits.expected(design):
            start = exact_fits.smallest(design, control.clock.child())  # which no stepwise search leads to
            control = control._replace(options=options.model_copy(update={"start": start}))
        return terms_search.best_models(design, self.terms, goal, count, control)

    def complete(self, table: Sizes, outcome: Outcome, clock: Clock, every_size: bool) -> Outcome:
        if not clock.expired() and (every_size or table.design.size <= _ALL_SIZES_BY_TERMS):
            table.take(self.by_size(table.design, clock).models.values())
        table.take(outcome.met)
        return outcome

    def fill_up(self, table: Sizes, best: Model, clock: Clock) -> None:
        """Its runners-up have."""

    def is_small(self, design: Design) -> bool:
        return self.stands_in or self.terms.count <= _FEW_TERMS[design.loss.quadratic]

    def nodes(self, table: Sizes) -> int:
        return _NODES if self.stands_in else _NODES_BY_TERMS

    def nodes_to_start(self, design: Design) -> int:
        return design.size


def _dependence(design: Design, terms: Terms, time_limit: float | None) -> rank_analysis.Dependence:
    compiling.for_selection()
    return rank_analysis.dependence(design, terms, Clock(min(_CHOOSING_SECONDS, (time_limit or math.inf) / 4)))


def _spares_compiling(design: Design, terms: Terms, options: ExactOptions, time_limit: float | None) -> bool:
    is_small = design.choices <= _SMALL_COLUMNS and design.rows * design.size <= _SMALL_ENTRIES
    if not is_small or options.checkpoint or options.scheduler or compiling.has_tree():
        return False
    return not exact_fits.expected(design) and _dependence(design, terms, time_limit).well_conditioned


def choose(problem: Problem, terms: Terms, count: int, options: ExactOptions, time_limit: float | None) -> SearchTree:
    """The faster of the trees that can search this problem. Both minimise the same."""
    design = design_of(problem)
    if count > 1 or not terms.single or absorption.kept_factor(design, terms):
        return TermTree(problem, terms)
    if _spares_compiling(design, terms, options, time_limit):
        return TermTree(problem, terms, stands_in=True)
    if not terms.by_rank:
        return ColumnTree(problem, terms)
    if str(checkpoints.peek(options.checkpoint, "format")) == terms_checkpoint.FORMAT:
        return TermTree(problem, terms)
    if _dependence(design, terms, time_limit).well_conditioned:  # so that each count is a rank
        return ColumnTree(problem, terms)
    # Without a ridge or a box the best model has independent columns.
    if is_plain(design) and design.choices > _FEW_DEPENDENT:
        return ColumnTree(problem, terms, simplifies=True)
    return TermTree(problem, terms)


def for_proof(tree: SearchTree, problem: Problem, criterion: str, time_limit: float | None) -> SearchTree:
    """The tree whose proof file states this problem. That of terms speaks of ranks, which may not be the counts."""
    design = design_of(problem)
    if isinstance(tree, ColumnTree) and tree.simplifies and problem.keep.size and criterion == "aicc":
        return TermTree(problem, tree.terms)  # as that counts the kept columns by their rank
    if isinstance(tree, ColumnTree) or tree.terms.by_rank or is_plain(design):
        return tree
    return tree if _dependence(design, tree.terms, time_limit).well_conditioned else ColumnTree(problem, tree.terms)
