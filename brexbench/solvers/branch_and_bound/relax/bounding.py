"""Compute the lower bound of a branch-and-bound node: solve its convex relaxation, and evaluate the dual.

The relaxation is the loss F plus the convex penalty of `envelope`. It is solved by a proximal Newton method: each round
minimises the penalty plus a quadratic model of F (see `quadratic`), and then moves the model's expansion point, the
*anchor*. For least squares the model is exact, and one round is enough.

The dual point u is the model's own residual, and c = Aᵀu. It meets the model's optimality conditions, so the bound errs
only to second order. Rows in which it leaves the domain of F's conjugate are clipped, which costs little as the loss is
nearly linear there. `bounds.certificate` turns u into a bound, and fixes variables. A node's `gap_to_cutoff` is the
rise in its bound on the loss that would prune it. The *multiplier* is the cost of one nonzero in the relaxation: λ0, or
the Lagrange multiplier of a limit on the support's size. On a wide problem, the model may be minimised over only a
subset of the columns, the *window* (see `window`).

The *cutoff*, at which a node is pruned, is the incumbent's value less the tolerance. A *working set* is the subset of
the columns to which the search of a wide problem is restricted. *Work* is a deterministic measure of time, counted in
multiplications. Numba compiles the functions marked `@kernel`, and the classes based on `State` are its mutable
records.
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
from brexbench.solvers.branch_and_bound.bounds.certificate import Pruner
from brexbench.solvers.branch_and_bound.bounds.rounding import DualValue
from brexbench.solvers.branch_and_bound.nodes import log
from brexbench.solvers.branch_and_bound.nodes.node import SupportNode, allowed_columns, constrained_variables
from brexbench.solvers.branch_and_bound.relax.active_set import ActiveSet, candidates, descend, find_candidates
from brexbench.solvers.branch_and_bound.relax.envelope import (
    Envelope,
    conjugate_of_penalty,
    penalty,
    relaxed_size,
    set_multiplier,
    update_sets,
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
    # The anchor moves to a new node's start if its c is out of date on more than this share of the allowed columns. At
    # one half, the move takes at most twice as many products with columns as updating the old anchor would.
    max_outdated_share: float = 0.5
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
    # A node is solved again in double precision if its gap to the cutoff is within this many times the error of single
    # precision.
    single_precision_safety: float = 2.0


SETTINGS = BoundingSettings()


class BoundStatus(IntEnum):
    """Why `bound_node` returned."""

    PRUNED = 0
    SOLVED = 1
    PAUSED = 2
    STALE_HESSIAN = 3  # Python must renew the Hessian's weights
    WINDOW_TOO_SMALL = 4  # Python must add columns to the window (see `window`)


class Bounder(State):
    """The solver of the relaxations of one design, with its progress on the current node."""

    model: Quadratic
    envelope: Envelope
    active: ActiveSet
    pruner: Pruner
    min_multiplier: float = 0.0  # λ0, or its equivalent for the goal at the incumbent
    target: float = 0.0  # the relaxation's value that prunes the node, at the size that is hardest to prune
    surplus: float = 0.0  # by how much the model's dual value exceeds that target
    error: float = 0.0  # the bound on the rounding error of the last c, for a column of norm 1
    renewal_work: float = 0.0  # about what it takes to renew the weights of H
    slow_work: float = 0.0  # the work of the rounds beyond the usual number, since the last renewal
    nonquadratic: bool  # whether the loss is not quadratic
    limited: bool = False  # whether the support's size is limited, so that each node has to find its multiplier
    restricted: bool = False  # whether the search is on a working set, where a good dual point spares later checks
    fixing: bool = True  # whether reduced-cost fixing is applied
    sensitivity: float = 0.0  # Σ lengths·box over the columns with no ridge, by which an error in c is multiplied
    may_stop_early: bool = True  # whether the solve may stop once it is certain that the node will be split
    rounds: int = 0
    multiplier_updates: int = 0
    widenings: int = 0
    window_missed: bool = False  # whether columns outside the window lowered the last bound too much
    anchor_objective: float = np.inf  # the objective of this node's relaxation at the anchor
    margin: float = 0.0  # about how much of the gap to the cutoff may be rounding error


@kernel
def _single_precision_error(bounder: Bounder, node: SupportNode) -> float:
    """Estimate by how much single precision would lower the bound at x."""
    envelope = bounder.envelope
    lengths = bounder.pruner.lengths
    span = 0.0  # the size of Ax before anything cancels
    sensitivity = 0.0  # the first-order effect of an error in c on the bound
    second_order = 0.0  # and its second-order effect
    for column in allowed_columns(node):
        j = np.uint64(column)
        if node.x[j] != 0.0:
            span += lengths[j] * abs(node.x[j])
            if envelope.ridge[j] > 0.0:
                sensitivity += lengths[j] * max(abs(node.x[j]), envelope.tangent[0, j], envelope.tangent[1, j])
                second_order += lengths[j] ** 2 * envelope.inverse_ridge[j]
            else:
                sensitivity += lengths[j] * max(envelope.upper[j], -envelope.lower[j])
    if not bounder.model.exact:
        return bounder.error * (sensitivity + bounder.error * second_order)
    error = rounding.SINGLE * span
    if bounder.pruner.log.active:  # a proof file stores x in single precision, which adds the same error again
        error *= 2
    return error * (span + sensitivity + error * second_order)


@kernel
def _set_precision(bounder: Bounder, node: SupportNode, single: bool) -> None:
    """Choose whether the Hessian is read in single precision. A factor built in single precision is dropped."""
    if bounder.model.gram.single and not single:
        bounder.active.factor.size = 0
        bounder.active.refinements = 0
    bounder.model.gram.single = single
    if not bounder.model.exact:
        refresh(bounder.model, allowed_columns(node))


@kernel
def _anchor_is_far(model: Quadratic, node: SupportNode) -> bool:
    """Return whether the anchor's c is out of date on most of the allowed columns.

    The anchor then comes from a node that had fixed those columns to zero, as after backtracking from a deep node, so
    it is a poor expansion point for this one.
    """
    n_outdated = 0
    for j in allowed_columns(node):
        if not model.fresh[j]:
            n_outdated += 1
    return n_outdated > SETTINGS.max_outdated_share * node.n_allowed


@kernel
def begin(bounder: Bounder, node: SupportNode) -> None:
    """Reset the solver for a new node, and choose its multiplier, its anchor and its precision."""
    bounder.may_stop_early = True
    bounder.rounds = 0
    bounder.multiplier_updates = 0
    bounder.widenings = 0
    bounder.window_missed = False
    bounder.anchor_objective = np.inf
    bounder.active.descents = 0
    bounder.error = 0.0
    node.multiplier = max(node.multiplier, bounder.min_multiplier) if bounder.limited else bounder.min_multiplier
    if not abs(node.multiplier - bounder.envelope.multiplier) <= SETTINGS.same_multiplier * node.multiplier:
        set_multiplier(bounder.envelope, node.multiplier)
    if bounder.nonquadratic and not bounder.model.gram.windowed and _anchor_is_far(bounder.model, node):
        _anchor_at_start(bounder, node)
    tolerable = SETTINGS.max_single_precision_error * bounder.envelope.multiplier
    _set_precision(bounder, node, bounder.model.gram.has_singles and _single_precision_error(bounder, node) < tolerable)


@kernel
def _tolerance(bounder: Bounder, gap: float) -> float:
    """Return the duality gap that is acceptable for a node which is about `gap` short of being pruned."""
    if not bounder.may_stop_early:
        return 0.0
    if gap < SETTINGS.near_cutoff * bounder.envelope.multiplier:
        return SETTINGS.near_tolerance * gap
    return SETTINGS.far_tolerance * bounder.envelope.multiplier


@kernel
def _assess(bounder: Bounder, node: SupportNode, dual: DualValue, c: Floats, moved: float) -> None:
    """Derive the node's bound from a dual point. `moved` is how far rounding it for a proof file has moved it."""
    if bounder.pruner.log.active:
        dual = rounding.as_stored(dual, bounder.model, bounder.pruner.lengths, moved)
    certificate.assess(bounder.pruner, node, dual.value, c, dual.error)
    bounder.error = dual.error
    bounder.margin = dual.margin if bounder.model.gram.single else dual.margin + dual.error * bounder.sensitivity


