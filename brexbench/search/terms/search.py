"""What the rest of the package calls: the best models, a good model of each rank, and the bound of the full fit."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from brexbench.errors import InputError
from brexbench.model import checks, losses
from brexbench.model.design import Design
from brexbench.model.terms import Terms
from brexbench.search.clock import Clock
from brexbench.search.goal import Goal
from brexbench.search.terms import evidence, stepwise, tangents
from brexbench.search.terms.bounds.frames import Frames
from brexbench.search.terms.bounds.table import MOST_COLUMNS, Expired, Table
from brexbench.search.terms.models import Model, Models
from brexbench.search.terms.pulls import Market
from brexbench.search.terms.ranking import Ranking
from brexbench.search.terms.tree import Tree

__all__ = ["Model", "Ranked", "Relation", "best_models", "by_size", "full_fit_bound", "warm_up"]

# With no bound but the rank, a search fits every small model. Past this many it is not begun.
_MOST_MODELS = 30_000
# A stepwise search starts from the relaxation's guess each time that the nodes have grown by this factor.
_GUESSES = 1.5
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


def _begun(design: Design, terms: Terms, goal: Goal, count: int, clock: Clock, rounding: bool) -> Ranking:
    """A ranking that holds the empty model, even if the clock has run out."""
    frames = Frames(Table(design, terms, clock))
    if frames.table.unpaid.size > MOST_COLUMNS:
        raise InputError(f"keep: a search over terms can keep at most {MOST_COLUMNS:,} columns")
    ranking = Ranking(Models(frames), goal, count)
    try:
        frames.survey(rounding)
        ranking.offer(ranking.models.fit(ranking.models.mask(())))
    except Expired:
        x = design.empty()
        ranking.best = [Model((), x, design.derivatives(x)[0], 0)]
        ranking.by_size[0] = ranking.best[0]
    return ranking


def _refuse_unsupported(options: Any) -> None:
    for name in ("scheduler", "checkpoint", "proof"):
        if getattr(options, name, None) is not None:
            raise InputError(f"{name}: is not supported with whole terms, or with more than one best model")


def _start(ranking: Ranking, start: Any) -> Any:
    """The terms of the user's coefficients."""
    design, owner = ranking.models.table.design, ranking.models.table.owner
    x = checks.floats("start", start)
    if x.shape != (design.features,):
        raise InputError(f"start: should have shape {(design.features,)}, not {x.shape}")
    owners = owner[np.flatnonzero(x)]
    return ranking.models.mask(owners[owners >= 0].tolist())


def _hopeless(tree: Tree) -> str:
    """Why no search is begun, if it would have to fit a great many models with no bound on their loss."""
    table, goal = tree.table, tree.ranking.goal
    columns = sum(members.size for members in table.members)
    saturated = columns > 1.5 * table.rows and not (tree.frames.root.complete or table.ridged or table.boxed)
    largest = int(np.flatnonzero(goal.floor * goal.factor + goal.cost < tree.ranking.to_beat()).max(initial=0))
    most_terms = np.searchsorted(np.cumsum(sorted(members.size for members in table.members)), largest, "right")
    if math.comb(table.count, min(int(most_terms), table.count // 2)) <= _MOST_MODELS:
        return ""
    return _NO_BOUND if saturated else _TOO_WIDE if columns + table.unpaid.size > MOST_COLUMNS else ""


def _relations(frames: Frames) -> list[Relation]:
    found = []
    for (column, others, factors, _), recomputed in frames.named:
        shares = dict(zip(others, map(float, factors), strict=True))
        constant = shares.pop(frames.table.design.features, 0.0)
        found.append(Relation(column, tuple(shares), tuple(shares.values()), constant, not recomputed))
    return found


def _lower_bound(tree: Tree) -> float:
    return min(tree.unseen(), tree.leaves, tree.ranking.value(tree.ranking.best[0]))


def _run(tree: Tree, clock: Clock, options: Any) -> tuple[str, str]:
    """The status and the message."""
    ranking, models = tree.ranking, tree.ranking.models

    def report() -> None:
        clock.report(ranking.value(ranking.best[0]), _lower_bound(tree))

    if getattr(options, "start", None) is not None:
        stepwise.descend(ranking, models.fit(_start(ranking, options.start)), report)
    if getattr(options, "local_search", True):
        stepwise.descend(ranking, ranking.by_size[0], report)
    reason = _hopeless(tree)
    if reason:
        return "converged", reason
    next_guess = 1.0
    while not tree.is_done():
        if options.max_nodes is not None and tree.nodes >= options.max_nodes:
            return "iteration_limit", ""
        tree.step()
        if tree.nodes >= next_guess and tree.guess is not None and getattr(options, "local_search", True):
            next_guess = _GUESSES * tree.nodes + 20
            stepwise.descend(ranking, models.fit(tree.guess), report)
        report()
    return "converged", ""


def best_models(
    design: Design, terms: Terms, goal: Goal, count: int, clock: Clock, options: Any, rounding_relations: bool = True
) -> Ranked:
    """The `count` best models of different spans. The clock hears values and bounds in the goal's units.

    `options` has `max_nodes` and `memory_mb`, and may have `start`, which is coefficients in the user's units, and
    `local_search`. The search uses one thread and no random numbers, so `threads` and `seed` change nothing.
    """
    _refuse_unsupported(options)
    ranking = _begun(design, terms, goal, count, clock, rounding_relations)
    tree = Tree(ranking, 1e6 * options.memory_mb)
    try:
        status, message = _run(tree, clock, options)
    except Expired:
        status, message = clock.cause(), ""
    proved = sum(ranking.is_met(model, tree.unseen()) for model in ranking.best)
    if status == "converged" and proved < len(ranking.best):
        message = message or _ROUNDING
    bound = _lower_bound(tree)
    clock.report(ranking.value(ranking.best[0]), bound)
    relations = _relations(ranking.models.frames)
    return Ranked(ranking.best, proved, bound, status, tree.nodes, relations, message, _by_size(ranking))


def _by_size(ranking: Ranking) -> dict[int, Model]:
    return dict(sorted((ranking.by_size | {model.size: model for model in reversed(ranking.best)}).items()))


def by_size(
    design: Design, terms: Terms, largest: int, clock: Clock, rounding_relations: bool = True
) -> dict[int, Model]:
    """A good model of each rank up to `largest` that the search can reach before the clock runs out."""
    ranking = _begun(design, terms, Goal(np.ones(largest + 1), np.zeros(largest + 1)), 1, clock, rounding_relations)
    with suppress(Expired):
        stepwise.every_size(ranking)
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
