"""The compiled loop of the search: take a node, bound it, split it."""

from enum import IntEnum

from brexbench.kernels.jit import Floats, Ints, entry, kernel
from brexbench.kernels.state import State
from brexbench.search.tree import bounding, pool
from brexbench.search.tree.bounding import NEAR, Bounder, Outcome
from brexbench.search.tree.branching import Brancher, choose_group, choose_variable
from brexbench.search.tree.envelope import Envelope, fill
from brexbench.search.tree.node import NONZERO, ZERO, Node, held, live, release, relist
from brexbench.search.tree.pool import Pool

# Below a node that is nearly pruned, this many nodes are searched depth-first.
_DIVE = 20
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


class Tree(State):
    node: Node
    pool: Pool
    brancher: Brancher
    proposal: Floats
    group_top: Floats  # by group: the largest fill
    parent_marks: Ints
    last_node: int
    phase: Phase = Phase.ENTER
    nodes: int = 0
    dive_end: int = 0  # the search is depth-first until the node count is this
    next_proposal: float = 0.0  # the work from which another support may be proposed
    leaf: bool = False


@kernel
def _round(tree: Tree, env: Envelope) -> bool:
    """Propose the columns that pay their price in full and each group's largest. Return whether that is all of x."""
    node, top = tree.node, tree.group_top
    marks, x, whole = node.marks, node.x, True
    for j in range(x.size):
        tree.proposal[j] = 0.0
    for j in held(node):
        if marks[j] >= 0:
            top[marks[j]] = 0.0
    for j in held(node):
        if marks[j] >= 0:
            top[marks[j]] = max(top[marks[j]], fill(env, x, j))
    for j in live(node):
        if x[j] != 0.0:
            if marks[j] == NONZERO or fill(env, x, j) >= (top[marks[j]] if marks[j] >= 0 else 1.0):
                tree.proposal[j] = x[j]
            else:
                whole = False
    return whole


@kernel
def _split(tree: Tree, size: int) -> None:
    """Store the child "at least one of the chosen is nonzero", and turn the node into "all of them are zero"."""
    node, chosen, diving = tree.node, tree.brancher.chosen[:size], tree.nodes < tree.dive_end
    marks = node.marks
    for j in held(node):
        tree.parent_marks[j] = marks[j]
    # The new group meets the old one's requirement, so the rest of the old one is free again.
    members = release(node, marks[chosen[0]]) if marks[chosen[0]] >= 0 else 0
    for j in chosen:
        marks[j] = chosen[0]
    pool.push(tree.pool, node, diving)
    for j in held(node):
        marks[j] = tree.parent_marks[j]
    for j in chosen:
        marks[j], node.x[j] = ZERO, 0.0
    # If the chosen were the whole group, no point has them all zero.
    tree.phase = Phase.CLOSED if members == size else Phase.ENTER
    if tree.phase == Phase.ENTER and not (diving or pool.nearly_full(tree.pool)):
        pool.push(tree.pool, node, False)
        tree.phase = Phase.CLOSED


@kernel
def _take(tree: Tree, b: Bounder) -> None:
    node, env, from_heap = tree.node, b.env, tree.pool.stacked == 0
    pool.pop(tree.pool, node)
    for j in range(node.x.size):
        node.x[j] = min(max(node.x[j], env.lower[j]), env.upper[j])
    if from_heap:
        near = tree.brancher.grouping and b.proof.cutoff - node.bound < NEAR * env.price
        tree.dive_end = tree.nodes + (_DIVE if near else 0)
    tree.phase, b.model.anchored = Phase.ENTER, False
    b.model.gram.meter.work += _UNPACK_PASSES * node.x.size


@entry
def advance(tree: Tree, b: Bounder) -> Event:
    """Search until something needs Python: the clock, a support to fit, new weights for H, or the end."""
    node, proof, gram, meter = tree.node, b.proof, b.model.gram, b.model.gram.meter
    while meter.work < meter.pause:
        if tree.phase == Phase.CLOSED:
            if tree.pool.stacked == 0 and (tree.pool.heaped == 0 or tree.pool.bounds[0] >= proof.cutoff):
                return Event.EXHAUSTED
            _take(tree, b)
        if node.bound >= proof.cutoff:
            proof.floor, tree.phase = min(proof.floor, node.bound), Phase.CLOSED
        elif tree.phase == Phase.ENTER:
            if tree.nodes >= tree.last_node:
                break
            relist(node)
            bounding.begin(b)
            tree.phase, tree.nodes, tree.leaf = Phase.BOUND, tree.nodes + 1, False
            meter.work += _ENTER_PASSES * node.x.size + _NODE_WORK
        elif tree.phase == Phase.BOUND:
            outcome = bounding.bound_node(b, node)
            if outcome == Outcome.PAUSED:
                break
            if outcome == Outcome.STALE_METRIC:
                return Event.STALE_METRIC
            tree.phase = Phase.BRANCH
            if outcome == Outcome.PRUNED:
                continue
            whole = _round(tree, b.env)
            if whole and b.rough:
                # The relaxation may be tight here. Once the proposal is fitted, an accurate solve closes the node.
                tree.phase, b.rough = Phase.BOUND, False
            if whole or tree.next_proposal <= meter.work:
                return Event.PROPOSAL
        else:
            gap, size = proof.cutoff - node.bound, 0
            if tree.brancher.grouping:
                size = choose_group(tree.brancher, b.env, gram, node, b.model.trial.c, gap)
            if size == 0:
                size = choose_variable(tree.brancher, b.env, gram.diagonal, node)
            if size > 0:
                _split(tree, size)
            elif not tree.leaf:
                # The last columns may have been fixed after the last solve.
                tree.phase, b.rough, tree.leaf = Phase.BOUND, False, True
            else:
                # Only rounding error keeps this leaf open. Its bound stays in force.
                proof.floor, tree.phase = min(proof.floor, node.bound), Phase.CLOSED
    return Event.PAUSED
