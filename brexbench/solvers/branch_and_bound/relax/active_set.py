"""Minimise the quadratic model of the loss plus a node's convex penalty, by a primal active-set method.

The penalty (see `envelope`) is piecewise quadratic. A column *moves* if its coefficient is strictly inside its box and
not 0, and otherwise it *rests*. A *descent* admits resting columns that violate their optimality conditions, and then
minimises over all that move. Each of its *pivots* takes a Newton step on the current pieces, as far as the first
breakpoint. H is the model's Hessian, and c is minus its gradient. Nothing here affects the validity of a bound, only
its strength.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels import panels
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.lanes import WIDTH, load, store
from brexbench.core.kernels.state import State, view
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO, Node, live
from brexbench.solvers.branch_and_bound.relax import factor
from brexbench.solvers.branch_and_bound.relax.envelope import PREPAID, Covers, Envelope, stretch
from brexbench.solvers.branch_and_bound.relax.factor import Factor
from brexbench.solvers.branch_and_bound.relax.gram import Gram, pick

# The piece of its penalty on which a column moves. The first two take the sign of the coefficient.
LINEAR = 1  # from 0 to the tangent point
CURVED = 2  # beyond the tangent point
ENTIRE = 3  # the whole box, for a column that is marked NONZERO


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
    """The moving columns during a descent, by their places in the factor."""

    x: Floats
    low: Floats  # the lower end of its piece
    high: Floats  # the upper end of its piece
    solved: Floats  # minus the gradient, after forward substitution with the factor
    direction: Floats
    member_place: Ints  # the places of the columns that are in a branching set
    member_cover: Ints  # for each of those, its set
    member_slope: Floats  # for each of those, the derivative of its set's mass
    covers: Ints  # the branching sets that have a moving member
    ends: Floats  # for each of them: the masses between which it keeps its stage
    members: int = 0
    cover_count: int = 0
    blocker: int = _NONE  # the place of the column that ends the step
    crossing: int = _NONE  # the branching set that ends the step, by reaching its next stage


class ActiveSet(State):
    """The state and the workspace of the active-set method."""

    factor: Factor
    covers: Covers
    pivots: Pivots
    busy_list: Ints  # see `candidates`
    moving: Ints  # the columns between breakpoints
    piece: Ints  # by column
    minus_grad: Floats  # by column: minus the objective's derivative
    violators: Ints  # the resting columns that violate their optimality conditions
    excess: Floats  # by violator: its scaled violation, less what the admitted columns will remove
    scale: Floats  # by violator: 1/‖a_j‖, with the sign of its descent direction
    links: Floats  # by violator: a row of H
    mass_rate: Floats  # by branching set: the derivative of its mass along the direction
    busies: int = 0
    movers: int = 0
    admitted: int = 0
    descents: int = 0  # at this node
    refinements: int = 0


def new_active_set(rows: int, n: int) -> ActiveSet:
    built = factor.new_factor(min(n, rows + SETTINGS.spare_columns, SETTINGS.max_columns), n)
    places = built.order.size

    def ints() -> Ints:
        return np.zeros(n + 1, np.int64)

    covers = Covers(mass=np.zeros(2 * n), stage=np.zeros(2 * n, np.int64), theta=np.zeros(2 * n), top=np.zeros(2 * n))
    pivots = Pivots(
        x=np.zeros(places),
        low=np.zeros(places),
        high=np.zeros(places),
        solved=np.zeros(places),
        direction=np.zeros(places),
        member_place=np.zeros(places, np.int64),
        member_cover=np.zeros(places, np.int64),
        member_slope=np.zeros(places),
        covers=np.zeros(places, np.int64),
        ends=np.zeros((places, 2)),
    )
    return ActiveSet(
        factor=built,
        covers=covers,
        pivots=pivots,
        busy_list=ints(),
        moving=ints(),
        piece=ints(),
        minus_grad=np.zeros(n),
        violators=ints(),
        excess=np.zeros(n + 1),
        scale=np.zeros(n + 1),
        links=np.zeros(n),
        mass_rate=np.zeros(2 * n),
    )


@view
def busy(s: ActiveSet) -> Ints:
    """Return the allowed columns, without the free ones for which 0 is optimal."""
    return s.busy_list[: s.busies]


@kernel
def survey(s: ActiveSet, env: Envelope, node: Node, c: Floats) -> None:
    """List the `candidates`, given the model's c at x."""
    count = np.uint64(0)
    for column in live(node):
        j = np.uint64(column)
        side = np.uint64(c[j] < 0.0)
        s.busy_list[count] = column
        mark = node.marks[side, j]
        count += np.uint64((node.x[j] != 0.0) | ((mark != ZERO) & ((mark != FREE) | (abs(c[j]) > env.slope[side, j]))))
    s.busies = int(count)


