"""A Cholesky factor H = RᵀR that gains and loses one variable at a time, in O(n²).

R is the upper triangle of the leading n×n block of a larger array. Its diagonal holds the reciprocals 1/R_ii.
"""

import math

from brexbench.core.kernels.jit import Floats, kernel
from brexbench.core.kernels.vectors import add_scaled4, copy, dot, dot4, rotate


@kernel
def forward(R: Floats, b: Floats) -> None:
    """b ← R⁻ᵀb, four rows at a time."""
    n = b.size
    for i in range(0, n - 3, 4):
        r0, r1, r2, r3 = R[i, i:], R[i + 1, i:], R[i + 2, i:], R[i + 3, i:]
        b0 = b[i] * r0[0]
        b1 = (b[i + 1] - b0 * r0[1]) * r1[1]
        b2 = (b[i + 2] - b0 * r0[2] - b1 * r1[2]) * r2[2]
        b3 = (b[i + 3] - b0 * r0[3] - b1 * r1[3] - b2 * r2[3]) * r3[3]
        b[i], b[i + 1], b[i + 2], b[i + 3] = b0, b1, b2, b3
        add_scaled4(b[i + 4 :], -b0, r0[4:], -b1, r1[4:], -b2, r2[4:], -b3, r3[4:])
    for i in range(n - n % 4, n):
        b[i] *= R[i, i]
        for k in range(i + 1, n):
            b[k] -= b[i] * R[i, k]


@kernel
def backward(R: Floats, b: Floats) -> None:
    """b ← R⁻¹b, four rows at a time."""
    n = b.size
    for i in range(n - 1, n - n % 4 - 1, -1):
        for k in range(i + 1, n):
            b[i] -= b[k] * R[i, k]
        b[i] *= R[i, i]
    for i in range(n - n % 4 - 4, -1, -4):
        r0, r1, r2, r3 = R[i, i:], R[i + 1, i:], R[i + 2, i:], R[i + 3, i:]
        s0, s1, s2, s3 = dot4(b[i + 4 :], r0[4:], r1[4:], r2[4:], r3[4:])
        b3 = (b[i + 3] - s3) * r3[3]
        b2 = (b[i + 2] - s2 - b3 * r2[3]) * r2[2]
        b1 = (b[i + 1] - s1 - b3 * r1[3] - b2 * r1[2]) * r1[1]
        b[i] = (b[i] - s0 - b3 * r0[3] - b2 * r0[2] - b1 * r0[1]) * r0[0]
        b[i + 1], b[i + 2], b[i + 3] = b1, b2, b3


@kernel
def append(R: Floats, column: Floats, diagonal: float) -> bool:
    """Add a variable whose entries in H are `column` (overwritten) and `diagonal`. Return whether it is dependent.

    A dependent variable gets a tiny pivot. The Newton step is then long and along the null direction, and the caller's
    ratio test ends it at the first bound, which removes the dependence. A negative Schur complement is rounding
    noise, and the pivot has to stand well above that, or the noise would grow with every further variable.
    """
    n = column.size
    forward(R, column)
    for i in range(n):
        R[i, n] = column[i]
    schur = diagonal - dot(column, column)
    R[n, n] = 1.0 / math.sqrt(max(schur, -100.0 * schur, 1e-13 * diagonal, 1e-200))
    return schur < 1e-9 * diagonal


@kernel
def remove(R: Floats, n: int, position: int, spare: Floats) -> None:
    """Take out a variable, and restore the triangle with Givens rotations."""
    lost = spare[: n - 1]
    for k in range(position, n - 1):
        lost[k] = R[position, k + 1]
    for i in range(position):
        copy(R[i, position : n - 1], R[i, position + 1 :])
    for i in range(position, n - 1):
        pivot = 1.0 / R[i + 1, i + 1]
        inverse = 1.0 / math.sqrt(pivot * pivot + lost[i] * lost[i])
        R[i, i] = inverse
        rotate(R[i, i + 1 : n - 1], R[i + 1, i + 2 :], lost[i + 1 :], pivot * inverse, lost[i] * inverse)
