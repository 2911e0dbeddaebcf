"""El0ps (Guyard, Herzet and Elvira). It is under the GPL, so it is optional and imported only here."""

import math
import sys
from functools import cache
from importlib.util import find_spec
from typing import Any
from unittest import mock

import numpy as np

from brexbench.errors import InputError
from brexbench.model.design import design_of
from brexbench.model.problem import Problem
from brexbench.schema import Positive, Settings
from brexbench.search.clock import Clock
from brexbench.search.local.fit import fit_point
from brexbench.search.result import GAP, Result
from brexbench.solvers.peers.common import nonzero_columns, require_plain, symmetric_bound

PACKAGES = ("el0ps", "pybnb")


class Options(Settings):
    gap: Positive = GAP


def _penalty_name(problem: Problem) -> str:
    bound = symmetric_bound(problem)
    if problem.lambda2 > 0 and bound is not None:
        return "L2norm" if bound == math.inf else "BigmL2norm"
    if problem.lambda2 > 0:
        raise InputError("el0ps: with lambda2 > 0 it needs one symmetric box")
    if not (np.isfinite(problem.lower).all() and np.isfinite(problem.upper).all()):
        raise InputError("el0ps: needs a finite box or lambda2 > 0")
    if not (problem.lower.all() and problem.upper.all()):
        raise InputError("el0ps: needs lower < 0 < upper in every coordinate")
    return "Bounds" if bound is None else "Bigm"


def check(problem: Problem, options: Options) -> None:
    require_plain(problem, "el0ps", ("ls", "logistic"))
    _penalty_name(problem)
    if find_spec("el0ps") is None:
        raise InputError("el0ps: is not installed; install brexbench with its el0ps extra")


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
    settings = {"L2norm": (1, -math.inf, math.inf), "BigmL2norm": (1, -2, 2), "Bounds": (0, -1, 2), "Bigm": (0, -2, 2)}
    _compile(problem.loss, *settings[_penalty_name(problem)])


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    el0ps, pybnb = _package()
    columns, x = nonzero_columns(problem), np.zeros(problem.A.shape[1])
    if not columns.size or problem.null_loss == 0:
        return Result(x, message="0 is plainly optimal, so El0ps was not called")
    bound, ridge, name = float(problem.upper[0]), problem.lambda2 / 2, _penalty_name(problem)
    box = (problem.lower[columns], problem.upper[columns])
    arguments = {"L2norm": (ridge,), "BigmL2norm": (bound, ridge), "Bounds": box, "Bigm": (bound,)}
    penalty = getattr(el0ps.penalty, name)(*arguments[name])
    datafit = (
        el0ps.datafit.Leastsquares(problem.y.copy())
        if problem.loss == "ls"
        else el0ps.datafit.Logistic(2 * problem.y - 1)
    )
    with mock.patch.object(pybnb, "Solver", return_value=pybnb.Solver(comm=None)):
        solver = el0ps.solver.BnbSolver(relative_gap=options.gap, time_limit=clock.remaining())
    # Only pybnb's result has the lower bound, so it is read on its way to being repackaged.
    with mock.patch.object(solver, "package_results", side_effect=lambda _, results: results):
        try:
            found = solver.solve(datafit, penalty, np.asfortranarray(problem.A[:, columns]), problem.lambda0)
        except Exception as error:
            return Result(x, status="failed", message=f"El0ps raised {type(error).__name__}: {error}")
    if found.best_node is not None:
        x[columns] = np.clip(found.best_node.state.x_upper, *box)
    # El0ps solves its last fit only to about 1e-5. Finishing it keeps that from hiding a certificate.
    x = fit_point(design_of(problem), x, Clock()).point(x.size)
    proved = found.bound if -math.inf < found.bound <= problem.j0(x) * (1 + GAP) else None
    status = "time_limit" if clock.expired() else "converged"
    return Result(x, lower_bound=proved, status=status, iterations=int(found.nodes))
