"""`solve`: one function in front of every method."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from brexbench.core import checks, messages, operators, separation
from brexbench.core.clock import Callback, Clock
from brexbench.core.errors import InputError, choice
from brexbench.core.problem import Problem
from brexbench.core.result import GAP, STATUSES, Progress, Result
from brexbench.solvers import compiling, registry, starts
from brexbench.solvers.plugins import finding
from brexbench.solvers.plugins.calling import UserSolver
from brexbench.solvers.protocol import Solver


@cache
def _libraries(solver: str, packages: tuple[str, ...]) -> ThreadpoolController:
    """The BLAS libraries that are loaded once this solver is ready. Finding them takes milliseconds."""
    return ThreadpoolController()


@contextmanager
def warmed_up(solver: Solver, problem: Problem, options: Any) -> Iterator[None]:
    """Within this block the solver compiles nothing, and BLAS has one thread."""
    _warm_up(solver, problem, options)
    with _libraries(solver.name, solver.packages).limit(limits=1):
        yield


def _warm_up(solver: Solver, problem: Problem, options: Any) -> None:
    compiling.for_solver(solver.name)
    solver.warm_up(problem, options)


def _users_solver(name: Any) -> Solver:
    """From a function, a file in the working directory, or an installed package."""
    name = os.fspath(name) if isinstance(name, os.PathLike) else name
    source = name if callable(name) else finding.find(name, Path()) if isinstance(name, str) else None
    if source is None:
        choice("solver", name, [*registry.SOLVERS, *finding.installed()])
    return UserSolver(cast(Any, source)).as_solver()


def prepare(
    problem: Problem, name: Any, options: dict[str, Any], users_solver: Callable[[Any], Solver] = _users_solver
) -> tuple[Solver, Any]:
    """The solver and its validated options, or the reason why it cannot take this problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: should be a brexbench.Problem, not {type(problem).__name__}")
    solver = registry.load(name) if isinstance(name, str) and name in registry.SOLVERS else users_solver(name)
    settings = solver.Options.parse(options, solver.name)
    if operators.is_operator(problem.A) and not solver.takes_operators:
        raise InputError(f"A: {name} needs a matrix, and not an operator; {operators.HOW_TO_GET_A_MATRIX}")
    solver.check(problem, settings)
    if start := starts.named(getattr(settings, "start", None)):
        try:
            first, first_settings = prepare(problem, *start, users_solver)
        except InputError as error:
            raise InputError.about("start", messages.of(error)) from None
        solver = starts.chained(replace(first, warm_up=partial(_warm_up, first)), first_settings, solver)
    return solver, settings


def checked_limits(time_limit: Any, callback: Any) -> float | None:
    """The time limit as a number, once it and the callback are known to be usable."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback: should be a function, not {callback!r}")
    if time_limit is None or time_limit == math.inf:
        return time_limit
    return checks.number("time_limit", time_limit, zero_allowed=True)


def failure(problem: Problem, reason: str, seconds: float = 0.0) -> Result:
    return Result(np.full(problem.A.shape[1], np.nan), status="failed", seconds=seconds, message=reason)


def verified(problem: Problem, claim: Result, seconds: float) -> Result:
    """Score a solver's answer from the problem's own data, and keep only the claims that hold up."""
    try:
        x = checks.floats("x", claim.x)
        if not (np.isfinite(x).all() and math.isfinite(claim.intercept)):
            return failure(problem, claim.message or "the solver returned NaN or an infinite value", seconds)
        j0 = problem.j0(x, claim.intercept)
    except InputError as error:
        return failure(problem, f"the solver returned a bad {error}", seconds)
    if problem.max_nonzeros is not None and problem.size(x) > problem.max_nonzeros:
        reason = f"the solver returned {problem.size(x)} nonzeros, more than max_nonzeros = {problem.max_nonzeros}"
        return failure(problem, reason, seconds)
    if not math.isfinite(j0):
        return failure(problem, "the solver returned a point outside the box", seconds)
    if claim.status not in STATUSES or claim.status == "failed":
        return failure(problem, claim.message or f"the solver returned the status {claim.status!r}", seconds)
    bound = claim.lower_bound
    status = claim.status
    # A J0 that is rounding noise beside the data's own size cannot be compared in relative terms.
    noise = 1e-28 * float(problem.y**2 @ (np.ones(problem.y.size) if problem.weights is None else problem.weights))
    if bound is not None and not bound <= j0 * (1 + GAP) + noise:
        return failure(problem, f"the solver's lower bound {bound:.9g} is above its J0, {j0:.9g}", seconds)
    if bound is not None:
        bound = min(max(float(bound), 0.0), j0)
    if bound is not None and j0 - bound <= GAP * j0:
        status = "optimal"
    elif status == "optimal":
        status = "converged"
    message = messages.joined(claim.message, separation.remark(problem, x, claim.intercept))
    return replace(claim, x=x, j0=j0, lower_bound=bound, status=status, seconds=seconds, message=message)


def run(
    problem: Problem,
    solver: Solver,
    options: Any,
    time_limit: float | None,
    timed: AbstractContextManager[Any] | None = None,
    callback: Callback | None = None,
) -> Result:
    """Warm up, time and check a solver: the same treatment for ours, a peer's and a user's.

    `timed` is entered just before the clock starts, and left once it has stopped.
    """
    with warmed_up(solver, problem, options), timed or nullcontext():
        clock = Clock(time_limit, callback)
        claim = solver.solve(problem, clock, options)
        result = verified(problem, claim, clock.elapsed())
    if result.status == "failed":
        return result
    status = clock.cause() if result.status == "time_limit" else result.status
    end = Progress(result.seconds, result.j0, result.lower_bound).after(result.iterations)
    return solver.finish(problem, replace(result, status=status, trace=(*clock.trace(), end)))


def solve(
    problem: Problem,
    solver: str | Callable[..., Any] = "swap",
    time_limit: float | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Minimise a problem's J0.

    Args:
        problem: what to solve.
        solver: "swap" for the best solutions, "exact" for certificates, "graduated" for the best relaxation, one of
            the paper's "iht", "fbs", "irl1" and "bnb", or a peer that `brexbench solvers` lists. A solver of your own
            is "FILE.py", "FILE.py:FUNCTION" or the function itself.
        time_limit: in seconds. "swap" uses it to search further.
        callback: called with a point (seconds, j0, lower_bound) whenever one changes, and about ten times a second.
            If it returns True, the solver returns what it has, with the status "stopped".
        options: the solver's own, as `brexbench solvers` lists them.

    Raises:
        InputError: for a bad option, or a problem that the solver cannot take.
    """
    chosen, settings = prepare(problem, solver, options)
    return run(problem, chosen, settings, checked_limits(time_limit, callback), callback=callback)
