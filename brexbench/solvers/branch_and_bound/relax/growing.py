"""H = AᵀWA of a working set. It grows in place, so each entry is computed once, and seldom moved.

Once it has filled its memory, it serves as a window on the set, which each stage leaves to the next.
"""

import math
from typing import Any

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.vectors import aligned
from brexbench.solvers.branch_and_bound.relax import products, storage
from brexbench.solvers.branch_and_bound.relax.storage import Room, Storage

# New storage has room for this many times the columns. Pages are only taken from the system as rows fill them.
_ROOM = 1.7
# Beside a very large A, H may take this share of its memory.
_SHARE_OF_A = 0.375


def _moved(rows: Any, known: int, capacity: int) -> Any:
    larger = aligned(capacity, capacity, rows.dtype)
    larger[:known, :known] = rows[:known, :known]
    return larger


class GrowingGram:
    """A set's tree needs too many rows to compute them one by one."""

    def __init__(self, full: Design, room: Room) -> None:
        beside_matrix = int(_SHARE_OF_A * full.matrix.values.nbytes / storage.ENTRY_BYTES)
        self._most = math.isqrt(max(room.entries, beside_matrix))  # columns
        self._rows = np.empty((0, 0))
        self._singles = np.empty((0, 0), np.float32)
        self._owner = np.arange(self._most)
        self._known = 0

    def for_design(self, design: Design) -> Storage | None:
        """The design has the columns of the last one, and then others. None unless it is dense least squares."""
        if not (design.loss.quadratic and design.matrix.dense):
            return None
        n = min(design.size, self._most)
        if n > len(self._rows):
            # The last move comes early, as it holds the old rows beside the new ones.
            capacity = int(_ROOM * n) if _ROOM**2 * n < self._most else self._most
            self._rows = _moved(self._rows, self._known, capacity)
            self._singles = _moved(self._singles, self._known, capacity)
        if self._known == 0 and n == design.size:  # one symmetric product is quicker
            products.product(design, design.loss.weights, self._rows[:n])
            storage.round_into(self._singles[:n, :n], self._rows[:n, :n])
            self._known = n
        for part in products.growing_parts(n - self._known, design.rows * n):
            self._extend(design, self._known + part.start, self._known + part.stop)
        self._known = n
        singles = self._singles[: n * storage.wants_singles(design)]
        return Storage(design.loss.weights, self._rows[:n], singles, self._owner[:n], windowed=n < design.size)

    def _extend(self, design: Design, start: int, end: int) -> None:
        block = design.A.T[:end] @ (design.A[:, start:end] * design.loss.weights[:, None])
        for rows in (self._rows, self._singles):
            storage.round_into(rows[:end, start:end], block)
            storage.round_into(rows[start:end, :start], block[:start].T)
