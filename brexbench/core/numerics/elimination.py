"""Exact least squares in integers, which decides whether columns are linearly dependent without any tolerance.

Every float is a rational number, so a column can be scaled to integers. The normal equations are then solved by
fraction-free elimination (Bareiss, Mathematics of Computation 22, 1968).
"""

from typing import Any, NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, Mask
from brexbench.core.numerics import deadline

Integers = Any  # an array of Python integers


class Combination(NamedTuple):
    """An integer combination of columns."""

    factors: Integers  # the coefficient of each column, of which the last is not 0
    remainder: Integers  # Σ factor·column in each row


def rounded(column: Integers) -> Floats:
    """Return the column scaled to a largest magnitude of 1, with each entry rounded once."""
    return (column / (max(map(abs, column)) or 1)).astype(float)


def exact_residual(columns: list[Integers], rows: Mask | Ints) -> Combination:
    """Fit the last column by the others on these rows, and return a multiple of the residual in all rows."""
    table = np.array(columns, object)
    distinct = np.array(list(set(map(tuple, table.T[rows].tolist()))), object).reshape(-1, len(columns))
    n = len(columns) - 1
    previous_pivot = 1
    pivots = []
    normal = np.zeros((n, n + 1), object)
    if distinct.size:
        for i in range(n):
            deadline.check()
            normal[i] = distinct[:, i] @ distinct
    for i in range(n):  # Gauss-Jordan elimination without fractions (Bareiss). A dependent column has a zero row.
        deadline.check()
        pivot = normal[i, i]
        if pivot:
            pivot_row = normal[i].copy()
            normal = (normal * pivot - np.outer(normal[:, i], pivot_row)) // previous_pivot
            normal[i] = pivot_row
            previous_pivot = pivot
            pivots.append(i)
    factors = np.array([-normal[i, n] if i in pivots else 0 for i in range(n)] + [previous_pivot], object)
    factors //= np.gcd.reduce(factors)
    return Combination(factors, factors @ table)
