"""Prove columns linearly independent, by a lower bound on their least singular value once each has length 1.

The proof is a Cholesky factorisation of their Gram matrix with a lowered diagonal, which allows for rounding error.

This is part of the branch-and-bound over terms, which `select` uses. `gamma(n)` bounds the relative rounding error of a
sum of n products.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core.accurate import gamma
from brexbench.core.kernels.jit import Floats
from brexbench.selection.terms.bounds.table import ColumnTable, stacked


class IndependenceSettings(NamedTuple):
    """The lower bounds on the least squared singular value that are tried."""

    # These are tried in turn. The bound only scales rounding errors, so it need not be sharp.
    trial_squares: tuple[float, ...] = (1e-5, 1e-8)
    # The checker has no rule for ill-conditioned columns other than to try this one too.
    last_square_for_proofs: float = 1e-11


SETTINGS = IndependenceSettings()


def exceeds(H: Floats, rows: int, square: float) -> bool:
    """Return whether H ⪰ square·diag(H) is proved for the exact Gram matrix, given H as computed from `rows` rows.

    The rounding errors of H and of its factorisation are at most γ·√(H_ii·H_jj) in each entry, and hence at most
    n·γ·diag(H) in the semidefinite order.
    """
    n = len(H)
    reduced = H.copy()
    reduced.flat[:: n + 1] *= 1 - square - n * gamma(rows + 2 * n)
    factor, failed = lapack.dpotrf(reduced.T, lower=True, overwrite_a=True, clean=False)
    return not failed and bool(np.isfinite(factor.diagonal()).all())


def least_singular(
    table: ColumnTable, H: Floats, values: Callable[[], Floats], weights: Floats, ridge: Floats
) -> float:
    """Prove a lower bound for the columns `values()`, given H = Σ weights·a·aᵀ + diag(ridge). Return 0 on failure.

    If H is too nearly singular for a Cholesky factorisation, a QR factorisation gives X ≈ R⁻¹. Then AX is nearly
    orthonormal, and σ(A) ≥ σ(AX)/‖X‖.
    """
    n = len(H)
    if not n:
        return 1.0
    for square in SETTINGS.trial_squares:
        if exceeds(H, table.n_rows, square):
            return math.sqrt(square)
    if table.proof_rules_only:
        shown = exceeds(H, table.n_rows, SETTINGS.last_square_for_proofs)
        table.proof_is_incomplete |= not shown
        return math.sqrt(SETTINGS.last_square_for_proofs) if shown else 0.0
    lengths = np.sqrt(H.diagonal())
    if not lengths.all():
        return 0.0
    unit = values() / lengths[:, None]
    extra = np.diag(np.sqrt(ridge) / lengths)
    X, failed = lapack.dtrtri(stacked(table.triangle(unit, weights), extra))
    if failed:
        return 0.0
    whitened = (extra @ X).T @ (extra @ X)
    for rows in table.slices(n):
        part = X.T @ (unit[:, rows] * np.sqrt(weights[rows]))
        whitened += part @ part.T
    if not (whitened.diagonal().min() > 0.75 and exceeds(whitened, table.n_rows + n, 0.5)):
        return 0.0
    # σ of the computed AX is above 0.6, and that product errs by γ·√n·‖X‖.
    return max(0.5 / float(np.linalg.norm(X)) - gamma(n) * math.sqrt(n), 0.0)
