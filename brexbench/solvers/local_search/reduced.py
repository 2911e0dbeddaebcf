"""Smaller copies of a design on which to search: one with compressed rows, and one with a subset of the columns.

A least-squares loss depends on the data only through [A y]ᵀW[A y], where W holds the rows' weights. So [A y] can be
replaced by the triangular factor of its QR decomposition, which has one row more than A has columns.

This is part of the local search over supports, behind the solver `swap`. A `Design` is the whole problem after centring
and scaling, and its `separable` part holds the penalties and the box.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design, Separable
from brexbench.core.kernels.jit import Floats, Ints


class CompressionSettings(NamedTuple):
    """The tuning settings of row compression."""

    # Compression saves time only if there are at least this many rows for each column.
    min_rows_per_column: int = 3
    # Its cost grows with the square of the number of columns, so it is used up to this many.
    max_dense_columns: int = 1000
    # The limit for a sparse matrix is lower, because compression makes it dense.
    max_sparse_columns: int = 200
    # The entries in a block of rows, which limits both the memory and the time between checks of the clock.
    block_entries: int = 1_000_000
    # With a unit diagonal, a Cholesky factor whose pivots are all above this keeps ten digits of every loss.
    min_cholesky_pivot: float = 1e-5


SETTINGS = CompressionSettings()


def row_blocks(design: Design) -> Iterator[Floats]:
    """Yield √W·[A y] as dense blocks of consecutive rows."""
    height = max(SETTINGS.block_entries // design.n_columns, 4 * design.n_columns)
    A = design.A
    if not design.matrix.dense:
        A = A.tocsr()
    for start in range(0, design.n_rows, height):
        rows = slice(start, start + height)
        root = np.sqrt(design.loss.weights[rows])
        block = np.empty((root.size, design.n_columns + 1), order="F")
        np.multiply(A[rows] if design.matrix.dense else A[rows].toarray() - design.shift, root[:, None], block[:, :-1])
        block[:, -1] = root * design.loss.y[rows]
        yield block


def _triangular_factor(design: Design, clock: Clock) -> Floats | None:
    """Return R with RᵀR = [A y]ᵀW[A y], or None if the time runs out.

    It is the Cholesky factor of that product where this is accurate, and otherwise comes from the slower QR method.
    """
    gram = np.zeros((design.n_columns + 1, design.n_columns + 1))
    for block in row_blocks(design):
        if clock.expired():
            return None
        gram += block.T @ block
    norms = np.sqrt(gram.diagonal())
    is_zero = norms == 0
    divisors = np.where(is_zero, 1.0, norms)
    unit = gram / np.outer(divisors, divisors) + np.diag(is_zero)  # scaled to a diagonal of ones
    try:
        R = np.linalg.cholesky(unit).T
        if R.diagonal().min() ** 2 > SETTINGS.min_cholesky_pivot:
            return R * norms
    except np.linalg.LinAlgError:
        pass
    R = np.empty((0, design.n_columns + 1))
    for block in row_blocks(design):
        if clock.expired():
            return None
        R = np.asarray(np.linalg.qr(np.vstack([R, block]), mode="r"))
    return R


def compressed(design: Design, clock: Clock) -> Design:
    """Return a design with few rows and the same loss at every x, or `design` itself if compression does not pay."""
    max_columns = SETTINGS.max_dense_columns if design.matrix.dense else SETTINGS.max_sparse_columns
    is_tall = design.n_rows >= SETTINGS.min_rows_per_column * (design.n_columns + 1)
    if not design.loss.quadratic or not is_tall or design.n_columns > max_columns:
        return design
    if design.derived.triangle is None:
        design.derived.triangle = _triangular_factor(design, clock)
    R = design.derived.triangle
    if R is None:
        return design
    other = design.with_matrix(np.asfortranarray(R[:, :-1]), np.zeros(design.n_columns))
    other.loss = type(design.loss)(R[:, -1].copy())  # `noise` stays that of the original rows
    return other


def restrict_columns(design: Design, columns: Ints) -> Design:
    """Return the design with only these columns, which must include any intercept. Its `to_user` must not be used."""
    A = design.A.T[columns].T if design.matrix.dense else design.A[:, columns]
    other = design.with_matrix(A, design.shift[columns])
    other.n_features = columns.size - design.intercept
    other.terms = design.terms.on(columns)
    other.separable = Separable(*(part[columns] for part in design.separable))
    return other
