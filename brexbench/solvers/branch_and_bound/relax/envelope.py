"""The convex penalty that the relaxation of a branch-and-bound node puts in place of the ℓ0 term.

A free column is charged the convex envelope of multiplier·[t ≠ 0] + ridge·t²/2 on its box, where the multiplier stands
for λ0. That is slope·|t| up to a tangent point, and the function itself beyond. With a ridge and no box this is the
perspective relaxation (Frangioni and Gentile, 2006), and with a box and no ridge it is the big-M relaxation. Hazimeh,
Mazumder and Saab (2022) combine the two in this way.

A branching set, of which at least one member is nonzero (see `nodes.node`), is charged the multiplier for that nonzero
even at x = 0. Its *mass* Σ slope·|t| is what its members would be charged if they were free. They are charged a further
θ·slope·|t|, where θ rises from 0 to 1 as the mass comes to exceed that of one nonzero.

This penalty only guides the choice of a dual point, and no bound relies on it.

A node's `states` make each sign of a column ZERO, NONZERO, FREE or a member of a *branching set*, of which at least one
member is nonzero. An *extracted* diagonal is one that is moved from the Gram matrix to the ridge, to strengthen the
relaxation. Numba compiles the functions marked `@kernel` or `@entry`, and the classes based on `State` are its mutable
records.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.nodes.node import (
    FREE,
    NONZERO,
    ZERO,
    SupportNode,
    allowed_columns,
    constrained_variables,
    index_of,
    signed_variable,
)


class EnvelopeSettings(NamedTuple):
    """The smoothing of a branching set's penalty."""

    # In the exact envelope, θ jumps where the mass is that of one nonzero. A ramp of this relative half-width replaces
    # the jump, so that Newton steps apply.
    ramp_half_width: float = 0.02


SETTINGS = EnvelopeSettings()

# The stages of a branching set: its mass is below that of one nonzero, on the ramp, or beyond the ramp.
_UNVISITED, FIRST_NONZERO, RAMP, FULL_COST = range(-1, 3)


class Envelope(State):
    """The parameters of the penalty, by column. `tangent` and `slope` have t > 0 in row 0, and t < 0 in row 1."""

    penalised: Floats  # 1 for a column that counts toward the size, and 0 for one that is in every model
    ridge: Floats
    inverse_ridge: Floats  # 1/ridge
    extracted: Floats  # the part of the ridge that was extracted from the Hessian's diagonal
    lower: Floats
    upper: Floats
    tangent: Floats
    slope: Floats
    multiplier: float = 0.0


class SetStates(State):
    """The state of each branching set at the node's x."""

    mass: Floats  # Σ slope·abs(t) over its members
    stage: Ints  # FIRST_NONZERO, RAMP or FULL_COST
    theta: Floats  # the fraction of their slopes that its members are charged
    top: Floats  # the largest reduced cost of a member


class PenaltyStage(NamedTuple):
    """One stage of a branching set's penalty: the masses at which it starts and ends, θ at the start, and dθ/dmass."""

    start: float
    end: float
    theta: float
    rate: float


@entry
def set_multiplier(envelope: Envelope, multiplier: float) -> None:
    """Set the multiplier, and the tangent points and slopes that follow from it."""
    envelope.multiplier = multiplier
    for j in range(envelope.penalised.size):
        for side in range(2):
            bound = -envelope.lower[j] if side else envelope.upper[j]
            tangent = 0.0
            if envelope.penalised[j] and bound > 0.0:
                tangent = min(math.sqrt(2.0 * multiplier / envelope.ridge[j]), bound)
            envelope.tangent[side, j] = tangent + 0.0  # never −0
            envelope.slope[side, j] = multiplier / tangent + envelope.ridge[j] * tangent / 2 if tangent > 0.0 else 0.0


@kernel
def relaxed_indicator(envelope: Envelope, x: Floats, j: int) -> float:
    """Return the relaxed indicator of x_j ≠ 0, in [0, 1]: the share of the multiplier that the envelope charges."""
    return min(abs(x[j]) / envelope.tangent[int(x[j] < 0.0), j], 1.0) if x[j] != 0.0 else 0.0


@kernel
def penalty_stage(envelope: Envelope, g: int, stage: int) -> PenaltyStage:
    """Return the given stage of the penalty of branching set g."""
    first_mass = max(envelope.tangent[index_of(g)] * envelope.slope[index_of(g)], envelope.multiplier)
    rate = 2.0 * max(first_mass - envelope.multiplier, 0.0) / first_mass**2
    start = first_mass * (1.0 - SETTINGS.ramp_half_width)
    end = first_mass * (1.0 + SETTINGS.ramp_half_width)
    if stage == FIRST_NONZERO:
        return PenaltyStage(0.0, start, 0.0, rate)
    if stage == RAMP:
        return PenaltyStage(start, end, rate * start, (1.0 - rate * start) / (end - start))
    return PenaltyStage(end, np.inf, 1.0, 0.0)


