"""The rounding heuristic of the compiled branch-and-bound: turn a relaxation's solution into a candidate support.

A column's *relaxed indicator* is the value in [0, 1] that the relaxation gives to [x_j ≠ 0]. The candidate has the
columns for which that is 1. Python fits it (see `fitting`), so a hash table filters out those that were met before.

A `Design` is the whole problem after centring and scaling. A *signed variable* is a column with a sign, numbered 2j for
x_j > 0 and 2j + 1 for x_j < 0. A node's `states` make each sign of a column ZERO, NONZERO, FREE or a member of a
*branching set*, of which at least one member is nonzero. Numba compiles the functions marked `@kernel`, and the classes
based on `State` are its mutable records.

The *envelope* is the convex envelope of the ℓ0 and ridge penalties in the box, which a relaxation minimises with the
loss. The *multiplier* is the cost of one nonzero in a relaxation: λ0, or the Lagrange multiplier of a limit on the
size.
"""

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.nodes.node import (
    NONZERO,
    SupportNode,
    allowed_columns,
    constrained_variables,
    index_of,
    signed_variable,
)
from brexbench.solvers.branch_and_bound.relax.envelope import Envelope, relaxed_indicator

# Returning from the compiled loop to Python takes about as long as this many multiplications.
PYTHON_CALL_WORK = 2e5
# The size of the hash table, and the number of entries at which it is emptied so that probing stays short.
_TABLE_SIZE = 2**18
_REMEMBERED = 200_000
# An odd number with evenly mixed bits, 2⁶⁴ over the golden ratio.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# Puts a column in a candidate, and starts its fit at 0.
_NEARLY_ZERO = 1e-300


class RoundingHeuristic(State):
    """The last candidate support, the earlier ones, and when the next may be fitted."""

    x: Floats  # the coefficients of the last candidate
    norms: Floats
    set_largest: Floats  # by branching set: its largest relaxed indicator
    seen: Ints  # hashes of supports, and 0 in an empty place
    max_support: int  # the most penalised columns that a model may have
    at_every_node: (
        bool  # whether the NONZERO columns of every node are fitted at once, as in the B-rex paper's baseline
    )
    wait_factor: float  # the work that the search does before the next fit, as a multiple of the last fit's work
    remembered: int = 0
    due: float = 0.0  # the work from which another support may be fitted


def new_rounding_heuristic(
    design: Design, max_support: int, at_every_node: bool, wait_factor: float
) -> RoundingHeuristic:
    """Allocate the heuristic's state. `RoundingHeuristic` describes the arguments."""
    return RoundingHeuristic(
        x=np.zeros(design.n_columns),
        norms=design.norms,
        set_largest=np.zeros(2 * design.n_columns),
        seen=np.zeros(_TABLE_SIZE, np.int64),
        max_support=max_support,
        at_every_node=at_every_node,
        wait_factor=wait_factor,
    )


@kernel
def round_relaxation(heuristic: RoundingHeuristic, node: SupportNode, envelope: Envelope) -> bool:
    """Make a candidate of the columns whose relaxed indicator is 1, and the largest member of each branching set.

    Return whether those are all the nonzeros of x, so that the relaxation's solution is integral.
    """
    top = heuristic.set_largest
    states = node.states
    x = node.x
    integral = True
    for j in range(x.size):
        heuristic.x[j] = 0.0
    for variable in constrained_variables(node):
        top[max(states[index_of(variable)], 0)] = 0.0
    for variable in constrained_variables(node):
        if states[index_of(variable)] >= 0 and variable == signed_variable(variable >> 1, x[variable >> 1]):
            top[states[index_of(variable)]] = max(
                top[states[index_of(variable)]], relaxed_indicator(envelope, x, variable >> 1)
            )
    for j in allowed_columns(node):
        if x[j] != 0.0:
            state = states[index_of(signed_variable(j, x[j]))]
            if state == NONZERO or relaxed_indicator(envelope, x, j) >= (top[state] if state >= 0 else 1.0):
                heuristic.x[j] = x[j]
            else:
                integral = False
    return integral


@kernel
def add_constrained_columns(heuristic: RoundingHeuristic, node: SupportNode) -> None:
    """Add the columns that are fixed to NONZERO, as the solver El0ps does, even if the relaxation has them at 0.

    Those whose relaxed indicator is 1 stay. El0ps would have fixed them first, whereas we branch on them last.
    """
    for variable in constrained_variables(node):
        j = variable >> 1
        heuristic.x[j] = node.x[j] if node.x[j] != 0.0 else _NEARLY_ZERO


@kernel
def _trim(heuristic: RoundingHeuristic, node: SupportNode, penalised: Floats) -> None:
    """Drop the weakest penalised columns until the candidate is within the limit on the size."""
    size = 0
    for j in allowed_columns(node):
        size += (heuristic.x[j] != 0.0) & (penalised[j] != 0.0)
    for _ in range(size - heuristic.max_support):
        weakest = 0
        least = np.inf
        for j in allowed_columns(node):
            if heuristic.x[j] != 0.0 and penalised[j] != 0.0 and abs(heuristic.x[j]) * heuristic.norms[j] <= least:
                weakest = j
                least = abs(heuristic.x[j]) * heuristic.norms[j]
        heuristic.x[weakest] = 0.0


@kernel
def is_new(heuristic: RoundingHeuristic, node: SupportNode, penalised: Floats) -> bool:
    """Trim the candidate, remember it, and return whether it is new.

    Nearly all were met before, and a return to Python would take as long as a node.
    """
    _trim(heuristic, node, penalised)
    mixed = _HASH_MULTIPLIER
    for j in allowed_columns(node):
        if heuristic.x[j] != 0.0 and penalised[j] != 0.0:
            mixed = (mixed + np.uint64(j + 1)) * _HASH_MULTIPLIER
            mixed ^= mixed >> np.uint64(32)
    key = int(np.int64(mixed)) | 1
    if heuristic.remembered > _REMEMBERED:
        for position in range(_TABLE_SIZE):
            heuristic.seen[position] = 0
        heuristic.remembered = 0
    position = (key >> 1) % _TABLE_SIZE
    while heuristic.seen[position] != 0:
        if heuristic.seen[position] == key:
            return False
        position = (position + 1) % _TABLE_SIZE
    heuristic.seen[position] = key
    heuristic.remembered += 1
    return True
