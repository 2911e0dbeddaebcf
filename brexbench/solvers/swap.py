"""B-rex for a start, add/drop/swap descent with refits in the box, and perturbation restarts."""

import math
from typing import Any

from brexbench.errors import InputError
from brexbench.model import checks
from brexbench.model.design import design_of
from brexbench.model.problem import Problem
from brexbench.schema import Settings, Whole
from brexbench.search.clock import Clock
from brexbench.search.local.restarts import LocalSearch
from brexbench.search.local.restarts import warm_up as warm_up
from brexbench.search.local.walk import EXHAUSTED, Tally
from brexbench.search.result import Result

# A model that has stood for this many restarts is confirmed, so that a search which its limit ends has been too.
_SETTLED = 100


class Options(Settings):
    seed: Whole = 0
    restarts: Whole | None = None
    use_time_limit: bool = True
    start: Any = None


def check(problem: Problem, options: Any) -> None:
    if options.start is not None:
        start = checks.floats("start", options.start)
        if start.shape != problem.lower.shape:
            raise InputError(f"start: should have shape {problem.lower.shape}, not {start.shape}")
        checks.require_finite("start", start)


def _finished(tally: Tally, restarts: int, options: Options, to_the_limit: bool) -> bool:
    if options.restarts is not None:
        return restarts >= options.restarts
    if to_the_limit:
        return tally.idle >= EXHAUSTED
    return tally.has_settled(restarts)


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = design_of(problem)
    search = LocalSearch(design, clock, options.seed)
    clock.report(search.j0, iterations=0)
    search.begin(options.start)
    to_the_limit = options.use_time_limit and clock.limit < math.inf
    restarts = 0
    while True:
        clock.report(search.j0, iterations=search.tally.moves)
        if clock.expired():
            status = "time_limit"
            break
        if not _finished(search.tally, restarts, options, to_the_limit):
            search.restart()
            restarts += 1
            if search.tally.stalled == _SETTLED:
                search.confirm()
        elif not search.confirm() and not clock.expired():
            status = "converged"
            break
    x, intercept = design.to_user(search.best.point(design.size))
    remark = "" if search.complete or status != "converged" else "there were too many columns to try adding each one"
    return Result(x, status=status, iterations=search.tally.moves, intercept=intercept, message=remark)
