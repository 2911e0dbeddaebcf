"""Statistics of a matrix's columns, with each row counted as often as its weight says."""

from typing import Any

import numpy as np
from scipy import sparse

from brexbench.kernels.jit import Floats
from brexbench.kernels.matrix import as_matrix, weighted_squares

# Dense columns are centred this many at a time, so that a wide matrix needs no second copy.
_BLOCK = 1024


def weighted_rows(A: Any, weights: Floats | None) -> tuple[Any, Floats | None]:
    """A and its weights without the rows of weight 0."""
    if weights is None or weights.all():
        return A, weights
    rows = np.flatnonzero(weights)
    return sparse.csc_array(A[rows]) if sparse.issparse(A) else np.asfortranarray(A[rows]), weights[rows]


def means(A: Any, weights: Floats | None) -> tuple[Floats, Any]:
    """The column means, exact for constant columns so that centring leaves no rounding noise; and which those are."""
    high, low = (np.ravel(end.toarray() if sparse.issparse(end) else end) for end in (A.max(axis=0), A.min(axis=0)))
    average = np.ravel(A.sum(axis=0)) / A.shape[0] if weights is None else weights @ A / weights.sum()
    return np.where(high == low, high, average), high == low


def scales(A: Any, weights: Floats | None) -> Floats:
    """Each column's population standard deviation, or 1 where it is constant."""
    A, weights = weighted_rows(A, weights)
    centres, constant = means(A, weights)
    shares = np.full(A.shape[0], 1 / A.shape[0]) if weights is None else weights / weights.sum()
    if sparse.issparse(A):
        variances = np.empty(A.shape[1])
        weighted_squares(as_matrix(A, centres), shares, variances)
    else:
        blocks = (slice(j, j + _BLOCK) for j in range(0, A.shape[1], _BLOCK))
        variances = np.concatenate([np.average((A[:, b] - centres[b]) ** 2, 0, weights) for b in blocks])
    return np.where(constant | (variances == 0), 1.0, np.sqrt(variances))
