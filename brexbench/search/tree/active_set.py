"""Minimise the quadratic model of F plus a node's convex penalty, by an active-set method.

The penalty is piecewise quadratic. Each pivot takes a Newton step on the current pieces, as far as the first
breakpoint. The Cholesky factor is updated, and carries over from node to node.

A group's members pay θ·slope·|x|, where θ rises to 1 with the group's mass Σ slope·|x|: it has prepaid one λ0.

Nothing here affects the validity of a bound, only its strength: `bound` is valid for any x.
"""

from typing import Any

import numpy as np

from brexbench.kernels import cholesky
from brexbench.kernels.jit import Floats, Ints, kernel
from brexbench.kernels.matrix import Matrix, correlate, multiply
from brexbench.kernels.vectors import add_scaled, add_scaled4, copy
from brexbench.search.tree.state import FREE, NONZERO, ActiveSet, Anchor, Envelope, Gram, Node

# A coordinate rests at 0 or on a bound, or moves on ±LINEAR (up to the knee), ±CURVED (beyond it) or, if it is
# marked NONZERO, the WHOLE box.
RESTING, LINEAR, CURVED, WHOLE = range(4)
# θ really jumps where the prepaid mass is used up. A ramp of this relative half-width stands in for the jump.
_RAMP = 0.02


@kernel
def fetch(A: Matrix, gram: Gram, now: Any, j: int) -> int:
    """The slot of row j of H, which is computed if absent. It stays valid until the next fetch."""
    if gram.slot[j] < 0:
        slot = now.next_slot
        now.next_slot = (slot + 1) % gram.owner.size
        if gram.owner[slot] >= 0:
            gram.slot[gram.owner[slot]] = -1
        gram.owner[slot], gram.slot[j], gram.unit[j] = j, slot, 1.0
        column, weights = gram.column, gram.weights
        multiply(A, gram.everything[j : j + 1], gram.unit, column)
        for m in range(column.size):
            column[m] *= weights[m]
        correlate(A, gram.everything, column, gram.rows[slot])
        now.work += A.values.size + column.size + gram.slot.size
    return gram.slot[j]


@kernel
def group_piece(knee: Floats, slope: Floats, lambda0: Floats, g: int, stage: int) -> tuple[float, float, float, float]:
    """The masses at which a stage (0 prepaid, 1 ramp, 2 full price) starts and ends, θ at its start, and dθ/dmass."""
    prepaid = max(knee[0, g] * slope[0, g], knee[1, g] * slope[1, g])
    rate = 2.0 * max(prepaid - lambda0[g], 0.0) / prepaid**2
    start, end = prepaid * (1.0 - _RAMP), prepaid * (1.0 + _RAMP)
    if stage == 0:
        return 0.0, start, 0.0, rate
    if stage == 1:
        return start, end, rate * start, (1.0 - rate * start) / (end - start)
    return end, np.inf, 1.0, 0.0


@kernel
def weigh_groups(env: Envelope, node: Node, stages: Ints, prices: Floats, held: Ints) -> float:
    """Set each group's mass, stage and θ from x. Return what the groups and the NONZERO marks add to the penalty."""
    marks, x, mass, total = node.marks, node.x, node.mass, 0.0
    for j in held:
        if marks[j] >= 0:
            mass[marks[j]], stages[marks[j]] = 0.0, -1
    for j in held:
        if marks[j] >= 0:
            mass[marks[j]] += env.slope[int(x[j] < 0.0), j] * abs(x[j])
    for j in held:
        g = marks[j]
        if g == NONZERO:
            total += env.lambda0[j]
        elif stages[g] < 0:
            total += env.lambda0[g]
            for stage in range(3):
                start, end, price, rate = group_piece(env.knee, env.slope, env.lambda0, g, stage)
                used = min(mass[g], end) - start
                total += used * (price + 0.5 * rate * used)
                if mass[g] <= end:
                    stages[g], prices[g] = stage, price + rate * used
                    break
    return total


@kernel
def update_gradient(A: Matrix, gram: Gram, anchor: Anchor, node: Node, changed: Ints, now: Any) -> None:
    """c = anchor.c − H·(x − anchor.x), from scratch so that no rounding error builds up."""
    c, x, origin, rows, slots = node.c, node.x, anchor.x, gram.rows, gram.slot
    copy(c, anchor.c)
    count = 0
    for j in range(x.size):
        changed[count] = j
        count += x[j] != origin[j]
    for k in range(0, count, 4):
        four = changed[k : min(k + 4, count)]
        p, q, r, s = four[0], four[1 % four.size], four[2 % four.size], four[-1]
        if four.size == 4 and min(slots[p], slots[q], slots[r], slots[s]) >= 0:
            add_scaled4(
                c, origin[p] - x[p], rows[slots[p]], origin[q] - x[q], rows[slots[q]],
                origin[r] - x[r], rows[slots[r]], origin[s] - x[s], rows[slots[s]],
            )  # fmt: skip
        else:
            for j in four:
                add_scaled(c, origin[j] - x[j], rows[fetch(A, gram, now, j)])
    now.work += count * x.size


