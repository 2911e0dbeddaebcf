"""The paper's branch-and-bound: cold start, best bound first, one variable at a time."""

from brexbench.model.problem import Problem
from brexbench.solvers.bnb import search
from brexbench.solvers.result import Clock, Result

Options = search.Options
check = search.check


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = problem._design
    return search.run(design, search.incumbent(design, None, clock), clock, options, groups=False, local=None)
