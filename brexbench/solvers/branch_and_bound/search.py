"""The entry point of the branch-and-bound: set a search up, run it, and report what it proved.

`solve` minimises J0, for the solvers `bnb` and `exact`. `minimise` takes any goal, for `select`.

A `Design` is the whole problem after centring and scaling. J0 is the objective: the loss, with any ridge term, plus λ0
for each nonzero. The `Goal` is the objective, as a function of a model's loss and size. The *noise level* is the loss
below which a fit counts as exact, as only rounding error is left. The *multiplier* is the cost of one nonzero in a
relaxation, which is usually λ0. A *working set* is the subset of the columns to which the search of a wide problem is
restricted.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from brexbench.core import checks
from brexbench.core.accurate import EPSILON
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.messages import joined
from brexbench.core.numerics import deadline
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.solvers.branch_and_bound import working_set
from brexbench.solvers.branch_and_bound.bounds import rounding
from brexbench.solvers.branch_and_bound.bounds.relaxations import unbounded
from brexbench.solvers.branch_and_bound.job import Incumbent, Job, current_debug_solution
from brexbench.solvers.branch_and_bound.nodes.checkpoint import Checkpoint, Saved
from brexbench.solvers.branch_and_bound.parallel.cluster import Cluster
from brexbench.solvers.branch_and_bound.parallel.team import Team
from brexbench.solvers.branch_and_bound.primal_heuristic import PrimalHeuristic
from brexbench.solvers.branch_and_bound.relax.storage import MemoryBudget
from brexbench.solvers.local_search.driver import LocalSearch
from brexbench.solvers.local_search.fit import Fit, fit_point
from brexbench.solvers.search import running
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.options import ExactOptions, Options
from brexbench.solvers.search.outcome import NUMERICAL_GAP, Model, Outcome
from brexbench.solvers.search.proof_file import Statement, writing
from brexbench.solvers.search.running import Control, SearchProgress, Steps, Termination


class SearchSettings(NamedTuple):
    """The tuning of the start of a search."""

    # With no bound but λ0 times the size, a search has to fit every small support. Past this many, it is not begun.
    max_enumerated_supports: int = 30_000
    # That applies only from this many columns for each row. With fewer, fixing some to zero soon allows a bound.
    min_columns_per_row: float = 1.5
    # The local search then gets this many restarts instead.
    fallback_restarts: int = 80
    # Under a limit on the size, the first multiplier assumes that the weakest column lowers the loss by this share of
    # the average.
    weakest_column_share: float = 0.1


SETTINGS = SearchSettings()

# A residual below this share of the terms that made it is rounding error.
_EXACT_FIT = 16 * EPSILON
_NO_BOUND = "with more columns than rows, no useful bound exists; a ridge (lambda2 > 0) or a box would help"
_FITS_EXACTLY = "the model fits exactly, up to rounding error, so no relative gap can be proved"

Searcher = Team | Cluster | working_set.WorkingSet


def incumbent(design: Design, start: ArrayLike | None, clock: Clock) -> Fit:
    """Return a first incumbent: the fit on the support of `start`, or the empty model if that is None or too large."""
    first = fit_point(
        design, design.empty() if start is None else design.from_user(checks.floats("start", start)), clock
    )
    return first if first.size <= design.max_support else incumbent(design, None, clock)


def lacks_bound(design: Design) -> bool:
    """Whether columns that are free on both sides can fit any response exactly."""
    return int(np.count_nonzero(unbounded(design))) > design.n_rows and not design.loss.nonnegative


def warn_if_no_bound(design: Design, stacklevel: int = 5) -> None:
    """Warn the user if the problem can have no useful lower bound."""
    if lacks_bound(design):
        warnings.warn(_NO_BOUND, UserWarning, stacklevel=stacklevel)


def _too_many_supports(design: Design, best: Incumbent) -> bool:
    """Return whether the supports that could beat the incumbent are too many to enumerate."""
    goal = best.goal
    columns = design.n_candidates
    max_support = int(np.count_nonzero(goal.noise_level * goal.factor + goal.cost < best.value)) - 1
    supports = math.comb(columns, max(min(max_support, columns // 2), 0))
    return supports > SETTINGS.max_enumerated_supports and columns > SETTINGS.min_columns_per_row * design.n_rows


def _fits_exactly(design: Design, best: Incumbent) -> bool:
    """Return whether the incumbent's value is only rounding error."""
    size = float(rounding.lengths(design)[best.fit.support] @ np.abs(best.fit.coefficients))
    size += abs(design.centre) * math.sqrt(design.loss.weights.sum())
    return design.loss.quadratic and best.goal.noise_level == 0 and 0 < best.value <= (_EXACT_FIT * size) ** 2