@kernel
def _choose_movers(A: Matrix, env: Envelope, gram: Gram, node: Node, s: ActiveSet, now: Any) -> tuple[int, float]:
    """List the coordinates that are between breakpoints, and admit resting ones that want to leave.

    Return how many were admitted, and the largest gain that a single coordinate offers.
    """
    marks, x, c, diagonal, prices = node.marks, node.x, node.c, gram.diagonal, node.top
    weigh_groups(env, node, s.stage, prices, node.held[: now.held])
    count, waiting, largest, up, down = 0, 0, 0.0, env.slope[0], env.slope[1]
    for j in node.live[: now.live]:
        mark, t = marks[j], abs(x[j])
        if mark == FREE and t == 0.0 and max(c[j] - up[j], -c[j] - down[j]) <= 0.0:
            continue
        side = int(x[j] < 0.0 if t > 0.0 else c[j] < 0.0)
        sign, limit = (-1, -env.lower[j]) if side else (1, env.upper[j])
        if mark == NONZERO:
            piece, force = WHOLE, sign * c[j] - env.lambda2[j] * t
        else:
            beyond = max(t - env.knee[side, j], 0.0)
            piece = sign * (CURVED if beyond > 0.0 else LINEAR)
            force = sign * c[j] - (prices[mark] if mark >= 0 else 1.0) * env.slope[side, j] - env.lambda2[j] * beyond
        inside = 0.0 < t < limit
        if inside or (limit > 0.0 and (force > 0.0 if t == 0.0 else force < 0.0)):
            s.piece[j], s.force[j] = piece, sign * force
            largest = max(largest, force * force / (diagonal[j] + 1e-200))
            if inside:
                s.moving[count] = j
                count += 1
            else:
                s.violators[waiting], s.excess[waiting] = j, sign * force
                waiting += 1
    # Correlated violators mostly want the same thing, so each one admitted is credited against the rest.
    admitted, room = 0, min(8 + count // 2, 40, s.factor.shape[0] - count)
    while admitted < room and (admitted == 0 or now.work < now.pause):
        best, best_gain = -1, 0.0
        for i in range(waiting):
            j = s.violators[i]
            if s.excess[i] * s.force[j] > 0.0 and s.excess[i] ** 2 > best_gain * diagonal[j]:
                best, best_gain = i, s.excess[i] ** 2 / (diagonal[j] + 1e-200)
        if best < 0:
            break
        j, waiting = s.violators[best], waiting - 1
        move = s.excess[best] / (diagonal[j] + env.lambda2[j] + 1e-200)
        s.violators[best], s.excess[best] = s.violators[waiting], s.excess[waiting]
        row = gram.rows[gram.slot[j] if gram.slot[j] >= 0 else fetch(A, gram, now, j)]
        for i in range(waiting):
            s.excess[i] -= move * row[s.violators[i]]
        s.moving[count + admitted] = j
        admitted += 1
    now.moving = min(count + admitted, s.factor.shape[0])
    now.work += 10 * now.live
    return admitted, 0.5 * largest


@kernel
def _refactor(A: Matrix, env: Envelope, gram: Gram, node: Node, s: ActiveSet, now: Any) -> None:
    """Bring the factor in line with `moving`. A group adds coupling_i·coupling_j to H between its members."""
    marks, built, order, n, wanted = node.marks, s.built, s.order, now.factored, s.position
    for j in order[:n]:
        wanted[j] = 0
    for j in s.moving[: now.moving]:
        piece, g = s.piece[j], marks[j]
        ridge, coupling = env.lambda2[j] if abs(piece) >= CURVED else 0.0, 0.0
        if g >= 0:
            rate = group_piece(env.knee, env.slope, env.lambda0, g, s.stage[g])[3]
            coupling = np.sqrt(rate) * (env.slope[0, j] if piece > 0 else -env.slope[1, j])
        group = g if coupling != 0.0 else -1
        wanted[j] = 1 if built[j, 0] == ridge and built[j, 1] == coupling and built[j, 2] == group else -1
        built[j, 0], built[j, 1], built[j, 2] = ridge, coupling, group
    # Removing a variable costs about as much as adding two, so a tail that is mostly stale is cut off whole.
    stale = 0
    for i in range(n - 1, -1, -1):
        stale += wanted[order[i]] != 1
        if 3 * stale > n - i and wanted[order[i]] != 1:
            n, stale = i, 0
    for i in range(n - 1, -1, -1):
        if wanted[order[i]] != 1:
            cholesky.remove(s.factor, n, i, s.spare[1])
            n -= 1
            now.work += n * n
            for k in range(i, n):
                order[k] = order[k + 1]
    for j in order[:n]:
        wanted[j] = 2
    admitted = False
    for j in s.moving[: now.moving]:
        if wanted[j] != 2:
            row, column = gram.rows[gram.slot[j] if gram.slot[j] >= 0 else fetch(A, gram, now, j)], s.spare[0, :n]
            for i in range(n):
                column[i] = row[order[i]]
            if built[j, 2] >= 0:
                for i in range(n):
                    if built[order[i], 2] == built[j, 2]:
                        column[i] += built[j, 1] * built[order[i], 1]
            dependent = cholesky.append(s.factor, column, row[j] + built[j, 0] + built[j, 1] ** 2)
            now.work += n * n
            # Several tiny pivots would ruin the factor. Admitting the first resting coordinate ensures progress.
            resting = node.x[j] == 0.0 or node.x[j] == env.lower[j] or node.x[j] == env.upper[j]
            if not (dependent and resting and admitted):
                order[n] = j
                n += 1
            admitted |= resting
    now.factored = n


@kernel
def _pivot(env: Envelope, node: Node, s: ActiveSet, now: Any) -> bool:
    """Take the Newton step as far as the first breakpoint. Return whether it went all the way."""
    n, marks, x, rates = now.factored, node.marks, node.x, s.rate
    order, d, ends = s.order[:n], s.spare[0, :n], s.spare[1, :n]
    for i in range(n):
        d[i] = s.force[order[i]]
        if marks[order[i]] >= 0:
            rates[marks[order[i]]] = 0.0
    cholesky.forward(s.factor, d)
    cholesky.backward(s.factor, d)
    now.work += 2 * n * n + 200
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
        if g >= 0 and (rates[g] > 0.0 or s.stage[g] > 0):
            start, end, _, _ = group_piece(env.knee, env.slope, env.lambda0, g, s.stage[g])
            room = max(end - node.mass[g] if rates[g] > 0.0 else node.mass[g] - start, 0.0)
            if room < step * abs(rates[g]):
                step, blocker, crossing = room / abs(rates[g]), -1, g
    if crossing >= 0:
        s.stage[crossing] += 1 if rates[crossing] > 0.0 else -1
    now.moving = 0
    for i in range(n):
        j = order[i]
        moved = x[j] + step * d[i]
        arrived = d[i] != 0.0 and (i == blocker or (moved >= ends[i] if d[i] > 0.0 else moved <= ends[i]))
        x[j] = ends[i] if arrived else moved
        s.force[j] *= 1.0 - step
        if marks[j] >= 0:
            node.mass[marks[j]] += step * rates[marks[j]]
            rates[marks[j]] = 0.0
        if arrived and (x[j] == 0.0 or x[j] == env.upper[j] or x[j] == env.lower[j]):
            continue
        if arrived:
            s.piece[j] = (1 if x[j] > 0.0 else -1) * (LINEAR + CURVED - abs(s.piece[j]))
        s.moving[now.moving] = j
        now.moving += 1
    return blocker < 0 and crossing < 0


@kernel
def descend(A: Matrix, env: Envelope, gram: Gram, node: Node, s: ActiveSet, now: Any, settled: bool) -> bool:
    """Admit coordinates that want to move, given an up-to-date node.c, and minimise over all that move.

    If x is `settled`, that is the result of this function, and there is nothing more to gain, return False instead.
    """
    admitted, gain = _choose_movers(A, env, gram, node, s, now)
    if settled and (gain <= 1e-26 * now.upper or (admitted == 0 and now.refinements >= 2)):
        return False
    now.refinements = now.refinements + 1 if admitted == 0 else 0
    if now.descents % 32 == 0:
        now.factored = 0  # so slow a node suggests a factor worn by near-dependent columns
    for _ in range(2 * now.moving + 20):
        _refactor(A, env, gram, node, s, now)
        if _pivot(env, node, s, now) or now.work >= now.pause + 2e8:
            break
    return True
