"""The compiled loop of the search: take a node, bound it, split it."""

from typing import Any

import numpy as np

from brexbench.kernels.jit import Floats, entry, kernel
from brexbench.kernels.matrix import Matrix
from brexbench.model.losses import Loss
from brexbench.search.tree import pool
from brexbench.search.tree.bound import relist
from brexbench.search.tree.branching import Brancher, choose_group, choose_variable, fill
from brexbench.search.tree.node import PAUSED, PRUNED, STALE_METRIC, bound_node
from brexbench.search.tree.state import FREE, NONZERO, ZERO, ActiveSet, Anchor, Envelope, Gram, Node

# What the node in hand needs next.
ENTER, BOUND, BRANCH, CLOSED = range(4)
# Why `advance` returned, besides PAUSED and STALE_METRIC.
EXHAUSTED, PROPOSAL = 4, 5


@kernel
def _round(env: Envelope, node: Node, now: Any, proposal: Floats) -> bool:
    """Propose the coordinates that pay their λ0 in full and each group's largest. Return whether that is all of x."""
    marks, x, whole = node.marks, node.x, True
    for j in range(x.size):
        proposal[j] = 0.0
    for j in node.held[: now.held]:
        if marks[j] >= 0:
            node.top[marks[j]] = 0.0
    for j in node.held[: now.held]:
        if marks[j] >= 0:
            node.top[marks[j]] = max(node.top[marks[j]], fill(env.knee, x, j))
    for j in node.live[: now.live]:
        if x[j] != 0.0:
            if marks[j] == NONZERO or fill(env.knee, x, j) >= (node.top[marks[j]] if marks[j] >= 0 else 1.0):
                proposal[j] = x[j]
            else:
                whole = False
    return whole


@kernel
def _split(p: pool.Pool, node: Node, b: Brancher, now: Any, size: int) -> None:
    """Store the child "at least one of the chosen is nonzero", and turn the node into "all of them are zero"."""
    marks, chosen, held = node.marks, b.chosen[:size], node.held[: now.held]
    group = marks[chosen[0]]
    # The new group meets the old one's requirement, so the rest of the old one is free again.
    rest = 0
    for j in held:
        node.live[j] = marks[j]
        if group >= 0 and marks[j] == group:
            marks[j] = FREE
            rest += 1
    for j in chosen:
        marks[j] = chosen[0]
    pool.push(p, node, now, now.bound)
    for j in held:
        marks[j] = node.live[j]
    for j in chosen:
        marks[j], node.x[j] = ZERO, 0.0
    # If the chosen were the whole group, no point has them all zero.
    now.phase = CLOSED if rest == size else ENTER


@entry
def advance(
    A: Matrix, loss: Loss, env: Envelope, gram: Gram, anchor: Anchor, node: Node, s: ActiveSet, b: Brancher,
    p: pool.Pool, now: Any, proposal: Floats,
) -> int:  # fmt: skip
    """Search until something needs Python: the clock, a support to fit, new weights for H, or the end."""
    while now.work < now.pause:
        if now.phase == CLOSED:
            if now.stacked == 0 and (now.open == 0 or p.bounds[0] >= now.cutoff):
                return EXHAUSTED
            now.bound = pool.pop(p, node, now, env.lower, env.upper)
            now.phase, now.anchored = ENTER, 0
            now.work += 10 * node.x.size
        if now.bound >= now.cutoff:
            now.floor, now.phase = min(now.floor, now.bound), CLOSED
        elif now.phase == ENTER:
            if now.nodes >= now.last_node:
                break
            relist(node, now)
            now.nodes, now.laxity, now.leaf = now.nodes + 1, 1.0, 0
            now.phase, now.rounds, now.descents, now.anchor_objective = BOUND, 0, 0, np.inf
            now.work += 20 * node.x.size + 2000
        elif now.phase == BOUND:
            outcome = bound_node(A, loss, env, gram, anchor, node, s, now)
            if outcome == PAUSED or outcome == STALE_METRIC:  # noqa: SIM109 (compiles faster than `in`)
                return outcome
            now.phase = BRANCH
            if outcome == PRUNED:
                continue
            whole = _round(env, node, now, proposal)
            if whole and now.laxity > 0.0:
                # The relaxation may be tight here. Once the proposal is fitted, an accurate solve closes the node.
                now.phase, now.laxity = BOUND, 0.0
            if whole or now.fitting_work <= now.work:
                return PROPOSAL
        else:
            size = choose_group(A, env, gram, node, b, now) if now.groups else 0
            if size == 0:
                size = choose_variable(env, gram.diagonal, node, b, now)
            if size == 0 and not now.leaf:
                # The last coordinates may have been fixed after the last solve.
                now.phase, now.laxity, now.leaf = BOUND, 0.0, 1
                continue
            if size == 0:
                # Only rounding error keeps this leaf open. Its bound stays in force.
                now.floor, now.phase = min(now.floor, now.bound), CLOSED
                continue
            _split(p, node, b, now, size)
            if now.phase == ENTER and not pool.depth_first(p, now):
                pool.push(p, node, now, now.bound)
                now.phase = CLOSED
    return PAUSED
