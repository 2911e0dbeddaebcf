"""The compiled loop of the search: take a node, bound it, split it."""

from enum import IntEnum

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.bounds import certificate, covers
from brexbench.solvers.branch_and_bound.bounds.certificate import Certificate, Fault
from brexbench.solvers.branch_and_bound.nodes import log, pool
from brexbench.solvers.branch_and_bound.nodes.branching import Brancher, choose_cover, choose_variable
from brexbench.solvers.branch_and_bound.nodes.node import NONZERO, ZERO, Node, held, mark_item, place
from brexbench.solvers.branch_and_bound.nodes.pool import Pool
from brexbench.solvers.branch_and_bound.nodes.proposals import TRIP_WORK, Proposals, is_new, propose, propose_marked
from brexbench.solvers.branch_and_bound.relax import bounding
from brexbench.solvers.branch_and_bound.relax.bounding import NEAR, Bounder, Outcome

# Below a node that is nearly pruned, this many nodes are searched depth-first.
_DIVE = 80
# A node this many prices from the cutoff has a subtree large enough to pay for a new relaxation.
_RETUNE_GAP = 2.0
# The work of a node apart from its solve: a constant, and passes over the columns to enter it and to unpack it.
_NODE_WORK, _ENTER_PASSES, _UNPACK_PASSES = 2000, 20, 10


class Phase(IntEnum):
    """What the node in hand needs next."""

    ENTER = 0
    BOUND = 1
    BRANCH = 2
    CLOSED = 3


class Event(IntEnum):
    """Why `advance` returned."""

    PAUSED = 0
    EXHAUSTED = 1
    PROPOSAL = 2
    STALE_METRIC = 3
    RELAXATION = 4  # the node's is not the one in force
    RETUNE = 5  # so many columns are decided that a new relaxation may pay
    ROUNDING = 6  # rounding error may be all that keeps the node open
    LEAF = 7  # every column is decided, and the node is still open
    FAULT = 8
    WINDOW = 9  # it lacks columns


class Tree(State):
    node: Node
    brancher: Brancher
    proposals: Proposals
    parent_marks: Ints  # by place in the held list
    parent_x: Floats
    retune_gap: float = _RETUNE_GAP
    last_node: int
    depth_first: bool
    phase: Phase = Phase.CLOSED
    relaxation: int = -1  # the number of the one in force
    retune_below: int = 0  # undecided columns
    dive: int = 0  # nodes searched depth-first below any node from the heap
    nodes: int = 0
    dive_end: int = 0  # the search is depth-first until the node count is this
    leaf: bool = False
    rounding_tried: bool = False


@entry
def split(tree: Tree, open_nodes: Pool, proof: Certificate, size: int) -> None:
    """Replace the node by its children "none of the chosen items" and "at least one of them"."""
    node = tree.node
    chosen = tree.brancher.chosen[:size]
    marks = tree.node.marks
    diving = tree.depth_first or tree.nodes < tree.dive_end or pool.nearly_full(open_nodes)
    cover = marks[place(chosen[0])]
    lost = certificate.watching(proof, node)
    for i, item in enumerate(chosen):
        tree.parent_x[i] = node.x[item >> 1]
    for i, item in enumerate(held(node)):
        tree.parent_marks[i] = marks[place(item)]
    for item in chosen:
        log.add_item(proof.log, item)
        if not node.signed[item >> 1]:
            log.add_item(proof.log, item ^ 1)
    first_name = proof.log.next_name
    log.end_step(proof.log, log.Step.SPLIT, node.name, first_name)
    proof.log.next_name += 2 * proof.log.active
    # If the chosen are a whole cover, no support has them all zero.
    impossible = cover >= 0 and node.members[cover] == size
    for turn in range(2):
        # The child that is made last is searched first.
        if (turn == 0) == tree.depth_first:
            node.name = first_name
            if impossible:
                log.end_step(proof.log, log.Step.CLOSE, node.name, 0)
                continue
            covers.none_of(node, chosen)
        else:
            node.name = first_name + proof.log.active
            covers.one_of(node, chosen, cover)
        lost &= not certificate.watching(proof, node)
        if turn == 1 and diving:
            tree.phase = Phase.ENTER
            break
        pool.push(open_nodes, node, diving)
        tree.phase = Phase.CLOSED
        for i, item in enumerate(held(node)):
            marks[place(item)] = tree.parent_marks[i]
        for i, item in enumerate(chosen):
            mark_item(node, item, cover)
            node.x[item >> 1] = tree.parent_x[i]
    if lost:
        proof.fault = Fault.BRANCHING