@kernel
def _assess_exact(bounder: Bounder, node: SupportNode, loss_dual: float) -> None:
    """Derive the node's bound from the residual u of an exact model, where `loss_dual` is −F*(−u)."""
    model = bounder.model
    _assess(bounder, node, rounding.from_gram(model, bounder.pruner.lengths, loss_dual), model.trial.c, 0.0)


@kernel
def _test_convergence(bounder: Bounder, node: SupportNode, loss: float, loss_dual: float) -> tuple[bool, bool]:
    """Compute the model's duality gap at x. Return whether to stop, and whether the gap is small enough.

    `loss` is the model's value at x, and `loss_dual` is −F*(−u) at its residual u.
    """
    model = bounder.model
    pruner = bounder.pruner
    envelope = bounder.envelope
    sets = bounder.active.sets
    columns = candidates(bounder.active)
    dual = loss_dual - conjugate_of_penalty(envelope, sets, node, model.trial.c, columns)
    primal = loss + penalty(envelope, sets, node, columns)
    k = min(pruner.critical, pruner.max_support)
    target = bounder.target = pruner.loss_cutoffs[k] + envelope.multiplier * k
    bounder.surplus = dual - target

    # With an exact model, the first dual point that prunes the node will do.
    stops_at_cutoff = model.exact and not bounder.restricted
    past_cutoff = 0.0 if stops_at_cutoff else SETTINGS.surplus_tolerance * (dual - target)
    solved = primal - dual <= max(_tolerance(bounder, target - primal), past_cutoff)
    stop = solved or model.gram.meter.work >= model.gram.meter.pause
    if model.exact and (stop or (stops_at_cutoff and (dual >= target or not pruner.linear))):
        _assess_exact(bounder, node, loss_dual)
        stop |= node.bound >= pruner.cutoff
    return stop, solved


