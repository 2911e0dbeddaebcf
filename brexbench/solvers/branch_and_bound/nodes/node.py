"""A node of the compiled branch-and-bound: a set of supports, described by a state for each sign of each column.

A *signed variable* is a column with a sign. Side 0 of column j stands for x_j > 0 and side 1 for x_j < 0, and the
signed variable has the number 2·j + side. So `variable >> 1` is its column, and `variable ^ 1` is the opposite sign.
Both sides of a column that is not `signed` always have the same state.

A variable's *state* says how the node has fixed it. It is FREE, ZERO, NONZERO or the number of a *branching set*: a set
of signed variables of which every support in the node has at least one. The sets of a node are disjoint. Proof files
call a signed variable an "item", and a branching set a "cover". Numba compiles the functions marked `@kernel` or
`@view`, and the classes based on `State` are its mutable records.

The *multiplier* is the cost of one nonzero in a relaxation: λ0, or the Lagrange multiplier of a limit on the size.
"""

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.state import State, view
from brexbench.solvers.branch_and_bound.array_types import Bools, Int32s

FREE = -1
NONZERO = -2  # every support has this column, with one of the signs that are in this state
ZERO = -3  # no support has this signed variable
# A state ≥ 0 is that of a branching set. It is the number of the signed variable around which the set was chosen.


class SupportNode(State):
    """The node that a worker is processing. Open nodes are stored in packed form, in `pool`."""

    states: Int32s  # by side and column
    signed: Bools  # by column: whether its two signs may have different states
    x: Floats  # the relaxation's solution, or a start for it
    allowed_list: Ints  # see `allowed_columns`
    constrained_list: Ints  # see `constrained_variables`
    members: Ints  # by branching set: the number of its columns
    n_allowed: int = 0
    n_constrained: int = 0
    id: int = 0  # its number in a proof file
    bound: float = 0.0  # a lower bound on the value of its models
    multiplier: float = 0.0  # the cost of a nonzero in its relaxation: λ0, or the multiplier of a limit on the size
    relaxation: int = 0  # the number that `relax.planner` gave the relaxation that bounds it


def empty_node(signed: Bools) -> SupportNode:
    """Allocate a node. `signed` says, by column, whether the two signs may have different states."""
    n = signed.size
    return SupportNode(
        states=np.zeros((2, n), np.int32),
        signed=signed,
        x=np.zeros(n),
        allowed_list=np.zeros(n + 1, np.int64),
        constrained_list=np.zeros(2 * n, np.int64),
        members=np.zeros(2 * n, np.int64),
    )


def by_column(states: Int32s) -> Ints:
    """Return one state for each column: ZERO, NONZERO or, if it is undecided, FREE."""
    return np.where((states == NONZERO).any(axis=0), NONZERO, np.where((states == ZERO).all(axis=0), ZERO, FREE))


@view
def allowed_columns(node: SupportNode) -> Ints:
    """Return the columns that are not fixed to zero on both sides."""
    return node.allowed_list[: node.n_allowed]


@view
def constrained_variables(node: SupportNode) -> Ints:
    """Return the signed variables that are in a branching set, and one for each column that is NONZERO."""
    return node.constrained_list[: node.n_constrained]


@kernel
def index_of(variable: int) -> tuple[np.uint64, np.uint64]:
    """Return a signed variable's (side, column). Unsigned indices spare the compiler a test for negative ones."""
    return np.uint64(variable & 1), np.uint64(variable >> 1)


@kernel
def signed_variable(j: int, value: float) -> int:
    """Return the signed variable of column j that has the sign of `value`."""
    return 2 * j + int(value < 0.0)


@kernel
def set_state(node: SupportNode, variable: int, state: int) -> None:
    """Set a variable's state, on both sides if its column is not signed. x_j becomes 0 if its side is then ZERO."""
    side, j = index_of(variable)
    node.states[side, j] = state
    if not node.signed[j]:
        node.states[index_of(variable ^ 1)] = state
    if node.states[int(node.x[j] < 0.0), j] == ZERO:
        node.x[j] = 0.0


@kernel
def make_lists(node: SupportNode) -> None:
    """Rebuild the lists of allowed columns and constrained variables, and count each branching set's members."""
    up = node.states[0]
    down = node.states[1]
    members = node.members
    n_allowed = np.uint64(0)
    n_constrained = 0
    # Each entry is written in any case, and kept by advancing the count. That spares unpredictable branches.
    for j in range(up.size):
        node.allowed_list[n_allowed] = j
        n_allowed += np.uint64((up[j] != ZERO) | (down[j] != ZERO))
        if ((up[j] != FREE) & (up[j] != ZERO)) | ((down[j] != FREE) & (down[j] != ZERO)):
            node.constrained_list[n_constrained] = 2 * j
            n_constrained += (up[j] >= 0) | (up[j] == NONZERO)
            node.constrained_list[n_constrained] = 2 * j + 1
            n_constrained += (down[j] >= 0) | ((down[j] == NONZERO) & (up[j] != NONZERO))
    node.n_allowed = int(n_allowed)
    node.n_constrained = n_constrained
    for variable in constrained_variables(node):
        branching_set = node.states[index_of(variable)]
        if branching_set >= 0:
            members[branching_set] = 0
    for variable in constrained_variables(node):
        branching_set = node.states[index_of(variable)]
        # A column with both signs in one set counts once.
        if branching_set >= 0 and (variable & 1 == 0 or node.states[index_of(variable ^ 1)] != branching_set):
            members[branching_set] += 1


@kernel
def contains(node: SupportNode, support: Ints) -> bool:
    """Return whether a support is in the node.

    `support` has, by side and column, 1 for a signed variable that it has, 0 for one that it lacks, and −1 for a column
    that is not chosen by the search.
    """
    states = node.states
    n = node.x.size
    for variable in range(2 * n):
        state = states[index_of(variable)]
        has = support[index_of(variable)]
        if (state == ZERO and has == 1) or (state == NONZERO and has == 0 == support[index_of(variable ^ 1)]):
            return False
        if state < 0:
            continue
        met = False
        for other in range(2 * n):
            met |= states[index_of(other)] == state and support[index_of(other)] == 1
        if not met:
            return False
    return True
