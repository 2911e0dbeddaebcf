"""Whole terms, and the n best models, by the search in `search/terms`. The compiled tree plays no part."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from brexbench.errors import InputError
from brexbench.model.design import Design, design_of
from brexbench.model.problem import Problem, data_term
from brexbench.model.terms import Terms
from brexbench.search.clock import Clock
from brexbench.search.goal import Goal
from brexbench.search.local import sweep
from brexbench.search.proofs.file import Statement, writing
from brexbench.search.result import GAP
from brexbench.search.terms import search
from brexbench.selection import exact_fits, grouping
from brexbench.selection.finding import Finding, Found, Sizes
from brexbench.selection.floor import exact_loss
from brexbench.selection.scoreboard import Scoreboard
from brexbench.solvers import compiling, exact

# Unasked, the sizes are proved for up to this many terms: for least squares, and for the losses with dearer nodes.
_FEW_TERMS = {True: 15, False: 8}
# The nodes that such proofs may take for one table. Starting one costs about a node for each column.
_NODES = 400
# Every size is searched for up to this many columns. With more, that can take longer than the proof, and the table of
# sizes holds the models that the proof met.
_ALL_SIZES = 120


def related_columns(relations: Iterable[search.Relation]) -> list[tuple[int, ...]]:
    return [(relation.column, *relation.others) for relation in relations]


@dataclass
class WholeTerms:
    """The engine for terms of several columns, and for more than one best model.

    Attributes:
        rounding: whether a relation that holds up to rounding is taken as exact.
    """

    problem: Problem
    weights_are: str
    terms: Terms
    rounding: bool
    count: int
    options: exact.Options
    prove_sizes: bool | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        weights_are: str,
        groups: grouping.Grouping | None,
        count: int,
        options: exact.Options,
        prove_sizes: bool | None,
    ) -> "WholeTerms":
        labels = None if groups is None else groups.number.tolist()
        terms = Terms.of(problem.A.shape[1], problem.keep, problem.intercept, labels)
        if groups is not None:
            if data_term(problem).nonnegative and len(groups.names) < groups.number.size:
                raise InputError(
                    f"loss: {problem.loss} holds every coefficient at 0 or above, so it cannot take a term of several "
                    'columns; loss="poisson" can'
                )
            grouping.require_no_box(problem, groups)
        return cls(problem, weights_are, terms, groups is not None, count, options, prove_sizes)

    @contextmanager
    def ready(self) -> Iterator[None]:
        """Within this block nothing is compiled, and BLAS has one thread."""
        search.warm_up()
        if exact_fits.expected(design_of(self.problem)):
            compiling.ready("swap")
            sweep.warm_up()
        with threadpool_limits(1):
            yield

    def _found(self, model: search.Model) -> Found:
        columns = np.flatnonzero(np.isin(self.terms.owner, model.terms))
        return Found(model.x, model.loss, model.size, tuple(columns.tolist()))

    def _sizes(self, design: Design, models: Iterable[search.Model]) -> Sizes:
        return Sizes(design, {model.size: self._found(model) for model in models}, set())

    def _prove(self, table: Sizes, size: int, clock: Clock, nodes: int | None) -> int:
        """Try to prove one size, which may improve its model. Return the nodes that this took."""
        floor = exact_loss(table.design)
        goal = Goal(np.ones(size + 1), np.zeros(size + 1), floor)
        options = exact.Options(memory_mb=self.options.memory_mb, max_nodes=nodes)
        ranked = search.best_models(table.design, self.terms, goal, 1, clock.quiet(), options, self.rounding)
        table.models = self._sizes(table.design, ranked.models).merged(table).models
        if ranked.lower_bound > floor and ranked.lower_bound >= (1 - GAP) * table.at_most(size).loss:
            table.proved.add(size)
        return ranked.nodes + table.design.size

    def _prove_all(self, table: Sizes, clock: Clock) -> None:
        """The searches share a budget of nodes, and not of seconds, so that they prove the same on every machine."""
        few = self.terms.count <= _FEW_TERMS[table.design.loss.quadratic]
        if not (few if self.prove_sizes is None else self.prove_sizes):
            return
        nodes = None if self.prove_sizes else _NODES
        for size in sorted(table.models)[1:]:
            fits_exactly = table.at_most(size).loss <= exact_loss(table.design)
            if clock.expired() or fits_exactly or (nodes is not None and nodes <= 0):
                return
            if table.at_most(size).size == size:
                spent = self._prove(table, size, clock, nodes)
                nodes = None if nodes is None else nodes - spent

    def by_size(self, design: Design, clock: Clock, chosen: int | None = None, quick: bool = False) -> Sizes:
        """Every size up to `design.most`. A `quick` search proves none, and the `chosen` size always gets a try."""
        table = self._sizes(design, search.by_size(design, self.terms, design.most, clock, self.rounding).values())
        if not quick:
            self._prove_all(table, clock)
        if chosen and self.prove_sizes is None and table.at_most(chosen).size not in {0, *table.proved}:
            self._prove(table, table.at_most(chosen).size, clock, _NODES)
        return table

    def _ranked(self, design: Design, clock: Scoreboard) -> search.Ranked:
        """The best models by the score itself, although the goal of ebic underrates the largest ones.

        If it underrates the best, no larger model fits better, and the search is repeated up to that size. A model that
        is not listed scores at least what the last listed one has by the goal, so the list grows until that suffices.
        """
        count = self.count
        nodes = 0
        options = self.options
        if options.start is None and exact_fits.expected(design):  # which no stepwise search leads to
            options = options.model_copy(update={"start": exact_fits.smallest(design, clock.quiet())})
        while True:
            criterion = clock.criterion
            statement = Statement(criterion.name, criterion.most, self.weights_are)
            with writing(self.options.proof, self.problem, statement) as file:
                ranked = search.best_models(
                    design, self.terms, criterion.goal, count, clock, options, self.rounding, file
                )
            nodes += ranked.nodes
            if not any(criterion.underrates(model.size) for model in ranked.models):
                return ranked._replace(nodes=nodes)
            is_finished = ranked.proved == len(ranked.models)
            models = sorted(ranked.models, key=lambda model: criterion.score(model.loss, model.size))[: self.count]
            last = ranked.models[-1]
            unlisted = criterion.from_goal(criterion.goal.value(last.loss, last.size))
            if len(ranked.models) < count:
                unlisted = math.inf
            proved = sum(criterion.score(model.loss, model.size) <= unlisted + GAP / 4 for model in models)
            if not is_finished or clock.expired():
                return ranked._replace(models=models, proved=proved if is_finished else 0, nodes=nodes)
            if criterion.underrates(ranked.models[0].size):
                clock.criterion = replace(criterion, most=ranked.models[0].size)
            elif proved == len(models):
                return ranked._replace(models=models, proved=proved, nodes=nodes)
            else:
                count *= 2

    def minimise(self, design: Design, clock: Scoreboard) -> Finding:
        """The table of sizes gets whatever time the proof leaves."""
        ranked = self._ranked(design, clock)
        design = design.with_most(clock.criterion.most)
        table = self._sizes(design, ranked.by_size.values())
        clock.lowest_loss = min(model.loss for model in table.models.values())
        if not clock.expired() and (self.prove_sizes or design.size <= _ALL_SIZES):
            table = table.merged(self.by_size(design, clock, quick=True))
            self._prove_all(table, clock)
        notes = [ranked.message]
        if not all(relation.exact for relation in ranked.relations):
            notes.append("some columns depend on others up to rounding error, which was taken as exact; see relations")
        return Finding(
            ranking=[self._found(model) for model in ranked.models],
            sizes=table,
            status=ranked.status,
            bound=ranked.lower_bound,
            places_proved=ranked.proved,
            nodes=ranked.nodes,
            relations=related_columns(ranked.relations),
            notes=notes,
        )
