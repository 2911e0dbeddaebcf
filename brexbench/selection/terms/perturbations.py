"""What each free term tilts in a node's bound, and how far. Nothing here is a proof."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.terms.bounds.bases import Basis
from brexbench.selection.terms.bounds.table import ColumnTable

# Least squares has no domain to stay in, so its tilts are this much longer than one term alone would need.
_LONG = 3.0
# A term whose removal costs less than this share of its price is not worth a tilt.
_FAINT = 1e-6
# A diagonal gets this share more before it is factored.
_GUARD = 1e-9


class Knapsack(NamedTuple):
    """The free terms compete for room in a model: each weighs its rank, and pays a price for each unit."""

    ranks: Ints  # by term; 0 for one that gets no tilt
    multiplier: float  # of a unit of rank, in units of the loss
    capacity: int  # the most that they may add to the rank


class Perturbations(NamedTuple):
    terms: Ints
    vectors: Floats  # a row for each of those terms, and a column for each of the basis's
    costs: Floats  # by term: the forecast rise in the loss if it alone is left out
    multiplier: float


def removals(R: Floats, x: Floats, owners: Ints, count: int) -> tuple[Floats, Floats]:
    """For each term, the tilt that brings its coefficients to 0 at the least cost; and that cost.

    `owners` has each column's term, or −1 if it is not to be tilted. RᵀR is H.
    """
    vectors = np.zeros((count, x.size))
    chosen = np.flatnonzero(owners >= 0)
    if not chosen.size:
        return vectors, np.zeros(count)
    first = chosen[0]
    inverse = lapack.dtrtri(R[first:, first:])[0][chosen - first]
    blocks = (inverse @ inverse.T) * (owners[chosen, None] == owners[chosen])
    blocks.flat[:: chosen.size + 1] *= 1 + _GUARD
    _, solved, failed = lapack.dposv(blocks, x[chosen])
    vectors[owners[chosen], chosen] = x[chosen] / blocks.diagonal() if failed else solved
    return vectors, np.maximum(vectors @ x / 2, 0.0)


def choose(table: ColumnTable, basis: Basis, R: Floats, x: Floats, knapsack: Knapsack) -> Perturbations:
    """A curved loss tilts no further than it takes to show that a term is worth its price."""
    owners: Any = table.owner[basis.columns]
    movable = np.append(knapsack.ranks, 0)[owners] > 0
    if basis.tied:
        movable &= ~np.isin(basis.columns, basis.tied)
    vectors, costs = removals(R, x, np.where(movable, owners, -1), table.n_terms)
    multiplier = _multiplier(knapsack, costs)
    charges = multiplier * knapsack.ranks
    terms = np.flatnonzero((costs > _FAINT * charges) & (charges > 0))
    scale = _LONG if table.loss.quadratic else np.minimum(charges[terms] / costs[terms], 1.0)[:, None]
    return Perturbations(terms, vectors[terms] * scale, costs, multiplier)


def _multiplier(knapsack: Knapsack, costs: Floats) -> float:
    """Under a limit on the size, a unit of rank is worth what the first term that has no room would gain."""
    rates = costs / np.maximum(knapsack.ranks, 1)
    order = np.argsort(-rates)
    excluded = order[np.cumsum(knapsack.ranks[order]) > knapsack.capacity]
    return max(knapsack.multiplier, float(rates[excluded[0]])) if excluded.size else knapsack.multiplier
