"""The Cholesky factor of a relaxation's Hessian, on the columns that the active-set method moves.

It is updated from node to node, and is stored in panels of `WIDTH` columns. A column that is removed leaves an empty
place. To change it, call `clear_requests`, then `request` for each column, and then `apply_requests`. No bound relies
on its accuracy.

The active-set method (`active_set`) moves the columns whose coefficients are neither 0 nor on a bound, and the others
*rest*. A column's *relaxed indicator*, |x_j|/tangent_j up to 1, is the relaxation's value of [x_j ≠ 0].

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A *branching set* is a
group of variables of which a node requires at least one to be nonzero. *Work* is a deterministic measure of time,
counted in multiplications. Numba compiles the functions marked `@kernel`, and the classes based on `State` are its
mutable records.

The *envelope* is the convex envelope of the ℓ0 and ridge penalties in the box, which a relaxation minimises with the
loss.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels import panels
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.lanes import WIDTH, store, zeros
from brexbench.core.kernels.panels import Panels
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.relax.envelope import Envelope
from brexbench.solvers.branch_and_bound.relax.gram import Gram, gather

# What the factor should do with a column.
_DROP, _REPLACE, _KEEP, _PRESENT = range(4)


class FactorSettings(NamedTuple):
    """The tuning of the updates of the Cholesky factor."""

    # A column counts as dependent if the others leave less than this share of its squared norm.
    dependent: float = 1e-9
    # The same share for a Hessian in single precision, whose entries are less accurate.
    dependent_in_single: float = 1e-5
    # Removing a column costs about this many times as much as adding one.
    removal_cost: float = 3.5
    # Stepping over an empty place from then on costs about this many times as much as adding a column.
    empty_place_cost: float = 3.5
    # A column is cheaper to remove the later it stands. So columns go first if their relaxed indicator is at least
    # this, as they seldom leave.
    steady_indicator: float = 0.12
    # Those with at least this relaxed indicator go next.
    likely_indicator: float = 0.04


SETTINGS = FactorSettings()


class Factor(State):
    """The factor of H + diag(curvature) + the branching sets' couplings, on the columns in `order`.

    H is the Hessian of the quadratic model of the loss.
    """

    panels: Panels
    order: Ints  # by place
    curvature: Floats  # by column, as built in
    coupling: Floats  # by column: a branching set adds coupling_i·coupling_j between its members
    branching_set: Ints  # by column: the branching set that it is coupled to, or −1
    action: Ints  # by column: what the next update should do with it
    waiting: Ints  # the columns that are to be added
    spare: Floats  # workspace
    size: int = 0


def new_factor(max_columns: int, n: int) -> Factor:
    """Allocate an empty factor for up to `max_columns` of a design's n columns."""
    built = panels.new_panels(max_columns)
    places = built.inverse.size
    return Factor(
        panels=built,
        order=np.zeros(places, np.int64),
        curvature=np.zeros(n),
        coupling=np.zeros(n),
        branching_set=np.zeros(n, np.int64),
        action=np.zeros(n, np.int64),
        waiting=np.zeros(n + 1, np.int64),
        spare=np.zeros(places),
    )


@kernel
def clear_requests(factor: Factor) -> None:
    """Mark every column to be dropped, unless it is requested again."""
    for j in factor.order[: factor.size]:
        factor.action[j] = _DROP


@kernel
def request(factor: Factor, j: int, curvature: float, coupling: float, branching_set: int) -> None:
    """Ask for column j to be in the factor with these terms."""
    same = (
        (factor.curvature[j] == curvature)
        & (factor.coupling[j] == coupling)
        & (factor.branching_set[j] == branching_set)
    )
    factor.action[j] = _KEEP if same else _REPLACE
    factor.curvature[j] = curvature
    factor.coupling[j] = coupling
    factor.branching_set[j] = branching_set


@kernel
def _trim(factor: Factor, gram: Gram, count: int) -> None:
    """Cut off the panels that are cheaper to build anew, and remove the stale columns before them."""
    inverse = factor.panels.inverse
    order = factor.order
    action = factor.action
    cut = factor.size
    saving = 0.0
    best = 0.0
    kept = 0
    kept_before = 0
    for i in range(factor.size - 1, -1, -1):
        empty = inverse[i] == 0.0
        stale = action[order[i]] != _KEEP
        saving += SETTINGS.empty_place_cost if empty else SETTINGS.removal_cost if stale else -1.0
        kept += not (empty | stale)
        # New columns fill up the last panel at no cost.
        if i % WIDTH == 0 and (saving > best or (factor.size - i < WIDTH and cut == factor.size)):
            cut = i
            best = saving
            kept_before = kept
    if cut + count - (kept - kept_before) > order.size:
        cut = 0
    factor.size = cut
    factor.panels.count = cut // WIDTH
    for i in range(cut - 1, -1, -1):
        if inverse[i] != 0.0 and action[order[i]] != _KEEP:
            panels.remove(factor.panels, i, factor.spare)
            gram.meter.work += (cut - i) * (cut - i + 8 * WIDTH)
    for i in range(cut):
        if inverse[i] != 0.0:
            action[order[i]] = _PRESENT


@kernel
def _add_panel(factor: Factor, gram: Gram, used: int) -> None:
    """Add the `used` columns that follow the factor's own in `order`."""
    first = factor.size
    new = factor.panels.new
    order = factor.order[: first + used]
    if used < WIDTH:
        for i in range(first + WIDTH):
            store(new, WIDTH * i, zeros())
    for lane in range(used):
        j = order[first + lane]
        gather(gram, j, order, new[lane:], WIDTH)
        new[WIDTH * (first + lane) + lane] += factor.curvature[j]
    for lane in range(used):
        j = order[first + lane]
        if factor.branching_set[j] < 0:
            continue
        for i in range(order.size):
            if factor.branching_set[order[i]] == factor.branching_set[j]:
                new[WIDTH * i + lane] += factor.coupling[j] * factor.coupling[order[i]]
    panels.extend(factor.panels, used, SETTINGS.dependent_in_single if gram.single else SETTINGS.dependent)
    factor.size += used
    gram.meter.work += (2 * first + 20 * WIDTH) * first


@kernel
def apply_requests(factor: Factor, envelope: Envelope, gram: Gram, x: Floats, columns: Ints) -> None:
    """Update the factor as requested. `columns` are those for which `request` was called."""
    _trim(factor, gram, columns.size)
    count = 0
    admitted = False
    for least in (SETTINGS.steady_indicator, SETTINGS.likely_indicator, 0.0):
        for j in columns:
            if factor.action[j] != _PRESENT:
                chosen = not abs(x[j]) < least * max(envelope.tangent[0, j], envelope.tangent[1, j])
                factor.waiting[count] = j
                factor.action[j] = _PRESENT if chosen else _REPLACE
                count = count + chosen
    for first in range(0, count, WIDTH):
        used = min(WIDTH, count - first)
        for lane in range(used):
            j = factor.order[factor.size + lane] = factor.waiting[first + lane]
            # Several tiny pivots would ruin the factor. Admitting the first resting column ensures progress.
            resting = x[j] == 0.0 or x[j] == envelope.lower[j] or x[j] == envelope.upper[j]
            factor.panels.optional[lane] = resting and admitted
            admitted = admitted or resting
        _add_panel(factor, gram, used)
