"""A cache of the rows of the weighted Gram matrix H = Aᵀ·diag(weights)·A, which are computed on demand.

H is the Hessian of the quadratic model of the loss. Its rows may also be kept in single precision, which halves the
memory that a solve reads, or be restricted to a subset of the columns, the *window* (see `window`).

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. Its `usable` columns are those that can change a fit. *Work* is a deterministic
measure of time, counted in multiplications. Numba compiles the functions marked `@kernel`, `@entry` or `@view`, and the
classes based on `State` are its mutable records.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.lanes import WIDTH, item, load, store
from brexbench.core.kernels.matrix import Matrix, correlate, multiply
from brexbench.core.kernels.state import State, view
from brexbench.core.kernels.vectors import add_scaled
from brexbench.solvers.branch_and_bound.array_types import Singles
from brexbench.solvers.branch_and_bound.relax import products
from brexbench.solvers.branch_and_bound.relax.storage import Storage, round_into


class GramSettings(NamedTuple):
    """When the rows of H are computed one by one, and when all together."""

    # This many absent rows take no more passes over A to compute than to do without.
    few_absent_rows: int = 2
    # One symmetric matrix product computes rows about this many times as fast as a pass over A for each.
    product_speedup: int = 12


SETTINGS = GramSettings()

# In single precision, no entry overflows and underflow does not matter if the diagonal is within this factor of 1.
SINGLE_RANGE = 1e25


class WorkMeter(State):
    """A count of the work done, in multiplications. Unlike time, it makes a search the same on every machine."""

    work: float = 0.0
    pause: float = 0.0  # the work at which to return to Python


class Gram(State):
    """The cached rows of H. Row j is rows[slot[j]], or is absent if slot[j] < 0.

    If it is `windowed`, a row has entries only for the `width` columns that have a slot, in the order of those slots.
    """

    A: Matrix
    meter: WorkMeter
    weights: Floats
    diagonal: Floats
    rows: Floats
    singles: NDArray[np.floating]  # the rows in single precision, or an empty array
    slot: Ints
    slot_column: Ints  # by slot: the column whose row it holds, or −1
    ones: Floats
    everything: Ints  # the indices of all columns
    weighted_column: Floats
    scratch: Floats  # by column
    windowed: bool
    width: int
    partial: bool  # whether the rows do not all fit, so that one which is computed may not be worth its pass over A
    next_slot: int = 0
    has_singles: bool
    single: bool = False  # whether `gather` and `subtract_rows` read the rows in single precision


def _in_range(diagonal: Floats) -> bool:
    return bool(((diagonal > 1 / SINGLE_RANGE) & (diagonal < SINGLE_RANGE)).all())


def new_gram(design: Design, meter: WorkMeter, storage: Storage) -> Gram:
    """Return a cache of rows in this storage, which may already hold some."""
    n = design.n_columns
    used = np.flatnonzero(storage.slot_column >= 0)
    slot = np.full(n, -1)
    slot[storage.slot_column[used]] = used
    diagonal = design.squares(storage.weights)
    return Gram(
        A=design.matrix,
        meter=meter,
        weights=storage.weights.copy(),
        diagonal=diagonal,
        rows=storage.rows,
        singles=storage.singles,
        has_singles=storage.singles.size > 0 and _in_range(diagonal[design.usable]),
        slot=slot,
        slot_column=storage.slot_column,
        ones=np.ones(n),
        everything=np.arange(n),
        weighted_column=np.empty(design.n_rows),
        scratch=np.zeros(n),
        windowed=storage.windowed,
        width=used.size,
        partial=storage.slot_column.size < n,
    )


def complete_if_due(gram: Gram, design: Design) -> None:
    """Compute all of H once the rows that were computed one by one have cost as much."""
    n = design.n_columns
    lacking = not gram.partial and gram.slot_column[-1] < 0
    if lacking and gram.next_slot * SETTINGS.product_speedup > n:
        gram.slot[:] = gram.slot_column[:] = -1  # first, as the clock may end the product
        gram.next_slot = 0
        products.product(design, gram.weights, gram.rows)
        _mark_complete(gram)
        gram.meter.work += renewal_work(design)


def _mark_complete(gram: Gram) -> None:
    """Record that all rows have been written, each to the slot of its own number."""
    n = gram.slot.size
    if gram.has_singles:
        round_into(gram.singles[:, :n], gram.rows[:, :n])
    gram.slot[:] = gram.slot_column[:] = np.arange(n)


def renewal_work(design: Design) -> float:
    """Estimate the work of `reweight`, including the rows that are computed after it."""
    return design.matrix.values.size * design.n_columns / SETTINGS.product_speedup


def forget(gram: Gram, design: Design, weights: Floats) -> None:
    """Drop all rows, and set the weights of those that are computed next."""
    gram.width = 0
    gram.weights[:] = weights
    gram.diagonal[:] = design.squares(weights)
    gram.slot[:] = gram.slot_column[:] = -1
    gram.has_singles &= _in_range(gram.diagonal[design.usable])
    gram.single &= gram.has_singles


def reweight(gram: Gram, design: Design, weights: Floats, needed: int) -> None:
    """Change the weights of H. `needed` is about how many rows the search will ask for at once."""
    n = design.n_columns
    forget(gram, design, weights)
    if needed * SETTINGS.product_speedup > n and not gram.partial and products.pays_in_full(design):
        products.product(design, weights, gram.rows)
        _mark_complete(gram)


@entry
def store_symmetric(gram: Gram, slots: Ints, block: Floats) -> None:
    """Make the rows of `block` a window's rows in these slots, and its columns too."""
    for i, slot in enumerate(slots):
        for k in range(gram.width):
            gram.rows[slot, k] = block[i, k]
        if gram.has_singles:
            for k in range(gram.width):
                gram.singles[slot, k] = block[i, k]
    for k in range(gram.width):
        for i, slot in enumerate(slots):
            gram.rows[k, slot] = block[i, k]
            if gram.has_singles:
                gram.singles[k, slot] = block[i, k]


