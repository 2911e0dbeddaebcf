"""Turn a node's quadratic bound into a lower bound on the loss at each rank.

The quadratic is first bounded by a sum over the terms that a model leaves out. The least such sum at each rank is then
bounded by the linear relaxation of a knapsack problem, which the greedy method solves (Dantzig, 1957).

This is part of the branch-and-bound over terms, which `select` uses. A *term* is a set of columns that enter a model
together, such as the dummies of a factor. `gamma(n)` bounds the relative rounding error of a sum of n products.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.accurate import gamma
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.terms.bounds import independence
from brexbench.selection.terms.bounds.duals import Quadratic


class Linear(NamedTuple):
    """A bound on a model's loss: `base`, plus the `increases` of the terms that the model leaves out."""

    base: float
    increases: Floats


def linear(bound: Quadratic, diagonal: Floats, point: Floats) -> Linear | None:
    """Bound the quadratic by a sum over the terms. Return None unless diag(diagonal) − Q is shown to be positive
    definite.

    With P = diag(diagonal) − Q and any point p, convexity gives sᵀPs/2 ≥ pᵀPs − pᵀPp/2. What remains is separable, and
    each term that is left out takes its best s in [0, 1].
    """
    P = np.diag(diagonal) - bound.Q
    if not ((diagonal > 0).all() and independence.exceeds(P, 0, 0.0)):
        return None
    gradient = P @ point
    slopes = bound.linear + gradient
    s = np.clip(slopes / diagonal, 0.0, 1.0)
    size = abs(bound.constant) + np.abs(bound.linear).sum() + (np.sqrt(diagonal) @ (1 + np.abs(point))) ** 2
    base = bound.constant - point @ gradient / 2 - gamma(4 * point.size) * size
    increases = np.maximum(s * (slopes - diagonal * s / 2), 0.0)
    return Linear(float(base), increases) if np.isfinite(base + increases.sum()) else None


def curves(base: float, increases: Floats, ranks: Ints, n_ranks: int) -> tuple[Floats, Floats, Floats]:
    """Bound the loss when the chosen terms add at most 0, 1, …, n_ranks − 1 to the rank.

    Terms are chosen in order of their increase per unit of rank, and the last one fractionally. Every term must have a
    rank above 0.

    Returns:
        The bounds for the whole node, a row of bounds for each term if it is left out, and a row for each term if it is
        forced in.
    """
    rates = increases / ranks
    order = np.argsort(-rates, kind="stable")
    starts = np.empty(ranks.size, np.int64)
    starts[order] = np.cumsum(ranks[order]) - ranks[order]
    units = np.concatenate([[0.0], np.repeat(rates[order], ranks[order]), np.zeros(n_ranks)])
    total = increases.sum()
    whole = base + total - gamma(2 * units.size) * (abs(base) + total) - np.cumsum(units)
    budget = np.arange(n_ranks)
    ranks = ranks[:, None]
    starts = starts[:, None]
    increases = increases[:, None]
    without = np.where(budget <= starts, whole[:n_ranks], whole[budget + ranks] + increases)
    with_term = np.where(budget - ranks <= starts, whole[np.maximum(budget - ranks, 0)] - increases, whole[:n_ranks])
    return whole[:n_ranks], without, np.where(budget < ranks, np.inf, with_term)
