"""Good supports of every size for least squares with no box, by the sweep operator on the Gram matrix.

Once the support is swept in T = [A y]ᵀW[A y] + ridge, its block holds −H⁻¹, the last row holds its coefficients and
the other columns' slopes, and the corner holds twice the loss. Every add, drop and swap can be read off T, and each
costs one or two sweeps.
"""

from typing import Any

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, entry, kernel
from brexbench.core.kernels.vectors import add_scaled
from brexbench.solvers.local_search.reduced import row_blocks

OUT, IN, ALWAYS, NEVER = range(4)
# With a unit diagonal, a pivot below this leaves too few digits, and its column counts as dependent.
_PIVOT = 1e-9
# A swap must lower the loss by this share, and by this share of ‖y‖², which is above the error of the sweeps.
_GAIN, _NOISE = 1e-9, 1e-13


@entry
def _sweep(T: Floats, j: int) -> None:
    """Move column j into the support, or out of it."""
    row = T[j]
    inverse = 1.0 / T[j, j]
    for i in range(T.shape[0]):
        if i != j:
            factor = row[i] * inverse  # T[i, j] differs by rounding, and sweeps would amplify that without bound
            add_scaled(T[i], -factor, row)
    for i in range(T.shape[0]):
        row[i] *= abs(inverse)
        T[i, j] = row[i]
    row[j] = -inverse


@kernel
def _best_swap(T: Floats, state: Any) -> tuple[int, int]:
    """The column to drop and the column to add; −1 if no swap lowers the loss."""
    n = state.size
    last = T[n]
    lowest = -_GAIN * abs(T[n, n]) - _NOISE
    dropped = added = -1
    for i in range(n):
        if state[i] == IN:
            link = T[i]
            slack = -1.0 / T[i, i]
            c_change = slack * last[i]
            for j in range(n):
                if state[j] == OUT:
                    c_after = last[j] + c_change * link[j]
                    schur = T[j, j] + slack * link[j] ** 2
                    if schur > _PIVOT and c_after * c_after > (c_change * last[i] - lowest) * schur:
                        lowest = c_change * last[i] - c_after * c_after / schur
                        dropped = i
                        added = j
    return dropped, added


@entry
def _resize(T: Floats, state: Any, grow: bool) -> bool:
    """Make the best add or drop, then swap while that lowers the loss. Return False if there is no such move."""
    n = state.size
    best = _NOISE if grow else -np.inf
    chosen = -1
    for j in range(n):
        if (state[j] == OUT and T[j, j] > _PIVOT) if grow else state[j] == IN:
            gain = T[n, j] ** 2 / T[j, j]
            if gain > best:
                best = gain
                chosen = j
    if chosen < 0:
        return False
    _sweep(T, chosen)
    state[chosen] = IN if grow else OUT
    for _ in range(n):
        dropped, added = _best_swap(T, state)
        if dropped < 0:
            break
        _sweep(T, dropped)
        _sweep(T, added)
        state[dropped] = OUT
        state[added] = IN
    return True


def warm_up() -> None:
    """Compile these kernels, or load them from disk."""
    _sweep(np.eye(2), 0)
    _resize(np.eye(2), np.full(1, OUT), True)


class Tableau:
    """A support that grows and shrinks by one column at a time. It starts with no penalised column."""

    def __init__(self, design: Design, clock: Clock) -> None:
        """If the clock expires meanwhile, the table lacks rows and must not be used."""
        gram = np.diag(np.append(design.separable.lambda2, 0.0))
        for block in row_blocks(design):
            if clock.expired():
                break
            gram += block.T @ block
        self._norms = np.sqrt(gram.diagonal()) + (gram.diagonal() == 0)
        self._table = gram / np.outer(self._norms, self._norms)
        self._state = np.where(design.usable & design.penalised, OUT, NEVER)
        self.size = 0
        for j in design.always.tolist():
            if self._table[j, j] > _PIVOT:
                _sweep(self._table, j)
                self._state[j] = ALWAYS

    def resize(self, grow: bool) -> bool:
        moved = _resize(self._table, self._state, grow)
        self.size += moved * (1 if grow else -1)
        return moved

    @property
    def loss(self) -> float:
        """F + ridge, to the accuracy that the sweeps have left."""
        return float(self._table[-1, -1] * self._norms[-1] ** 2) / 2

    @property
    def x(self) -> Floats:
        inside = (self._state == IN) | (self._state == ALWAYS)
        return inside * self._table[-1, :-1] * (self._norms[-1] / self._norms[:-1])
