"""The convex penalty that a node's relaxation puts in place of the ℓ0 term.

A free column pays the convex envelope of multiplier·[t ≠ 0] + ridge·t²/2 on its box, where the multiplier stands for
λ0. That is slope·|t| up to a tangent point, and the function itself beyond. With a ridge and no box this is the
perspective relaxation (Frangioni and Gentile, 2006), and with a box and no ridge it is the big-M relaxation. Hazimeh,
Mazumder and Saab (2022) combine the two in this way.

A branching set, of which at least one member is nonzero (see `nodes.node`), pays for one nonzero in advance. So its
members pay only θ·slope·|t|, where θ rises from 0 to 1 as the set's *mass* Σ slope·|t| uses up that payment.

This penalty only guides the choice of a dual point, and no bound relies on it.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO, Node, held, item_of, live, place

# In the exact envelope, θ jumps where the payment is used up. A ramp of this relative half-width replaces the jump.
_RAMP = 0.02
# The stages of a branching set, as its mass grows.
_UNWEIGHED, PREPAID, RAMP, FULL_PRICE = range(-1, 3)


class Envelope(State):
    """The parameters of the penalty, by column. `tangent` and `slope` have t > 0 in row 0, and t < 0 in row 1."""

    penalised: Floats  # 1 for a column that pays the multiplier, and 0 for the intercept and kept columns
    ridge: Floats
    inverse_ridge: Floats  # 1/ridge
    shift: Floats  # the part of the ridge that was extracted from the Hessian's diagonal
    lower: Floats
    upper: Floats
    knee: Floats
    slope: Floats
    price: float = 0.0


class Covers(State):
    """The state of each branching set at the node's x."""

    mass: Floats
    stage: Ints
    theta: Floats
    top: Floats  # the largest reduced cost of a member


class Stretch(NamedTuple):
    """One stage of a branching set's penalty: the masses at which it starts and ends, θ at the start, and dθ/dmass."""

    start: float
    end: float
    theta: float
    rate: float


@entry
def set_price(env: Envelope, price: float) -> None:
    """Set the multiplier, and the tangent points and slopes that follow from it."""
    env.price = price
    for j in range(env.penalised.size):
        for side in range(2):
            bound = -env.lower[j] if side else env.upper[j]
            knee = min(math.sqrt(2.0 * price / env.ridge[j]), bound) if env.penalised[j] and bound > 0.0 else 0.0
            env.knee[side, j] = knee + 0.0
            env.slope[side, j] = price / knee + env.ridge[j] * knee / 2 if knee > 0.0 else 0.0


@kernel
def fill(env: Envelope, x: Floats, j: int) -> float:
    """Return the relaxed indicator of x_j ≠ 0, in [0, 1]: the share of the multiplier that the envelope charges."""
    return min(abs(x[j]) / env.knee[int(x[j] < 0.0), j], 1.0) if x[j] != 0.0 else 0.0


@kernel
def stretch(env: Envelope, g: int, stage: int) -> Stretch:
    """Return the given stage of the penalty of branching set g."""
    prepaid = max(env.knee[place(g)] * env.slope[place(g)], env.price)
    rate = 2.0 * max(prepaid - env.price, 0.0) / prepaid**2
    start = prepaid * (1.0 - _RAMP)
    end = prepaid * (1.0 + _RAMP)
    if stage == PREPAID:
        return Stretch(0.0, start, 0.0, rate)
    if stage == RAMP:
        return Stretch(start, end, rate * start, (1.0 - rate * start) / (end - start))
    return Stretch(end, np.inf, 1.0, 0.0)


@kernel
def weigh(env: Envelope, covers: Covers, node: Node) -> float:
    """Set each branching set's mass, stage and θ from x. Return what the branching sets and the NONZERO marks add to
    the penalty.
    """
    marks = node.marks
    x = node.x
    mass = covers.mass
    total = 0.0
    for item in held(node):
        g = marks[place(item)]
        if g >= 0:
            mass[g] = 0.0
            covers.stage[g] = _UNWEIGHED
    for item in held(node):
        g = marks[place(item)]
        if g >= 0:
            mass[g] += env.slope[place(item)] * max((1 - 2 * (item & 1)) * x[item >> 1], 0.0)
    for item in held(node):
        g = marks[place(item)]
        if g == NONZERO:
            total += env.price * env.penalised[item >> 1]
        elif covers.stage[g] == _UNWEIGHED:
            total += env.price
            for stage in range(PREPAID, FULL_PRICE + 1):
                part = stretch(env, g, stage)
                used = min(mass[g], part.end) - part.start
                total += used * (part.theta + 0.5 * part.rate * used)
                if mass[g] <= part.end:
                    covers.stage[g] = stage
                    covers.theta[g] = part.theta + part.rate * used
                    break
    return total


@kernel
def penalty(env: Envelope, covers: Covers, node: Node, columns: Ints) -> float:
    """Return the node's whole penalty at x, which must be 0 outside these columns."""
    total = weigh(env, covers, node)
    for column in columns:
        j = np.uint64(column)
        t = abs(node.x[j])
        side = np.uint64(node.x[j] < 0.0)
        mark = node.marks[side, j]
        curved = max(t - (0.0 if mark == NONZERO else env.knee[side, j]), 0.0)
        linear = env.slope[side, j] * t if mark == FREE else 0.0
        total += 0.5 * env.ridge[j] * curved**2 + linear
    return total


@kernel
def relaxed_size(env: Envelope, covers: Covers, node: Node) -> tuple[int, float]:
    """Return the least size of the node's supports, and what the relaxed indicators at x add to that."""
    weigh(env, covers, node)
    least = 0
    more = 0.0
    for j in live(node):
        if node.marks[place(item_of(j, node.x[j]))] == FREE:
            more += fill(env, node.x, j)
    for item in held(node):
        g = node.marks[place(item)]
        if g == NONZERO:
            least += int(env.penalised[item >> 1])
        elif covers.stage[g] != _UNWEIGHED:
            prepaid = stretch(env, g, RAMP).end
            covers.stage[g] = _UNWEIGHED
            least = least + 1
            more = more + max(covers.mass[g] / prepaid - 1.0, 0.0)
    return least, more


@kernel
def conjugate_of_penalty(env: Envelope, covers: Covers, node: Node, c: Floats, columns: Ints) -> float:
    """Return the most by which ⟨c, x⟩ can exceed the true penalty in the node. It gives the duality gap.

    Any allowed column that is not listed must be free, and its conjugate must not exceed the multiplier.
    """
    marks = node.marks
    top = covers.top
    total = 0.0
    for item in held(node):
        top[max(marks[place(item)], 0)] = -env.price
    for column in columns:
        j = np.uint64(column)
        mark = marks[np.uint64(c[j] < 0.0), j]
        t = min(max(c[j] * env.inverse_ridge[j], env.lower[j]), env.upper[j]) if c[j] != 0.0 and mark != ZERO else 0.0
        gain = t * (c[j] - 0.5 * env.ridge[j] * t)
        total += gain if mark == NONZERO else max(gain - env.price, 0.0)
        if mark >= 0:
            top[mark] = max(top[mark], gain - env.price)
    for item in held(node):
        mark = marks[place(item)]
        if mark == NONZERO:
            total -= env.price * env.penalised[item >> 1]
        else:
            total = total + min(top[mark], 0.0)
            top[mark] = 0.0
    return total
