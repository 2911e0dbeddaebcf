"""Allocate the storage for rows of the Gram matrix H = AᵀWA, within the memory budget of a search.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. A *window* is a subset of the columns, on which alone a wide problem stores its Gram
matrix.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.kernels.vectors import aligned
from brexbench.solvers.branch_and_bound import size_limits
from brexbench.solvers.branch_and_bound.relax import products

# An entry is kept in double and in single precision.
ENTRY_BYTES = 12


class StorageSettings(NamedTuple):
    """How much memory H may take."""

    # H may take this share of `memory_mb`, which by default holds 7,000 columns.
    memory_share: float = 0.6
    # H may take this many bytes however small `memory_mb` is.
    min_bytes: float = 50e6
    # Threads that cannot share their rows divide the memory, but into no more parts than this, to keep each cache
    # useful.
    max_parts: int = 6
    # A cache holds at least this many rows, as each absent row costs a pass over A.
    min_rows: int = 64
    # A window has room for this many columns for each row of A, and for `min_window` in any case.
    window_per_row: int = 10
    min_window: int = 2000


SETTINGS = StorageSettings()


class Storage(NamedTuple):
    """Arrays for rows of H. Slot i holds the row of column slot_column[i], or nothing if that is −1.

    If it is `windowed`, H is kept only on a subset of the columns (see `window`). The slots in use then come first, and
    a row has entries only for their columns, in their order.
    """

    weights: Floats
    rows: Floats
    singles: NDArray[np.floating]  # the rows in single precision, or an empty array
    slot_column: Ints
    windowed: bool


class MemoryBudget(NamedTuple):
    """The memory that one search may use, and the number of threads that share it."""

    memory_mb: float
    threads: int

    @property
    def entries(self) -> int:
        """The number of entries of H that fit, for all threads together."""
        return int(max(SETTINGS.memory_share * 1e6 * self.memory_mb, SETTINGS.min_bytes) / ENTRY_BYTES)

    @property
    def entries_for_each(self) -> int:
        """The number of entries of H that fit, for a thread that keeps its own rows."""
        return self.entries // min(self.threads, SETTINGS.max_parts)

    def holds_all(self, design: Design) -> bool:
        """Return whether A is dense, and all of its H fits."""
        return design.matrix.dense and design.n_columns**2 <= self.entries


def round_into(singles: NDArray[np.floating], rows: Floats) -> None:
    """Copy the rows into an array that may have lower precision."""
    with np.errstate(over="ignore"):  # a column that is not usable may be of any size
        singles[:] = rows


def wants_singles(design: Design) -> bool:
    """Return whether H is so large that it should also be kept in single precision."""
    return design.n_columns >= size_limits.SETTINGS.min_for_single_precision


def _empty(design: Design, weights: Floats, slots: int, length: int, windowed: bool) -> Storage:
    """Return storage with no row in it. The system only supplies pages as rows fill them."""
    singles = aligned(slots if wants_singles(design) else 0, length, np.float32)
    return Storage(weights, aligned(slots, length), singles, np.full(slots, -1), windowed)


def _complete(weights: Floats, rows: Floats, with_singles: bool) -> Storage:
    n = len(rows)
    singles = aligned(n if with_singles else 0, n, np.float32)
    round_into(singles[:, :n], rows[: len(singles), :n])
    return Storage(weights, rows, singles, np.arange(n), False)


@memoised
def _shared(design: Design, with_singles: bool) -> Storage:
    return _complete(design.loss.weights, products.own(design), with_singles)


def for_rows(design: Design, weights: Floats, memory: MemoryBudget) -> Storage:
    """Return storage with all of H, if that fits and is worth computing at once, and otherwise an empty cache."""
    n = design.n_columns
    if memory.holds_all(design) and products.pays_in_full(design):
        if design.loss.quadratic:
            return _shared(design, wants_singles(design))
        return _complete(weights, products.full(design, weights), wants_singles(design))
    return _empty(design, weights, min(n, max(memory.entries_for_each // n, SETTINGS.min_rows)), n, False)


def for_window(design: Design, weights: Floats, memory: MemoryBudget) -> Storage:
    """Return empty storage for H on a window."""
    slots = min(
        design.n_columns,
        math.isqrt(memory.entries_for_each),
        max(SETTINGS.window_per_row * design.n_rows, SETTINGS.min_window),
    )
    return _empty(design, weights, slots, slots, True)