@kernel
def _from_data(gram: Gram, columns: Ints, x: Floats, wanted: Ints, out: Floats) -> None:
    """out[wanted] = H[wanted, columns]·x[columns], from A itself. `out` may be x."""
    column = gram.weighted_column
    multiply(gram.A, columns, x, column)
    for m in range(column.size):
        column[m] *= gram.weights[m]
    correlate(gram.A, wanted, column, out)
    gram.meter.work += gram.A.values.size * wanted.size / gram.slot.size + column.size + wanted.size


@kernel
def row_from_data(gram: Gram, j: int, wanted: Ints, out: Floats) -> None:
    """out[wanted] = H[j, wanted]."""
    _from_data(gram, gram.everything[j : j + 1], gram.ones, wanted, out)


@kernel
def _compute(gram: Gram, j: int) -> None:
    """Compute row j. It replaces the oldest row if no slot is free."""
    slot = gram.next_slot
    gram.next_slot = (slot + 1) % gram.slot_column.size
    if gram.slot_column[slot] >= 0:
        gram.slot[gram.slot_column[slot]] = -1
    gram.slot_column[slot] = j
    gram.slot[j] = slot
    row_from_data(gram, j, gram.everything, gram.rows[slot])
    if gram.has_singles:
        for k in range(gram.slot.size):
            gram.singles[slot, k] = gram.rows[slot, k]


@view
def row(gram: Gram, j: int) -> Floats:
    """Row j of H, if there is no window. It stays valid until the next call."""
    if gram.slot[j] < 0:
        _compute(gram, j)
    return gram.rows[gram.slot[j]]


@kernel
def _gather(gram_row: Floats | Singles, columns: Ints, out: Floats, stride: int) -> None:
    for i in range(columns.size):
        out[np.uint64(stride * i)] = item(gram_row, columns[i])


@kernel
def _gather_by_slot(gram_row: Floats | Singles, slots: Ints, columns: Ints, out: Floats, stride: int) -> None:
    for i in range(columns.size):
        slot = slots[np.uint64(columns[i])]
        out[np.uint64(stride * i)] = item(gram_row, slot) if slot >= 0 else 0.0


@kernel
def gather(gram: Gram, j: int, columns: Ints, out: Floats, stride: int) -> None:
    """out[::stride] = H[j, columns]. With a window, j must be in it, and a column that is not gets 0."""
    if gram.windowed and gram.single:
        return _gather_by_slot(gram.singles[gram.slot[j]], gram.slot, columns, out, stride)
    if gram.windowed:
        return _gather_by_slot(gram.rows[gram.slot[j]], gram.slot, columns, out, stride)
    if gram.partial and gram.slot[j] < 0:
        row_from_data(gram, j, columns, gram.scratch)
        return _gather(gram.scratch, columns, out, stride)
    gram_row = row(gram, j)
    if gram.single:
        _gather(gram.singles[gram.slot[j]], columns, out, stride)
    else:
        _gather(gram_row, columns, out, stride)


