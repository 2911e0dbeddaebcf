"""El0ps as it was when the paper was written. It shares its name with today's, so it runs in a process of its own."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import baseline

COMMIT = "5db55e5"
# Enough to reach each of its kernels.
_WARM_UP_NODES = 5


class Searched(NamedTuple):
    j0: float
    gap: float
    finished: bool
    stamps: list[float]  # the seconds of CPU at which each node ended


class Search(Protocol):
    def __call__(self, problem: Any, order: str, limit: float = np.inf, nodes: float = np.inf) -> Searched: ...


@cache
def _compiled(loss: str, lambda2: float, bound: float) -> tuple[Any, Any, Any]:
    """Its loss, penalty and relaxed penalty. It would compile each anew for every problem, and on the clock."""
    from el0ps import datafits, penalties
    from el0ps.solvers.bnb_bound import ConvexRegfunc
    from el0ps.utils import compiled_clone

    datafit = compiled_clone((datafits.Leastsquares if loss == "ls" else datafits.Logistic)(np.ones(1)))
    penalty = compiled_clone(penalties.BigmL2norm(bound, lambda2 / 2) if lambda2 else penalties.Bigm(bound))
    return datafit, penalty, compiled_clone(ConvexRegfunc(penalty))


def _search(arguments: tuple[Any, ...], order: str, limit: float, nodes: float) -> Searched:
    """With its own defaults but for the order. Its tolerance, 1e-4, is looser than ours, which favours it."""
    from el0ps import solvers

    A, y, loss, lambda0, lambda2, bound = arguments
    datafit, penalty, relaxed = _compiled(loss, lambda2, bound)
    datafit.y = y if loss == "ls" else 2 * y - 1
    solvers.bnb_bound.compiled_clone = lambda _: relaxed
    solvers.BnbSolver(iter_limit=_WARM_UP_NODES).solve(datafit, penalty, A, lambda0)
    solver = solvers.BnbSolver(
        exploration_strategy=solvers.BnbExplorationStrategy["DFS" if order == "depth" else "BBS"]
    )
    has_work = solver.can_continue
    stamps = []

    def goes_on() -> bool:
        stamps.append(time.process_time() - start)
        return has_work() and stamps[-1] < limit and solver.iter_count < nodes

    solver.can_continue = goes_on
    with threadpool_limits(1):
        start = time.process_time()
        solver.solve(datafit, penalty, A, lambda0)
    return Searched(solver.upper_bound, solver.rel_gap, solver.status == solvers.Status.OPTIMAL, stamps[1:])


@contextmanager
def searching() -> Iterator[Search | None]:
    """A function that runs it on one of the paper's instances, or None if the user has named no folder for it."""
    if (source := baseline.folder("el0ps")) is None:
        print(f"\nEl0ps at {COMMIT}: skipped. {baseline.how('el0ps')}")
        yield None
        return
    with baseline.workers(1, source, "el0ps") as pool:

        def search(problem: Any, order: str, limit: float = np.inf, nodes: float = np.inf) -> Searched:
            data = np.array(problem.A), problem.y.copy()
            terms = problem.loss, problem.lambda0, problem.lambda2, float(problem.upper[0])
            return pool.submit(_search, (*data, *terms), order, limit, nodes).result()

        yield search
