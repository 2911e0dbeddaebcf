"""Call a user's function as one of our solvers, and score the points that it reports."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.messages import joined
from brexbench.core.operators import is_operator
from brexbench.core.problem import Problem
from brexbench.core.result import GAP, Progress, Result
from brexbench.core.schema import Settings
from brexbench.solvers import compiling
from brexbench.solvers.plugins import importing
from brexbench.solvers.plugins.finding import EASILY_MISSED, Plugin
from brexbench.solvers.protocol import Solver


class Tuning(NamedTuple):
    """How much of a solver's reported progress is kept and passed on."""

    # Time is cut into intervals that grow by this factor, and only the last point of each is kept. That leaves about
    # 150 points between `first_interval` and half an hour.
    interval_ratio: float = 1.12
    first_interval: float = 1e-4
    # A callback is called at most once in this many seconds, since each call costs the solver an evaluation of J0.
    callback_interval: float = 0.05


TUNING = Tuning()


class _Sparse(NamedTuple):
    """A reported x, stored by its nonzeros to save memory."""

    shape: tuple[int, ...]
    support: Ints
    values: Floats


class _Reported(NamedTuple):
    """One call of a `Reporter`. Its values come from the user's code, and have not been checked."""

    seconds: float
    point: Any  # This is x, dense or _Sparse, or a J0 that the solver computed itself.
    lower_bound: Any
    intercept: Any
    iterations: int


class Reporter:
    """The function to which a user's solver reports its progress.

    While the solver is timed, it only copies x. J0 is computed once the clock has stopped.
    """

    def __init__(self, clock: Clock, problem: Problem | None = None) -> None:
        self._clock = clock
        self._problem = problem
        self._next_callback = 0.0
        self._interval_end = 0.0
        self._calls = 0
        self._points: list[_Reported] = []

    def __call__(
        self, x: Any = None, lower_bound: Any = None, intercept: Any = 0.0, *_: object, **named: object
    ) -> bool:
        """Record the current x, or its J0, and any proved lower bound. Return whether the time is up.

        Each call counts as an iteration, unless `iterations=` says how many there have been.
        It never raises: a solver that means something else by `callback` must still run.
        """
        seconds = self._clock.elapsed()
        self._calls += 1
        iterations = named.get("iterations")
        if isinstance(x, Progress):
            x, lower_bound, iterations = x.j0, x.lower_bound, x.iterations
        iterations = int(iterations) if isinstance(iterations, Integral) else self._calls
        point = x.copy() if isinstance(x, np.ndarray | list) else named.get("j0", x)
        if seconds < self._interval_end and len(self._points) > 1:
            self._points.pop()
        else:
            self._interval_end = max(seconds, TUNING.first_interval) * TUNING.interval_ratio
            self._compress_last()
        self._points.append(_Reported(seconds, point, lower_bound, intercept, iterations))
        if self._clock.watched:
            self._pass_on(self._points[-1])
        return self._clock.stopped or seconds >= self._clock.limit

    def _pass_on(self, reported: _Reported) -> None:
        """Give the caller's callback the J0 of a point. The lower bound is withheld, as it has not been checked."""
        if self._problem is not None and reported.seconds >= self._next_callback:
            self._next_callback = reported.seconds + TUNING.callback_interval
            try:
                j0 = _j0(self._problem, reported, 0.0)
            except (TypeError, ValueError):
                return
            self._clock.report(j0, iterations=reported.iterations)

    def _compress_last(self) -> None:
        """Store the latest point by its nonzeros, once it is sure to be kept."""
        if self._points and isinstance(x := self._points[-1].point, np.ndarray) and x.dtype.kind == "f":
            support = np.flatnonzero(x)
            self._points[-1] = self._points[-1]._replace(point=_Sparse(x.shape, support, x.flat[support]))

    def scored(self, problem: Problem, final_j0: float) -> tuple[tuple[Progress, ...], bool]:
        """Compute the J0 of each point. Return the valid points, and whether all were valid."""
        recorder = Clock()
        all_valid = True
        for reported in self._points:
            try:
                j0 = _j0(problem, reported, final_j0)
                bound = None if reported.lower_bound is None else float(reported.lower_bound)
            except (TypeError, ValueError):
                j0 = math.nan
            if math.isfinite(j0):
                recorder.report(j0, bound, reported.seconds, reported.iterations)
            else:
                all_valid = False
        return recorder.trace(), all_valid


