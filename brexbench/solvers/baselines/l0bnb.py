"""l0bnb (Hazimeh, Mazumder and Saab), a branch-and-bound solver for least squares in a symmetric box.

It never reports a lower bound here, and so never `optimal`. Its `gap` can be stale or negative, its `lower_bound`
holds primal values, and it closes nodes that are integral only to 1e-4, so none of these is a proof at 1e-6.
"""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Literal
from unittest import mock

import numba
import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats
from brexbench.core.problem import Problem
from brexbench.core.result import GAP, Result
from brexbench.core.schema import Positive, Settings
from brexbench.solvers import fbs
from brexbench.solvers.baselines.common import failed_run, require_supported, symmetric_bound
from brexbench.solvers.baselines.refits import refitted
from brexbench.solvers.baselines.standard_form import Rescaled, usable_columns
from brexbench.solvers.protocol import Solver

if TYPE_CHECKING:
    from l0bnb import BNBTree

# The package starts from the best fifth of the columns, and fails if that is none.
_MIN_COLUMNS = 5
# Its gradient screening leaves the tree as it is, and saves time from about this many columns on.
_MIN_COLUMNS_TO_SCREEN = 5000


class Options(Settings):
    """The options of `l0bnb`.

    Attributes:
        warm_start: the solver that finds its first incumbent.
        gap: the relative optimality gap at which it stops, which it calls `gap_tol`.
        node_gap: the relative duality gap to which it solves a node, which it calls `rel_tol`. The default is its own.
        screening: whether its gradient screening is on. By default it is, for a problem with many columns.
    """

    warm_start: Literal["fbs", "none"] = "fbs"
    gap: Positive = GAP
    node_gap: Positive = 1e-4
    screening: bool | None = None


def check(problem: Problem, options: Options) -> None:
    require_supported(problem, "l0bnb", ("ls",))
    if symmetric_bound(problem) in (None, math.inf):
        raise InputError("l0bnb: needs one finite, symmetric box, with lower = -upper in every coordinate")
    if 0 < usable_columns(problem).size < _MIN_COLUMNS:
        raise InputError(f"l0bnb: needs at least {_MIN_COLUMNS} nonzero columns")


@cache
def _package() -> ModuleType:
    """Import l0bnb, and make it work with NumPy 2."""
    import l0bnb
    from l0bnb.relaxation import _utils

    # This one module uses np.Inf, which NumPy 2 removed. It gets its own NumPy, so that no one else sees the alias.
    _utils.np = ModuleType("numpy_with_inf")
    vars(_utils.np).update(sqrt=np.sqrt, Inf=np.inf)
    return l0bnb


def _tree(A: Floats, y: Floats, node_gap: float, clock: Clock) -> "BNBTree":
    """Build l0bnb's tree. It cannot be told to stop, so when the clock expires its queues are made to look empty."""
    tree = _package().BNBTree(A, y, rel_tol=node_gap)
    solve_node = tree._solve_node

    def solve_node_or_stop(*arguments: object) -> object:
        if clock.expired():
            tree.bfs_queue.qsize = tree.dfs_queue.qsize = lambda: 0
        return solve_node(*arguments)

    tree._solve_node = solve_node_or_stop
    return tree


@cache
def _compile(ridge: bool, screening: bool) -> None:
    """Solve a small problem, so that numba compiles the kernels of l0bnb for these settings."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 20))
    small = Problem(A, A[:, :4].sum(axis=1) + rng.standard_normal(30), "ls", 2.0, float(ridge), -2, 2)
    solve(small, Clock(), Options(screening=screening))


def _screens(problem: Problem, options: Options) -> bool:
    """Tell whether to use gradient screening. It is safe only for columns of norm up to 1, as `Rescaled` has."""
    return problem.A.shape[1] >= _MIN_COLUMNS_TO_SCREEN if options.screening is None else options.screening


def warm_up(problem: Problem, options: Options) -> None:
    _compile(problem.lambda2 > 0, _screens(problem, options))


@contextlib.contextmanager
def _quiet_on_one_thread(screening: bool) -> Iterator[None]:
    """Silence l0bnb, give it one thread, and set the flag in its module that turns gradient screening on."""
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        with (
            mock.patch.object(_package().relaxation.core, "GS_FLAG", screening),
            contextlib.redirect_stdout(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        numba.set_num_threads(threads)


def _root_relaxation_is_zero(problem: Problem) -> bool:
    """Tell whether 0 solves the root's relaxation: no correlation with y exceeds the relaxed penalty's slope at 0."""
    bound = float(problem.upper[0])
    # The relaxed penalty is linear up to this value of |x_j|.
    knot = min(math.sqrt(2 * problem.lambda0 / problem.lambda2), bound) if problem.lambda2 else bound
    return bool(np.abs(problem.y @ problem.A).max() <= problem.lambda0 / knot + problem.lambda2 * knot / 2)


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    x = np.zeros(problem.A.shape[1])
    if _root_relaxation_is_zero(problem):  # The package would fail.
        return Result(x, message="the root relaxation is 0, so l0bnb was not called")
    start = fbs.SOLVER.solve(problem, clock, fbs.SOLVER.Options()).x if options.warm_start == "fbs" else x
    clock.report(problem.j0(start))
    data = Rescaled(problem)
    tree = _tree(data.A, data.y, options.node_gap, clock)
    try:
        with _quiet_on_one_thread(_screens(problem, options)):
            found = tree.solve(
                data.lambda0,
                data.lambda2 / 2,
                float(data.upper[0]),
                gap_tol=options.gap,
                warm_start=data.from_user(start),
                time_limit=clock.remaining(),
            )
    except Exception as error:
        return failed_run("l0bnb", error, x)
    x = data.to_user(found.beta)
    status = "time_limit" if clock.expired() else "converged"
    remark = "warm start from fbs, included in the time" if options.warm_start == "fbs" else "cold start"
    # At a node that is integral to 1e-4, it takes the relaxation's value for the model's, and prunes with that.
    j0 = problem.j0(x)
    cost = found.cost * data.j0_unit
    if not math.isclose(cost, j0, rel_tol=GAP):
        remark += f"; l0bnb's own cost, {cost:.9g}, disagrees with the J0 of its model, {j0:.9g}"
    return Result(refitted(problem, x), status=status, iterations=tree.number_of_nodes, message=remark)


SOLVER = Solver("l0bnb", Options, solve, check, warm_up, packages=("l0bnb",))
