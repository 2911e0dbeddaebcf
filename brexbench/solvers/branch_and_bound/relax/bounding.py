"""Bound one node: minimise a quadratic model of its relaxation, take the dual value, and move the model if need be.

The model's own residual is the dual point. It meets the optimality conditions exactly, so the bound errs only to
second order. Rows in which it leaves the conjugate's domain are clipped, which costs little as they are saturated.
"""

from enum import IntEnum

import numpy as np

from brexbench.core import losses
from brexbench.core.kernels.jit import Floats, kernel
from brexbench.core.kernels.matrix import multiply
from brexbench.core.kernels.state import State
from brexbench.core.kernels.vectors import copy, dot
from brexbench.solvers.branch_and_bound.bounds import certificate, rounding
from brexbench.solvers.branch_and_bound.bounds.certificate import Certificate
from brexbench.solvers.branch_and_bound.bounds.rounding import Dual
from brexbench.solvers.branch_and_bound.nodes import log
from brexbench.solvers.branch_and_bound.nodes.node import Node, held, live
from brexbench.solvers.branch_and_bound.relax.active_set import ActiveSet, busy, descend, survey
from brexbench.solvers.branch_and_bound.relax.envelope import (
    Envelope,
    conjugate_of_penalty,
    penalty,
    relaxed_size,
    set_price,
    weigh,
)
from brexbench.solvers.branch_and_bound.relax.quadratic import (
    Quadratic,
    correct,
    correlate_residual,
    follow,
    outdate,
    refresh,
    residual,
    update,
)

# Limits for a node whose solve does not converge. It is then split with the bound that it has.
_MOST_ROUNDS, _MOST_DESCENTS, _MOST_HALVINGS, _MOST_WIDENINGS = 120, 2000, 40, 100
# A node seldom moves the anchor more than the first number of times. After the second, the weights of H are too far
# from f″. They are renewed once the moves beyond the usual have cost as much as that will.
_USUAL_ROUNDS, _SLOW_ROUNDS = 4, 8
# A node within this many prices of the cutoff is solved to this share of its gap. One that is farther will wait on
# the heap, which needs a sharp bound: it is solved to a share of the price.
NEAR, _NEAR_SHARE, _FAR_SHARE = 2.0, 0.3, 0.04
# Past the cutoff, a model that is not F itself, or lacks columns, is solved to this share of its lead.
_LEAD_SHARE = 0.3
# Shares of the cutoff: a gain that is rounding noise, and the accuracy of a node that is solved to the end.
_NOISE, _ACCURACY = 1e-26, 1e-10
# The work of a row's logarithms and exponentials.
_ROW_WORK = 60
# Under a limit on the size, a node's price is changed this often at most, until the relaxed size is this near to the
# limit. Fills go about as price^(−1/_ELASTICITY), and a step changes the price by a factor of at most _PRICE_STEP.
_MOST_REPRICINGS, _SIZE_ACCURACY, _ELASTICITY, _PRICE_STEP = 3, 0.1, 1.5, 4.0
# A curved loss flattens as a model grows, so its fills follow the price more keenly, and that step would overshoot.
_CURVED_ELASTICITY = 0.8
# Prices this close, as after storage in single precision, are the same.
_SAME_PRICE = 1e-6
# A node is solved with H in single precision if that costs at most this share of a price, and while it has taken no
# more than this many descents a round. It is solved in double if its gap is within this many times that cost.
_MOST_BLUR, _SINGLE_DESCENTS, _CLEAR = 0.02, 24, 2.0


class Outcome(IntEnum):
    PRUNED = 0
    SOLVED = 1
    PAUSED = 2
    STALE_METRIC = 3
    WINDOW = 4  # it lacks columns


