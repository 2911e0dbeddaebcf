"""Compute the weighted Gram matrix H = Aᵀ·diag(weights)·A, or a block of it, by matrix products.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. *Work* is a deterministic measure of time, counted in multiplications.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.kernels.vectors import aligned
from brexbench.core.numerics import deadline


class ProductSettings(NamedTuple):
    """The sizes of the matrix products."""

    # The memory that a product may take outside a search's own budget.
    max_bytes: float = 384e6
    # A long product is split, so that the clock can be checked. A part has at least this many rows of A, to be
    # efficient.
    min_rows: int = 64
    # H grows by this many rows at a time: enough for an efficient product, and few to waste above the diagonal.
    rows_at_once: int = 128
    # Up to this many multiplications, one matrix product is cheaper than computing a quarter of the rows one by one.
    max_full_work: float = 4e9


SETTINGS = ProductSettings()


def growing_parts(count: int, row_work: float) -> Iterator[slice]:
    """The steps in which H gains so many rows, of which each takes so many multiplications."""
    return deadline.parts(count, max(row_work, deadline.STEP_WORK / SETTINGS.rows_at_once))


def pays_in_full(design: Design) -> bool:
    """Whether all of H is worth computing at once. With no more columns than rows, all of it will be needed."""
    n = design.n_columns
    return design.matrix.dense and (n <= design.n_rows or design.n_rows * n * n <= SETTINGS.max_full_work)


def full(design: Design, weights: Floats) -> Floats:
    """Return all of H in a new array."""
    return product(design, weights, aligned(design.n_columns, design.n_columns))


def product(design: Design, weights: Floats, rows: Floats) -> Floats:
    """Put all of H in these rows."""
    n = design.n_columns
    for part in deadline.parts(design.n_rows, n * (n / 2 + deadline.PASS_WORK), SETTINGS.min_rows):
        block = design.A[part]
        roots = np.sqrt(weights[part])
        scaled = block if (roots == 1).all() else block * roots[:, None]
        if part.start == 0:
            np.matmul(scaled.T, scaled, out=rows[:, :n])
        else:
            rows[:, :n] += scaled.T @ scaled
    return rows


def own(design: Design) -> Floats:
    """Return all of H for the observations' own weights. Searches and workers share it, and none writes to it."""
    if design.derived.gram is None:
        design.derived.gram = full(design, design.loss.weights)
    return design.derived.gram


def block(design: Design, columns: Ints) -> Floats:
    """Return H on these columns, for the observations' own weights."""
    is_large = 4 * columns.size > design.n_columns
    rows = (
        own(design)
        if is_large and pays_in_full(design) and 8 * design.n_columns**2 <= SETTINGS.max_bytes
        else design.derived.gram
    )
    if rows is not None:
        return rows[columns[:, None], columns]
    entries = design.n_rows * columns.size
    parts = int(entries * columns.size / deadline.STEP_WORK)
    if not design.matrix.dense and 8 * entries > SETTINGS.max_bytes:  # a dense copy of the columns would be too large
        parts = max(parts, min(int(8 * entries / max(SETTINGS.max_bytes, 1)), columns.size - 1))
    if parts:
        blocks = []
        for part in np.array_split(columns, parts + 1):
            deadline.check()
            blocks.append(design.correlations(design.columns(part) * design.loss.weights)[:, columns])
        return np.vstack(blocks)
    values = design.columns(columns) * np.sqrt(design.loss.weights)
    return values @ values.T
