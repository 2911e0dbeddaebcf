"""Choose the columns of a working set: the first ones, and those that join when a stage fails its check.

Columns are ranked by their *normalised correlation*: |⟨a_j, u⟩| at a dual point u, over the threshold above which the
column would lower the bound. `working_set` describes the stages, and `bounds.outside` the check.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. Its `penalised` columns are those that count toward the size. A *working set* is the
subset of the columns to which the search of a wide problem is restricted. *Work* is a deterministic measure of time,
counted in multiplications.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.branch_and_bound.bounds import outside
from brexbench.solvers.branch_and_bound.bounds.safe_screening import ScreeningRule
from brexbench.solvers.local_search import column_blocks
from brexbench.solvers.local_search.driver import LocalSearch
from brexbench.solvers.local_search.fit import Fit
from brexbench.solvers.local_search.moves import Neighbourhood


class SelectionSettings(NamedTuple):
    """The size and the growth of a working set."""

    # A column counts as near its threshold from this normalised correlation.
    near_threshold: float = 0.85
    # A working set pays only if at most this share of the columns are near their thresholds at the incumbent.
    max_near_share: float = 0.25
    # A column joins from this normalised correlation. Being below 1 spares most repeated stages.
    join_threshold: float = 0.92
    # Columns that join absorb much of the others' correlation, so only the strongest do. At first they are at most this
    # many times the square root of the number of all columns.
    first_size_factor: float = 4.0
    # Later, they are at most this share of the set.
    max_growth: float = 0.6
    # Repeating a stage costs more than a few columns do, so at least this share of the set joins.
    min_growth: float = 0.05
    # The set has at least this many columns more than the incumbent, so that no model takes all of it.
    spare_columns: int = 8
    # Starting a stage again takes as long as this many multiplications. The first set is at least so large that its
    # Gram matrix does too.
    repeat_work: float = 1.3e8
    # That rule takes no more than this share of all columns.
    max_cheap_share: float = 0.5
    # Where the whole Gram matrix costs less than this many repeats, a set pays only if it hardly has to grow.
    few_repeats: int = 15
    # Dual points are checked in batches of this many, and the first batch that fails ends the check.
    points_at_once: int = 1000


SETTINGS = SelectionSettings()


def is_small(design: Design) -> bool:
    """Return whether the whole Gram matrix is so cheap that a working set pays only if it hardly has to grow."""
    return design.matrix.values.size * design.n_columns / 2 < SETTINGS.few_repeats * SETTINGS.repeat_work


def _strongest(normalised: Floats, at_least: float, at_most: float) -> Ints:
    """Return the indices of the columns above the threshold for joining, or of the highest within these limits."""
    above = int(np.count_nonzero(normalised > SETTINGS.join_threshold))
    count = max(min(above, math.ceil(at_most)), math.ceil(at_least), 1)
    return np.sort(np.argpartition(normalised, -min(count, normalised.size))[-count:])


class ColumnSelector:
    """Chooses the columns of one search's working set."""

    def __init__(self, design: Design, lambda0: float) -> None:
        self._design = design
        self._lambda0 = lambda0
        self._limits = outside.thresholds(design, lambda0)
        self._screen = ScreeningRule(design, self._limits)

    def first_columns(self, best: Fit, local: LocalSearch | None) -> Ints | None:
        """Return the columns that are near their thresholds at the incumbent, or would be if it dropped one column.

        Return None if there are too many for a working set to pay.
        """
        design = self._design
        c = design.correlations(best.residual)
        max_near = SETTINGS.max_near_share * design.n_columns
        if np.count_nonzero(self._normalised_correlations(c, c, slice(None)) > SETTINGS.near_threshold) > max_near:
            return None
        if local:
            largest = local.score_columns(self._predicted_correlations, best)
        else:
            largest = column_blocks.score_columns(
                self._predicted_correlations, design, best, lambda: Neighbourhood(design)
            )
        if is_small(design) and np.count_nonzero(largest > SETTINGS.join_threshold) > max_near:
            return None
        cheap = min(math.sqrt(2 * SETTINGS.repeat_work / design.n_rows), SETTINGS.max_cheap_share * design.n_columns)
        at_least = max(best.size + SETTINGS.spare_columns, cheap)
        close = _strongest(largest, at_least, SETTINGS.first_size_factor * math.sqrt(design.n_columns))
        return np.unique(np.concatenate([close, best.support, np.flatnonzero(~design.penalised)]))

    def _normalised_correlations(self, highest: Floats, lowest: Floats, columns: Ints | slice) -> Floats:
        upward, downward = self._limits[:, columns]
        with np.errstate(divide="ignore", invalid="ignore"):  # an unpenalised column has no limit
            return np.where(self._design.penalised[columns], np.fmax(highest / upward, -lowest / downward), 0.0)

    def _predicted_correlations(self, moves: Neighbourhood, fitted: Fit, columns: Ints | slice) -> Floats:
        return self._normalised_correlations(*moves.extreme_correlations(fitted), columns)

    def missing(self, points: outside.DualPointBatch, inside: Ints) -> Ints:
        """Return the columns that should join. There are none if the outside columns change nothing at these points."""
        for start in range(0, len(points.u), SETTINGS.points_at_once):
            batch = points.chosen(slice(start, start + SETTINGS.points_at_once))
            normalised = self._screen.normalised_correlations(batch, inside)
            failing = outside.failing(self._design, self._lambda0, np.flatnonzero(normalised > 1), batch)
            if failing.any():
                return self._joining(normalised, batch.chosen(failing), inside.size)
        return np.empty(0, np.int64)

    def _joining(self, normalised: Floats, failing: outside.DualPointBatch, size: int) -> Ints:
        """Return the strongest columns at the failing points.

        A small design can afford all that are near their thresholds.
        """
        near = np.flatnonzero(normalised > SETTINGS.near_threshold)
        if is_small(self._design):
            return near
        at_failing = np.zeros(self._design.n_columns)
        outside.raise_normalised_correlations(at_failing, self._design, self._limits, failing, near)
        return near[_strongest(at_failing[near], SETTINGS.min_growth * size, SETTINGS.max_growth * size)]
