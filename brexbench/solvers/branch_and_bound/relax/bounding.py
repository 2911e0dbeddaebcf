"""Compute the lower bound of one node: solve its convex relaxation, and evaluate the dual at the residual.

The relaxation is the loss F plus the convex penalty of `envelope`. It is solved by a proximal Newton method: each round
minimises the penalty plus a quadratic model of F (see `quadratic`), and then moves the model's expansion point, the
*anchor*. For least squares the model is exact, and one round is enough.

The dual point u is the model's own residual, and c = Aᵀu. It meets the model's optimality conditions, so the bound errs
only to second order. Rows in which it leaves the domain of F's conjugate are clipped, which costs little as the loss is
nearly linear there. `bounds.certificate` turns u into a bound, and fixes variables. The *deficit* of a node is how far
its bound on the loss is from pruning it. The *multiplier* is the cost of one nonzero in the relaxation: λ0, or the
Lagrange multiplier of a limit on the support's size.
"""

from enum import IntEnum
from typing import NamedTuple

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


class BoundingSettings(NamedTuple):
    """How accurately the relaxation of a node is solved. No setting affects the validity of a bound."""

    # Limits for a solve that does not converge. The node is then split with the bound that it has.
    max_rounds: int = 120
    max_descents: int = 2000
    max_halvings: int = 40
    max_widenings: int = 100
    # A node seldom takes more rounds than this, so further ones are blamed on an outdated Hessian.
    usual_rounds: int = 4
    # From this many rounds, the Hessian is renewed once the extra rounds have cost as much as that will.
    slow_rounds: int = 8
    # A node counts as nearly pruned if it is within this many multipliers of the cutoff.
    near_cutoff: float = 2.0
    # A nearly pruned node is solved to this share of its distance from the cutoff.
    near_tolerance: float = 0.3
    # Any other node will wait on the heap, which needs a sharp bound. It is solved to this share of the multiplier.
    far_tolerance: float = 0.04
    # A model that is not exact, or that lacks columns, is solved to this share of its surplus over the cutoff.
    surplus_tolerance: float = 0.3
    # A decrease of the objective below this share of the cutoff is rounding noise.
    negligible_decrease: float = 1e-26
    # A node that is solved accurately is solved to this share of the cutoff.
    final_tolerance: float = 1e-10
    # The logarithms and exponentials of one row cost about this many multiplications.
    row_work: int = 60
    # Under a limit on the size, each update of the multiplier costs another solve, so a node takes only this many.
    max_multiplier_updates: int = 3
    # The updates end once the sum of the relaxed indicators is this close to the limit.
    size_tolerance: float = 0.1
    # The relaxed indicators vary about as multiplier^(−1/elasticity).
    elasticity: float = 1.5
    # A loss that is not quadratic flattens as the support grows, so the step for least squares would overshoot.
    nonquadratic_elasticity: float = 0.8
    # One update changes the multiplier by at most this factor, as that rule is only an approximation.
    max_multiplier_step: float = 4.0
    # Multipliers this close in relative terms, as after storage in single precision, count as equal.
    same_multiplier: float = 1e-6
    # The Hessian is read in single precision if that lowers the bound by at most this share of the multiplier.
    max_single_precision_error: float = 0.02
    # A solve that takes more descents than this for each round goes on in double precision.
    max_single_precision_descents: int = 24
    # A node is solved again in double precision if its deficit is within this many times the error of single precision.
    single_precision_safety: float = 2.0


SETTINGS = BoundingSettings()


class Outcome(IntEnum):
    """Why `bound_node` returned."""

    PRUNED = 0
    SOLVED = 1
    PAUSED = 2
    STALE_METRIC = 3  # Python must renew the Hessian's weights
    WINDOW = 4  # Python must add columns to the window (see `window`)


