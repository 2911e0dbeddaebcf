"""Bound one node: minimise a quadratic model of its relaxation, take the dual value, and move the model if need be.

The model's own residual is the dual point. It meets the optimality conditions exactly, so the bound errs only to
second order.
"""

from enum import IntEnum

import numpy as np

from brexbench.kernels.jit import kernel
from brexbench.kernels.matrix import multiply
from brexbench.kernels.state import State
from brexbench.kernels.vectors import copy, dot
from brexbench.model import losses
from brexbench.search.tree.bounds import certificate, rounding
from brexbench.search.tree.bounds.certificate import Certificate
from brexbench.search.tree.bounds.rounding import Dual
from brexbench.search.tree.nodes import log
from brexbench.search.tree.nodes.node import Node, live
from brexbench.search.tree.relax.active_set import ActiveSet, busy, descend, survey
from brexbench.search.tree.relax.envelope import Envelope, conjugate_of_penalty, penalty, relaxed_size, set_price, weigh
from brexbench.search.tree.relax.quadratic import Quadratic, follow, outdate, refresh, update

# Limits for a node whose solve does not converge. It is then split with the bound that it has.
_MOST_ROUNDS, _MOST_DESCENTS, _MOST_HALVINGS = 120, 2000, 40
# After this many moves of the anchor, the weights of H are too far from f″.
_SLOW_ROUNDS = 8
# A node within this many prices of the cutoff is solved to this share of its gap. One that is farther will wait on
# the heap, which needs a sharp bound: it is solved to a share of the price.
NEAR, _NEAR_SHARE, _FAR_SHARE = 2.0, 0.3, 0.04
# Past the cutoff, a model that is not F itself is solved to this share of its lead.
_LEAD_SHARE = 0.3
# Shares of the cutoff: a gain that is rounding noise, and the accuracy of a node that is solved to the end.
_NOISE, _ACCURACY = 1e-26, 1e-10
# The work of a row's logarithms and exponentials.
_ROW_WORK = 60
# Under a limit on the size, a node's price is changed this often at most, until the relaxed size is this near to the
# limit. Fills go about as price^(−1/_ELASTICITY), and a step changes the price by a factor of at most _PRICE_STEP.
_MOST_REPRICINGS, _SIZE_ACCURACY, _ELASTICITY, _PRICE_STEP = 3, 0.1, 1.5, 4.0
# Prices this close, as after storage in single precision, are the same.
_SAME_PRICE = 1e-6
# A node is solved with H in single precision if that costs at most this share of a price, and while it has taken no
# more than this many descents. It is solved again in double if its gap is within this many times that cost.
_MOST_BLUR, _SINGLE_DESCENTS, _CLEAR = 0.02, 24, 2.0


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
    least_price: float = 0.0
    limited: bool = False  # whether a limit on the size makes the price a multiplier that each node has to find
    sensitivity: float = 0.0  # Σ lengths·box over the columns with no ridge, by which an error in c is multiplied
    rough: bool = True  # whether to stop once branching is certain
    rounds: int = 0
    repricings: int = 0
    anchor_objective: float = np.inf  # of this node's relaxation
    moved: float = 0.0  # how far the last u was rounded for a proof
    margin: float = 0.0  # about how much of the deficit may be rounding error


@kernel
def _blur(b: Bounder, node: Node) -> float:
    """About how much of the bound at x single precision would cost."""
    env, lengths, span, sensitivity, softness = b.env, b.proof.lengths, 0.0, 0.0, 0.0
    for column in live(node):
        j = np.uint64(column)
        if node.x[j] != 0.0:
            span += lengths[j] * abs(node.x[j])
            if env.ridge[j] > 0.0:
                sensitivity += lengths[j] * max(abs(node.x[j]), env.knee[0, j], env.knee[1, j])
                softness += lengths[j] ** 2 * env.inverse_ridge[j]
            else:
                sensitivity += lengths[j] * max(env.upper[j], -env.lower[j])
    error = rounding.SINGLE * span * (1 + b.proof.log.active) + b.moved
    return error * (span + sensitivity + error * softness)


@kernel
def _set_precision(b: Bounder, node: Node, single: bool) -> None:
    if b.model.gram.single and not single:
        b.active.factor.size, b.active.refinements = 0, 0
    b.model.gram.single = single
    if not b.model.exact:
        refresh(b.model, live(node))


