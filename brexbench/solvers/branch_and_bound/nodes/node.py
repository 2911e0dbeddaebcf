"""The node in hand: a set of supports, described by a mark on each side of each column.

Side 0 of column j stands for x_j > 0 and side 1 for x_j < 0. Together they are the item 2·j + side. The sides of a
column that is not `signed` always have the same mark.
"""

from typing import Any

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.state import State, view

# A support has no item marked ZERO, and one of the NONZERO items of each column that has any. A mark g ≥ 0 puts an item
# in cover g, of which it has at least one. A cover is numbered after the item on which it was first centred.
FREE, NONZERO, ZERO = -1, -2, -3


class Node(State):
    marks: Any  # by side and column
    signed: Any  # by column
    x: Floats  # the relaxation's solution, or a start for it
    live_list: Ints
    held_list: Ints
    members: Ints  # by cover: how many columns
    lives: int = 0
    holds: int = 0
    name: int = 0  # in a proof
    bound: float = 0.0
    price: float = 0.0  # at which its relaxation is solved
    relaxation: int = 0  # the number of the terms under which it is bounded


def empty_node(signed: Any) -> Node:
    n = signed.size
    return Node(
        marks=np.zeros((2, n), np.int32),
        signed=signed,
        x=np.zeros(n),
        live_list=np.zeros(n + 1, np.int64),
        held_list=np.zeros(2 * n, np.int64),
        members=np.zeros(2 * n, np.int64),
    )


def by_column(marks: Any) -> Ints:
    """ZERO, NONZERO or, if it is undecided, FREE."""
    return np.where((marks == NONZERO).any(axis=0), NONZERO, np.where((marks == ZERO).all(axis=0), ZERO, FREE))


@view
def live(node: Node) -> Ints:
    """The columns with a side that is not ZERO."""
    return node.live_list[: node.lives]


@view
def held(node: Node) -> Ints:
    """The items in a cover, and one of each column that is NONZERO."""
    return node.held_list[: node.holds]


@kernel
def place(item: int) -> tuple[np.uint64, np.uint64]:
    """Its index in an array by side and column. Being unsigned spares the compiler a test for a negative index."""
    return np.uint64(item & 1), np.uint64(item >> 1)


@kernel
def item_of(j: int, value: float) -> int:
    return 2 * j + int(value < 0.0)


@kernel
def mark_item(node: Node, item: int, mark: int) -> None:
    """Mark an item, or both sides if its column is not signed. x leaves a side that becomes ZERO."""
    side, j = place(item)
    node.marks[side, j] = mark
    if not node.signed[j]:
        node.marks[place(item ^ 1)] = mark
    if node.marks[int(node.x[j] < 0.0), j] == ZERO:
        node.x[j] = 0.0


@kernel
def make_lists(node: Node) -> None:
    """Set `live`, `held` and the covers' `members` from the marks."""
    up = node.marks[0]
    down = node.marks[1]
    members = node.members
    lives = np.uint64(0)
    holds = 0
    for j in range(up.size):
        node.live_list[lives] = j
        lives += np.uint64((up[j] != ZERO) | (down[j] != ZERO))
        if ((up[j] != FREE) & (up[j] != ZERO)) | ((down[j] != FREE) & (down[j] != ZERO)):
            node.held_list[holds] = 2 * j
            holds += (up[j] >= 0) | (up[j] == NONZERO)
            node.held_list[holds] = 2 * j + 1
            holds += (down[j] >= 0) | ((down[j] == NONZERO) & (up[j] != NONZERO))
    node.lives = int(lives)
    node.holds = holds
    for item in held(node):
        cover = node.marks[place(item)]
        if cover >= 0:
            members[cover] = 0
    for item in held(node):
        cover = node.marks[place(item)]
        if cover >= 0:
            members[cover] += item & 1 == 0 or node.marks[place(item ^ 1)] != cover


@kernel
def contains(node: Node, support: Any) -> bool:
    """Whether the node allows a support, given by side and column: 1 if it has the item, 0 if not, −1 if kept."""
    marks = node.marks
    n = node.x.size
    for item in range(2 * n):
        mark = marks[place(item)]
        has = support[place(item)]
        if (mark == ZERO and has == 1) or (mark == NONZERO and has == 0 == support[place(item ^ 1)]):
            return False
        met = mark < 0
        for other in range(0 if met else 2 * n):
            met |= marks[place(other)] == mark and support[place(other)] == 1
        if not met:
            return False
    return True
