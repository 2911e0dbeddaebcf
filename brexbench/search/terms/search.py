"""What the rest of the package calls: the best models, a good model of each rank, and the bound of the full fit."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from brexbench.errors import InputError
from brexbench.model import checks, losses
from brexbench.model.design import Design
from brexbench.model.terms import Terms
from brexbench.search.clock import Clock
from brexbench.search.goal import Goal
from brexbench.search.proofs.file import ProofFile
from brexbench.search.terms import evidence, stepwise, tangents
from brexbench.search.terms.bounds.frames import Frames
from brexbench.search.terms.bounds.table import MOST_COLUMNS, Expired, Table
from brexbench.search.terms.checkpoint import Checkpoint
from brexbench.search.terms.log import Log
from brexbench.search.terms.models import Model, Models
from brexbench.search.terms.pulls import Market
from brexbench.search.terms.ranking import Ranking
from brexbench.search.terms.tree import Tree
from brexbench.search.tree.nodes.checkpoint import signals_deferred
from brexbench.search.tree.search import ExactOptions

__all__ = ["Model", "Ranked", "Relation", "best_models", "by_size", "full_fit_bound", "warm_up"]

# With no bound but the rank, a search fits every small model. Past this many it is not begun.
_MOST_MODELS = 30_000
# A stepwise search starts from the relaxation's guess whenever the nodes have grown by this factor, and this many.
_GUESSES, _FIRST_GUESSES = 1.5, 20
# A search that lasts this many nodes seeks a good model at every rank, up to this multiple of the best one's.
_THOROUGH, _BEYOND = 1500, 1.5
# The search for relations among the columns may take this share of a time limit.
_SURVEY_SHARE = 0.5
_NO_BOUND = "with more columns than rows, no useful bound exists; a ridge (lambda2 > 0) would help"
_TOO_WIDE = f"with more than {MOST_COLUMNS:,} columns, this search has no useful bound"
_ROUNDING = "the search ended with a gap, from rounding error (are columns nearly dependent?)"


class Relation(NamedTuple):
    """column = constant + Σ factors·others, in the user's units. Unless `exact`, the column was recomputed so."""

    column: int
    others: tuple[int, ...]
    factors: tuple[float, ...]
    constant: float
    exact: bool


class Ranked(NamedTuple):
    """Attributes:
    models: the best first.
    proved: how many of the first models are proved to be in their places.
    lower_bound: on every model, in the goal's units.
    status: "converged" once the search has ended, or else "time_limit", "stopped" or "iteration_limit".
    by_size: the best model that was met at each rank.
    """

    models: list[Model]
    proved: int
    lower_bound: float
    status: str
    nodes: int
    relations: list[Relation]
    message: str
    by_size: dict[int, Model]


def warm_up() -> None:
    """Compile the kernels, or load them."""
    from brexbench.model.problem import Problem

    tangents.warm_up()
    design = Design(Problem(np.eye(3, 2), np.arange(3.0), lambda0=1.0, intercept=True))
    u = design.derivatives(design.empty())[1]
    losses.conjugate_terms(design.loss.rows, u, np.empty(u.size))


def _begun(
    design: Design, terms: Terms, goal: Goal, count: int, clock: Clock, rounding: bool, share: float = _SURVEY_SHARE
) -> tuple[Ranking, bool]:
    """A ranking that holds the empty model, even if the clock has run out; and whether all relations were found.

    Those get this share of the time. Without them no large node has a bound, but small models can still be fitted.
    """
    frames = Frames(Table(design, terms, clock))
    if frames.table.unpenalised.size > MOST_COLUMNS:
        raise InputError(f"keep: a search over terms can keep at most {MOST_COLUMNS:,} columns")
    ranking, surveyed = Ranking(Models(frames), goal, count), False
    with clock.shortened(share), suppress(Expired):
        frames.survey(rounding)
        surveyed = True
    try:
        ranking.offer(ranking.models.fit(ranking.models.mask(())))
    except Expired:
        x = design.empty()
        ranking.best = [Model((), x, design.derivatives(x)[0], 0)]
        ranking.by_size[0] = ranking.best[0]
        return ranking, False
    return ranking, surveyed


def _refuse_unsupported(options: ExactOptions, file: ProofFile | None) -> None:
    if options.scheduler is not None:
        raise InputError("scheduler: a cluster cannot search whole terms, or for more than one best model")
    if options.proof is not None and file is None:
        raise InputError("proof: this search for whole terms, or for more than one best model, cannot write one")


def _start(ranking: Ranking, start: Any) -> Any:
    """The terms of the user's coefficients."""
    design = ranking.models.table.design
    owner = ranking.models.table.owner
    x = checks.floats("start", start)
    if x.shape != (design.features,):
        raise InputError(f"start: should have shape {(design.features,)}, not {x.shape}")
    owners = owner[np.flatnonzero(x)]
    return ranking.models.mask(owners[owners >= 0].tolist())


