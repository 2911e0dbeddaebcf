"""Minimise the quadratic model of the loss plus a node's convex penalty, by a primal active-set method.

The penalty (see `envelope`) is piecewise quadratic. A column *moves* if its coefficient is strictly inside its box and
not 0, and otherwise it *rests*. A *descent* admits resting columns that violate their optimality conditions, and then
minimises over all that move. Each of its *pivots* takes a Newton step on the current pieces, as far as the first
breakpoint. H is the model's Hessian, and c is minus its gradient. The penalty is linear up to a column's *tangent
point*, and curved beyond. That of a branching set has three quadratic *stages* in the set's *mass*, which is a weighted
ℓ1 norm of its coefficients. Nothing here affects the validity of a bound, only its strength.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A node's `states` make
each sign of a column ZERO, NONZERO, FREE or a member of a *branching set*, of which at least one member is nonzero.
*Work* is a deterministic measure of time, counted in multiplications. Numba compiles the functions marked `@kernel` or
`@view`, and the classes based on `State` are its mutable records.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels import panels
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.lanes import WIDTH, load, store
from brexbench.core.kernels.state import State, view
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO, SupportNode, allowed_columns
from brexbench.solvers.branch_and_bound.relax import factor
from brexbench.solvers.branch_and_bound.relax.envelope import FIRST_NONZERO, Envelope, SetStates, penalty_stage
from brexbench.solvers.branch_and_bound.relax.factor import Factor
from brexbench.solvers.branch_and_bound.relax.gram import Gram, gather

# The piece of its penalty on which a column moves. The first two take the sign of the coefficient.
LINEAR = 1  # from 0 to the tangent point
CURVED = 2  # beyond the tangent point
ENTIRE = 3  # the whole box, for a column that is fixed to NONZERO


class ActiveSetSettings(NamedTuple):
    """The tuning of the active-set method."""

    # Apart from those with a ridge, a solution has at most as many moving columns as A has rows. This many more may
    # move.
    spare_columns: int = 200
    # The memory of the Cholesky factor grows as the square of the number of moving columns, so that is limited.
    max_columns: int = 3000
    # A descent admits this many columns, plus half as many as already move, and no more than `max_admitted`. More would
    # mostly have to leave again.
    base_admitted: int = 8
    max_admitted: int = 40
    # So many descents at one node suggest that nearly dependent columns have spoilt the factor, which is then rebuilt.
    refactor_interval: int = 32
    # Descents that admit no column only correct rounding error, and two are enough for that.
    max_refinements: int = 2
    # A descent finishes its pivots after the allotted work has run out, unless they take this many more
    # multiplications.
    overrun_work: float = 2e8


SETTINGS = ActiveSetSettings()

_TINY = 1e-200  # keeps a division by a zero column finite
_NONE = -1


class Pivots(State):
    """The moving columns during a descent, by their positions in the Cholesky factor."""

    x: Floats
    low: Floats  # the lower end of its piece
    high: Floats  # the upper end of its piece
    solved: Floats  # minus the gradient, after forward substitution with the factor
    direction: Floats
    member_place: Ints  # the places of the columns that are in a branching set
    member_set: Ints  # for each of those, its set
    member_slope: Floats  # for each of those, the derivative of its set's mass
    sets: Ints  # the branching sets that have a moving member
    ends: Floats  # for each of them: the masses between which it keeps its stage
    members: int = 0
    set_count: int = 0
    blocker: int = _NONE  # the place of the column that ends the step
    crossing: int = _NONE  # the branching set that ends the step, by reaching its next stage


class ActiveSet(State):
    """The state and the workspace of the active-set method."""

    factor: Factor
    sets: SetStates
    pivots: Pivots
    candidate_list: Ints  # see `candidates`
    moving: Ints  # the columns between breakpoints
    piece: Ints  # by column
    minus_grad: Floats  # by column: minus the objective's derivative
    violators: Ints  # the resting columns that violate their optimality conditions
    excess: Floats  # by violator: its scaled violation, less what the admitted columns will remove
    scale: Floats  # by violator: 1/‖a_j‖, with the sign of its descent direction
    gram_row: Floats  # by violator: a row of H
    mass_rate: Floats  # by branching set: the derivative of its mass along the direction
    n_candidates: int = 0
    n_moving: int = 0
    admitted: int = 0
    descents: int = 0  # at this node
    refinements: int = 0


def new_active_set(rows: int, n: int) -> ActiveSet:
    """Allocate the method's state for a design of this shape."""
    built = factor.new_factor(min(n, rows + SETTINGS.spare_columns, SETTINGS.max_columns), n)
    places = built.order.size

    def ints() -> Ints:
        return np.zeros(n + 1, np.int64)

    sets = SetStates(mass=np.zeros(2 * n), stage=np.zeros(2 * n, np.int64), theta=np.zeros(2 * n), top=np.zeros(2 * n))
    pivots = Pivots(
        x=np.zeros(places),
        low=np.zeros(places),
        high=np.zeros(places),
        solved=np.zeros(places),
        direction=np.zeros(places),
        member_place=np.zeros(places, np.int64),
        member_set=np.zeros(places, np.int64),
        member_slope=np.zeros(places),
        sets=np.zeros(places, np.int64),
        ends=np.zeros((places, 2)),
    )
    return ActiveSet(
        factor=built,
        sets=sets,
        pivots=pivots,
        candidate_list=ints(),
        moving=ints(),
        piece=ints(),
        minus_grad=np.zeros(n),
        violators=ints(),
        excess=np.zeros(n + 1),
        scale=np.zeros(n + 1),
        gram_row=np.zeros(n),
        mass_rate=np.zeros(2 * n),
    )


