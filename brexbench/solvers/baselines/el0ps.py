"""El0ps (Guyard, Herzet and Elvira). It is under the GPL, so it is optional and imported only here."""

import math
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.core.errors import InputError
from brexbench.core.problem import Problem
from brexbench.core.result import GAP, Result
from brexbench.core.schema import Positive, Settings
from brexbench.solvers.baselines.common import (
    raised,
    require_installed,
    require_supported,
    symmetric_bound,
    usable_columns,
)
from brexbench.solvers.local_search.fit import fit_point
from brexbench.solvers.protocol import Solver

_DATAFITS = {"ls": "Leastsquares", "logistic": "Logistic", "squared_hinge": "Squaredhinge"}
# Setting El0ps up changes other modules for a moment.
_SETTING_UP = threading.Lock()


class Options(Settings):
    gap: Positive = GAP
    # El0ps 0.0.4 stops computing the correlation of a column that it has screened out, but its simultaneous pruning
    # still reads that entry, from uninitialised memory. With both on, it can prune the optimum.
    screening: bool = False


def _penalty_name(problem: Problem) -> str:
    bound = symmetric_bound(problem)
    if problem.lambda2 > 0 and bound is not None:
        return "L2norm" if bound == math.inf else "BigmL2norm"
    reach = problem.upper - problem.lower
    one_sided = ((problem.lower == 0) | (problem.upper == 0)).all() and (reach == reach[0]).all()
    if problem.lambda2 > 0 and one_sided:  # `solve` negates the columns whose box is below 0
        return "PositiveL2norm" if reach[0] == math.inf else "BigmPositiveL2norm"
    if problem.lambda2 > 0:
        raise InputError("el0ps: with lambda2 > 0 it needs one symmetric box, or [0, u] or [-u, 0] with one u")
    if not (np.isfinite(problem.lower).all() and np.isfinite(problem.upper).all()):
        raise InputError("el0ps: needs a finite box or lambda2 > 0")
    return "Bounds" if bound is None else "Bigm"


def check(problem: Problem, options: Options) -> None:
    require_supported(problem, "el0ps", _DATAFITS)
    _penalty_name(problem)
    require_installed("el0ps", "el0ps")


@cache
def _package() -> tuple[Any, Any]:
    """Import El0ps with mpi4py hidden: it is not needed, and fails to load without an MPI library."""
    hide = "mpi4py" not in sys.modules
    if hide:
        sys.modules["mpi4py"] = None  # type: ignore[assignment]
    try:
        import el0ps.datafit
        import el0ps.penalty
        import el0ps.solver
        import pybnb
    finally:
        if hide:
            del sys.modules["mpi4py"]
    return el0ps, pybnb


@cache
def _compile(loss: str, lambda2: float, lower: float, upper: float) -> None:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 8))
    y = A[:, :3].sum(axis=1) + rng.standard_normal(30)
    solve(Problem(A, y if loss == "ls" else y > 0, loss, 1.0, lambda2, lower, upper), Clock(), Options())


def warm_up(problem: Problem, options: Options) -> None:
    settings = {
        "L2norm": (1, -math.inf, math.inf),
        "PositiveL2norm": (1, 0, math.inf),
        "BigmL2norm": (1, -2, 2),
        "BigmPositiveL2norm": (1, 0, 2),
        "Bounds": (0, -1, 2),
        "Bigm": (0, -2, 2),
    }
    _compile(problem.loss, *settings[_penalty_name(problem)])


def _solver(options: Options, clock: Clock, on_best: Callable[[Any], None]) -> Any:
    """El0ps's solver, with those settings of pybnb that it has no argument for. It returns pybnb's own result."""
    with _SETTING_UP:
        el0ps, pybnb = _package()
        tree = pybnb.Solver(comm=None)
        with mock.patch.object(pybnb, "Solver", return_value=tree):
            solver = el0ps.solver.BnbSolver(
                relative_gap=options.gap, time_limit=clock.remaining(), screening=options.screening
            )
    search = tree.solve

    def watched_search(nodes: Any, **settings: Any) -> Any:
        bound = nodes.bound
        notify = nodes.notify_new_best_node

        def bound_or_stop() -> float:
            if clock.expired() and clock.stopped:  # as pybnb's own handler does, which keeps the bound valid
                tree._disp.termination_condition = pybnb.TerminationCondition.interrupted
            return bound()

        def notify_both(node: Any, current: bool) -> None:
            notify(node, current)
            on_best(node)

        nodes.bound = bound_or_stop
        nodes.notify_new_best_node = notify_both
        # pybnb would take over Ctrl-C, which only the main thread may do, and divide its gap by max(1, J0).
        return search(nodes, **settings, disable_signal_handlers=True, scale_function=lambda _, j0: abs(j0) or 1.0)

    tree.solve = watched_search
    solver.package_results = lambda _, results: results  # only pybnb's result has the lower bound
    return solver


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    columns = usable_columns(problem)
    x = np.zeros(problem.A.shape[1])
    if not columns.size or problem.null_loss == 0:
        return Result(x, message="0 is plainly optimal, so El0ps was not called")
    # El0ps takes a lower bound of 0, but an upper bound of 0 gives it 0·∞. Such a column is passed negated.
    signs = np.where(problem.upper[columns] == 0, -1.0, 1.0)
    lower, upper = np.sort([signs * problem.lower[columns], signs * problem.upper[columns]], axis=0)

    def point(node: Any) -> np.ndarray:
        whole = np.zeros(x.size)
        whole[columns] = signs * np.clip(node.state.x_upper, lower, upper)
        return whole

    clock.report(problem.null_loss)
    solver = _solver(options, clock, lambda node: clock.report(problem.j0(point(node))))
    el0ps = _package()[0]
    bound = float(upper[0])
    ridge = problem.lambda2 / 2
    name = _penalty_name(problem)
    arguments = {
        "BigmL2norm": (bound, ridge),
        "BigmPositiveL2norm": (bound, ridge),
        "Bounds": (lower, upper),
        "Bigm": (bound,),
    }
    penalty = getattr(el0ps.penalty, name)(*arguments.get(name, (ridge,)))
    y = problem.y.copy() if problem.loss == "ls" else 2 * problem.y - 1
    datafit = getattr(el0ps.datafit, _DATAFITS[problem.loss])(y)
    try:
        found = solver.solve(datafit, penalty, np.asfortranarray(problem.A[:, columns] * signs), problem.lambda0)
    except Exception as error:
        return raised("El0ps", error, x)
    if found.best_node is not None:
        x = point(found.best_node)
    # El0ps solves its last fit only to about 1e-5. Finishing it keeps that from hiding a certificate.
    x = fit_point(design_of(problem), x, Clock()).point(x.size)
    proved = found.bound if -math.inf < found.bound <= problem.j0(x) * (1 + GAP) else None
    status = "time_limit" if clock.expired() else "converged"
    return Result(x, lower_bound=proved, status=status, iterations=int(found.nodes))


SOLVER = Solver("el0ps", Options, solve, check, warm_up, packages=("el0ps", "pybnb"))