class Bounder(State):
    model: Quadratic
    env: Envelope
    active: ActiveSet
    proof: Certificate
    least_price: float = 0.0
    target: float = 0.0  # what the relaxation must reach for the node to be pruned at the size that was last critical
    lead: float = 0.0  # by how much the model's relaxation is past that
    error: float = 0.0  # of the last c
    renewal_work: float = 0.0  # about what it takes to renew the weights of H
    slow_work: float = 0.0  # what slow rounds have taken since they were
    curved: bool  # whether the loss is
    limited: bool = False  # whether a limit on the size makes the price a multiplier that each node has to find
    restricted: bool = False  # to a working set: a node is then pruned by a good point, and not the first that will do
    fixing: bool = True  # see `Restriction`
    sensitivity: float = 0.0  # Σ lengths·box over the columns with no ridge, by which an error in c is multiplied
    rough: bool = True  # whether to stop once branching is certain
    rounds: int = 0
    repricings: int = 0
    widenings: int = 0
    missed: bool = False  # whether the last point gave too much profit to columns outside the window
    anchor_objective: float = np.inf  # of this node's relaxation
    margin: float = 0.0  # about how much of the deficit may be rounding error


@kernel
def _blur(b: Bounder, node: Node) -> float:
    """About how much of the bound at x single precision would cost."""
    env = b.env
    lengths = b.proof.lengths
    span = 0.0
    sensitivity = 0.0
    softness = 0.0
    for column in live(node):
        j = np.uint64(column)
        if node.x[j] != 0.0:
            span += lengths[j] * abs(node.x[j])
            if env.ridge[j] > 0.0:
                sensitivity += lengths[j] * max(abs(node.x[j]), env.knee[0, j], env.knee[1, j])
                softness += lengths[j] ** 2 * env.inverse_ridge[j]
            else:
                sensitivity += lengths[j] * max(env.upper[j], -env.lower[j])
    error = rounding.SINGLE * span * (1 + b.proof.log.active) if b.model.exact else b.error
    return error * (span * b.model.exact + sensitivity + error * softness)


@kernel
def _set_precision(b: Bounder, node: Node, single: bool) -> None:
    if b.model.gram.single and not single:
        b.active.factor.size = 0
        b.active.refinements = 0
    b.model.gram.single = single
    if not b.model.exact:
        refresh(b.model, live(node))


@kernel
def begin(b: Bounder, node: Node) -> None:
    b.rough = True
    b.rounds = 0
    b.repricings = 0
    b.widenings = 0
    b.missed = False
    b.anchor_objective = np.inf
    b.active.descents = 0
    b.error = 0.0
    node.price = max(node.price, b.least_price) if b.limited else b.least_price
    if not abs(node.price - b.env.price) <= _SAME_PRICE * node.price:
        set_price(b.env, node.price)
    _set_precision(b, node, b.model.gram.has_singles and _blur(b, node) < _MOST_BLUR * b.env.price)


@kernel
def _tolerance(b: Bounder, gap: float) -> float:
    """How roughly a node may be solved that is about `gap` short of being pruned."""
    return b.rough * (_NEAR_SHARE * gap if gap < NEAR * b.env.price else _FAR_SHARE * b.env.price)


@kernel
def _assess(b: Bounder, node: Node, dual: Dual, c: Floats, moved: float) -> None:
    if b.proof.log.active:
        dual = rounding.as_stored(dual, b.model, b.proof.lengths, moved)
    certificate.assess(b.proof, node, dual.conjugate, c, dual.error)
    b.error = dual.error
    b.margin = dual.margin + dual.error * b.sensitivity * (not b.model.gram.single)


@kernel
def _solve_model(b: Bounder, node: Node) -> bool:
    """Minimise the model until it is clear on which side of the cutoff it ends. If it is F, assess the node too.

    Return False if a pause came first.
    """
    model = b.model
    proof = b.proof
    c = b.model.trial.c
    meter = b.model.gram.meter
    settled = False
    single_descents = _SINGLE_DESCENTS if model.exact else _SINGLE_DESCENTS * _USUAL_ROUNDS
    while True:
        if model.gram.single and (not b.rough or b.active.descents > single_descents):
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
            k = min(proof.critical, proof.most)
            target = b.target = proof.targets[k] + b.env.price * k
            hasty = model.exact and not b.restricted
            enough = max(_tolerance(b, target - primal), 0.0 if hasty else _LEAD_SHARE * (dual - target))
            b.lead = dual - target
            solved = primal - dual <= enough
            done = solved or meter.work >= meter.pause
            if model.exact and (done or (hasty and (dual >= target or not proof.linear))):
                _assess(b, node, rounding.from_gram(model, proof.lengths, conjugate), c, 0.0)
                done |= node.bound >= proof.cutoff
            if done:
                return solved
        negligible = _NOISE * proof.cutoff if settled else -1.0
        if b.active.descents >= _MOST_DESCENTS or not descend(b.active, b.env, model.gram, node, c, negligible):
            if model.exact:
                _assess(b, node, rounding.from_gram(model, proof.lengths, conjugate), c, 0.0)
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
    elasticity = _CURVED_ELASTICITY if b.curved else _ELASTICITY
    change = min(max((more / room) ** elasticity, 1 / _PRICE_STEP), _PRICE_STEP)
    node.price = max(b.env.price * change, b.least_price)
    if not abs(node.price - b.env.price) > _SAME_PRICE * node.price:
        return False
    set_price(b.env, node.price)
    b.repricings = b.repricings + 1
    b.anchor_objective = np.inf
    return True


