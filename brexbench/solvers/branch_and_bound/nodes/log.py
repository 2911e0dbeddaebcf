"""The buffer in which the kernels record the steps of a search, for a proof file or a working set's check.

A *step* is one record of the proof. It splits a node, bounds it, or closes it, whether pruned or abandoned. It may hold
a dual point, given as the vector u or as coefficients x whose residual is u, and two lists of signed variables (see
`node`). docs/formats/proof-format.md specifies the steps.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A *signed variable* is a
column with a sign, numbered 2j for x_j > 0 and 2j + 1 for x_j < 0. A *working set* is the subset of the columns to
which the search of a wide problem is restricted. Numba compiles the functions marked `@kernel` or `@entry`, and the
classes based on `State` are its mutable records.
"""

import math
from enum import IntEnum

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.array_types import Words

# The columns of `Log.steps`.
KIND, NODE, OTHER, FORM, EXPONENT, VARIABLES, REQUIRED, POINT = range(8)
# The forms of a dual point: x in double or single precision, or u in double precision or in COARSE_BITS bits.
FINE_X, SINGLE_X, FINE_U, COARSE_U = range(4)
COARSE_BITS = 24
NO_POINT = -1
# Between two checks for free space, a search records this many steps at most.
_RESERVE = 8
# The log is drained once it holds about this many steps, or this many entries in one of its lists.
_STEPS = 2048
_NUMBERS = 2**18


class Step(IntEnum):
    """The kind of a step. FULL fixes all free variables to zero, in a node whose supports cannot grow."""

    SPLIT = 0
    BOUND = 1
    FULL = 2
    CLOSE = 3


class Log(State):
    """The recorded steps. To add one, set any dual point, add its signed variables, and call `end_step`."""

    active: bool  # whether anything is recorded
    steps: Ints
    variables: Words  # the signed variables that the steps branch on or fix to zero
    required: Words  # those that they fix to nonzero
    numbers: Floats  # the entries of the dual points
    columns: Words  # for each entry of an x, its column
    bounds: Floats  # by step: the bound that its point gave, which no file stores
    next_id: int = 0
    relaxation: int = 0  # the proof file's number for the relaxation that is installed
    step_count: int = 0
    variable_count: int = 0
    required_count: int = 0
    number_count: int = 0
    # The step that is being built.
    new_variables: int = 0
    new_required: int = 0
    new_numbers: int = 0
    form: int = NO_POINT
    exponent: int = 0
    bound: float = 0.0


def new_log(rows: int, n: int, active: bool) -> Log:
    """Allocate a log for a design of this shape. One that is not `active` takes no memory, and records nothing."""
    longest = max(rows, 2 * n)  # the most entries that one step adds to a list
    room = _NUMBERS + _RESERVE * longest if active else 0
    max_steps = _STEPS if active else 0
    return Log(
        active=active,
        steps=np.zeros((max_steps, POINT + 1), np.int64),
        bounds=np.zeros(max_steps),
        variables=np.empty(room, np.uint32),
        required=np.empty(room, np.uint32),
        numbers=np.empty(room),
        columns=np.empty(room, np.uint32),
    )


@kernel
def nearly_full(log: Log) -> bool:
    """Return whether the log must be drained before the search goes on."""
    used = max(log.variable_count, log.required_count, log.number_count)
    return log.active and (used > _NUMBERS or log.step_count + _RESERVE > _STEPS)


@kernel
def add_variable(log: Log, variable: int) -> None:
    """Add a signed variable that the next step branches on, or fixes to zero."""
    if log.active:
        log.variables[log.variable_count + log.new_variables] = variable
        log.new_variables += 1


@kernel
def add_required(log: Log, variable: int) -> None:
    """Add a signed variable that the next step fixes to nonzero."""
    if log.active:
        log.required[log.required_count + log.new_required] = variable
        log.new_required += 1


@kernel
def set_x(log: Log, x: Floats, single: bool) -> None:
    """Record the nonzeros of x, whose residual is the step's dual point."""
    position = log.number_count
    for j in range(x.size):
        log.numbers[np.uint64(position)] = x[j]
        log.columns[np.uint64(position)] = j
        position += x[j] != 0.0
    log.new_numbers = position - log.number_count
    log.form = SINGLE_X if single else FINE_X


@entry
def set_u(log: Log, u: Floats, weights: Floats, coarse: bool) -> float:
    """Record u as the step's dual point, and return how far rounding moved it.

    If `coarse`, u is first rounded in place toward 0, which keeps it in the domain of every loss's conjugate.
    """
    largest = 0.0
    moved = 0.0
    for m in range(u.size):
        largest = max(largest, abs(u[m]))
    coarse &= 1e-100 < largest < 1e100  # so that the unit and its inverse are exact
    if coarse:
        log.exponent = math.frexp(largest)[1] - (COARSE_BITS - 1)
        unit = math.ldexp(1.0, log.exponent)
        inverse = math.ldexp(1.0, -log.exponent)
        for m in range(u.size):
            rounded = np.trunc(u[m] * inverse) * unit
            moved += (u[m] - rounded) ** 2 / weights[m]
            u[m] = rounded
    for m in range(u.size):
        log.numbers[log.number_count + m] = u[m]
    log.new_numbers = u.size
    log.form = COARSE_U if coarse else FINE_U
    return math.sqrt(moved)


@entry
def end_step(log: Log, kind: Step, node: int, other: int) -> None:
    """Complete a step on this node. `other` is the ID of a split's first child, or of a bound's relaxation."""
    if log.active:
        step = log.steps[log.step_count]
        step[KIND] = kind.value
        step[NODE] = node
        step[OTHER] = other
        step[FORM] = max(log.form, 0)
        step[EXPONENT] = log.exponent
        step[VARIABLES] = log.new_variables
        step[REQUIRED] = log.new_required
        step[POINT] = log.new_numbers if kind == Step.BOUND else 0
        log.bounds[log.step_count] = log.bound
        log.step_count += 1
        log.variable_count += step[VARIABLES]
        log.required_count += step[REQUIRED]
        log.number_count += step[POINT]
        log.new_variables = log.new_required = log.new_numbers = 0
        log.form = NO_POINT
