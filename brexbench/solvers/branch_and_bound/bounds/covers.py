"""What follows from marks alone: the root's, those of a split's two children, and those that a cover of one implies."""

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Ints, entry, kernel
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO, Node, held, make_lists, mark_item, place


def root_marks(design: Design) -> Ints:
    """By column. One that cannot change Ax is 0 in a best model, and one that pays nothing may as well be in it."""
    return np.where(design.usable, np.where(design.penalised, FREE, NONZERO), ZERO)


def make_root(node: Node, design: Design) -> None:
    node.marks[:] = root_marks(design)
    closed_sides = np.array([design.separable.upper, design.separable.lower]) == 0
    node.marks[closed_sides & node.signed] = ZERO


@entry
def relist(node: Node) -> None:
    """Rebuild the lists after marks have changed. A cover of one column is that column NONZERO, on the cover's side."""
    changed = True
    while changed:
        make_lists(node)
        changed = False
        for item in held(node):
            cover = node.marks[place(item)]
            opposite = node.marks[place(item ^ 1)]
            if cover >= 0 and node.members[cover] == 1:
                if opposite >= 0 and opposite != cover:
                    node.members[opposite] -= 1
                    if node.members[opposite] == 0:  # x_j would need both signs
                        node.bound = np.inf
                mark_item(node, item ^ 1, NONZERO if opposite == cover else ZERO)
                mark_item(node, item, NONZERO)
                changed = True


@kernel
def release(node: Node, cover: int) -> None:
    """Free a cover's members."""
    for item in held(node):
        if node.marks[place(item)] == cover:
            node.marks[place(item)] = FREE


@kernel
def none_of(node: Node, chosen: Ints) -> None:
    for item in chosen:
        mark_item(node, item, ZERO)


@kernel
def one_of(node: Node, chosen: Ints, cover: int) -> None:
    """Make the chosen items a cover. If they lie inside a `cover`, they meet its requirement, so it is released."""
    if cover >= 0:
        release(node, cover)
    for item in chosen:
        mark_item(node, item, chosen[0])
