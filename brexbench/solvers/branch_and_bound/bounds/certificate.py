"""Every bound, pruning and fixing is decided here. docs/theory/certificates.md has the argument, rounding included.

For any u, with c = Aᵀu and the gain g_j = max of (c_j·t − ridge_j·t²/2) over x_j's side of the box, a support S has

    F + ridge  ≥  −F*(−u) − Σ_S g_j

The rest of the search only chooses u, and the box and ridge come proved from `relaxations`.
"""

import math
from enum import IntEnum
from typing import Any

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
    """The step that cut off the watched support."""

    NONE = 0
    BOUND = 1
    FIXING = 2
    BRANCHING = 3


class Certificate(State):
    # The terms of the relaxation in force, by column.
    penalised: Floats
    ridge: Floats
    inverse_ridge: Floats  # 1/ridge
    lower: Floats
    upper: Floats
    lengths: Floats  # c_j is off by at most lengths_j times one error for all j

    # The goal, by size k: a model's value is max(loss, least_loss)·factor[k] + cost[k].
    factor: Floats
    cost: Floats
    least_loss: float
    linear: bool  # whether that is loss + k·cost[1] for every size that exists
    targets: Floats  # the loss that a model must stay below to beat the cutoff
    most: int = 0  # no larger model can
    cutoff: float = np.inf  # all that is discarded has at least this value

    log: Log

    # What `assess` found.
    found: float = 0.0  # the bound
    gains: Floats  # by side and column
    optional: Floats  # by column: the most that it can gain beside what the node requires of it
    ranked: Floats
    leader: Ints  # by cover: the item with the largest gain
    deficit: float = np.inf  # how much more loss would prune the node
    critical: int = 0  # the size at which that is so
    zero_below: float = 0.0  # a free item with no more gain than this is in no model that beats the cutoff
    nonzero_above: float = np.inf  # an item with this gain or more is in all of them
    fixings: int = 0

    # For tests: a known support and its value. No step may cut it off while it beats the cutoff.
    watched: Any
    watched_value: float = np.inf
    fault: Fault = Fault.NONE


@kernel
def watching(proof: Certificate, node: Node) -> bool:
    return proof.watched_value < proof.cutoff and contains(node, proof.watched)


@kernel
def _raise_bound(proof: Certificate, node: Node, bound: float) -> None:
    if bound > node.bound:  # never for NaN
        node.bound = bound
    if node.bound > proof.watched_value and watching(proof, node):
        proof.fault = Fault.BOUND


@kernel
def _gain(c: float, ridge: float, inverse_ridge: float, end: float) -> float:
    """The most of c·t − ridge·t²/2 for t from 0 to `end`."""
    t = min(c * inverse_ridge, end) if c > 0.0 else 0.0
    return t * (c - 0.5 * ridge * t)


@kernel
def _find_gains(proof: Certificate, node: Node, c: Floats, error: float) -> float:
    """Set the live columns' gains, for the worst c within `error`·lengths of this one. Return their sum."""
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
    """The least size of a support in the node, and the most that those items gain: the NONZERO and a leader each."""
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
            size, total, proof.optional[j] = size + int(proof.penalised[j]), total + proof.optional[j], 0.0
        elif leader[mark] == item:
            # If another member meets the cover's requirement, the leader's column is still free to take the other sign.
            taken = opposite == mark or (opposite >= 0 and leader[opposite] == item ^ 1)
            size, total, proof.optional[j] = (
                size + 1,
                total + gains[place(item)],
                0.0 if taken else gains[place(item ^ 1)],
            )
    return size, total


@kernel
def _at_one_price(proof: Certificate, node: Node, size: int, loss: float) -> float:
    """The bound when each further column costs the same: take those that gain more than that."""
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
    """The bound for any goal: each further size takes the next largest gain."""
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
    """Raise node.bound from a dual point with −F*(−u) ≥ `conjugate`, whose Aᵀu is within error·lengths of c."""
    total = _find_gains(proof, node, c, error)
    size, gained = _required(proof, node)
    # Every sum below has at most one term for each live column, and all of them together are no larger than this.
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
    """List a new node, and bound it by its least size. If no larger one can beat the cutoff, no item is free."""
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
    """After `assess`, fix each item whose other choice cannot beat the cutoff. Return whether x must move.

    That is True whenever x was changed here, as a curved loss's anchor would otherwise pair it with the old Ax.
    A member of a cover may also take its leader's place, which must then cost the whole deficit.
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
                mark_item(node, item, item)  # a cover of one
                add_required(proof.log, item ^ (gains[place(item)] < gain))
                moved = True
                proof.fixings = proof.fixings + 1
                break
    end_step(proof.log, Step.BOUND, node.name, proof.log.relaxation)
    if proof.fixings > before:
        nonzeros = _nonzeros(node.x)
        relist(node)  # which takes x off the side that is opposite to a cover's last member
        moved |= _nonzeros(node.x) < nonzeros
    if watched and (node.bound == np.inf or not watching(proof, node)):
        proof.fault = Fault.FIXING
    return moved
