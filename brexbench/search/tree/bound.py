"""The dual bound of a node, and the coordinates that it fixes. Every certificate rests on this file.

For any u, with c = Aᵀu and the profit π_j = max over the box of (c_j·t − λ2·t²/2) − λ0,

    D = −F*(−u) − Σ_nonzero π_j − Σ_(free or grouped) max(π_j, 0) − Σ_groups min(max_G π_j, 0)

is at most J0(x) for every x in the node.
"""

from typing import Any

import numpy as np

from brexbench.kernels.jit import kernel
from brexbench.search.tree.state import FREE, NONZERO, ZERO, Envelope, Node


@kernel
def relist(node: Node, now: Any) -> None:
    """Rebuild `live` and `held` after marks have changed. A group of one is that member marked NONZERO."""
    marks, live, held = node.marks, 0, 0
    for j in range(marks.size):
        node.live[live] = j
        live += marks[j] != ZERO
        if marks[j] >= 0 or marks[j] == NONZERO:
            node.held[held] = j
            held += 1
            if marks[j] >= 0:
                node.members[marks[j]] = 0
    now.live, now.held = live, held
    for j in node.held[:held]:
        if marks[j] >= 0:
            node.members[marks[j]] += 1
    for j in node.held[:held]:
        if marks[j] >= 0 and node.members[marks[j]] == 1:
            marks[j] = NONZERO


@kernel
def penalty_part(env: Envelope, node: Node, now: Any) -> float:
    """D + F*(−u), from node.c. Leaves π in node.profit, and each group's largest π in node.top."""
    marks, c, profit, top = node.marks, node.c, node.profit, node.top
    lambda0, lambda2, lower, upper = env.lambda0, env.lambda2, env.lower, env.upper
    total = 0.0
    for j in range(c.size):
        t = upper[j] if c[j] > 0.0 else lower[j]
        t = min(max(c[j] / lambda2[j], lower[j]), upper[j]) if lambda2[j] > 0.0 else t
        profit[j] = t * (c[j] - 0.5 * lambda2[j] * t) - lambda0[j]
        total -= 0.0 if marks[j] == ZERO or profit[j] <= 0.0 else profit[j]
    held = node.held[: now.held]
    for j in held:
        if marks[j] == NONZERO:
            total -= min(profit[j], 0.0)
        else:
            top[marks[j]], node.members[marks[j]] = -np.inf, 1
    for j in held:
        if marks[j] >= 0:
            top[marks[j]] = max(top[marks[j]], profit[j])
    for j in held:
        if marks[j] >= 0 and node.members[marks[j]]:
            total -= min(top[marks[j]], 0.0)
            node.members[marks[j]] = 0
    return total


@kernel
def fix(node: Node, now: Any, dual: float) -> bool:
    """Fix each coordinate whose other choice would raise the bound `dual` to the cutoff (simultaneous pruning).

    Forcing j to be nonzero adds −π_j, less what its group has already paid. Forcing it to zero adds at least π_j.
    Return whether the relaxation has to be solved again.
    """
    marks, changed, moved = node.marks, False, False
    for j in node.live[: now.live]:
        mark, profit = marks[j], node.profit[j]
        if mark == NONZERO:
            continue
        rise = profit if profit > 0.0 else (min(node.top[mark], 0.0) if mark >= 0 else 0.0) - profit
        if dual + rise >= now.cutoff and rise > 0.0:
            now.floor, changed = min(now.floor, dual + rise), True
            moved |= profit > 0.0 or node.x[j] != 0.0
            if profit > 0.0:
                if mark >= 0:
                    for other in node.held[: now.held]:
                        if marks[other] == mark:
                            marks[other] = FREE
                marks[j] = NONZERO
            else:
                marks[j], node.x[j] = ZERO, 0.0
    if changed:
        now.anchor_objective = np.inf
        relist(node, now)
    return moved
