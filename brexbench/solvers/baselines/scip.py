"""SCIP, a general solver of mixed-integer programs, through PySCIPOpt. `scip_model` states the program."""

import math
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from importlib import import_module
from queue import SimpleQueue
from typing import Any, Literal

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats
from brexbench.core.problem import Problem
from brexbench.core.result import GAP, Result
from brexbench.core.schema import Positive, Settings
from brexbench.solvers import swap
from brexbench.solvers.baselines import common
from brexbench.solvers.baselines.refits import Refits
from brexbench.solvers.baselines.scip_model import LOSSES, Program
from brexbench.solvers.protocol import Solver

_TAKES = ("an intercept", "standardize", "a sparse matrix", "max_nonzeros", "keep", "weights", "an offset")
# Seconds between two looks at the clock.
_POLL = 0.05
_SETTINGS = {
    "lp/threads": 1,
    "misc/catchctrlc": False,  # Python's handler stays in charge
    # Each row's loss may fall short by this much, which at the default, 1e-6, would use up the whole gap.
    "numerics/feastol": 1e-7,
    # The rows are dense, which makes these cuts and strong branching cost more than they save.
    "separating/aggregation/freq": -1,
    "branching/pscost/priority": 1_000_000,
}


class Options(Settings):
    warm_start: Literal["swap", "none"] = "swap"
    gap: Positive = GAP


def check(problem: Problem, options: Options) -> None:
    common.require_supported(problem, "scip", LOSSES, _TAKES)
    penalised = np.setdiff1d(np.arange(problem.lower.size), problem.keep)
    if problem.lambda2 == 0 and np.isinf(problem.upper[penalised] - problem.lower[penalised]).any():
        raise InputError("scip: needs a finite box or lambda2 > 0")
    common.require_installed("scip", "pyscipopt")


def warm_up(problem: Problem, options: Options) -> None:
    import_module("pyscipopt")


def _optimize(program: Program, refits: Refits, clock: Clock) -> None:
    """Run SCIP on a thread of its own, so that this one hears Ctrl-C and the callback. It mostly sleeps."""
    model = program.model
    found: SimpleQueue[Floats] = SimpleQueue()
    bound: float | None = None

    def on_event(_: Any, event: Any) -> None:
        nonlocal bound
        if event.getType() == events.BESTSOLFOUND:
            found.put(program.point(model.getBestSol()))
        else:
            bound = program.bound()

    events = import_module("pyscipopt").SCIP_EVENTTYPE
    model.attachEventHandlerCallback(on_event, [events.BESTSOLFOUND, events.DUALBOUNDIMPROVED])
    with ThreadPoolExecutor(1) as pool:
        search = pool.submit(model.optimizeNogil)
        try:
            while not clock.expired() and wait([search], _POLL).not_done:
                while not found.empty():
                    x = found.get()
                    refits.offer(np.arange(x.size), x)
                clock.report(refits.best.j0, bound)
        finally:
            if not search.done():
                model.setParam("limits/time", 0.0)  # unlike an interruption, this is allowed at every stage
        search.result()


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    columns = np.arange(problem.A.shape[1])
    refits = Refits(problem, clock)
    remark = "cold start"
    if options.warm_start == "swap":
        refits.offer(columns, swap.solve(problem, clock.child(), swap.Options(restarts=0)).x)
        remark = "warm start from one descent of swap, included in the time"
    if refits.best.j0 == 0:
        return refits.result(finished=True, message="the fit is exact, so SCIP was not called")
    program = Program(problem, refits.best.j0)
    if not program.build(clock):
        return refits.result(finished=False, message=f"{remark}; the time ran out while SCIP's model was built")
    model = program.model
    # Half of the gap is left for the difference between SCIP's value of a model and its J0.
    model.setParams(_SETTINGS | {"limits/gap": options.gap / 2})
    if options.warm_start == "swap":
        # As a cutoff, the start costs SCIP nothing to check. Its own heuristics then only take time.
        model.setObjlimit(refits.best.j0 * (1 - options.gap / 2) / program.unit)
        model.setHeuristics(import_module("pyscipopt").SCIP_PARAMSETTING.OFF)
    if clock.limit < math.inf:
        model.setParam("limits/time", min(clock.remaining(), model.infinity()))
    try:
        _optimize(program, refits, clock)
    except Exception as error:
        return common.raised("SCIP", error, np.zeros(columns.size))
    ending = model.getStatus()
    none_below_cutoff = ending == "infeasible" and options.warm_start == "swap"
    if ending not in ("optimal", "gaplimit", "timelimit") and not none_below_cutoff:
        return Result(np.zeros(columns.size), status="failed", message=f"SCIP ended with the status {ending}")
    if model.getNSols():
        refits.offer(columns, program.point(model.getBestSol()))
    best = refits.result(finished=ending != "timelimit", message=remark)
    return replace(best, lower_bound=program.bound(), iterations=model.getNTotalNodes())


SOLVER = Solver("scip", Options, solve, check, warm_up, packages=("pyscipopt",))