@kernel
def _solve_model(bounder: Bounder, node: SupportNode) -> bool:
    """Minimise the model until it is clear on which side of the cutoff it ends.

    If the model is exact, also derive the node's bound. Return False if it stopped with too large a duality gap, as
    the allotted work ran out or the node was pruned.
    """
    model = bounder.model
    active = bounder.active
    envelope = bounder.envelope
    c = model.trial.c
    single_descents = SETTINGS.max_single_precision_descents
    if not model.exact:
        single_descents *= SETTINGS.usual_rounds
    descended = False  # whether x comes from a descent in this call, so that its duality gap is worth computing
    while True:
        if model.gram.single and (not bounder.may_stop_early or active.descents > single_descents):
            _set_precision(bounder, node, False)
        exhausted = active.descents >= SETTINGS.max_descents
        if descended or exhausted:
            loss = update(model)
            loss_dual = rounding.model_dual_value(model, loss)
            find_candidates(active, envelope, node, c)
            stop, solved = _test_convergence(bounder, node, loss, loss_dual)
            if stop:
                return solved
            negligible = SETTINGS.negligible_decrease * bounder.pruner.cutoff
        else:
            follow(model)
            find_candidates(active, envelope, node, c)
            update_sets(envelope, active.sets, node)
            loss_dual = 0.0  # never used, as a negative threshold makes `descend` return True
            negligible = -1.0
        if exhausted or not descend(active, envelope, model.gram, node, c, negligible):
            if model.exact:
                _assess_exact(bounder, node, loss_dual)
            return True
        descended = True


