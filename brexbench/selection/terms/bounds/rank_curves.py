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
    gains: Floats


def linear(bound: Quadratic, ceiling: Floats, point: Floats) -> Linear | None:
    """Make the quadratic linear around any point, given that diag(ceiling) ⪰ Q; None if that cannot be shown.

    With P = diag(ceiling) − Q, sᵀPs/2 ≥ pointᵀPs − pointᵀP·point/2. What is left is a sum over the terms, and each one
    that is left out takes its best s in [0, 1].
    """
    P = np.diag(ceiling) - bound.Q
    if not ((ceiling > 0).all() and independence.exceeds(P, 0, 0.0)):
        return None
    gradient = P @ point
    slopes = bound.linear + gradient
    s = np.clip(slopes / ceiling, 0.0, 1.0)
    size = abs(bound.constant) + np.abs(bound.linear).sum() + (np.sqrt(ceiling) @ (1 + np.abs(point))) ** 2
    base = bound.constant - point @ gradient / 2 - gamma(4 * point.size) * size
    gains = np.maximum(s * (slopes - ceiling * s / 2), 0.0)
    return Linear(float(base), gains) if np.isfinite(base + gains.sum()) else None


def curves(base: float, gains: Floats, ranks: Ints, width: int) -> tuple[Floats, Floats, Floats]:
    """The least loss when the terms add at most 0, 1, … width − 1 to the rank; then without, and with, each term.

    Terms are taken by their gain for each unit of rank, the last of them in part. Each has a rank above 0.
    """
    rates = gains / ranks
    order = np.argsort(-rates, kind="stable")
    starts = np.empty(ranks.size, np.int64)
    starts[order] = np.cumsum(ranks[order]) - ranks[order]
    units = np.concatenate([[0.0], np.repeat(rates[order], ranks[order]), np.zeros(width)])
    total = gains.sum()
    whole = base + total - gamma(2 * units.size) * (abs(base) + total) - np.cumsum(units)
    room = np.arange(width)
    ranks = ranks[:, None]
    starts = starts[:, None]
    gains = gains[:, None]
    without = np.where(room <= starts, whole[:width], whole[room + ranks] + gains)
    within = np.where(room - ranks <= starts, whole[np.maximum(room - ranks, 0)] - gains, whole[:width])
    return whole[:width], without, np.where(room < ranks, np.inf, within)
