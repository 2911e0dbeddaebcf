"""The compiled main loop of the branch-and-bound: select a node, bound it, run a rounding heuristic, and branch.

Compiled code cannot allocate memory or call Python. So `advance` returns an `Event` whenever it needs either, and
`explorer` handles the event and calls it again. The `Bounder` solves a node's convex relaxation, and its `Pruner` turns
the solution into a bound. The node is pruned once that reaches the *cutoff*, which is the incumbent's value less the
tolerance. To *extract a diagonal* is to move one from AᵀA to the ridge term, which strengthens the relaxation.

A *signed variable* is a column with a sign, numbered 2j for x_j > 0 and 2j + 1 for x_j < 0. A node's `states` make each
sign of a column ZERO, NONZERO, FREE or a member of a *branching set*, of which at least one member is nonzero. *Work*
is a deterministic measure of time, counted in multiplications. Numba compiles the functions marked `@kernel` or
`@entry`, and the classes based on `State` are its mutable records.

A *window* is the set of columns on which one relaxation of a wide problem is solved. The *envelope* is the convex
envelope of the ℓ0 and ridge penalties in the box, which a relaxation minimises with the loss. The *multiplier* is the
cost of one nonzero in a relaxation: λ0, or the Lagrange multiplier of a limit on the size. The bounder's `model` is the
quadratic model of the loss, and its `meter` counts the work.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.bounds import certificate, propagation
from brexbench.solvers.branch_and_bound.bounds.certificate import Fault, Pruner
from brexbench.solvers.branch_and_bound.nodes import log, pool
from brexbench.solvers.branch_and_bound.nodes.branching import Brancher, choose_set, choose_variable
from brexbench.solvers.branch_and_bound.nodes.node import (
    NONZERO,
    ZERO,
    SupportNode,
    constrained_variables,
    index_of,
    set_state,
)
from brexbench.solvers.branch_and_bound.nodes.pool import Pool
from brexbench.solvers.branch_and_bound.nodes.rounding_heuristic import (
    PYTHON_CALL_WORK,
    RoundingHeuristic,
    add_constrained_columns,
    is_new,
    round_relaxation,
)
from brexbench.solvers.branch_and_bound.relax import bounding
from brexbench.solvers.branch_and_bound.relax.bounding import Bounder, BoundStatus


class LoopSettings(NamedTuple):
    """The tuning of node selection, and the work that a node is taken to cost besides its solve."""

    # Below a node that is nearly pruned, this many nodes are searched depth-first, as a node near the last one is
    # cheaper to solve.
    dive_nodes: int = 80
    # A node this many multipliers from the cutoff has a subtree large enough to pay for extracting a new diagonal.
    new_diagonal_gap: float = 2.0
    # Every node costs about this many multiplications.
    node_work: int = 2000
    # Preparing a node's solve costs about this many passes over the columns.
    enter_passes: int = 20
    # Taking a node from the pool costs about this many passes over the columns.
    unpack_passes: int = 10


SETTINGS = LoopSettings()


class Phase(IntEnum):
    """What the current node needs next."""

    ENTER = 0  # to be set up for its solve
    BOUND = 1  # its relaxation to be solved
    BRANCH = 2  # to be split
    DONE = 3  # nothing: it is pruned, split or abandoned, and the next node can be taken


class Event(IntEnum):
    """Why `advance` returned."""

    PAUSED = 0  # the allotted work or nodes are used up, or the pool or the proof log is nearly full
    EXHAUSTED = 1  # no open node is left
    CANDIDATE_SUPPORT = 2  # the rounding heuristic has a support that should be fitted
    STALE_HESSIAN = 3  # the Hessian of the loss's quadratic model needs new weights
    NEEDS_RELAXATION = 4  # the node needs another relaxation than the one that is installed
    NEW_DIAGONAL = 5  # so many columns are decided that extracting a new diagonal may pay
    NUMERICAL_DIFFICULTY = 6  # rounding error may be all that keeps the node open
    LEAF = 7  # every column is decided, and the node is still open
    DEBUG_SOLUTION_CUT_OFF = 8  # a step has cut off the debug solution, a known optimum that a test gave
    WINDOW_TOO_SMALL = 9  # the subset of columns on which the relaxation is solved must grow
    CONTINUE = 10  # passed only within this module: Python is not needed


class LoopState(State):
    """The state of one worker's loop, which lasts from one call of `advance` to the next."""

    node: SupportNode
    brancher: Brancher
    heuristic: RoundingHeuristic
    parent_states: Ints  # workspace of `split`: the states of the parent's constrained variables
    parent_x: Floats  # workspace of `split`: the parent's x on the chosen variables
    last_node: int  # the count of nodes at which to pause
    depth_first: bool
    phase: Phase = Phase.DONE
    relaxation: int = -1  # the number of the relaxation that is installed
    new_diagonal_below: int = 0  # a new diagonal is considered once fewer columns than this are undecided
    dive: int = 0  # how many nodes are searched depth-first below each node from the heap
    nodes: int = 0
    dive_end: int = 0  # the search is depth-first until the node count is this
    leaf: bool = False  # whether the current node has been solved again as a leaf
    numerically_difficult: bool = False  # whether the current node has raised Event.NUMERICAL_DIFFICULTY


