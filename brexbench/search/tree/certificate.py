"""The dual bound of a node, and the columns that it fixes. Every certificate rests on this file.

For any u, with c = Aᵀu and the profit π_j = max over the box of (c_j·t − λ2·t²/2) − λ0,

    D = −F*(−u) − Σ_nonzero π_j − Σ_(free or grouped) max(π_j, 0) − Σ_groups min(max_G π_j, 0)

is at most J0(x) for every x in the node.
"""

import numpy as np

from brexbench.kernels.jit import Floats, Ints, kernel
from brexbench.kernels.state import State
from brexbench.search.tree.envelope import Envelope
from brexbench.search.tree.node import NONZERO, ZERO, Node, held, live, release, relist


class Certificate(State):
    profit: Floats
    top: Floats  # by group: the largest profit
    uncounted: Ints  # by group
    cutoff: float = np.inf  # a bound from here up prunes
    floor: float = np.inf  # the least bound among the parts of the tree that are closed
    fixings: int = 0


@kernel
def penalty_part(proof: Certificate, env: Envelope, node: Node, c: Floats) -> float:
    """D + F*(−u)."""
    marks, profit, top, ridge, lower, upper = node.marks, proof.profit, proof.top, env.ridge, env.lower, env.upper
    total, price = 0.0, env.price
    for j in range(c.size):
        t = upper[j] if c[j] > 0.0 else lower[j]
        t = min(max(c[j] / ridge[j], lower[j]), upper[j]) if ridge[j] > 0.0 else t
        profit[j] = t * (c[j] - 0.5 * ridge[j] * t) - price * env.paid[j]
        total -= 0.0 if marks[j] == ZERO or profit[j] <= 0.0 else profit[j]
    for j in held(node):
        if marks[j] == NONZERO:
            total -= min(profit[j], 0.0)
        else:
            top[marks[j]], proof.uncounted[marks[j]] = -np.inf, 1
    for j in held(node):
        if marks[j] >= 0:
            top[marks[j]] = max(top[marks[j]], profit[j])
    for j in held(node):
        if marks[j] >= 0 and proof.uncounted[marks[j]]:
            total -= min(top[marks[j]], 0.0)
            proof.uncounted[marks[j]] = 0
    return total


@kernel
def fix(proof: Certificate, node: Node, dual: float) -> bool:
    """Fix each column whose other choice would raise the bound `dual` to the cutoff (simultaneous pruning).

    Forcing j to be nonzero adds −π_j, less what its group has already paid. Forcing it to zero adds at least π_j.
    Return whether the relaxation has to be solved again.
    """
    marks, moved, before = node.marks, False, proof.fixings
    for j in live(node):
        mark, profit = marks[j], proof.profit[j]
        if mark == NONZERO:
            continue
        rise = profit if profit > 0.0 else (min(proof.top[mark], 0.0) if mark >= 0 else 0.0) - profit
        if dual + rise >= proof.cutoff and rise > 0.0:
            proof.floor, proof.fixings = min(proof.floor, dual + rise), proof.fixings + 1
            moved |= profit > 0.0 or node.x[j] != 0.0
            if profit > 0.0:
                if mark >= 0:
                    release(node, mark)
                marks[j] = NONZERO
            else:
                marks[j], node.x[j] = ZERO, 0.0
    if proof.fixings > before:
        relist(node)
    return moved
