"""Smaller copies of a design for searching in: with fewer rows, or with fewer columns."""

from collections.abc import Iterator

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design, Separable
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.local_search import widths

# Compression pays from this many rows for each column.
_TALL = 3
# The most numbers in a block of rows.
_BLOCK = 1_000_000
# With a unit diagonal, a Cholesky factor whose pivots are all above this keeps ten digits of every loss.
_SAFE_PIVOT = 1e-5


def row_blocks(design: Design) -> Iterator[Floats]:
    """√w·[A y], some rows at a time."""
    height = max(_BLOCK // design.size, 4 * design.size)
    A = design.A
    if not design.matrix.dense:
        A = A.tocsr()
    for start in range(0, design.rows, height):
        rows = slice(start, start + height)
        root = np.sqrt(design.loss.weights[rows])
        block = np.empty((root.size, design.size + 1), order="F")
        np.multiply(A[rows] if design.matrix.dense else A[rows].toarray() - design.shift, root[:, None], block[:, :-1])
        block[:, -1] = root * design.loss.y[rows]
        yield block


def _triangle(design: Design, clock: Clock) -> Floats | None:
    """R with RᵀR = [A y]ᵀW[A y]: from that product where this is accurate, and otherwise by QR. None if time is up."""
    gram = np.zeros((design.size + 1, design.size + 1))
    for block in row_blocks(design):
        if clock.expired():
            return None
        gram += block.T @ block
    norms = np.sqrt(gram.diagonal())
    unit = gram / np.outer(norms + (norms == 0), norms + (norms == 0)) + np.diag(norms == 0)
    try:
        R = np.linalg.cholesky(unit).T
        if R.diagonal().min() ** 2 > _SAFE_PIVOT:
            return R * norms
    except np.linalg.LinAlgError:
        pass
    R = np.empty((0, design.size + 1))
    for block in row_blocks(design):
        if clock.expired():
            return None
        R = np.asarray(np.linalg.qr(np.vstack([R, block]), mode="r"))
    return R


def compressed(design: Design, clock: Clock) -> Design:
    """For tall least squares, a design with the same loss at every x and size + 1 rows. Otherwise `design` itself."""
    most = widths.MOST_DENSE_TO_COMPRESS if design.matrix.dense else widths.MOST_SPARSE_TO_COMPRESS
    if not design.loss.quadratic or design.rows < _TALL * (design.size + 1) or design.size > most:
        return design
    if design.derived.triangle is None:
        design.derived.triangle = _triangle(design, clock)
    R = design.derived.triangle
    if R is None:
        return design
    other = design.with_matrix(np.asfortranarray(R[:, :-1]), np.zeros(design.size))
    other.loss = type(design.loss)(R[:, -1].copy())  # the noise stays that of all the rows
    return other


def narrowed(design: Design, columns: Ints) -> Design:
    """The design with only these columns, among which is any intercept. It has no `to_user`."""
    A = design.A.T[columns].T if design.matrix.dense else design.A[:, columns]
    other = design.with_matrix(A, design.shift[columns])
    other.features = columns.size - design.intercept
    other.terms = design.terms.on(columns)
    other.separable = Separable(*(part[columns] for part in design.separable))
    return other