def new_job(
    design: Design, goal: Goal, first: Fit, options: Options, beyond_paper: bool, depth_first: bool = False
) -> Job:
    """Describe a search.

    Args:
        design: the problem, as the solvers see it.
        goal: what to minimise.
        first: the first incumbent, which sets the scale of the relaxations' multiplier.
        options: the memory and the threads are taken from these.
        beyond_paper: whether to branch on sets and extract diagonals, as `exact` does and `bnb` does not.
        depth_first: whether to search depth-first, and not best-first.

    Returns:
        The job, for `run` or `solve`.
    """
    multiplier_unit = goal.multiplier(first.loss, first.size)
    if first.size == goal.max_support or multiplier_unit == 0:
        gained = design.derivatives(design.empty())[0] - first.loss
        multiplier_unit = (
            max(multiplier_unit, SETTINGS.weakest_column_share * min(gained / max(first.size, 1), first.loss)) or 1.0
        )
    threads = 1 if options.scheduler else options.threads
    return Job(
        design,
        goal,
        beyond_paper,
        depth_first,
        multiplier_unit,
        MemoryBudget(options.memory_mb, threads),
        current_debug_solution(design),
    )


def _restarts(best: Incumbent, local: LocalSearch | None) -> Steps:
    """Run only the local search, in place of a tree that could have no useful bound."""
    if local is None:
        return Termination("converged")
    for _ in range(SETTINGS.fallback_restarts):
        yield SearchProgress(best.value, 0.0)
        local.restart()
        best.offer(local.best)
    return Termination("converged")


def _steps(team: Searcher, heuristic: PrimalHeuristic | None) -> Steps:
    """Alternate between a slice of the tree search and the primal heuristic, until the search ends."""
    best = team.best
    while True:
        yield SearchProgress(best.value, team.lower_bound(), team.nodes())
        if _fits_exactly(team.job.design, best):
            return Termination("converged", _FITS_EXACTLY)
        status = team.step()
        if status:
            return Termination(status)
        if heuristic:
            heuristic.run_due_restarts(team.work(), team.lower_bound())


def _team(
    job: Job, best: Incumbent, clock: Clock, max_nodes: int | None, options: Options, local: LocalSearch | None
) -> Searcher:
    """Choose how the tree is searched: on a cluster, on a working set of columns, or by threads on all columns."""
    if options.scheduler:
        return Cluster(job, best, clock, max_nodes, options.scheduler)
    # The nodes in a checkpoint refer to all columns, so it rules out a working set.
    on_working_set = None if options.checkpoint else working_set.for_job(job, best, clock, max_nodes, local)
    return on_working_set or Team(job, best, clock, max_nodes)


def _outcome(job: Job, best: Incumbent, bound: float, nodes: int, ending: Termination) -> Outcome:
    """Describe a search that has ended with this lower bound."""

    def end_proof(model: Model) -> str:
        return running.warned(job.proof_file.finish(*job.design.to_user(model.x))) if job.proof_file else ""

    is_met = job.goal.is_met(best.value, bound)
    message = ending.message or (NUMERICAL_GAP if ending.status == "converged" and not is_met else "")
    return Outcome([best.fit.model(job.design.n_columns)], int(is_met), bound, ending.status, nodes, message, end_proof)


