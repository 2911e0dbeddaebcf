"""L0Learn (Hazimeh, Mazumder and Nonet), through the package fastsparsegams: the best J0 on its path over λ0."""

import warnings
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.core.schema import Count, Settings
from brexbench.solvers.baselines import common, forking
from brexbench.solvers.baselines.refits import Refits
from brexbench.solvers.protocol import Solver

_LOSSES = {"ls": "SquaredError", "logistic": "Logistic", "squared_hinge": "SquaredHinge"}
# It picks each λ0 just low enough that a column enters. Where the support stayed the same, the next λ0 is at most this
# share of the last. Its default, 0.8, can then skip sizes.
_FALL = 0.95
# Enough values of λ0 that the size ends a path.
_POINTS_PER_NONZERO = 5
# A best model beyond this share of the path's size suggests that a longer path has a better one.
_NEAR_THE_END = 0.75


class Options(Settings):
    path_size: Count = 40


def check(problem: Problem, options: Options) -> None:
    common.require_supported(problem, "l0learn", _LOSSES, common.REFITTED)
    common.require_installed("l0learn", "fastsparsegams")


def warm_up(problem: Problem, options: Options) -> None:
    import_module("fastsparsegams")


def _penalty(problem: Problem, A: Floats, columns: Ints) -> dict[str, Any]:
    """Its ridge is γ·‖a_j‖²·x_j², which is ours if the columns have one length or are standardised."""
    if problem.lambda2 == 0:
        return {"penalty": "L0"}
    gamma = problem.lambda2 / 2 / common.mean_square_length(problem, A, columns)
    return {"penalty": "L0L2", "num_gamma": 1, "gamma_max": gamma, "gamma_min": gamma}


def _path(problem: Problem, columns: Ints, size: int, in_box: bool) -> Any:
    """The models of one path, as the columns of a sparse matrix. Only CD takes a box; CD-PSI is the stronger."""
    A = common.matrix_of(problem, columns)
    method: dict[str, Any] = {"algorithm": "CDPSI"}
    if in_box:
        method = {"algorithm": "CD", "lows": problem.lower[columns], "highs": problem.upper[columns]}
    with warnings.catch_warnings(action="ignore"):
        model = import_module("fastsparsegams").fit(
            A,
            problem.y.copy() if problem.loss == "ls" else 2 * problem.y - 1,
            loss=_LOSSES[problem.loss],
            intercept=problem.intercept,
            max_support_size=size,
            num_lambda=_POINTS_PER_NONZERO * max(size, Options().path_size),
            scale_down_factor=_FALL,
            **method,
            **_penalty(problem, A, columns),
        )
    return model.coeffs[0]


def _follow(problem: Problem, columns: Ints, size: int, in_box: bool, refits: Refits, clock: Clock) -> bool:
    """Offer the models of a path, and of longer ones if need be. Return whether the best lay outside the box."""
    held_back = False
    while not clock.expired():
        size = min(size, refits.largest_size(columns.size))
        path = forking.call(partial(_path, problem, columns, size, in_box), clock) if size else None
        if path is None:
            break
        for start, end in zip(path.indptr, path.indptr[1:], strict=False):
            chosen = columns[path.indices[start:end]]
            values = path.data[start:end]
            before = refits.best
            refits.offer(chosen, values)
            if refits.best is not before or before.size == 0:
                held_back = bool(((values < problem.lower[chosen]) | (values > problem.upper[chosen])).any())
            if clock.expired():
                break
        if size >= refits.largest_size(columns.size) or refits.best.size <= _NEAR_THE_END * size:
            break
        size *= 2
    return held_back


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    columns = common.usable_columns(problem)
    refits = Refits(problem, clock)
    try:
        if _follow(problem, columns, options.path_size, False, refits, clock):
            _follow(problem, columns, options.path_size, True, refits, clock)
    except Exception as error:
        return common.raised("L0Learn", error, np.zeros(problem.A.shape[1]))
    return refits.result(finished=not clock.expired())


SOLVER = Solver("l0learn", Options, solve, check, warm_up, packages=("fastsparsegams",))
