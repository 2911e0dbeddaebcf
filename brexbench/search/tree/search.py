"""Run a search from start to end: set it up, keep its clock and its checkpoint, and say what it proved."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from brexbench.model import checks
from brexbench.model.accurate import EPSILON
from brexbench.model.design import Design
from brexbench.model.problem import Problem
from brexbench.schema import Count, Positive, Settings, Whole
from brexbench.search import deadline
from brexbench.search.clock import Clock
from brexbench.search.goal import Goal
from brexbench.search.local.fit import Fit, fit_point
from brexbench.search.local.restarts import LocalSearch
from brexbench.search.proofs.file import Statement, writing
from brexbench.search.result import Result
from brexbench.search.tree import working_set
from brexbench.search.tree.bounds import rounding
from brexbench.search.tree.bounds.relaxations import unbounded
from brexbench.search.tree.job import Incumbent, Job, current_watch
from brexbench.search.tree.nodes.checkpoint import Checkpoint, Saved, signals_deferred
from brexbench.search.tree.parallel.cluster import Cluster
from brexbench.search.tree.parallel.team import Team
from brexbench.search.tree.scout import Scout

# With no bound but the count of columns, a search fits every small support. Past this many it is not begun, and the
# local search gets this many restarts in its place.
_MOST_SUPPORTS, _RESTARTS = 30_000, 80
# Under a limit on the size, the weakest column is first taken to be worth this share of the average one.
_WEAKEST = 0.1
# A residual below this share of the terms that made it is rounding error.
_EXACT_FIT = 16 * EPSILON
_NO_BOUND = "with more columns than rows, no useful bound exists; a ridge (lambda2 > 0) or a box would help"
_ROUNDING = "the search ended with a gap, from rounding error (are columns nearly dependent?)"
_FITS_EXACTLY = "the model fits exactly, up to rounding error, so no relative gap can be proved"

Searchers = Team | Cluster | working_set.WorkingSet


class Options(Settings):
    max_nodes: Whole | None = None
    memory_mb: Positive = 1000.0
    threads: Count = 1
    checkpoint: Path | None = None
    checkpoint_seconds: Positive = 60.0
    scheduler: str | None = None
    proof: Path | None = None

    @model_validator(mode="after")
    def _proof_can_be_written(self) -> Self:
        if self.proof and self.scheduler:
            raise ValueError("proof and scheduler cannot be combined, as a cluster writes no proof; use threads")
        if (
            self.proof
            and self.checkpoint
            and self.proof.expanduser().resolve() == self.checkpoint.expanduser().resolve()
        ):
            raise ValueError("proof and checkpoint must be different files")
        return self


class ExactOptions(Options):
    seed: Whole = 0
    start: Any = None
    local_search: bool = True


class Proof(NamedTuple):
    best: Fit
    lower_bound: float  # in the goal's units
    status: str
    nodes: int
    message: str

    def result(self, design: Design) -> Result:
        x, intercept = design.to_user(self.best.point(design.size))
        return Result(x, math.nan, self.lower_bound, self.status, 0.0, self.nodes, intercept, self.message)


def incumbent(design: Design, start: Any, clock: Clock) -> Fit:
    """The fit on the support of `start`, or the empty model if there is none or it is too large."""
    first = fit_point(
        design, design.empty() if start is None else design.from_user(checks.floats("start", start)), clock
    )
    return first if first.size <= design.most else incumbent(design, None, clock)


def lacks_bound(design: Design) -> bool:
    """Whether columns that are free on both sides can fit any response exactly."""
    return int(np.count_nonzero(unbounded(design))) > design.rows and not design.loss.nonnegative


def warn_if_no_bound(design: Design) -> None:
    if lacks_bound(design):
        warnings.warn(_NO_BOUND, UserWarning, stacklevel=5)


def _too_many_supports(design: Design, best: Incumbent) -> bool:
    goal = best.goal
    columns = int(np.count_nonzero(design.penalised & design.usable))
    most = int(np.count_nonzero(goal.floor * goal.factor + goal.cost < best.value)) - 1
    return math.comb(columns, max(min(most, columns // 2), 0)) > _MOST_SUPPORTS and columns > 1.5 * design.rows


def _fits_exactly(design: Design, best: Incumbent) -> bool:
    size = float(rounding.lengths(design)[best.fit.support] @ np.abs(best.fit.coefficients))
    size += abs(design.centre) * math.sqrt(design.loss.weights.sum())
    return design.loss.quadratic and best.goal.floor == 0 and 0 < best.value <= (_EXACT_FIT * size) ** 2


def new_job(
    design: Design, goal: Goal, first: Fit, options: Options, beyond_paper: bool, depth_first: bool = False
) -> Job:
    unit = goal.price(first.loss, first.size)
    if first.size == goal.most or unit == 0:
        gained = design.derivatives(design.empty())[0] - first.loss
        unit = max(unit, _WEAKEST * min(gained / max(first.size, 1), first.loss)) or 1.0
    threads = 1 if options.scheduler else options.threads
    return Job(
        design, goal, beyond_paper, depth_first, unit, 1e6 * options.memory_mb / threads, threads, current_watch(design)
    )


def _without_bound(best: Incumbent, clock: Clock, local: LocalSearch | None) -> Proof:
    for _ in range(_RESTARTS):
        clock.report(best.value, 0.0)
        if local and not clock.expired():
            local.restart()
            best.offer(local.best)
    return Proof(best.fit, 0.0, clock.cause() if clock.expired() else "converged", 0, _NO_BOUND)


def _steps(team: Searchers, clock: Clock, scout: Scout | None, between: Callable[[], None]) -> Proof:
    """Let the team search until it ends or the clock does, and call `between` after each step."""
    best = team.best
    goal = team.job.goal
    status = ""
    while not status:
        clock.report(best.value, team.lower_bound(), iterations=team.nodes())
        if _fits_exactly(team.job.design, best):
            return Proof(best.fit, 0.0, "converged", team.nodes(), _FITS_EXACTLY)
        status = clock.cause() if clock.expired() else team.step()
        if not status:
            if scout:
                scout.keep_up(team.work(), team.lower_bound())
            between()
    team.halt()
    bound = team.lower_bound()
    gap = status == "converged" and best.value - bound > 2 * (best.value - goal.cutoff(best.value))
    return Proof(best.fit, bound, status, team.nodes(), _ROUNDING if gap else "")


def _steps_saved(team: Searchers, clock: Clock, scout: Scout | None, file: Checkpoint, seconds: float) -> Proof:
    """As `_steps`, saving at the start, so that a bad path costs no work, then every `seconds`, and at the end."""
    due = 0.0

    def save() -> None:
        nonlocal due
        frontier = team.frontier()  # first, as the incumbent must be no older
        file.save(Saved(frontier, team.best.fit.point(team.job.design.size)))
        due = clock.elapsed() + seconds

    def between() -> None:
        if clock.elapsed() >= due:
            save()

    with signals_deferred(clock):
        save()
        try:
            proof = _steps(team, clock, scout, between)
        except KeyboardInterrupt:  # from the callback, as the signal is held back
            save()
            raise
        save()
    return proof


def _team(
    job: Job, best: Incumbent, clock: Clock, most_nodes: int | None, options: Options, local: LocalSearch | None
) -> Searchers:
    if options.scheduler:
        return Cluster(job, best, clock, most_nodes, options.scheduler)
    # A checkpoint's nodes mark every column.
    narrow = None if options.checkpoint else working_set.for_job(job, best, clock, most_nodes, local)
    return narrow or Team(job, best, clock, most_nodes)


def run(job: Job, first: Fit, clock: Clock, options: Options, local: LocalSearch | None) -> Proof:
    """Search from the incumbent `first`. A `local` search polishes new incumbents, and restarts now and then."""
    design = job.design
    best = Incumbent(job.goal, first)
    scout = Scout(local, best, clock) if local else None
    file = Checkpoint(options.checkpoint, job) if options.checkpoint else None
    saved = file.load() if file else None
    if job.file and not saved:
        job.file.begin()
    if saved:
        best.offer(fit_point(design, saved.x, Clock()))
    if lacks_bound(design) and _too_many_supports(design, best):
        return _without_bound(best, clock, local)
    most = None if options.max_nodes is None else options.max_nodes + (saved.frontier.nodes if saved else 0)
    try:
        with deadline.binding(clock):
            team = _team(job, best, clock, most, options, local)
    except deadline.Expired:  # while AᵀA was computed. A checkpoint stays as it is.
        bound = min(saved.frontier.floor, saved.frontier.open.least_bound(), best.value) if saved else 0.0
        return Proof(best.fit, bound, clock.cause(), saved.frontier.nodes if saved else 0, "")
    try:
        team.begin(saved.frontier if saved else None)
        if file:
            return _steps_saved(team, clock, scout, file, options.checkpoint_seconds)
        return _steps(team, clock, scout, lambda: None)
    finally:
        team.halt()


def solve(problem: Problem, job: Job, first: Fit, clock: Clock, options: Options, local: LocalSearch | None) -> Result:
    """`run` for J0 itself, with the proof file if one is asked for."""
    with writing(options.proof, problem, Statement("j0", job.goal.most)) as file:
        result = run(job._replace(file=file), first, clock, options, local).result(job.design)
        failure = file.finish(result.x, result.intercept) if file else ""
    if failure:
        warnings.warn(failure, UserWarning, stacklevel=5)
    return replace(result, message="; ".join(filter(None, (result.message, failure))))
