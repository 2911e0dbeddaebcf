"""Turn a dual point into a node's lower bound, and apply reduced-cost fixing.

Take any vector u, the *dual point*, and let c = Aᵀu. For a signed variable (a column j with a sign, see `nodes.node`),
the *conjugate* of its penalty is g = max of (c_j·t − ridge_j·t²/2) over that side of x_j's box. By weak Fenchel
duality, every model with the support S has

    F + ridge term  ≥  −F*(−u) − Σ_S g

The node's bound is the least value that this allows over the node's supports. A variable is fixed if its other choice
would raise the bound to the cutoff, as in the safe screening rules of Atamtürk and Gómez (2020).

The rest of the search only chooses u, and `relaxations` supplies a proved box and ridge. docs/theory/certificates.md
has the whole argument, including rounding error.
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
    place,
    set_mark,
)


class Fault(IntEnum):
    """The kind of step that cut off the support which a test watches."""

    NONE = 0
    BOUND = 1
    FIXING = 2
    BRANCHING = 3


class Certificate(State):
    """What is needed to bound a node from a dual point, and what the last dual point showed."""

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
    targets: Floats  # by size: the loss that a model must stay below to beat the cutoff
    max_support: int = 0  # no model with more penalised columns can beat the cutoff
    cutoff: float = np.inf  # every model that is discarded has at least this value

    log: Log

    # What `assess` found.
    found: float = 0.0  # the bound
    conjugates: Floats  # by side and column
    optional: Floats  # by column: its largest conjugate, apart from what the node requires of it
    ranked: Floats  # workspace: the largest of those, in falling order
    leader: Ints  # by branching set: the member with the largest conjugate
    deficit: float = np.inf  # how much more loss would prune the node
    critical: int = 0  # the size whose target is farthest from being reached
    zero_below: float = 0.0  # a free variable whose conjugate is at most this is in no model that beats the cutoff
    nonzero_above: float = np.inf  # a variable whose conjugate is at least this is in every such model
    fixings: int = 0  # a count of the variables that were fixed

    # For tests: a known support and its value. No step may cut it off while it beats the cutoff.
    watched: Ints  # in the form that `contains` takes
    watched_value: float = np.inf
    fault: Fault = Fault.NONE


@kernel
def watching(cert: Certificate, node: SupportNode) -> bool:
    """Return whether the node holds the support that a test watches, and that support beats the cutoff."""
    return cert.watched_value < cert.cutoff and contains(node, cert.watched)


@kernel
def _raise_bound(cert: Certificate, node: SupportNode, bound: float) -> None:
    if bound > node.bound:  # never for NaN
        node.bound = bound
    if node.bound > cert.watched_value and watching(cert, node):
        cert.fault = Fault.BOUND


@kernel
def _conjugate(c: float, ridge: float, inverse_ridge: float, end: float) -> float:
    """Return the maximum of c·t − ridge·t²/2 for t from 0 to `end`."""
    t = min(c * inverse_ridge, end) if c > 0.0 else 0.0
    return t * (c - 0.5 * ridge * t)


@kernel
def _find_conjugates(cert: Certificate, node: SupportNode, c: Floats, error: float) -> float:
    """Set the allowed columns' conjugates, for the worst c within `error`·lengths of this one. Return their sum."""
    total = 0.0
    for column in allowed_columns(node):
        j = np.uint64(column)
        slack = error * cert.lengths[j]
        ridge = cert.ridge[j]
        inverse_ridge = cert.inverse_ridge[j]
        up = _conjugate(slack + c[j], ridge, inverse_ridge, cert.upper[j] if node.marks[0, j] != ZERO else 0.0)
        down = _conjugate(slack - c[j], ridge, inverse_ridge, -cert.lower[j] if node.marks[1, j] != ZERO else 0.0)
        cert.conjugates[0, j] = up
        cert.conjugates[1, j] = down
        cert.optional[j] = max(up, down)
        total += up + down
    return total


