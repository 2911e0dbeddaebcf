"""Turn a dual point into a node's lower bound, and apply reduced-cost fixing.

Take any vector u, the *dual point*, and let c = Aᵀu. For a signed variable (a column j with a sign, see `nodes.node`),
the *conjugate* of its penalty is g = max of (c_j·t − ridge_j·t²/2) over that side of x_j's box. By weak Fenchel
duality, every model with the support S has

    F + ridge term  ≥  −F*(−u) − Σ_S g

The node's bound is the least value that this allows over the node's supports. A variable is fixed if its other choice
would raise the bound to the cutoff, as in the safe screening rules of Atamtürk and Gómez (2020).

The rest of the search only chooses u, and `relaxations` supplies a proved box and ridge. docs/theory/certificates.md
has the whole argument, including rounding error.
"""

import math
from enum import IntEnum

import numpy as np

from brexbench.core.accurate import EPSILON, gamma
from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.bounds.covers import release, relist
from brexbench.solvers.branch_and_bound.nodes.log import Log, Step, add_item, add_required, end_step
from brexbench.solvers.branch_and_bound.nodes.node import (
    FREE,
    NONZERO,
    ZERO,
    Node,
    contains,
    held,
    live,
    mark_item,
    place,
)


class Fault(IntEnum):
    """The kind of step that cut off the support which a test watches."""

    NONE = 0
    BOUND = 1
    FIXING = 2
    BRANCHING = 3


class Certificate(State):
    """What is needed to bound a node from a dual point, and what the last dual point showed."""

    # The terms of the relaxation in force, by column.
    penalised: Floats  # 1 for a column that counts toward the size, and otherwise 0
    ridge: Floats
    inverse_ridge: Floats  # 1/ridge
    lower: Floats
    upper: Floats
    lengths: Floats  # at least ‖a_j‖, to which the rounding error of c_j is proportional

    # The goal, by size k: a model's value is max(loss, least_loss)·factor[k] + cost[k].
    factor: Floats
    cost: Floats
    least_loss: float
    linear: bool  # whether that is loss + k·cost[1] for every size that exists
    targets: Floats  # by size: the loss that a model must stay below to beat the cutoff
    most: int = 0  # no model with more penalised columns can beat the cutoff
    cutoff: float = np.inf  # every model that is discarded has at least this value

    log: Log

    # What `assess` found.
    found: float = 0.0  # the bound
    gains: Floats  # by side and column
    optional: Floats  # by column: its largest conjugate, apart from what the node requires of it
    ranked: Floats  # workspace: the largest of those, in falling order
    leader: Ints  # by branching set: the member with the largest conjugate
    deficit: float = np.inf  # how much more loss would prune the node
    critical: int = 0  # the size whose target is farthest from being reached
    zero_below: float = 0.0  # a free variable whose conjugate is at most this is in no model that beats the cutoff
    nonzero_above: float = np.inf  # a variable whose conjugate is at least this is in every such model
    fixings: int = 0  # a count of the variables that were fixed

    # For tests: a known support and its value. No step may cut it off while it beats the cutoff.
    watched: Ints  # in the form that `contains` takes
    watched_value: float = np.inf
    fault: Fault = Fault.NONE


@kernel
def watching(proof: Certificate, node: Node) -> bool:
    """Return whether the node holds the support that a test watches, and that support beats the cutoff."""
    return proof.watched_value < proof.cutoff and contains(node, proof.watched)


@kernel
def _raise_bound(proof: Certificate, node: Node, bound: float) -> None:
    if bound > node.bound:  # never for NaN
        node.bound = bound
    if node.bound > proof.watched_value and watching(proof, node):
        proof.fault = Fault.BOUND


@kernel
def _gain(c: float, ridge: float, inverse_ridge: float, end: float) -> float:
    """Return the maximum of c·t − ridge·t²/2 for t from 0 to `end`."""
    t = min(c * inverse_ridge, end) if c > 0.0 else 0.0
    return t * (c - 0.5 * ridge * t)


