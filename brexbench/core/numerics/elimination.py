"""Whether columns are dependent, decided in integers. Floats are fractions, so this needs no tolerance."""

from typing import Any, NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import deadline

Integers = Any  # an array of Python integers


class Combination(NamedTuple):
    factors: Integers  # by column. The last is not 0
    remainder: Integers  # by row: Σ factor·column


def rounded(column: Integers) -> Floats:
    """A multiple of the column, each entry rounded once."""
    return (column / (max(map(abs, column)) or 1)).astype(float)


def relate(columns: list[Integers], rows: Any) -> Combination:
    """What is left of the last column once the others have fitted it by least squares on these rows."""
    table = np.array(columns, object)
    distinct = np.array(list(set(map(tuple, table.T[rows].tolist()))), object).reshape(-1, len(columns))
    n = len(columns) - 1
    previous = 1
    pivots = []
    normal = np.zeros((n, n + 1), object)
    for i in range(n if distinct.size else 0):
        deadline.check()
        normal[i] = distinct[:, i] @ distinct
    for i in range(n):  # Gauss-Jordan elimination without fractions (Bareiss). A dependent column has a zero row.
        deadline.check()
        pivot = normal[i, i]
        if pivot:
            line = normal[i].copy()
            normal = (normal * pivot - np.outer(normal[:, i], line)) // previous
            normal[i] = line
            previous = pivot
            pivots.append(i)
    factors = np.array([-normal[i, n] if i in pivots else 0 for i in range(n)] + [previous], object)
    factors //= np.gcd.reduce(factors)
    return Combination(factors, factors @ table)
