"""The result that every solver returns, and the points of its trace."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints

# The relative gap at which a solution counts as optimal.
GAP = 1e-6
STATUSES = ("optimal", "converged", "time_limit", "iteration_limit", "stopped", "failed")


class _ProgressFields(NamedTuple):
    seconds: float
    j0: float
    lower_bound: float | None


class Progress(_ProgressFields):
    """A point of a solver's trace, which is also what a callback receives.

    It unpacks as the tuple (seconds, j0, lower_bound).

    Attributes:
        seconds: the time since the solver started.
        j0: the objective value of the solution that the solver would have returned at that time.
        lower_bound: the lower bound that it had proved by then, or None.
        iterations: the solver's own count at that time, or None if it gave none.
    """

    iterations: int | None = None

    def after(self, iterations: int | None) -> "Progress":
        """Return a copy of this point with the given count of iterations."""
        counted = Progress(*self)
        counted.iterations = iterations
        return counted


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `solve`: a solution, its objective value, and what is known about its quality.

    Attributes:
        x: the coefficients, which lie in the box.
        j0: the objective J0 at x, recomputed from the problem's data.
        lower_bound: a proved lower bound on the minimum of J0, or None.
        status: "optimal" (certified to a relative gap of 1e-6), "converged", "time_limit", "iteration_limit", "stopped"
            (by the callback) or "failed".
        seconds: the wall time, excluding compilation.
        iterations: the number of proximal steps, local-search moves or tree nodes, depending on the solver.
        intercept: the fitted intercept, which is 0 if the problem has none.
        message: the reason for a failure, or a remark by the solver.
        trace: the progress over time, as at most 200 points (seconds, j0, lower_bound). Each point also has the
            attribute `iterations`. The last point describes this result.

    Example:
        >>> import numpy as np
        >>> from brexbench import Result
        >>> result = Result(np.array([0.0, 1.5, 0.0, -2.0]), j0=4.0, lower_bound=3.0, status="time_limit")
        >>> result.support.tolist(), result.gap
        ([1, 3], 0.25)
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
        """The relative optimality gap (j0 − lower_bound)/j0, or None if no bound was proved."""
        if self.lower_bound is None:
            return None
        return (self.j0 - self.lower_bound) / self.j0 if self.j0 > 0 else 0.0