@kernel
def begin(b: Bounder, node: Node) -> None:
    b.rough, b.rounds, b.repricings, b.anchor_objective, b.active.descents = True, 0, 0, np.inf, 0
    node.price = max(node.price, b.least_price) if b.limited else b.least_price
    if not abs(node.price - b.env.price) <= _SAME_PRICE * node.price:
        set_price(b.env, node.price)
    _set_precision(b, node, b.model.gram.has_singles and _blur(b, node) < _MOST_BLUR * b.env.price)


@kernel
def _tolerance(b: Bounder, gap: float) -> float:
    """How roughly a node may be solved that is about `gap` short of being pruned."""
    return b.rough * (_NEAR_SHARE * gap if gap < NEAR * b.env.price else _FAR_SHARE * b.env.price)


@kernel
def _assess(b: Bounder, node: Node, dual: Dual) -> None:
    if b.proof.log.active:
        dual = rounding.as_stored(dual, b.model, b.proof.lengths, b.moved * b.model.gram.single)
    certificate.assess(b.proof, node, dual.conjugate, b.model.trial.c, dual.error)
    b.margin = dual.margin + dual.error * b.sensitivity * (not b.model.gram.single)


@kernel
def _solve_model(b: Bounder, node: Node) -> bool:
    """Minimise the model until it is clear on which side of the cutoff it ends. If it is F, assess the node too.

    Return False if a pause came first.
    """
    model, proof, c, meter, settled = b.model, b.proof, b.model.trial.c, b.model.gram.meter, False
    while True:
        if model.gram.single and (not b.rough or b.active.descents > _SINGLE_DESCENTS):
            _set_precision(b, node, False)
        settled |= b.active.descents >= _MOST_DESCENTS
        value = conjugate = 0.0
        if settled:
            value = update(model)
            conjugate = rounding.model_conjugate(model, value)
        else:
            follow(model)
        survey(b.active, b.env, node, c)
        if not settled:
            weigh(b.env, b.active.covers, node)
        else:
            dual = conjugate - conjugate_of_penalty(b.env, b.active.covers, node, c, busy(b.active))
            primal = value + penalty(b.env, b.active.covers, node, busy(b.active))
            # What the relaxation must reach for the node to be pruned at the size that was last critical.
            k = min(proof.critical, proof.most)
            target = proof.targets[k] + b.env.price * k
            enough = max(_tolerance(b, target - primal), 0.0 if model.exact else _LEAD_SHARE * (dual - target))
            solved = primal - dual <= enough
            done = solved or meter.work >= meter.pause
            if model.exact and (done or dual >= target or not proof.linear):
                _assess(b, node, rounding.from_gram(model, proof.lengths, conjugate))
                done |= node.bound >= proof.cutoff
            if done:
                return solved
        negligible = _NOISE * proof.cutoff if settled else -1.0
        if b.active.descents >= _MOST_DESCENTS or not descend(b.active, b.env, model.gram, node, c, negligible):
            if model.exact:
                _assess(b, node, rounding.from_gram(model, proof.lengths, conjugate))
            return True
        settled = True


@kernel
def _reprice(b: Bounder, node: Node) -> bool:
    """Move the price toward the one at which the relaxation has just the largest allowed size. Return if it moved."""
    if not b.limited or b.repricings >= _MOST_REPRICINGS:
        return False
    least, more = relaxed_size(b.env, b.active.covers, node)
    room = b.proof.most - least
    if room <= 0 or abs(more - room) <= _SIZE_ACCURACY:
        return False
    change = min(max((more / room) ** _ELASTICITY, 1 / _PRICE_STEP), _PRICE_STEP)
    node.price = max(b.env.price * change, b.least_price)
    if not abs(node.price - b.env.price) > _SAME_PRICE * node.price:
        return False
    set_price(b.env, node.price)
    b.repricings, b.anchor_objective = b.repricings + 1, np.inf
    return True