class Bounder(State):
    """The solver of the relaxations of one design, with its progress on the current node."""

    model: Quadratic
    env: Envelope
    active: ActiveSet
    proof: Certificate
    least_price: float = 0.0  # λ0, or its equivalent for the goal at the incumbent
    target: float = 0.0  # what the relaxation must reach for the node to be pruned at the size that was last critical
    lead: float = 0.0  # by how much the model's dual value exceeds that target
    error: float = 0.0  # the bound on the rounding error of the last c, for a column of norm 1
    renewal_work: float = 0.0  # about what it takes to renew the weights of H
    slow_work: float = 0.0  # the work of the rounds beyond the usual number, since the last renewal
    curved: bool  # whether the loss is not quadratic
    limited: bool = False  # whether the support's size is limited, so that each node has to find its multiplier
    restricted: bool = False  # whether the search is on a working set, where a good dual point spares later checks
    fixing: bool = True  # whether reduced-cost fixing is applied
    sensitivity: float = 0.0  # Σ lengths·box over the columns with no ridge, by which an error in c is multiplied
    rough: bool = True  # whether the solve may stop as soon as it is certain that the node will be split
    rounds: int = 0
    repricings: int = 0
    widenings: int = 0
    missed: bool = False  # whether columns outside the window lowered the last bound too much
    anchor_objective: float = np.inf  # the objective of this node's relaxation at the anchor
    margin: float = 0.0  # about how much of the deficit may be rounding error


@kernel
def _blur(b: Bounder, node: Node) -> float:
    """Estimate by how much single precision would lower the bound at x."""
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
    if not b.model.exact:
        return b.error * (sensitivity + b.error * softness)
    error = rounding.SINGLE * span
    if b.proof.log.active:  # a proof file stores x in single precision, which adds the same error again
        error *= 2
    return error * (span + sensitivity + error * softness)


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
    """Reset the solver for a new node, and choose its multiplier and its precision."""
    b.rough = True
    b.rounds = 0
    b.repricings = 0
    b.widenings = 0
    b.missed = False
    b.anchor_objective = np.inf
    b.active.descents = 0
    b.error = 0.0
    node.price = max(node.price, b.least_price) if b.limited else b.least_price
    if not abs(node.price - b.env.price) <= SETTINGS.same_multiplier * node.price:
        set_price(b.env, node.price)
    _set_precision(
        b, node, b.model.gram.has_singles and _blur(b, node) < SETTINGS.max_single_precision_error * b.env.price
    )


@kernel
def _tolerance(b: Bounder, gap: float) -> float:
    """Return the duality gap that is acceptable for a node which is about `gap` short of being pruned."""
    if not b.rough:
        return 0.0
    if gap < SETTINGS.near_cutoff * b.env.price:
        return SETTINGS.near_tolerance * gap
    return SETTINGS.far_tolerance * b.env.price


@kernel
def _assess(b: Bounder, node: Node, dual: Dual, c: Floats, moved: float) -> None:
    """Derive the node's bound from a dual point. `moved` is how far rounding it for a proof file has moved it."""
    if b.proof.log.active:
        dual = rounding.as_stored(dual, b.model, b.proof.lengths, moved)
    certificate.assess(b.proof, node, dual.conjugate, c, dual.error)
    b.error = dual.error
    b.margin = dual.margin if b.model.gram.single else dual.margin + dual.error * b.sensitivity


@kernel
def _solve_model(b: Bounder, node: Node) -> bool:
    """Minimise the model until it is clear on which side of the cutoff it ends.

    If the model is exact, also derive the node's bound. Return False if the allotted work ran out first.
    """
    model = b.model
    proof = b.proof
    c = b.model.trial.c
    meter = b.model.gram.meter
    settled = False  # whether x comes from a descent at this node, so that its duality gap is worth computing
    single_descents = (
        SETTINGS.max_single_precision_descents
        if model.exact
        else SETTINGS.max_single_precision_descents * SETTINGS.usual_rounds
    )
    while True:
        if model.gram.single and (not b.rough or b.active.descents > single_descents):
            _set_precision(b, node, False)
        settled |= b.active.descents >= SETTINGS.max_descents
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
            enough = max(_tolerance(b, target - primal), 0.0 if hasty else SETTINGS.surplus_tolerance * (dual - target))
            b.lead = dual - target
            solved = primal - dual <= enough
            done = solved or meter.work >= meter.pause
            if model.exact and (done or (hasty and (dual >= target or not proof.linear))):
                _assess(b, node, rounding.from_gram(model, proof.lengths, conjugate), c, 0.0)
                done |= node.bound >= proof.cutoff
            if done:
                return solved
        negligible = SETTINGS.negligible_decrease * proof.cutoff if settled else -1.0
        if b.active.descents >= SETTINGS.max_descents or not descend(b.active, b.env, model.gram, node, c, negligible):
            if model.exact:
                _assess(b, node, rounding.from_gram(model, proof.lengths, conjugate), c, 0.0)
            return True
        settled = True


