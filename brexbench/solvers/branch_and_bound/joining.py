"""Choose the columns of a working set: the first ones, and those that join when a stage fails its check."""

import math

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.branch_and_bound.bounds import outside
from brexbench.solvers.branch_and_bound.bounds.screen import Screen
from brexbench.solvers.local_search import slabs
from brexbench.solvers.local_search.fit import Fit
from brexbench.solvers.local_search.moves import Neighbourhood
from brexbench.solvers.local_search.restarts import LocalSearch

# A working set pays only if, at the incumbent, at most this share of the columns have this much pressure.
_LARGEST_SHARE, _NEAR_A_PROFIT = 0.25, 0.85
# A column joins if its correlation comes within this share of its threshold, which spares most repeated stages.
_CLOSE = 0.92
# A relaxation takes up much of its absent columns' correlation, so only the strongest join: at first this many
# times the square root of all columns, and later at most this share of the set.
_FIRST, _GROWTH = 4.0, 0.6
# It has this many beyond the incumbent's size in any case, so that no model of the search takes the whole set.
_SPARE = 8
# To begin a stage again takes as long as this many multiplications. The first set is at least so large that its H
# does too, unless that is more than this share of all columns.
_REPEAT_WORK, _CHEAP_SHARE = 1.3e8, 0.5
# Where all of H costs less than this many repeats, a set pays only if it hardly has to grow.
_FEW_REPEATS = 15
# A stage that is done again costs more than a few columns, so this share of the set joins in any case.
_LEAST_GROWTH = 0.05
_POINTS_AT_ONCE = 1000


def is_small(design: Design) -> bool:
    """If so, a working set is only begun where it will hardly have to grow."""
    return design.matrix.values.size * design.size / 2 < _FEW_REPEATS * _REPEAT_WORK


def _strongest(pressures: Floats, least: float, most: float) -> Ints:
    """The places of those that come close, or of the closest if their number is not within these limits."""
    count = max(min(int(np.count_nonzero(pressures > _CLOSE)), math.ceil(most)), math.ceil(least), 1)
    return np.sort(np.argpartition(pressures, -min(count, pressures.size))[-count:])


class Chooser:
    def __init__(self, design: Design, price: float) -> None:
        self._design = design
        self._price = price
        self._limits = outside.thresholds(design, price)
        self._screen = Screen(design, self._limits)

    def first_columns(self, best: Fit, local: LocalSearch | None) -> Ints | None:
        """Those that come close at the incumbent, or once one of its columns is dropped. None if too many do."""
        design = self._design
        c = design.correlations(best.residual)
        if np.count_nonzero(self._pressures(c, c, slice(None)) > _NEAR_A_PROFIT) > _LARGEST_SHARE * design.size:
            return None
        if local:
            largest = local.ask(self._predicted_pressures, best)
        else:
            largest = slabs.ask(self._predicted_pressures, design, best, lambda: Neighbourhood(design))
        if is_small(design) and np.count_nonzero(largest > _CLOSE) > _LARGEST_SHARE * design.size:
            return None
        cheap = min(math.sqrt(2 * _REPEAT_WORK / design.rows), _CHEAP_SHARE * design.size)
        close = _strongest(largest, max(best.size + _SPARE, cheap), _FIRST * math.sqrt(design.size))
        return np.unique(np.concatenate([close, best.support, np.flatnonzero(~design.penalised)]))

    def _pressures(self, highest: Floats, lowest: Floats, columns: Ints | slice) -> Floats:
        upward, downward = self._limits[:, columns]
        with np.errstate(divide="ignore", invalid="ignore"):  # an unpenalised column has no limit
            return np.where(self._design.penalised[columns], np.fmax(highest / upward, -lowest / downward), 0.0)

    def _predicted_pressures(self, moves: Neighbourhood, at: Fit, columns: Ints | slice) -> Floats:
        return self._pressures(*moves.extreme_correlations(at), columns)

    def missing(self, points: outside.Points, inside: Ints) -> Ints:
        """The columns that should join: none if the outside ones change nothing at these points."""
        for start in range(0, len(points.u), _POINTS_AT_ONCE):
            batch = points.chosen(slice(start, start + _POINTS_AT_ONCE))
            pressures = self._screen.pressures(batch, inside)
            failing = outside.failing(self._design, self._price, np.flatnonzero(pressures > 1), batch)
            if failing.any():
                return self._joining(pressures, batch.chosen(failing), inside.size)
        return np.empty(0, np.int64)

    def _joining(self, pressures: Floats, failing: outside.Points, size: int) -> Ints:
        """Those with the most pressure at the failing points. A small design can afford all that are near a profit."""
        near = np.flatnonzero(pressures > _NEAR_A_PROFIT)
        if is_small(self._design):
            return near
        blame = np.zeros(self._design.size)
        outside.raise_pressures(blame, self._design, self._limits, failing, near)
        return near[_strongest(blame[near], _LEAST_GROWTH * size, _GROWTH * size)]
