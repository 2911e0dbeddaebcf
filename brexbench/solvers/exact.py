"""The tree search of `bnb`, with an incumbent from `swap` and branching on groups of correlated columns."""

from typing import Any

from brexbench.model.design import design_of
from brexbench.model.problem import Problem
from brexbench.schema import Whole
from brexbench.search.clock import Clock
from brexbench.search.result import Result
from brexbench.search.tree import search
from brexbench.solvers import swap


class Options(search.Options):
    seed: Whole = 0
    start: Any = None
    local_search: bool = True


def check(problem: Problem, options: Options) -> None:
    search.check(problem, options)
    swap.check(problem, options)


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = design_of(problem)
    local = swap.LocalSearch(design, clock, options.seed) if options.local_search else None
    if local is None:
        first = search.incumbent(design, options.start, clock)
    else:
        local.begin(options.start)
        first = local.best
    return search.run(design, first, clock, options, groups=True, local=local)
