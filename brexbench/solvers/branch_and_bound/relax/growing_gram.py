"""The Gram matrix H = AᵀWA of a working set of columns, which grows as columns join the set.

It grows in place, so each entry is computed once, and is seldom copied. Once it has filled its memory, it holds only a
subset of the working set (see `window`), which each stage of the search leaves to the next.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. A *working set* is the subset of the columns to which the search of a wide problem
is restricted.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from brexbench.core.design import Design
from brexbench.core.kernels.vectors import aligned
from brexbench.solvers.branch_and_bound.relax import products, storage
from brexbench.solvers.branch_and_bound.relax.storage import MemoryBudget, Storage


class GrowthSettings(NamedTuple):
    """The memory of a working set's Gram matrix."""

    # New storage has room for this many times the columns. The system only supplies pages as rows fill them.
    growth_factor: float = 1.7
    # H may exceed the memory budget if it takes no more than this share of the memory of A.
    share_of_matrix: float = 0.375


SETTINGS = GrowthSettings()


def _moved(rows: NDArray[Any], known: int, capacity: int) -> NDArray[Any]:
    larger = aligned(capacity, capacity, rows.dtype.type)
    larger[:known, :known] = rows[:known, :known]
    return larger


class GrowingGram:
    """Computes H by matrix products, as the tree of a working set needs too many rows to compute them one by one."""

    def __init__(self, full: Design, memory: MemoryBudget) -> None:
        beside_matrix = int(SETTINGS.share_of_matrix * full.matrix.values.nbytes / storage.ENTRY_BYTES)
        self._max_columns = math.isqrt(max(memory.entries, beside_matrix))  # columns
        self._rows = np.empty((0, 0))
        self._singles = np.empty((0, 0), np.float32)
        self._slot_column = np.arange(self._max_columns)
        self._known = 0

    def for_design(self, design: Design) -> Storage | None:
        """Return H for a design that has the columns of the previous one, followed by new ones.

        Return None unless the problem is dense least squares.
        """
        if not (design.loss.quadratic and design.matrix.dense):
            return None
        n = min(design.n_columns, self._max_columns)
        if n > len(self._rows):
            # The last move comes early, as it holds the old rows beside the new ones.
            capacity = (
                int(SETTINGS.growth_factor * n)
                if SETTINGS.growth_factor**2 * n < self._max_columns
                else self._max_columns
            )
            self._rows = _moved(self._rows, self._known, capacity)
            self._singles = _moved(self._singles, self._known, capacity)
        if self._known == 0 and n == design.n_columns:  # one symmetric product is quicker
            products.product(design, design.loss.weights, self._rows[:n])
            storage.round_into(self._singles[:n, :n], self._rows[:n, :n])
            self._known = n
        for part in products.growing_parts(n - self._known, design.n_rows * n):
            self._extend(design, self._known + part.start, self._known + part.stop)
        self._known = n
        singles = self._singles[:n] if storage.wants_singles(design) else self._singles[:0]
        return Storage(
            design.loss.weights, self._rows[:n], singles, self._slot_column[:n], windowed=n < design.n_columns
        )

    def _extend(self, design: Design, start: int, end: int) -> None:
        block = design.A.T[:end] @ (design.A[:, start:end] * design.loss.weights[:, None])
        for rows in (self._rows, self._singles):
            storage.round_into(rows[:end, start:end], block)
            storage.round_into(rows[start:end, :start], block[:start].T)
