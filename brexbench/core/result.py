"""What a solver returns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints

# The relative gap at which a solution counts as optimal.
GAP = 1e-6
STATUSES = ("optimal", "converged", "time_limit", "iteration_limit", "stopped", "failed")


class _Point(NamedTuple):
    seconds: float
    j0: float
    lower_bound: float | None


class Progress(_Point):
    """A point of a trace, and what a callback receives: the J0 in hand after `seconds`, and any proved bound.

    It unpacks to these three. `iterations` is the solver's own count at that time, or None if it gave none.
    """

    iterations: int | None = None

    def after(self, iterations: int | None) -> "Progress":
        counted = Progress(*self)
        counted.iterations = iterations
        return counted


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `solve`.

    Attributes:
        x: the coefficients, in the box.
        j0: J0 at x, recomputed from the problem's data.
        lower_bound: a proved lower bound on the minimum of J0, or None.
        status: "optimal" (certified to a relative gap of 1e-6), "converged", "time_limit", "iteration_limit",
            "stopped" (by the callback) or "failed".
        seconds: wall time, without compilation.
        iterations: proximal steps, local-search moves or tree nodes, depending on the solver.
        intercept: 0 unless the problem has one.
        message: the reason for a failure, or a remark of the solver's.
        trace: at most 200 points of (seconds, j0, lower_bound), which also have `iterations`. The last is this result.
    """

    x: Floats
    j0: float = math.nan
    lower_bound: float | None = None
    status: str = "converged"
    seconds: float = 0.0
    iterations: int = 0
    intercept: float = 0.0
    message: str = ""
    trace: tuple[Progress, ...] = ()

    @property
    def support(self) -> Ints:
        """The indices of the nonzero coefficients."""
        return np.flatnonzero(self.x)

    @property
    def gap(self) -> float | None:
        """(j0 − lower_bound)/j0, or None without a proved bound."""
        if self.lower_bound is None:
            return None
        return (self.j0 - self.lower_bound) / self.j0 if self.j0 > 0 else 0.0
