"""Weighted means and standard deviations of the columns of a dense or sparse matrix."""

import numpy as np
from scipy import sparse

from brexbench.core.kernels.jit import AnyMatrix, Floats, Mask
from brexbench.core.kernels.matrix import as_matrix, weighted_squares

# Dense columns are centred this many at a time, so that a wide matrix needs no second copy.
_BLOCK = 1024
# A variance below this fraction of the squared mean can be affected by the mean's rounding, so it is recomputed.
_NEARLY_CONSTANT = 1e-8
# An upper bound on the relative rounding error of a mean.
_MEAN_ERROR = 1e-10


def weighted_rows(A: AnyMatrix, weights: Floats | None) -> tuple[AnyMatrix, Floats | None]:
    """Return A and its weights without the rows of weight 0."""
    if weights is None or weights.all():
        return A, weights
    rows = np.flatnonzero(weights)
    return sparse.csc_array(A[rows]) if sparse.issparse(A) else np.asfortranarray(A[rows]), weights[rows]


def means(A: AnyMatrix, weights: Floats | None) -> tuple[Floats, Mask]:
    """Return the column means, and a mask of the constant columns.

    The mean of a constant column is exact, so that centring turns it into zeros and not into rounding noise.
    """
    high, low = (np.ravel(end.toarray() if sparse.issparse(end) else end) for end in (A.max(axis=0), A.min(axis=0)))
    average = np.ravel(A.sum(axis=0)) / A.shape[0] if weights is None else weights @ A / weights.sum()
    if weights is not None:  # a column may also be constant except in rows of negligible weight
        heaviest = weights.argmax()
        heaviest_row = A[[heaviest]].toarray().ravel() if sparse.issparse(A) else A[heaviest]
        for j in np.flatnonzero(
            (high > low) & (np.abs(average - heaviest_row) < _MEAN_ERROR * np.abs(heaviest_row))
        ).tolist():
            average[j] = heaviest_row[j] + np.average(_dense_column(A, j) - heaviest_row[j], weights=weights)
    return np.where(high == low, high, average), high == low


def _dense_column(A: AnyMatrix, j: int) -> Floats:
    return A[:, [j]].toarray().ravel() if sparse.issparse(A) else A[:, j]


def scales(A: AnyMatrix, weights: Floats | None) -> Floats:
    """Return each column's population standard deviation, or 1 for a constant column."""
    A, weights = weighted_rows(A, weights)  # drop the rows of weight 0
    centres, constant = means(A, weights)
    normalised_weights = np.full(A.shape[0], 1 / A.shape[0]) if weights is None else weights / weights.sum()
    if sparse.issparse(A):
        variances = np.empty(A.shape[1])
        weighted_squares(as_matrix(A, centres), normalised_weights, variances)
    else:
        blocks = (slice(j, j + _BLOCK) for j in range(0, A.shape[1], _BLOCK))
        variances = np.concatenate([np.average((A[:, b] - centres[b]) ** 2, 0, weights) for b in blocks])
    for j in np.flatnonzero(~constant & (variances < _NEARLY_CONSTANT * centres**2)).tolist():
        centred = _dense_column(A, j) - centres[j]
        variances[j] = normalised_weights @ (centred - normalised_weights @ centred) ** 2
    return np.where(constant | (variances == 0), 1.0, np.sqrt(variances))
