"""The best of the models that a peer proposes, once each is refitted in the box."""

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.solvers.local_search.fit import fit, fit_point


class Refits:
    """The peer chooses the supports. Only their coefficients are ours.

    Attributes:
        best: the fit with the lowest J0, at first that of the empty model.
    """

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._problem = problem
        self._clock = clock
        self._design = design_of(problem)
        self._seen: set[bytes] = set()
        self.best = fit_point(self._design, self._design.empty(), Clock())
        clock.report(self.best.j0, iterations=0)

    def largest_size(self, columns: int) -> int:
        """The most nonzeros, out of so many columns, that a better model can have."""
        limit = self._problem.max_nonzeros
        largest = columns if limit is None else min(columns, limit)
        price = self._problem.lambda0
        return int(min(largest, self.best.j0 / price)) if price else largest

    def offer(self, columns: Ints, coefficients: Floats) -> None:
        """Refit the nonzeros among these coefficients, which are in the user's units."""
        x = np.zeros(self._design.features)
        x[columns] = np.nan_to_num(coefficients)
        key = np.flatnonzero(x).tobytes()
        if key in self._seen or self._problem.size(x) > self.largest_size(x.size):
            return
        self._seen.add(key)
        start = self._design.from_user(x)
        support = np.union1d(np.flatnonzero(x), self._design.always)
        support = support[self._design.usable[support]]
        found = fit(self._design, support, start[support], Clock(), target=self.best.j0, overlooked=0.0)
        if found.j0 < self.best.j0:
            self.best = found
            self._clock.report(found.j0, iterations=len(self._seen))

    def result(self, finished: bool, message: str = "") -> Result:
        """Its iterations are the distinct supports that were refitted."""
        x, intercept = self._design.to_user(self.best.point(self._design.size))
        status = "converged" if finished else "time_limit"
        return Result(x, status=status, iterations=len(self._seen), intercept=intercept, message=message)
