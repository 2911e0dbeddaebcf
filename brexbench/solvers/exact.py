"""The solver `exact`: branch-and-bound for certified optima.

It shares its tree with `bnb`. In addition it uses the local search of `swap` as a primal heuristic, branches on sets of
correlated variables, and has lower bounds that need neither a box nor a ridge term.
"""

from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.solvers import starts
from brexbench.solvers.branch_and_bound import search, warming
from brexbench.solvers.local_search.driver import LocalSearch
from brexbench.solvers.protocol import Solver
from brexbench.solvers.search.goal import j0_goal
from brexbench.solvers.search.options import ExactOptions

Options = ExactOptions


def check(problem: Problem, options: Options) -> None:
    losses.require_built_in(problem.loss)
    starts.check(problem, options)


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = design_of(problem)
    search.warn_if_no_bound(design)
    local = LocalSearch(design, clock, options.seed) if options.local_search else None
    if local is None:
        first = search.incumbent(design, options.start, clock)
    else:
        clock.report(local.j0, iterations=0)  # the callback needs a point before it can stop the first descent
        local.initialise(options.start, truncated=True)
        first = local.best
    job = search.new_job(design, j0_goal(design.lambda0, design.max_support), first, options, beyond_paper=True)
    return search.solve(problem, job, first, clock, options, local)


SOLVER = Solver("exact", Options, solve, check, warming.warm_up)