def _hopeless(tree: Tree) -> str:
    """Why no search is begun, if it would have to fit a great many models with no bound on their loss."""
    table = tree.table
    goal = tree.ranking.goal
    columns = sum(members.size for members in table.members)
    saturated = columns > 1.5 * table.rows and not (tree.frames.root.complete or table.ridged or table.boxed)
    largest = int(np.flatnonzero(goal.floor * goal.factor + goal.cost < tree.ranking.to_beat()).max(initial=0))
    most_terms = np.searchsorted(np.cumsum(sorted(members.size for members in table.members)), largest, "right")
    if math.comb(table.count, min(int(most_terms), table.count // 2)) <= _MOST_MODELS:
        return ""
    return _NO_BOUND if saturated else _TOO_WIDE if columns + table.unpenalised.size > MOST_COLUMNS else ""


def _relations(frames: Frames) -> list[Relation]:
    found = []
    for (column, others, factors, _), recomputed in frames.named:
        shares = dict(zip(others, map(float, factors), strict=True))
        constant = shares.pop(frames.table.design.features, 0.0)
        found.append(Relation(column, tuple(shares), tuple(shares.values()), constant, not recomputed))
    return found


def _lower_bound(tree: Tree) -> float:
    return min(tree.unseen(), tree.leaves, tree.ranking.value(tree.ranking.best[0]))


def _run(tree: Tree, clock: Clock, options: ExactOptions, between: Callable[[], None]) -> tuple[str, str]:
    """The status and the message."""
    ranking = tree.ranking
    models = tree.ranking.models
    stepping = options.local_search
    most_nodes = math.inf if options.max_nodes is None else tree.nodes + options.max_nodes

    def report() -> None:
        clock.report(ranking.value(ranking.best[0]), _lower_bound(tree))
        between()

    report()
    if options.start is not None:
        stepwise.descend(ranking, models.fit(_start(ranking, options.start)), report)
    if stepping:
        stepwise.descend(ranking, ranking.by_size[0], report)
    reason = _hopeless(tree)
    if reason:
        return "converged", reason
    thorough = False
    next_guess = 1.0 if stepping else math.inf
    while not tree.is_done():
        if tree.nodes >= most_nodes:
            return "iteration_limit", ""
        tree.step()
        report()
        if stepping and tree.nodes == _THOROUGH and not thorough:
            thorough = True
            stepwise.every_size(ranking, round(_BEYOND * (ranking.best[0].size + 1)))
        if tree.nodes >= next_guess and tree.guess is not None:
            next_guess = _GUESSES * tree.nodes + _FIRST_GUESSES
            stepwise.descend(ranking, models.fit(tree.guess), report)
    return "converged", ""


def _run_saved(tree: Tree, clock: Clock, options: ExactOptions, checkpoint: Checkpoint) -> tuple[str, str]:
    """As `_run`, saving at the start, so that a bad path costs no work, then now and again, and at the end."""
    due = 0.0

    def between() -> None:
        nonlocal due
        if clock.elapsed() >= due:
            checkpoint.save()
            due = clock.elapsed() + options.checkpoint_seconds

    with signals_deferred(clock):
        try:
            return _run(tree, clock, options, between)
        finally:
            checkpoint.save()


def best_models(
    design: Design,
    terms: Terms,
    goal: Goal,
    count: int,
    clock: Clock,
    options: ExactOptions,
    rounding_relations: bool = True,
    file: ProofFile | None = None,
) -> Ranked:
    """The `count` best models of different spans. The clock hears values and bounds in the goal's units.

    `options` are those of the solver "exact". The search uses one thread and no random numbers, so `threads` and `seed`
    change nothing. A `file` is begun, gets the proof of the first model, and is finished.
    """
    _refuse_unsupported(options, file)
    path = options.checkpoint
    ranking, surveyed = _begun(design, terms, goal, count, clock, rounding_relations, 1.0 if path else _SURVEY_SHARE)
    frames = ranking.models.frames
    frames.table.checkable = file is not None
    tree = Tree(ranking, 1e6 * options.memory_mb)
    # Without the table's relations, a search could neither go on from a checkpoint nor leave one.
    checkpoint = Checkpoint(path, tree, rounding_relations, file) if path and surveyed else None
    resumed = checkpoint.load() if checkpoint else False
    log = Log(file, frames, resumed) if file else None
    tree.log = log.node if log else None
    try:
        if checkpoint:
            status, message = _run_saved(tree, clock, options, checkpoint)
        else:
            status, message = _run(tree, clock, options, lambda: None)
    except Expired:
        status = clock.cause()
        message = ""
    proved = sum(ranking.is_met(model, tree.unseen()) for model in ranking.best)
    if status == "converged" and proved < len(ranking.best):
        message = message or (_TOO_WIDE if np.count_nonzero(design.usable) > MOST_COLUMNS else _ROUNDING)
    failure = log.finish(ranking.best[0]) if log else ""
    if failure:
        warnings.warn(failure, UserWarning, stacklevel=2)
    message = "; ".join(filter(None, (message, failure)))
    bound = _lower_bound(tree)
    clock.report(ranking.value(ranking.best[0]), bound)
    return Ranked(ranking.best, proved, bound, status, tree.nodes, _relations(frames), message, _by_size(ranking))


def _by_size(ranking: Ranking) -> dict[int, Model]:
    return dict(sorted((ranking.by_size | {model.size: model for model in reversed(ranking.best)}).items()))


def by_size(
    design: Design, terms: Terms, largest: int, clock: Clock, rounding_relations: bool = True
) -> dict[int, Model]:
    """A good model of each rank up to `largest` that the search can reach before the clock runs out."""
    goal = Goal(np.ones(largest + 1), np.zeros(largest + 1))
    ranking = _begun(design, terms, goal, 1, clock, rounding_relations)[0]
    with suppress(Expired):
        stepwise.every_size(ranking, largest)
        for size, model in ranking.by_size.items():
            simplest = ranking.models.standing_for(model)
            ranking.by_size[size] = simplest if simplest.size == size else model
    return _by_size(ranking)


def full_fit_bound(design: Design, clock: Clock) -> float:
    """A proved lower bound on the loss of every model, with exact relations only; 0 where none can be proved."""
    frames = Frames(Table(design, design.terms, clock))
    table = frames.table
    order = table.ordered(np.ones(table.count, bool))
    with suppress(Expired):
        frames.survey(rounding=False)
        found = evidence.from_rows(frames, order, frames.root, None, Market(np.zeros(table.count, np.int64), 0.0, 0))
        return max(found.full, 0.0) if found else 0.0
    return 0.0