@view
def candidates(active: ActiveSet) -> Ints:
    """Return the allowed columns, without the free ones for which 0 is optimal."""
    return active.candidate_list[: active.n_candidates]


@kernel
def find_candidates(active: ActiveSet, envelope: Envelope, node: SupportNode, c: Floats) -> None:
    """List the `candidates`, given the model's c at x."""
    count = np.uint64(0)
    for column in allowed_columns(node):
        j = np.uint64(column)
        side = np.uint64(c[j] < 0.0)
        active.candidate_list[count] = column
        state = node.states[side, j]
        count += np.uint64(
            (node.x[j] != 0.0) | ((state != ZERO) & ((state != FREE) | (abs(c[j]) > envelope.slope[side, j])))
        )
    active.n_candidates = int(count)


@kernel
def _admit(active: ActiveSet, envelope: Envelope, gram: Gram, waiting: int, room: int) -> None:
    """Add the strongest violators to `moving`.

    Correlated columns remove each other's violations, so the effect of each one that is admitted is taken off the rest.
    """
    violators = active.violators[:waiting]
    excess = active.excess[:waiting]
    scale = active.scale[:waiting]
    gram_row = active.gram_row[:waiting]
    for i, j in enumerate(violators):
        scale[i] = np.sign(active.minus_grad[j]) / np.sqrt(gram.diagonal[j] + _TINY)
        excess[i] = active.minus_grad[j] * scale[i]
    active.admitted = 0
    while active.admitted < room and (active.admitted == 0 or gram.meter.work < gram.meter.pause):
        best = _NONE
        largest = 0.0
        for i in range(waiting):
            if excess[i] > largest:
                best = i
                largest = excess[i]
        if best == _NONE:
            return
        j = active.moving[active.n_moving] = violators[best]
        move = largest / scale[best] / (gram.diagonal[j] + envelope.ridge[j] + _TINY)
        gather(gram, j, violators, gram_row, 1)
        for i in range(waiting):
            excess[i] -= move * gram_row[i] * scale[i]
        excess[best] = -np.inf
        active.n_moving = active.n_moving + 1
        active.admitted = active.admitted + 1


