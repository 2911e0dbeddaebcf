"""Find a good model of each support size by local search, for `select` and `path`.

The sizes are searched upward, each from the model with one column fewer, and then downward, each from the model with
one more. Small least-squares problems without a box use the sweep operator on a *tableau* of cross-products (`sweep`),
and others the general search.

A `Design` is the whole problem after centring and scaling, and its `separable` part holds the penalties and the box.
Its `usable` columns are those that can change a fit, and its `penalised` ones count toward the size. J0 is the
objective: the loss, with any ridge term, plus λ0 for each nonzero. The *noise level* is the loss below which a fit
counts as exact, as only rounding error is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from brexbench.core.accurate import EPSILON
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.local_search import reduced
from brexbench.solvers.local_search.fit import Fit, evaluated, fit, fit_point
from brexbench.solvers.local_search.iterated import IteratedSearch, SearchCounts
from brexbench.solvers.local_search.moves import Neighbourhood
from brexbench.solvers.local_search.sweep import Tableau
from brexbench.solvers.search.outcome import Model
from brexbench.solvers.search.sizes import Sizes


class SizeSearchSettings(NamedTuple):
    """The tuning settings of the search by size."""

    # The cost of a sweep is the square of the number of columns. Beyond this many, the general search is cheaper.
    max_columns_for_sweeps: int = 600
    # Coefficients from the sweeps are accepted without a refit if their true loss and the tableau's agree to this
    # relative tolerance. The error in the tableau's loss is of first order in theirs, so agreement shows that they are
    # accurate.
    loss_tolerance: float = 1e-9
    # No true fit is worse than the empty model, so coefficients with this many times its loss are rounding error.
    breakdown_ratio: float = 2.0


SETTINGS = SizeSearchSettings()


class BestBySize(Sizes):
    """The best model found of each size, with the searches that improve them. λ0 is 0 here, so J0 is the loss.

    Attributes:
        compressed: the design on which the searches run. It has the loss of `design`, and may have fewer rows.
        swept: whether `fill` uses the sweep operator.
    """

    def __init__(self, design: Design, clock: Clock) -> None:
        super().__init__(design.with_lambda0(0.0))
        self.compressed = compressed = reduced.compressed(self.design, clock)
        self._neighbourhood: Neighbourhood | None = None
        self._searched: set[tuple[int, float]] = set()  # each search so far: its size, and its start's loss
        self.offer_point(compressed.empty(), Clock())
        is_bounded = np.isfinite(compressed.separable.lower) | np.isfinite(compressed.separable.upper)
        has_box = is_bounded[compressed.usable].any()
        self.swept = design.loss.quadratic and not has_box and design.n_columns <= SETTINGS.max_columns_for_sweeps

    def _offer_fit(self, fitted: Fit) -> bool:
        return self.offer(fitted.model(self.design.n_columns))

    def offer_point(self, x: Floats, clock: Clock) -> None:
        """Fit the support of x, and keep the result if it is the best of its size."""
        self._offer_fit(fit_point(self.compressed, x, clock))

    def offer_support(self, columns: Ints, clock: Clock) -> None:
        """Offer the least-squares fit on these columns. It starts from their SVD, as they may be nearly dependent."""
        compressed = self.compressed
        support = np.union1d(columns, compressed.always_included)
        root = np.sqrt(compressed.loss.weights)
        block = (compressed.columns(support) * root).T
        norms = np.linalg.norm(block, axis=0)
        start = np.linalg.lstsq(block / norms, root * compressed.loss.y, rcond=EPSILON)[0] / norms
        self._offer_fit(fit(compressed, support, start, clock))

    def fit(self, size: int) -> Fit:
        """Return the model of this size as a Fit, with the residuals of the original rows."""
        model = self.models[size]
        design = self.design
        support = np.flatnonzero((model.x != 0) | (design.usable & ~design.penalised))
        unevaluated = Fit(model.loss, support, model.x[support], np.empty(0), np.empty(0), model.loss, size)
        return evaluated(design, unevaluated)

    def _offer_tableau(self, tableau: Tableau, clock: Clock) -> bool:
        """Offer the tableau's model. Return False if rounding error has ruined it, as nearly dependent columns can."""
        if not np.isfinite(tableau.loss):
            return False
        if not self.improves(tableau.size, tableau.loss * (1 + SETTINGS.loss_tolerance)):
            return True
        compressed = self.compressed
        x = tableau.x
        loss = compressed.derivatives(x)[0] + float(compressed.separable.lambda2 @ x**2) / 2
        if not loss <= SETTINGS.breakdown_ratio * self.models[0].loss:
            return False
        losses_agree = abs(loss - tableau.loss) <= SETTINGS.loss_tolerance * loss
        if losses_agree and np.count_nonzero(x[compressed.penalised]) == tableau.size:
            self.models[tableau.size] = Model(x, loss, tableau.size)
        else:
            self.offer_point(x, clock)
        return True

    def _sweep(self, should_search: Callable[[int], bool], clock: Clock) -> int:
        """Sweep upward and then downward, and return the largest size reached."""
        tableau = Tableau(self.compressed, clock)
        while should_search(tableau.size + 1) and tableau.resize(grow=True):
            if not self._offer_tableau(tableau, clock):
                return tableau.size - 1
        largest = tableau.size
        while tableau.size > 1 and not clock.expired() and tableau.resize(grow=False):
            if not self._offer_tableau(tableau, clock):
                break
        return largest

    def _descend(self, size: int, start: int, clock: Clock) -> IteratedSearch:
        """Return a search limited to `size` columns, after its descent from the model with `start` columns."""
        self._neighbourhood = self._neighbourhood or Neighbourhood(self.compressed)
        design = self.compressed.with_max_support(size)
        first = fit_point(design, self.models[min(start, self.at_most(size).size)].x, clock)
        search = IteratedSearch(design, first, clock, SearchCounts(), self._neighbourhood)
        search.descend(first if start == first.size else fit_point(design, self.models[start].x, clock))
        return search

    def _search(self, size: int, start: int, clock: Clock) -> bool:
        """Search one size from the model with `start` columns, unless that was done. Return whether it improved."""
        if start not in self.models or (size, self.models[start].loss) in self._searched or clock.expired():
            return False
        self._searched.add((size, self.models[start].loss))
        search = self._descend(size, start, clock)
        if search.best.size < size:  # rounding error or heavy tails may have hidden a useful column
            search.check_additions()
        return self._offer_fit(search.best)

    def spread(self, size: int, clock: Clock, largest: int) -> None:
        """After the model of one size has changed, search the sizes on either side for as long as they improve."""
        for step in (-1, 1):
            start = size
            while 0 < start + step <= min(largest, self.design.max_support) and self._search(
                start + step, start, clock
            ):
                start += step

    def fill(self, wanted: Callable[[int], bool], clock: Clock) -> None:
        """Search the sizes upward while they are `wanted` and lower the loss, and then downward."""

        def should_search(size: int) -> bool:
            fits_exactly = self.at_most(size - 1).loss <= self.design.noise
            return size <= self.design.max_support and not fits_exactly and wanted(size) and not clock.expired()

        largest_swept = self._sweep(should_search, clock) if self.swept and should_search(1) else 0
        size = largest_swept
        while should_search(size + 1):
            self._search(size + 1, self.at_most(size).size, clock)
            if size + 1 not in self.models:
                break
            size += 1
        for smaller in range(size - 1, largest_swept, -1):
            self._search(smaller, smaller + 1, clock)

    def restart(self, size: int, restarts: int, rng: np.random.Generator, clock: Clock) -> None:
        """Search one size further, by perturbing its model."""
        search = self._descend(size, self.at_most(size).size, clock)
        for _ in range(restarts):
            if not clock.expired():
                search.restart(rng)
        self._offer_fit(search.best)
