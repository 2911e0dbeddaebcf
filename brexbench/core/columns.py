"""Statistics of a matrix's columns, with each row counted as often as its weight says."""

from typing import Any

import numpy as np
from scipy import sparse

from brexbench.core.kernels.jit import Floats
from brexbench.core.kernels.matrix import as_matrix, weighted_squares

# Dense columns are centred this many at a time, so that a wide matrix needs no second copy.
_BLOCK = 1024
# Below this share of the squared mean, the mean's rounding can show in a variance.
_NEARLY_CONSTANT = 1e-8
# More than the relative error of a mean.
_ROUNDED = 1e-10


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
    if weights is not None:  # a column may also be constant but for rows of next to no weight
        heaviest = weights.argmax()
        levels = A[[heaviest]].toarray().ravel() if sparse.issparse(A) else A[heaviest]
        for j in np.flatnonzero((high > low) & (np.abs(average - levels) < _ROUNDED * np.abs(levels))).tolist():
            average[j] = levels[j] + np.average(_dense(A, j) - levels[j], weights=weights)
    return np.where(high == low, high, average), high == low


def _dense(A: Any, j: int) -> Floats:
    return A[:, [j]].toarray().ravel() if sparse.issparse(A) else A[:, j]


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
    for j in np.flatnonzero(~constant & (variances < _NEARLY_CONSTANT * centres**2)).tolist():
        centred = _dense(A, j) - centres[j]
        variances[j] = shares @ (centred - shares @ centred) ** 2
    return np.where(constant | (variances == 0), 1.0, np.sqrt(variances))