@kernel
def _choose_moving(
    active: ActiveSet, envelope: Envelope, gram: Gram, node: SupportNode, c: Floats, negligible: float
) -> bool:
    """List the columns that move, and admit resting ones that violate their optimality conditions.

    Return whether any single column can lower the objective by more than `negligible`.
    """
    states = node.states
    x = node.x
    count = 0
    waiting = 0
    improves = False
    for column in candidates(active):
        j = np.uint64(column)
        t = abs(x[j])
        side = np.uint64((x[j] if t > 0.0 else c[j]) < 0.0)
        state = states[side, j]
        sign = 1 - 2 * int(side)
        lower = envelope.lower[j]
        upper = envelope.upper[j]
        limit = -lower if side else upper
        theta = active.sets.theta[np.uint64(max(state, 0))]
        curved = t if state == NONZERO else max(t - envelope.tangent[side, j], 0.0)
        if state < 0:
            theta = 1.0 if state == FREE else 0.0
        minus_grad = sign * c[j] - theta * envelope.slope[side, j] - envelope.ridge[j] * curved
        inside = (t > 0.0) & (t < limit)
        leaving = (not inside) & (limit > 0.0) & ((minus_grad if t == 0.0 else -minus_grad) > 0.0)
        active.piece[j] = ENTIRE if state == NONZERO else sign * (CURVED if curved > 0.0 else LINEAR)
        active.minus_grad[j] = sign * minus_grad
        improves |= (inside | leaving) & (minus_grad * minus_grad > 2.0 * negligible * gram.diagonal[j])
        # Each column is written to both lists, and kept by advancing a count. That spares unpredictable branches.
        active.moving[count] = column
        active.violators[waiting] = column
        count = count + inside
        waiting = waiting + leaving
    capacity = active.factor.order.size
    active.n_moving = min(count, capacity)
    room = min(SETTINGS.base_admitted + count // 2, SETTINGS.max_admitted, capacity - count)
    _admit(active, envelope, gram, waiting, room)
    gram.meter.work += 10 * node.n_allowed + 100 * active.n_candidates
    return improves


@kernel
def _refactor(active: ActiveSet, envelope: Envelope, gram: Gram, node: SupportNode) -> None:
    """Update the Cholesky factor, so that it is that of the Hessian on the moving columns."""
    moving = active.moving[: active.n_moving]
    factor.clear_requests(active.factor)
    for column in moving:
        j = np.uint64(column)
        piece = active.piece[j]
        g = node.states[np.uint64(active.piece[j] < 0), j]
        coupling = 0.0
        if g >= 0:
            rate = penalty_stage(envelope, g, active.sets.stage[g]).rate
            coupling = np.sqrt(rate) * (envelope.slope[0, j] if piece > 0 else -envelope.slope[1, j])
        curvature = (envelope.ridge[j] if abs(piece) >= CURVED else 0.0) - envelope.extracted[j]
        factor.request(active.factor, column, curvature, coupling, g if coupling != 0.0 else _NONE)
    factor.apply_requests(active.factor, envelope, gram, node.x, moving)


@kernel
def _enter(active: ActiveSet, envelope: Envelope, node: SupportNode) -> None:
    """Copy the moving columns into `pivots`, with the ends of their pieces, and list their branching sets."""
    cholesky = active.factor
    pivots = active.pivots
    members = 0
    count = 0
    for i in range(cholesky.size):
        j = np.uint64(cholesky.order[i])
        piece = active.piece[j]
        present = cholesky.panels.inverse[i] != 0.0
        lower = envelope.lower[j]
        upper = envelope.upper[j]
        left = -envelope.tangent[1, j]
        right = envelope.tangent[0, j]
        if abs(piece) == LINEAR:
            lower, upper = (0.0, right) if piece > 0 else (left, 0.0)
        elif piece != ENTIRE:
            lower, upper = (right, upper) if piece > 0 else (lower, left)
        else:
            lower = 0.0 if node.states[1, j] == ZERO else lower
            upper = 0.0 if node.states[0, j] == ZERO else upper
        pivots.x[i], pivots.solved[i] = node.x[j], active.minus_grad[j]
        pivots.low[i], pivots.high[i] = (lower, upper) if present else (-np.inf, np.inf)
        g = node.states[np.uint64(piece < 0), j]
        if present & (g >= 0):
            pivots.member_place[members] = i
            pivots.member_set[members] = g
            active.mass_rate[g] = 1.0
            pivots.member_slope[members] = envelope.slope[0, j] if piece > 0 else -envelope.slope[1, j]
            members = members + 1
    for g in pivots.member_set[:members]:
        if active.mass_rate[g] != 0.0:
            part = penalty_stage(envelope, g, active.sets.stage[g])
            pivots.ends[count, 0] = part.start if active.sets.stage[g] > FIRST_NONZERO else -np.inf
            pivots.ends[count, 1] = part.end
            pivots.sets[count] = g
            active.mass_rate[g] = 0.0
            count = count + 1
    for i in range(cholesky.size, WIDTH * cholesky.panels.count):
        pivots.x[i] = pivots.solved[i] = 0.0
    pivots.members = members
    pivots.set_count = count
    panels.forward(cholesky.panels, pivots.solved)


@kernel
def _step(active: ActiveSet) -> float:
    """Do the ratio test: return the share of the direction that leads to the first breakpoint.

    The masses of the branching sets are moved that far.
    """
    pivots = active.pivots
    sets = active.sets
    rates = active.mass_rate
    x = pivots.x
    d = pivots.direction
    low = pivots.low
    high = pivots.high
    step = 1.0
    pivots.blocker = pivots.crossing = _NONE
    for i in range(active.factor.size):
        moved = x[i] + step * d[i]
        if ((moved < low[i]) | (moved > high[i])) and d[i] != 0.0:
            step = min(max(((high[i] if d[i] > 0.0 else low[i]) - x[i]) / d[i], 0.0), step)
            pivots.blocker = i
    if step > 0.0:
        for k in range(pivots.members):
            rates[np.uint64(pivots.member_set[k])] += d[np.uint64(pivots.member_place[k])] * pivots.member_slope[k]
    for k, g in enumerate(pivots.sets[: pivots.set_count]):
        moved = sets.mass[g] + step * rates[g]
        if (moved < pivots.ends[k, 0] or moved > pivots.ends[k, 1]) and rates[g] != 0.0:
            share = max((pivots.ends[k, int(rates[g] > 0.0)] - sets.mass[g]) / rates[g], 0.0)
            if share < step:
                step = share
                pivots.blocker = _NONE
                pivots.crossing = g
    if pivots.crossing != _NONE:
        sets.stage[pivots.crossing] += 1 if rates[pivots.crossing] > 0.0 else -1
    for g in pivots.sets[: pivots.set_count]:
        sets.mass[g] = sets.mass[g] + step * rates[g]
        rates[g] = 0.0
    return step


@kernel
def _drop_blocked(active: ActiveSet) -> None:
    """Drop all columns that are still at 0 and point the wrong way, as each would cost a pivot that goes nowhere."""
    cholesky = active.factor
    pivots = active.pivots
    for i in range(cholesky.size - 1, -1, -1):
        end = pivots.high[i] if pivots.direction[i] > 0.0 else pivots.low[i]
        if pivots.x[i] == 0.0 == end and pivots.direction[i] != 0.0 and cholesky.panels.inverse[i] != 0.0:
            panels.remove(cholesky.panels, i, pivots.solved)


@kernel
def _pivot(active: ActiveSet, envelope: Envelope, gram: Gram, node: SupportNode) -> bool:
    """Take Newton steps, and drop each column that comes to rest on the way.

    Return whether they reached the minimum. They also end where the Hessian changes: at a column's tangent point, or at
    the next stage of a branching set.
    """
    cholesky = active.factor
    pivots = active.pivots
    meter = gram.meter
    left = 1.0  # the share of the gradient that the steps have not yet removed
    while meter.work < meter.pause + SETTINGS.overrun_work:
        panels.backward(cholesky.panels, pivots.solved, pivots.direction)
        step = _step(active)
        i = pivots.blocker
        for first in range(0, cholesky.size, WIDTH):
            store(pivots.x, first, load(pivots.x, first) + step * load(pivots.direction, first))
            store(pivots.solved, first, (1.0 - step) * load(pivots.solved, first))
        left *= 1.0 - step
        meter.work += (cholesky.size + 16 * WIDTH) * cholesky.size + 200
        if i == _NONE:
            break
        j = cholesky.order[i]
        end = node.x[j] = pivots.x[i] = pivots.high[i] if pivots.direction[i] > 0.0 else pivots.low[i]
        if not (end == 0.0 or end == envelope.upper[j] or end == envelope.lower[j]):
            # The column has reached its tangent point, and goes on along its other piece.
            active.piece[j] = (1 if end > 0.0 else -1) * (LINEAR + CURVED - abs(active.piece[j]))
            break
        panels.remove(cholesky.panels, i, pivots.solved)
        if step == 0.0:
            _drop_blocked(active)
    n_moving = 0
    for i in range(cholesky.size):
        if cholesky.panels.inverse[i] != 0.0:
            j = active.moving[n_moving] = cholesky.order[i]
            node.x[j] = min(max(pivots.x[i], pivots.low[i]), pivots.high[i])
            active.minus_grad[j] = left * active.minus_grad[j]
            n_moving = n_moving + 1
    active.n_moving = n_moving
    return (pivots.blocker == _NONE and pivots.crossing == _NONE) or meter.work >= meter.pause + SETTINGS.overrun_work


@kernel
def descend(active: ActiveSet, envelope: Envelope, gram: Gram, node: SupportNode, c: Floats, negligible: float) -> bool:
    """Admit the columns that violate optimality, and minimise over all that move.

    `find_candidates` and `update_sets` must have been called at this x. Return False, with x unchanged, if no column
    can lower the objective by more than `negligible`. Pass a negative value unless x came from this function.
    """
    active.descents += 1
    improves = _choose_moving(active, envelope, gram, node, c, negligible)
    only_refining = active.admitted == 0 and active.refinements >= SETTINGS.max_refinements
    if negligible >= 0.0 and (not improves or only_refining):
        return False
    active.refinements = active.refinements + 1 if active.admitted == 0 else 0
    if active.descents % SETTINGS.refactor_interval == 0:
        active.factor.size = 0
    for _ in range(active.n_moving + 20):  # each column can change its piece, and the sets their stages a few times
        _refactor(active, envelope, gram, node)
        _enter(active, envelope, node)
        if _pivot(active, envelope, gram, node):
            break
    return True