@kernel
def _find_gains(proof: Certificate, node: Node, c: Floats, error: float) -> float:
    """Set the allowed columns' conjugates, for the worst c within `error`·lengths of this one. Return their sum."""
    total = 0.0
    for column in live(node):
        j = np.uint64(column)
        slack = error * proof.lengths[j]
        ridge = proof.ridge[j]
        inverse_ridge = proof.inverse_ridge[j]
        up = _gain(slack + c[j], ridge, inverse_ridge, proof.upper[j] if node.marks[0, j] != ZERO else 0.0)
        down = _gain(slack - c[j], ridge, inverse_ridge, -proof.lower[j] if node.marks[1, j] != ZERO else 0.0)
        proof.gains[0, j] = up
        proof.gains[1, j] = down
        proof.optional[j] = max(up, down)
        total += up + down
    return total


@kernel
def _required(proof: Certificate, node: Node) -> tuple[int, float]:
    """Return the least size of a support in the node, and the largest sum of conjugates at that size.

    That support has the NONZERO columns, and the leader of each branching set.
    """
    marks = node.marks
    gains = proof.gains
    leader = proof.leader
    size = 0
    total = 0.0
    for item in held(node):
        if marks[place(item)] >= 0:
            leader[marks[place(item)]] = item
    for item in held(node):
        mark = marks[place(item)]
        if mark >= 0 and gains[place(item)] > gains[place(leader[mark])]:
            leader[mark] = item
    for item in held(node):
        mark = marks[place(item)]
        opposite = marks[place(item ^ 1)]
        j = item >> 1
        if mark == NONZERO:
            size = size + int(proof.penalised[j])
            total = total + proof.optional[j]
            proof.optional[j] = 0.0
        elif leader[mark] == item:
            # If another member meets the branching set's requirement, the leader's column is still free to take the
            # other sign.
            taken = opposite == mark or (opposite >= 0 and leader[opposite] == item ^ 1)
            size = size + 1
            total = total + gains[place(item)]
            proof.optional[j] = 0.0 if taken else gains[place(item ^ 1)]
    return size, total


@kernel
def _at_one_price(proof: Certificate, node: Node, size: int, loss: float) -> float:
    """Return the bound when each further column costs λ0, by taking every column whose conjugate exceeds that.

    The excess is the column's reduced cost. `size` and `loss` are those of the node's smallest supports.
    """
    price = proof.cost[1]
    profit = 0.0
    for j in live(node):
        profit += max(proof.optional[np.uint64(j)] - price, 0.0)
    bound = loss + price * size - profit
    proof.deficit = proof.cutoff - bound
    proof.critical = size
    proof.zero_below = price - proof.deficit
    proof.nonzero_above = price + proof.deficit
    return bound


@kernel
def _size_by_size(proof: Certificate, node: Node, size: int, loss: float) -> float:
    """Return the bound for any goal, by letting each further size take the next largest conjugate."""
    room = min(proof.most - size, node.lives) + 1
    ranked = proof.ranked[:room]
    count = 0
    for i in range(room):
        ranked[i] = 0.0
    for j in live(node):
        gain = proof.optional[j]
        at = min(count, room - 1)
        if gain > ranked[at]:
            while at > 0 and ranked[at - 1] < gain:
                ranked[at] = ranked[at - 1]
                at -= 1
            ranked[at] = gain
            count = count + 1
    bound = proof.cutoff
    proof.deficit = -np.inf
    proof.zero_below = np.inf
    proof.nonzero_above = 0.0
    for k in range(size, size + room):
        target = proof.targets[k]
        following = loss - ranked[k - size]
        if target - loss > proof.deficit:
            proof.deficit = target - loss
            proof.critical = k
        if loss < target:
            value = max(loss, proof.least_loss) * proof.factor[k] + proof.cost[k]
            bound = min(bound, value * (1 - 4 * EPSILON))
            proof.nonzero_above = max(proof.nonzero_above, target - following)
        if k < proof.most:
            proof.zero_below = min(proof.zero_below, loss - proof.targets[k + 1])
        loss = following
    return bound


@entry
def accept(proof: Certificate, node: Node) -> None:
    """Take the bound that `assess` found. While a proof is written, that waits until the point goes into the log."""
    _raise_bound(proof, node, proof.found)