@kernel
def _take(tree: Tree, open_nodes: Pool, b: Bounder) -> None:
    node = tree.node
    from_heap = open_nodes.stacked == 0
    pool.pop(open_nodes, node)
    if from_heap:
        near = tree.brancher.covering and b.proof.cutoff - node.bound < NEAR * b.env.price
        tree.dive_end = tree.nodes + max(_DIVE if near else 0, tree.dive)
    tree.phase = Phase.ENTER
    b.model.tracked = False
    b.model.gram.meter.work += _UNPACK_PASSES * node.x.size


@kernel
def _enter(tree: Tree, b: Bounder) -> None:
    node = tree.node
    for j in range(node.x.size):
        lower = b.env.lower[j] if node.marks[1, j] != ZERO else 0.0
        upper = b.env.upper[j] if node.marks[0, j] != ZERO else 0.0
        node.x[j] = min(max(node.x[j], lower), upper) if abs(node.x[j]) < np.inf else 0.0
    bounding.begin(b, node)
    tree.phase = Phase.BOUND
    tree.nodes = tree.nodes + 1
    tree.leaf = False
    tree.rounding_tried = False
    b.model.gram.meter.work += _ENTER_PASSES * node.x.size + _NODE_WORK


@kernel
def _undecided(node: Node) -> int:
    count = node.lives
    for item in held(node):
        count -= node.marks[place(item)] == NONZERO
    return count


@entry
def advance(tree: Tree, open_nodes: Pool, b: Bounder) -> Event:
    """Search until something needs Python."""
    node = tree.node
    proof = b.proof
    gram = b.model.gram
    meter = b.model.gram.meter
    while meter.work < meter.pause and proof.fault == Fault.NONE:
        if pool.spare_chunks(open_nodes) < 0 or log.nearly_full(proof.log):
            break
        if tree.phase == Phase.CLOSED:
            if open_nodes.stacked == 0 and (open_nodes.heaped == 0 or open_nodes.bounds[0] >= proof.cutoff):
                return Event.EXHAUSTED
            _take(tree, open_nodes, b)
        if tree.phase == Phase.ENTER:
            certificate.count(proof, node)
        if node.bound >= proof.cutoff:
            log.end_step(proof.log, log.Step.CLOSE, node.name, 0)
            tree.phase = Phase.CLOSED
        elif tree.phase == Phase.ENTER:
            if tree.nodes >= tree.last_node:
                break
            if node.relaxation != tree.relaxation:
                return Event.RELAXATION
            _enter(tree, b)
        elif tree.phase == Phase.BOUND:
            outcome = bounding.bound_node(b, node)
            if outcome == Outcome.PAUSED:
                break
            if outcome == Outcome.STALE_METRIC:
                return Event.STALE_METRIC
            if outcome == Outcome.WINDOW:
                return Event.WINDOW
            tree.phase = Phase.BRANCH
            if outcome == Outcome.PRUNED:
                continue
            integral = propose(tree.proposals, node, b.env)
            if integral and b.rough:
                # The relaxation may be tight here. Once the proposal is fitted, an accurate solve closes the node.
                tree.phase = Phase.BOUND
                b.rough = False
            if tree.proposals.of_marks:
                if not integral:
                    propose_marked(tree.proposals, node)
                if is_new(tree.proposals, node, proof.penalised):
                    return Event.PROPOSAL
            elif integral or tree.proposals.due <= meter.work:
                if is_new(tree.proposals, node, proof.penalised):
                    return Event.PROPOSAL
                meter.work += TRIP_WORK  # a turn that is lost counts as one that is taken
                tree.proposals.due = meter.work + TRIP_WORK * tree.proposals.patience
        elif _undecided(node) == 0:
            if tree.leaf:
                return Event.LEAF
            # The last columns may have been fixed after the last solve.
            tree.phase = Phase.BOUND
            b.rough = False
            tree.leaf = True
        elif not (proof.deficit > b.margin or tree.rounding_tried):
            tree.rounding_tried = True
            return Event.ROUNDING
        elif _undecided(node) < tree.retune_below and proof.deficit > tree.retune_gap * b.env.price:
            return Event.RETUNE
        else:
            size = 0
            # Where rounding error hides the bounds, a tree by sign has more leaves and prunes no more.
            if tree.brancher.covering and not tree.rounding_tried:
                c = b.model.checked_c if gram.windowed else b.model.trial.c
                size = choose_cover(tree.brancher, b.env, gram, node, c, proof.deficit)
            split(
                tree,
                open_nodes,
                proof,
                size if size > 0 else choose_variable(tree.brancher, b.env, gram.diagonal, node),
            )
    return Event.PAUSED if proof.fault == Fault.NONE else Event.FAULT
