"""Fit the supports that the branch-and-bound's rounding heuristic and its leaves give, and offer them as incumbents.

A `Design` is the whole problem after centring and scaling. Its `usable` columns are those that can change a fit, and
its `penalised` ones count toward the size. *Work* is a deterministic measure of time, counted in multiplications.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import polish
from brexbench.solvers.branch_and_bound.array_types import Bools
from brexbench.solvers.branch_and_bound.job import Incumbent
from brexbench.solvers.branch_and_bound.relax.gram import WorkMeter
from brexbench.solvers.local_search.fit import Fit, fit


class FitCosts(NamedTuple):
    """A model of the work of a fit, in multiplications: setup_work + (columns + extra_columns)²·rows·steps."""

    # This is the overhead of a fit of any size.
    setup_work: float = 3e5
    # The overhead for each row is counted as this many more columns.
    extra_columns: int = 10
    # A loss that is not quadratic takes about this many steps, where least squares takes one.
    newton_steps: int = 3


SETTINGS = FitCosts()


class Fitter:
    """Fits supports for one worker."""

    def __init__(self, design: Design, best: Incumbent, clock: Clock, meter: WorkMeter) -> None:
        self._design = design
        self._best = best
        self._clock = clock
        self._meter = meter

    def offer(self, x: Floats, warm: bool) -> float:
        """Fit the support of x, starting from x if `warm`. Return the work that this took."""
        design = self._design
        support = np.append(np.flatnonzero((x != 0) & design.penalised), design.always_included)
        start = x[support] if warm else np.zeros(support.size)
        self._best.offer(fit(design, support, start, self._clock))
        steps = 1 if design.loss.quadratic else SETTINGS.newton_steps
        return SETTINGS.setup_work + (support.size + SETTINGS.extra_columns) ** 2 * design.n_rows * steps

    def polished(self, design: Design, mask: Bools) -> polish.PolishedFit:
        """Fit the columns of a mask to full precision."""
        columns = np.flatnonzero(mask & design.usable)
        self._meter.work += SETTINGS.setup_work * columns.size
        start = fit(design, columns, np.zeros(columns.size), self._clock).point(design.n_columns)
        return polish.fit(design, columns, start[columns])

    def offer_polished(self, mask: Bools) -> polish.PolishedFit:
        """Fit the columns of a mask to full precision, offer the fit as an incumbent, and return it."""
        design = self._design
        fitted = self.polished(design, mask)
        in_support = (fitted.x != 0) | ~design.penalised[fitted.columns]
        size = int(np.count_nonzero(design.penalised[fitted.columns[in_support]]))
        j0 = fitted.loss + design.lambda0 * size
        self._best.offer(
            Fit(j0, fitted.columns[in_support], fitted.x[in_support], fitted.u, fitted.curvature, fitted.loss, size)
        )
        return fitted
