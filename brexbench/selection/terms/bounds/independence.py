"""A proved lower bound on the least singular value of some columns, once each is scaled to length 1."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from brexbench.core.accurate import gamma
from brexbench.core.kernels.jit import Floats
from brexbench.selection.terms.bounds.table import ColumnTable, stacked

# The bound only scales rounding errors, so it need not be sharp. These squares are tried in turn.
_SQUARES = (1e-5, 1e-8)
# A proof file has no rule for anything smaller but to try this one.
_LAST_SQUARE = 1e-11


def exceeds(H: Floats, rows: int, square: float) -> bool:
    """Whether H ⪰ square·diag(H) for the exact Gram matrix, of which H is a computed sum over `rows` rows.

    H and its factorisation err by at most γ·√(H_ii·H_jj) in each entry, so by n·γ·diag(H) in the semidefinite order.
    """
    n = len(H)
    reduced = H.copy()
    reduced.flat[:: n + 1] *= 1 - square - n * gamma(rows + 2 * n)
    factor, failed = lapack.dpotrf(reduced.T, lower=True, overwrite_a=True, clean=False)
    return not failed and bool(np.isfinite(factor.diagonal()).all())


def least_singular(
    table: ColumnTable, H: Floats, values: Callable[[], Floats], weights: Floats, ridge: Floats
) -> float:
    """The bound for the columns `values()`, with H = Σ weights·a·aᵀ + diag(ridge); 0 if none can be proved.

    Where H is too near to singular, take X ≈ R⁻¹. Then AX is nearly orthonormal, and σ(A) ≥ σ(AX)/‖X‖.
    """
    n = len(H)
    if not n:
        return 1.0
    for square in _SQUARES:
        if exceeds(H, table.n_rows, square):
            return math.sqrt(square)
    if table.proof_rules_only:
        shown = exceeds(H, table.n_rows, _LAST_SQUARE)
        table.proof_is_incomplete |= not shown
        return math.sqrt(_LAST_SQUARE) if shown else 0.0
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
