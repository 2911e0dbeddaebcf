"""Find the best models by an information criterion, with either branch-and-bound search.

A search needs a cost that never falls as the size grows, but the cost of EBIC falls again at the largest sizes. The
search's objective, `Criterion.goal`, therefore charges some sizes less than the criterion does. We call those sizes
*underrated*. The search's lower bound is still valid, and this module finds models whose true score meets it.

This is part of `select`, the best-subset selection. A *term* is a set of columns that enter a model together, such as
the dummies of a factor. A `Design` is the whole problem after centring and scaling. The *table* holds the best model
found of each size. The *noise level* is the loss below which a fit counts as exact, as only rounding error is left.
"""

import math
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from functools import partial

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.messages import Message, argument, either
from brexbench.core.problem import Problem
from brexbench.core.result import GAP
from brexbench.selection import trees
from brexbench.selection.criteria import Criterion
from brexbench.selection.score_tracker import ScoreTracker
from brexbench.selection.search_result import SearchResult
from brexbench.selection.size_proofs import BestSubsetSolver
from brexbench.selection.terms import rank_analysis
from brexbench.solvers.search.outcome import Model, Outcome
from brexbench.solvers.search.proof_file import ProofFile, Statement, writing
from brexbench.solvers.search.running import Control
from brexbench.solvers.search.sizes import Sizes

_RECOMPUTED = Message(
    "some columns depend on others up to rounding error, which was taken as exact; ",
    either("see relations", "the summary and --json name them"),
)
_FALLING = Message(
    "the cost of ebic falls again at the largest sizes, so a model with further coefficients that are barely off 0 may "
    "score lower; a lower ",
    argument("max_nonzeros"),
    ", or bic, avoids that",
)


class ProofIncomplete(Exception):
    """Raised to abandon a search that the weaker rules of its proof file are holding back."""


