"""Columns that are chosen singly: local search fills a table of sizes, and the compiled tree proves."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from brexbench.model import checks
from brexbench.model.design import Design
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.goal import priced
from brexbench.search.local import sweep
from brexbench.search.local.sized import BySize
from brexbench.search.proofs.file import Statement, writing
from brexbench.search.terms.search import best_models
from brexbench.search.tree.search import Proof, warn_if_no_bound
from brexbench.selection import exact_fits, sizes
from brexbench.selection.criteria import Criterion
from brexbench.selection.finding import Finding, Found, Sizes
from brexbench.selection.floor import exact_loss
from brexbench.selection.scoreboard import Scoreboard
from brexbench.selection.whole import related_columns
from brexbench.solvers import api, exact

# Every size is searched up to this many columns: by sweeps, and by the general walk, whose steps are dearer.
_ALL_SIZES = {True: 250, False: 64}
# With more columns, the sizes go on past the best one by this many, or by this share of it.
_BEYOND, _BEYOND_SHARE = 10, 0.25
# Unasked, every size is proved for up to this many columns: for least squares, and for the losses with dearer nodes.
_FEW_COLUMNS = {True: 30, False: 15}
# The nodes that such proofs may take for one table. Hard tables of 30 columns need a third of the first number. Where
# columns are dependent a node costs ten times as much and bounds less, so only the smallest sizes are tried.
_NODES, _NODES_IF_DEPENDENT = 100_000, 150
# With more columns, the size that cross-validation chose gets this part of those nodes.
_PART_FOR_ONE = 10
# Naming the dependent columns may take this long.
_SURVEY_SECONDS = 0.5


def _budget(table: BySize) -> int:
    """The nodes for proofs that nobody asked for."""
    return _NODES_IF_DEPENDENT if sizes.dependent(table) else _NODES


def _as_sizes(table: BySize, proved: set[int]) -> Sizes:
    models = {size: Found(model.x, model.loss, size) for size, model in table.models.items()}
    return Sizes(table.design, models, proved)


def _best_size(table: BySize, criterion: Criterion) -> int:
    """By the criterion's goal."""
    return min((criterion.goal.value(model.loss, size), size) for size, model in table.models.items())[1]


def _fill(table: BySize, clock: Scoreboard) -> None:
    goal = clock.criterion.goal
    everything = sizes.choices(table.design) <= _ALL_SIZES[table.swept]
    lowest = math.inf
    best = 0

    def wanted(size: int) -> bool:
        nonlocal lowest, best
        value = goal.value(table.models[size - 1].loss, size - 1) if size - 1 in table.models else math.inf
        if value < lowest:
            lowest = value
            best = size - 1
        clock.report(lowest)
        return everything or size <= best + max(_BEYOND, _BEYOND_SHARE * best)

    clock.report(goal.value(table.models[0].loss, 0))
    table.fill(wanted, clock)
    exact_fits.search(table, clock)


def _relations(table: BySize, clock: Clock) -> list[tuple[int, ...]]:
    """For the user's information, where the table ends early. The proof takes nothing from this."""
    design = table.design
    ends_early = max(table.models) < min(design.most, sizes.choices(design))
    if not ends_early or sizes.choices(design) > min(_ALL_SIZES[table.swept], design.rows - 1) or clock.expired():
        return []
    if design.separable.lambda2.any() or table.models[table.at_most(design.most)].loss <= exact_loss(design):
        return []
    survey = exact.Options(max_nodes=0, local_search=False)
    brief = Clock(min(_SURVEY_SECONDS, clock.remaining()))
    return related_columns(best_models(design, design.terms, priced(0.0, 0), 1, brief, survey).relations)


def _within_reach(criterion: Criterion, table: BySize) -> Criterion:
    """The criterion, up to a size that can be filled.

    Where costs fall, the goal charges the cost of the largest size. That is tight only if a model of that size fits
    best, and dependent columns or a box may leave none.
    """
    while criterion.underrates(_best_size(table, criterion)):
        criterion = replace(criterion, most=_best_size(table, criterion))
    return criterion


@dataclass
class SingleColumns:
    """The engine for one best model of single columns."""

    problem: Problem
    weights_are: str
    options: exact.Options
    prove_sizes: bool | None

    @contextmanager
    def ready(self) -> Iterator[None]:
        """Within this block nothing is compiled, and BLAS has one thread."""
        with api.warmed_up(exact.SOLVER, self.problem, self.options):
            sweep.warm_up()
            yield

    def _proved(self, table: BySize, clock: Clock) -> set[int]:
        few = sizes.choices(table.design) <= _FEW_COLUMNS[table.design.loss.quadratic]
        if not (few if self.prove_sizes is None else self.prove_sizes):
            return set()
        wanted = range(1, min(table.design.most, max(table.models)) + 1)
        return sizes.prove(table, wanted, clock, self.options, None if self.prove_sizes else _budget(table))

    def by_size(self, design: Design, clock: Clock, chosen: int | None = None, quick: bool = False) -> Sizes:
        """Every size up to `design.most`. A `quick` search proves none, and the `chosen` size always gets a try."""
        table = BySize(design, clock)
        table.fill(lambda size: True, clock)
        exact_fits.search(table, clock)
        proved = set() if quick else self._proved(table, clock)
        if chosen and chosen not in proved and self.prove_sizes is None:
            nodes = _budget(table) // _PART_FOR_ONE
            proved |= sizes.prove(table, range(chosen, chosen + 1), clock, self.options, nodes)
        return _as_sizes(table, proved)

    def _settled(self, table: BySize, proof: Proof, clock: Scoreboard) -> tuple[Found, Sizes]:
        """The best model and the table of sizes, once the tree's model is in it."""
        criterion = clock.criterion
        is_new = table.offer(proof.best)
        table.put(proof.best)  # its loss is from the rows themselves, and the table's may be from compressed ones
        if is_new:
            table.spread(proof.best.size, clock, max(table.models))
            exact_fits.search(table, clock)
        found = _as_sizes(table, self._proved(table, clock))
        found.models = {size: model for size, model in found.models.items() if size <= criterion.most}
        if proof.status == "converged" and not proof.message and not criterion.underrates(proof.best.size):
            return found.models[proof.best.size], found
        best = min(found.models.values(), key=lambda model: (criterion.score(model.loss, model.size), model.size))
        return best, found

    def minimise(self, design: Design, clock: Scoreboard) -> Finding:
        """Fill the table, and search the tree from its best model."""
        warn_if_no_bound(design)
        table = BySize(design, clock)
        _fill(table, clock)
        if self.options.start is not None:
            table.offer_point(table.design.from_user(checks.floats("start", self.options.start)), clock)
        if not clock.expired():
            clock.criterion = _within_reach(clock.criterion, table)
        criterion = clock.criterion
        clock.lowest_loss = min(model.loss for model in table.models.values())
        relations = _relations(table, clock)
        statement = Statement(criterion.name, criterion.most, self.weights_are)
        with writing(self.options.proof, self.problem, statement) as file:
            first = table.fit(_best_size(table, criterion))
            proof = exact.prove(
                table.design.with_most(criterion.most), criterion.goal, first, clock, self.options, file
            )
            best, found = self._settled(table, proof, clock)
            failure = file.finish(*table.design.to_user(best.x)) if file else ""
        if failure:
            warnings.warn(failure, UserWarning, stacklevel=3)
        notes = [proof.message, failure]
        return Finding(
            [best], found, proof.status, proof.lower_bound, nodes=proof.nodes, relations=relations, notes=notes
        )
