"""A table of sizes that fills itself, by local search over single columns."""

from collections.abc import Callable

import numpy as np

from brexbench.core.accurate import EPSILON
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.local_search import reduced
from brexbench.solvers.local_search.fit import Fit, evaluated, fit, fit_point
from brexbench.solvers.local_search.moves import Neighbourhood
from brexbench.solvers.local_search.sweep import Tableau
from brexbench.solvers.local_search.walk import Tally, Walk
from brexbench.solvers.search.outcome import Model
from brexbench.solvers.search.sizes import Sizes

# A sweep costs the square of the columns, and beyond this many a step of the general walk is cheaper.
_MOST_SWEPT = 600
# The error of a swept loss is of first order in that of its coefficients, so they stand if it is below this share.
_AGREEMENT = 1e-9
# No fit is worse than the empty model, so coefficients with this many times its loss are rounding error.
_ASTRAY = 2.0


class BySize(Sizes):
    def __init__(self, design: Design, clock: Clock) -> None:
        super().__init__(design.with_lambda0(0.0))
        inner = reduced.compressed(self.design, clock)
        self.inner = inner  # the same losses, from fewer rows
        self._neighbourhood: Neighbourhood | None = None
        self._searched: set[tuple[int, float]] = set()  # a size, and the loss of a model that was its start
        self.offer_point(inner.empty(), Clock())
        boxed = (np.isfinite(inner.separable.lower) | np.isfinite(inner.separable.upper))[inner.usable].any()
        self.swept = design.loss.quadratic and not boxed and design.size <= _MOST_SWEPT

    def _offer_fit(self, at: Fit) -> bool:
        return self.offer(at.model(self.design.size))

    def offer_point(self, x: Floats, clock: Clock) -> None:
        self._offer_fit(fit_point(self.inner, x, clock))

    def offer_support(self, columns: Ints, clock: Clock) -> None:
        """For least squares. The fit starts from an orthogonal factorisation, which nearly dependent columns need."""
        inner = self.inner
        support = np.union1d(columns, inner.always)
        root = np.sqrt(inner.loss.weights)
        block = (inner.columns(support) * root).T
        norms = np.linalg.norm(block, axis=0)
        start = np.linalg.lstsq(block / norms, root * inner.loss.y, rcond=EPSILON)[0] / norms
        self._offer_fit(fit(inner, support, start, clock))

    def fit(self, size: int) -> Fit:
        """The model of this size, with the design's own residuals and a J0 that is its loss."""
        model = self.models[size]
        design = self.design
        support = np.flatnonzero((model.x != 0) | (design.usable & ~design.penalised))
        rough = Fit(model.loss, support, model.x[support], np.empty(0), np.empty(0), model.loss, size)
        return evaluated(design, rough)

    def _keep_swept(self, tableau: Tableau, clock: Clock) -> bool:
        """Return whether the sweeps still mean anything. Among nearly dependent columns their errors can explode."""
        if not np.isfinite(tableau.loss):
            return False
        if not self.improves(tableau.size, tableau.loss * (1 + _AGREEMENT)):
            return True
        inner = self.inner
        x = tableau.x
        loss = inner.derivatives(x)[0] + float(inner.separable.lambda2 @ x**2) / 2
        if not loss <= _ASTRAY * self.models[0].loss:
            return False
        if abs(loss - tableau.loss) <= _AGREEMENT * loss and np.count_nonzero(x[inner.penalised]) == tableau.size:
            self.models[tableau.size] = Model(x, loss, tableau.size)
        else:
            self.offer_point(x, clock)
        return True

    def _sweep(self, goes_on: Callable[[int], bool], clock: Clock) -> int:
        """Sweep upward and then downward, and return the largest size reached."""
        tableau = Tableau(self.inner, clock)
        while goes_on(tableau.size + 1) and tableau.resize(grow=True):
            if not self._keep_swept(tableau, clock):
                return tableau.size - 1
        largest = tableau.size
        while tableau.size > 1 and not clock.expired() and tableau.resize(grow=False):
            if not self._keep_swept(tableau, clock):
                break
        return largest

    def _walk(self, size: int, start: int, clock: Clock) -> Walk:
        """A descent to `size` from the model of the size `start`."""
        self._neighbourhood = self._neighbourhood or Neighbourhood(self.inner)
        design = self.inner.with_most(size)
        first = fit_point(design, self.models[min(start, self.at_most(size).size)].x, clock)
        walk = Walk(design, first, clock, Tally(), self._neighbourhood)
        walk.descend(first if start == first.size else fit_point(design, self.models[start].x, clock))
        return walk

    def _search(self, size: int, start: int, clock: Clock) -> bool:
        """Return whether that improved the table."""
        if start not in self.models or (size, self.models[start].loss) in self._searched or clock.expired():
            return False
        self._searched.add((size, self.models[start].loss))
        walk = self._walk(size, start, clock)
        if walk.best.size < size:  # the predictions see no further gain, which rounding or heavy tails may hide
            walk.confirm()
        return self._offer_fit(walk.best)

    def spread(self, size: int, clock: Clock, largest: int) -> None:
        """Search outward from a size whose model is new, for as long as that improves the next one."""
        for step in (-1, 1):
            at = size
            while 0 < at + step <= min(largest, self.design.most) and self._search(at + step, at, clock):
                at += step

    def fill(self, wanted: Callable[[int], bool], clock: Clock) -> None:
        """Search the sizes upward while they are `wanted` and lower the loss, and then downward."""

        def goes_on(size: int) -> bool:
            exact = self.at_most(size - 1).loss <= self.design.noise
            return size <= self.design.most and not exact and wanted(size) and not clock.expired()

        swept = self._sweep(goes_on, clock) if self.swept and goes_on(1) else 0
        size = swept
        while goes_on(size + 1):
            self._search(size + 1, self.at_most(size).size, clock)
            if size + 1 not in self.models:
                break
            size += 1
        for smaller in range(size - 1, swept, -1):
            self._search(smaller, smaller + 1, clock)

    def restart(self, size: int, restarts: int, rng: np.random.Generator, clock: Clock) -> None:
        """Search one size further, by perturbing its model."""
        walk = self._walk(size, self.at_most(size).size, clock)
        for _ in range(restarts):
            if not clock.expired():
                walk.restart(rng)
        self._offer_fit(walk.best)