@dataclass
class Minimiser:
    """The minimisation of one criterion.

    Attributes:
        weights_are: "counts" or "precisions", which the proof file records.
        subset_solver: holds the branch-and-bound search (its `tree`) and the options, and proves the best model of each
            size.
        tracker: holds the criterion, and reports scores and bounds to the user.
        count: how many of the best models are wanted.
        earlier: the criterion as an earlier release set it, if the checkpoint was saved with that.
    """

    problem: Problem
    weights_are: str
    subset_solver: BestSubsetSolver
    tracker: ScoreTracker
    count: int
    earlier: Criterion | None = None

    def _score(self, model: Model) -> float:
        return self.tracker.criterion.score(model.loss, model.size)

    def _is_underrated(self, model: Model) -> bool:
        """Return whether the search undercharges this model. An exact fit is exempt, as it beats every larger model."""
        criterion = self.tracker.criterion
        return criterion.underrates(model.size) and not (
            criterion.least_squares and model.loss <= criterion.noise_level
        )

    def _lower_size_limit(self, design: Design, best: Model, clock: Clock) -> bool:
        """Lower the size limit to the rank of the columns, if the best model is charged the cost of a size beyond that.

        Returns:
            Whether the limit was lowered.
        """
        if not self._is_underrated(best):
            return False
        terms = self.subset_solver.tree.terms
        rank = rank_analysis.dependence(design, terms, clock).rank if terms.by_rank or trees.is_plain(design) else None
        largest = design.n_candidates if rank is None else rank
        if not best.size <= largest < self.tracker.criterion.max_support:
            return False
        self.tracker.criterion = replace(self.tracker.criterion, max_support=largest)
        return True

    def _by_score(self, outcome: Outcome, listed: int) -> Outcome:
        """Reorder the search's models by their true score, and count those whose places are proved.

        `listed` models were asked for. Any model that is not listed scores at least the objective of the last listed
        one.
        """
        criterion = self.tracker.criterion
        last = outcome.models[-1]
        unlisted = criterion.from_goal(criterion.goal.value(last.loss, last.size))
        if len(outcome.models) < listed:
            unlisted = math.inf
        models = sorted(outcome.models, key=self._score)[: self.count]
        proved = sum(self._score(model) <= unlisted + GAP / 4 for model in models)
        return outcome._replace(models=models, proved=proved if outcome.proved == len(outcome.models) else 0)

    def _writing(self) -> AbstractContextManager[ProofFile | None]:
        """Open the proof file, if the user asked for one."""
        criterion = self.tracker.criterion
        statement = Statement(criterion.name, criterion.max_support, self.weights_are, criterion.dispersion)
        return writing(self.subset_solver.options.proof, self.problem, statement)

    def _between_steps(self, file: ProofFile | None) -> None:
        """Run between two steps of the search.

        A search with a checkpoint is never abandoned, because the checkpoint belongs to its proof file.
        """
        if file and file.lacks_rules and not self.subset_solver.options.checkpoint:
            raise ProofIncomplete
        self.tracker.bound_if_slow()

    def _search(self, table: Sizes, control: Control, files: ExitStack) -> Outcome:
        """Run the search. While it lists underrated models, repeat it with a lower size limit or for a longer list."""
        tree = self.subset_solver.tree
        listed = self.count
        nodes = 0
        while True:
            criterion = self.tracker.criterion
            files.close()
            file = files.enter_context(self._writing())
            control = control._replace(file=file, between=partial(self._between_steps, file))
            outcome = tree.search(table, criterion.goal, listed, control)
            nodes += outcome.nodes
            outcome = outcome._replace(nodes=nodes)
            if not any(map(self._is_underrated, outcome.models)):
                return outcome if listed == self.count else self._by_score(outcome, listed)
            ranked = self._by_score(outcome, listed)
            if outcome.proved < len(outcome.models) or control.clock.expired():
                return ranked
            if not self._lower_size_limit(table.design, outcome.models[0], control.clock):
                if ranked.proved == len(ranked.models) or not tree.lists_runners_up:
                    return ranked
                listed *= 2
            # A checkpoint belongs to one search.
            control = control._replace(options=control.options.model_copy(update={"checkpoint": None}))

    def _restart_old_checkpoint(self, table: Sizes) -> None:
        """If the checkpoint has an earlier release's objective, take its models and let the search replace it."""
        path = self.subset_solver.options.checkpoint
        if path is None or self.earlier is None or self.earlier == self.tracker.criterion:
            return
        # A search of no nodes reads the file, and refuses it if it is for other data.
        reading = self.subset_solver.options.model_copy(
            update={"max_nodes": 0, "local_search": False, "scheduler": None}
        )
        tree = self.subset_solver.tree
        tree.start_from(table, tree.search(table, self.earlier.goal, self.count, Control(Clock(), reading)).models)
        path.expanduser().unlink()

    def require_writable(self) -> None:
        """Begin the proof file and discard it, so that a bad path is reported before any search."""
        with self._writing() as file:
            if file:
                file.begin()

    def write_proof(self, design: Design, best: Model) -> tuple[Outcome, str]:
        """Search again, from the best known model, only to write the proof file.

        Returns:
            The outcome of that search, and why the file could not be written, or "".
        """
        tree = self.subset_solver.tree
        goal = self.tracker.criterion.goal
        options = self.subset_solver.options.model_copy(update={"start": design.to_user(best.x)[0]})
        control = Control(self.tracker.clock.child(), options)
        table = tree.begin(design, goal, control)[0]
        with self._writing() as file:
            outcome = tree.search(table, goal, 1, control._replace(file=file))
            return outcome, outcome.end_proof(best)

    def minimise(self, design: Design) -> SearchResult:
        """Find the best models, and then fill and prove the table of the best model of each size."""
        tracker = self.tracker
        tree = self.subset_solver.tree
        clock = tracker.clock.child(listener=tracker.report)
        control = Control(clock, self.subset_solver.options, between=tracker.bound_if_slow)
        table, relations = tree.begin(design, tracker.criterion.goal, control)
        if table.models:
            tracker.note_losses(table)
            self._lower_size_limit(design, table.best(tracker.criterion.goal), clock)
        self._restart_old_checkpoint(table)
        with ExitStack() as files:
            outcome = self._search(table, control, files)
            table.design = table.design.with_max_support(tracker.criterion.max_support)
            outcome = tree.complete(table, outcome, clock.child(), every_size=bool(self.subset_solver.asked))
            ranking = outcome.models
            if self._is_underrated(ranking[0]):  # It was charged the cost of the largest size.
                tree.fill_up(table, ranking[0], clock)
            self.subset_solver.prove_all(table, clock)
            table.models = {
                size: model for size, model in table.models.items() if size <= tracker.criterion.max_support
            }
            if self.count == 1 and (not outcome.proved or tracker.criterion.underrates(ranking[0].size)):
                ranking = [min([*ranking, *table.models.values()], key=lambda model: (self._score(model), model.size))]
            lost = outcome.end_proof(ranking[0])
        notes = [outcome.message]
        tracker.note_losses(table)
        if self._is_underrated(ranking[0]) and outcome.status == "converged" and tracker.criterion.name == "ebic":
            notes.append(_FALLING)
        if any(dependency.remainder for dependency in outcome.relations):
            notes.append(_RECOMPUTED)
        relations = [*relations, *outcome.relations]
        return SearchResult(
            ranking,
            table,
            outcome.status,
            notes,
            outcome.lower_bound,
            outcome.proved,
            outcome.nodes,
            relations,
            lost_proof=lost,
        )
