"""What the lasso, OMP and MCP share. Each proposes supports along its own path, on columns of length 1."""

import warnings
from collections.abc import Callable, Collection, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.kernels.jit import Floats
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.core.schema import Settings
from brexbench.solvers.baselines import common
from brexbench.solvers.baselines.refits import Refits
from brexbench.solvers.protocol import Solver

# A penalty falls by this factor from one model to the next, until it is the second share of where it began.
_FALL, _DEPTH = 0.95, 1e-4


class Standardised(NamedTuple):
    """With an intercept the columns are centred, and so is y for least squares. Labels are ±1."""

    A: Floats
    y: Floats
    loss: str
    intercept: bool
    positive: bool  # whether no coefficient may be below 0
    most: Callable[[], int]  # the most nonzeros that a better model can still have

    def penalties(self) -> Floats:
        """Falling weights of ‖x‖₁ beside F, from that at which the first column enters."""
        residual = self.y if self.loss == "ls" else (self.y - self.intercept * self.y.mean()) / 2
        return np.abs(residual @ self.A).max() * _FALL ** np.arange(1, np.log(_DEPTH) / np.log(_FALL))


Path = Callable[[Standardised, Settings], Iterator[Floats]]


def _solve(name: str, path: Path, problem: Problem, clock: Clock, options: Settings) -> Result:
    columns = common.usable_columns(problem)
    refits = Refits(problem, clock)
    if not columns.size or not problem.null_loss:
        return refits.result(finished=True)
    A = np.array(problem.A[:, columns], order="F")
    A -= problem.intercept * A.mean(axis=0)
    # A column that may only be negative is passed negated.
    lengths = np.linalg.norm(A, axis=0) * np.where(problem.upper[columns] == 0, -1.0, 1.0)
    A /= lengths
    y = problem.y - problem.intercept * problem.y.mean() if problem.loss == "ls" else 2 * problem.y - 1
    positive = bool(((problem.lower[columns] == 0) | (problem.upper[columns] == 0)).all())
    data = Standardised(A, y, problem.loss, problem.intercept, positive, partial(refits.largest_size, columns.size))
    try:
        with warnings.catch_warnings(action="ignore"):
            for coefficients in path(data, options):
                refits.offer(columns, coefficients / lengths)
                if clock.expired():
                    return refits.result(finished=False)
    except Exception as error:
        return common.raised(name, error, np.zeros(problem.A.shape[1]))
    return refits.result(finished=True)


def solver(name: str, options: type[Settings], path: Path, losses: Collection[str], extra: str) -> Solver:
    """`extra` is the name of both the module that it needs and the extra that installs it."""

    def check(problem: Problem, options: Settings) -> None:
        common.require_supported(problem, name, losses, common.REFITTED)
        common.require_installed(name, extra, extra)

    @cache
    def rehearse(loss: str, intercept: bool) -> None:
        A = np.random.default_rng(0).standard_normal((12, 4))
        tiny = Problem(A, A[:, 0] + A[::-1, 1] > 0, loss, alpha=0.1, intercept=intercept)
        _solve(name, path, tiny, Clock(), options())

    def warm_up(problem: Problem, options: Settings) -> None:
        rehearse(problem.loss, problem.intercept)

    packages = tuple(dict.fromkeys(("scikit-learn", extra.replace("sklearn", "scikit-learn"))))
    return Solver(name, options, partial(_solve, name, path), check, warm_up, packages=packages)
