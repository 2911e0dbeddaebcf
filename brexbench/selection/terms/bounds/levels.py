"""The indicators of a factor's levels. No two share a row, so their block of a Gram matrix is diagonal.

`Stack` and `Arrow` stand for matrices with these columns after some ordinary ones, and never store their zeros.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from brexbench.core.accurate import gamma
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints

# The least squared singular values that are tried. Rounding errors grow with the levels, so the first is a large one.
_TRIAL_SQUARES = (1e-2, 1e-5, 1e-8)


class Levels:
    """Attributes:
    of_row: each row's level. Every level has a row.
    dummies: the design's columns for the first levels. Any further level is the rows that have no dummy.
    """

    def __init__(self, of_row: Ints, dummies: Ints) -> None:
        self.of_row = of_row
        self.dummies = dummies
        self.count = int(of_row.max()) + 1
        self._indicators = sparse.csr_array((np.ones(of_row.size), (of_row, np.arange(of_row.size))))

    @classmethod
    def of(cls, design: Design, columns: Ints) -> "Levels | None":
        """None unless these are a factor's dummies, which span its indicators together with any intercept."""
        of_row = np.full(design.rows, columns.size)
        for level, j in enumerate(columns.tolist()):
            rows, entries = _nonzeros(design.source, j)
            if not (rows.size and (entries == 1).all() and (of_row[rows] == columns.size).all()):
                return None
            of_row[rows] = level
        return cls(of_row, columns) if design.intercept or of_row.max() < columns.size else None

    def sums(self, values: Floats) -> Floats:
        """Over each level's rows, along the last axis."""
        return (self._indicators @ values.T).T

    def means(self, values: Floats, weights: Floats) -> Floats:
        """A level with no weight has a mean of 0."""
        totals = self.sums(weights)
        return self.sums(values * weights) / np.where(totals > 0, totals, 1.0)

    def largest_rows(self, values: Floats) -> Ints:
        """For each level, the first row with the largest value."""
        order = np.lexsort((-values, self.of_row))
        return order[np.searchsorted(self.of_row[order], np.arange(self.count))]


def _nonzeros(A: Any, j: int) -> tuple[Ints, Floats]:
    if not sparse.issparse(A):
        rows = np.flatnonzero(A[:, j] != 0)
        return rows, A[rows, j]
    stored = slice(A.indptr[j], A.indptr[j + 1])
    nonzero = A.data[stored] != 0
    return A.indices[stored][nonzero], A.data[stored][nonzero]


class WithIndicators:
    """The rows of `values`, and below them the indicators of the levels in the mask `live`."""

    __array_ufunc__ = None  # so that NumPy leaves `array @ self` to this class

    def __init__(self, values: Floats, levels: Levels, live: Any) -> None:
        self._values = values
        self._levels = levels
        self._live = live

    def __rmatmul__(self, steps: Floats) -> Floats:
        n = len(self._values)
        by_level = np.zeros((len(steps), self._levels.count))
        by_level[:, self._live] = steps[:, n:]
        return steps[:, :n] @ self._values + by_level[:, self._levels.of_row]


class Arrowhead:
    """The Gram matrix [[C, B], [Bᵀ, diag(D)]] of a `Stack`, with D > 0."""

    __array_ufunc__ = None

    def __init__(self, C: Floats, B: Floats, D: Floats) -> None:
        self.C = C
        self.B = B
        self.D = D

    def diagonal(self) -> Floats:
        return np.append(self.C.diagonal(), self.D)

    def __rmatmul__(self, steps: Floats) -> Floats:
        p, q = np.hsplit(steps, [len(self.C)])
        return np.hstack([p @ self.C + q @ self.B.T, p @ self.B + q * self.D])

    def least_singular(self, rows: int) -> float:
        """A proved bound on the least singular value of the columns at length 1; or 0.

        H ⪰ s·diag(H) if the Schur complement C − s·diag(C) − BD⁻¹Bᵀ/(1 − s) is ⪰ 0. At length 1, a row of BD^(−1/2) is
        no longer than 1, and errs by γ. With C's error and the factorisation's, an entry errs by under 5γ.
        """
        n = len(self.C)
        if not n:
            return 1.0
        scaled = self.B / np.sqrt(self.D)
        explained = scaled @ scaled.T
        margin = 5 * n * gamma(rows + 2 * n)
        for square in _TRIAL_SQUARES:
            complement = self.C - explained / (1 - square) - np.diag((square + margin) * self.C.diagonal())
            factor, failed = lapack.dpotrf(complement)
            if not failed and np.isfinite(factor.diagonal()).all():
                return math.sqrt(square)
        return 0.0


def beside_levels(sigma: float, pivot_share: float) -> float:
    """A weaker bound for a `Stack`, from the σ of its values alone. They must be 0 in a row of each level.

    That row has at least the share `leading` of its level's weight D. With t the values' part of a combination, q the
    level's and S = Σ W·(t + q)², it gives D·q² ≤ S/leading. So Σ W·t² + D·q² ≤ 2S + 3D·q² ≤ 5S/leading.
    Taking 6 for 5 pays for rounding.
    """
    return min(sigma, 1.0) * math.sqrt(pivot_share / 6)
