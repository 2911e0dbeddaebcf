"""Turn a dual point into the lower bound of a branch-and-bound node, and apply reduced-cost fixing.

Take any vector u, the *dual point*, and let c = Aᵀu. For a signed variable (a column j with a sign),
the *conjugate* of its penalty is g = max of (c_j·t − ridge_j·t²/2) over that side of x_j's box. By weak Fenchel
duality, every model with the support S has

    F + ridge term  ≥  −F*(−u) − Σ_S g

The node's bound is the least value that this allows over the node's supports. A variable is fixed if its other choice
would raise the bound to the cutoff, as in the safe screening rules of Atamtürk and Gómez (2020).

The rest of the search only chooses u, and `relaxations` supplies a proved box and ridge. docs/theory/certificates.md
has the whole argument, including rounding error.

F is the loss, as a function of Ax. A node's `states` make each sign of a column ZERO, NONZERO, FREE or a member of a
*branching set*, of which at least one member is nonzero. The *cutoff*, at which a node is pruned, is the incumbent's
value less the tolerance. `gamma(n)` bounds the relative rounding error of a sum of n products. Numba compiles the
functions marked `@kernel` or `@entry`, and the classes based on `State` are its mutable records.
"""

import math
from enum import IntEnum

import numpy as np

from brexbench.core.accurate import EPSILON, gamma
from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.bounds.propagation import propagate, release
from brexbench.solvers.branch_and_bound.nodes.log import Log, Step, add_required, add_variable, end_step
from brexbench.solvers.branch_and_bound.nodes.node import (
    FREE,
    NONZERO,
    ZERO,
    SupportNode,
    allowed_columns,
    constrained_variables,
    contains,
    index_of,
    set_state,
)


class Fault(IntEnum):
    """The kind of step that cut off the debug solution, a known optimum that a test gave."""

    NONE = 0
    BOUND = 1
    FIXING = 2
    BRANCHING = 3


class Pruner(State):
    """The data with which nodes are bounded and pruned, and the results from the latest dual point."""

    # The ridge and the box of the installed relaxation, by column.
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
    loss_cutoffs: Floats  # by size: the loss that a model must stay below to beat the cutoff
    max_support: int = 0  # no model with more penalised columns can beat the cutoff
    cutoff: float = np.inf  # every model that is discarded has at least this value

    log: Log

    # What `assess` found.
    found: float = 0.0  # the lower bound
    conjugates: Floats  # by side and column
    optional: Floats  # by column: its largest conjugate, apart from what the node requires of it
    ranked: Floats  # workspace: the largest of those, in falling order
    leader: Ints  # by branching set: the member with the largest conjugate
    gap_to_cutoff: float = np.inf  # the rise in the bound on the loss that would prune the node
    critical: int = 0  # the size whose loss cutoff is farthest from being reached
    zero_below: float = 0.0  # a free variable whose conjugate is at most this is in no model that beats the cutoff
    nonzero_above: float = np.inf  # a variable whose conjugate is at least this is in every such model
    fixings: int = 0  # a count of the variables that were fixed

    # For tests: the debug solution, which is a known support, and its value. No step may cut it off while it beats the
    # cutoff.
    debug_support: Ints  # in the form that `contains` takes
    debug_value: float = np.inf
    fault: Fault = Fault.NONE


@kernel
def holds_debug_solution(pruner: Pruner, node: SupportNode) -> bool:
    """Return whether the node holds the debug solution, and that solution beats the cutoff."""
    return pruner.debug_value < pruner.cutoff and contains(node, pruner.debug_support)


@kernel
def _raise_bound(pruner: Pruner, node: SupportNode, bound: float) -> None:
    if bound > node.bound:  # never for NaN
        node.bound = bound
    if node.bound > pruner.debug_value and holds_debug_solution(pruner, node):
        pruner.fault = Fault.BOUND


@kernel
def _conjugate(c: float, ridge: float, inverse_ridge: float, end: float) -> float:
    """Return the maximum of c·t − ridge·t²/2 for t from 0 to `end`."""
    t = min(c * inverse_ridge, end) if c > 0.0 else 0.0
    return t * (c - 0.5 * ridge * t)


@kernel
def _find_conjugates(pruner: Pruner, node: SupportNode, c: Floats, error: float) -> float:
    """Set the allowed columns' conjugates, for the worst c within `error`·lengths of this one. Return their sum."""
    total = 0.0
    for column in allowed_columns(node):
        j = np.uint64(column)
        slack = error * pruner.lengths[j]
        ridge = pruner.ridge[j]
        inverse_ridge = pruner.inverse_ridge[j]
        up = _conjugate(slack + c[j], ridge, inverse_ridge, pruner.upper[j] if node.states[0, j] != ZERO else 0.0)
        down = _conjugate(slack - c[j], ridge, inverse_ridge, -pruner.lower[j] if node.states[1, j] != ZERO else 0.0)
        pruner.conjugates[0, j] = up
        pruner.conjugates[1, j] = down
        pruner.optional[j] = max(up, down)
        total += up + down
    return total


