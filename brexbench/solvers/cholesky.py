"""A Cholesky factor H = RᵀR that gains and loses one variable at a time, in O(n²).

R is the upper triangle of the leading n×n block of a larger array. Its diagonal holds the reciprocals 1/R_ii.
"""

import math

from brexbench.jit import Floats, kernel
from brexbench.model.vectors import add_scaled, dot


@kernel
def forward(R: Floats, b: Floats) -> None:
    """b ← R⁻ᵀb."""
    n = b.size
    for i in range(n):
        b[i] *= R[i, i]
        add_scaled(b[i + 1 :], -b[i], R[i, i + 1 : n])


@kernel
def backward(R: Floats, b: Floats) -> None:
    """b ← R⁻¹b."""
    n = b.size
    for i in range(n - 1, -1, -1):
        b[i] = (b[i] - dot(b[i + 1 :], R[i, i + 1 : n])) * R[i, i]


@kernel
def append(R: Floats, column: Floats, diagonal: float) -> None:
    """Add a variable whose entries in H are `column` (overwritten) and `diagonal`.

    A dependent variable gets a tiny pivot. The Newton step is then long and along the null direction, and the caller's
    ratio test ends it at the first bound, which removes the dependence.
    """
    n = column.size
    forward(R, column)
    for i in range(n):
        R[i, n] = column[i]
    R[n, n] = 1.0 / math.sqrt(max(diagonal - dot(column, column), 1e-13 * diagonal, 1e-200))


@kernel
def remove(R: Floats, n: int, position: int, spare: Floats) -> None:
    """Take out a variable, and restore the triangle with Givens rotations."""
    lost = spare[: n - 1]
    for k in range(position, n - 1):
        lost[k] = R[position, k + 1]
    for i in range(position):
        row = R[i, position:n]
        for k in range(row.size - 1):
            row[k] = row[k + 1]
    for i in range(position, n - 1):
        pivot = 1.0 / R[i + 1, i + 1]
        inverse = 1.0 / math.sqrt(pivot * pivot + lost[i] * lost[i])
        cos, sin = pivot * inverse, lost[i] * inverse
        R[i, i] = inverse
        target, source, rest = R[i, i + 1 : n - 1], R[i + 1, i + 2 : n], lost[i + 1 :]
        for k in range(target.size):
            target[k], rest[k] = cos * source[k] + sin * rest[k], cos * rest[k] - sin * source[k]
