"""What a solver is, be it ours, a peer's or a user's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from brexbench.core.clock import Clock
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.core.schema import Settings


def _nothing(problem: Problem, options: Any) -> None:
    """Most solvers refuse no problem, or have nothing to warm up."""


@dataclass(frozen=True)
class Solver:
    """Each function gets the problem, and the options as an instance of `Options`.

    Attributes:
        name: its key in the registry, or "" for a user's.
        check: raises InputError for a problem that it cannot take.
        warm_up: imports and compiles, before the clock starts.
        finish: completes a result that has been checked, once the clock has stopped.
        packages: those whose versions can change its result.
        takes_operators: if not, a problem whose A is no matrix is refused for it.
    """

    name: str
    Options: type[Settings]
    solve: Callable[[Problem, Clock, Any], Result]
    check: Callable[[Problem, Any], None] = _nothing
    warm_up: Callable[[Problem, Any], None] = _nothing
    finish: Callable[[Problem, Result], Result] = lambda problem, result: result
    packages: tuple[str, ...] = ()
    takes_operators: bool = False