@kernel
def _required(pruner: Pruner, node: SupportNode) -> tuple[int, float]:
    """Return the least size of a support in the node, and the largest sum of conjugates at that size.

    That support has the NONZERO columns, and the leader of each branching set.
    """
    states = node.states
    conjugates = pruner.conjugates
    leader = pruner.leader
    size = 0
    total = 0.0
    for variable in constrained_variables(node):
        if states[index_of(variable)] >= 0:
            leader[states[index_of(variable)]] = variable
    for variable in constrained_variables(node):
        state = states[index_of(variable)]
        if state >= 0 and conjugates[index_of(variable)] > conjugates[index_of(leader[state])]:
            leader[state] = variable
    for variable in constrained_variables(node):
        state = states[index_of(variable)]
        opposite = states[index_of(variable ^ 1)]
        j = variable >> 1
        if state == NONZERO:
            size = size + int(pruner.penalised[j])
            total = total + pruner.optional[j]
            pruner.optional[j] = 0.0
        elif leader[state] == variable:
            # If another member meets the branching set's requirement, the leader's column is still free to take the
            # other sign.
            taken = opposite == state or (opposite >= 0 and leader[opposite] == variable ^ 1)
            size = size + 1
            total = total + conjugates[index_of(variable)]
            pruner.optional[j] = 0.0 if taken else conjugates[index_of(variable ^ 1)]
    return size, total


@kernel
def _with_constant_lambda0(pruner: Pruner, node: SupportNode, size: int, loss: float) -> float:
    """Return the bound when each further column costs λ0, by taking every column whose conjugate exceeds that.

    The excess is the column's reduced cost. `size` and `loss` are those of the node's smallest supports.
    """
    lambda0 = pruner.cost[1]
    reduced_cost = 0.0
    for j in allowed_columns(node):
        reduced_cost += max(pruner.optional[np.uint64(j)] - lambda0, 0.0)
    bound = loss + lambda0 * size - reduced_cost
    pruner.gap_to_cutoff = pruner.cutoff - bound
    pruner.critical = size
    pruner.zero_below = lambda0 - pruner.gap_to_cutoff
    pruner.nonzero_above = lambda0 + pruner.gap_to_cutoff
    return bound


@kernel
def _size_by_size(pruner: Pruner, node: SupportNode, size: int, loss: float) -> float:
    """Return the bound for any goal, by letting each further size take the next largest conjugate."""
    n_sizes = min(pruner.max_support - size, node.n_allowed) + 1  # the number of sizes that the node allows
    # Keep that many of the largest optional conjugates, by insertion sort.
    ranked = pruner.ranked[:n_sizes]
    count = 0
    for i in range(n_sizes):
        ranked[i] = 0.0
    for j in allowed_columns(node):
        conjugate = pruner.optional[j]
        position = min(count, n_sizes - 1)
        if conjugate > ranked[position]:
            while position > 0 and ranked[position - 1] < conjugate:
                ranked[position] = ranked[position - 1]
                position -= 1
            ranked[position] = conjugate
            count = count + 1

    bound = pruner.cutoff
    pruner.gap_to_cutoff = -np.inf
    pruner.zero_below = np.inf
    pruner.nonzero_above = 0.0
    for k in range(size, size + n_sizes):
        loss_cutoff = pruner.loss_cutoffs[k]
        following = loss - ranked[k - size]
        if loss_cutoff - loss > pruner.gap_to_cutoff:
            pruner.gap_to_cutoff = loss_cutoff - loss
            pruner.critical = k
        if loss < loss_cutoff:
            value = max(loss, pruner.least_loss) * pruner.factor[k] + pruner.cost[k]
            bound = min(bound, value * (1 - 4 * EPSILON))
            pruner.nonzero_above = max(pruner.nonzero_above, loss_cutoff - following)
        if k < pruner.max_support:
            pruner.zero_below = min(pruner.zero_below, loss - pruner.loss_cutoffs[k + 1])
        loss = following
    return bound


@entry
def accept(pruner: Pruner, node: SupportNode) -> None:
    """Raise the node's bound to the one that `assess` found.

    While a proof file is written, this must wait until the dual point is recorded.
    """
    _raise_bound(pruner, node, pruner.found)


