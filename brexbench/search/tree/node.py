"""The node in hand: a set of supports, described by a mark on each column."""

import numpy as np

from brexbench.kernels.jit import Floats, Ints, entry, kernel
from brexbench.kernels.state import State, view

# A mark g ≥ 0 puts a column in group g, of which at least one member is nonzero. A group is numbered after the column
# on which it was first centred.
FREE, NONZERO, ZERO = -1, -2, -3


class Node(State):
    marks: Ints
    x: Floats  # the relaxation's solution, or a start for it
    live_list: Ints
    held_list: Ints
    members: Ints  # by group: how many
    lives: int = 0
    holds: int = 0
    bound: float = 0.0
    price: float = 0.0  # at which its relaxation is solved
    relaxation: int = 0  # the number of the terms under which it is bounded


def empty_node(size: int) -> Node:
    def ints() -> Ints:
        return np.zeros(size, np.int64)

    return Node(marks=ints(), x=np.zeros(size), live_list=ints(), held_list=ints(), members=ints())


@view
def live(node: Node) -> Ints:
    """The columns not marked ZERO."""
    return node.live_list[: node.lives]


@view
def held(node: Node) -> Ints:
    """The columns marked NONZERO or in a group."""
    return node.held_list[: node.holds]


@entry
def relist(node: Node) -> None:
    """Rebuild the lists after marks have changed. A group of one is that member marked NONZERO."""
    marks, members, lives, holds = node.marks, node.members, 0, 0
    for j in range(marks.size):
        node.live_list[lives] = j
        lives += marks[j] != ZERO
        if marks[j] >= 0 or marks[j] == NONZERO:
            node.held_list[holds] = j
            holds += 1
            if marks[j] >= 0:
                members[marks[j]] = 0
    node.lives, node.holds = lives, holds
    for j in held(node):
        if marks[j] >= 0:
            members[marks[j]] += 1
    for j in held(node):
        if marks[j] >= 0 and members[marks[j]] == 1:
            marks[j] = NONZERO


@kernel
def release(node: Node, group: int) -> int:
    """Free a group's members, and return how many there were."""
    count = 0
    for j in held(node):
        if node.marks[j] == group:
            node.marks[j] = FREE
            count += 1
    return count


@kernel
def contains(node: Node, support: Ints) -> bool:
    """Whether the node allows a support, given as 1 for each paid column in it, 0 for the other paid ones, else −1."""
    marks = node.marks
    for j in range(marks.size):
        if (marks[j] == ZERO and support[j] == 1) or (marks[j] == NONZERO and support[j] == 0):
            return False
        met = marks[j] < 0
        for other in range(0 if met else marks.size):
            met |= marks[other] == marks[j] and support[other] == 1
        if not met:
            return False
    return True
