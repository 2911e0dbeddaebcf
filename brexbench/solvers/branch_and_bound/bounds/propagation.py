"""Set the marks of the root and of a split's children, and propagate what they imply.

`nodes.node` defines the marks, signed variables and branching sets. No inference here uses the values in A or y.
"""

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Ints, entry, kernel
from brexbench.solvers.branch_and_bound.nodes.node import (
    FREE,
    NONZERO,
    ZERO,
    SupportNode,
    constrained_variables,
    make_lists,
    place,
    set_mark,
)


def root_marks(design: Design) -> Ints:
    """Return the root's mark for each column.

    A column that cannot change Ax is 0 in some best model, and one that is not penalised may as well be in the support.
    """
    return np.where(design.usable, np.where(design.penalised, FREE, NONZERO), ZERO)


def make_root(node: SupportNode, design: Design) -> None:
    """Make this node the root. A sign that the box rules out is fixed to zero."""
    node.marks[:] = root_marks(design)
    closed_sides = np.array([design.separable.upper, design.separable.lower]) == 0
    node.marks[closed_sides & node.signed] = ZERO


@entry
def propagate(node: SupportNode) -> None:
    """Rebuild the node's lists after its marks have changed, and apply unit propagation.

    A branching set with one column left makes that column NONZERO, with the sign that the set has.
    """
    changed = True
    while changed:
        make_lists(node)
        changed = False
        for variable in constrained_variables(node):
            branching_set = node.marks[place(variable)]
            opposite = node.marks[place(variable ^ 1)]
            if branching_set >= 0 and node.members[branching_set] == 1:
                if opposite >= 0 and opposite != branching_set:
                    node.members[opposite] -= 1
                    if node.members[opposite] == 0:  # x_j would need both signs
                        node.bound = np.inf
                set_mark(node, variable ^ 1, NONZERO if opposite == branching_set else ZERO)
                set_mark(node, variable, NONZERO)
                changed = True


@kernel
def release(node: SupportNode, branching_set: int) -> None:
    """Make the members of a branching set free."""
    for variable in constrained_variables(node):
        if node.marks[place(variable)] == branching_set:
            node.marks[place(variable)] = FREE


@kernel
def none_of(node: SupportNode, chosen: Ints) -> None:
    """Fix all the chosen signed variables to zero."""
    for variable in chosen:
        set_mark(node, variable, ZERO)


@kernel
def one_of(node: SupportNode, chosen: Ints, branching_set: int) -> None:
    """Make the chosen signed variables a branching set.

    If they lie inside the earlier set `branching_set`, they meet its requirement, so its other members become free.
    """
    if branching_set >= 0:
        release(node, branching_set)
    for variable in chosen:
        set_mark(node, variable, chosen[0])