@entry
def assess(pruner: Pruner, node: SupportNode, dual_value: float, c: Floats, error: float) -> None:
    """Derive the node's bound from a dual point u, and the thresholds for `fix`.

    Args:
        pruner: receives the results.
        node: its bound is raised, unless that has to wait for `accept`.
        dual_value: at most −F*(−u).
        c: the computed Aᵀu.
        error: each c_j is within error·lengths_j of its exact value.
    """
    total = _find_conjugates(pruner, node, c, error)
    size, required_sum = _required(pruner, node)
    # Every sum below has at most one term for each allowed column, and all of them together are no larger than this.
    loss = dual_value - required_sum - gamma(node.n_allowed) * (abs(dual_value) + total + abs(pruner.cutoff))
    if size > pruner.max_support:
        pruner.gap_to_cutoff = 0.0
        bound = pruner.cutoff
    elif not abs(loss) < np.inf:
        pruner.gap_to_cutoff = np.inf
        pruner.zero_below = -np.inf
        pruner.nonzero_above = np.inf
        bound = 0.0
    else:
        bound = (
            _with_constant_lambda0(pruner, node, size, loss)
            if pruner.linear
            else _size_by_size(pruner, node, size, loss)
        )
    pruner.found = pruner.log.bound = bound
    if bound >= pruner.cutoff or not pruner.log.active:
        accept(pruner, node)


@kernel
def bound_by_size(pruner: Pruner, node: SupportNode) -> None:
    """Prepare a new node's lists, and bound it by the cost of its least size.

    If no larger support can beat the cutoff, all its free variables are fixed to zero.
    """
    had_debug_solution = holds_debug_solution(pruner, node)
    propagate(node)
    size = _required(pruner, node)[0]
    if size > pruner.max_support:
        _raise_bound(pruner, node, pruner.cutoff)
    else:
        _raise_bound(pruner, node, (pruner.least_loss * pruner.factor[size] + pruner.cost[size]) * (1 - 4 * EPSILON))
    if size == pruner.max_support:
        any_free = False
        for j in allowed_columns(node):
            for variable in range(2 * j, 2 * j + 2):
                if node.states[index_of(variable)] == FREE:
                    set_state(node, variable, ZERO)
                    any_free = True
        if any_free:
            propagate(node)
            end_step(pruner.log, Step.FULL, node.id, 0)
    if had_debug_solution and (node.bound == np.inf or not holds_debug_solution(pruner, node)):
        pruner.fault = Fault.FIXING


@kernel
def _nonzeros(x: Floats) -> int:
    total = 0
    for j in range(x.size):
        total += x[j] != 0.0
    return total


@kernel
def fix(pruner: Pruner, node: SupportNode) -> bool:
    """After `assess`, fix each signed variable whose other choice cannot beat the cutoff (reduced-cost fixing).

    A member of a branching set could also replace the set's leader. So it is fixed to zero only if that exchange would
    prune the node too.

    Return whether the relaxation must be solved again. That is so whenever x was changed here, as the quadratic model
    of the loss would otherwise pair the new x with the old Ax.
    """
    states = node.states
    conjugates = pruner.conjugates
    moved = False
    before = pruner.fixings
    had_debug_solution = holds_debug_solution(pruner, node)
    for j in allowed_columns(node):
        for variable in range(2 * j, 2 * j + 2):
            state = states[index_of(variable)]
            conjugate = conjugates[index_of(variable)]
            other = conjugates[index_of(variable ^ 1)]
            if not node.signed[j]:
                conjugate = max(conjugate, other)
                other = 0.0
            if state == ZERO or state == NONZERO:  # noqa: SIM109
                continue
            if conjugate <= pruner.zero_below and (
                state == FREE or conjugates[index_of(pruner.leader[state])] - conjugate >= pruner.gap_to_cutoff
            ):
                x = node.x[j]
                set_state(node, variable, ZERO)
                add_variable(pruner.log, variable)
                if not node.signed[j]:
                    add_variable(pruner.log, variable ^ 1)
                moved = moved or node.x[j] != x
                pruner.fixings = pruner.fixings + 1
            elif conjugate >= pruner.nonzero_above and other == 0.0 and math.isfinite(conjugate):
                if state >= 0:
                    release(node, state)
                set_state(node, variable, variable)  # a branching set of one
                # For a column that is not signed, the proof names the sign that has the larger conjugate.
                add_required(pruner.log, variable ^ 1 if conjugates[index_of(variable)] < conjugate else variable)
                moved = True
                pruner.fixings = pruner.fixings + 1
                break
    end_step(pruner.log, Step.BOUND, node.id, pruner.log.relaxation)
    if pruner.fixings > before:
        nonzeros = _nonzeros(node.x)
        propagate(node)  # which takes x off the side that is opposite to a branching set's last member
        moved |= _nonzeros(node.x) < nonzeros
    if had_debug_solution and (node.bound == np.inf or not holds_debug_solution(pruner, node)):
        pruner.fault = Fault.FIXING
    return moved