def _j0(problem: Problem, reported: _Reported, final_j0: float) -> float:
    """Return the J0 of a reported point. It is not finite if the point is invalid."""
    x = reported.point
    if isinstance(x, Real):
        # A bare number cannot be checked, so it may not claim more than the solver delivered.
        return float(x) if float(x) >= final_j0 * (1 - GAP) else math.nan
    if isinstance(x, _Sparse):
        x = np.zeros(x.shape)
        x.flat[reported.point.support] = reported.point.values
    return problem.j0(x, float(reported.intercept))


def _overlooked(mentions: tuple[str, ...], problem: Problem, answer: Result) -> list[str]:
    """Return the parts of the problem, out of EASILY_MISSED, that the solver shows no sign of having read."""
    # `keep` lists the columns that are forced into every model.
    present = {"keep": problem.keep.size > 0, "weights": problem.weights is not None}
    missed = [name for name in EASILY_MISSED if present[name] and name not in mentions]
    if missed and np.shape(answer.x) == problem.lower.shape and math.isfinite(answer.j0):
        # A solver that hands the problem on, say to brexbench.solve, is recognised by reporting the right J0.
        return [] if math.isclose(answer.j0, problem.j0(answer.x, answer.intercept), rel_tol=1e-9) else missed
    return missed


class AnyOptions(Settings):
    """Options that are passed on unchecked, since the signature of a user's function says which it takes."""

    given: dict[str, Any]

    @classmethod
    def parse(cls, values: Any, where: str) -> Self:
        return cls(given=values)


class UserSolver:
    """Run a user's function as a solver. Nothing is imported before the warm-up.

    Args:
        source: the function, or where to find it.
        seed: the run's seed, for a function with a parameter `seed` or `rng`.
        repeat: the number of this repeat, which is added to a seed that the user chose.
    """

    def __init__(self, source: Plugin | Callable[..., Any], seed: int = 0, repeat: int = 0) -> None:
        self._source = source
        self._mentions = source.mentions if isinstance(source, Plugin) else EASILY_MISSED
        self._seeds = seed, repeat
        self._reporter = Reporter(Clock())
        self._missed = list[str]()

    def as_solver(self) -> Solver:
        return Solver("", AnyOptions, self.solve, warm_up=self.warm_up, finish=self.completed, takes_operators=True)

    def warm_up(self, problem: Problem, options: AnyOptions) -> None:
        self._function = importing.load(self._source) if isinstance(self._source, Plugin) else self._source
        if fault := importing.call_mismatch(self._function, options.given):
            raise InputError(f"solver: {fault}")
        self._reporter_names = importing.reporter_names(self._function, options.given)
        if is_operator(problem.A):  # The function may call any of our solvers.
            compiling.for_operators()

    def solve(self, problem: Problem, clock: Clock, options: AnyOptions) -> Result:
        self._reporter = Reporter(clock, problem)
        # Each container is copied, so that no call sees what an earlier one did to its options.
        given = {
            name: deepcopy(value) if isinstance(value, list | dict) else value for name, value in options.given.items()
        }
        given |= importing.seed_option(self._function, given, *self._seeds)
        given |= dict.fromkeys(self._reporter_names, self._reporter)
        answer = self._function(problem, None if clock.limit == math.inf else clock.limit, **given)
        if answer is None:
            return Result(problem.lower, status="failed", message="the solver returned None")
        if not isinstance(answer, Result):
            answer = Result(answer, status="time_limit" if clock.expired() else "converged")
        self._missed = _overlooked(self._mentions, problem, answer)
        return replace(answer, lower_bound=None) if self._missed else answer

    def completed(self, problem: Problem, result: Result) -> Result:
        """Add the reported points and our remarks to the checked result of `solve`."""
        points, all_valid = self._reporter.scored(problem, result.j0)
        remarks = [result.message]
        if not all_valid:
            remarks.append("some reported points were left out, being infeasible, malformed or below its final J0")
        if self._missed:
            points = tuple(point._replace(lower_bound=None).after(point.iterations) for point in points)
            unread = " or ".join(f"problem.{name}" for name in self._missed)
            remarks.append(f"it never reads {unread}, so it may have solved another problem than it is scored on")
        counted = points[-1].iterations if points else None
        end = result.trace[-1].after(result.iterations or counted)
        return replace(result, trace=(*points, end), message=joined(*remarks))
