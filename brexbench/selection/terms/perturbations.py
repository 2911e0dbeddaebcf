"""Choose the dual perturbation of each free term, for the bound on a node's loss.

With no box, a dual point bounds a model's loss only if it is orthogonal to the model's columns. A model that leaves a
term out does not need orthogonality to that term's columns, so the dual point can move and give a higher bound. The
term's *perturbation* is the vector of correlations with its columns that the dual point gets by that move.
`bounds.duals` proves a bound from any perturbations, so nothing here affects validity.

This is part of the branch-and-bound over terms, which `select` uses. A *term* is a set of columns that enter a model
together, such as the dummies of a factor.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.terms.bounds.bases import Basis
from brexbench.selection.terms.bounds.table import ColumnTable


class PerturbationSettings(NamedTuple):
    """Tuning settings of the dual perturbations."""

    # The dual of least squares has no domain to stay in, so its perturbations are this many times as long as one term
    # alone would need.
    least_squares_scale: float = 3.0
    # A term gets no perturbation if leaving it out raises the loss by less than this share of its charge.
    min_cost_share: float = 1e-6
    # A diagonal is raised by this share before its matrix is factorised.
    regularisation: float = 1e-9


SETTINGS = PerturbationSettings()


class Knapsack(NamedTuple):
    """The limit on a model's rank, seen as a knapsack for which the free terms compete.

    Attributes:
        ranks: the rank that each term adds. A term with 0 gets no perturbation.
        multiplier: the charge for one unit of rank, in units of the loss.
        capacity: the largest rank that the free terms may add together.
    """

    ranks: Ints
    multiplier: float
    capacity: int


class Perturbations(NamedTuple):
    """The dual perturbations of a node.

    Attributes:
        terms: the terms that have one.
        vectors: a row for each of those terms, with an entry for each column of the basis.
        costs: for every term, the predicted increase in the loss if it alone is left out.
        multiplier: the charge for one unit of rank for which they were chosen.
    """

    terms: Ints
    vectors: Floats
    costs: Floats
    multiplier: float


def removals(R: Floats, x: Floats, owners: Ints, count: int) -> tuple[Floats, Floats]:
    """For each term, return the linear perturbation of the loss that brings its coefficients to 0, and the cost of
    that.

    The cost is the increase in the quadratic model of the loss, whose Hessian is RᵀR and whose minimum is at x.
    `owners` has each column's term, or −1 for a column that must not be perturbed.
    """
    vectors = np.zeros((count, x.size))
    chosen = np.flatnonzero(owners >= 0)
    if not chosen.size:
        return vectors, np.zeros(count)
    first = chosen[0]
    inverse = lapack.dtrtri(R[first:, first:])[0][chosen - first]
    blocks = (inverse @ inverse.T) * (owners[chosen, None] == owners[chosen])
    blocks.flat[:: chosen.size + 1] *= 1 + SETTINGS.regularisation
    _, solved, failed = lapack.dposv(blocks, x[chosen])
    vectors[owners[chosen], chosen] = x[chosen] / blocks.diagonal() if failed else solved
    return vectors, np.maximum(vectors @ x / 2, 0.0)


def choose(table: ColumnTable, basis: Basis, R: Floats, x: Floats, knapsack: Knapsack) -> Perturbations:
    """Choose the perturbations at the fit x, where the Hessian is RᵀR.

    For losses other than least squares, each is only as long as is needed to show that its term is worth its charge.
    """
    owners = table.owner[basis.columns]
    movable = np.append(knapsack.ranks, 0)[owners] > 0
    if basis.tied:
        movable &= ~np.isin(basis.columns, basis.tied)
    vectors, costs = removals(R, x, np.where(movable, owners, -1), table.n_terms)
    multiplier = _multiplier(knapsack, costs)
    charges = multiplier * knapsack.ranks
    terms = np.flatnonzero((costs > SETTINGS.min_cost_share * charges) & (charges > 0))
    scale = (
        SETTINGS.least_squares_scale
        if table.loss.quadratic
        else np.minimum(charges[terms] / costs[terms], 1.0)[:, None]
    )
    return Perturbations(terms, vectors[terms] * scale, costs, multiplier)


def _multiplier(knapsack: Knapsack, costs: Floats) -> float:
    """Return the multiplier of the rank.

    Under a limit on the size, it is at least the cost per unit of rank of the best term that does not fit in the
    knapsack.
    """
    rates = costs / np.maximum(knapsack.ranks, 1)
    order = np.argsort(-rates)
    excluded = order[np.cumsum(knapsack.ranks[order]) > knapsack.capacity]
    return max(knapsack.multiplier, float(rates[excluded[0]])) if excluded.size else knapsack.multiplier