@kernel
def _move_anchor(b: Bounder, node: Node, value: float) -> None:
    """Anchor the model at x, where F is `value`; or part of the way there, if x is worse than the present anchor."""
    model, A = b.model, b.model.gram.A
    anchor, trial = model.anchor, model.trial
    for halvings in range(_MOST_HALVINGS):
        objective = value + penalty(b.env, b.active.covers, node, live(node))
        if objective <= b.anchor_objective * (1.0 + 1e-12) or halvings == _MOST_HALVINGS - 1:
            break
        for j in live(node):
            trial.x[j] = 0.5 * (trial.x[j] + anchor.x[j])
        multiply(A, live(node), trial.x, trial.z)
        value = losses.evaluate(model.loss, trial.z, trial.u, model.curvature)
    copy(anchor.x, trial.x)
    copy(anchor.z, trial.z)
    copy(anchor.u, trial.u)
    outdate(model)
    refresh(model, live(node))
    copy(trial.c, anchor.c)
    model.anchor_loss, model.tracked, b.anchor_objective = value, False, objective


@kernel
def _find_point(b: Bounder, node: Node) -> float:
    """Assess the node at the model's residual, unless `_solve_model` has. Return −F*(−u), or −∞ if u gives no bound."""
    model, gram, steps = b.model, b.model.gram, b.proof.log
    if model.exact:
        if steps.active:
            log.set_x(steps, node.x, gram.single)
        return 0.0
    anchor, z, u = model.anchor, model.trial.z, model.trial.u
    multiply(gram.A, live(node), node.x, z)
    gram.meter.work += (b.active.movers + _ROW_WORK) * z.size
    for m in range(z.size):
        u[m] = anchor.u[m] - gram.weights[m] * (z[m] - anchor.z[m])
    if steps.active:
        moved = log.set_u(steps, u, model.loss.weights, gram.single)
        b.moved = moved if gram.single else b.moved
    dual = rounding.from_residual(model, b.proof.lengths)
    if dual.conjugate > -np.inf:
        _assess(b, node, dual)
    return dual.conjugate + dual.margin


@kernel
def _fix(b: Bounder, node: Node) -> bool:
    """Draw all conclusions from the last point. Return whether x must move."""
    fixings = b.proof.fixings
    certificate.accept(b.proof, node)
    moved = certificate.fix(b.proof, node)
    if b.proof.fixings > fixings:
        b.anchor_objective = np.inf
    return moved


@kernel
def bound_node(b: Bounder, node: Node) -> Outcome:
    """Raise node.bound until the node is pruned, or clearly cannot be. After a pause, call it again.

    A proof must store each point that is used. So while one is written, a solve uses only the point at which it ends.
    """
    model, proof, gram, steps = b.model, b.proof, b.model.gram, b.proof.log
    z, u, at_anchor = model.trial.z, model.trial.u, False
    while b.rounds < _MOST_ROUNDS and node.bound < proof.cutoff:
        if log.nearly_full(steps):
            return Outcome.PAUSED
        paused = not at_anchor and not _solve_model(b, node)
        conjugate = _find_point(b, node)
        if node.bound >= proof.cutoff:
            log.end_step(steps, log.Step.BOUND, node.name, steps.relaxation)
            break
        usable = conjugate > -np.inf and (at_anchor or not steps.active)
        if usable and (_fix(b, node) or node.bound >= proof.cutoff):
            at_anchor = False
            continue
        if paused:
            return Outcome.PAUSED
        if at_anchor:
            at_anchor = False
            continue
        value, solved = 0.0, True
        if not model.exact:
            product = dot(u, z)
            value = losses.evaluate(model.loss, z, u, model.curvature)
            # The relaxation's minimum is within this Fenchel-Young gap of what the model gave.
            solved = value + product - conjugate <= max(2.0 * _tolerance(b, proof.deficit), _ACCURACY * proof.cutoff)
        if solved and gram.single and not proof.deficit > _CLEAR * _blur(b, node):
            _set_precision(b, node, False)
            continue
        if solved:
            if _reprice(b, node) or (steps.active and _fix(b, node)):
                continue
            break
        # A model that leaves the conjugate's domain gives no bound, but the anchor itself always does.
        at_anchor = conjugate == -np.inf and b.rounds > 1
        _move_anchor(b, node, value)
        b.rounds += 1
        if b.rounds >= _SLOW_ROUNDS and b.rounds % 2 == 0:
            return Outcome.STALE_METRIC
    return Outcome.PRUNED if node.bound >= proof.cutoff else Outcome.SOLVED
