"""The option `start`: a point, or another solver that runs first, on the same clock."""

from dataclasses import replace
from typing import Any

from brexbench.core import checks
from brexbench.core.clock import Clock
from brexbench.core.errors import InputError
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.solvers.protocol import Solver


def named(start: Any) -> tuple[str, dict[str, Any]] | None:
    """The name and the options of a start that is a solver: a name, or a mapping with `name` and options."""
    if isinstance(start, str):
        return start, {}
    if isinstance(start, dict):
        if not isinstance(start.get("name"), str):
            raise InputError("start: a mapping should have the `name` of a solver, beside its options")
        return start["name"], {key: value for key, value in start.items() if key != "name"}
    return None


def check(problem: Problem, options: Any) -> None:
    if options.start is not None and not named(options.start):
        start = checks.floats("start", options.start)
        if start.shape != problem.lower.shape:
            raise InputError(f"start: should have shape {problem.lower.shape}, not {start.shape}")
        checks.require_finite("start", start)


def chained(first: Solver, first_options: Any, second: Solver) -> Solver:
    """`second`, from where `first` ends."""

    def solve(problem: Problem, clock: Clock, options: Any) -> Result:
        if not named(options.start):  # a path has put a point in its place
            return second.solve(problem, clock, options)
        begun = first.solve(problem, clock, first_options)
        if begun.status == "failed":
            return replace(begun, message=f"its start failed: {begun.message}")
        options = options.model_copy(update={"start": begun.x})
        second.check(problem, options)
        return second.solve(problem, clock, options)

    def warm_up(problem: Problem, options: Any) -> None:
        first.warm_up(problem, first_options)
        second.warm_up(problem, options)

    return replace(second, solve=solve, warm_up=warm_up, packages=(*second.packages, *first.packages))
