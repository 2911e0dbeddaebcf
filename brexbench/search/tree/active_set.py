"""Minimise the quadratic model of F plus a node's convex penalty, by an active-set method.

The penalty is piecewise quadratic. Each pivot takes a Newton step on the current pieces, as far as the first
breakpoint. The Cholesky factor is updated, and carries over from node to node.

Nothing here affects the validity of a bound, only its strength.
"""

import numpy as np

from brexbench.kernels import cholesky
from brexbench.kernels.jit import Floats, Ints, kernel
from brexbench.kernels.state import State
from brexbench.kernels.vectors import aligned
from brexbench.search.tree.envelope import PREPAID, Envelope, Groups, stretch, weigh
from brexbench.search.tree.gram import Gram, row
from brexbench.search.tree.node import FREE, NONZERO, Node, live

# A column moves on ±LINEAR (up to the knee), ±CURVED (beyond it) or, if it is marked NONZERO, the WHOLE box.
LINEAR, CURVED, WHOLE = 1, 2, 3
# What the factor should do with a column.
_DROP, _REPLACE, _KEEP, _PRESENT = range(4)
# A solution has at most as many moving columns as A has rows, but for those with a ridge. This many more may move.
_SPARE_COLUMNS, _MOST_COLUMNS = 200, 3000
# A descent admits this many columns and half as many as already move: more would mostly have to leave again.
_FIRST_ADMITTED, _MOST_ADMITTED = 8, 40
# A node that takes this many descents suggests a factor worn by near-dependent columns, which is then built anew.
_WORN = 32
# Descents that admit nothing only correct rounding error, and two are enough for that.
_REFINEMENTS = 2
# A descent finishes its pivots past a pause, unless they take this much more work.
_GRACE = 2e8
_TINY = 1e-200  # keeps a division by a zero column finite


class Factor(State):
    """RᵀR = H + diag(curvature) + the groups' couplings, on the first `size` columns of `order`."""

    R: Floats
    order: Ints
    curvature: Floats  # by column, as built in
    coupling: Floats  # by column: a group adds coupling_i·coupling_j between its members
    group: Ints  # by column: the group that it is coupled to, or −1
    fate: Ints  # by column
    spare: Floats
    size: int = 0


class ActiveSet(State):
    factor: Factor
    groups: Groups
    moving: Ints  # the columns between breakpoints
    piece: Ints  # by column
    force: Floats  # by column: minus the objective's derivative
    violators: Ints  # resting columns that want to move
    excess: Floats  # by violator: its force, less what the admitted ones will take
    direction: Floats  # by place in the factor
    ends: Floats  # by place in the factor: the breakpoint ahead
    mass_rate: Floats  # by group: along `direction`
    movers: int = 0
    admitted: int = 0
    descents: int = 0  # at this node
    refinements: int = 0


def new_active_set(rows: int, n: int, cached_rows: int) -> ActiveSet:
    most = min(cached_rows, rows + _SPARE_COLUMNS, _MOST_COLUMNS)

    def ints() -> Ints:
        return np.zeros(n, np.int64)

    factor = Factor(
        R=aligned(most, most), order=ints(), curvature=np.zeros(n), coupling=np.zeros(n), group=ints(), fate=ints(),
        spare=np.zeros(most),
    )  # fmt: skip
    groups = Groups(mass=np.zeros(n), stage=ints(), theta=np.zeros(n), top=np.zeros(n), profit=np.zeros(n))
    return ActiveSet(
        factor=factor, groups=groups, moving=ints(), piece=ints(),
        force=np.zeros(n), violators=ints(), excess=np.zeros(n), direction=np.zeros(most), ends=np.zeros(most),
        mass_rate=np.zeros(n),
    )  # fmt: skip


