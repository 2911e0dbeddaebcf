"""Where the rows of H are kept, and how many of them fit."""

import math
from typing import Any, NamedTuple

import numpy as np

from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.kernels.vectors import aligned
from brexbench.solvers.branch_and_bound import widths
from brexbench.solvers.branch_and_bound.relax import products

# An entry is kept in double and in single precision.
ENTRY_BYTES = 12
# H may take this share of `memory_mb`, which is 7,000 columns by default, and this many bytes in any case.
_SHARE, _LEAST_BYTES = 0.6, 50e6
# Threads that cannot share their rows divide the memory, though by no more than this.
_MOST_PARTS = 6
_FEWEST_ROWS = 64
# A window has room for this many columns for each row of A, and this many in any case.
_WINDOW_PER_ROW, _LEAST_WINDOW = 10, 2000


class Storage(NamedTuple):
    """The row in slot i is that of column owner[i], or absent if that is −1.

    If it is `windowed`, the slots in use come first, and a row has entries only for their columns, in their order.
    """

    weights: Floats
    rows: Floats
    singles: Any  # the rows, rounded to single precision; or none
    owner: Ints
    windowed: bool


class Room(NamedTuple):
    """The memory of one search."""

    memory_mb: float
    threads: int

    @property
    def entries(self) -> int:
        """Of H, for all threads together."""
        return int(max(_SHARE * 1e6 * self.memory_mb, _LEAST_BYTES) / ENTRY_BYTES)

    @property
    def entries_for_each(self) -> int:
        return self.entries // min(self.threads, _MOST_PARTS)

    def holds_all(self, design: Design) -> bool:
        return design.matrix.dense and design.size**2 <= self.entries


def round_into(singles: Any, rows: Floats) -> None:
    with np.errstate(over="ignore"):  # a column that is not usable may be of any size
        singles[:] = rows


def wants_singles(design: Design) -> bool:
    return design.size >= widths.FEWEST_FOR_SINGLE


def _empty(design: Design, weights: Floats, slots: int, length: int, windowed: bool) -> Storage:
    """Pages are only taken from the system as rows fill them."""
    singles = aligned(slots * wants_singles(design), length, np.float32)
    return Storage(weights, aligned(slots, length), singles, np.full(slots, -1), windowed)


def _complete(weights: Floats, rows: Floats, with_singles: bool) -> Storage:
    n = len(rows)
    singles = aligned(n * with_singles, n, np.float32)
    round_into(singles[:, :n], rows[: len(singles), :n])
    return Storage(weights, rows, singles, np.arange(n), False)


@memoised
def _shared(design: Design, with_singles: bool) -> Storage:
    return _complete(design.loss.weights, products.own(design), with_singles)


def for_rows(design: Design, weights: Floats, room: Room) -> Storage:
    """With all of H, if that fits and is worth computing at once. Otherwise empty, for as many rows as fit."""
    n = design.size
    if room.holds_all(design) and products.pays_in_full(design):
        if design.loss.quadratic:
            return _shared(design, wants_singles(design))
        return _complete(weights, products.full(design, weights), wants_singles(design))
    return _empty(design, weights, min(n, max(room.entries_for_each // n, _FEWEST_ROWS)), n, False)


def for_window(design: Design, weights: Floats, room: Room) -> Storage:
    slots = min(design.size, math.isqrt(room.entries_for_each), max(_WINDOW_PER_ROW * design.rows, _LEAST_WINDOW))
    return _empty(design, weights, slots, slots, True)
