"""The solver `bnb`: the branch-and-bound method that the B-rex paper uses as its exact baseline.

It starts from the empty model, has no local search, and branches on one variable at a time.
"""

from typing import Literal

import numpy as np

from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.core.errors import InputError
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.solvers.branch_and_bound import search, warming
from brexbench.solvers.protocol import Solver
from brexbench.solvers.search.goal import j0_goal
from brexbench.solvers.search.options import Options as TreeOptions


class Options(TreeOptions):
    order: Literal["best", "depth"] = "best"


def check(problem: Problem, options: Options) -> None:
    losses.require_built_in(problem.loss)
    if problem.max_nonzeros is not None:
        raise InputError.about("max_nonzeros", "bnb takes no limit on the size; swap and exact do")
    unbounded = np.setdiff1d(np.flatnonzero(np.isinf(problem.upper - problem.lower)), problem.keep)
    if problem.lambda2 == 0 and unbounded.size:
        field = "upper" if np.isinf(problem.upper[unbounded[0]]) else "lower"
        raise InputError.about(
            field,
            "bnb needs a finite box or lambda2 > 0, as the convex envelope of the penalty is otherwise 0; "
            "exact needs neither",
        )


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = design_of(problem)
    first = search.incumbent(design, None, clock)
    clock.report(first.j0, iterations=0)  # the callback needs a point before it can stop the product AᵀA
    goal = j0_goal(design.lambda0, design.max_support)
    job = search.new_job(design, goal, first, options, beyond_paper=False, depth_first=options.order == "depth")
    return search.solve(problem, job, first, clock, options, local=None)


SOLVER = Solver("bnb", Options, solve, check, warming.warm_up)
