"""El0ps (Guyard, Herzet and Elvira), a branch-and-bound solver for ℓ0-regularised problems that is built on pybnb.

The package is under the GPL, so it is optional and imported only here.
"""

import math
import sys
import threading
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING
from unittest import mock

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.errors import InputError
from brexbench.core.problem import Problem
from brexbench.core.result import GAP, Result
from brexbench.core.schema import Positive, Settings
from brexbench.solvers.baselines.common import failed_run, require_installed, require_supported, symmetric_bound
from brexbench.solvers.baselines.refits import refitted
from brexbench.solvers.baselines.standard_form import Rescaled, usable_columns
from brexbench.solvers.protocol import Solver

if TYPE_CHECKING:
    from el0ps.penalty import BasePenalty
    from el0ps.solver import BnbSolver
    from pybnb import Node, SolverResults
    from pybnb import Problem as SearchProblem

_DATAFITS = {"ls": "Leastsquares", "logistic": "Logistic", "squared_hinge": "Squaredhinge"}
# Setting El0ps up patches other modules for a moment, so only one thread may do it at a time.
_SETTING_UP = threading.Lock()


class Options(Settings):
    """The options of `el0ps`.

    Attributes:
        gap: the relative optimality gap at which it stops.
        screening: whether its safe screening is on. El0ps 0.0.4 stops computing the correlation of a column that it
            has screened out, but its simultaneous pruning still reads that entry, from uninitialised memory. With
            both on, it can prune the optimum.
    """

    gap: Positive = GAP
    screening: bool = False


def _penalty_name(problem: Problem) -> str:
    """Return the class of El0ps's penalty that states this problem's ridge and box, or refuse the problem."""
    bound = symmetric_bound(problem)
    if problem.lambda2 > 0 and bound is not None:
        return "L2norm" if bound == math.inf else "BigmL2norm"
    width = problem.upper - problem.lower
    one_sided = ((problem.lower == 0) | (problem.upper == 0)).all() and (width == width[0]).all()
    if problem.lambda2 > 0 and one_sided:  # A column whose box is below 0 is passed negated.
        return "PositiveL2norm" if width[0] == math.inf else "BigmPositiveL2norm"
    if problem.lambda2 > 0:
        raise InputError("el0ps: with lambda2 > 0 it needs one symmetric box, or [0, u] or [-u, 0] with one u")
    if not (np.isfinite(problem.lower).all() and np.isfinite(problem.upper).all()):
        raise InputError("el0ps: needs a finite box or lambda2 > 0")
    return "Bounds" if bound is None else "Bigm"


def _penalty(name: str, data: Rescaled) -> "BasePenalty":
    """Build the penalty whose class has this name."""
    bound = float(data.upper[0])
    ridge = data.lambda2 / 2
    arguments = {
        "L2norm": (ridge,),
        "PositiveL2norm": (ridge,),
        "BigmL2norm": (bound, ridge),
        "BigmPositiveL2norm": (bound, ridge),
        "Bounds": (data.lower, data.upper),
        "Bigm": (bound,),
    }
    el0ps, _ = _package()
    return getattr(el0ps.penalty, name)(*arguments[name])


def check(problem: Problem, options: Options) -> None:
    require_supported(problem, "el0ps", _DATAFITS)
    _penalty_name(problem)
    require_installed("el0ps", "el0ps")


@cache
def _package() -> tuple[ModuleType, ModuleType]:
    """Import El0ps and pybnb with mpi4py hidden, which is not needed and fails to load without an MPI library."""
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
    """Solve a small problem with these terms, so that numba compiles El0ps's kernels for them."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 8))
    y = A[:, :3].sum(axis=1) + rng.standard_normal(30)
    solve(Problem(A, y if loss == "ls" else y > 0, loss, 1.0, lambda2, lower, upper), Clock(), Options())


def warm_up(problem: Problem, options: Options) -> None:
    # For each penalty, a λ2, a lower bound and an upper bound that lead to it.
    terms = {
        "L2norm": (1, -math.inf, math.inf),
        "PositiveL2norm": (1, 0, math.inf),
        "BigmL2norm": (1, -2, 2),
        "BigmPositiveL2norm": (1, 0, 2),
        "Bounds": (0, -1, 2),
        "Bigm": (0, -2, 2),
    }
    _compile(problem.loss, *terms[_penalty_name(problem)])


def _solver(options: Options, clock: Clock, on_best: Callable[["Node"], None]) -> "BnbSolver":
    """Build El0ps's solver, with those settings of pybnb for which it has no argument.

    Its `solve` returns pybnb's own result, and calls `on_best` with each node that improves on the incumbent.
    """
    with _SETTING_UP:
        el0ps, pybnb = _package()
        tree = pybnb.Solver(comm=None)
        with mock.patch.object(pybnb, "Solver", return_value=tree):
            solver = el0ps.solver.BnbSolver(
                relative_gap=options.gap, time_limit=clock.remaining(), screening=options.screening
            )
    search = tree.solve

    def watched_search(nodes: "SearchProblem", **settings: object) -> "SolverResults":
        bound = nodes.bound
        notify = nodes.notify_new_best_node

        def bound_or_stop() -> float:
            if clock.expired() and clock.stopped:  # pybnb's own signal handler stops so, with a valid bound.
                tree._disp.termination_condition = pybnb.TerminationCondition.interrupted
            return bound()

        def notify_both(node: "Node", current: bool) -> None:
            notify(node, current)
            on_best(node)

        nodes.bound = bound_or_stop
        nodes.notify_new_best_node = notify_both
        # pybnb would take over Ctrl-C, which only the main thread may do, and divide its gap by max(1, J0).
        return search(nodes, **settings, disable_signal_handlers=True, scale_function=lambda _, j0: abs(j0) or 1.0)

    tree.solve = watched_search
    solver.package_results = lambda _, results: results  # Only pybnb's result has the lower bound.
    return solver


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    x = np.zeros(problem.A.shape[1])
    if not usable_columns(problem).size or problem.null_loss == 0:
        return Result(x, message="0 is plainly optimal, so El0ps was not called")
    # El0ps takes a lower bound of 0, but an upper bound of 0 gives it 0·∞. The rescaled problem has none.
    data = Rescaled(problem, writeable=True)
    clock.report(problem.null_loss)
    solver = _solver(options, clock, lambda node: clock.report(problem.j0(data.to_user(node.state.x_upper))))
    el0ps, _ = _package()
    datafit = getattr(el0ps.datafit, _DATAFITS[problem.loss])(data.y if problem.loss == "ls" else 2 * data.y - 1)
    try:
        found = solver.solve(datafit, _penalty(_penalty_name(problem), data), data.A, data.lambda0)
    except Exception as error:
        return failed_run("El0ps", error, x)
    if found.best_node is not None:
        # El0ps solves its last fit only to about 1e-5. Finishing it keeps that from hiding a certificate.
        x = refitted(problem, data.to_user(found.best_node.state.x_upper))
    bound = found.bound * data.j0_unit
    proved = bound if -math.inf < bound <= problem.j0(x) * (1 + GAP) else None
    status = "time_limit" if clock.expired() else "converged"
    return Result(x, lower_bound=proved, status=status, iterations=int(found.nodes))


SOLVER = Solver("el0ps", Options, solve, check, warm_up, packages=("el0ps", "pybnb"))
