"""H = AᵀWA of a working set. It grows in place, so each entry is computed once, and seldom moved."""

import math
from typing import Any

import numpy as np

from brexbench.kernels.vectors import aligned
from brexbench.model.design import Design
from brexbench.numerics import deadline
from brexbench.search.tree.relax import products

# Rows are computed up to the diagonal, so many at a time: enough for an efficient product, and few to waste.
_HEIGHT = 128
# New storage has room for this many times the columns. Pages are only taken from the system as rows fill them.
_ROOM = 1.7
# Beside a very large A, H may take this share of its memory, and half as much again in single precision.
_SHARE_OF_A = 0.25


def _moved(rows: Any, known: int, capacity: int) -> Any:
    larger = aligned(capacity, capacity, rows.dtype)
    larger[:known, :known] = rows[:known, :known]
    return larger


class GrowingGram:
    """A set's tree needs too many rows to compute them one by one."""

    def __init__(self, full: Design) -> None:
        self.most = math.isqrt(int(max(products.BYTES, _SHARE_OF_A * full.matrix.values.nbytes) / 8))  # columns
        self._release()

    def _release(self) -> None:
        self._rows = np.empty((0, 0))
        self._singles = np.empty((0, 0), np.float32)
        self._known = 0

    def give_to(self, design: Design) -> None:
        """The design has the columns of the last one, and then others. What that one was given does not change."""
        n = design.size
        if not (design.loss.quadratic and design.matrix.dense and n <= self.most):
            self._release()
            return
        if n > len(self._rows):
            capacity = min(int(_ROOM * n), self.most)
            self._rows = _moved(self._rows, self._known, capacity)
            self._singles = _moved(self._singles, self._known, capacity)
        height = min(max(int(deadline.STEP_WORK / (design.rows * n)), 1), _HEIGHT)
        for start in range(self._known, n, height):
            if start > self._known:
                deadline.check()
            self._extend(design, start, min(start + height, n))
        self._known = n
        design.derived.gram = self._rows[:n]
        design.derived.single_gram = self._singles[:n]

    def _extend(self, design: Design, start: int, end: int) -> None:
        block = design.A.T[:end] @ (design.A[:, start:end] * design.loss.weights[:, None])
        for rows in (self._rows, self._singles):
            with np.errstate(over="ignore"):  # a column that is not usable may be of any size
                rows[:end, start:end] = block
                rows[start:end, :start] = block[:start].T
