"""The Cholesky factor of a relaxation's Hessian, on the columns that the active-set method moves.

It is updated from node to node, and is stored in panels of `WIDTH` columns. A column that is removed leaves an empty
place. To change it, call `clear_requests`, then `request` for each column, and then `apply_requests`. No bound relies
on its accuracy.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels import panels
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.lanes import WIDTH, store, zeros
from brexbench.core.kernels.panels import Panels
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.relax.envelope import Envelope
from brexbench.solvers.branch_and_bound.relax.gram import Gram, pick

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
    cover: Ints  # by column: the branching set that it is coupled to, or −1
    fate: Ints  # by column: what the next update should do with it
    waiting: Ints  # the columns that are to be added
    spare: Floats  # workspace
    size: int = 0


def new_factor(most: int, n: int) -> Factor:
    built = panels.new_panels(most)
    places = built.inverse.size
    return Factor(
        panels=built,
        order=np.zeros(places, np.int64),
        curvature=np.zeros(n),
        coupling=np.zeros(n),
        cover=np.zeros(n, np.int64),
        fate=np.zeros(n, np.int64),
        waiting=np.zeros(n + 1, np.int64),
        spare=np.zeros(places),
    )


@kernel
def forget_wishes(f: Factor) -> None:
    """Mark every column to be dropped, unless it is requested again."""
    for j in f.order[: f.size]:
        f.fate[j] = _DROP


@kernel
def wish(f: Factor, j: int, curvature: float, coupling: float, cover: int) -> None:
    """Ask for column j to be in the factor with these terms."""
    same = (f.curvature[j] == curvature) & (f.coupling[j] == coupling) & (f.cover[j] == cover)
    f.fate[j] = _KEEP if same else _REPLACE
    f.curvature[j] = curvature
    f.coupling[j] = coupling
    f.cover[j] = cover


@kernel
def _trim(f: Factor, gram: Gram, count: int) -> None:
    """Cut off the panels that are cheaper to build anew, and remove the stale columns before them."""
    inverse = f.panels.inverse
    order = f.order
    fate = f.fate
    cut = f.size
    saving = 0.0
    best = 0.0
    kept = 0
    kept_before = 0
    for i in range(f.size - 1, -1, -1):
        empty = inverse[i] == 0.0
        stale = fate[order[i]] != _KEEP
        saving += SETTINGS.empty_place_cost if empty else SETTINGS.removal_cost if stale else -1.0
        kept += not (empty | stale)
        # New columns fill up the last panel at no cost.
        if i % WIDTH == 0 and (saving > best or (f.size - i < WIDTH and cut == f.size)):
            cut = i
            best = saving
            kept_before = kept
    if cut + count - (kept - kept_before) > order.size:
        cut = 0
    f.size = cut
    f.panels.count = cut // WIDTH
    for i in range(cut - 1, -1, -1):
        if inverse[i] != 0.0 and fate[order[i]] != _KEEP:
            panels.remove(f.panels, i, f.spare)
            gram.meter.work += (cut - i) * (cut - i + 8 * WIDTH)
    for i in range(cut):
        if inverse[i] != 0.0:
            fate[order[i]] = _PRESENT


@kernel
def _add_panel(f: Factor, gram: Gram, used: int) -> None:
    """Add the `used` columns that follow the factor's own in `order`."""
    first = f.size
    new = f.panels.new
    order = f.order[: first + used]
    if used < WIDTH:
        for i in range(first + WIDTH):
            store(new, WIDTH * i, zeros())
    for lane in range(used):
        j = order[first + lane]
        pick(gram, j, order, new[lane:], WIDTH)
        new[WIDTH * (first + lane) + lane] += f.curvature[j]
    for lane in range(used):
        j = order[first + lane]
        if f.cover[j] < 0:
            continue
        for i in range(order.size):
            if f.cover[order[i]] == f.cover[j]:
                new[WIDTH * i + lane] += f.coupling[j] * f.coupling[order[i]]
    panels.extend(f.panels, used, SETTINGS.dependent_in_single if gram.single else SETTINGS.dependent)
    f.size += used
    gram.meter.work += (2 * first + 20 * WIDTH) * first


@kernel
def grant(f: Factor, env: Envelope, gram: Gram, x: Floats, columns: Ints) -> None:
    """Update the factor as requested. `columns` are those for which `request` was called."""
    _trim(f, gram, columns.size)
    count = 0
    admitted = False
    for least in (SETTINGS.steady_indicator, SETTINGS.likely_indicator, 0.0):
        for j in columns:
            if f.fate[j] != _PRESENT:
                chosen = not abs(x[j]) < least * max(env.knee[0, j], env.knee[1, j])
                f.waiting[count] = j
                f.fate[j] = _PRESENT if chosen else _REPLACE
                count = count + chosen
    for first in range(0, count, WIDTH):
        used = min(WIDTH, count - first)
        for lane in range(used):
            j = f.order[f.size + lane] = f.waiting[first + lane]
            # Several tiny pivots would ruin the factor. Admitting the first resting column ensures progress.
            resting = x[j] == 0.0 or x[j] == env.lower[j] or x[j] == env.upper[j]
            f.panels.optional[lane] = resting and admitted
            admitted = admitted or resting
        _add_panel(f, gram, used)