@kernel
def _required(cert: Certificate, node: SupportNode) -> tuple[int, float]:
    """Return the least size of a support in the node, and the largest sum of conjugates at that size.

    That support has the NONZERO columns, and the leader of each branching set.
    """
    marks = node.marks
    conjugates = cert.conjugates
    leader = cert.leader
    size = 0
    total = 0.0
    for variable in constrained_variables(node):
        if marks[place(variable)] >= 0:
            leader[marks[place(variable)]] = variable
    for variable in constrained_variables(node):
        mark = marks[place(variable)]
        if mark >= 0 and conjugates[place(variable)] > conjugates[place(leader[mark])]:
            leader[mark] = variable
    for variable in constrained_variables(node):
        mark = marks[place(variable)]
        opposite = marks[place(variable ^ 1)]
        j = variable >> 1
        if mark == NONZERO:
            size = size + int(cert.penalised[j])
            total = total + cert.optional[j]
            cert.optional[j] = 0.0
        elif leader[mark] == variable:
            # If another member meets the branching set's requirement, the leader's column is still free to take the
            # other sign.
            taken = opposite == mark or (opposite >= 0 and leader[opposite] == variable ^ 1)
            size = size + 1
            total = total + conjugates[place(variable)]
            cert.optional[j] = 0.0 if taken else conjugates[place(variable ^ 1)]
    return size, total


@kernel
def _with_constant_lambda0(cert: Certificate, node: SupportNode, size: int, loss: float) -> float:
    """Return the bound when each further column costs λ0, by taking every column whose conjugate exceeds that.

    The excess is the column's reduced cost. `size` and `loss` are those of the node's smallest supports.
    """
    lambda0 = cert.cost[1]
    reduced_cost = 0.0
    for j in allowed_columns(node):
        reduced_cost += max(cert.optional[np.uint64(j)] - lambda0, 0.0)
    bound = loss + lambda0 * size - reduced_cost
    cert.deficit = cert.cutoff - bound
    cert.critical = size
    cert.zero_below = lambda0 - cert.deficit
    cert.nonzero_above = lambda0 + cert.deficit
    return bound


@kernel
def _size_by_size(cert: Certificate, node: SupportNode, size: int, loss: float) -> float:
    """Return the bound for any goal, by letting each further size take the next largest conjugate."""
    room = min(cert.max_support - size, node.n_allowed) + 1  # the number of sizes that the node allows
    # Keep that many of the largest optional conjugates, by insertion sort.
    ranked = cert.ranked[:room]
    count = 0
    for i in range(room):
        ranked[i] = 0.0
    for j in allowed_columns(node):
        conjugate = cert.optional[j]
        at = min(count, room - 1)
        if conjugate > ranked[at]:
            while at > 0 and ranked[at - 1] < conjugate:
                ranked[at] = ranked[at - 1]
                at -= 1
            ranked[at] = conjugate
            count = count + 1

    bound = cert.cutoff
    cert.deficit = -np.inf
    cert.zero_below = np.inf
    cert.nonzero_above = 0.0
    for k in range(size, size + room):
        target = cert.targets[k]
        following = loss - ranked[k - size]
        if target - loss > cert.deficit:
            cert.deficit = target - loss
            cert.critical = k
        if loss < target:
            value = max(loss, cert.least_loss) * cert.factor[k] + cert.cost[k]
            bound = min(bound, value * (1 - 4 * EPSILON))
            cert.nonzero_above = max(cert.nonzero_above, target - following)
        if k < cert.max_support:
            cert.zero_below = min(cert.zero_below, loss - cert.targets[k + 1])
        loss = following
    return bound


@entry
def accept(cert: Certificate, node: SupportNode) -> None:
    """Raise the node's bound to the one that `assess` found.

    While a proof file is written, this must wait until the dual point is recorded.
    """
    _raise_bound(cert, node, cert.found)