def run(job: Job, first: Fit, control: Control, local: LocalSearch | None) -> Outcome:
    """Search the tree until it is exhausted, or a limit is reached.

    Args:
        job: from `new_job`.
        first: the first incumbent. A checkpoint's replaces it if that is better.
        control: the clock, the options and any proof file.
        local: a local search to use as a primal heuristic, or None.

    Returns:
        The best model, with a lower bound in the goal's units.
    """
    job = job._replace(proof_file=control.file)
    design = job.design
    clock = control.clock
    options = control.options
    best = Incumbent(job.goal, first)
    heuristic = PrimalHeuristic(local, best, clock) if local else None
    checkpoint = Checkpoint(options.checkpoint, job) if options.checkpoint else None
    saved = checkpoint.load() if checkpoint else None
    if job.proof_file and not saved:
        job.proof_file.begin()
    if saved:
        best.offer(fit_point(design, saved.x, Clock()))
    if lacks_bound(design) and _too_many_supports(design, best):
        status = running.run(_restarts(best, local), control, None).status
        return _outcome(job, best, 0.0, 0, Termination(status, _NO_BOUND))
    earlier_nodes = saved.frontier.nodes if saved else 0
    max_nodes = None if options.max_nodes is None else options.max_nodes + earlier_nodes
    try:
        with deadline.binding(clock):  # long computations raise `Expired` once the time is up
            team = _team(job, best, clock, max_nodes, options, local)
    except deadline.Expired:  # while AᵀA was computed. A checkpoint stays as it is.
        bound = min(saved.frontier.closed_bound, saved.frontier.open.least_bound(), best.value) if saved else 0.0
        return _outcome(job, best, bound, earlier_nodes, Termination(clock.cause()))

    def save() -> None:
        assert checkpoint is not None
        frontier = team.frontier()  # first, as the incumbent must be no older
        checkpoint.save(Saved(frontier, best.fit.point(design.n_columns)))

    try:
        team.begin(saved.frontier if saved else None)
        ending = running.run(_steps(team, heuristic), control, save if checkpoint else None)
    finally:
        team.halt()
    bound = 0.0 if _fits_exactly(design, best) else team.lower_bound()
    return _outcome(job, best, bound, team.nodes(), ending)


def minimise(design: Design, goal: Goal, first: Fit, control: Control) -> Outcome:
    """Minimise any goal with all the methods of `exact`, from the incumbent `first`.

    Returns:
        The best model. Its lower bound, like the progress that is reported to the clock, is in the goal's units.

    Example:
        >>> import numpy as np
        >>> from brexbench import Problem
        >>> from brexbench.solvers.search.goal import least_loss
        >>> design = Design(Problem(np.eye(2), [3.0, 1.0], lambda0=1.0, lower=-4, upper=4))
        >>> control = Control(Clock(), ExactOptions())
        >>> outcome = minimise(design, least_loss(1), incumbent(design, None, control.clock), control)
        >>> outcome.status, round(float(outcome.models[0].loss), 6)
        ('converged', 0.5)
    """
    options = control.options
    assert isinstance(options, ExactOptions)
    local = None
    if options.local_search:
        with_lambda0 = design.with_lambda0(goal.multiplier(first.loss, first.size)).with_max_support(goal.max_support)
        local = LocalSearch(with_lambda0, control.clock, options.seed)
        local.descend_from(first.point(design.n_columns))
    return run(new_job(design, goal, first, options, beyond_paper=True), first, control, local)


def solve(problem: Problem, job: Job, first: Fit, clock: Clock, options: Options, local: LocalSearch | None) -> Result:
    """Minimise J0 with `run`, write any proof file, and return the result in the user's units."""
    with writing(options.proof, problem, Statement("j0", job.goal.max_support)) as file:
        outcome = run(job, first, Control(clock, options, file), local)
        message = joined(outcome.message, outcome.end_proof(outcome.models[0]))
    x, intercept = job.design.to_user(outcome.models[0].x)
    return Result(x, math.nan, outcome.lower_bound, outcome.status, 0.0, outcome.nodes, intercept, message)