@kernel
def _move_anchor(b: Bounder, node: Node, value: float) -> None:
    """Anchor the model at x, where F is `value`; or part of the way there, if x is worse than the present anchor."""
    model = b.model
    A = b.model.gram.A
    anchor = model.anchor
    trial = model.trial
    for halvings in range(_MOST_HALVINGS):
        objective = value + penalty(b.env, b.active.covers, node, live(node))
        if objective <= b.anchor_objective * (1.0 + 1e-12) or halvings == _MOST_HALVINGS - 1:
            break
        for j in live(node):
            trial.x[j] = 0.5 * (trial.x[j] + anchor.x[j])
        multiply(A, live(node), trial.x, trial.z)
        value = losses.evaluate(model.loss, trial.z, model.gradient, model.curvature)
    copy(anchor.x, trial.x)
    copy(anchor.z, trial.z)
    copy(anchor.u, model.gradient)
    outdate(model)
    refresh(model, live(node))
    copy(trial.c, anchor.c)
    model.anchor_loss = value
    model.tracked = False
    b.anchor_objective = objective


@kernel
def _assess_curved(b: Bounder, node: Node) -> tuple[bool, bool, float]:
    """Assess the node at the model's residual. Return whether that was done, whether it is solved, and F at x."""
    model = b.model
    proof = b.proof
    steps = b.proof.log
    z = model.trial.z
    u = model.trial.u
    clipped = residual(model, live(node))
    model.gram.meter.work += (b.active.movers + _ROW_WORK) * z.size
    moved = log.set_u(steps, u, model.loss.weights, model.gram.single) if steps.active else 0.0
    dual = rounding.conjugate_of_residual(model)
    value = losses.evaluate(model.loss, z, model.gradient, model.curvature)
    # The relaxation's minimum is within this Fenchel-Young gap of what the model gave.
    misfit = value + dot(u, z) - (dual.conjugate + dual.margin)
    if not misfit < np.inf:
        return False, False, value
    if model.gram.windowed:
        assessed, solved = _assess_from_columns(b, node, dual, misfit)
        return assessed, solved, value
    if clipped:
        correct(model, live(node))
    error = rounding.error_from_rows(model, proof.lengths)
    _assess(b, node, Dual(dual.conjugate, error, dual.margin), model.checked_c if clipped else model.trial.c, moved)
    if clipped:
        misfit = max(misfit, proof.deficit + b.lead)  # what the clipping has cost
    return True, misfit <= _enough(b, proof.deficit), value


@kernel
def _assess_from_columns(b: Bounder, node: Node, dual: Dual, misfit: float) -> tuple[bool, bool]:
    """With a window. Return whether the node was assessed, and whether it is solved on the window.

    That takes a pass over A, so it waits until the window's own columns show that the point is worth one.
    """
    model = b.model
    c = b.model.checked_c
    window = b.model.gram.owner[: b.model.gram.width]
    correlate_residual(model, window)
    deficit = b.target - dual.conjugate + conjugate_of_penalty(b.env, b.active.covers, node, c, window)
    solved = max(misfit, deficit + b.lead) <= _enough(b, deficit)
    if not (solved or deficit <= 0.0 or (b.rounds + 1) % _SLOW_ROUNDS == 0):
        return False, False
    correlate_residual(model, live(node))
    _assess(b, node, Dual(dual.conjugate, rounding.error_from_columns(model, b.proof.lengths), dual.margin), c, 0.0)
    b.missed = _profit_outside_window(b, node) > _enough(b, b.proof.deficit) and b.widenings < _MOST_WIDENINGS
    return True, solved


