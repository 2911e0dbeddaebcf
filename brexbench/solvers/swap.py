"""B-rex for a start, add/drop/swap descent with refits in the box, and perturbation restarts."""

import math
from typing import Any

from brexbench.core import checks, losses, operators
from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.core.errors import InputError
from brexbench.core.messages import argument
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.core.schema import Settings, Whole
from brexbench.solvers import compiling, starts
from brexbench.solvers.local_search import restarts
from brexbench.solvers.local_search.restarts import LocalSearch
from brexbench.solvers.local_search.walk import EXHAUSTED, Tally
from brexbench.solvers.protocol import Solver

# A model that has stood for this many restarts is confirmed, so that a search which its limit ends has been too.
_SETTLED = 100
# A window of a Blur takes about as long to set up as this many restarts in it.
_RESTARTS_A_VISIT = 10


class Options(Settings):
    seed: Whole = 0
    restarts: Whole | None = None
    use_time_limit: bool = True
    start: Any = None


def check(problem: Problem, options: Options) -> None:
    starts.check(problem, options)
    if not operators.is_operator(problem.A):
        return
    if not operators.is_blur(problem.A):
        raise InputError(f"A: swap needs a matrix or a Blur, and no other operator; {operators.HOW_TO_GET_A_MATRIX}")
    if problem.max_nonzeros is not None or not losses.named(problem.loss).bounded_curvature:
        raise InputError.about(
            "A",
            "for ",
            argument("max_nonzeros"),
            f" or the poisson loss, swap needs a matrix; {operators.HOW_TO_GET_A_MATRIX}",
        )


def warm_up(problem: Problem, options: Options) -> None:
    restarts.warm_up()
    compiling.for_variant("swap", problem, options)


def _finished(tally: Tally, restarts: int, options: Options, to_the_limit: bool) -> bool:
    if options.restarts is not None:
        return restarts >= options.restarts
    if to_the_limit:
        return tally.idle >= EXHAUSTED
    return tally.has_settled(restarts)


def _j0_of_start(problem: Problem, options: Options) -> float:
    if options.start is None:
        return math.inf
    design = design_of(problem)
    return problem.j0(*design.to_user(design.from_user(checks.floats("start", options.start))))


def _by_windows(problem: Problem, clock: Clock, options: Options, to_the_limit: bool) -> Result:
    """For a Blur. A restart is one in each window."""
    from brexbench.solvers import graduated
    from brexbench.solvers.local_search.windows import WindowSearch

    design = design_of(problem)
    start = graduated.SOLVER.solve(problem, clock, graduated.Options()).x if options.start is None else options.start
    search = WindowSearch(design, design.from_user(checks.floats("start", start)), clock, options.seed)
    left = (math.inf if to_the_limit else 0) if options.restarts is None else options.restarts
    while not clock.expired():
        if search.sweep():
            continue
        if not left:
            break
        at_once = int(min(left, _RESTARTS_A_VISIT))
        search.sweep(at_once)
        left -= at_once
    x, intercept = design.to_user(search.x)
    status = "time_limit" if clock.expired() else "converged"
    return Result(x, status=status, iterations=search.moves, intercept=intercept)


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = design_of(problem)
    to_the_limit = options.use_time_limit and clock.limit < math.inf
    if not design.is_matrix:
        return _by_windows(problem, clock, options, to_the_limit)
    search = LocalSearch(design, clock, options.seed)
    clock.report(min(search.j0, _j0_of_start(problem, options)), iterations=0)
    search.begin(options.start)
    done = 0
    while True:
        clock.report(search.j0, iterations=search.tally.moves)
        if clock.expired():
            status = "time_limit"
            break
        if not _finished(search.tally, done, options, to_the_limit):
            search.restart()
            done += 1
            if search.tally.stalled == _SETTLED:
                search.confirm()
        elif not search.confirm() and not clock.expired():
            status = "converged"
            break
    x, intercept = design.to_user(search.best.point(design.size))
    remark = "" if search.complete or status != "converged" else "there were too many columns to try adding each one"
    return Result(x, status=status, iterations=search.tally.moves, intercept=intercept, message=remark)


SOLVER = Solver("swap", Options, solve, check, warm_up, takes_operators=True)
