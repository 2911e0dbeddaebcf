"""Fit the supports that a tree comes upon, which is how it finds incumbents."""

from typing import Any

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import polish
from brexbench.solvers.branch_and_bound.job import Incumbent
from brexbench.solvers.branch_and_bound.relax.gram import Meter
from brexbench.solvers.local_search.fit import Fit, fit

# The work of setting up a fit. Each of its rows costs (columns + _FIT_COLUMNS)² more, and that for about
# _NEWTON_STEPS steps if the loss is not quadratic.
_FIT_WORK, _FIT_COLUMNS, _NEWTON_STEPS = 3e5, 10, 3


class Fitter:
    def __init__(self, design: Design, best: Incumbent, clock: Clock, meter: Meter) -> None:
        self._design = design
        self._best = best
        self._clock = clock
        self._meter = meter

    def offer(self, x: Floats, warm: bool) -> float:
        """Fit the support of x, starting from x if `warm`. Return the work that this took."""
        design = self._design
        support = np.append(np.flatnonzero((x != 0) & design.penalised), design.always)
        self._best.offer(fit(design, support, x[support] * warm, self._clock))
        steps = 1 if design.loss.quadratic else _NEWTON_STEPS
        return _FIT_WORK + (support.size + _FIT_COLUMNS) ** 2 * design.rows * steps

    def polished(self, design: Design, marked: Any) -> polish.Point:
        """The fit of the marked columns, to the last digits."""
        columns = np.flatnonzero(marked & design.usable)
        self._meter.work += _FIT_WORK * columns.size
        start = fit(design, columns, np.zeros(columns.size), self._clock).point(design.size)
        return polish.fit(design, columns, start[columns])

    def offer_polished(self, marked: Any) -> polish.Point:
        design = self._design
        at = self.polished(design, marked)
        kept = (at.x != 0) | ~design.penalised[at.columns]
        size = int(np.count_nonzero(design.penalised[at.columns[kept]]))
        j0 = at.loss + design.lambda0 * size
        self._best.offer(Fit(j0, at.columns[kept], at.x[kept], at.u, at.curvature, at.loss, size))
        return at