@kernel
def _reprice(b: Bounder, node: Node) -> bool:
    """Move the multiplier toward the one at which the relaxation just meets the limit on the size.

    Return whether it moved.
    """
    if not b.limited or b.repricings >= SETTINGS.max_multiplier_updates:
        return False
    least, more = relaxed_size(b.env, b.active.covers, node)
    room = b.proof.most - least
    if room <= 0 or abs(more - room) <= SETTINGS.size_tolerance:
        return False
    elasticity = SETTINGS.nonquadratic_elasticity if b.curved else SETTINGS.elasticity
    change = min(max((more / room) ** elasticity, 1 / SETTINGS.max_multiplier_step), SETTINGS.max_multiplier_step)
    node.price = max(b.env.price * change, b.least_price)
    if not abs(node.price - b.env.price) > SETTINGS.same_multiplier * node.price:
        return False
    set_price(b.env, node.price)
    b.repricings = b.repricings + 1
    b.anchor_objective = np.inf
    return True


@kernel
def _move_anchor(b: Bounder, node: Node, value: float) -> None:
    """Expand the model about x, where F is `value`. Backtrack toward the old anchor while x is worse than that."""
    model = b.model
    A = b.model.gram.A
    anchor = model.anchor
    trial = model.trial
    for halvings in range(SETTINGS.max_halvings):
        objective = value + penalty(b.env, b.active.covers, node, live(node))
        if objective <= b.anchor_objective * (1.0 + 1e-12) or halvings == SETTINGS.max_halvings - 1:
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
    """Derive the node's bound from the residual of a model that is not exact.

    Return whether a bound was derived, whether the relaxation is solved, and F at x.
    """
    model = b.model
    proof = b.proof
    steps = b.proof.log
    z = model.trial.z
    u = model.trial.u
    clipped = residual(model, live(node))
    model.gram.meter.work += (b.active.movers + SETTINGS.row_work) * z.size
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
    """Derive the bound under a window. Return whether that was done, and whether the window's relaxation is solved.

    The bound takes a pass over A, so it waits until the window's own columns show that the dual point is worth one.
    """
    model = b.model
    c = b.model.checked_c
    window = b.model.gram.owner[: b.model.gram.width]
    correlate_residual(model, window)
    deficit = b.target - dual.conjugate + conjugate_of_penalty(b.env, b.active.covers, node, c, window)
    solved = max(misfit, deficit + b.lead) <= _enough(b, deficit)
    if not (solved or deficit <= 0.0 or (b.rounds + 1) % SETTINGS.slow_rounds == 0):
        return False, False
    correlate_residual(model, live(node))
    _assess(b, node, Dual(dual.conjugate, rounding.error_from_columns(model, b.proof.lengths), dual.margin), c, 0.0)
    b.missed = _profit_outside_window(b, node) > _enough(b, b.proof.deficit) and b.widenings < SETTINGS.max_widenings
    return True, solved


@kernel
def _profit_outside_window(b: Bounder, node: Node) -> float:
    """Return by how much the columns outside the window have lowered the last bound."""
    total = 0.0
    for column in live(node):
        j = np.uint64(column)
        total += max(b.proof.optional[j] - b.env.price, 0.0) if b.model.gram.slot[j] < 0 else 0.0
    return total


@kernel
def _lacks_columns(model: Quadratic, node: Node) -> bool:
    """Return whether the window lacks a column that the node constrains, or that is nonzero at x or at the anchor."""
    slot = model.gram.slot
    lacks = False
    for item in held(node):
        lacks |= slot[item >> 1] < 0
    for j in range(slot.size):
        lacks |= (slot[j] < 0) & ((node.x[j] != 0.0) | (model.anchor.x[j] != 0.0))
    return lacks


