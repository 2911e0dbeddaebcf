"""The entry points of the search over terms, which find the best models, or a good model of each size.

A *term* is a set of columns that enter a model together. The main loop, `_steps`, alternates between nodes of the
branch-and-bound tree and runs of stepwise search, which is its primal heuristic.

A `Design` is the whole problem after centring and scaling. The *table* is a `ColumnTable`, which holds the centred and
scaled columns, and the term that is the `owner` of each. A factor with many levels is *wide*, and is *absorbed* as
fixed effects, so that its dummies are never factorised. The `Goal` is the objective, as a function of a model's loss
and size. The *noise level* is the loss below which a fit counts as exact, as only rounding error is left.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from brexbench.core import checks
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.errors import InputError
from brexbench.core.numerics import deadline
from brexbench.core.terms import Terms
from brexbench.selection.arrays import Mask
from brexbench.selection.terms import rank_analysis, stepwise
from brexbench.selection.terms.bounds.table import MAX_COLUMNS
from brexbench.selection.terms.checkpoint import Checkpoint
from brexbench.selection.terms.models import Models
from brexbench.selection.terms.proof_log import ProofLog
from brexbench.selection.terms.ranking import Ranking
from brexbench.selection.terms.tree import BranchAndBound
from brexbench.solvers.search import running
from brexbench.solvers.search.goal import Goal, least_loss
from brexbench.solvers.search.options import ExactOptions
from brexbench.solvers.search.outcome import NUMERICAL_GAP, Model, Outcome
from brexbench.solvers.search.running import Control, SearchProgress, Steps, Termination

_NO_BOUND = "with more columns than rows, no useful bound exists; a ridge (lambda2 > 0) would help"
_TOO_WIDE = f"with more than {MAX_COLUMNS:,} columns, this search has no useful bound"


class TermSearchSettings(NamedTuple):
    """Tuning settings of the search over terms."""

    # With no bound on the loss, a search must fit every small model. If there are more than this, it is not begun.
    max_enumerated: int = 30_000
    # Stepwise search restarts from the rounded relaxation whenever the number of nodes has grown by this factor, so
    # that it takes an ever smaller share of the time.
    heuristic_growth: float = 1.5
    # There are at least this many nodes between two such restarts.
    heuristic_spacing: int = 20
    # A search that lasts this many nodes is long enough to pay for a stepwise search at every size.
    all_sizes_after: int = 1500
    # That search goes up to this multiple of the best model's size.
    all_sizes_up_to: float = 1.5
    # The share of the time limit that the rank analysis may take. The rest is left for finding a model.
    analysis_share: float = 0.5
    # With more than this many columns for each row, the columns can fit any response in most of the tree.
    saturating_columns: float = 1.5


SETTINGS = TermSearchSettings()


def _initial_ranking(
    design: Design,
    terms: Terms,
    goal: Goal,
    count: int,
    clock: Clock,
    share: float = SETTINGS.analysis_share,
    absorbs: bool = True,
) -> tuple[Ranking, bool]:
    """Analyse the rank of the columns, and start a ranking that holds the empty model even if time has run out.

    The analysis gets the given `share` of the time. If it does not finish, no large node has a bound, but small models
    can still be fitted. Wide factors are absorbed as fixed effects if `absorbs` is true.

    Returns:
        The ranking, and whether the analysis finished.
    """
    ranking = Ranking(rank_analysis.models(design, terms, clock, share, terms.by_rank, absorbs), goal, count)
    bases = ranking.models.bases
    if bases.table.unpenalised.size > MAX_COLUMNS:
        raise InputError.about(
            "keep", f"a search over terms can keep at most {MAX_COLUMNS:,} columns, besides one factor"
        )
    try:
        with deadline.binding(clock):
            ranking.offer(ranking.models.fit(ranking.models.mask(())))
    except deadline.Expired:
        x = design.empty()
        ranking.best = [Model(x, design.derivatives(x)[0], 0)]
        ranking.by_size[0] = ranking.best[0]
        return ranking, False
    return ranking, bases.analysed


def _terms_of_start(ranking: Ranking, start: ArrayLike) -> Mask:
    """Return the terms in which the user's starting point has a nonzero coefficient."""
    design = ranking.models.table.design
    owner = ranking.models.table.owner
    x = checks.floats("start", start)
    if x.shape != (design.n_features,):
        raise InputError(f"start: should have shape {(design.n_features,)}, not {x.shape}")
    owners = owner[np.flatnonzero(x)]
    return ranking.models.mask(owners[owners >= 0].tolist())


