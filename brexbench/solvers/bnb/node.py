"""Bound one node: minimise a quadratic model of its relaxation, take the dual value, and move the model if need be.

The model's own residual, u = anchor.residual − W·(Ax − anchor.z), is the dual point. Its c = Aᵀu is known from the
rows of H without touching A, and meets the optimality conditions exactly, so the bound errs only to second order.
"""

from typing import Any

import numpy as np

from brexbench.jit import Ints, kernel
from brexbench.model import losses
from brexbench.model.matrix import Matrix, correlate, multiply
from brexbench.solvers.bnb import bound
from brexbench.solvers.bnb.active_set import minimise, weigh_groups
from brexbench.solvers.bnb.state import FREE, NONZERO, ActiveSet, Anchor, Envelope, Gram, Node

PRUNED, SOLVED, PAUSED, STALE_METRIC = range(4)
_MOST_ROUNDS = 120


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
def bound_node(
    A: Matrix, loss: losses.Loss, env: Envelope, gram: Gram, anchor: Anchor, node: Node, s: ActiveSet, now: Any
) -> int:
    """Raise now.bound until the node is pruned, or clearly cannot be. After a pause, call it again."""
    x, c, z, u = node.x, node.c, anchor.trial_z, anchor.trial_residual
    at_anchor = False
    while now.rounds < _MOST_ROUNDS:
        finished = at_anchor or minimise(A, env, gram, anchor, node, s, now, 1e-22 * now.upper)
        live = node.live[: now.live]
        conjugate, error = -np.inf, np.inf
        if now.quadratic:
            conjugate, error = now.anchor_loss, 0.0
            for j in range(x.size):
                conjugate += c[j] * x[j] - 0.5 * (c[j] + anchor.c[j]) * (x[j] - anchor.x[j])
        else:
            multiply(A, live, x, z)
            now.work += (now.moving + 60) * z.size
            if now.anchored:
                for m in range(z.size):
                    u[m] = anchor.residual[m] - gram.weights[m] * (z[m] - anchor.z[m])
                conjugate = losses.dual_value(loss, u)
        if conjugate > -np.inf:
            dual = conjugate + bound.penalty_part(env, node, now)
            if dual > now.bound:
                now.bound = dual
            if now.bound >= now.cutoff:
                return PRUNED
            if bound.fix(node, now, dual):
                now.anchor_objective, at_anchor = np.inf, False
                continue
        if not finished:
            return PAUSED
        if now.quadratic:
            return SOLVED
        if at_anchor:
            at_anchor = False
            continue
        product = 0.0
        for m in range(z.size):
            product += u[m] * z[m]
        value = losses.evaluate(loss, z, u, anchor.curvature)
        if conjugate > -np.inf:
            # The relaxation's minimum is within this Fenchel-Young gap of the dual value.
            error = value + product - conjugate
            if error <= max(now.patience * (now.cutoff - now.bound), 1e-10 * now.upper):
                return SOLVED
        live = node.live[: now.live]
        objective = value + _penalty(env, node, s.stage, now)
        for _ in range(40):
            if objective <= now.anchor_objective * (1.0 + 1e-12):
                break
            for j in live:
                x[j] = 0.5 * (x[j] + anchor.x[j])
            for m in range(z.size):
                z[m] = 0.5 * (z[m] + anchor.z[m])
            value = losses.evaluate(loss, z, u, anchor.curvature)
            objective = value + _penalty(env, node, s.stage, now)
        # A model that leaves the conjugate's domain gives no bound, but the anchor itself always does.
        at_anchor = now.anchored == 1 and conjugate == -np.inf and now.rounds > 1
        correlate(A, live, u, c)
        now.work += A.values.size * live.size / x.size
        for j in range(x.size):
            anchor.x[j], anchor.c[j] = x[j], c[j]
        for m in range(z.size):
            anchor.z[m], anchor.residual[m] = z[m], u[m]
        now.anchor_objective, now.anchored = objective, 1
        now.rounds += 1
        if now.rounds >= 6 and now.rounds % 2 == 0:
            return STALE_METRIC
    return SOLVED