@kernel
def _log_split(pruner: Pruner, node: SupportNode, chosen: Ints) -> int:
    """Record a split in any proof log. Return the ID of the first child."""
    for variable in chosen:
        log.add_variable(pruner.log, variable)
        if not node.signed[variable >> 1]:
            log.add_variable(pruner.log, variable ^ 1)
    first_id = pruner.log.next_id
    log.end_step(pruner.log, log.Step.SPLIT, node.id, first_id)
    if pruner.log.active:
        pruner.log.next_id += 2
    return first_id


@kernel
def _remember_parent(tree: LoopState, chosen: Ints) -> None:
    """Save what a split on the chosen variables changes, as both children are made in the parent's place."""
    node = tree.node
    for i, variable in enumerate(chosen):
        tree.parent_x[i] = node.x[variable >> 1]
    for i, variable in enumerate(constrained_variables(node)):
        tree.parent_states[i] = node.states[index_of(variable)]


@kernel
def _restore_parent(tree: LoopState, chosen: Ints, state: int) -> None:
    """Turn the current node back into its parent, in which the chosen variables had this state."""
    node = tree.node
    for i, variable in enumerate(constrained_variables(node)):
        node.states[index_of(variable)] = tree.parent_states[i]
    for i, variable in enumerate(chosen):
        set_state(node, variable, state)
        node.x[variable >> 1] = tree.parent_x[i]


@entry
def split(tree: LoopState, open_nodes: Pool, pruner: Pruner, size: int) -> None:
    """Branch on the first `size` signed variables of brancher.chosen: one child has none, the other at least one."""
    node = tree.node
    chosen = tree.brancher.chosen[:size]
    diving = tree.depth_first or tree.nodes < tree.dive_end or pool.nearly_full(open_nodes)
    branching_set = node.states[index_of(chosen[0])]
    loses_debug_solution = certificate.holds_debug_solution(pruner, node)  # until a child turns out to have it
    _remember_parent(tree, chosen)
    first_id = _log_split(pruner, node, chosen)
    # If the chosen are a whole branching set, no support has them all zero.
    down_is_empty = branching_set >= 0 and node.members[branching_set] == size
    for turn in range(2):
        # The child that is made last is searched first.
        if (turn == 0) == tree.depth_first:
            node.id = first_id
            if down_is_empty:
                log.end_step(pruner.log, log.Step.CLOSE, node.id, 0)
                continue
            propagation.none_of(node, chosen)
        else:
            node.id = first_id + 1 if pruner.log.active else first_id
            propagation.one_of(node, chosen, branching_set)
        loses_debug_solution &= not certificate.holds_debug_solution(pruner, node)
        if turn == 1 and diving:
            tree.phase = Phase.ENTER
            break
        pool.push(open_nodes, node, diving)
        tree.phase = Phase.DONE
        _restore_parent(tree, chosen, branching_set)
    if loses_debug_solution:
        pruner.fault = Fault.BRANCHING


@kernel
def _take(tree: LoopState, open_nodes: Pool, bounder: Bounder) -> None:
    """Make the next open node the current one."""
    node = tree.node
    from_heap = open_nodes.stacked == 0
    pool.pop(open_nodes, node)
    if from_heap:
        gap = bounder.pruner.cutoff - node.bound
        near = tree.brancher.on_sets and gap < bounding.SETTINGS.near_cutoff * bounder.envelope.multiplier
        tree.dive_end = tree.nodes + max(SETTINGS.dive_nodes if near else 0, tree.dive)
    tree.phase = Phase.ENTER
    bounder.model.tracked = False
    bounder.model.gram.meter.work += SETTINGS.unpack_passes * node.x.size


@kernel
def _enter(tree: LoopState, bounder: Bounder) -> None:
    """Count the current node, project its warm start onto its box, and prepare its solve."""
    node = tree.node
    # The arrays are read outside the conditions, so that the compiler can vectorise the loop.
    box_lower = bounder.envelope.lower
    box_upper = bounder.envelope.upper
    for j in range(node.x.size):
        lower = box_lower[j] if node.states[1, j] != ZERO else 0.0
        upper = box_upper[j] if node.states[0, j] != ZERO else 0.0
        node.x[j] = min(max(node.x[j], lower), upper) if abs(node.x[j]) < np.inf else 0.0
    bounding.begin(bounder, node)
    tree.phase = Phase.BOUND
    tree.nodes = tree.nodes + 1
    tree.leaf = False
    tree.numerically_difficult = False
    bounder.model.gram.meter.work += SETTINGS.enter_passes * node.x.size + SETTINGS.node_work


@kernel
def _undecided(node: SupportNode) -> int:
    """Return the number of columns that are fixed neither to zero nor to nonzero."""
    count = node.n_allowed
    for variable in constrained_variables(node):
        count -= node.states[index_of(variable)] == NONZERO
    return count