def _reason_not_to_search(tree: BranchAndBound) -> str:
    """Explain why the search would have to fit too many models with no bound on their loss, or return ""."""
    table = tree.table
    goal = tree.ranking.goal
    columns = table.ordered(~table.wide).size - table.unpenalised.size
    saturated = columns > SETTINGS.saturating_columns * table.n_rows and not (
        tree.bases.root.complete or table.ridged or table.boxed
    )
    largest = int(
        np.flatnonzero(goal.noise_level * goal.factor + goal.cost < tree.ranking.value_to_beat()).max(initial=0)
    )
    max_terms = np.searchsorted(np.cumsum(sorted(members.size for members in table.members)), largest, "right")
    if math.comb(table.n_terms, min(int(max_terms), table.n_terms // 2)) <= SETTINGS.max_enumerated:
        return ""
    if saturated:
        return _NO_BOUND
    return _TOO_WIDE if columns + table.unpenalised.size > MAX_COLUMNS else ""


def _is_too_wide(models: Models) -> bool:
    """Return whether all terms together have too many columns to be fitted."""
    every = np.ones(models.table.n_terms, bool)
    return models.bases_for(every).table.ordered(every).size > MAX_COLUMNS


def _standing(tree: BranchAndBound) -> SearchProgress:
    """Return the incumbent's objective value and the lower bound."""
    value = tree.ranking.value(tree.ranking.best[0])
    return SearchProgress(value, min(tree.unexplored_bound(), tree.leaf_bound, value))


def _descent(tree: BranchAndBound, start: Model) -> Iterator[SearchProgress]:
    """Run stepwise search from a model, and yield the standing after each move."""
    return (_standing(tree) for _ in stepwise.descend(tree.ranking, start))


def _steps(tree: BranchAndBound, options: ExactOptions) -> Steps:
    """Run the search, and yield its standing after each step so that the caller can report it, save it or stop."""
    ranking = tree.ranking
    models = tree.ranking.models
    uses_heuristic = options.local_search
    max_nodes = math.inf if options.max_nodes is None else tree.nodes + options.max_nodes
    yield _standing(tree)
    if options.start is not None:
        yield from _descent(tree, models.fit(_terms_of_start(ranking, options.start)))
    if uses_heuristic:
        for start in stepwise.wide_starts(ranking):
            yield from _descent(tree, start)
        yield from _descent(tree, ranking.by_size[0])
    reason = _reason_not_to_search(tree)
    if reason:
        return Termination("converged", reason)
    tried_all_sizes = False
    next_heuristic = 1.0 if uses_heuristic else math.inf
    while not tree.is_done():
        if tree.nodes >= max_nodes:
            return Termination("iteration_limit")
        tree.step()
        yield _standing(tree)
        if uses_heuristic and tree.nodes == SETTINGS.all_sizes_after and not tried_all_sizes:
            tried_all_sizes = True
            stepwise.every_size(ranking, round(SETTINGS.all_sizes_up_to * (ranking.best[0].size + 1)))
        if tree.nodes >= next_heuristic and tree.rounded_relaxation is not None:
            next_heuristic = SETTINGS.heuristic_growth * tree.nodes + SETTINGS.heuristic_spacing
            yield from _descent(tree, models.fit(tree.rounded_relaxation))
    return Termination("converged")


def best_models(
    design: Design, terms: Terms, goal: Goal, count: int, control: Control, incumbents: Sequence[Model] = ()
) -> Outcome:
    """Find and prove the `count` best models. Values and bounds are reported in the units of the objective.

    The search uses one thread and no random numbers, so the options `threads` and `seed` change nothing.
    """
    clock, options, file, _ = control
    assert isinstance(options, ExactOptions)
    if options.scheduler is not None:
        raise InputError.about("scheduler", "a cluster cannot search whole terms, or for more than one best model")
    path = options.checkpoint
    ranking, analysed = _initial_ranking(
        design, terms, goal, count, clock, 1.0 if path else SETTINGS.analysis_share, absorbs=file is None
    )
    bases = ranking.models.bases
    bases.table.proof_rules_only = file is not None
    for model in incumbents:
        ranking.offer(model)
    tree = BranchAndBound(ranking, 1e6 * options.memory_mb)
    # Unless the rank analysis has finished, a search can neither resume from a checkpoint nor write one.
    checkpoint = Checkpoint(path, tree, terms.by_rank, file) if path and analysed else None
    resumed = checkpoint.load() if checkpoint else False
    log = ProofLog(file, bases, resumed) if file else None
    tree.log = log.node if log else None
    with deadline.binding(clock):
        status, message = running.run(_steps(tree, options), control, checkpoint.save if checkpoint else None)
    proved = sum(ranking.is_met(model, tree.unexplored_bound()) for model in ranking.best)
    if status == "converged" and proved < len(ranking.best):
        message = message or (_TOO_WIDE if _is_too_wide(ranking.models) else NUMERICAL_GAP)
    value, bound, _ = _standing(tree)
    clock.report(value, bound)

    def end_proof(model: Model) -> str:
        return running.warned(log.finish(model)) if log else ""

    return Outcome(
        ranking.best, proved, bound, status, tree.nodes, message, end_proof, bases.dependencies, _by_size(ranking)
    )


def _by_size(ranking: Ranking) -> list[Model]:
    """Return the best model found of each size, preferring those that are in the ranking."""
    return list((ranking.by_size | {model.size: model for model in reversed(ranking.best)}).values())


def by_size(design: Design, terms: Terms, largest: int, clock: Clock) -> list[Model]:
    """Find a good model of each size up to `largest` by stepwise search, as far as time allows."""
    ranking = _initial_ranking(design, terms, least_loss(largest), 1, clock)[0]
    with deadline.binding(clock), suppress(deadline.Expired):
        stepwise.every_size(ranking, largest)
        for size, model in ranking.by_size.items():
            simplest = ranking.models.representative(model)
            ranking.by_size[size] = simplest if simplest.size == size else model
    return _by_size(ranking)


def simplified(design: Design, terms: Terms, outcome: Outcome, clock: Clock) -> Outcome:
    """Replace the compiled tree's best model by the representative of its span, and add the linear dependencies."""
    models = Models(rank_analysis.of(design, terms, clock, rounding=terms.by_rank))
    best = outcome.models[0]
    with deadline.binding(clock), suppress(deadline.Expired):
        if models.bases.root.complete:
            owners = terms.owner[(best.x != 0) & terms.penalised]
            best = models.representative(models.fit(models.mask(owners.tolist()), best.x))
    return outcome._replace(models=[best], relations=models.bases.dependencies)
