"""Bound one node: minimise a quadratic model of its relaxation, take the dual value, and move the model if need be.

The model's own residual is the dual point. It meets the optimality conditions exactly, so the bound errs only to
second order.
"""

from enum import IntEnum

import numpy as np

from brexbench.kernels.jit import kernel
from brexbench.kernels.matrix import correlate, multiply
from brexbench.kernels.state import State
from brexbench.kernels.vectors import copy, dot
from brexbench.model import losses
from brexbench.search.tree import certificate
from brexbench.search.tree.active_set import ActiveSet, descend
from brexbench.search.tree.certificate import Certificate
from brexbench.search.tree.envelope import Envelope, penalty
from brexbench.search.tree.node import Node, live
from brexbench.search.tree.quadratic import Quadratic, update

# Limits for a node whose solve does not converge. It is then split with the bound that it has.
_MOST_ROUNDS, _MOST_DESCENTS, _MOST_HALVINGS = 120, 2000, 40
# After this many moves of the anchor, the weights of H are too far from f″.
_SLOW_ROUNDS = 8
# A node within this many prices of the cutoff is solved to this share of its gap. One that is farther will wait on
# the heap, which needs a sharp bound: it is solved to a share of the price.
NEAR, _NEAR_SHARE, _FAR_SHARE = 2.0, 0.2, 0.03
# Past the cutoff, a model that is not F itself is solved to this share of its lead.
_LEAD_SHARE = 0.3
# Shares of the cutoff: a gain that is rounding noise, and the accuracy of a node that is solved to the end.
_NOISE, _ACCURACY = 1e-26, 1e-10


class Outcome(IntEnum):
    PRUNED = 0
    SOLVED = 1
    PAUSED = 2
    STALE_METRIC = 3


class Bounder(State):
    model: Quadratic
    env: Envelope
    active: ActiveSet
    proof: Certificate
    rough: bool = True  # whether to stop once branching is certain
    rounds: int = 0
    anchor_objective: float = np.inf  # of this node's relaxation


@kernel
def begin(b: Bounder) -> None:
    b.rough, b.rounds, b.anchor_objective, b.active.descents = True, 0, np.inf, 0


@kernel
def _tolerance(b: Bounder, value: float) -> float:
    """How roughly a node of about this value may be solved."""
    gap, price = b.proof.cutoff - value, b.env.price
    return b.rough * (_NEAR_SHARE * gap if gap < NEAR * price else _FAR_SHARE * price)


@kernel
def _solve_model(b: Bounder, node: Node) -> float:
    """Minimise the model until it is clear on which side of the cutoff it ends. Return its own −F*(−u)."""
    model, proof, c, meter, settled = b.model, b.proof, b.model.trial.c, b.model.gram.meter, False
    while True:
        value = update(model)
        conjugate = value + dot(c, node.x)
        if settled:
            dual = conjugate + certificate.penalty_part(proof, b.env, node, c)
            primal = value + penalty(b.env, b.active.groups, node)
            if (model.exact and dual >= proof.cutoff) or meter.work >= meter.pause:
                return conjugate
            if primal - dual <= max(_tolerance(b, primal), _LEAD_SHARE * (dual - proof.cutoff)):
                return conjugate
        negligible = _NOISE * proof.cutoff if settled else -1.0
        if b.active.descents >= _MOST_DESCENTS or not descend(b.active, b.env, model.gram, node, c, negligible):
            return conjugate
        settled = True


@kernel
def _move_anchor(b: Bounder, node: Node, value: float) -> None:
    """Anchor the model at x, where F is `value`; or part of the way there, if x is worse than the present anchor."""
    model, A = b.model, b.model.gram.A
    anchor, trial = model.anchor, model.trial
    for halvings in range(_MOST_HALVINGS):
        objective = value + penalty(b.env, b.active.groups, node)
        if objective <= b.anchor_objective * (1.0 + 1e-12) or halvings == _MOST_HALVINGS - 1:
            break
        for j in live(node):
            trial.x[j] = 0.5 * (trial.x[j] + anchor.x[j])
        multiply(A, live(node), trial.x, trial.z)
        value = losses.evaluate(model.loss, trial.z, trial.u, model.curvature)
    correlate(A, live(node), trial.u, trial.c)
    model.gram.meter.work += A.values.size * node.lives / node.x.size
    copy(anchor.x, trial.x)
    copy(anchor.z, trial.z)
    copy(anchor.u, trial.u)
    copy(anchor.c, trial.c)
    model.anchor_loss, model.anchored, b.anchor_objective = value, True, objective


@kernel
def bound_node(b: Bounder, node: Node) -> Outcome:
    """Raise node.bound until the node is pruned, or clearly cannot be. After a pause, call it again."""
    model, proof, gram = b.model, b.proof, b.model.gram
    anchor, z, u, at_anchor, conjugate = model.anchor, model.trial.z, model.trial.u, False, -np.inf
    while b.rounds < _MOST_ROUNDS:
        if not at_anchor:
            conjugate = _solve_model(b, node)
        if not model.exact:
            multiply(gram.A, live(node), node.x, z)
            gram.meter.work += (b.active.movers + 60) * z.size
            for m in range(z.size):
                u[m] = anchor.u[m] - gram.weights[m] * (z[m] - anchor.z[m])
            conjugate = losses.dual_value(model.loss, u) if model.anchored else -np.inf
        if conjugate > -np.inf:
            dual, fixings = conjugate + certificate.penalty_part(proof, b.env, node, model.trial.c), proof.fixings
            node.bound = max(node.bound, dual)
            if node.bound >= proof.cutoff:
                return Outcome.PRUNED
            moved = certificate.fix(proof, node, dual)
            if proof.fixings > fixings:
                b.anchor_objective = np.inf
            if moved:
                at_anchor = False
                continue
        if gram.meter.work >= gram.meter.pause and not at_anchor:
            return Outcome.PAUSED
        if model.exact:
            return Outcome.SOLVED
        if at_anchor:
            at_anchor = False
            continue
        product = dot(u, z)
        value = losses.evaluate(model.loss, z, u, model.curvature)
        # The relaxation's minimum is within this Fenchel-Young gap of what the model gave.
        if value + product - conjugate <= max(2.0 * _tolerance(b, node.bound), _ACCURACY * proof.cutoff):
            return Outcome.SOLVED
        # A model that leaves the conjugate's domain gives no bound, but the anchor itself always does.
        at_anchor = conjugate == -np.inf and b.rounds > 1
        _move_anchor(b, node, value)
        b.rounds += 1
        if b.rounds >= _SLOW_ROUNDS and b.rounds % 2 == 0:
            return Outcome.STALE_METRIC
    return Outcome.SOLVED