@kernel
def _run_rounding_heuristic(tree: LoopState, bounder: Bounder) -> Event:
    """Round the solved relaxation to a support, and ask Python to fit that if it is new and a fit is due."""
    node = tree.node
    heuristic = tree.heuristic
    meter = bounder.model.gram.meter
    integral = round_relaxation(heuristic, node, bounder.envelope)
    if integral and bounder.may_stop_early:
        # The relaxation may be tight here. Once the support is fitted, an accurate solve prunes the node.
        tree.phase = Phase.BOUND
        bounder.may_stop_early = False
    if heuristic.at_every_node:
        if not integral:
            add_constrained_columns(heuristic, node)
    elif not (integral or heuristic.due <= meter.work):
        return Event.CONTINUE
    if is_new(heuristic, node, bounder.pruner.penalised):
        return Event.CANDIDATE_SUPPORT
    if not heuristic.at_every_node:  # a repeated support delays the next attempt, as a fit would
        meter.work += PYTHON_CALL_WORK
        heuristic.due = meter.work + PYTHON_CALL_WORK * heuristic.wait_factor
    return Event.CONTINUE


@kernel
def _bound(tree: LoopState, bounder: Bounder) -> Event:
    """Solve the current node's relaxation and, unless that prunes the node, run the rounding heuristic."""
    outcome = bounding.bound_node(bounder, tree.node)
    if outcome == BoundStatus.PAUSED:
        return Event.PAUSED
    if outcome == BoundStatus.STALE_HESSIAN:
        return Event.STALE_HESSIAN
    if outcome == BoundStatus.WINDOW_TOO_SMALL:
        return Event.WINDOW_TOO_SMALL
    tree.phase = Phase.BRANCH
    if outcome == BoundStatus.PRUNED:
        return Event.CONTINUE
    return _run_rounding_heuristic(tree, bounder)


@kernel
def _branch(tree: LoopState, open_nodes: Pool, bounder: Bounder) -> Event:
    """Split the current node, unless it is a leaf or Python may be able to strengthen its bound first."""
    node = tree.node
    pruner = bounder.pruner
    gram = bounder.model.gram
    undecided = _undecided(node)
    if undecided == 0:
        if tree.leaf:
            return Event.LEAF
        # The last columns may have been fixed after the last solve.
        tree.phase = Phase.BOUND
        bounder.may_stop_early = False
        tree.leaf = True
        return Event.CONTINUE
    if not (pruner.gap_to_cutoff > bounder.margin or tree.numerically_difficult):
        tree.numerically_difficult = True
        return Event.NUMERICAL_DIFFICULTY
    if (
        undecided < tree.new_diagonal_below
        and pruner.gap_to_cutoff > SETTINGS.new_diagonal_gap * bounder.envelope.multiplier
    ):
        return Event.NEW_DIAGONAL
    size = 0
    # Where rounding error hides the bounds, branching on signs gives more leaves and prunes no more.
    if tree.brancher.on_sets and not tree.numerically_difficult:
        c = bounder.model.checked_c if gram.windowed else bounder.model.trial.c
        size = choose_set(tree.brancher, bounder.envelope, gram, node, c, pruner.gap_to_cutoff)
    if size == 0:
        size = choose_variable(tree.brancher, bounder.envelope, gram.diagonal, node)
    split(tree, open_nodes, pruner, size)
    return Event.CONTINUE


@entry
def advance(tree: LoopState, open_nodes: Pool, bounder: Bounder) -> Event:
    """Search until something needs Python, and return what that is."""
    node = tree.node
    pruner = bounder.pruner
    meter = bounder.model.gram.meter
    while meter.work < meter.pause and pruner.fault == Fault.NONE:
        if pool.spare_chunks(open_nodes) < 0 or log.nearly_full(pruner.log):
            break
        if tree.phase == Phase.DONE:
            if open_nodes.stacked == 0 and (open_nodes.heaped == 0 or open_nodes.bounds[0] >= pruner.cutoff):
                return Event.EXHAUSTED
            _take(tree, open_nodes, bounder)
        if tree.phase == Phase.ENTER:
            certificate.bound_by_size(pruner, node)

        if node.bound >= pruner.cutoff:
            log.end_step(pruner.log, log.Step.CLOSE, node.id, 0)
            tree.phase = Phase.DONE
        elif tree.phase == Phase.ENTER:
            if tree.nodes >= tree.last_node:
                break
            if node.relaxation != tree.relaxation:
                return Event.NEEDS_RELAXATION
            _enter(tree, bounder)
        else:
            event = _bound(tree, bounder) if tree.phase == Phase.BOUND else _branch(tree, open_nodes, bounder)
            if event == Event.PAUSED:
                break
            if event != Event.CONTINUE:
                return event
    return Event.PAUSED if pruner.fault == Fault.NONE else Event.DEBUG_SOLUTION_CUT_OFF