@kernel
def _update_multiplier(bounder: Bounder, node: SupportNode) -> bool:
    """Move the multiplier toward the one at which the relaxation just meets the limit on the size.

    Return whether it moved.
    """
    if not bounder.limited or bounder.multiplier_updates >= SETTINGS.max_multiplier_updates:
        return False
    least, more = relaxed_size(bounder.envelope, bounder.active.sets, node)
    room = bounder.pruner.max_support - least
    if room <= 0 or abs(more - room) <= SETTINGS.size_tolerance:
        return False
    elasticity = SETTINGS.nonquadratic_elasticity if bounder.nonquadratic else SETTINGS.elasticity
    change = min(max((more / room) ** elasticity, 1 / SETTINGS.max_multiplier_step), SETTINGS.max_multiplier_step)
    node.multiplier = max(bounder.envelope.multiplier * change, bounder.min_multiplier)
    if not abs(node.multiplier - bounder.envelope.multiplier) > SETTINGS.same_multiplier * node.multiplier:
        return False
    set_multiplier(bounder.envelope, node.multiplier)
    bounder.multiplier_updates = bounder.multiplier_updates + 1
    bounder.anchor_objective = np.inf
    return True


@kernel
def _move_anchor(bounder: Bounder, node: SupportNode, value: float) -> None:
    """Expand the model about x, where F is `value`. Backtrack toward the old anchor while x is worse than that."""
    model = bounder.model
    A = bounder.model.gram.A
    anchor = model.anchor
    trial = model.trial
    for halvings in range(SETTINGS.max_halvings):
        objective = value + penalty(bounder.envelope, bounder.active.sets, node, allowed_columns(node))
        if objective <= bounder.anchor_objective * (1.0 + 1e-12) or halvings == SETTINGS.max_halvings - 1:
            break
        for j in allowed_columns(node):
            trial.x[j] = 0.5 * (trial.x[j] + anchor.x[j])
        multiply(A, allowed_columns(node), trial.x, trial.z)
        value = losses.evaluate(model.loss, trial.z, model.gradient, model.curvature)
    copy(anchor.x, trial.x)
    copy(anchor.z, trial.z)
    copy(anchor.u, model.gradient)
    outdate(model)
    refresh(model, allowed_columns(node))
    copy(trial.c, anchor.c)
    model.anchor_loss = value
    model.tracked = False
    bounder.anchor_objective = objective


@kernel
def _anchor_at_start(bounder: Bounder, node: SupportNode) -> None:
    """Expand the model about the x from which a new node starts."""
    model = bounder.model
    multiply(model.gram.A, allowed_columns(node), node.x, model.trial.z)
    _move_anchor(bounder, node, losses.evaluate(model.loss, model.trial.z, model.gradient, model.curvature))


@kernel
def _assess_inexact(bounder: Bounder, node: SupportNode) -> tuple[bool, bool, float]:
    """Derive the node's bound from the residual of a model that is not exact.

    Return whether a bound was derived, whether the relaxation is solved, and F at x.
    """
    model = bounder.model
    pruner = bounder.pruner
    steps = bounder.pruner.log
    z = model.trial.z
    u = model.trial.u
    clipped = residual(model, allowed_columns(node))
    model.gram.meter.work += (bounder.active.n_moving + SETTINGS.row_work) * z.size
    moved = log.set_u(steps, u, model.loss.weights, model.gram.single) if steps.active else 0.0
    dual = rounding.dual_value_of_residual(model)
    value = losses.evaluate(model.loss, z, model.gradient, model.curvature)
    # The relaxation's minimum is within this Fenchel-Young gap of what the model gave.
    model_error = value + dot(u, z) - (dual.value + dual.margin)
    if not model_error < np.inf:
        return False, False, value
    if model.gram.windowed:
        assessed, solved = _assess_from_columns(bounder, node, dual, model_error)
        return assessed, solved, value
    if clipped:
        correct(model, allowed_columns(node))
    error = rounding.error_from_rows(model, pruner.lengths)
    c = model.checked_c if clipped else model.trial.c
    _assess(bounder, node, DualValue(dual.value, error, dual.margin), c, moved)
    if clipped:
        model_error = max(model_error, pruner.gap_to_cutoff + bounder.surplus)  # what the clipping has cost
    return True, model_error <= _enough(bounder, pruner.gap_to_cutoff), value


