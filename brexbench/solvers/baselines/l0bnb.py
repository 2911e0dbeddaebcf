"""l0bnb (Hazimeh, Mazumder and Saab): least squares in a symmetric box.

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
from typing import Any, Literal
from unittest import mock

import numba
import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.errors import InputError
from brexbench.core.problem import Problem
from brexbench.core.result import GAP, Result
from brexbench.core.schema import Positive, Settings
from brexbench.solvers import fbs
from brexbench.solvers.baselines.common import matrix_of, raised, require_supported, symmetric_bound, usable_columns
from brexbench.solvers.protocol import Solver

# The package starts from the best fifth of the columns, and fails if that is none.
_FEWEST_COLUMNS = 5
# Its gradient screening leaves the tree as it is, and saves time from about this many columns on.
_SCREENED_COLUMNS = 5000
# In the squared length of a column that was scaled to 1.
_ROUNDING = 1e-12


class Options(Settings):
    warm_start: Literal["fbs", "none"] = "fbs"
    gap: Positive = GAP
    node_gap: Positive = 1e-4  # the package's own default for `rel_tol`
    screening: bool | None = None


def check(problem: Problem, options: Options) -> None:
    require_supported(problem, "l0bnb", ("ls",))
    if symmetric_bound(problem) in (None, math.inf):
        raise InputError("l0bnb: needs one finite, symmetric box, with lower = -upper in every coordinate")
    if 0 < usable_columns(problem).size < _FEWEST_COLUMNS:
        raise InputError(f"l0bnb: needs at least {_FEWEST_COLUMNS} nonzero columns")


@cache
def _package() -> Any:
    import l0bnb
    from l0bnb.relaxation import _utils

    # This one module uses np.Inf, which NumPy 2 removed. It gets its own NumPy, so that no one else sees the alias.
    _utils.np = ModuleType("numpy_with_inf")
    vars(_utils.np).update(sqrt=np.sqrt, Inf=np.inf)
    return l0bnb


def _tree(A: np.ndarray, y: np.ndarray, node_gap: float, clock: Clock) -> Any:
    """l0bnb's tree, which also stops when the callback says so. It goes on for as long as its queues have a size."""
    tree = _package().BNBTree(A, y, rel_tol=node_gap)
    solve_node = tree._solve_node

    def solve_node_or_stop(*arguments: Any) -> Any:
        if clock.expired():
            tree.bfs_queue.qsize = tree.dfs_queue.qsize = lambda: 0
        return solve_node(*arguments)

    tree._solve_node = solve_node_or_stop
    return tree


@cache
def _compile(ridge: bool, screening: bool) -> None:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 20))
    small = Problem(A, A[:, :4].sum(axis=1) + rng.standard_normal(30), "ls", 2.0, float(ridge), -2, 2)
    solve(small, Clock(), Options(screening=screening))


def _screens(problem: Problem, options: Options) -> bool:
    """Its test is safe only for columns of length up to 1. With longer ones it can lose the optimum."""
    if options.screening is not None:
        return options.screening
    A = problem.A
    return A.shape[1] >= _SCREENED_COLUMNS and bool(np.einsum("ij,ij->j", A, A).max() <= 1 + _ROUNDING)


def warm_up(problem: Problem, options: Options) -> None:
    _compile(problem.lambda2 > 0, _screens(problem, options))


@contextlib.contextmanager
def _quiet_on_one_thread(screening: bool) -> Iterator[None]:
    """Its gradient screening has no argument, only a flag in a module."""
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


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    columns = usable_columns(problem)
    x = np.zeros(problem.A.shape[1])
    bound = float(problem.upper[0])
    # The package fails when its root relaxation is 0, which it is exactly when no correlation exceeds the slope.
    knee = min(math.sqrt(2 * problem.lambda0 / problem.lambda2), bound) if problem.lambda2 else bound
    if np.abs(problem.y @ problem.A).max() <= problem.lambda0 / knee + problem.lambda2 * knee / 2:
        return Result(x, message="the root relaxation is 0, so l0bnb was not called")
    start = fbs.SOLVER.solve(problem, clock, fbs.SOLVER.Options()).x if options.warm_start == "fbs" else x
    clock.report(problem.j0(start))
    tree = _tree(matrix_of(problem, columns), problem.y.copy(), options.node_gap, clock)
    try:
        with _quiet_on_one_thread(_screens(problem, options)):
            found = tree.solve(
                problem.lambda0,
                problem.lambda2 / 2,
                bound,
                gap_tol=options.gap,
                warm_start=start[columns],
                time_limit=clock.remaining(),
            )
    except Exception as error:
        return raised("l0bnb", error, x)
    x[columns] = np.clip(found.beta, -bound, bound)
    status = "time_limit" if clock.expired() else "converged"
    remark = "warm start from fbs, included in the time" if options.warm_start == "fbs" else "cold start"
    # At a node that is integral to 1e-4, it takes the relaxation's value for the model's, and prunes with that.
    j0 = problem.j0(x)
    if not math.isclose(found.cost, j0, rel_tol=GAP):
        remark += f"; l0bnb's own cost, {found.cost:.9g}, disagrees with the J0 of its model, {j0:.9g}"
    return Result(x, status=status, iterations=tree.number_of_nodes, message=remark)


SOLVER = Solver("l0bnb", Options, solve, check, warm_up, packages=("l0bnb",))