@kernel
def _admit(s: ActiveSet, env: Envelope, gram: Gram, waiting: int, room: int) -> None:
    """Add the strongest violators to `moving`.

    Correlated columns remove each other's violations, so the effect of each one that is admitted is taken off the rest.
    """
    violators = s.violators[:waiting]
    excess = s.excess[:waiting]
    scale = s.scale[:waiting]
    links = s.links[:waiting]
    for i, j in enumerate(violators):
        scale[i] = np.sign(s.minus_grad[j]) / np.sqrt(gram.diagonal[j] + _TINY)
        excess[i] = s.minus_grad[j] * scale[i]
    s.admitted = 0
    while s.admitted < room and (s.admitted == 0 or gram.meter.work < gram.meter.pause):
        best = _NONE
        largest = 0.0
        for i in range(waiting):
            if excess[i] > largest:
                best = i
                largest = excess[i]
        if best == _NONE:
            return
        j = s.moving[s.movers] = violators[best]
        move = largest / scale[best] / (gram.diagonal[j] + env.ridge[j] + _TINY)
        pick(gram, j, violators, links, 1)
        for i in range(waiting):
            excess[i] -= move * links[i] * scale[i]
        excess[best] = -np.inf
        s.movers = s.movers + 1
        s.admitted = s.admitted + 1


