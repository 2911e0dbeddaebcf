"""Set the marks of the root and of a split's children, and propagate what they imply.

`nodes.node` defines the marks, signed variables and branching sets. No inference here uses the values in A or y.
"""

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Ints, entry, kernel
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO, Node, held, make_lists, mark_item, place


def root_marks(design: Design) -> Ints:
    """Return the root's mark for each column.

    A column that cannot change Ax is 0 in some best model, and one that is not penalised may as well be in the support.
    """
    return np.where(design.usable, np.where(design.penalised, FREE, NONZERO), ZERO)


def make_root(node: Node, design: Design) -> None:
    """Make this node the root. A sign that the box rules out is fixed to zero."""
    node.marks[:] = root_marks(design)
    closed_sides = np.array([design.separable.upper, design.separable.lower]) == 0
    node.marks[closed_sides & node.signed] = ZERO


@entry
def relist(node: Node) -> None:
    """Rebuild the node's lists after its marks have changed, and apply unit propagation.

    A branching set with one column left makes that column NONZERO, with the sign that the set has.
    """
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
    """Make the members of a branching set free."""
    for item in held(node):
        if node.marks[place(item)] == cover:
            node.marks[place(item)] = FREE


@kernel
def none_of(node: Node, chosen: Ints) -> None:
    """Fix all the chosen signed variables to zero."""
    for item in chosen:
        mark_item(node, item, ZERO)


@kernel
def one_of(node: Node, chosen: Ints, cover: int) -> None:
    """Make the chosen signed variables a branching set.

    If they lie inside the earlier set `branching_set`, they meet its requirement, so its other members become free.
    """
    if cover >= 0:
        release(node, cover)
    for item in chosen:
        mark_item(node, item, chosen[0])
