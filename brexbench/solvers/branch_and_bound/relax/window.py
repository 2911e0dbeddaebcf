"""Solve the relaxations of a wide problem on a *window*: the columns that are nonzero or close to becoming so.

With many nonzeros, their whole rows of the Gram matrix H are as large as A, and each step of a solve would read them.
So H is kept on the window alone. As in column generation, the other columns are checked once for each dual point u, by
a pass over A. A column's *normalised correlation* is |⟨a_j, u⟩| over the value at which it would become nonzero. The
*anchor* is the point about which the loss is expanded, and a *slot* is a position in the stored H. Every bound uses all
columns, so it does not rely on the choice of the window.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. A node's `states` say which columns it fixes to ZERO or to NONZERO. A *working set*
is the subset of the columns to which the search of a wide problem is restricted. *Work* is a deterministic measure of
time, counted in multiplications.

The *envelope* is the convex envelope of the ℓ0 and ridge penalties in the box, which a relaxation minimises with the
loss.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.branch_and_bound import size_limits
from brexbench.solvers.branch_and_bound.array_types import Bools
from brexbench.solvers.branch_and_bound.nodes.node import ZERO, SupportNode
from brexbench.solvers.branch_and_bound.relax import gram, products
from brexbench.solvers.branch_and_bound.relax.envelope import Envelope
from brexbench.solvers.branch_and_bound.relax.quadratic import Quadratic
from brexbench.solvers.branch_and_bound.relax.storage import MemoryBudget
from brexbench.solvers.local_search import reduced


class WindowSettings(NamedTuple):
    """Which columns a window holds."""

    # A window has up to this many columns for each nonzero, and `spare_columns` more. A wider one misses fewer columns,
    # but each descent reads more, and each column that joins costs more.
    columns_per_nonzero: int = 10
    spare_columns: int = 100
    # A column joins from this normalised correlation, shortly before it would become nonzero.
    join_threshold: float = 0.95
    # A column's priority is its largest normalised correlation so far, multiplied by this at each later dual point.
    decay: float = 0.99
    # Least squares takes a window once its nonzeros' rows of H have this share of A's entries, as a node reads them
    # often.
    crowded_share: float = 0.2


SETTINGS = WindowSettings()


def suits(design: Design, memory: MemoryBudget) -> bool:
    """Whether a window may pay. It does not where all of H is kept, and A is small or has no more columns than rows."""
    if design.n_columns < size_limits.SETTINGS.min_for_window:
        return False
    is_large = (
        design.n_columns > design.n_rows and design.matrix.values.size >= size_limits.SETTINGS.min_entries_for_window
    )
    return is_large or not memory.holds_all(design)


def is_crowded(design: Design, x: Floats) -> bool:
    """Return whether x has so many nonzeros that least squares is quicker on a window."""
    return np.count_nonzero(x) * design.n_columns > SETTINGS.crowded_share * design.matrix.values.size


class Window:
    """Changes which columns the model's Gram matrix has."""

    def __init__(self, design: Design, model: Quadratic) -> None:
        self._design = design
        self._model = model
        self._gram = model.gram
        self._size = width = model.gram.width  # up to which it grows before any column has to leave
        self._priority = np.zeros(design.n_columns)
        slots = model.gram.slot_column.size if design.matrix.dense else 0
        self._values = np.empty((slots, design.n_rows))  # by slot: that column of a dense A
        if width:  # it comes from a working set, which is dense
            np.take(design.A.T, model.gram.slot_column[:width], axis=0, out=self._values[:width], mode="clip")

    def follow(self, node: SupportNode, envelope: Envelope, at_dual_point: bool) -> bool:
        """Add the columns that the node needs and, if `at_dual_point`, those with a high normalised correlation.

        Return False if there is no room for them.
        """
        slot = self._gram.slot
        capacity = self._gram.slot_column.size
        needed = (node.x != 0) | (self._model.anchor.x != 0)
        needed[node.constrained_list[: node.n_constrained] >> 1] = True
        nonzeros = int(np.count_nonzero(node.x))
        joining = np.flatnonzero(needed & (slot < 0))
        if at_dual_point:
            normalised = self._normalised_correlations(node, envelope)
            np.maximum(SETTINGS.decay * self._priority, normalised, out=self._priority)
            close = np.flatnonzero((normalised > SETTINGS.join_threshold) & (slot < 0) & ~needed)
            # Those that join take up much of the others' correlation, so only the strongest do.
            strongest = close[np.argsort(-normalised[close])[: nonzeros + SETTINGS.spare_columns]]
            joining = np.append(joining, strongest)
        self._priority[needed] = 1.0
        staying = int(np.count_nonzero(needed & (slot >= 0)))
        if staying + joining.size > capacity:
            return False
        self._size = min(
            max(self._size, SETTINGS.columns_per_nonzero * nonzeros + SETTINGS.spare_columns, staying + joining.size),
            capacity,
        )
        self._put(joining, self._free_slots(joining.size, needed))
        return True

    def _normalised_correlations(self, node: SupportNode, envelope: Envelope) -> Floats:
        """Return each column's normalised correlation at the last dual point."""
        c = self._model.checked_c
        with np.errstate(divide="ignore", invalid="ignore"):  # a side that has no room has no slope
            ratios = np.array([c, -c]) / envelope.slope
        return np.where((node.states != ZERO) & (envelope.slope > 0), ratios, 0.0).max(axis=0)

    def _free_slots(self, count: int, needed: Bools) -> Ints:
        """Return slots for new columns: the unused ones, and then those of the columns with the least priority."""
        width = self._gram.width
        unused = np.arange(width, min(width + count, self._size))
        owners = self._gram.slot_column[:width]
        weakest = np.argsort(np.where(needed[owners], np.inf, self._priority[owners]))[: count - unused.size]
        return np.append(unused, np.sort(weakest))

    def reweight(self, weights: Floats) -> None:
        """Compute H anew, halfway to these weights. One node's own would suit the next ones badly."""
        columns = self._gram.slot_column[: self._gram.width].copy()
        gram.forget(self._gram, self._design, (weights + self._gram.weights) / 2)
        self._put(columns, np.arange(columns.size))

    def renewal_work(self) -> float:
        """Estimate the work of `reweight`."""
        if self._design.loss.quadratic:  # whose weights never change
            return math.inf
        return gram.renewal_work(self._design) * (self._gram.width / self._design.n_columns) ** 2

    def _put(self, columns: Ints, slots: Ints) -> None:
        """Give the columns these slots, of which any new ones must follow the last in use."""
        self._model.tracked = False
        for part in products.growing_parts(columns.size, self._design.n_rows * self._size):
            self._put_at_once(columns[part], slots[part])

    def _put_at_once(self, columns: Ints, slots: Ints) -> None:
        """Give the columns these slots, and compute their rows of H by one matrix product."""
        design = self._design
        H = self._gram
        leaving = H.slot_column[slots[slots < H.width]]
        H.slot[leaving] = -1
        self._model.anchor.c[leaving] = 0.0
        H.slot_column[slots] = columns
        H.slot[columns] = slots
        H.width = max(H.width, int(slots.max()) + 1)
        self._model.fresh[columns] = False
        values = design.columns(columns)
        if design.matrix.dense:
            self._values[slots] = values
            block = (values * H.weights) @ self._values[: H.width].T
        else:
            block = reduced.restrict_columns(design, H.slot_column[: H.width]).correlations(values * H.weights)
        gram.store_symmetric(H, slots, block)
        H.meter.work += gram.renewal_work(design) * block.size / design.n_columns**2