@kernel
def _choose_movers(s: ActiveSet, env: Envelope, gram: Gram, node: Node, c: Floats, negligible: float) -> bool:
    """List the columns that move, and admit resting ones that violate their optimality conditions.

    Return whether any single column can lower the objective by more than `negligible`.
    """
    marks = node.marks
    x = node.x
    count = 0
    waiting = 0
    gains = False
    for column in busy(s):
        j = np.uint64(column)
        t = abs(x[j])
        side = np.uint64((x[j] if t > 0.0 else c[j]) < 0.0)
        mark = marks[side, j]
        sign = 1 - 2 * int(side)
        lower = env.lower[j]
        upper = env.upper[j]
        limit = -lower if side else upper
        theta = s.covers.theta[np.uint64(max(mark, 0))]
        curved = t if mark == NONZERO else max(t - env.knee[side, j], 0.0)
        if mark < 0:
            theta = 1.0 if mark == FREE else 0.0
        minus_grad = sign * c[j] - theta * env.slope[side, j] - env.ridge[j] * curved
        inside = (t > 0.0) & (t < limit)
        leaving = (not inside) & (limit > 0.0) & ((minus_grad if t == 0.0 else -minus_grad) > 0.0)
        s.piece[j] = ENTIRE if mark == NONZERO else sign * (CURVED if curved > 0.0 else LINEAR)
        s.minus_grad[j] = sign * minus_grad
        gains |= (inside | leaving) & (minus_grad * minus_grad > 2.0 * negligible * gram.diagonal[j])
        s.moving[count] = column
        s.violators[waiting] = column
        count = count + inside
        waiting = waiting + leaving
    capacity = s.factor.order.size
    s.movers = min(count, capacity)
    _admit(s, env, gram, waiting, min(SETTINGS.base_admitted + count // 2, SETTINGS.max_admitted, capacity - count))
    gram.meter.work += 10 * node.lives + 100 * s.busies
    return gains


@kernel
def _refactor(s: ActiveSet, env: Envelope, gram: Gram, node: Node) -> None:
    """Update the Cholesky factor, so that it is that of the Hessian on the moving columns."""
    moving = s.moving[: s.movers]
    factor.forget_wishes(s.factor)
    for column in moving:
        j = np.uint64(column)
        piece = s.piece[j]
        g = node.marks[np.uint64(s.piece[j] < 0), j]
        coupling = 0.0
        if g >= 0:
            rate = stretch(env, g, s.covers.stage[g]).rate
            coupling = np.sqrt(rate) * (env.slope[0, j] if piece > 0 else -env.slope[1, j])
        curvature = (env.ridge[j] if abs(piece) >= CURVED else 0.0) - env.shift[j]
        factor.wish(s.factor, column, curvature, coupling, g if coupling != 0.0 else _NONE)
    factor.grant(s.factor, env, gram, node.x, moving)


@kernel
def _enter(s: ActiveSet, env: Envelope, node: Node) -> None:
    """Copy the moving columns into `pivots`, with the ends of their pieces, and list their branching sets."""
    f = s.factor
    p = s.pivots
    members = 0
    count = 0
    for i in range(f.size):
        j = np.uint64(f.order[i])
        piece = s.piece[j]
        present = f.panels.inverse[i] != 0.0
        lower = env.lower[j]
        upper = env.upper[j]
        left = -env.knee[1, j]
        right = env.knee[0, j]
        if abs(piece) == LINEAR:
            lower, upper = (0.0, right) if piece > 0 else (left, 0.0)
        elif piece != ENTIRE:
            lower, upper = (right, upper) if piece > 0 else (lower, left)
        else:
            lower = 0.0 if node.marks[1, j] == ZERO else lower
            upper = 0.0 if node.marks[0, j] == ZERO else upper
        p.x[i], p.solved[i] = node.x[j], s.minus_grad[j]
        p.low[i], p.high[i] = (lower, upper) if present else (-np.inf, np.inf)
        g = node.marks[np.uint64(piece < 0), j]
        if present & (g >= 0):
            p.member_place[members] = i
            p.member_cover[members] = g
            s.mass_rate[g] = 1.0
            p.member_slope[members] = env.slope[0, j] if piece > 0 else -env.slope[1, j]
            members = members + 1
    for g in p.member_cover[:members]:
        if s.mass_rate[g] != 0.0:
            part = stretch(env, g, s.covers.stage[g])
            p.ends[count, 0] = part.start if s.covers.stage[g] > PREPAID else -np.inf
            p.ends[count, 1] = part.end
            p.covers[count] = g
            s.mass_rate[g] = 0.0
            count = count + 1
    for i in range(f.size, WIDTH * f.panels.count):
        p.x[i] = p.solved[i] = 0.0
    p.members = members
    p.cover_count = count
    panels.forward(f.panels, p.solved)


@kernel
def _step(s: ActiveSet) -> float:
    """Do the ratio test: return the share of the direction that leads to the first breakpoint.

    The masses of the branching sets are moved that far.
    """
    p = s.pivots
    covers = s.covers
    rates = s.mass_rate
    x = p.x
    d = p.direction
    low = p.low
    high = p.high
    step = 1.0
    p.blocker = p.crossing = _NONE
    for i in range(s.factor.size):
        moved = x[i] + step * d[i]
        if ((moved < low[i]) | (moved > high[i])) and d[i] != 0.0:
            step = min(max(((high[i] if d[i] > 0.0 else low[i]) - x[i]) / d[i], 0.0), step)
            p.blocker = i
    if step > 0.0:
        for k in range(p.members):
            rates[np.uint64(p.member_cover[k])] += d[np.uint64(p.member_place[k])] * p.member_slope[k]
    for k, g in enumerate(p.covers[: p.cover_count]):
        moved = covers.mass[g] + step * rates[g]
        if (moved < p.ends[k, 0] or moved > p.ends[k, 1]) and rates[g] != 0.0:
            share = max((p.ends[k, int(rates[g] > 0.0)] - covers.mass[g]) / rates[g], 0.0)
            if share < step:
                step = share
                p.blocker = _NONE
                p.crossing = g
    if p.crossing != _NONE:
        covers.stage[p.crossing] += 1 if rates[p.crossing] > 0.0 else -1
    for g in p.covers[: p.cover_count]:
        covers.mass[g] = covers.mass[g] + step * rates[g]
        rates[g] = 0.0
    return step


@kernel
def _drop_unwilling(s: ActiveSet) -> None:
    """Drop all columns that are still at 0 and point the wrong way, as each would cost a pivot that goes nowhere."""
    f = s.factor
    p = s.pivots
    for i in range(f.size - 1, -1, -1):
        end = p.high[i] if p.direction[i] > 0.0 else p.low[i]
        if p.x[i] == 0.0 == end and p.direction[i] != 0.0 and f.panels.inverse[i] != 0.0:
            panels.remove(f.panels, i, p.solved)


@kernel
def _pivot(s: ActiveSet, env: Envelope, gram: Gram, node: Node) -> bool:
    """Take Newton steps, and drop each column that comes to rest on the way.

    Return whether they reached the minimum. They also end where the Hessian changes: at a column's tangent point, or at
    the next stage of a branching set.
    """
    f = s.factor
    p = s.pivots
    meter = gram.meter
    left = 1.0  # the share of the gradient that the steps have not yet removed
    while meter.work < meter.pause + SETTINGS.overrun_work:
        panels.backward(f.panels, p.solved, p.direction)
        step = _step(s)
        i = p.blocker
        for first in range(0, f.size, WIDTH):
            store(p.x, first, load(p.x, first) + step * load(p.direction, first))
            store(p.solved, first, (1.0 - step) * load(p.solved, first))
        left *= 1.0 - step
        meter.work += (f.size + 16 * WIDTH) * f.size + 200
        if i == _NONE:
            break
        j = f.order[i]
        end = node.x[j] = p.x[i] = p.high[i] if p.direction[i] > 0.0 else p.low[i]
        if not (end == 0.0 or end == env.upper[j] or end == env.lower[j]):
            s.piece[j] = (1 if end > 0.0 else -1) * (LINEAR + CURVED - abs(s.piece[j]))
            break
        panels.remove(f.panels, i, p.solved)
        if step == 0.0:
            _drop_unwilling(s)
    movers = 0
    for i in range(f.size):
        if f.panels.inverse[i] != 0.0:
            j = s.moving[movers] = f.order[i]
            node.x[j] = min(max(p.x[i], p.low[i]), p.high[i])
            s.minus_grad[j] = left * s.minus_grad[j]
            movers = movers + 1
    s.movers = movers
    return (p.blocker == _NONE and p.crossing == _NONE) or meter.work >= meter.pause + SETTINGS.overrun_work


@kernel
def descend(s: ActiveSet, env: Envelope, gram: Gram, node: Node, c: Floats, negligible: float) -> bool:
    """Admit the columns that violate optimality, and minimise over all that move.

    `find_candidates` and `update_sets` must have been called at this x. Return False, with x unchanged, if no column
    can lower the objective by more than `negligible`. Pass a negative value unless x came from this function.
    """
    s.descents += 1
    gains = _choose_movers(s, env, gram, node, c, negligible)
    if negligible >= 0.0 and (not gains or (s.admitted == 0 and s.refinements >= SETTINGS.max_refinements)):
        return False
    s.refinements = s.refinements + 1 if s.admitted == 0 else 0
    if s.descents % SETTINGS.refactor_interval == 0:
        s.factor.size = 0
    for _ in range(s.movers + 20):  # each column can change its piece, and the sets their stages a few times
        _refactor(s, env, gram, node)
        _enter(s, env, node)
        if _pivot(s, env, gram, node):
            break
    return True