@kernel
def _assess_from_columns(bounder: Bounder, node: SupportNode, dual: DualValue, model_error: float) -> tuple[bool, bool]:
    """Derive the bound under a window. Return whether that was done, and whether the window's relaxation is solved.

    The bound takes a pass over A, so it waits until the window's own columns show that the dual point is worth one.
    """
    model = bounder.model
    c = bounder.model.checked_c
    window = bounder.model.gram.slot_column[: bounder.model.gram.width]
    correlate_residual(model, window)
    gap_to_cutoff = (
        bounder.target - dual.value + conjugate_of_penalty(bounder.envelope, bounder.active.sets, node, c, window)
    )
    solved = max(model_error, gap_to_cutoff + bounder.surplus) <= _enough(bounder, gap_to_cutoff)
    if not (solved or gap_to_cutoff <= 0.0 or (bounder.rounds + 1) % SETTINGS.slow_rounds == 0):
        return False, False
    correlate_residual(model, allowed_columns(node))
    error = rounding.error_from_columns(model, bounder.pruner.lengths)
    _assess(bounder, node, DualValue(dual.value, error, dual.margin), c, 0.0)
    lost_too_much = _reduced_cost_outside_window(bounder, node) > _enough(bounder, bounder.pruner.gap_to_cutoff)
    bounder.window_missed = lost_too_much and bounder.widenings < SETTINGS.max_widenings
    return True, solved


@kernel
def _reduced_cost_outside_window(bounder: Bounder, node: SupportNode) -> float:
    """Return by how much the columns outside the window have lowered the last bound."""
    total = 0.0
    for column in allowed_columns(node):
        j = np.uint64(column)
        outside = bounder.model.gram.slot[j] < 0
        total += max(bounder.pruner.optional[j] - bounder.envelope.multiplier, 0.0) if outside else 0.0
    return total


@kernel
def _lacks_columns(model: Quadratic, node: SupportNode) -> bool:
    """Return whether the window lacks a column that the node constrains, or that is nonzero at x or at the anchor."""
    slot = model.gram.slot
    lacks = False
    for variable in constrained_variables(node):
        lacks |= slot[variable >> 1] < 0
    for j in range(slot.size):
        lacks |= (slot[j] < 0) & ((node.x[j] != 0.0) | (model.anchor.x[j] != 0.0))
    return lacks


@kernel
def _anchor_in_window(bounder: Bounder, node: SupportNode) -> None:
    """Update the anchor's c on the window.

    If the loss is not quadratic, the anchor first moves to a new node's start. That is cheap in a window, and saves a
    round or two.
    """
    if bounder.nonquadratic and bounder.active.descents == 0:
        _anchor_at_start(bounder, node)
    refresh(bounder.model, allowed_columns(node))


@kernel
def _enough(bounder: Bounder, gap: float) -> float:
    """Return the error of the model at which no further round is needed."""
    return max(2.0 * _tolerance(bounder, gap), SETTINGS.final_tolerance * bounder.pruner.cutoff)


