"""From a node's quadratic to a lower bound on the loss at each size, in the node and in each of its halves."""

from typing import NamedTuple

import numpy as np

from brexbench.core.accurate import gamma
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.terms.bounds import independence
from brexbench.selection.terms.bounds.duals import Quadratic


class Linear(NamedTuple):
    """A model's loss is at least the base plus the gains of the terms that it leaves out."""

    base: float
    increases: Floats


def linear(bound: Quadratic, diagonal: Floats, point: Floats) -> Linear | None:
    """Make the quadratic linear around any point, given that diag(ceiling) ⪰ Q; None if that cannot be shown.

    With P = diag(ceiling) − Q, sᵀPs/2 ≥ pointᵀPs − pointᵀP·point/2. What is left is a sum over the terms, and each one
    that is left out takes its best s in [0, 1].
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
    """The least loss when the terms add at most 0, 1, … width − 1 to the rank; then without, and with, each term.

    Terms are taken by their gain for each unit of rank, the last of them in part. Each has a rank above 0.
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
