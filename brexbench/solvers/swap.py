"""B-rex for a start, add/drop/swap descent with refits in the box, and perturbation restarts."""

import math
from typing import Any

from brexbench.errors import InputError
from brexbench.model import checks
from brexbench.model.design import design_of
from brexbench.model.problem import Problem
from brexbench.schema import Settings, Whole
from brexbench.search.clock import Clock
from brexbench.search.local.restarts import SPELL, LocalSearch
from brexbench.search.result import Result

# By default, restarts end after this many, or once so many have led straight back to the best support.
_RESTARTS, _RETURNS = 80, 35
# They also end once the steps' squared support sizes add up to this, which only models of about 100 or more reach.
_EFFORT = 1e7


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


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = design_of(problem)
    search = LocalSearch(design, clock, options.seed)
    search.begin(options.start)
    to_the_limit = options.use_time_limit and clock.limit < math.inf
    restarts = 0
    while not clock.expired():
        if options.restarts is not None:
            finished = restarts >= options.restarts
        elif to_the_limit:
            finished = search.idle >= 4 * SPELL  # a small problem, with nothing new left to visit
        else:
            finished = restarts >= _RESTARTS or search.returns >= _RETURNS or search.effort >= _EFFORT
        if finished:
            break
        search.restart()
        restarts += 1
    x, intercept = design.to_user(search.best.point(design.size))
    status = "time_limit" if clock.expired() else "converged"
    return Result(x, status=status, iterations=search.moves, intercept=intercept)
