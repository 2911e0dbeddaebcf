"""Call each of the tree's kernels once, which compiles it or loads it from the cache on disk.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling.
"""

from functools import cache

import numpy as np

from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.problem import Problem
from brexbench.solvers.branch_and_bound.bounds import certificate, propagation
from brexbench.solvers.branch_and_bound.job import Incumbent, Job
from brexbench.solvers.branch_and_bound.nodes import log, loop
from brexbench.solvers.branch_and_bound.relax import gram
from brexbench.solvers.branch_and_bound.relax.planner import Planner
from brexbench.solvers.branch_and_bound.relax.storage import MemoryBudget
from brexbench.solvers.branch_and_bound.worker import Worker
from brexbench.solvers.local_search import driver as local_search
from brexbench.solvers.local_search.fit import Fit, evaluated
from brexbench.solvers.search.goal import j0_goal


def _worker() -> Worker:
    """Return a worker at the root of a tiny problem from which a diagonal can be extracted."""
    design = Design(Problem(np.eye(4, 3) + 1, np.arange(4.0), lambda0=0.1))
    nothing = np.empty(0)
    empty = evaluated(design, Fit(0.0, np.empty(0, np.int64), nothing, nothing, nothing, 0.0, 0))
    goal = j0_goal(design.lambda0, design.max_support)
    job = Job(
        design,
        goal,
        beyond_paper=True,
        depth_first=False,
        multiplier_unit=0.1,
        memory=MemoryBudget(0.1, 1),
        debug_solution=None,
    )
    worker = Worker(job, Incumbent(goal, empty), Planner(job), Clock())
    worker.start_at_root()
    worker.tree.last_node = 0
    return worker


def compile_loop() -> None:
    """Compile the main loop, which takes the longest."""
    explorer = _worker().explorer
    loop.advance(explorer.tree, explorer.pool, explorer.solver.bounder)


def compile_around_loop() -> None:
    """Compile the other kernels.

    Those that the loop calls come first, so that a process compiling it finds them cached.
    """
    worker = _worker()
    design = worker.job.design
    explorer = worker.explorer
    losses.conjugate_terms(design.loss.kernel_data, np.zeros(design.n_rows), np.empty(design.n_rows))
    certificate.assess(explorer.pruner, explorer.node, 0.0, np.zeros(design.n_columns), 0.0)
    certificate.accept(explorer.pruner, explorer.node)
    log.end_step(explorer.log, log.Step.CLOSE, 0, 0)
    log.set_u(log.new_log(1, 1, active=True), np.ones(1), np.ones(1), False)
    gram.store_symmetric(explorer.solver.bounder.model.gram, np.empty(0, np.int64), np.empty((0, 0)))
    loop.split(explorer.tree, explorer.pool, explorer.pruner, 1)
    worker.frontier()
    worker.receive(worker.donate(1))
    explorer.planner.for_root(propagation.root_states(design), 1.0)
    local_search.warm_up()


@cache
def _everything() -> None:
    compile_around_loop()
    compile_loop()


def warm_up(*_: object) -> None:
    """Compile or load all kernels, once in each process, so that no timed run pays for that."""
    _everything()