@kernel
def _anchor_in_window(b: Bounder, node: Node) -> None:
    """Update the anchor's c on the window, after moving the anchor to a new node's start if the loss is not
    quadratic.

    That move is cheap in a window, and saves a round or two.
    """
    model = b.model
    if b.curved and b.active.descents == 0:
        multiply(model.gram.A, live(node), node.x, model.trial.z)
        _move_anchor(b, node, losses.evaluate(model.loss, model.trial.z, model.gradient, model.curvature))
    refresh(model, live(node))


@kernel
def _enough(b: Bounder, gap: float) -> float:
    """Return the error of the model at which no further round is needed."""
    return max(2.0 * _tolerance(b, gap), SETTINGS.final_tolerance * b.proof.cutoff)


@kernel
def _fix(b: Bounder, node: Node) -> bool:
    """Accept the last bound, and apply reduced-cost fixing. Return whether the relaxation must be solved again."""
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
def _prepare_window(b: Bounder, node: Node) -> bool:
    """Get the model ready for a round on its window. Return False if the window must first be widened."""
    if b.missed or _lacks_columns(b.model, node):
        b.widenings = b.widenings + 1
        return False
    _anchor_in_window(b, node)
    return True


@kernel
def _evaluate_dual(b: Bounder, node: Node) -> tuple[bool, bool, float]:
    """Finish the bound at the model's minimum, and put its dual point in any proof log.

    Return whether a bound was derived, whether the relaxation is solved, and F at x if the model is not exact.
    """
    if not b.model.exact:
        return _assess_curved(b, node)
    if b.proof.log.active:  # `_solve_model` has derived the bound already
        log.set_x(b.proof.log, node.x, b.model.gram.single)
    return True, True, 0.0


@kernel
def _refine(b: Bounder, node: Node) -> bool:
    """Look for a way to strengthen a relaxation that is solved. Return whether it must be solved again."""
    if b.missed:
        return True
    if b.model.gram.single and not b.proof.deficit > SETTINGS.single_precision_safety * _blur(b, node):
        _set_precision(b, node, False)
        return True
    if _reprice(b, node):
        return True
    return b.proof.log.active and _fix(b, node)


@kernel
def _end_round(b: Bounder, work: float) -> bool:
    """Count a round that took this much work. Return whether slow convergence justifies a new Hessian."""
    b.rounds += 1
    if b.rounds > SETTINGS.usual_rounds:
        b.slow_work += work
    if b.rounds >= SETTINGS.slow_rounds and b.rounds % 2 == 0 and b.slow_work >= b.renewal_work:
        b.slow_work = 0.0
        return True
    return False


@kernel
def bound_node(b: Bounder, node: Node) -> Outcome:
    """Raise node.bound until the node is pruned, or clearly cannot be. After an interruption, call it again.

    Variables are fixed after every round. But a proof file must store each dual point that is used, so while one is
    written they are fixed only once the relaxation is solved, in `_refine`.
    """
    proof = b.proof
    gram = b.model.gram
    while b.rounds < SETTINGS.max_rounds and node.bound < proof.cutoff:
        if log.nearly_full(proof.log):
            return Outcome.PAUSED
        if gram.windowed and not _prepare_window(b, node):
            return Outcome.WINDOW
        work_before = gram.meter.work

        paused = not _solve_model(b, node)
        assessed, solved, loss = _evaluate_dual(b, node)
        if node.bound >= proof.cutoff:
            log.end_step(proof.log, log.Step.BOUND, node.name, proof.log.relaxation)
            break
        if assessed and not proof.log.active and (_fix(b, node) or node.bound >= proof.cutoff):
            continue
        if paused:
            return Outcome.PAUSED

        if not solved:
            _move_anchor(b, node, loss)
            if _end_round(b, gram.meter.work - work_before):
                return Outcome.STALE_METRIC
        elif not _refine(b, node):
            break
    return Outcome.PRUNED if node.bound >= proof.cutoff else Outcome.SOLVED
