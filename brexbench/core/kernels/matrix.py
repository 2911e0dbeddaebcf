"""One representation of dense and sparse matrices for compiled code, so that each kernel is compiled only once."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from brexbench.core.kernels.jit import AnyMatrix, Floats, Ints, entry, kernel
from brexbench.core.kernels.vectors import add_scaled, add_scaled4, dot4


class Matrix(NamedTuple):
    """A matrix stored by columns, in which column j is values[starts[j]:starts[j + 1]] − shift[j].

    If it is sparse, `rows` holds the row index of each value. The shift centres a sparse column without making it
    dense, and is 0 for a dense matrix.
    """

    values: Floats
    rows: NDArray[np.uint32]
    starts: Ints
    shift: Floats
    dense: bool


def _unsigned(indices: NDArray[np.integer[Any]]) -> NDArray[np.uint32]:
    writable = indices.dtype == np.int32 and indices.flags.writeable and indices.flags.c_contiguous
    return indices.view(np.uint32) if writable else indices.astype(np.uint32)


def as_matrix(A: AnyMatrix, shift: Floats) -> Matrix:
    """View a Fortran-ordered array or a CSC array, without copying its values."""
    if sparse.issparse(A):
        values = A.data.view()
        rows = _unsigned(A.indices)
        starts = A.indptr.astype(np.int64)
    else:
        values = A.ravel("F")
        rows = np.empty(0, np.uint32)
        starts = np.arange(A.shape[1] + 1) * A.shape[0]
    values.flags.writeable = False
    return Matrix(values, rows, starts, np.require(shift, requirements=["C", "W"]), not sparse.issparse(A))


def filled_columns(A: Matrix, columns: Ints, rows: int) -> Floats:
    """Return these columns of a sparse A as the rows of a dense array. SciPy's indexing is slower than a small fit."""
    starts = A.starts[:-1][columns]
    counts = A.starts[1:][columns] - starts
    entries = np.arange(counts.sum()) + np.repeat(starts + counts - np.cumsum(counts), counts)
    out = np.zeros((counts.size, rows))
    out[np.repeat(np.arange(counts.size), counts), A.rows[entries]] = A.values[entries]
    if A.shift[columns].any():
        out -= A.shift[columns, None]
    return out


@entry
def multiply(A: Matrix, columns: Ints, x: Floats, out: Floats) -> None:
    """Set out = Σ x_j·a_j, summed over j in `columns`."""
    offset = 0.0
    for j in columns:
        offset -= x[j] * A.shift[j]
    for m in range(out.size):
        out[m] = offset
    v = A.values
    m = out.size
    # Dense columns are added four at a time. The indices of those that are still pending are a, b and c.
    n_pending = 0
    a = 0
    b = 0
    c = 0
    for j in columns:
        if x[j] == 0.0:
            continue
        if not A.dense:
            for k in range(A.starts[j], A.starts[j + 1]):
                out[A.rows[k]] += x[j] * v[k]
        elif n_pending == 3:  # four columns share one pass over `out`
            add_scaled4(out, x[a], v[a * m :], x[b], v[b * m :], x[c], v[c * m :], x[j], v[j * m :])
            n_pending = 0
        else:
            n_pending, a, b, c = n_pending + 1, j, a, b
    for _ in range(n_pending):
        add_scaled(out, x[a], v[a * m :])
        a = b
        b = c


@kernel
def correlate(A: Matrix, columns: Ints, r: Floats, out: Floats) -> None:
    """Set out_j = ⟨a_j, r⟩ for each j in `columns`."""
    if A.dense:
        v = A.values
        m = r.size
        last = columns.size - 1
        for k in range(0, columns.size, 4):
            a, b, c, d = columns[k], columns[min(k + 1, last)], columns[min(k + 2, last)], columns[min(k + 3, last)]
            out[a], out[b], out[c], out[d] = dot4(r, v[a * m :], v[b * m :], v[c * m :], v[d * m :])
        return
    total = 0.0
    for m in range(r.size):
        total += r[m]
    for j in columns:
        product = -A.shift[j] * total
        for k in range(A.starts[j], A.starts[j + 1]):
            product += A.values[k] * r[A.rows[k]]
        out[j] = product


@entry
def weighted_squares(A: Matrix, weights: Floats, out: Floats) -> None:
    """Set out_j = Σ_m weights_m·a_mj² for each column j."""
    total = 0.0
    for m in range(weights.size):
        total += weights[m]
    for j in range(out.size):
        column = A.values[A.starts[j] : A.starts[j + 1]]
        square = 0.0
        if A.dense:
            for m in range(column.size):
                square += weights[m] * column[m] * column[m]
        else:
            unstored = total
            for k in range(column.size):
                weight = weights[A.rows[A.starts[j] + k]]
                square += weight * (column[k] - A.shift[j]) ** 2
                unstored -= weight
            if column.size < weights.size:
                square += max(unstored, 0.0) * A.shift[j] ** 2
        out[j] = square