@entry
def assess(proof: Certificate, node: Node, conjugate: float, c: Floats, error: float) -> None:
    """Derive the node's bound from a dual point u, and the thresholds for `fix`.

    Args:
        cert: receives the results.
        node: its bound is raised, unless that has to wait for `accept`.
        dual_value: at most −F*(−u).
        c: the computed Aᵀu.
        error: each c_j is within error·lengths_j of its exact value.
    """
    total = _find_gains(proof, node, c, error)
    size, gained = _required(proof, node)
    # Every sum below has at most one term for each allowed column, and all of them together are no larger than this.
    loss = conjugate - gained - gamma(node.lives) * (abs(conjugate) + total + abs(proof.cutoff))
    if size > proof.most:
        proof.deficit = 0.0
        bound = proof.cutoff
    elif not abs(loss) < np.inf:
        proof.deficit = np.inf
        proof.zero_below = -np.inf
        proof.nonzero_above = np.inf
        bound = 0.0
    else:
        bound = _at_one_price(proof, node, size, loss) if proof.linear else _size_by_size(proof, node, size, loss)
    proof.found = proof.log.bound = bound
    if bound >= proof.cutoff or not proof.log.active:
        accept(proof, node)


@kernel
def count(proof: Certificate, node: Node) -> None:
    """Prepare a new node's lists, and bound it by the cost of its least size.

    If no larger support can beat the cutoff, all its free variables are fixed to zero.
    """
    watched = watching(proof, node)
    relist(node)
    size = _required(proof, node)[0]
    if size > proof.most:
        _raise_bound(proof, node, proof.cutoff)
    else:
        _raise_bound(proof, node, (proof.least_loss * proof.factor[size] + proof.cost[size]) * (1 - 4 * EPSILON))
    if size == proof.most:
        any_free = False
        for j in live(node):
            for item in range(2 * j, 2 * j + 2):
                if node.marks[place(item)] == FREE:
                    mark_item(node, item, ZERO)
                    any_free = True
        if any_free:
            relist(node)
            end_step(proof.log, Step.FULL, node.name, 0)
    if watched and (node.bound == np.inf or not watching(proof, node)):
        proof.fault = Fault.FIXING


@kernel
def _nonzeros(x: Floats) -> int:
    total = 0
    for j in range(x.size):
        total += x[j] != 0.0
    return total


@kernel
def fix(proof: Certificate, node: Node) -> bool:
    """After `assess`, fix each signed variable whose other choice cannot beat the cutoff (reduced-cost fixing).

    A member of a branching set could also replace the set's leader. So it is fixed to zero only if that exchange would
    prune the node too.

    Return whether the relaxation must be solved again. That is so whenever x was changed here, as the quadratic model
    of the loss would otherwise pair the new x with the old Ax.
    """
    marks = node.marks
    gains = proof.gains
    moved = False
    before = proof.fixings
    watched = watching(proof, node)
    for j in live(node):
        for item in range(2 * j, 2 * j + 2):
            mark = marks[place(item)]
            gain = gains[place(item)]
            other = gains[place(item ^ 1)]
            if not node.signed[j]:
                gain = max(gain, other)
                other = 0.0
            if mark != FREE and mark < 0:
                continue
            if gain <= proof.zero_below and (mark == FREE or gains[place(proof.leader[mark])] - gain >= proof.deficit):
                x = node.x[j]
                mark_item(node, item, ZERO)
                add_item(proof.log, item)
                if not node.signed[j]:
                    add_item(proof.log, item ^ 1)
                moved = moved or node.x[j] != x
                proof.fixings = proof.fixings + 1
            elif gain >= proof.nonzero_above and other == 0.0 and math.isfinite(gain):
                if mark >= 0:
                    release(node, mark)
                mark_item(node, item, item)  # a branching set of one
                add_required(proof.log, item ^ (gains[place(item)] < gain))
                moved = True
                proof.fixings = proof.fixings + 1
                break
    end_step(proof.log, Step.BOUND, node.name, proof.log.relaxation)
    if proof.fixings > before:
        nonzeros = _nonzeros(node.x)
        relist(node)  # which takes x off the side that is opposite to a branching set's last member
        moved |= _nonzeros(node.x) < nonzeros
    if watched and (node.bound == np.inf or not watching(proof, node)):
        proof.fault = Fault.FIXING
    return moved
