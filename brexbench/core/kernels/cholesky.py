"""A Cholesky factorisation H = RᵀR that is updated in O(n²) operations when a variable is added or removed.

R is the upper triangle of the leading n×n block of a larger array. Its diagonal holds the reciprocals 1/R_ii.
"""

import math
from typing import NamedTuple

from brexbench.core.kernels.jit import Floats, kernel
from brexbench.core.kernels.vectors import add_scaled4, copy, dot, dot4, rotate


class PivotSettings(NamedTuple):
    """How `append` treats a variable that is linearly dependent on the others. Its pivot is its Schur complement."""

    # A variable is reported as dependent if its pivot is below this fraction of its diagonal entry.
    dependence_threshold: float = 1e-9
    # A pivot is raised to at least this fraction of the diagonal entry, which keeps the factor nonsingular.
    min_relative: float = 1e-13
    # It is raised to this in any case, so that a zero column causes no division by 0.
    min_absolute: float = 1e-200
    # A negative pivot is rounding noise, and is replaced by this multiple of its magnitude. A smaller replacement would
    # let the noise grow with every further variable.
    noise_multiple: float = 100.0


PIVOTS = PivotSettings()


@kernel
def forward(R: Floats, b: Floats) -> None:
    """Overwrite b with R⁻ᵀb by forward substitution, four rows at a time."""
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
    """Overwrite b with R⁻¹b by back substitution, four rows at a time."""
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
    """Add a variable whose entries in H are `column` and `diagonal`, and return whether it is linearly dependent.

    `column` is overwritten. A dependent variable gets a tiny pivot. The Newton step is then a long step along the null
    direction, and the caller's ratio test ends it at the first bound, which removes the dependency.
    """
    n = column.size
    forward(R, column)
    for i in range(n):
        R[i, n] = column[i]
    schur = diagonal - dot(column, column)
    pivot = max(schur, -PIVOTS.noise_multiple * schur, PIVOTS.min_relative * diagonal, PIVOTS.min_absolute)
    R[n, n] = 1.0 / math.sqrt(pivot)
    return schur < PIVOTS.dependence_threshold * diagonal


@kernel
def remove(R: Floats, n: int, position: int, scratch: Floats) -> None:
    """Remove the variable at `position` from a factor of order n, and restore the triangle with Givens rotations."""
    removed_row = scratch[: n - 1]
    for k in range(position, n - 1):
        removed_row[k] = R[position, k + 1]
    for i in range(position):
        copy(R[i, position : n - 1], R[i, position + 1 :])
    for i in range(position, n - 1):
        pivot = 1.0 / R[i + 1, i + 1]
        inverse = 1.0 / math.sqrt(pivot * pivot + removed_row[i] * removed_row[i])
        R[i, i] = inverse
        rotate(R[i, i + 1 : n - 1], R[i + 1, i + 2 :], removed_row[i + 1 :], pivot * inverse, removed_row[i] * inverse)
