"""Bound one node: minimise a quadratic model of its relaxation, take the dual value, and move the model if need be.

The model's own residual, u = anchor.residual − W·(Ax − anchor.z), is the dual point. Its c = Aᵀu is known from the
rows of H without touching A, and meets the optimality conditions exactly, so the bound errs only to second order.
"""

from typing import Any

import numpy as np

from brexbench.kernels.jit import Ints, kernel
from brexbench.kernels.matrix import Matrix, correlate, multiply
from brexbench.kernels.vectors import copy, dot
from brexbench.model import losses
from brexbench.search.tree import bound
from brexbench.search.tree.active_set import descend, update_gradient, weigh_groups
from brexbench.search.tree.state import FREE, NONZERO, ActiveSet, Anchor, Envelope, Gram, Node

PRUNED, SOLVED, PAUSED, STALE_METRIC = range(4)
_MOST_ROUNDS, _MOST_DESCENTS = 120, 2000


@kernel
def _penalty(env: Envelope, node: Node, stages: Ints, now: Any) -> float:
    """The node's convex penalty at x, as `active_set` models it."""
    total = weigh_groups(env, node, stages, node.top, node.held[: now.held])
    for j in node.live[: now.live]:
        t, side = abs(node.x[j]), int(node.x[j] < 0.0)
        if t > 0.0:
            curved = t if node.marks[j] == NONZERO else max(t - env.knee[side, j], 0.0)
            total += 0.5 * env.lambda2[j] * curved**2 + (env.slope[side, j] * t if node.marks[j] == FREE else 0.0)
    return total


@kernel
def _tolerance(now: Any, value: float) -> float:
    """How roughly a node of about this value may be solved. One that will wait on the heap needs a sharp bound."""
    gap = now.cutoff - value
    return now.laxity * (0.2 * gap if gap < 2.0 * now.lambda0 else 0.03 * now.lambda0)


@kernel
def _solve_model(A: Matrix, env: Envelope, gram: Gram, anchor: Anchor, node: Node, s: ActiveSet, now: Any) -> float:
    """Minimise the model until it is clear on which side of the cutoff it ends. Return its own −F*(−u)."""
    x, c, settled = node.x, node.c, False
    while True:
        update_gradient(A, gram, anchor, node, s.violators, now)
        value = now.anchor_loss
        for j in range(x.size):
            value -= 0.5 * (c[j] + anchor.c[j]) * (x[j] - anchor.x[j])
        conjugate = value + dot(c, x)
        if settled:
            dual = conjugate + bound.penalty_part(env, node, now)
            primal = value + _penalty(env, node, s.stage, now)
            if now.quadratic and dual >= now.cutoff:
                return conjugate
            if primal - dual <= max(_tolerance(now, primal), 0.3 * (dual - now.cutoff)) or now.work >= now.pause:
                return conjugate
        now.descents += 1
        if now.descents > _MOST_DESCENTS or not descend(A, env, gram, node, s, now, settled):
            return conjugate
        settled = True


@kernel
def _move_anchor(A: Matrix, loss: losses.Loss, env: Envelope, anchor: Anchor, node: Node, s: ActiveSet, now: Any,
                 value: float) -> None:  # fmt: skip
    """Anchor the model at x, where F is `value`; or part of the way there, if x is worse than the present anchor."""
    x, z, u, live = node.x, anchor.trial_z, anchor.trial_residual, node.live[: now.live]
    for attempt in range(40):
        objective = value + _penalty(env, node, s.stage, now)
        if objective <= now.anchor_objective * (1.0 + 1e-12) or attempt == 39:
            break
        for j in live:
            x[j] = 0.5 * (x[j] + anchor.x[j])
        multiply(A, live, x, z)
        value = losses.evaluate(loss, z, u, anchor.curvature)
    correlate(A, live, u, node.c)
    now.work += A.values.size * live.size / x.size
    copy(anchor.x, x)
    copy(anchor.c, node.c)
    copy(anchor.z, z)
    copy(anchor.residual, u)
    now.anchor_loss, now.anchor_objective, now.anchored = value, objective, 1


@kernel
def bound_node(
    A: Matrix, loss: losses.Loss, env: Envelope, gram: Gram, anchor: Anchor, node: Node, s: ActiveSet, now: Any
) -> int:
    """Raise now.bound until the node is pruned, or clearly cannot be. After a pause, call it again."""
    z, u, at_anchor, conjugate = anchor.trial_z, anchor.trial_residual, False, -np.inf
    while now.rounds < _MOST_ROUNDS:
        if not at_anchor:
            conjugate = _solve_model(A, env, gram, anchor, node, s, now)
        if not now.quadratic:
            multiply(A, node.live[: now.live], node.x, z)
            now.work += (now.moving + 60) * z.size
            for m in range(z.size):
                u[m] = anchor.residual[m] - gram.weights[m] * (z[m] - anchor.z[m])
            conjugate = losses.dual_value(loss, u) if now.anchored else -np.inf
        if conjugate > -np.inf:
            dual = conjugate + bound.penalty_part(env, node, now)
            if dual > now.bound:
                now.bound = dual
            if now.bound >= now.cutoff:
                return PRUNED
            if bound.fix(node, now, dual):
                at_anchor = False
                continue
        if now.work >= now.pause and not at_anchor:
            return PAUSED
        if now.quadratic:
            return SOLVED
        if at_anchor:
            at_anchor = False
            continue
        product = dot(u, z)
        value = losses.evaluate(loss, z, u, anchor.curvature)
        # The relaxation's minimum is within this Fenchel-Young gap of what the model gave.
        if value + product - conjugate <= max(2.0 * _tolerance(now, now.bound), 1e-10 * now.upper):
            return SOLVED
        # A model that leaves the conjugate's domain gives no bound, but the anchor itself always does.
        at_anchor = conjugate == -np.inf and now.rounds > 1
        _move_anchor(A, loss, env, anchor, node, s, now, value)
        now.rounds += 1
        if now.rounds >= 8 and now.rounds % 2 == 0:
            return STALE_METRIC
    return SOLVED