@kernel
def update_sets(envelope: Envelope, sets: SetStates, node: SupportNode) -> float:
    """Set each branching set's mass, stage and θ from x.

    Return what the branching sets and the NONZERO columns add to the penalty.
    """
    states = node.states
    x = node.x
    mass = sets.mass
    total = 0.0
    for variable in constrained_variables(node):
        g = states[index_of(variable)]
        if g >= 0:
            mass[g] = 0.0
            sets.stage[g] = _UNVISITED
    for variable in constrained_variables(node):
        g = states[index_of(variable)]
        if g >= 0:
            sign = 1 - 2 * (variable & 1)
            mass[g] += envelope.slope[index_of(variable)] * max(sign * x[variable >> 1], 0.0)
    for variable in constrained_variables(node):
        g = states[index_of(variable)]
        if g == NONZERO:
            total += envelope.multiplier * envelope.penalised[variable >> 1]
        elif sets.stage[g] == _UNVISITED:
            total += envelope.multiplier
            for stage in range(FIRST_NONZERO, FULL_COST + 1):
                part = penalty_stage(envelope, g, stage)
                used = min(mass[g], part.end) - part.start
                total += used * (part.theta + 0.5 * part.rate * used)
                if mass[g] <= part.end:
                    sets.stage[g] = stage
                    sets.theta[g] = part.theta + part.rate * used
                    break
    return total


@kernel
def penalty(envelope: Envelope, sets: SetStates, node: SupportNode, columns: Ints) -> float:
    """Return the node's whole penalty at x, which must be 0 outside these columns."""
    total = update_sets(envelope, sets, node)
    for column in columns:
        j = np.uint64(column)
        t = abs(node.x[j])
        side = np.uint64(node.x[j] < 0.0)
        state = node.states[side, j]
        curved = max(t - (0.0 if state == NONZERO else envelope.tangent[side, j]), 0.0)
        linear = envelope.slope[side, j] * t if state == FREE else 0.0
        total += 0.5 * envelope.ridge[j] * curved**2 + linear
    return total


@kernel
def relaxed_size(envelope: Envelope, sets: SetStates, node: SupportNode) -> tuple[int, float]:
    """Return the least size of the node's supports, and what the relaxed indicators at x add to that."""
    update_sets(envelope, sets, node)
    least = 0
    more = 0.0
    for j in allowed_columns(node):
        if node.states[index_of(signed_variable(j, node.x[j]))] == FREE:
            more += relaxed_indicator(envelope, node.x, j)
    for variable in constrained_variables(node):
        g = node.states[index_of(variable)]
        if g == NONZERO:
            least += int(envelope.penalised[variable >> 1])
        elif sets.stage[g] != _UNVISITED:
            first_mass = penalty_stage(envelope, g, RAMP).end
            sets.stage[g] = _UNVISITED
            least = least + 1
            more = more + max(sets.mass[g] / first_mass - 1.0, 0.0)
    return least, more


@kernel
def conjugate_of_penalty(envelope: Envelope, sets: SetStates, node: SupportNode, c: Floats, columns: Ints) -> float:
    """Return the most by which ⟨c, x⟩ can exceed the true penalty in the node. It gives the duality gap.

    Any allowed column that is not listed must be free, and its conjugate must not exceed the multiplier.
    """
    states = node.states
    top = sets.top
    total = 0.0
    for variable in constrained_variables(node):
        top[max(states[index_of(variable)], 0)] = -envelope.multiplier
    for column in columns:
        j = np.uint64(column)
        state = states[np.uint64(c[j] < 0.0), j]
        t = 0.0
        if c[j] != 0.0 and state != ZERO:
            t = min(max(c[j] * envelope.inverse_ridge[j], envelope.lower[j]), envelope.upper[j])
        conjugate = t * (c[j] - 0.5 * envelope.ridge[j] * t)
        total += conjugate if state == NONZERO else max(conjugate - envelope.multiplier, 0.0)
        if state >= 0:
            top[state] = max(top[state], conjugate - envelope.multiplier)
    for variable in constrained_variables(node):
        state = states[index_of(variable)]
        if state == NONZERO:
            total -= envelope.multiplier * envelope.penalised[variable >> 1]
        else:
            total = total + min(top[state], 0.0)
            top[state] = 0.0
    return total
