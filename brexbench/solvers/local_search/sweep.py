"""Stepwise regression with swaps, for least squares without a box, by the sweep operator on the Gram matrix.

The tableau T starts as [A y]ᵀW[A y] plus the ridge term, where W holds the rows' weights. After the columns of a
support have been swept, their block of T holds minus the inverse of their Hessian. The last row holds their
coefficients and the other columns' correlations with the residual, and its last entry is twice the loss. So the effect
of every add, drop and swap can be read from T, and making one costs one or two sweeps.

See Goodnight, "A tutorial on the SWEEP operator", The American Statistician (1979).

This is part of the local search over supports, behind the solver `swap`. A `Design` is the whole problem after centring
and scaling, and its `separable` part holds the penalties and the box. Its `usable` columns are those that can change a
fit, and its `penalised` ones count toward the size. Numba compiles the functions marked `@kernel` or `@entry`.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.vectors import add_scaled
from brexbench.solvers.local_search.reduced import row_blocks


class SweepSettings(NamedTuple):
    """The tolerances of the sweeps. They apply to a tableau that is scaled to a diagonal of ones."""

    # A smaller pivot leaves too few correct digits, so its column counts as linearly dependent on the support.
    min_pivot: float = 1e-9
    # A swap must lower the loss by this fraction of itself, so that rounding error cannot make the swaps cycle.
    min_relative_decrease: float = 1e-9
    # An add or a swap must also lower it by this fraction of ‖y‖², which is above the rounding error of the sweeps.
    min_decrease: float = 1e-13


SETTINGS = SweepSettings()

# The state of a column.
OUT = 0  # not in the support, but it may be added
IN = 1  # in the support, and it may be dropped
ALWAYS = 2  # in every support, as it is not penalised
NEVER = 3  # in no support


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
def _best_swap(T: Floats, state: Ints) -> tuple[int, int]:
    """Return the columns to drop and to add in the best swap, or (−1, −1) if no swap lowers the loss."""
    n = state.size
    last = T[n]
    lowest = -SETTINGS.min_relative_decrease * abs(T[n, n]) - SETTINGS.min_decrease
    dropped = added = -1
    for i in range(n):
        if state[i] == IN:
            coupling = T[i]
            schur_change = -1.0 / T[i, i]
            c_change = schur_change * last[i]
            # Once i is dropped, `c_after` is column j's correlation and `schur` its Schur complement, as in `moves`.
            for j in range(n):
                if state[j] == OUT:
                    c_after = last[j] + c_change * coupling[j]
                    schur = T[j, j] + schur_change * coupling[j] ** 2
                    if schur > SETTINGS.min_pivot and c_after * c_after > (c_change * last[i] - lowest) * schur:
                        lowest = c_change * last[i] - c_after * c_after / schur
                        dropped = i
                        added = j
    return dropped, added


@entry
def _resize(T: Floats, state: Ints, grow: bool) -> bool:
    """Make the best add or drop, then swap while that lowers the loss. Return False if there is no such move."""
    n = state.size
    best = SETTINGS.min_decrease if grow else -np.inf
    chosen = -1
    for j in range(n):
        can_add = state[j] == OUT and T[j, j] > SETTINGS.min_pivot
        can_drop = state[j] == IN
        if (grow and can_add) or (not grow and can_drop):
            decrease = T[n, j] ** 2 / T[j, j]  # twice the decrease in the loss, which is negative for a drop
            if decrease > best:
                best = decrease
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
    """A swept tableau whose support grows or shrinks by one column at a time. `size` counts its penalised columns."""

    def __init__(self, design: Design, clock: Clock) -> None:
        """Start with only the unpenalised columns. If the time runs out meanwhile, the tableau must not be used."""
        gram = np.diag(np.append(design.separable.lambda2, 0.0))
        for block in row_blocks(design):
            if clock.expired():
                break
            gram += block.T @ block
        self._norms = np.where(gram.diagonal() == 0, 1.0, np.sqrt(gram.diagonal()))
        self._table = gram / np.outer(self._norms, self._norms)
        self._state = np.where(design.usable & design.penalised, OUT, NEVER)
        self.size = 0
        for j in design.always_included.tolist():
            if self._table[j, j] > SETTINGS.min_pivot:
                _sweep(self._table, j)
                self._state[j] = ALWAYS

    def resize(self, grow: bool) -> bool:
        """Add the best column or drop the weakest, and then improve by swaps. Return False if no column qualifies."""
        moved = _resize(self._table, self._state, grow)
        if moved:
            self.size += 1 if grow else -1
        return moved

    @property
    def loss(self) -> float:
        """The loss with the ridge term. It includes the rounding error of all the sweeps so far."""
        return float(self._table[-1, -1] * self._norms[-1] ** 2) / 2

    @property
    def x(self) -> Floats:
        """The coefficients of all columns, which are 0 outside the support."""
        in_support = (self._state == IN) | (self._state == ALWAYS)
        return np.where(in_support, self._table[-1, :-1], 0.0) * (self._norms[-1] / self._norms[:-1])
