"""Local search under a Blur. A move changes only nearby pixels, so each window is searched as a small matrix."""

import itertools
from collections.abc import Iterator

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design, Separable
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.brex.block_newton import BlockNewtonDescent
from brexbench.solvers.brex.descent import DescentOptions
from brexbench.solvers.brex.relaxation import box_by_side
from brexbench.solvers.brex.updates import WeightedL1
from brexbench.solvers.local_search.fit import PROGRESS
from brexbench.solvers.local_search.restarts import LocalSearch

# A window offers about this many cells, and is at least this many pixels wide.
_CELLS, _LEAST_SIDE = 600, 4
# Spikes outside it are refitted too, as far as a column keeps the first share of its peak. Its matrix has the columns
# down to the second share. A move is then judged on uncut columns.
_NEAR, _CUT = 0.02, 1e-4
# A window's gain below this share of a price is left to the refit of the whole frame.
_LEAST_GAIN = 1e-3
_REFIT = DescentOptions(max_iterations=10**9)
_MOST_REFIT_ROUNDS = 200

Window = tuple[slice, slice]


def _widened(window: Window, margins: tuple[int, int]) -> Window:
    down, across = (slice(max(part.start - by, 0), part.stop + by) for part, by in zip(window, margins, strict=True))
    return down, across


class WindowSearch:
    """`x` only ever moves to a lower `j0`."""

    def __init__(self, design: Design, start: Floats, clock: Clock, seed: int) -> None:
        self.design = design
        self.clock = clock
        self.moves = 0
        self._blur = design.A
        self._rng = np.random.default_rng(seed)
        self._descent = BlockNewtonDescent(design, _REFIT, clock.child())
        self.x = self._descent.x
        self.x[:] = start
        self._near, self._cut, self._uncut = (self._blur.patches(cut) for cut in (_NEAR, _CUT, 0.0))
        self._cells = np.arange(design.features).reshape(self._blur.cells)
        self._changed = np.zeros(self._blur.pixels, np.int64)  # by pixel: the count of moves when a spike there did
        self._searched: dict[tuple[int, int], int] = {}  # by a window's corner: that count when it was last searched
        self._refit()

    def _refit(self) -> None:
        """The whole support at once, with any intercept."""
        design = self.design
        free = np.where((self.x != 0) | ~design.penalised, 0.0, np.inf)
        self._descent.restart(self.x)
        on_support = WeightedL1(np.stack([free, free]), box_by_side(design))
        self._descent.minimise(on_support, _REFIT.tolerance, _MOST_REFIT_ROUNDS)
        self._z = design.times(self.x)
        self.j0 = self._descent.j0()
        self.clock.report(self.j0, iterations=self.moves)

    def _windows(self) -> Iterator[Window]:
        """Two tilings of the frame, half a window apart."""
        blur = self._blur
        side = max(round(_CELLS ** (1 / len(blur.dims)) / blur.zoom), _LEAST_SIDE)
        for shift in (0, side // 2):
            starts = [range(-shift if pixels > side else 0, pixels, side) for pixels in blur.pixels]
            for top, left in itertools.product(*starts):
                yield slice(top, top + side), slice(left, left + side)

    def _cells_in(self, window: Window) -> Ints:
        zooms = self._blur.zooms
        return self._cells[tuple(slice(p.start * z, p.stop * z) for p, z in zip(window, zooms, strict=True))].ravel()

    def _dense(self, columns: Ints, uncut: bool) -> tuple[Ints, Floats]:
        """The rows of some weight that these columns reach, and the matrix on those."""
        pixels, places, values = self._blur.entries(columns, self._uncut if uncut else self._cut)
        reached = np.zeros(self.design.rows, bool)
        reached[pixels] = self.design.loss.weights[pixels] > 0
        counts = reached[pixels]
        A = np.zeros((np.count_nonzero(reached), columns.size), order="F")
        A[np.cumsum(reached)[pixels[counts]] - 1, places[counts]] = values[counts]
        return np.flatnonzero(reached), A

    def _as_matrix(self, columns: Ints, rows: Ints, A: Floats) -> Design:
        """The problem in these columns, with the light of all others as an offset."""
        design = self.design
        loss = design.loss
        outside = loss.offset[rows] + self._z[rows] - A @ self.x[columns]
        local_loss = type(loss)(loss.y[rows], loss.weights[rows], outside, loss.background).centred(False)[0]
        local = design.with_matrix(A, np.zeros(columns.size), local_loss)
        local.features, local.intercept = columns.size, False
        local.scales = np.ones(columns.size)
        local.terms = design.terms.on(columns)
        local.separable = Separable(*(part[columns] for part in design.separable))
        return local.with_most(columns.size)

    def _take_if_lower(self, columns: Ints, values: Floats) -> None:
        before = self.x[columns]
        rows, A = self._dense(columns, uncut=True)
        z = self._z[rows] + A @ (values - before)
        loss = self.design.loss.on(rows)
        separable = self.design.separable
        gain = loss.value(self._z[rows]) - loss.value(z)
        gain += separable.lambda0[columns] @ (1.0 * (before != 0) - (values != 0))
        gain += separable.lambda2[columns] @ (before**2 - values**2) / 2
        if gain > max(_LEAST_GAIN * self.design.lambda0, PROGRESS * self.j0):
            self.x[columns], self._z[rows] = values, z
            self.j0 -= gain
            self.moves += 1
            moved = np.divmod(columns[(before != 0) != (values != 0)], self._blur.cells[1])
            self._changed[moved[0] // self._blur.zooms[0], moved[1] // self._blur.zooms[1]] = self.moves
            self.clock.report(self.j0, iterations=self.moves)

    def _search(self, window: Window, restarts: int) -> None:
        near = self._cells_in(_widened(window, self._near.corner))
        columns = np.union1d(self._cells_in(_widened(window, (0, 0))), near[self.x[near] != 0])
        rows, A = self._dense(columns, uncut=False)
        if not rows.size:
            return
        search = LocalSearch(self._as_matrix(columns, rows, A), self.clock.child(), int(self._rng.integers(2**32)))
        search.descend_from(self.x[columns])
        for _ in range(restarts):
            if not self.clock.expired():
                search.restart()
        values = search.best.point(columns.size)
        if ((values != 0) != (self.x[columns] != 0)).any():
            differing = values != self.x[columns]
            self._take_if_lower(columns[differing], values[differing])

    def sweep(self, restarts: int = 0) -> bool:
        """Search each window, or with no `restarts` each that is near a change. Return whether a spike moved."""
        before = self.moves
        for window in self._windows():
            if self.clock.expired():
                break
            corner = window[0].start, window[1].start
            if restarts or self._changed[_widened(window, self._near.corner)].max() > self._searched.get(corner, -1):
                self._search(window, restarts)
                self._searched[corner] = self.moves
        if self.moves > before:
            self._refit()
        return self.moves > before