@kernel
def _fix(bounder: Bounder, node: SupportNode) -> bool:
    """Accept the last bound, and apply reduced-cost fixing. Return whether the relaxation must be solved again."""
    fixings = bounder.pruner.fixings
    certificate.accept(bounder.pruner, node)
    if not bounder.fixing:
        log.end_step(bounder.pruner.log, log.Step.BOUND, node.id, bounder.pruner.log.relaxation)
        return False
    moved = certificate.fix(bounder.pruner, node)
    if bounder.pruner.fixings > fixings:
        bounder.anchor_objective = np.inf
    return moved


@kernel
def _prepare_window(bounder: Bounder, node: SupportNode) -> bool:
    """Get the model ready for a round on its window. Return False if the window must first be widened."""
    if bounder.window_missed or _lacks_columns(bounder.model, node):
        bounder.widenings = bounder.widenings + 1
        return False
    _anchor_in_window(bounder, node)
    return True


@kernel
def _evaluate_dual(bounder: Bounder, node: SupportNode) -> tuple[bool, bool, float]:
    """Finish the bound at the model's minimum, and put its dual point in any proof log.

    Return whether a bound was derived, whether the relaxation is solved, and F at x if the model is not exact.
    """
    if not bounder.model.exact:
        return _assess_inexact(bounder, node)
    if bounder.pruner.log.active:  # `_solve_model` has derived the bound already
        log.set_x(bounder.pruner.log, node.x, bounder.model.gram.single)
    return True, True, 0.0


@kernel
def _refine(bounder: Bounder, node: SupportNode) -> bool:
    """Look for a way to strengthen a relaxation that is solved. Return whether it must be solved again."""
    if bounder.window_missed:
        return True
    if bounder.model.gram.single:
        doubt = SETTINGS.single_precision_safety * _single_precision_error(bounder, node)
        if not bounder.pruner.gap_to_cutoff > doubt:
            _set_precision(bounder, node, False)
            return True
    if _update_multiplier(bounder, node):
        return True
    return bounder.pruner.log.active and _fix(bounder, node)


@kernel
def _end_round(bounder: Bounder, work: float) -> bool:
    """Count a round that took this much work. Return whether slow convergence justifies a new Hessian."""
    bounder.rounds += 1
    if bounder.rounds > SETTINGS.usual_rounds:
        bounder.slow_work += work
    if bounder.rounds >= SETTINGS.slow_rounds and bounder.rounds % 2 == 0 and bounder.slow_work >= bounder.renewal_work:
        bounder.slow_work = 0.0
        return True
    return False


@kernel
def bound_node(bounder: Bounder, node: SupportNode) -> BoundStatus:
    """Raise node.bound until the node is pruned, or clearly cannot be. After an interruption, call it again.

    Variables are fixed after every round. But a proof file must store each dual point that is used, so while one is
    written they are fixed only once the relaxation is solved, in `_refine`.
    """
    pruner = bounder.pruner
    gram = bounder.model.gram
    while bounder.rounds < SETTINGS.max_rounds and node.bound < pruner.cutoff:
        if log.nearly_full(pruner.log):
            return BoundStatus.PAUSED
        if gram.windowed and not _prepare_window(bounder, node):
            return BoundStatus.WINDOW_TOO_SMALL
        work_before = gram.meter.work

        paused = not _solve_model(bounder, node)
        assessed, solved, loss = _evaluate_dual(bounder, node)
        if node.bound >= pruner.cutoff:
            log.end_step(pruner.log, log.Step.BOUND, node.id, pruner.log.relaxation)
            break
        if assessed and not pruner.log.active and (_fix(bounder, node) or node.bound >= pruner.cutoff):
            continue
        if paused:
            return BoundStatus.PAUSED

        if not solved:
            _move_anchor(bounder, node, loss)
            if _end_round(bounder, gram.meter.work - work_before):
                return BoundStatus.STALE_HESSIAN
        elif not _refine(bounder, node):
            break
    return BoundStatus.PRUNED if node.bound >= pruner.cutoff else BoundStatus.SOLVED