@kernel
def _choose_movers(s: ActiveSet, env: Envelope, gram: Gram, node: Node, c: Floats) -> float:
    """List the columns that are between breakpoints, and admit resting ones that want to leave.

    Return the largest gain that a single column offers.
    """
    marks, x, diagonal, meter = node.marks, node.x, gram.diagonal, gram.meter
    weigh(env, s.groups, node)
    count, waiting, largest, up, down = 0, 0, 0.0, env.slope[0], env.slope[1]
    for j in live(node):
        mark, t = marks[j], abs(x[j])
        if mark == FREE and t == 0.0 and max(c[j] - up[j], -c[j] - down[j]) <= 0.0:
            continue
        side = int(x[j] < 0.0 if t > 0.0 else c[j] < 0.0)
        sign, limit = (-1, -env.lower[j]) if side else (1, env.upper[j])
        if mark == NONZERO:
            piece, force = WHOLE, sign * c[j] - env.ridge[j] * t
        else:
            beyond, theta = max(t - env.knee[side, j], 0.0), s.groups.theta[mark] if mark >= 0 else 1.0
            piece = sign * (CURVED if beyond > 0.0 else LINEAR)
            force = sign * c[j] - theta * env.slope[side, j] - env.ridge[j] * beyond
        inside = 0.0 < t < limit
        if inside or (limit > 0.0 and (force > 0.0 if t == 0.0 else force < 0.0)):
            s.piece[j], s.force[j] = piece, sign * force
            largest = max(largest, force * force / (diagonal[j] + _TINY))
            if inside:
                s.moving[count] = j
                count += 1
            else:
                s.violators[waiting], s.excess[waiting] = j, sign * force
                waiting += 1
    # Correlated violators mostly want the same thing, so each one admitted is credited against the rest.
    capacity, admitted = s.factor.R.shape[0], 0
    room = min(_FIRST_ADMITTED + count // 2, _MOST_ADMITTED, capacity - count)
    while admitted < room and (admitted == 0 or meter.work < meter.pause):
        best, best_gain = -1, 0.0
        for i in range(waiting):
            j = s.violators[i]
            if s.excess[i] * s.force[j] > 0.0 and s.excess[i] ** 2 > best_gain * diagonal[j]:
                best, best_gain = i, s.excess[i] ** 2 / (diagonal[j] + _TINY)
        if best < 0:
            break
        j, waiting = s.violators[best], waiting - 1
        move = s.excess[best] / (diagonal[j] + env.ridge[j] + _TINY)
        s.violators[best], s.excess[best] = s.violators[waiting], s.excess[waiting]
        links = row(gram, j)
        for i in range(waiting):
            s.excess[i] -= move * links[s.violators[i]]
        s.moving[count + admitted] = j
        admitted += 1
    s.movers, s.admitted = min(count + admitted, capacity), admitted
    meter.work += 10 * node.lives
    return 0.5 * largest


@kernel
def _refactor(s: ActiveSet, env: Envelope, gram: Gram, node: Node) -> None:
    """Bring the factor in line with `moving`."""
    f = s.factor
    order, fate, n = f.order, f.fate, f.size
    for j in order[:n]:
        fate[j] = _DROP
    for j in s.moving[: s.movers]:
        piece, g = s.piece[j], node.marks[j]
        curvature, coupling = (env.ridge[j] if abs(piece) >= CURVED else 0.0) - env.shift[j], 0.0
        if g >= 0:
            rate = stretch(env, g, s.groups.stage[g]).rate
            coupling = np.sqrt(rate) * (env.slope[0, j] if piece > 0 else -env.slope[1, j])
        group = g if coupling != 0.0 else -1
        same = f.curvature[j] == curvature and f.coupling[j] == coupling and f.group[j] == group
        fate[j], f.curvature[j], f.coupling[j], f.group[j] = _KEEP if same else _REPLACE, curvature, coupling, group
    # Removing a column costs about as much as adding two, so a tail that is over a third stale is cut off whole.
    stale = 0
    for i in range(n - 1, -1, -1):
        stale += fate[order[i]] != _KEEP
        if 3 * stale > n - i and fate[order[i]] != _KEEP:
            n, stale = i, 0
    for i in range(n - 1, -1, -1):
        if fate[order[i]] != _KEEP:
            cholesky.remove(f.R, n, i, f.spare)
            n -= 1
            gram.meter.work += n * n
            for k in range(i, n):
                order[k] = order[k + 1]
    for j in order[:n]:
        fate[j] = _PRESENT
    admitted = False
    for j in s.moving[: s.movers]:
        if fate[j] != _PRESENT:
            links, column = row(gram, j), f.spare[:n]
            for i in range(n):
                column[i] = links[order[i]]
            if f.group[j] >= 0:
                for i in range(n):
                    if f.group[order[i]] == f.group[j]:
                        column[i] += f.coupling[j] * f.coupling[order[i]]
            dependent = cholesky.append(f.R, column, links[j] + f.curvature[j] + f.coupling[j] ** 2)
            gram.meter.work += n * n
            # Several tiny pivots would ruin the factor. Admitting the first resting column ensures progress.
            resting = node.x[j] == 0.0 or node.x[j] == env.lower[j] or node.x[j] == env.upper[j]
            if not (dependent and resting and admitted):
                order[n] = j
                n += 1
            admitted |= resting
    f.size = n


@kernel
def _pivot(s: ActiveSet, env: Envelope, node: Node) -> bool:
    """Take the Newton step as far as the first breakpoint. Return whether it went all the way."""
    n, marks, x, rates, groups = s.factor.size, node.marks, node.x, s.mass_rate, s.groups
    order, d, ends = s.factor.order[:n], s.direction[:n], s.ends[:n]
    for i in range(n):
        d[i] = s.force[order[i]]
        if marks[order[i]] >= 0:
            rates[marks[order[i]]] = 0.0
    cholesky.forward(s.factor.R, d)
    cholesky.backward(s.factor.R, d)
    step, blocker, crossing = 1.0, -1, -1
    for i in range(n):
        j = order[i]
        piece, side = s.piece[j], int(s.piece[j] < 0)
        if piece == WHOLE or (abs(piece) == CURVED and d[i] * piece > 0.0):
            ends[i] = env.upper[j] if d[i] > 0.0 else env.lower[j]
        else:
            knee = -env.knee[1, j] if side else env.knee[0, j]
            ends[i] = knee if abs(piece) == CURVED or d[i] * piece > 0.0 else 0.0
        if abs(ends[i] - x[j]) < step * abs(d[i]):
            step, blocker = abs((ends[i] - x[j]) / d[i]), i
        if marks[j] >= 0:
            rates[marks[j]] += d[i] * (-env.slope[1, j] if side else env.slope[0, j])
    for j in order:
        g = marks[j]
        if g >= 0 and (rates[g] > 0.0 or groups.stage[g] > PREPAID):
            part = stretch(env, g, groups.stage[g])
            room = max(part.end - groups.mass[g] if rates[g] > 0.0 else groups.mass[g] - part.start, 0.0)
            if room < step * abs(rates[g]):
                step, blocker, crossing = room / abs(rates[g]), -1, g
    if crossing >= 0:
        groups.stage[crossing] += 1 if rates[crossing] > 0.0 else -1
    movers = 0
    for i in range(n):
        j = order[i]
        moved = x[j] + step * d[i]
        arrived = d[i] != 0.0 and (i == blocker or (moved >= ends[i] if d[i] > 0.0 else moved <= ends[i]))
        x[j] = ends[i] if arrived else moved
        s.force[j] *= 1.0 - step
        if marks[j] >= 0:
            groups.mass[marks[j]] += step * rates[marks[j]]
            rates[marks[j]] = 0.0
        if arrived and (x[j] == 0.0 or x[j] == env.upper[j] or x[j] == env.lower[j]):
            continue
        if arrived:
            s.piece[j] = (1 if x[j] > 0.0 else -1) * (LINEAR + CURVED - abs(s.piece[j]))
        s.moving[movers] = j
        movers += 1
    s.movers = movers
    return blocker < 0 and crossing < 0


@kernel
def descend(s: ActiveSet, env: Envelope, gram: Gram, node: Node, c: Floats, negligible: float) -> bool:
    """Admit columns that want to move, given the model's c at x, and minimise over all that move.

    Return False instead if no column gains more than `negligible`, which is negative unless x came from this function.
    """
    s.descents += 1
    gain, meter = _choose_movers(s, env, gram, node, c), gram.meter
    if negligible >= 0.0 and (gain <= negligible or (s.admitted == 0 and s.refinements >= _REFINEMENTS)):
        return False
    s.refinements = s.refinements + 1 if s.admitted == 0 else 0
    if s.descents % _WORN == 0:
        s.factor.size = 0
    for _ in range(2 * s.movers + 20):  # each column can stop twice, and groups a few times
        _refactor(s, env, gram, node)
        meter.work += 2 * s.factor.size**2 + 200
        if _pivot(s, env, node) or meter.work >= meter.pause + _GRACE:
            break
    return True
