"""l0bnb (Hazimeh, Mazumder and Saab): least squares in a symmetric box.

It never reports a lower bound here, and so never `optimal`. Its `gap` can be stale or negative, its `lower_bound`
holds primal values, and it closes nodes that are integral only to 1e-4, so none of these is a proof at 1e-6.
"""

import contextlib
import io
import math
import warnings
from functools import cache
from types import ModuleType
from typing import Any, Literal

import numba
import numpy as np

from brexbench.errors import InputError
from brexbench.model.problem import Problem
from brexbench.schema import Positive, Settings
from brexbench.search.clock import Clock
from brexbench.search.result import GAP, Result
from brexbench.solvers import fbs
from brexbench.solvers.peers.common import nonzero_columns, raised, require_plain, symmetric_bound

PACKAGES = ("l0bnb",)
# The package starts from the best fifth of the columns, and fails if that is none.
_FEWEST_COLUMNS = 5


class Options(Settings):
    warm_start: Literal["fbs", "none"] = "fbs"
    gap: Positive = GAP


def check(problem: Problem, options: Options) -> None:
    require_plain(problem, "l0bnb", ("ls",))
    if symmetric_bound(problem) in (None, math.inf):
        raise InputError("l0bnb: needs one finite, symmetric box, with lower = -upper in every coordinate")
    if 0 < nonzero_columns(problem).size < _FEWEST_COLUMNS:
        raise InputError(f"l0bnb: needs at least {_FEWEST_COLUMNS} nonzero columns")


@cache
def _package() -> Any:
    import l0bnb
    from l0bnb.relaxation import _utils

    # This one module uses np.Inf, which NumPy 2 removed. It gets its own NumPy, so that no one else sees the alias.
    _utils.np = ModuleType("numpy_with_inf")
    vars(_utils.np).update(sqrt=np.sqrt, Inf=np.inf)
    return l0bnb


def _tree(A: np.ndarray, y: np.ndarray, clock: Clock) -> Any:
    """l0bnb's tree, which also stops when the callback says so. It goes on for as long as its queues have a size."""
    tree = _package().BNBTree(A, y)
    solve_node = tree._solve_node

    def solve_node_or_stop(*arguments: Any) -> Any:
        if clock.expired():
            tree.bfs_queue.qsize = tree.dfs_queue.qsize = lambda: 0
        return solve_node(*arguments)

    tree._solve_node = solve_node_or_stop
    return tree


@cache
def _compile(ridge: bool) -> None:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 20))
    small = Problem(A, A[:, :4].sum(axis=1) + rng.standard_normal(30), "ls", 2.0, float(ridge), -2, 2)
    solve(small, Clock(), Options())


def warm_up(problem: Problem, options: Options) -> None:
    _compile(problem.lambda2 > 0)


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    columns, x = nonzero_columns(problem), np.zeros(problem.A.shape[1])
    bound = float(problem.upper[0])
    # The package fails when its root relaxation is 0, which it is exactly when no correlation exceeds the slope.
    knee = min(math.sqrt(2 * problem.lambda0 / problem.lambda2), bound) if problem.lambda2 else bound
    if np.abs(problem.y @ problem.A).max() <= problem.lambda0 / knee + problem.lambda2 * knee / 2:
        return Result(x, message="the root relaxation is 0, so l0bnb was not called")
    start = fbs.solve(problem, clock, fbs.Options()).x if options.warm_start == "fbs" else x
    clock.report(problem.j0(start))
    threads, status = numba.get_num_threads(), "converged"
    numba.set_num_threads(1)
    tree = _tree(np.asfortranarray(problem.A[:, columns]), problem.y.copy(), clock)
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = tree.solve(
                problem.lambda0, problem.lambda2 / 2, bound, gap_tol=options.gap, warm_start=start[columns],
                time_limit=clock.remaining(),
            )  # fmt: skip
    except Exception as error:
        return raised("l0bnb", error, x)
    finally:
        numba.set_num_threads(threads)
    x[columns] = np.clip(found.beta, -bound, bound)
    if clock.expired():
        status = "time_limit"
    remark = "warm start from fbs, included in the time" if options.warm_start == "fbs" else "cold start"
    # At a node that is integral to 1e-4, it takes the relaxation's value for the model's, and prunes with that.
    if not math.isclose(found.cost, j0 := problem.j0(x), rel_tol=GAP):
        remark += f"; l0bnb's own cost, {found.cost:.9g}, disagrees with the J0 of its model, {j0:.9g}"
    return Result(x, status=status, iterations=tree.number_of_nodes, message=remark)
