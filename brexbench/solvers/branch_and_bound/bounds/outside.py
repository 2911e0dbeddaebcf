"""Show that the columns outside a working set change nothing that a search on the set has concluded.

Every conclusion comes from a dual point u, through each column's *reduced cost*: the amount by which the conjugate of
its penalty at c_j = ⟨a_j, u⟩ exceeds λ0 (see `certificate`). A column with no positive reduced cost adds nothing to any
bound, so it is enough to check each outside column at each dual point. Where a point pruned its node with some slack,
the reduced costs may add up to that slack.

A column's *normalised correlation* is |c_j| over the threshold at which its reduced cost becomes positive.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling, and its `separable` part holds the penalties and the box. Its `usable` columns are
those that can change a fit. A *working set* is the subset of the columns to which the search of a wide problem is
restricted. `gamma(n)` bounds the relative rounding error of a sum of n products.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from brexbench.core.accurate import gamma
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline
from brexbench.solvers.branch_and_bound.array_types import Bools
from brexbench.solvers.branch_and_bound.bounds import boxes, rounding
from brexbench.solvers.branch_and_bound.bounds.boxes import Box


class BlockSettings(NamedTuple):
    """The size of the blocks in which the outside columns are multiplied by the dual points."""

    # A block, and its product with the points, have at most this many entries, so that both stay in the cache.
    max_entries: int = 500_000
    # A sparse product has several temporary arrays, so a block also has at most this many columns.
    max_columns: int = 5000


SETTINGS = BlockSettings()

# Products are in single precision if all columns' lengths are within this factor of 1, so that nothing overflows
# and underflow is far below the margin.
_SINGLE_RANGE = 1e15
# This factor allows for the rounding of the few operations in a threshold or a conjugate.
LOWERED = 1 - 1e-12
_HUGE = 1e300


class DualPointBatch(NamedTuple):
    """The dual points at which the outside columns must be checked."""

    u: Floats  # a row for each
    uncertainty: float  # how far a row may be from its dual point, in the norm of `rounding`
    slacks: Floats  # how much lower each point's bound may be

    def chosen(self, which: Ints | Bools | slice) -> "DualPointBatch":
        """Return a batch of these points only."""
        return DualPointBatch(self.u[which], self.uncertainty, self.slacks[which])


def thresholds(design: Design, lambda0: float) -> Floats:
    """Return, by side and column, the |c| at which the conjugate reaches λ0: the least λ0/t + ridge·t/2 in the box."""
    limits = np.empty((2, design.n_columns))
    for block in blocks(design, None, 1):
        ridge = design.separable.lambda2[block]
        ends = np.array([design.separable.upper[block], -design.separable.lower[block]]) + 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.minimum(np.sqrt(2 * lambda0 / ridge), ends)
            limits[:, block] = LOWERED * (lambda0 / t + np.where(ridge > 0, ridge * t / 2, 0.0))
    return limits


def norm_bounds(design: Design, columns: slice | Ints) -> Floats:
    """Return an upper bound on each column's Euclidean norm. The centring of a sparse column counts separately."""
    parts = design.norms[columns] + 3 * np.abs(design.shift[columns]) * np.sqrt(design.n_rows)
    return parts * (1 + gamma(design.n_rows))


def _products(design: Design, columns: slice | Ints, points: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the products of these columns with the points, in the points' precision, with a row for each column."""
    if design.matrix.dense:
        return design.A.T[columns].astype(points.dtype, copy=False) @ points
    products = design.A[:, columns].T @ points
    shift = design.shift[columns]
    return products - np.outer(shift, points.sum(axis=0)) if shift.any() else products


def blocks(design: Design, columns: Ints | None, points: int) -> Iterator[slice | Ints]:
    """Yield these columns, or all if None, in blocks of a size that suits this many dual points."""
    entries_per_column = max(points, design.matrix.values.size // design.n_columns, 1)
    width = min(max(SETTINGS.max_entries // entries_per_column, 1), SETTINGS.max_columns)
    for start in range(0, design.n_columns if columns is None else columns.size, width):
        deadline.check()
        yield slice(start, start + width) if columns is None else columns[start : start + width]


@memoised
def _suits_single(design: Design) -> bool:
    norms = design.norms[design.usable]
    return design.matrix.dense and bool(norms.min() > 1 / _SINGLE_RANGE and norms.max() < _SINGLE_RANGE)


def raise_normalised_correlations(
    normalised: Floats, design: Design, limits: Floats, points: DualPointBatch, among: Ints | None = None
) -> None:
    """Raise each entry of `normalised` to at least that column's largest normalised correlation at these points.

    `limits` are the `thresholds`. If `among` is given, only those columns are looked at.
    """
    lengths = rounding.lengths(design)
    size = float(np.linalg.norm(points.u, axis=1).max()) or 1.0
    single = _suits_single(design)
    scaled: NDArray[np.floating] = np.ascontiguousarray((points.u / size).T, np.float32 if single else np.float64)
    # Here sums are in single precision too, so each of their terms has an error of that size.
    accuracy = gamma(design.n_rows) * (2.0**29 if single else 1.0)
    for block in blocks(design, among, len(points.u)):
        products = _products(design, block, scaled)
        error = accuracy * size * norm_bounds(design, block) + points.uncertainty * lengths[block]
        correlations = size * np.array([products.max(axis=1), -products.min(axis=1)], np.float64) + error
        with np.errstate(divide="ignore", invalid="ignore"):  # an unpenalised column has no limit, and is never outside
            ratios = np.nan_to_num((correlations / limits[:, block]).max(axis=0), nan=_HUGE, posinf=_HUGE)
        normalised[block] = np.maximum(normalised[block], ratios * design.usable[block])


def failing(design: Design, lambda0: float, suspects: Ints, points: DualPointBatch) -> Bools:
    """Return, for each point, whether the reduced costs of the `suspects` may add up to more than its slack."""
    separable = design.separable
    reduced_costs = np.zeros(len(points.u))
    sizes = np.sqrt(points.u**2 @ (1 / design.loss.weights))
    errors = rounding.CHECKED * gamma(design.n_rows + design.n_columns) * sizes + points.uncertainty
    for block in blocks(design, suspects, len(points.u)):
        c = _products(design, block, points.u.T).T
        error = np.outer(errors, rounding.lengths(design)[block])
        box = Box(separable.lower[block], separable.upper[block])
        conjugates = boxes.penalty_conjugates(error + c, error - c, separable.lambda2[block], box)
        reduced_costs += np.maximum(conjugates / LOWERED - lambda0, 0.0).sum(axis=1)
    return ~(reduced_costs * (1 + gamma(suspects.size)) <= points.slacks * LOWERED)


def residuals(design: Design, coefficients: sparse.csr_array) -> tuple[Floats, float]:
    """Return the dual point w·(y − Ax) for each row x of a sparse matrix.

    Also return how far those may be from the points that the search used, or that a proof file stores.
    """
    used = np.unique(coefficients.indices)
    weights = design.loss.weights
    y = design.loss.y
    span = float((abs(coefficients) @ rounding.lengths(design)).max())
    uncertainty = rounding.CHECKED * gamma(design.n_rows + used.size) * (np.sqrt(weights @ y**2) + span)
    x = coefficients[:, used].toarray()
    fitted = (design.A[:, used] @ x.T).T - (x @ design.shift[used])[:, None]
    return weights * (y - fitted), float(uncertainty + rounding.SINGLE * span)