@kernel
def _subtract_eight(rows: Floats | Singles, slots: Ints, columns: Ints, factors: Floats, out: Floats) -> None:
    """Subtract multiples of eight rows from `out` in one vectorised pass."""
    width = rows.shape[1]
    a, b, c, d = (
        slots[columns[0]] * width,
        slots[columns[1]] * width,
        slots[columns[2]] * width,
        slots[columns[3]] * width,
    )
    e, f, g, h = (
        slots[columns[4]] * width,
        slots[columns[5]] * width,
        slots[columns[6]] * width,
        slots[columns[7]] * width,
    )
    p, q, r, s, t, u, v, w = (
        factors[0],
        factors[1],
        factors[2],
        factors[3],
        factors[4],
        factors[5],
        factors[6],
        factors[7],
    )
    in_lanes = out.size - out.size % WIDTH
    for k in range(0, in_lanes, WIDTH):
        rest = load(out, k) - p * load(rows, a + k) - q * load(rows, b + k) - r * load(rows, c + k)
        rest = rest - s * load(rows, d + k) - t * load(rows, e + k) - u * load(rows, f + k)
        store(out, k, rest - v * load(rows, g + k) - w * load(rows, h + k))
    for k in range(in_lanes, out.size):
        out[k] -= p * item(rows, a + k) + q * item(rows, b + k) + r * item(rows, c + k) + s * item(rows, d + k)
        out[k] -= t * item(rows, e + k) + u * item(rows, f + k) + v * item(rows, g + k) + w * item(rows, h + k)


@kernel
def _subtract_at_once(gram: Gram, columns: Ints, factors: Floats, out: Floats) -> bool:
    """If several rows are absent, subtract them all in one pass over A, and return True.

    A second pass computes one of them, if they could all be kept. So a long search comes to have the rows it needs.
    """
    absent = 0
    last = 0
    for j in columns:
        if gram.slot[j] < 0:
            absent = absent + 1
            last = j
    if absent <= SETTINGS.few_absent_rows:
        return False
    if 2 * columns.size <= gram.slot_column.size:
        _compute(gram, last)
    for i in range(columns.size):
        gram.scratch[columns[i]] = factors[i]
    _from_data(gram, columns, gram.scratch, gram.everything, gram.scratch)
    add_scaled(out, -1.0, gram.scratch)
    return True


@kernel
def _subtract_stored(gram: Gram, columns: Ints, factors: Floats, count: int, out: Floats) -> None:
    """Subtract multiples of rows from `out`, eight at a time. Absent rows are computed on the way."""
    for i in range(count, count + -count % WIDTH):
        columns[i] = columns[count - 1]
        factors[i] = 0.0
    for first in range(0, count, WIDTH):
        present = True
        for j in columns[first : first + WIDTH]:
            present &= gram.slot[j] >= 0
        if present and gram.single:
            _subtract_eight(gram.singles, gram.slot, columns[first:], factors[first:], out)
        elif present:
            _subtract_eight(gram.rows, gram.slot, columns[first:], factors[first:], out)
        else:
            for i in range(first, min(first + WIDTH, count)):
                add_scaled(out, -factors[i], row(gram, columns[i]))
    gram.meter.work += count * out.size / (2 if gram.single else 1)


@kernel
def subtract_rows(gram: Gram, columns: Ints, factors: Floats, count: int, out: Floats) -> None:
    """out −= Σ factors_i·H[columns_i] over i < count, summed in double precision. Both lists have 7 spare entries.

    With a window, these columns must be in it, and `out` changes only there.
    """
    if gram.windowed:
        sums = gram.scratch[: gram.width]
        for k in range(gram.width):
            sums[k] = 0.0
        _subtract_stored(gram, columns, factors, count, sums)
        for k in range(gram.width):
            out[np.uint64(gram.slot_column[k])] += sums[k]
    elif not (gram.partial and _subtract_at_once(gram, columns[:count], factors, out)):
        _subtract_stored(gram, columns, factors, count, out)