@entry
def assess(cert: Certificate, node: SupportNode, dual_value: float, c: Floats, error: float) -> None:
    """Derive the node's bound from a dual point u, and the thresholds for `fix`.

    Args:
        cert: receives the results.
        node: its bound is raised, unless that has to wait for `accept`.
        dual_value: at most −F*(−u).
        c: the computed Aᵀu.
        error: each c_j is within error·lengths_j of its exact value.
    """
    total = _find_conjugates(cert, node, c, error)
    size, required_sum = _required(cert, node)
    # Every sum below has at most one term for each allowed column, and all of them together are no larger than this.
    loss = dual_value - required_sum - gamma(node.n_allowed) * (abs(dual_value) + total + abs(cert.cutoff))
    if size > cert.max_support:
        cert.deficit = 0.0
        bound = cert.cutoff
    elif not abs(loss) < np.inf:
        cert.deficit = np.inf
        cert.zero_below = -np.inf
        cert.nonzero_above = np.inf
        bound = 0.0
    else:
        bound = _with_constant_lambda0(cert, node, size, loss) if cert.linear else _size_by_size(cert, node, size, loss)
    cert.found = cert.log.bound = bound
    if bound >= cert.cutoff or not cert.log.active:
        accept(cert, node)


@kernel
def bound_by_size(cert: Certificate, node: SupportNode) -> None:
    """Prepare a new node's lists, and bound it by the cost of its least size.

    If no larger support can beat the cutoff, all its free variables are fixed to zero.
    """
    watched = watching(cert, node)
    propagate(node)
    size = _required(cert, node)[0]
    if size > cert.max_support:
        _raise_bound(cert, node, cert.cutoff)
    else:
        _raise_bound(cert, node, (cert.least_loss * cert.factor[size] + cert.cost[size]) * (1 - 4 * EPSILON))
    if size == cert.max_support:
        any_free = False
        for j in allowed_columns(node):
            for variable in range(2 * j, 2 * j + 2):
                if node.marks[place(variable)] == FREE:
                    set_mark(node, variable, ZERO)
                    any_free = True
        if any_free:
            propagate(node)
            end_step(cert.log, Step.FULL, node.name, 0)
    if watched and (node.bound == np.inf or not watching(cert, node)):
        cert.fault = Fault.FIXING


@kernel
def _nonzeros(x: Floats) -> int:
    total = 0
    for j in range(x.size):
        total += x[j] != 0.0
    return total


@kernel
def fix(cert: Certificate, node: SupportNode) -> bool:
    """After `assess`, fix each signed variable whose other choice cannot beat the cutoff (reduced-cost fixing).

    A member of a branching set could also replace the set's leader. So it is fixed to zero only if that exchange would
    prune the node too.

    Return whether the relaxation must be solved again. That is so whenever x was changed here, as the quadratic model
    of the loss would otherwise pair the new x with the old Ax.
    """
    marks = node.marks
    conjugates = cert.conjugates
    moved = False
    before = cert.fixings
    watched = watching(cert, node)
    for j in allowed_columns(node):
        for variable in range(2 * j, 2 * j + 2):
            mark = marks[place(variable)]
            conjugate = conjugates[place(variable)]
            other = conjugates[place(variable ^ 1)]
            if not node.signed[j]:
                conjugate = max(conjugate, other)
                other = 0.0
            if mark == ZERO or mark == NONZERO:  # noqa: SIM109
                continue
            if conjugate <= cert.zero_below and (
                mark == FREE or conjugates[place(cert.leader[mark])] - conjugate >= cert.deficit
            ):
                x = node.x[j]
                set_mark(node, variable, ZERO)
                add_variable(cert.log, variable)
                if not node.signed[j]:
                    add_variable(cert.log, variable ^ 1)
                moved = moved or node.x[j] != x
                cert.fixings = cert.fixings + 1
            elif conjugate >= cert.nonzero_above and other == 0.0 and math.isfinite(conjugate):
                if mark >= 0:
                    release(node, mark)
                set_mark(node, variable, variable)  # a branching set of one
                # For a column that is not signed, the proof names the sign that has the larger conjugate.
                add_required(cert.log, variable ^ 1 if conjugates[place(variable)] < conjugate else variable)
                moved = True
                cert.fixings = cert.fixings + 1
                break
    end_step(cert.log, Step.BOUND, node.name, cert.log.relaxation)
    if cert.fixings > before:
        nonzeros = _nonzeros(node.x)
        propagate(node)  # which takes x off the side that is opposite to a branching set's last member
        moved |= _nonzeros(node.x) < nonzeros
    if watched and (node.bound == np.inf or not watching(cert, node)):
        cert.fault = Fault.FIXING
    return moved
