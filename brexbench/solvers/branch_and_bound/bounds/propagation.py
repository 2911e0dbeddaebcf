"""Fix the variables of the branch-and-bound's root and of a split's children, and propagate what that implies.

No inference here uses the values in A or y.

A `Design` is the whole problem after centring and scaling, and its `separable` part holds the penalties and the box.
Its `usable` columns are those that can change a fit, and its `penalised` ones count toward the size. A *signed
variable* is a column with a sign, numbered 2j for x_j > 0 and 2j + 1 for x_j < 0. A node's `states` make each sign of a
column ZERO, NONZERO, FREE or a member of a *branching set*, of which at least one member is nonzero. Numba compiles the
functions marked `@kernel` or `@entry`.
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
    index_of,
    make_lists,
    set_state,
)


def root_states(design: Design) -> Ints:
    """Return the root's state for each column.

    A column that cannot change Ax is 0 in some best model, and one that is not penalised may as well be in the support.
    """
    return np.where(design.usable, np.where(design.penalised, FREE, NONZERO), ZERO)


def make_root(node: SupportNode, design: Design) -> None:
    """Make this node the root. A sign that the box rules out is fixed to zero."""
    node.states[:] = root_states(design)
    closed_sides = np.array([design.separable.upper, design.separable.lower]) == 0
    node.states[closed_sides & node.signed] = ZERO


@entry
def propagate(node: SupportNode) -> None:
    """Rebuild the node's lists after its states have changed, and apply unit propagation.

    A branching set with one column left makes that column NONZERO, with the sign that the set has.
    """
    changed = True
    while changed:
        make_lists(node)
        changed = False
        for variable in constrained_variables(node):
            branching_set = node.states[index_of(variable)]
            opposite = node.states[index_of(variable ^ 1)]
            if branching_set >= 0 and node.members[branching_set] == 1:
                if opposite >= 0 and opposite != branching_set:
                    node.members[opposite] -= 1
                    if node.members[opposite] == 0:  # x_j would need both signs
                        node.bound = np.inf
                set_state(node, variable ^ 1, NONZERO if opposite == branching_set else ZERO)
                set_state(node, variable, NONZERO)
                changed = True


@kernel
def release(node: SupportNode, branching_set: int) -> None:
    """Make the members of a branching set free."""
    for variable in constrained_variables(node):
        if node.states[index_of(variable)] == branching_set:
            node.states[index_of(variable)] = FREE


@kernel
def none_of(node: SupportNode, chosen: Ints) -> None:
    """Fix all the chosen signed variables to zero."""
    for variable in chosen:
        set_state(node, variable, ZERO)


@kernel
def one_of(node: SupportNode, chosen: Ints, branching_set: int) -> None:
    """Make the chosen signed variables a branching set.

    If they lie inside the earlier set `branching_set`, they meet its requirement, so its other members become free.
    """
    if branching_set >= 0:
        release(node, branching_set)
    for variable in chosen:
        set_state(node, variable, chosen[0])
