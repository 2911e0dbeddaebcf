"""The paper's branch-and-bound: cold start, best bound first, one variable at a time."""

from brexbench.model.design import design_of
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.result import Result
from brexbench.search.tree import search

Options = search.Options
check = search.check


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = design_of(problem)
    return search.run(design, search.incumbent(design, None, clock), clock, options, groups=False, local=None)
