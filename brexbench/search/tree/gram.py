"""Rows of H = Aᵀ·diag(weights)·A, computed on demand and cached."""

import numpy as np

from brexbench.kernels.jit import Floats, Ints, kernel
from brexbench.kernels.matrix import Matrix, correlate, multiply
from brexbench.kernels.state import State, view
from brexbench.kernels.vectors import aligned
from brexbench.model import losses
from brexbench.model.design import Design

# The memory for rows. Threads that cannot share their rows divide it, though by no more than this.
_BYTES, _MOST_PARTS = 384e6, 6
_FEWEST_ROWS = 64
# Up to this many multiplications, one matrix product is cheaper than computing a quarter of the rows one by one.
_WHOLE = 4e9


class Meter(State):
    """Work, in multiplications. Counting it, and not time, keeps a search the same on every machine."""

    work: float = 0.0
    pause: float = 0.0  # the work at which to return to Python


class Gram(State):
    """Row j is rows[slot[j]], or absent if slot[j] < 0."""

    A: Matrix
    meter: Meter
    weights: Floats
    diagonal: Floats
    rows: Floats
    slot: Ints
    owner: Ints  # by slot
    ones: Floats
    everything: Ints
    weighted_column: Floats
    next_slot: int = 0


def _whole(design: Design, weights: Floats) -> Floats | None:
    """All of H, if it is worth computing at once. With no more columns than rows, all of it will be needed."""
    n = design.size
    if not design.matrix.dense or 8 * n * n > _BYTES or (n > design.rows and design.rows * n * n > _WHOLE):
        return None
    rows, scaled = aligned(n, n), design.A if (weights == 1).all() else design.A * np.sqrt(weights)[:, None]
    np.matmul(scaled.T, scaled, out=rows[:, :n])
    return rows


def _own(design: Design) -> Floats | None:
    """All of H for the rows' own weights. Searches and workers share it, and none writes to it."""
    return design.cached("whole gram", lambda: _whole(design, design.loss.weights))


def block(design: Design, columns: Ints) -> Floats:
    """H on these columns, for the rows' own weights."""
    rows = _own(design) if 4 * columns.size > design.size else design.shared.get("whole gram")
    if rows is not None:
        return rows[columns[:, None], columns]
    if not design.matrix.dense and design.rows * columns.size > _BYTES / 8:
        parts = np.array_split(columns, int(8 * design.rows * columns.size / _BYTES) + 1)
        return np.vstack(
            [design.correlations(design.columns(part) * design.loss.weights)[:, columns] for part in parts]
        )
    values = design.columns(columns) * np.sqrt(design.loss.weights)
    return values @ values.T


def new_gram(design: Design, weights: Floats, meter: Meter, threads: int) -> Gram:
    n = design.size
    rows = _own(design) if design.loss.kind == losses.LS else _whole(design, weights)
    slot, owner = np.arange(n), np.arange(n)
    if rows is None:
        capacity = int(min(n, max(_BYTES / min(threads, _MOST_PARTS) / (8 * n), _FEWEST_ROWS)))
        rows, slot, owner = aligned(capacity, n), np.full(n, -1), np.full(capacity, -1)
    return Gram(
        A=design.matrix, meter=meter, weights=weights.copy(), diagonal=design.squares(weights), rows=rows, slot=slot,
        owner=owner, ones=np.ones(n), everything=np.arange(n), weighted_column=np.empty(design.rows),
    )  # fmt: skip


def reweight(gram: Gram, design: Design, weights: Floats) -> None:
    gram.weights[:], gram.diagonal[:] = weights, design.squares(weights)
    gram.slot[:] = gram.owner[:] = -1


@kernel
def _compute(gram: Gram, j: int) -> None:
    slot, column = gram.next_slot, gram.weighted_column
    gram.next_slot = (slot + 1) % gram.owner.size
    if gram.owner[slot] >= 0:
        gram.slot[gram.owner[slot]] = -1
    gram.owner[slot], gram.slot[j] = j, slot
    multiply(gram.A, gram.everything[j : j + 1], gram.ones, column)
    for m in range(column.size):
        column[m] *= gram.weights[m]
    correlate(gram.A, gram.everything, column, gram.rows[slot])
    gram.meter.work += gram.A.values.size + column.size + gram.slot.size


@view
def row(gram: Gram, j: int) -> Floats:
    """Row j of H. It stays valid until the next call."""
    if gram.slot[j] < 0:
        _compute(gram, j)
    return gram.rows[gram.slot[j]]