@kernel
def _profit_outside_window(b: Bounder, node: Node) -> float:
    """By how much those columns have lowered the last bound."""
    total = 0.0
    for column in live(node):
        j = np.uint64(column)
        total += max(b.proof.optional[j] - b.env.price, 0.0) if b.model.gram.slot[j] < 0 else 0.0
    return total


@kernel
def _lacks_columns(model: Quadratic, node: Node) -> bool:
    """Whether a column that is held, or is nonzero here or at the anchor, is outside the window."""
    slot = model.gram.slot
    lacks = False
    for item in held(node):
        lacks |= slot[item >> 1] < 0
    for j in range(slot.size):
        lacks |= (slot[j] < 0) & ((node.x[j] != 0.0) | (model.anchor.x[j] != 0.0))
    return lacks


@kernel
def _anchor_in_window(b: Bounder, node: Node) -> None:
    """A curved loss begins a node anchored at its start. That is cheap in a window, and saves a round or two."""
    model = b.model
    if b.curved and b.active.descents == 0:
        multiply(model.gram.A, live(node), node.x, model.trial.z)
        _move_anchor(b, node, losses.evaluate(model.loss, model.trial.z, model.gradient, model.curvature))
    refresh(model, live(node))


@kernel
def _enough(b: Bounder, gap: float) -> float:
    return max(2.0 * _tolerance(b, gap), _ACCURACY * b.proof.cutoff)


@kernel
def _fix(b: Bounder, node: Node) -> bool:
    """Draw all conclusions from the last point. Return whether x must move."""
    fixings = b.proof.fixings
    certificate.accept(b.proof, node)
    if not b.fixing:
        log.end_step(b.proof.log, log.Step.BOUND, node.name, b.proof.log.relaxation)
        return False
    moved = certificate.fix(b.proof, node)
    if b.proof.fixings > fixings:
        b.anchor_objective = np.inf
    return moved


@kernel
def bound_node(b: Bounder, node: Node) -> Outcome:
    """Raise node.bound until the node is pruned, or clearly cannot be. After a pause, call it again.

    A proof must store each point that is used. So while one is written, a solve uses only the point at which it ends.
    """
    model = b.model
    proof = b.proof
    gram = b.model.gram
    steps = b.proof.log
    while b.rounds < _MOST_ROUNDS and node.bound < proof.cutoff:
        if log.nearly_full(steps):
            return Outcome.PAUSED
        if gram.windowed:
            if b.missed or _lacks_columns(model, node):
                b.widenings = b.widenings + 1
                return Outcome.WINDOW
            _anchor_in_window(b, node)
        began = gram.meter.work
        paused = not _solve_model(b, node)
        assessed, solved, value = (True, True, 0.0) if model.exact else _assess_curved(b, node)
        if model.exact and steps.active:
            log.set_x(steps, node.x, gram.single)
        if node.bound >= proof.cutoff:
            log.end_step(steps, log.Step.BOUND, node.name, steps.relaxation)
            break
        if assessed and not steps.active and (_fix(b, node) or node.bound >= proof.cutoff):
            continue
        if paused:
            return Outcome.PAUSED
        if solved and b.missed:
            continue
        if solved and gram.single and not proof.deficit > _CLEAR * _blur(b, node):
            _set_precision(b, node, False)
            continue
        if solved:
            if _reprice(b, node) or (steps.active and _fix(b, node)):
                continue
            break
        _move_anchor(b, node, value)
        b.rounds += 1
        if b.rounds > _USUAL_ROUNDS:
            b.slow_work += gram.meter.work - began
        if b.rounds >= _SLOW_ROUNDS and b.rounds % 2 == 0 and b.slow_work >= b.renewal_work:
            b.slow_work = 0.0
            return Outcome.STALE_METRIC
    return Outcome.PRUNED if node.bound >= proof.cutoff else Outcome.SOLVED
